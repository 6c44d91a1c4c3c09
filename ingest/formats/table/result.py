"""The result of a query as a table. A column with a view's very name is that column, and the rest go by
the rules for a file."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import pyarrow as pa

from ingest.common.arrays import arange, to_arrow, to_numpy
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table import words, zones
from ingest.formats.table.cells import plain
from ingest.formats.table.columns import Columns, When
from ingest.formats.table.doubts import settled
from ingest.formats.table.guards import DELETED, OTHER, TRADE, left_out
from ingest.formats.table.moments import Moments, written_days
from ingest.formats.table.plan import Plan, plan_of
from ingest.formats.table.reader import ticks_note
from ingest.formats.table.rows import WALL, WRITTEN
from ingest.formats.table.sheet import LINE, Sheet
from ingest.formats.table.spacing import Spacing
from ingest.formats.table.tables import TABLES
from ingest.formats.table.times import Dates
from ingest.formats.table.words import readers

__all__ = [
    "DELETED",
    "OTHER",
    "TRADE",
    "Plan",
    "Result",
    "contradiction",
    "left_out",
    "readers",
    "ticks_note",
]
_HINT = "Give the columns the view's names with AS, or leave one out."


def _sheet(names: list[str]) -> Sheet:
    nothing: list[pa.RecordBatch] = []
    return Sheet("the query", names, (block for block in nothing), row_word="row", hint=_HINT)


def _blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    row = 1
    for batch in batches:
        cells = [*map(plain, batch.columns), to_arrow(arange(row, len(batch)), pa.int64())]
        row += len(batch)
        yield pa.RecordBatch.from_arrays(cells, [*map(str, range(batch.num_columns)), LINE])


class Result:
    def __init__(self, sample: pa.RecordBatch) -> None:
        """`sample` is its first rows."""
        self._sheet = _sheet(sample.schema.names)
        self.columns = Columns(self._sheet, next(_blocks([sample])))
        self.exact = {name.strip().lower(): column for column, name in enumerate(sample.schema.names)}
        self.when = self._when()
        self._taken = self.when.columns if self.when else []

    def _when(self) -> When | None:
        if "unix_ns" in self.exact:
            return When(self.exact["unix_ns"], twin=self.exact.get("ts"))
        when, ts = self.columns.when(), self.exact.get("ts")
        if ts is None or (when and ts == when.clock):
            return when and replace(when, twin=None)
        is_day = pa.types.is_date(self.columns.sample.column(ts).type)
        return when if when and when.main == ts and (is_day or when.clock is None) else When(ts)

    @property
    def time(self) -> When:
        assert self.when is not None
        return self.when

    def views(self) -> list[str]:
        """Those that a file with these columns could be."""
        return self.columns.views(self._taken)

    def of_view(self, view: str, own: Collection[str]) -> dict[str, int]:
        """`own` are the view's columns, but for those of its time."""
        exact = {name: self.exact[name] for name in own if name in self.exact}
        taken = [*self._taken, *(column for name, column in exact.items() if name != "instrument")]
        found = self.columns.of_view(view if view in TABLES else "quotes", taken)
        if "instrument" in exact:
            found.pop("suffix", None)
        if "side" in exact:
            found.pop("buyer_is_maker", None)
        allowed = {*own, "suffix", "buyer_is_maker"}
        return {name: column for name, column in found.items() if name in allowed} | exact

    def plan(self, view: str, found: dict[str, int], is_chosen: bool) -> Plan:
        for name, column in found.items():
            if self.exact.get(name) != column:
                self.columns.only(column)
        is_timed = self.time.main in (self.exact.get("ts"), self.exact.get("unix_ns"))
        return plan_of(self.columns, view, self.time, found, is_chosen, is_timed)

    def zone(self, given: str | None) -> str:
        """Of times that have none: what the names of their columns say, else the given one."""
        names = [self._sheet.names[n] for n in (self.time.clock, self.time.main) if n is not None]
        if (zone := zones.zone_of(names, given)) is None:
            raise self._sheet.refusal(zones.unplain_zone(names))
        return zone

    def instants(self, batches: Iterable[pa.RecordBatch], options: ReadOptions) -> Iterator[pa.Array]:
        """For all its rows, as nanoseconds, where the time is a number."""
        moments = Moments(self._sheet, options, DecodedSource({}), self.time.main, witness=self.time.witness)
        for block in settled(_blocks(batches), moments.questions()):
            yield to_arrow(moments.read(block)[1], pa.int64())


def days_in(bars: pa.RecordBatch, zone: str, has_zone: bool) -> pa.RecordBatch:
    """Bars' `unix_ns` and `date`, with the dates that are written if their times are of that zone."""
    stamps = Dates(None).read(bars["unix_ns"].cast(pa.timestamp("ns", zone)))
    days = written_days(stamps, to_numpy(bars["date"]), has_zone)
    return bars.set_column(1, "date", to_arrow(days, pa.date32()))


def contradiction(batches: Iterable[pa.RecordBatch], timeframe: str) -> str | None:
    """Why bars are not of that timeframe.

    The batches are in order of time, and have an instrument, a basis, an instant, a local time and a date.
    """
    spacing = Spacing(_sheet([]), timeframe)
    for block in _blocks(batches):
        series = [words.labelled(cells, str) for cells in block.columns[:2]]
        names = ["instrument", "basis", "ts", WALL, WRITTEN, LINE]
        spacing.add(pa.RecordBatch.from_arrays([*series, *block.columns[2:]], names))
    return spacing.contradiction(timeframe)
