"""Read a text file that a user wrote, such as a config or a query."""

from ingest.common.errors import UsageError
from ingest.common.text import decode_text
from ingest.storage.location import Location


def read_text(location: Location) -> str:
    """Return a file's text. A file that is missing, or is not Unicode text, raises UsageError."""
    try:
        return decode_text(location.read())
    except FileNotFoundError:
        raise UsageError(f"{location}: no such file") from None
    except ValueError as error:
        raise UsageError(f"{location}: {error}") from None
