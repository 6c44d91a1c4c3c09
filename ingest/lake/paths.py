"""Where everything in a lake is, and what it is called."""

import re
import secrets
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
import xxhash

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.common.scope import date_of

CATALOG = "_catalog"
SETTINGS = f"{CATALOG}/lake.json"
LOG = f"{CATALOG}/log"
WRITERS = f"{CATALOG}/writers"
# Beside the catalog, not in it, so that putting an older catalog back takes none of this away.
HISTORY = "_history"
HEAD = f"{HISTORY}/head"
TAGGED = f"{HISTORY}/tagged"

Grain = Literal["day", "month", "year", "decade"]
GRAINS: tuple[Grain, ...] = get_args(Grain)
DRY_RUN = "0" * 12
"""Stands for the run in the names of files that are never written."""
NO_INSTRUMENT = "__none__"
MAX_VALUE_LENGTH = 100

DATA_FILE = re.compile(
    r"\w+/(?:date|timeframe=[^/]+/period)=[^/]+/instrument=[^/]+/"
    r"(?P<edition>(?P<source>[0-9a-f]{16})-(?P<run>[0-9a-f]{12})-[0-9a-f]{6})-(?P<number>\d+)\.parquet"
)
DRAFT = re.compile(rf"(?:{CATALOG}|{HISTORY})/(?:.*/)?\.ticklake-[0-9a-f]{{16}}\.tmp")
# Lower-case letters are escaped too, or `abc` and `ABC` would share a folder on Windows and macOS.
_ESCAPED = re.compile(rb"[^A-Z0-9_.-]|\.\Z|^N(?=ULL\Z)")


def commit(number: int) -> str:
    return f"{LOG}/{number:012}.commit"


def checkpoint(number: int) -> str:
    return f"{LOG}/{number:012}.checkpoint"


def tagged(version: int) -> str:
    return f"{TAGGED}/{version:012}.checkpoint"


def shelved(path: str, shelf: str) -> str:
    """Where a data file is kept once it is not live: out of the table folders, and not named as Parquet."""
    return f"{HISTORY}/{path.removesuffix('.parquet')}.{shelf}"


def unshelved(path: str) -> tuple[str, str]:
    """The reverse. A live file's path stays as it is."""
    stem, _, shelf = path.removeprefix(f"{HISTORY}/").rpartition(".")
    return f"{stem}.parquet", shelf


def name_part(path: str, part: Literal["edition", "source", "run", "number"]) -> str:
    named = DATA_FILE.fullmatch(path)
    assert named, path
    return named[part]


def numbered(names: list[str], kind: Literal["commit", "checkpoint"]) -> list[int]:
    return sorted(int(name[:12]) for name in names if re.fullmatch(rf"\d{{12}}\.{kind}", name))


@lru_cache(maxsize=4096)
def partition_value(text: str | None) -> str:
    """Percent-encoded text. Where that cannot serve, it is cut and ends in `~` and a hash."""
    if text is None:
        return NO_INSTRUMENT
    encoded = _escape(text)
    if 0 < len(encoded) <= MAX_VALUE_LENGTH and text != "__HIVE_DEFAULT_PARTITION__":
        return encoded
    ending, start = f"~{xxhash.xxh3_64_hexdigest(text.encode())}", text[:MAX_VALUE_LENGTH]
    while len(_escape(start) + ending) > MAX_VALUE_LENGTH:
        start = start[:-1]  # by whole characters, so that it still decodes
    return _escape(start) + ending


def _escape(text: str) -> str:
    return _ESCAPED.sub(lambda byte: b"%%%02X" % byte[0][0], text.encode()).decode()


def grain_of(timeframe: str, forced: Grain | None) -> Grain:
    """Periods long enough that a file holds many bars."""
    seconds = timeframes.seconds(timeframe)
    if forced or seconds is None:
        return forced or "year"
    limits = zip((60, 300, timeframes.DAY), GRAINS, strict=False)
    return next((grain for limit, grain in limits if seconds < limit), "decade")


def period_starts(days: Vector, grain: Grain) -> Vector:
    """The first day of each day's period."""
    if grain == "day":
        return days
    periods = days.astype("M8[D]").astype("M8[M]" if grain == "month" else "M8[Y]")
    if grain == "decade":
        periods = (periods.view(np.int64) // 10 * 10).view("M8[Y]")
    return periods.astype("M8[D]").view(np.int64)


def folder(table: str, instrument: str | None, first_day: int, timeframe: str | None, grain: Grain) -> str:
    day = date_of(first_day).isoformat()
    if timeframe is None:
        return f"{table}/date={day}/instrument={partition_value(instrument)}"
    spelled = timeframe if timeframes.normalise(timeframe) == timeframe else partition_value(timeframe)
    period = {"day": day, "month": day[:7], "year": day[:4], "decade": f"{day[:4]}s"}[grain]
    return f"{table}/timeframe={spelled}/period={period}/instrument={partition_value(instrument)}"


def new_edition(source_id: str, run: str) -> str:
    """Unique to one attempt, since a cluster may start a source again while the first attempt still runs."""
    return f"{source_id}-{run}-{secrets.token_hex(3)}"


def data_file(folder: str, edition: str, number: int | str) -> str:
    return f"{folder}/{edition}-{number}.parquet"


def in_edition(path: str, edition: str) -> str:
    return data_file(path.rpartition("/")[0], edition, name_part(path, "number"))
