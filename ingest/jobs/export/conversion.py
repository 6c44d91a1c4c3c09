"""Write rows of the market views in any format that can hold them."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ingest.common.errors import ExportError, UsageError
from ingest.common.scope import DAY_NS, MAX_NS, Scope
from ingest.common.threads import prefetch
from ingest.formats.base import Format, Json
from ingest.formats.target import Losses, Rows, Selection
from ingest.jobs.export.from_lake import LakeRows
from ingest.jobs.export.from_query import select_from_query
from ingest.jobs.export.request import ExportReport, Request, tick_size
from ingest.jobs.export.row_zones import RowZones, zone_of_frame, zones_of_segments
from ingest.jobs.export.sorting import Part, in_order, union_of
from ingest.jobs.export.zone_notes import ReadBackCheck
from ingest.jobs.export.zones import choose_zone, daily_bars_off_their_dates, move_to_midnight
from ingest.lake.catalog.entries import SourceEntry
from ingest.query.planning.plan import Order
from ingest.query.session import Session
from ingest.query.sql_text import identifier
from ingest.query.views.definitions import definitions
from ingest.storage.atomic_output import atomic_output

# A target that has no place for these loses nothing: they say where a row is from, or follow from its time.
_NEVER_MISSED = {"ts", "unix_ns", "date", "instrument", "seq", "source_id", "format"}


@dataclass(frozen=True)
class _Input:
    """The rows to write, from the lake or from a user's query."""

    selects: dict[str, str]
    """By view, the SELECT of all its rows."""
    parts: Iterable[Part]
    notes: list[str]
    row_zones: RowZones
    sources: list[SourceEntry] = field(default_factory=list)
    unused_columns: set[str] = field(default_factory=set)


def convert(session: Session, request: Request, target: Format) -> ExportReport:
    """Write the rows that a request selects in a target's format."""
    _refuse_what_it_cannot_hold(request, target)
    options = request.options
    folder_files = target.exports.folder_files if request.is_folder else None
    with atomic_output(request.out, force=request.force, folder_files=folder_files) as path:
        is_from_lake = request.query is None and request.data is None
        chosen = (
            _from_lake(session, request, target) if is_from_lake else _from_query(session, request, target)
        )
        bars = _times_of_bars(session, chosen.selects["bars"]) if "bars" in chosen.selects else ()
        zone = choose_zone(target, options.timezone, chosen.sources, bars)
        query_zone = None if is_from_lake else options.timezone or "UTC"
        read_back = ReadBackCheck(target, zone.name, chosen.row_zones, query_zone)
        feed = _Feed(session, target, chosen, zone.name, read_back)
        selection = Selection(
            name=request.out.name,
            folder=request.is_folder,
            rows=feed.rows,
            scan=feed.scan,
            headers=_headers_in_format(chosen.sources, target),
            tick_size=tick_size(options),
            zone=zone.name,
            keeps_wall_times=zone.keeps_wall_times,
            codepage=options.codepage,
            price_unit=options.price_unit,
            compress=request.compress,
            losses=Losses(),
            notes=chosen.notes,
        )
        try:
            target.exports.convert(selection, path)
        finally:
            feed.close()
        losses = selection.losses.settle(options.allow_loss)
    notes = selection.notes + read_back.notes()
    if feed.dropped_columns:
        notes.append(f"{target.name} has no place for {', '.join(sorted(feed.dropped_columns))}")
    return ExportReport(str(request.out), target.name, feed.row_count - selection.left_out, notes, losses)


def _refuse_what_it_cannot_hold(request: Request, target: Format) -> None:
    views = list(target.exports.keeps)
    makes_bars_of_trades = request.timeframe and request.view == "trades"
    if request.view not in (None, *views) and not makes_bars_of_trades:
        raise UsageError(f"{target.name} is written from {' or '.join(views)}, not from {request.view}")
    if request.timeframe and "bars" not in views:
        raise UsageError(f"--timeframe makes bars, which {target.name} cannot hold")


def _from_lake(session: Session, request: Request, target: Format) -> _Input:
    lake_rows = LakeRows(session, request, target)
    lake_rows.prepare()
    selects = lake_rows.selects()
    if not _has_rows(session, selects):
        raise lake_rows.nothing_selected()
    sources = session.planner.snapshot.sources_with("source_id", lake_rows.source_ids)
    if request.timeframe and request.options.timezone:  # The bars are cut in that zone.
        row_zones = RowZones([request.options.timezone])
    else:
        row_zones = zones_of_segments(session.planner.snapshot.segments_in(request.scope), sources)
    return _Input(selects, lake_rows.parts(), lake_rows.notes, row_zones, sources)


def _from_query(session: Session, request: Request, target: Format) -> _Input:
    selects, unused_columns, notes = select_from_query(session, request, target)
    if not _has_rows(session, selects):
        raise ExportError("the query gave no rows")
    row_zones = _zones_of_query(session, request, selects)
    return _Input(selects, [Part(selects)], notes, row_zones, unused_columns=unused_columns)


