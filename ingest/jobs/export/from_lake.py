"""Choose the lake's rows for an export, or say why that cannot be done."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from ingest.common.errors import ExportError, TicklakeWarning
from ingest.common.scope import Scope
from ingest.common.wording import did_you_mean, some_of
from ingest.formats import TABLES
from ingest.formats.base import Format
from ingest.jobs.export.books import added_rows
from ingest.jobs.export.request import Request
from ingest.jobs.export.resampling import RESAMPLED, Resampling, instruments_of
from ingest.jobs.export.sorting import Part
from ingest.lake.catalog.entry_tables import rows_with
from ingest.lake.overlaps.detection import ADVICE, find_overlaps_in_view
from ingest.query.holdings import holdings
from ingest.query.planning.plan import Order, ViewPlan
from ingest.query.planning.plan_warnings import incomplete_views
from ingest.query.reading.runs import cut_into_runs, plan_of_files
from ingest.query.session import Session
from ingest.query.sql_text import literal


class LakeRows:
    """The rows of the lake that a request selects, in the views that its target can hold."""

    def __init__(self, session: Session, request: Request, target: Format) -> None:
        self._session = session
        self._request = request
        self._target = target
        self.notes = list(session.planner.version.warnings)
        self._added_tables: dict[str, str] = {}
        """By view, the table with the rows that are made for it."""
        self._resampling = Resampling(session, request) if request.timeframe else None
        self._segments = self._stored_bars(self._resampling) if self._resampling else self._choose_views()
        """The segments behind each view that is written."""

        instruments = self._resampled.union(*map(instruments_of, self._segments.values()))
        missing = sorted((request.scope.instruments or frozenset()) - instruments)
        if missing or not instruments:
            raise self.nothing_selected(missing)

    @property
    def _resampled(self) -> frozenset[str]:
        """The instruments whose bars are made for this export."""
        return self._resampling.instruments if self._resampling else frozenset()

    @property
    def source_ids(self) -> set[str]:
        used = list(self._segments.values())
        if self._resampling:
            used += self._resampling.used.values()
        return {source_id for segments in used for source_id in segments["source_id"].to_pylist()}

    # Choosing

    def _choose_views(self) -> dict[str, pa.Table]:
        request = self._request
        chosen = {}
        for view in [request.view] if request.view else self._target.exports.keeps:
            segments = self._session.planner.segments(view, request.scope)
            if view == "bars" and request.basis:
                segments = rows_with(segments, "basis", [request.basis])
            if segments.num_rows:
                chosen[view] = segments
        if "orders" in chosen and "trades" in chosen and self._are_in_the_order_log(chosen["trades"]):
            del chosen["trades"]
        for view, segments in chosen.items():
            self._refuse_overlaps(view, segments)
        if len(chosen) > 1:
            self.notes.append(f"it holds {' and '.join(chosen)}; --view chooses one")
        return chosen

    def _are_in_the_order_log(self, trades: pa.Table) -> bool:
        """Tell whether all the trades are from order logs in the target's format, where they will stay."""
        logs = [
            table.name
            for table in TABLES.values()
            if table.format == self._target.name and table.fallback_views
        ]
        return rows_with(trades, "table", logs).num_rows == trades.num_rows

    def _stored_bars(self, resampling: Resampling) -> dict[str, pa.Table]:
        resampling.refuse_missing_instruments()
        for view, segments in (*resampling.used.items(), ("bars", resampling.stored)):
            self._refuse_overlaps(view, segments)
        return {"bars": resampling.stored}

    def _refuse_overlaps(self, view: str, segments: pa.Table) -> None:
        planner = self._session.planner
        overlap = next(find_overlaps_in_view(planner.visibility, segments, view), None)
        if overlap is None:
            return
        sources = planner.snapshot.sources_with("source_id", overlap.sources)
        both = " and ".join(f"{source.source_id} ({source.uri})" for source in sources)
        raise ExportError(
            f"sources overlap in {overlap}: {both}. "
            f"Choose with --source ID, or drop one with `ticklake remove`. {ADVICE}"
        )

    # Selecting

    def prepare(self) -> None:
        """Define the macros and make the added rows that `selects` and `parts` rely on."""
        for view, segments in self._segments.items():
            self._session.define_macros_of(view)
            if view in ("depth", "orders"):
                table = added_rows(self._session, view, segments, self._request.scope)
                if table:
                    self._added_tables[view] = table
        if self._resampling and (self._resampled or self._resampling.too_coarse.num_rows):
            self.notes += self._resampling.make()
            self._added_tables["bars"] = RESAMPLED
        for warning in incomplete_views(TABLES, self._plans()):
            warnings.warn(warning, TicklakeWarning, stacklevel=2)

    def _plans(self) -> list[ViewPlan]:
        order = Order(self._target.exports.order)
        scope = self._request.scope
        return [ViewPlan(view, segments, scope, order=order) for view, segments in self._segments.items()]

    def selects(self) -> dict[str, str]:
        """Return a SELECT of all the rows of each view."""
        return {plan.view: self._select(plan) for plan in self._plans()}

    def parts(self) -> Iterator[Part]:
        """Yield the rows in parts that follow each other in the target's order."""
        if (
            self._added_tables or self._request.prefixes
        ):  # The catalog knows neither such rows nor such symbols.
            yield Part(self.selects())
            return
        plans = self._plans()
        for run in cut_into_runs(plans, TABLES):
            selects = {}
            for plan in plans:
                files = run.files_of(plan.view)
                if files:
                    selects[plan.view] = self._select(plan_of_files(plan, files))
            yield Part(selects, run.is_ordered)

    def _select(self, plan: ViewPlan) -> str:
        rows = self._session.select_of(plan, native=True)
        if plan.view in self._added_tables:
            rows += f" UNION ALL BY NAME FROM {self._added_tables[plan.view]}"
        prefixes = self._request.prefixes
        if not prefixes:
            return rows
        cases = " ".join(f"WHEN {literal(source)} THEN {len(prefix)}" for source, prefix in prefixes.items())
        without_prefix = f"instrument[CASE source_id {cases} ELSE 0 END + 1:]"
        return f"SELECT * REPLACE ({without_prefix} AS instrument) FROM ({rows})"

    # Explaining

    def nothing_selected(self, missing: Sequence[str] = ()) -> ExportError:
        """Return the error for an empty selection, which says what the lake holds and how to choose."""
        request = self._request
        all_series = holdings(self._session, Scope()).to_arrow_table().to_pylist()
        known = {series["instrument"] for series in all_series} - {None}
        unknown = [name for name in missing if name not in known]
        if unknown:
            hint = did_you_mean(unknown[0], known) or f" It has: {some_of(sorted(known)) or 'nothing'}."
            return ExportError(f"the lake has no instrument {unknown[0]!r}.{hint}")

        asked = missing or request.scope.instruments
        held = [series for series in all_series if not asked or series["instrument"] in asked]
        views = [request.view] if request.view else list(self._target.exports.keeps)
        has_trades = any(series["view"] == "trades" for series in held)
        if has_trades and "bars" in views and not request.timeframe:
            advice = "Make bars of trades with --timeframe"
        else:
            advice = "Choose with --instrument, --start and --end"
        for_whom = f" for {some_of(missing)}" if missing else ""
        return ExportError(
            f"the selection has no {' or '.join(views)}{for_whom}. "
            f"The lake holds: {some_of(map(_describe, held), 4) or 'nothing'}. {advice}; "
            "`ticklake ls` lists it all."
        )


def _describe(series: Mapping[str, Any]) -> str:
    words = [series["instrument"] or "no instrument", series["timeframe"], series["view"]]
    return f"{' '.join(filter(None, words))} from {series['first_date']} to {series['last_date']}"
