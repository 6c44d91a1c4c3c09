"""Find the partition that each row belongs to."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import LABEL, Vector, split_by, to_numpy
from ingest.common.tables import StoredTable
from ingest.lake import paths
from ingest.lake.catalog.entries import Partition, Series

_USUAL_BASIS = "trade"


class PartitionStart(NamedTuple):
    """A partition with its first day, by which partitions sort."""

    first_day: int
    partition: Partition


class Partitioner:
    """Numbers the partitions of one source, in the order in which they are met."""

    def __init__(self, tables: Mapping[str, StoredTable], bar_period: paths.BarPeriod | None) -> None:
        self._tables = tables
        self._bar_period = bar_period
        self._numbers: dict[tuple[Series, int], int] = {}
        self.partitions: list[PartitionStart] = []
        """By number."""
        self.series: set[Series] = set()
        self.instruments: set[str | None] = set()

    def number_rows(self, table_name: str, batch: pa.RecordBatch) -> Vector | int:
        """Return each row's partition number, or just one if all the rows share it."""
        series_list, series_of_row = _find_series(self._tables[table_name], batch)
        periods = [paths.period_of(series.timeframe, self._bar_period) for series in series_list]
        days = to_numpy(batch.column("date"))
        if len(set(periods)) == 1:
            start_of_row = _period_starts(days, periods[0])
        else:
            start_of_row = np.zeros(len(days), np.int64)
            for period in set(periods):
                has_period = np.array([other == period for other in periods])[series_of_row]
                start_of_row[has_period] = _period_starts(days[has_period], period)
        if isinstance(series_of_row, int) and isinstance(start_of_row, int):
            return self._number(series_list[0], start_of_row)

        earliest = int(np.min(start_of_row))
        keys = (start_of_row - earliest) * len(series_list) + series_of_row
        distinct_keys, key_of_row = _distinct(np.asarray(keys))
        numbers = []
        for key in distinct_keys.tolist():
            days_after, series_number = divmod(key, len(series_list))
            numbers.append(self._number(series_list[series_number], earliest + days_after))
        return np.array(numbers, np.int32).take(key_of_row)

    def split(
        self, batch: pa.RecordBatch, numbers: Vector | int
    ) -> list[tuple[PartitionStart, pa.RecordBatch]]:
        """Return each partition's rows, given what `number_rows` returned for a batch."""
        if isinstance(numbers, int):
            return [(self.partitions[numbers], batch)]
        partitions = [self.partitions[number] for number in np.flatnonzero(np.bincount(numbers)).tolist()]
        return list(zip(partitions, split_by(batch, numbers), strict=True))

    def _number(self, series: Series, first_day: int) -> int:
        number = self._numbers.get((series, first_day))
        if number is None:
            number = self._numbers[series, first_day] = len(self.partitions)
            self.partitions.append(_partition_start(series, first_day, self._bar_period))
            self.series.add(series)
            self.instruments.add(series.instrument)
        return number


@lru_cache(maxsize=1 << 14)  # An exchange's daily files all have the same few thousand.
def _partition_start(series: Series, first_day: int, bar_period: paths.BarPeriod | None) -> PartitionStart:
    period = paths.period_of(series.timeframe, bar_period)
    folder = paths.partition_folder(series.table, series.instrument, first_day, series.timeframe, period)
    return PartitionStart(first_day, Partition(folder, *series))


def _find_series(table: StoredTable, batch: pa.RecordBatch) -> tuple[list[Series], Vector | int]:
    """Return the series that a batch has, and each row's place in that list."""
    label_columns = ("instrument", "timeframe", "basis") if table.is_bars else ("instrument",)
    combinations: list[dict[str, str | None]] = [{}]
    codes: Vector | int = 0
    for name in (name for name in label_columns if name in table.names):
        column = batch.column(name)
        labels = column.dictionary.to_pylist()
        if len(labels) == 1:
            combinations = [combination | {name: labels[0]} for combination in combinations]
            continue
        distinct, codes = _distinct(codes * len(labels) + to_numpy(column.indices).astype(np.int64))
        pairs = (divmod(code, len(labels)) for code in distinct.tolist())
        combinations = [combinations[earlier] | {name: labels[label]} for earlier, label in pairs]

    series_list = []
    for combination in combinations:
        basis = (combination.get("basis") or _USUAL_BASIS) if table.is_bars else None
        series_list.append(Series(table.name, combination["instrument"], combination.get("timeframe"), basis))
    return series_list, codes if len(series_list) > 1 else 0


def _distinct(keys: Vector) -> tuple[Vector, Vector]:
    """Return the distinct values of some whole numbers from 0 up, and each number's place among them."""
    size = int(keys.max()) + 1
    if size > 16 * len(keys) + (1 << 15):
        return np.unique(keys, return_inverse=True)
    is_present = np.zeros(size, bool)  # This needs no sort.
    is_present[keys] = True
    distinct = np.flatnonzero(is_present)
    if len(distinct) == size:
        return distinct, keys
    places = np.zeros(size, np.int32)
    places[distinct] = np.arange(len(distinct))
    return distinct, places.take(keys)


def _period_starts(days: Vector, period: paths.BarPeriod) -> Vector | int:
    """Return the first day of each day's period, or just one if all the days share it."""
    earliest = int(days.min())
    latest = int(days.max())
    if period == "day":
        return earliest if earliest == latest else days.astype(np.int64)
    unit = "M8[M]" if period == "month" else "M8[Y]"
    step = 10 if period == "decade" else 1  # numpy counts years from 1970, which starts a decade.
    first, last = np.array([earliest, latest], "M8[D]").astype(unit).view(np.int64) // step * step
    starts = np.arange(first, last + 1, step).view(unit).astype("M8[D]").view(np.int64)
    return int(starts[0]) if len(starts) == 1 else starts.take(np.searchsorted(starts, days, "right") - 1)


@cache
def file_schema(table: StoredTable) -> pa.Schema:
    """Return the columns that a data file has: not those that its folders spell, and labels as plain text."""
    fields = (field for field in table.schema if field.name not in table.path_columns)
    return pa.schema(field.with_type(pa.string()) if field.type == LABEL else field for field in fields)


def to_file_columns(table: StoredTable, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return rows as they would be read back from a data file."""
    schema = file_schema(table)
    columns = batch.select(schema.names).columns
    plain = [column.dictionary_decode() if column.type == LABEL else column for column in columns]
    return pa.RecordBatch.from_arrays(plain, schema=schema)
