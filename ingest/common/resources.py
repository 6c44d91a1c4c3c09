"""How much of the machine a lake's queries may use."""

import re
from dataclasses import dataclass

from ingest.common.errors import UsageError

_SIZE = re.compile(r"(?P<number>\d+(?:\.\d+)?) *(?P<unit>[KMGT]i?B|B)", re.IGNORECASE)


@dataclass(frozen=True)
class Resources:
    """None leaves the choice to ticklake."""

    memory_limit: str | None = None
    """A size as DuckDB spells it."""
    threads: int | None = None

    @classmethod
    def of(cls, memory_limit: str | int | None, threads: int | None) -> "Resources":
        """Check a user's arguments. A memory limit is a number of bytes, or text such as 4GB."""
        if threads is not None and (type(threads) is not int or threads < 1):
            raise UsageError(f"threads is a whole number from 1 up, not {threads!r}")
        if memory_limit is None:
            return cls(None, threads)
        text = f"{memory_limit}B" if type(memory_limit) is int else str(memory_limit).strip()
        size = _SIZE.fullmatch(text)
        if size is None or not float(size["number"]):
            raise UsageError(f"{memory_limit!r} is no memory limit: write a size such as 4GB or 512MiB")
        return cls(text, threads)
