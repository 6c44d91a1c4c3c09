"""`Lake`, the library's front door. Each method imports its job, so that a command pays only for its own."""

from __future__ import annotations

import datetime as dt
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from ingest.api.handles import lake_handle
from ingest.common.errors import FormatError, QueryError, TicklakeWarning, UsageError
from ingest.common.resources import Resources
from ingest.common.scope import DateOrTime, Scope
from ingest.common.threads import cpu_count
from ingest.common.wording import counted, did_you_mean
from ingest.formats import TABLES
from ingest.formats.options import ReadOptions
from ingest.jobs.ingest.options import IngestOptions, OnOverlap, check_keep_days
from ingest.lake.catalog.versions import VersionName
from ingest.lake.handle import LakeHandle
from ingest.lake.paths import BarPeriod
from ingest.storage.location import Location, PathLike, StorageOptions

if TYPE_CHECKING:
    import dask.dataframe
    import duckdb
    import pyarrow as pa
    from matplotlib.figure import Figure

    from ingest.jobs.check.report import CheckReport
    from ingest.jobs.cleanup import CleanReport
    from ingest.jobs.compact import CompactReport
    from ingest.jobs.export.request import ExportReport, WriteOptions
    from ingest.jobs.ingest.report import IngestReport
    from ingest.jobs.repair.report import RepairReport
    from ingest.jobs.restore import RestoreReport
    from ingest.query.results.result import Result
    from ingest.query.workbench import Workbench
    from ingest.sources.discovery import Input

Instruments = str | Iterable[str] | None


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, TicklakeWarning, stacklevel=3)


def _check_zone(name: str | None) -> None:
    if name is not None:
        from ingest.common.zones import zone

        zone(name)


