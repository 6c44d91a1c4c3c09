"""Write rows of the market views in any format that can hold them."""

import json
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from ingest.common.errors import ExportError, UsageError
from ingest.common.scope import Scope
from ingest.common.threads import prefetch
from ingest.formats.base import Format, Json
from ingest.formats.target import Losses, Rows, Selection
from ingest.jobs.export import sorting
from ingest.jobs.export.from_lake import LakeRows
from ingest.jobs.export.from_query import select_from_query
from ingest.jobs.export.request import ExportReport, Request, tick_size
from ingest.jobs.export.zones import Zones
from ingest.query.session import Session
from ingest.query.sql_text import identifier
from ingest.query.views.definitions import definitions
from ingest.storage.atomic_output import atomic_output

# What says where a row is from, or follows from its time, is no loss.
_UNREMARKED = {"ts", "unix_ns", "date", "instrument", "seq", "source_id", "format"}


def convert(session: Session, request: Request, target: Format) -> ExportReport:
    views = list(target.exports.keeps)
    if request.view not in (None, *views, *(["trades"] if request.timeframe else [])):
        raise UsageError(f"{target.name} is written from {' or '.join(views)}, not from {request.view}")
    if request.timeframe and "bars" not in views:
        raise UsageError(f"--timeframe makes bars, which {target.name} cannot hold")
    folder_files = target.exports.folder_files if request.is_folder else None
    with atomic_output(request.out, force=request.force, folder_files=folder_files) as path:
        feed = _Feed(session, request, target)
        options = request.options
        selection = Selection(
            name=request.out.name,
            folder=request.is_folder,
            rows=feed.rows,
            scan=feed.scan,
            headers=feed.headers,
            tick_size=tick_size(options),
            zone=feed.zones.zone,
            keeps_wall_times=feed.zones.keeps_wall_times,
            codepage=options.codepage,
            price_unit=options.price_unit,
            compress=request.compress,
            losses=feed.losses,
            notes=feed.notes,
        )
        try:
            target.exports.convert(selection, path)
        finally:
            feed.close()
        losses = selection.losses.settle(options.allow_loss)
    selection.notes += feed.zones.notes()
    if feed.lacking:
        selection.notes.append(f"{target.name} has no place for {', '.join(sorted(feed.lacking))}")
    return ExportReport(
        str(request.out), target.name, feed.count - selection.left_out, selection.notes, losses
    )


class _Feed:
    """The selected rows, in the order that the target wants."""

    def __init__(self, session: Session, request: Request, target: Format) -> None:
        self._session, self._target = session, target.exports
        self._stream = prefetch(self._ordered())
        self.count = 0
        self.zones = Zones(target, request.options.timezone, [])
        self.lacking: set[str] = set()
        self.headers: dict[str, Json] = {}
        self.losses = Losses()
        self.notes: list[str] = []
        self._is_large = False
        self._in_order: list[str] | None = None
        self._selects: Callable[[Scope], dict[str, str]]
        if request.query is not None or request.data is not None:
            selects, self.lacking, notes = select_from_query(session, request, target)
            self.notes = notes
            self._selects, self._nothing = (
                lambda window: selects,
                lambda: ExportError("the query gave no rows"),
            )
        else:
            self._from_lake(LakeRows(session, request, target), target)
        if not session.rows(f"SELECT 1 FROM ({self._union(Scope())}) LIMIT 1"):
            raise self._nothing()
        if "bars" in (selects := self._selects(Scope())):
            times = f"SELECT timeframe, unix_ns, date FROM ({selects['bars']})"
            daily = "regexp_matches(timeframe, '(d|w|mo)$')"
            some = f"{times} WHERE {daily} UNION ALL ({times} WHERE NOT {daily} LIMIT 1)"
            self.zones.choose(map(Rows, session.batches(session.relation(some))))

    def _from_lake(self, chosen: LakeRows, target: Format) -> None:
        chosen.prepare()
        self._selects, self._nothing, self.notes = chosen.selects, chosen.nothing, chosen.notes
        self._in_order = chosen.ordered_selects()
        files = pa.concat_tables(files.select(["rows"]) for files in chosen.files.values())
        entries = self._session.planner.snapshot.sources_with("source_id", chosen.source_ids)
        self.zones = Zones(target, chosen.request.options.timezone, entries)
        self.headers = {e.source_id: json.loads(e.header) for e in entries if e.format == target.name}
        is_large = bool(chosen.resampled) or sum(files["rows"].to_pylist()) > sorting.STRETCH_ROWS
        self._is_large = (
            is_large and not chosen.request.prefixes
        )  # a stretch finds its files by their symbols

    def _union(self, window: Scope) -> str:
        parts = [
            f"SELECT '{view}' AS view, * FROM ({select})" for view, select in self._selects(window).items()
        ]
        return " UNION ALL BY NAME ".join([*parts, "SELECT NULL::TIMESTAMPTZ AS native_arrival WHERE false"])

    def _ordered(self) -> Iterator[pa.RecordBatch]:
        if self._in_order:
            yield from sorting.as_stored(self._session, self._in_order)
            return
        sort = sorting.in_stretches if self._is_large else sorting.at_once
        yield from sort(self._session, self._union, self._target.order)

    def rows(self) -> Iterator[Rows]:
        """Can be gone through once."""
        for rows in map(Rows, self._stream):
            self.count += len(rows)
            self._note_lacking(rows)
            yield self.zones.follow(rows)

    def close(self) -> None:
        self._stream.close()

    def _note_lacking(self, rows: Rows) -> None:
        views, codes = rows.distinct("view")
        for code, view in enumerate(views):
            for name in (
                definitions().market[view].keys() - _UNREMARKED - {*self._target.keeps[view], *self.lacking}
            ):
                said = rows.lookup(name, {"trade": 1}) == 0 if name == "basis" else rows.has(name)
                if (said & (codes == code)).any():
                    self.lacking.add(name)

    def scan(self, columns: Sequence[str]) -> Iterator[Rows]:
        everything = self._session.relation(self._union(Scope()))
        listed = ", ".join(identifier(name) for name in columns if name in everything.columns)
        return map(Rows, self._session.batches(everything.project(listed).distinct()))
