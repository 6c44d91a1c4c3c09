"""The result of a query as a table. A column with a view's very name is that column, and the rest go by
the rules for a file."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import pyarrow as pa

from ingest.common.arrays import to_arrow, to_numpy
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table.input.raw_table import LINE, RawTable, blocks_from_batches
from ingest.formats.table.mapping.columns import ColumnMatcher, TimeColumns
from ingest.formats.table.mapping.guards import (
    DELETED_LEVEL,
    NOT_A_TRADE,
    TRADE_AMONG_QUOTES,
    non_trades_note,
)
from ingest.formats.table.mapping.plan import ReadPlan, complete_plan
from ingest.formats.table.mapping.rows import WALL_TIME, WRITTEN_DAY
from ingest.formats.table.mapping.timeframe import BarSpacing
from ingest.formats.table.parsing.inference import hold_until_settled
from ingest.formats.table.parsing.times import DateParser
from ingest.formats.table.parsing.timestamps import (
    TimestampParser,
    unclear_zone_cause,
    written_days,
    zone_of_columns,
)
from ingest.formats.table.parsing.words import fixed_word_parsers, parse_words
from ingest.formats.table.reader import tick_count_note
from ingest.formats.table.tables import TABLES

__all__ = [
    "DELETED_LEVEL",
    "NOT_A_TRADE",
    "TRADE_AMONG_QUOTES",
    "ReadPlan",
    "Result",
    "contradiction",
    "fixed_word_parsers",
    "non_trades_note",
    "tick_count_note",
]
_HINT = "Give the columns the view's names with AS, or leave one out."


def _query_table(names: list[str]) -> RawTable:
    return RawTable("the query", names, blocks_from_batches([]), row_word="row", columns_hint=_HINT)


class Result:
    def __init__(self, sample: pa.RecordBatch) -> None:
        """`sample` is its first rows."""
        self._table = _query_table(sample.schema.names)
        self.columns = ColumnMatcher(self._table, next(blocks_from_batches([sample])))
        self.exact = {name.strip().lower(): column for column, name in enumerate(sample.schema.names)}
        self.when = self._when()
        self._taken = self.when.used if self.when else []

    def _when(self) -> TimeColumns | None:
        if "unix_ns" in self.exact:
            return TimeColumns(self.exact["unix_ns"], rounded_ts=self.exact.get("ts"))
        when, ts = self.columns.find_time(), self.exact.get("ts")
        if ts is None or (when and ts == when.clock):
            return when and replace(when, rounded_ts=None)
        is_day = pa.types.is_date(self.columns.sample.column(ts).type)
        return when if when and when.main == ts and (is_day or when.clock is None) else TimeColumns(ts)

    @property
    def time(self) -> TimeColumns:
        assert self.when is not None
        return self.when

    def views(self) -> list[str]:
        """Those that a file with these columns could be."""
        return self.columns.fitting_views(self._taken)

    def of_view(self, view: str, own: Collection[str]) -> dict[str, int]:
        """`own` are the view's columns, but for those of its time."""
        exact = {name: self.exact[name] for name in own if name in self.exact}
        taken = [*self._taken, *(column for name, column in exact.items() if name != "instrument")]
        found = self.columns.match_view(view if view in TABLES else "quotes", taken)
        if "instrument" in exact:
            found.pop("suffix", None)
        if "side" in exact:
            found.pop("buyer_is_maker", None)
        allowed = {*own, "suffix", "buyer_is_maker"}
        return {name: column for name, column in found.items() if name in allowed} | exact

    def plan(self, view: str, found: dict[str, int], is_chosen: bool) -> ReadPlan:
        for name, column in found.items():
            if self.exact.get(name) != column:
                self.columns.refuse_if_repeated(column)
        is_timed = self.time.main in (self.exact.get("ts"), self.exact.get("unix_ns"))
        return complete_plan(
            self.columns, view, self.time, found, is_view_stated=is_chosen, is_time_stated=is_timed
        )

    def zone(self, given: str | None) -> str:
        """Of times that have none: what the names of their columns say, else the given one."""
        names = [self._table.column_names[n] for n in (self.time.clock, self.time.main) if n is not None]
        if (zone := zone_of_columns(names, given)) is None:
            raise self._table.error(unclear_zone_cause(names))
        return zone

    def instants(self, batches: Iterable[pa.RecordBatch], options: ReadOptions) -> Iterator[pa.Array]:
        """For all its rows, as nanoseconds, where the time is a number."""
        parser = TimestampParser(
            self._table, options, DecodedSource({}), self.time.main, check_column=self.time.check_date
        )
        for block in hold_until_settled(blocks_from_batches(batches), parser.inferences()):
            yield to_arrow(parser.parse(block).instants, pa.int64())


def days_in(bars: pa.RecordBatch, zone: str, has_zone: bool) -> pa.RecordBatch:
    """Bars' `unix_ns` and `date`, with the dates that are written if their times are of that zone."""
    stamps = DateParser(None).parse(bars["unix_ns"].cast(pa.timestamp("ns", zone)))
    days = written_days(stamps, to_numpy(bars["date"]), has_zone)
    return bars.set_column(1, "date", to_arrow(days, pa.date32()))


def contradiction(batches: Iterable[pa.RecordBatch], timeframe: str) -> str | None:
    """Why bars are not of that timeframe.

    The batches are in order of time, and have an instrument, a basis, an instant, a local time and a date.
    """
    spacing = BarSpacing(_query_table([]), timeframe)
    for block in blocks_from_batches(batches):
        series = [parse_words(cells, str) for cells in block.columns[:2]]
        names = ["instrument", "basis", "ts", WALL_TIME, WRITTEN_DAY, LINE]
        spacing.observe(pa.RecordBatch.from_arrays([*series, *block.columns[2:]], names))
    return spacing.contradiction(timeframe)
