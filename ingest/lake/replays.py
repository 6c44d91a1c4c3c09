"""Which source an instrument's book is replayed from at each moment."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby, pairwise

import pyarrow as pa

from ingest.lake.entries import FileEntry, file_entries

NEVER_US = 2**62
SCHEMA = pa.schema(
    {"instrument": pa.string(), "source_id": pa.string(), "is_log": pa.bool_()}
    | dict.fromkeys(("from_us", "until_us", "earliest_ns"), pa.int64())
)
Ranks = Mapping[str, tuple[int, bool]]


@dataclass
class _Recording:
    """One source's depth, or its order log, as far as its files have begun."""

    source_id: str
    is_log: bool
    day: int
    first_us: int
    last_us: int
    earliest_ns: int


def replays(files: pa.Table, ranks: Ranks) -> pa.Table:
    """Of the files that feed a book. Each row holds from `from_us` to just before `until_us`."""
    by_instrument = defaultdict(list)
    for file in file_entries(files):
        by_instrument[file.instrument].append(file)
    rows = []
    for instrument, own in by_instrument.items():
        turns = [next(run) for _, run in groupby(_choices(own, ranks), key=lambda turn: id(turn[1]))]
        for (start, chosen), (end, _) in pairwise([*turns, (NEVER_US, turns[0][1])]):
            values = (instrument, chosen.source_id, chosen.is_log, start, end, chosen.earliest_ns)
            rows.append(dict(zip(SCHEMA.names, values, strict=True)))
    return pa.Table.from_pylist(rows, SCHEMA)


def _choices(files: list[FileEntry], ranks: Ranks) -> Iterator[tuple[int, _Recording]]:
    """The latest day's; within a day, depth before an order log, and then the latest to begin.

    Where one hides older sources, it is the newest instead, for as long as it lasts.
    """
    starts = defaultdict(list)
    for file in files:
        starts[file.first_recv_ns // 1000].append(file)
    ends = {file.last_recv_ns // 1000 + 1 for file in files} if ranks else set()
    known: dict[tuple[str, bool], _Recording] = {}
    latest: list[_Recording] = []
    for now in sorted(starts.keys() | ends):
        for file in starts.get(now, ()):
            key, last = (file.source_id, "orders" in file.views), file.last_recv_ns // 1000
            own = known.setdefault(key, _Recording(*key, file.first_day, now, last, file.first_ns))
            own.day, own.last_us = max(own.day, file.first_day), max(own.last_us, last)
            own.earliest_ns = min(own.earliest_ns, file.first_ns)
            latest += [own] * (own not in latest)
        day = max(own.day for own in latest)
        # A recording of the day before that still runs may only count its days in another zone.
        latest = [own for own in latest if own.day == day or own.last_us >= now]
        first = min(
            (own for own in latest if own.day == day),
            key=lambda own: (own.is_log, -own.first_us, own.source_id),
        )
        rivals = [own for own in latest if own.is_log == first.is_log]
        if any(ranks.get(own.source_id, (0, False))[1] for own in rivals):
            first = max(rivals, key=lambda own: (min(own.last_us, now), ranks[own.source_id][0]))
        yield now, first
