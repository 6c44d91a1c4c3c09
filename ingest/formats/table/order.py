"""Put a file's rows in their true order, which a newest-first file has backwards."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, is_valid, to_arrow, to_numpy
from ingest.formats.base import DecodedSource
from ingest.formats.table.holding import Held


class Neighbours:
    """Pairs each row with the one before it in its own series, across batches."""

    def __init__(self) -> None:
        self.series: dict[tuple[str | None, ...], int] = {}
        """The number of each combination of labels."""
        self._last: dict[int, Vector] = {}

    def pairs(
        self, labels: Sequence[pa.Array], columns: Sequence[Vector], sort: bool = False
    ) -> tuple[Vector, Vector, Vector]:
        """The series of each pair, and a row for each column of its earlier and of its later values.

        With `sort`, a batch's rows are taken in the order of the first column, rising or falling as they do.
        """
        codes, values = self._codes(labels), np.stack(columns)
        if sort or codes.min() < codes.max():
            keys = codes.astype(np.uint16) if len(self.series) < 1 << 16 else codes
            sign = -1 if values[0, 0] > values[0, -1] else 1
            order = np.lexsort((sign * values[0], keys)) if sort else np.argsort(keys, kind="stable")
            codes, values = codes.take(order), values.take(order, axis=1)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        before, has_one = np.roll(values, 1, axis=1), np.ones(len(codes), bool)
        for start, end in zip(starts.tolist(), [*starts[1:].tolist(), len(codes)], strict=True):
            last = self._last.get(code := int(codes[start]))
            if last is None:
                has_one[start] = False
            else:
                before[:, start] = last
            self._last[code] = values[:, end - 1].copy()
        if has_one.all():
            return codes, before, values
        return codes[has_one], before[:, has_one], values[:, has_one]

    def _codes(self, labels: Sequence[pa.Array]) -> Vector:
        names = [[*label.dictionary.to_pylist(), None] for label in labels]
        joint = np.zeros(len(labels[0]), np.int64)
        for label, own in zip(labels, names, strict=True):
            indices = to_numpy(label.indices)
            joint = joint * len(own) + (
                np.where(is_valid(label), indices, len(own) - 1) if label.null_count else indices
            )
        found = np.flatnonzero(np.bincount(joint))
        numbers = np.zeros(found[-1] + 1, np.int64)
        places = np.unravel_index(found, [len(own) for own in names])
        spelled = zip(
            *([own[n] for n in at.tolist()] for own, at in zip(names, places, strict=True)), strict=True
        )
        numbers[found] = [self.series.setdefault(series, len(self.series)) for series in spelled]
        return numbers.take(joint)


class Direction:
    """Counts the steps of time, and of trade ids, from each row to the next of its instrument."""

    def __init__(self) -> None:
        self._neighbours = Neighbours()
        self.rises = self.falls = 0
        self._id_trend = self._tied_id_trend = 0

    def add(self, instrument: pa.Array, ts: Vector, ids: pa.Array | None) -> None:
        if self.rises > self.falls and (ts[1:] >= ts[:-1]).all():
            self.rises += int(np.count_nonzero(ts[1:] > ts[:-1]))
            return
        numbers = np.zeros_like(ts) if ids is None or ids.null_count else to_numpy(ids)
        _, before, after = self._neighbours.pairs([instrument], [ts, numbers])
        rises, falls = after > before, after < before
        self.rises += int(np.count_nonzero(rises[0]))
        self.falls += int(np.count_nonzero(falls[0]))
        trend, tied = rises[1].view(np.int8) - falls[1].view(np.int8), after[0] == before[0]
        self._tied_id_trend += int(trend[tied].sum())
        self._id_trend += int(trend[~tied].sum())

    @property
    def is_newest_first(self) -> bool:
        return self.falls > self.rises or (self.falls == self.rises == 0 and self._tied_id_trend < 0)

    @property
    def ties_are_oldest_first(self) -> bool:
        """As a stable sort by falling time leaves them. Only ids can show it."""
        return self._id_trend < 0 < self._tied_id_trend


def true_order(
    batches: Iterable[pa.RecordBatch],
    reading: DecodedSource,
    columns: tuple[str, str, str],
    waits: bool = False,
) -> Iterator[pa.RecordBatch]:
    """`columns` are the instrument, the time and the trade id, if there is one.

    Rows pass straight through once time is seen to rise, unless all must wait for the file's end.
    """
    instrument, time, trade_id = columns
    direction, passes = Direction(), False
    with Held() as held:
        for batch in batches:
            ids = batch[trade_id] if trade_id in batch.schema.names else None
            direction.add(batch[instrument], to_numpy(batch[time]), ids)
            if passes := passes or (not waits and direction.rises > 2 * direction.falls):
                yield from held.release()
                yield batch
            else:
                held.add(batch)
        if not direction.is_newest_first:
            yield from held.batches()
        elif passes:
            reading.warnings.append(
                "it starts oldest first and goes on newest first; rows kept the file's order"
            )
        elif direction.ties_are_oldest_first:
            yield from _runs_reversed(held.batches(backwards=True), time)
        else:
            for batch in held.batches(backwards=True):
                yield batch.take(to_arrow(np.arange(len(batch))[::-1], pa.int64()))
    if strays := min(direction.rises, direction.falls):
        reading.notes.append(f"time steps out of order in {strays:,} of its rows, which were not sorted")


def _runs_reversed(batches: Iterable[pa.RecordBatch], time: str) -> Iterator[pa.RecordBatch]:
    """The last run of equal times first, each in its own order. A batch's first run may start in the next."""
    rest: list[pa.RecordBatch] = []
    for batch in batches:
        batch = pa.concat_batches([batch, *rest])
        ts = to_numpy(batch[time])
        runs = np.cumsum(np.diff(ts, prepend=ts[0]) != 0)
        first = int(np.count_nonzero(runs == 0))
        if first < len(batch):
            yield batch.take(to_arrow(np.argsort(-runs, kind="stable")[:-first], pa.int64()))
        rest = [batch.slice(0, first)]
    yield from rest
