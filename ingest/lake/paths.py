"""Where everything in a lake is, and what it is called. All paths are relative to the lake."""

import re
import secrets
from functools import lru_cache
from itertools import count
from typing import Literal, NamedTuple, get_args

import xxhash

from ingest.common import timeframes
from ingest.common.scope import date_of

CATALOG = "_catalog"
SETTINGS = f"{CATALOG}/lake.json"
LOG = f"{CATALOG}/log"
WRITERS = f"{CATALOG}/writers"
# The history is beside the catalog, not in it, so that putting an older catalog back takes none of it away.
HISTORY = "_history"
SETTINGS_COPY = f"{HISTORY}/lake.json"
LOG_COPY = f"{HISTORY}/log"
# Whatever is in the cache can be made again from the data files.
CACHE = "_cache"
SUMMARIES = f"{CACHE}/minutes"

BarPeriod = Literal["day", "month", "year", "decade"]
BAR_PERIODS: tuple[BarPeriod, ...] = get_args(BarPeriod)
HistoryEnding = Literal["retired", "aside", "damaged"]
"""How a file in the history folder ends: it was once live, it is a dead run's orphan, or it is damaged."""

DRY_RUN = "0" * 12
"""Stands for the run in the names of files that are never written."""
MERGED = "merged"
"""Stands for the source in the name of a file that has several segments."""
NO_INSTRUMENT = "__none__"
MAX_FOLDER_VALUE_LENGTH = 100

DATA_FILE_NAME = rf"(?P<prefix>(?P<source>[0-9a-f]{{16}}|{MERGED})-(?P<run>[0-9a-f]{{12}})-[0-9a-f]{{6}})-\d+"
# This is strict about folders, so that a sync tool's "instrument=A (conflicted copy)" is not the lake's.
_DATA_FILE = re.compile(
    r"\w+/(?:date=\d{4}-\d\d-\d\d|timeframe=[\w.%~-]+/period=[\d-]+s?)"
    rf"/instrument=(?:[A-Z0-9_.%-]*(?:~[0-9a-f]{{16}})?|{NO_INSTRUMENT})/{DATA_FILE_NAME}\.parquet"
)
DRAFT = re.compile(rf"(?:{CATALOG}|{HISTORY})/(?:.*/)?\.ticklake-[0-9a-f]{{16}}\.tmp")
# Lower-case letters are escaped too, or `abc` and `ABC` would share a folder on Windows and macOS.
_ESCAPED_BYTE = re.compile(rb"[^A-Z0-9_.-]|\.\Z|^N(?=ULL\Z)")


class DataFileName(NamedTuple):
    """The parts of a data file's name."""

    prefix: str
    """All but the file's number. The files of one attempt at a source share it."""
    source: str
    """A source's id, or MERGED."""
    run: str


def parse_data_file(path: str) -> DataFileName | None:
    """Return the parts of a data file's name, or None if ticklake would not make such a path."""
    match = _DATA_FILE.fullmatch(path)
    return DataFileName(match["prefix"], match["source"], match["run"]) if match else None


def data_file_name(path: str) -> DataFileName:
    """Return the parts of the name of a path that is known to be a data file's."""
    name = parse_data_file(path)
    assert name is not None, path
    return name


class FileNamer:
    """Makes the paths of new data files. Any thread may use it."""

    def __init__(self, run: str) -> None:
        # A cluster may start a source again while the first attempt still runs, so the run is not enough.
        self._attempt = f"{run}-{secrets.token_hex(3)}"
        self._numbers = count()

    def new_path(self, folder: str, source: str) -> str:
        """Return an unused path for a file of one source, or of MERGED segments."""
        return f"{folder}/{source}-{self._attempt}-{next(self._numbers)}.parquet"


def folder_of(path: str) -> str:
    return path.rpartition("/")[0]


def in_history(path: str, ending: HistoryEnding = "retired") -> str:
    """Return where a data file is kept once it is not live, under a name that no glob takes for Parquet."""
    return f"{HISTORY}/{path.removesuffix('.parquet')}.{ending}"


def live_path(path: str) -> str:
    """Return the path that a file has while it is live, from that path or its path in the history."""
    stem = path.removeprefix(f"{HISTORY}/").rpartition(".")[0]
    return f"{stem}.parquet"


def summary_path(checksum: str, first_row: int) -> str:
    """Return where the minute summary of a segment is kept, given its file's checksum and its first row."""
    return f"{SUMMARIES}/{checksum}-{first_row}.summary"


def summarised_checksum(summary_name: str) -> str:
    """Return the checksum of the data file that a summary's file is named for."""
    return summary_name.partition("-")[0]


@lru_cache(maxsize=1 << 14)
def folder_value(text: str | None) -> str:
    """Spell a symbol for a folder's name. One that is too long is cut, and ends in `~` and a hash."""
    if text is None:
        return NO_INSTRUMENT
    encoded = _percent_encode(text)
    if 0 < len(encoded) <= MAX_FOLDER_VALUE_LENGTH and text != "__HIVE_DEFAULT_PARTITION__":
        return encoded
    ending = f"~{xxhash.xxh3_64_hexdigest(text.encode())}"
    start = text[:MAX_FOLDER_VALUE_LENGTH]
    while len(_percent_encode(start) + ending) > MAX_FOLDER_VALUE_LENGTH:
        start = start[:-1]  # It is cut by whole characters, so that it still decodes.
    return _percent_encode(start) + ending


def _percent_encode(text: str) -> str:
    return _ESCAPED_BYTE.sub(lambda match: b"%%%02X" % ord(match[0]), text.encode()).decode()


@lru_cache(maxsize=256)
def period_of(timeframe: str | None, forced: BarPeriod | None) -> BarPeriod:
    """Return how long a partition is: a day for ticks, and for bars so long that a file holds many."""
    if timeframe is None:
        return "day"
    if forced:
        return forced
    seconds = timeframes.seconds(timeframe)
    if seconds is None:
        return "year"
    if seconds < 60:
        return "day"
    if seconds < 5 * 60:
        return "month"
    return "year" if seconds < timeframes.DAY else "decade"


def partition_folder(
    table: str, instrument: str | None, first_day: int, timeframe: str | None, period: BarPeriod
) -> str:
    return f"{table}/{_time_folders(first_day, timeframe, period)}/instrument={folder_value(instrument)}"


@lru_cache(maxsize=1024)
def _time_folders(first_day: int, timeframe: str | None, period: BarPeriod) -> str:
    day = date_of(first_day).isoformat()
    if timeframe is None:
        return f"date={day}"
    if timeframes.normalise(timeframe) != timeframe:
        timeframe = folder_value(timeframe)
    period_names = {"day": day, "month": day[:7], "year": day[:4], "decade": f"{day[:4]}s"}
    return f"timeframe={timeframe}/period={period_names[period]}"
