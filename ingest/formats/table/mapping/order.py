"""Put a file's rows in the order in which they happened, which a newest-first file has backwards.

Rows are never sorted, since that would lose the order of those with the same time.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, is_valid, to_numpy
from ingest.formats.base import DecodedSource
from ingest.formats.table.cells import to_indices
from ingest.formats.table.spill import SpillBuffer


def in_true_order(
    batches: Iterable[pa.RecordBatch], decoded: DecodedSource, hold_all: bool = False
) -> Iterator[pa.RecordBatch]:
    """Yield rows oldest first, by their `instrument`, their `ts` and any `trade_id`.

    Rows pass straight through once time is seen to rise. With `hold_all`, none does before all are read.
    """
    direction = _Direction()
    is_streaming = False
    with SpillBuffer() as held:
        for batch in batches:
            direction.observe(batch)
            if not hold_all and direction.is_plainly_oldest_first:
                is_streaming = True
            if is_streaming:
                yield from held.drain()
                yield batch
            else:
                held.add(batch)

        if not direction.is_newest_first:
            yield from held.batches()
        elif is_streaming:
            decoded.warnings.append(
                "it starts oldest first and goes on newest first; rows kept the file's order"
            )
        elif direction.ties_are_oldest_first:
            yield from _reverse_keeping_ties(held.batches(backwards=True))
        else:
            for batch in held.batches(backwards=True):
                yield batch.take(to_indices(np.arange(len(batch))[::-1]))

    out_of_order = min(direction.rises, direction.falls)
    if out_of_order:
        decoded.notes.append(
            f"time steps out of order in {out_of_order:,} of its rows, which were not sorted"
        )


def _reverse_keeping_ties(batches_backwards: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield the runs of equal times from the last to the first, each with its rows in the file's order."""
    unfinished_run: list[pa.RecordBatch] = []
    for batch in batches_backwards:
        batch = pa.concat_batches([batch, *unfinished_run])
        ts = to_numpy(batch["ts"])
        run_numbers = np.cumsum(np.diff(ts, prepend=ts[0]) != 0)
        # The batch's first run may have started in the batch before it, which comes next here.
        first_run_length = int(np.count_nonzero(run_numbers == 0))
        if first_run_length < len(batch):
            last_run_first = np.argsort(-run_numbers, kind="stable")
            yield batch.take(to_indices(last_run_first[:-first_run_length]))
        unfinished_run = [batch.slice(0, first_run_length)]
    yield from unfinished_run


class _Direction:
    """Counts how often time, and the trade id, rise and fall from each row to its instrument's next."""

    def __init__(self) -> None:
        self._pairer = RowPairer()
        self.rises = 0
        self.falls = 0
        # A trend is the number of rises less the number of falls.
        self._id_trend_across_times = 0
        self._id_trend_within_ties = 0

    def observe(self, batch: pa.RecordBatch) -> None:
        ts = to_numpy(batch["ts"])
        if self.rises > self.falls and (ts[1:] >= ts[:-1]).all():
            # The usual case needs no pairing by instrument.
            self.rises += int(np.count_nonzero(ts[1:] > ts[:-1]))
            return
        has_ids = "trade_id" in batch.schema.names and not batch["trade_id"].null_count
        ids = to_numpy(batch["trade_id"]) if has_ids else np.zeros_like(ts)
        pairs = self._pairer.pair([batch["instrument"]], [ts, ids])
        ts_before, id_before = pairs.before
        ts_after, id_after = pairs.after
        self.rises += int(np.count_nonzero(ts_after > ts_before))
        self.falls += int(np.count_nonzero(ts_after < ts_before))

        id_signs = (id_after > id_before).view(np.int8) - (id_after < id_before).view(np.int8)
        is_tie = ts_after == ts_before
        self._id_trend_within_ties += int(id_signs[is_tie].sum())
        self._id_trend_across_times += int(id_signs[~is_tie].sum())

    @property
    def is_plainly_oldest_first(self) -> bool:
        return self.rises > 2 * self.falls

    @property
    def is_newest_first(self) -> bool:
        if self.rises == self.falls == 0:
            return self._id_trend_within_ties < 0
        return self.falls > self.rises

    @property
    def ties_are_oldest_first(self) -> bool:
        """Whether ties are as a stable sort by falling time leaves them. Only ids can show it."""
        return self._id_trend_across_times < 0 < self._id_trend_within_ties


