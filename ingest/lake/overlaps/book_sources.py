"""Choose the source that an instrument's book is replayed from at each moment."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from ingest.lake.catalog.snapshot import Arrival
from ingest.lake.overlaps.extents import Extent, extents_of

NEVER_US = 2**62
SCHEMA = pa.schema(
    {"instrument": pa.string(), "source_id": pa.string(), "is_log": pa.bool_()}
    | dict.fromkeys(("from_us", "until_us", "earliest_ns"), pa.int64())
)
_NS_PER_US = 1000


@dataclass(eq=False)
class _Recording:
    """One source's depth, or its order log, as far as its days have begun."""

    source_id: str
    is_log: bool
    day: int
    first_us: int
    last_us: int
    earliest_ns: int


class _Turn(NamedTuple):
    from_us: int
    recording: _Recording


def choose_book_sources(segments: pa.Table, arrivals: Mapping[str, Arrival]) -> pa.Table:
    """Return a row for each source's turn, which lasts from `from_us` to just before `until_us`."""
    by_instrument = defaultdict(list)
    for extent in extents_of(segments):
        by_instrument[extent.partition.instrument].append(extent)
    rows = []
    for instrument, extents in by_instrument.items():
        turns: list[_Turn] = []
        for turn in _choose_at_each_change(extents, arrivals):
            if not turns or turn.recording is not turns[-1].recording:
                turns.append(turn)
        ends = [turn.from_us for turn in turns[1:]] + [NEVER_US]
        for (from_us, recording), until_us in zip(turns, ends, strict=True):
            values = (
                instrument,
                recording.source_id,
                recording.is_log,
                from_us,
                until_us,
                recording.earliest_ns,
            )
            rows.append(dict(zip(SCHEMA.names, values, strict=True)))
    return pa.Table.from_pylist(rows, SCHEMA)


def _choose_at_each_change(extents: list[Extent], arrivals: Mapping[str, Arrival]) -> Iterator[_Turn]:
    """Yield the chosen recording whenever one begins a day or, if any source hides, ends one."""
    starting_at = defaultdict(list)
    for extent in extents:
        starting_at[extent.received.first_ns // _NS_PER_US].append(extent)
    ends = {extent.received.last_ns // _NS_PER_US + 1 for extent in extents} if arrivals else set()
    recordings: dict[tuple[str, bool], _Recording] = {}
    running: list[_Recording] = []
    for now_us in sorted(starting_at.keys() | ends):
        for extent in starting_at.get(now_us, ()):
            recording = _extend_recording(recordings, extent, now_us)
            if recording not in running:
                running.append(recording)
        day = max(recording.day for recording in running)
        # A recording of the day before that still runs may only count its days in another zone.
        running = [recording for recording in running if recording.day == day or recording.last_us >= now_us]
        yield _Turn(now_us, _choose(running, day, now_us, arrivals))


def _extend_recording(
    recordings: dict[tuple[str, bool], _Recording], extent: Extent, now_us: int
) -> _Recording:
    is_log = "orders" in extent.views
    last_us = extent.received.last_ns // _NS_PER_US
    recording = recordings.setdefault(
        (extent.source_id, is_log),
        _Recording(extent.source_id, is_log, extent.first_day, now_us, last_us, extent.happened.first_ns),
    )
    recording.day = max(recording.day, extent.first_day)
    recording.last_us = max(recording.last_us, last_us)
    recording.earliest_ns = min(recording.earliest_ns, extent.happened.first_ns)
    return recording


def _choose(running: list[_Recording], day: int, now_us: int, arrivals: Mapping[str, Arrival]) -> _Recording:
    """Choose among the latest day's: depth before an order log, and then the latest to begin.

    Where a source hides older ones, it is the newest instead, for as long as it lasts.
    """
    of_the_day = (recording for recording in running if recording.day == day)
    usual = min(
        of_the_day, key=lambda recording: (recording.is_log, -recording.first_us, recording.source_id)
    )
    rivals = [recording for recording in running if recording.is_log == usual.is_log]
    if arrivals and any(arrivals[recording.source_id].hides_older for recording in rivals):
        return max(
            rivals,
            key=lambda recording: (min(recording.last_us, now_us), arrivals[recording.source_id].order),
        )
    return usual