class Lake:
    """A lake at a path or fsspec URL: by default $TICKLAKE_LAKE, else ./lake. The first ingest creates it.

    Wherever `instrument`, `start` and `end` are taken, they narrow through the catalog. An instrument with
    * or ? is a pattern, unless one is spelled just so. A date refers to the `date` column, a time with no
    zone is UTC, and both ends are inclusive.

    With `as_of`, a version's number, a time or a tag, it is read as it was then. Queries verify their files
    against their checksums if those are local and small. With `verify=True` they always do, and with
    `verify=False` never. What does not fit `memory_limit`, such as '4GB', spills to the temporary folder.
    """

    def __init__(
        self,
        url: PathLike | None = None,
        *,
        storage_options: StorageOptions | None = None,
        as_of: VersionName | None = None,
        verify: bool | None = None,
        memory_limit: str | int | None = None,
        threads: int | None = None,
    ) -> None:
        self._storage_options = storage_options
        self._root = Location.of(url or os.environ.get("TICKLAKE_LAKE") or "lake", storage_options)
        self._handle = lake_handle(self._root, as_of, verify, Resources.of(memory_limit, threads))

    def __repr__(self) -> str:
        as_of = self._handle.as_of
        return f"Lake({str(self._root)!r}{'' if as_of is None else f', as_of={as_of!r}'})"

    def __getstate__(self) -> tuple[Any, ...]:
        handle = self._handle
        return self._storage_options, self._root, handle.as_of, handle.verify, handle.resources

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._storage_options, self._root, *reading = state
        self._handle = lake_handle(self._root, *reading)

    def _narrowed(
        self, instrument: Instruments, start: DateOrTime | None, end: DateOrTime | None
    ) -> tuple[LakeHandle, Scope]:
        """Return the lake and the scope of a request. Patterns pin the version that they were matched in."""
        scope = Scope.of(instrument, start, end)
        if not scope.has_patterns:
            return self._handle, scope
        version = self._handle.version_to_read()
        return replace(self._handle, pinned=version), scope.with_patterns_expanded(
            version.snapshot.instruments
        )

    def ingest(
        self,
        sources: PathLike | Input | Iterable[PathLike | Input],
        options: ReadOptions | None = None,
        *,
        jobs: int | None = None,
        scheduler: str | None = None,
        force: bool = False,
        strict: bool = False,
        dry_run: bool = False,
        bar_period: BarPeriod | None = None,
        on_overlap: OnOverlap | None = None,
        keep_days: float | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> IngestReport:
        """Ingest files, folders, globs, .zip archives and URLs. `options` are for those not given as `Input`.

        A source that fails does not stop the others: see the report. `progress` gets bytes done, and in all.
        """
        from ingest.jobs.ingest.job import ingest
        from ingest.sources.discovery import Input

        if any(hasattr(sources, name) for name in ("__arrow_c_stream__", "__dataframe__")):
            raise UsageError("ingest takes paths. For a data frame, use Lake.write(data, source='a name')")
        inputs = [
            item if isinstance(item, Input) else Input(item, options or ReadOptions())
            for item in _several(sources)
        ]
        inputs = [
            replace(i, storage_options=self._storage_options) if i.storage_options is None else i
            for i in inputs
        ]
        ingest_options = IngestOptions(
            jobs=cpu_count() if jobs is None else jobs,
            scheduler=scheduler,
            force=force,
            strict=strict,
            dry_run=dry_run,
            bar_period=bar_period,
            on_overlap=on_overlap,
            keep_days=keep_days,
            progress=progress,
        )
        self._handle.require_writable()
        report = ingest(self._root, inputs, ingest_options)
        failures = [source for source in report.sources if source.error]
        if failures:
            first = failures[0]
            _warn([f"{counted(report.failed, 'source')} failed, such as {first.name}: {first.error}"])
        _warn(text for name, text in report.warnings if name == str(self._root))
        return report

    def write(
        self,
        data: Any,
        options: ReadOptions | None = None,
        *,
        source: str,
        force: bool = False,
        strict: bool = False,
        dry_run: bool = False,
        on_overlap: OnOverlap | None = None,
    ) -> IngestReport:
        """Ingest a pandas or Polars frame, or Arrow data, under a name. Its new rows replace the old.

        Data that cannot be read raises. As with a file, a replacement that would lose rows needs `force`.
        """
        from ingest.jobs.ingest.frames import frame_as_source
        from ingest.jobs.ingest.job import ingest

        ingest_options = IngestOptions(
            jobs=cpu_count(), force=force, strict=strict, dry_run=dry_run, on_overlap=on_overlap
        )
        self._handle.require_writable()
        with frame_as_source(data, source, options or ReadOptions()) as spooled:
            report = ingest(self._root, [spooled], ingest_options)
        (outcome,) = report.sources
        if outcome.error and not outcome.refused:
            raise FormatError(f"{source}: {outcome.error}")
        _warn(f"{name}: {text}" for name, text in report.warnings)
        if outcome.refused:
            _warn([f"{source}: {outcome.error}"])
        return report

    def sql(
        self,
        query: str,
        parameters: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        verify: bool = False,
        tables: Mapping[str, Any] | None = None,
        timezone: str | None = None,
    ) -> Result:
        """Answer DuckDB SQL over the lake as it is now. Of several statements, the last is the answer.

        `verify` checks every file that the query may read, whatever the lake's own rule is.
        `tables` has your own data frames or Arrow data, by the names that the query gives them.
        `timezone` is the zone of the answer's times. It changes no row: a time with no offset is still UTC.
        """
        from ingest.query.answering import Question, answer

        _check_zone(timezone)
        lake, scope = self._narrowed(instrument, start, end)
        result, query_warnings = answer(lake, Question.of(query, parameters, scope, verify, tables))
        _warn(query_warnings)
        return result._shown_in(timezone)

    def explain(
        self,
        query: str,
        parameters: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> str:
        """Say how many files of each view a query would read, and their size, without running it."""
        from ingest.query.answering import Question, plan_without_running
        from ingest.query.explaining import describe_plans

        lake, scope = self._narrowed(instrument, start, end)
        return describe_plans(
            *plan_without_running(lake, Question.of(query, parameters, scope, False, tables))
        )

    def to_dask(
        self,
        query: str,
        parameters: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        split_by: Literal["date", "instrument"] = "date",
        min_rows: int | None = None,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        tables: Mapping[str, Any] | None = None,
    ) -> dask.dataframe.DataFrame:
        """Return a lazy Dask DataFrame of a query that runs once for each day, or for each instrument.

        Each run sees only the rows of its own day or instrument, in the lake as it is now. With `min_rows`,
        small neighbours share a partition until they read so many rows, and the answer stays the same.
        """
        from ingest.jobs.cluster.frames import to_dask
        from ingest.query.answering import Question

        lake, scope = self._narrowed(instrument, start, end)
        question = Question.of(query, parameters, scope, False, tables)
        frame, query_warnings = to_dask(lake, question, split_by, min_rows)
        _warn(query_warnings)
        return frame

    def _workbench(
        self,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        timezone: str | None = None,
    ) -> Workbench:
        from ingest.query.workbench import Workbench

        _check_zone(timezone)
        return Workbench(*self._narrowed(instrument, start, end), timezone)

    def connect(
        self,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        calendar: str | None = None,
    ) -> duckdb.DuckDBPyConnection:
        """A DuckDB connection of your own, with every view. It goes on seeing the lake as it is now.

        Its ohlcv() can use the sessions of the `calendar`.
        """
        from ingest.query.connecting import connect

        connection, view_warnings = connect(*self._narrowed(instrument, start, end), calendar)
        _warn(view_warnings)
        return connection

    def read(
        self,
        view: str,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        columns: Sequence[str] | None = None,
    ) -> pa.RecordBatchReader:
        """Stream a market view or stored table in time order across instruments, in bounded memory."""
        from ingest.query.planning.plan_warnings import plan_warnings
        from ingest.query.planning.planner import Planner
        from ingest.query.reading.streams import in_time_order
        from ingest.query.views.definitions import market_views

        if not isinstance(view, str):
            raise UsageError("read takes one view. For several in one stream, use Lake.replay")
        known = [*market_views(), *TABLES]
        if view not in known:
            raise QueryError(f"there is no market view or stored table {view!r}.{did_you_mean(view, known)}")
        lake, scope = self._narrowed(instrument, start, end)
        planner = Planner(lake)
        plan = planner.plan_whole([view], scope)
        chosen = None if columns is None else tuple(_several(columns))
        reader = in_time_order(planner, replace(plan.views[view], columns=chosen))
        _warn(plan_warnings(planner, [plan]))
        return reader

    def replay(
        self,
        views: str | Sequence[str],
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        columns: Sequence[str] | None = None,
    ) -> pa.RecordBatchReader:
        """Stream market views as one, with a `view` column, in the order received and in bounded memory."""
        from ingest.query.planning.plan_warnings import plan_warnings
        from ingest.query.planning.planner import Planner
        from ingest.query.reading.streams import as_received
        from ingest.query.views.definitions import market_views

        names = list(dict.fromkeys(_several(views)))
        for view in names or [""]:
            if view not in market_views():
                raise QueryError(f"there is no market view {view!r}.{did_you_mean(view, market_views())}")
        lake, scope = self._narrowed(instrument, start, end)
        planner = Planner(lake)
        plan = planner.plan_whole(names, scope)
        reader = as_received(planner, plan, None if columns is None else _several(columns))
        _warn(plan_warnings(planner, [plan]))
        if "bars" in names and len(names) > 1:
            _warn(["a bar comes at the time when it opens, so its close is seen before it could be known"])
        return reader

    def export(
        self,
        out: PathLike,
        options: WriteOptions | None = None,
        *,
        format: str | None = None,
        source: PathLike | Iterable[PathLike] | None = None,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        view: str | None = None,
        timeframe: str | None = None,
        opens: dt.time | str | None = None,
        closes: dt.time | str | None = None,
        calendar: str | None = None,
        basis: str | None = None,
        query: str | None = None,
        read_options: ReadOptions | None = None,
        force: bool = False,
    ) -> ExportReport:
        """Write a native file or folder: one source as it was, a selection of rows, or all that fits."""
        from ingest.common.trading_hours import TradingHours
        from ingest.jobs.export.job import export
        from ingest.jobs.export.request import Request, WriteOptions

        lake, scope = self._narrowed(instrument, start, end)
        request = Request(
            out=Location.of(out, self._storage_options),
            format=format,
            scope=scope,
            view=view,
            timeframe=timeframe,
            hours=TradingHours.of(options.timezone if options else None, opens, closes, calendar),
            basis=basis,
            query=query,
            read_options=read_options or ReadOptions(),
            options=options or WriteOptions(),
            force=force,
        )
        return export(lake, request, [] if source is None else _several(source))

    def ls(
        self,
        pattern: str | None = None,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
    ) -> Result:
        """What the lake holds: a row for each instrument, view and timeframe.

        `pattern` is part of a symbol or name, in any letter case; with `*` or `?` it is the whole of one.
        """
        from ingest.query.holdings import holdings
        from ingest.query.results.result import result_of
        from ingest.query.session import Session

        lake, scope = self._narrowed(instrument, start, end)
        session = Session.on(lake)
        relation = holdings(session, scope, pattern)
        _warn(session.warnings())
        return result_of(session, relation)

    def views(
        self,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        calendar: str | None = None,
    ) -> str:
        """SQL that sets up the same views, over the lake as it is now, in any DuckDB client.

        It lists the sessions of the `calendar`, for ohlcv().
        """
        from ingest.query.connecting import script_for_a_client

        text, view_warnings = script_for_a_client(*self._narrowed(instrument, start, end), calendar)
        _warn(view_warnings)
        return text

    def check(
        self,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        strict: bool = False,
        calendar: str | None = None,
        scheduler: str | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> CheckReport:
        """Verify the files of every version that is kept, and look for oddities in the data.

        With an exchange's `calendar`, such as 'XNYS', only its trading days can be missing.
        """
        from ingest.jobs.check.job import check

        return check(*self._narrowed(instrument, start, end), strict, scheduler, progress, calendar)

    def remove(self, source: PathLike | Iterable[PathLike], *, dry_run: bool = False) -> CleanReport:
        """Drop sources, each named by its id or by the path that it was ingested from."""
        from ingest.jobs.cleanup import remove

        return remove(self._handle, _several(source), dry_run)

    def vacuum(self, *, keep_days: float | None = None, dry_run: bool = False) -> CleanReport:
        """Delete the files retired over `keep_days` ago, by default 7, and set aside what dead runs left."""
        from ingest.jobs.cleanup import vacuum

        check_keep_days(keep_days)
        return vacuum(self._handle, keep_days, dry_run)

    def compact(
        self,
        *,
        instrument: Instruments = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        dry_run: bool = False,
        scheduler: str | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> CompactReport:
        """Leave one file in each partition whose rows fit one. No answer changes."""
        from ingest.jobs.compact import compact

        report = compact(*self._narrowed(instrument, start, end), dry_run, scheduler, progress)
        _warn(report.warnings)
        return report

    def log(self) -> Result:
        """A row for each run that changed the lake, oldest first."""
        from ingest.jobs.history import list_versions
        from ingest.query.results.result import result_of
        from ingest.query.session import Session

        session = Session.on(self._handle)
        catalog = self._handle.open_catalog()
        _warn(catalog.warnings)
        return result_of(session, session.relation(session.lend(list_versions(catalog, self._handle.as_of))))

    def tag(
        self, name: str, version: VersionName | None = None, *, delete: bool = False, force: bool = False
    ) -> int:
        """Keep a version, by default the present one, under a name until that is deleted.

        Returns its number.
        """
        from ingest.jobs.history import tag, untag

        return untag(self._handle, name) if delete else tag(self._handle, name, version, force)

    def restore(self, version: VersionName, *, dry_run: bool = False) -> RestoreReport:
        """Make the lake as it was at a version, time or tag.

        This is a new version, so it too can be undone.
        """
        from ingest.jobs.restore import restore

        report = restore(self._handle, version, dry_run, [self._root])
        _warn(report.warnings)
        return report

    def repair(
        self, *, dry_run: bool = False, progress: Callable[[int, int], None] | None = None
    ) -> RepairReport:
        """Rebuild a damaged, outdated or missing catalog from the lake's own files. Deletes nothing."""
        from ingest.jobs.repair.job import repair

        report = repair(self._handle, dry_run, progress)
        _warn([*(f"could not recover {line}" for line in report.lost), *report.warnings])
        return report

    def plot(
        self,
        symbol: str,
        out: PathLike | None = None,
        *,
        kind: Literal["candles", "book", "depth", "calendar"] = "candles",
        timeframe: str | None = None,
        timezone: str | None = None,
        opens: dt.time | str | None = None,
        closes: dt.time | str | None = None,
        calendar: str | None = None,
        at: DateOrTime | None = None,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        force: bool = False,
    ) -> Figure | None:
        """Draw an instrument's candles, its book `at` a moment, its depth over time, or the days covered.

        With no `out`, the matplotlib figure is returned.
        """
        from ingest.common.trading_hours import TradingHours
        from ingest.jobs.plot.job import Grid, plot
        from ingest.query.session import Session

        lake, scope = self._narrowed(symbol, start, end)
        session = Session.on(lake, verify=True)
        figure = plot(
            session,
            kind,
            scope,
            None if out is None else Location.of(out, self._storage_options),
            grid=Grid(timeframe, TradingHours.of(timezone, opens, closes, calendar)),
            at=at,
            force=force,
        )
        _warn(session.warnings())
        return figure if out is None else None