@dataclass(frozen=True)
class RowPairs:
    """Pairs of consecutive rows of the same series."""

    series: Vector
    """The number of each pair's series."""
    before: Vector
    """A matrix of the first rows' values, which unpacks into a vector for each column."""
    after: Vector

    def where(self, flags: Vector) -> "RowPairs":
        return RowPairs(self.series[flags], self.before[:, flags], self.after[:, flags])


class RowPairer:
    """Pairs each row with the one before it in its series, even where that was in an earlier batch."""

    def __init__(self) -> None:
        self.series_numbers: dict[tuple[str | None, ...], int] = {}
        """The number of each series so far, by its labels. They are numbered in order from 0."""
        self._last_values: dict[int, Vector] = {}

    def pair(self, labels: Sequence[pa.Array], columns: Sequence[Vector], sort: bool = False) -> RowPairs:
        """Pair a batch's rows. `labels` tell their series, and `columns` are the values to pair.

        With `sort`, the rows are taken in the order of the first column, rising or falling as it does.
        """
        series = self.number_series(labels)
        values = np.stack(columns)
        if sort or series.min() < series.max():
            order = self._group_by_series(series, sort_by=columns[0] if sort else None)
            series = series.take(order)
            values = values.take(order, axis=1)

        before = np.roll(values, 1, axis=1)
        has_predecessor = np.ones(len(series), bool)
        starts = np.flatnonzero(np.diff(series, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(series)], strict=True):
            number = int(series[start])
            if number in self._last_values:
                before[:, start] = self._last_values[number]
            else:
                has_predecessor[start] = False
            self._last_values[number] = values[:, end - 1].copy()
        pairs = RowPairs(series, before, values)
        return pairs if has_predecessor.all() else pairs.where(has_predecessor)

    def _group_by_series(self, series: Vector, sort_by: Vector | None) -> Vector:
        """Return the order of rows that brings each series together."""
        if len(self.series_numbers) < 1 << 16:
            series = series.astype(np.uint16)  # which numpy sorts by radix
        if sort_by is None:
            return np.argsort(series, kind="stable")
        is_falling = sort_by[0] > sort_by[-1]
        return np.lexsort((-sort_by if is_falling else sort_by, series))

    def number_series(self, labels: Sequence[pa.Array]) -> Vector:
        """Return the number of each row's series, and give new numbers to the series that are new."""
        # Each row's label codes become the digits of one number. Null is each column's last code.
        vocabularies = [[*label.dictionary.to_pylist(), None] for label in labels]
        combined = np.zeros(len(labels[0]), np.int64)
        for label, vocabulary in zip(labels, vocabularies, strict=True):
            codes = to_numpy(label.indices)
            if label.null_count:
                codes = np.where(is_valid(label), codes, len(vocabulary) - 1)
            combined = combined * len(vocabulary) + codes

        present = np.flatnonzero(np.bincount(combined))
        codes_by_label = np.unravel_index(present, [len(vocabulary) for vocabulary in vocabularies])
        words_by_label = [
            [vocabulary[code] for code in codes.tolist()]
            for vocabulary, codes in zip(vocabularies, codes_by_label, strict=True)
        ]
        number_by_combined = np.zeros(present[-1] + 1, np.int64)
        number_by_combined[present] = [
            self.series_numbers.setdefault(series, len(self.series_numbers))
            for series in zip(*words_by_label, strict=True)
        ]
        return number_by_combined.take(combined)