def _zones_of_query(session: Session, request: Request, selects: dict[str, str]) -> RowZones:
    """Return the zones of a query's rows. Those from a lake are traced by their instruments and times."""
    asked_zone = request.options.timezone
    if request.timeframe and asked_zone:  # The bars are cut in that zone.
        return RowZones([asked_zone])
    if request.query is None or not session.planner.has_read_the_catalog:
        return RowZones([zone_of_frame(request.data) or request.read_options.timezone or asked_zone or "UTC"])
    ((view, select),) = selects.items()
    segments = _likely_segments(session, request.scope, view, select)
    sources = session.planner.snapshot.sources_with("source_id", segments["source_id"].unique().to_pylist())
    return zones_of_segments(segments, sources)


def _likely_segments(session: Session, scope: Scope, view: str, select: str) -> pa.Table:
    """Return the lake's segments with the instruments and times of a query's rows, which name no source."""
    ((instruments, first_ns, last_ns),) = session.rows(
        f"SELECT list(DISTINCT instrument), min(unix_ns), max(unix_ns) FROM ({select})"
    )
    snapshot = session.planner.snapshot
    if snapshot.instruments.issuperset(instruments):  # Otherwise the query has renamed them.
        scope = replace(scope, instruments=frozenset(instruments))
    segments = session.planner.segments(view, replace(scope, first_ns=first_ns, last_ns=last_ns))
    if segments.num_rows:
        return segments
    # The rows are made of another view's, and a bar opens before its first trade.
    return snapshot.segments_in(replace(scope, first_ns=first_ns, last_ns=min(last_ns + DAY_NS, MAX_NS)))


def _has_rows(session: Session, selects: dict[str, str]) -> bool:
    return bool(session.rows(f"SELECT 1 FROM ({union_of(selects)}) LIMIT 1"))


def _times_of_bars(session: Session, select: str) -> Iterator[Rows]:
    """Return what the choice of a zone depends on: every bar of a day or more, and one shorter bar."""
    times = f"SELECT timeframe, unix_ns, date FROM ({select})"
    is_daily = "regexp_matches(timeframe, '(d|w|mo)$')"
    telling = f"{times} WHERE {is_daily} UNION ALL ({times} WHERE NOT {is_daily} LIMIT 1)"
    return map(Rows, session.batches(session.relation(telling)))


def _as_series(select: str) -> str:
    """Return a SELECT of ticks with the other columns by which bars are sorted."""
    return f"SELECT *, '' AS timeframe, '' AS basis FROM ({select})"


def _headers_in_format(sources: list[SourceEntry], target: Format) -> dict[str, Json]:
    return {source.source_id: json.loads(source.header) for source in sources if source.format == target.name}


class _Feed:
    """Hands a target's writer the rows in its order, counts them, and notes the columns that it drops."""

    def __init__(
        self, session: Session, target: Format, chosen: _Input, zone: str, read_back: ReadBackCheck
    ) -> None:
        self._session = session
        self._kept_columns = target.exports.keeps
        self._selects = chosen.selects
        self._zone = zone
        self._stores_no_dates = target.exports.clock == "days"
        self._read_back = read_back
        order = Order(target.exports.order)
        parts = chosen.parts
        if order == Order.DAY and zone != "UTC":
            # That order is by UTC days. By instrument and time, the rows of any zone's day stay together.
            order = Order.SERIES
            parts = [Part({view: _as_series(select) for view, select in chosen.selects.items()})]
        self._batches = prefetch(batch for part in parts for batch in in_order(session, part, order))
        self.row_count = 0
        self.dropped_columns = set(chosen.unused_columns)

    def rows(self) -> Iterator[Rows]:
        """Yield all the rows. They can be gone through only once."""
        for rows in map(Rows, self._batches):
            self.row_count += len(rows)
            self._note_dropped_columns(rows)
            written = self._with_daily_bars_on_their_dates(rows) if self._stores_no_dates else rows
            self._read_back.add(written)
            yield written

    def scan(self, columns: Sequence[str]) -> Iterator[Rows]:
        """Yield the distinct values of those of some columns that the rows have, in no order."""
        everything = self._session.relation(union_of(self._selects))
        listed = ", ".join(identifier(name) for name in columns if name in everything.columns)
        return map(Rows, self._session.batches(everything.project(listed).distinct()))

    def close(self) -> None:
        self._batches.close()

    def _with_daily_bars_on_their_dates(self, rows: Rows) -> Rows:
        """Move the daily bars that would read back on another date, since only their instant is stored."""
        is_off = daily_bars_off_their_dates(rows, self._zone)
        if not is_off.any():
            return rows
        self._read_back.add_moved(rows.take(np.flatnonzero(is_off)))
        return move_to_midnight(rows, is_off, self._zone)

    def _note_dropped_columns(self, rows: Rows) -> None:
        views, view_codes = rows.distinct("view")
        for code, view in enumerate(views):
            accounted_for = {*_NEVER_MISSED, *self._kept_columns[view], *self.dropped_columns}
            for name in definitions().market[view].keys() - accounted_for:
                # A format with no place for a basis is read back as bars of trades.
                has_value = rows.lookup(name, {"trade": 1}) == 0 if name == "basis" else rows.has(name)
                if (has_value & (view_codes == code)).any():
                    self.dropped_columns.add(name)
