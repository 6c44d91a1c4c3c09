"""Read a text file that a user wrote, such as a config or a query."""

from ingest.common.errors import UsageError
from ingest.common.text import decode_text
from ingest.storage.location import Location


def read_text(place: Location) -> str:
    try:
        return decode_text(place.read())
    except FileNotFoundError:
        raise UsageError(f"{place}: no such file") from None
    except ValueError as error:
        raise UsageError(f"{place}: {error}") from None
