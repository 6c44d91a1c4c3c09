"""One-minute summaries of large segments of trades, which are made when bars first need them.

`_minute_summary` in sql/ohlcv_shortcuts.sql says what one holds.
"""

import logging
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from ingest.common.arrays import Vector
from ingest.common.scope import MAX_NS
from ingest.lake import paths
from ingest.lake.catalog.entry_tables import files_holding, rows_with
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.lake.summary_files import may_write_summaries, read_summary, write_summary
from ingest.query.planning.plan import ViewPlan
from ingest.query.planning.planner import Planner
from ingest.query.session import Database, Session
from ingest.query.sql_text import with_table
from ingest.query.views.definitions import definitions

logger = logging.getLogger(__name__)

MIN_TRADES = 100_000
"""A segment with fewer trades is read about as soon as its summary would be."""
MAX_BYTES = 256 << 20
"""A query holds its summaries in memory. Beyond this many bytes of them, it reads the trades."""
_WHOLE_MINUTE_ZONES_NS = 94_694_400 * 10**9
"""The start of 1973. Until the year before, a zone could differ from UTC by a part of a minute."""


class SummarisedTrades(NamedTuple):
    pieces: pa.Table
    """What stands for the trades of the segments that have a summary."""
    rest: ViewPlan
    """The trades that must still be read."""


def summarise(planner: Planner, trades: ViewPlan, adds_minutes_up: bool) -> SummarisedTrades | None:
    """Put summaries in the place of as many trades as they can stand for. Return None if that is none.

    With `adds_minutes_up`, a bar has several minutes. A sum of fractions depends on the order of adding in
    its last digit, so only the summaries of whole sizes will then do.
    """
    if not planner.lake.root.is_local or not trades.segments.num_rows:
        return None
    candidates = np.flatnonzero(_can_be_summarised(trades))
    if not len(candidates):
        return None
    summaries = _Summaries(planner, trades.segments.take(candidates))
    is_summarised = np.zeros(trades.segments.num_rows, bool)
    all_pieces = []
    total_bytes = 0
    for number, position in enumerate(candidates):
        summary = summaries.read_or_make(number)
        if summary is None or (adds_minutes_up and False in summary["has_whole_sizes"].unique().to_pylist()):
            continue
        pieces = summaries.as_pieces(number, summary)
        all_pieces.append(pieces)
        is_summarised[position] = True
        total_bytes += pieces.nbytes
        if total_bytes > MAX_BYTES:
            break
    if not all_pieces:
        return None
    logger.debug("bars read minute summaries for %d of %d segments", len(all_pieces), len(is_summarised))
    rest = trades.of_segments(trades.segments.filter(~is_summarised))
    return SummarisedTrades(pa.concat_tables(all_pieces), rest)


def _can_be_summarised(trades: ViewPlan) -> Vector:
    """Tell for each segment whether it is large, and all its trades are wanted."""
    import pyarrow.compute as pc  # It is slow to import, and not every command needs it.

    segments = trades.segments
    first_ns = max(trades.scope.first_ns or 0, _WHOLE_MINUTE_ZONES_NS)
    last_ns = MAX_NS if trades.scope.last_ns is None else trades.scope.last_ns
    is_candidate = pc.map_lookup(segments["views"], "trades", "first").to_numpy() >= MIN_TRADES
    is_candidate &= segments["first_ns"].to_numpy() >= first_ns
    is_candidate &= segments["last_ns"].to_numpy() <= last_ns
    if HIDDEN in segments.column_names:
        is_candidate &= pc.list_value_length(segments[HIDDEN]).to_numpy() == 0
    return is_candidate


class _Summaries:
    """Gets the summaries of some segments, by their row numbers."""

    def __init__(self, planner: Planner, segments: pa.Table) -> None:
        self._planner = planner
        self._root = planner.lake.root
        self._segments = segments
        columns = ["table", "checksum", "first_row", "rows", "source_id", "instrument", "first_day"]
        self._entries: list[dict[str, Any]] = segments.select(columns).to_pylist()
        sources = rows_with(planner.snapshot.sources, "source_id", segments["source_id"].unique().to_pylist())
        self._headers = dict(
            zip(sources["source_id"].to_pylist(), sources["header"].to_pylist(), strict=True)
        )
        self._may_write = may_write_summaries(self._root)

    def read_or_make(self, number: int) -> pa.Table | None:
        """Return None where there is no summary, and none could be stored."""
        entry = self._entries[number]
        path = paths.summary_path(entry["checksum"], entry["first_row"])
        recipe = self._recipe(entry)
        summary = read_summary(self._root, path, recipe)
        if summary is None and self._may_write:
            summary = self._make(self._segments.slice(number, 1))
            self._may_write = write_summary(self._root, path, recipe, summary)
        return summary

    def _recipe(self, entry: dict[str, Any]) -> str:
        """Name all that decides a summary. A source's header may change its prices, and leave its files."""
        table = self._planner.tables[entry["table"]]
        constants = table.constants(self._headers[entry["source_id"]]) if table.constants else {}
        rows = (table.name, entry["checksum"], entry["first_row"], entry["rows"])
        return repr((rows, sorted(constants.items()), _hash_of_the_sql()))

    def _make(self, segment: pa.Table) -> pa.Table:
        session = Session(self._planner, Database.SHARED)
        # Damage that got into a summary would still be there once the file had been put back.
        session.checks.verify(files_holding(segment))
        session.define_macros_of("trades")
        session.define_names(["_minute_summary"])
        trades = session.select_of(ViewPlan("trades", segment))
        return session.table(with_table("segment_trades", trades, "FROM _minute_summary('segment_trades')"))

    def as_pieces(self, number: int, summary: pa.Table) -> pa.Table:
        """Give a summary the columns that the catalog knows, since equal files may differ in them."""
        entry = self._entries[number]
        pieces = summary.drop_columns("has_whole_sizes").replace_schema_metadata()
        pieces = pieces.append_column(
            "date", pa.repeat(pa.scalar(entry["first_day"], pa.date32()), len(pieces))
        )
        texts = {
            "instrument": entry["instrument"],
            "source_id": entry["source_id"],
            "format": self._planner.tables[entry["table"]].format,
        }
        for name, text in texts.items():
            pieces = pieces.append_column(name, pa.repeat(pa.scalar(text, pa.string()), len(pieces)))
        return pieces


@cache
def _hash_of_the_sql() -> str:
    """Return what changes with any view or macro, so that no release believes another's summaries."""
    return xxhash.xxh3_64_hexdigest(repr(definitions()).encode())
