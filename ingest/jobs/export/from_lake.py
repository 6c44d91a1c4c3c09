"""Choose the lake's rows for an export, or say why that cannot be done."""

import warnings
from collections.abc import Sequence

import pyarrow as pa

from ingest.common.errors import ExportError, TicklakeWarning
from ingest.common.scope import Scope
from ingest.common.wording import did_you_mean, some_of
from ingest.formats import TABLES
from ingest.formats.base import Format
from ingest.jobs.export.books import added_rows
from ingest.jobs.export.request import Request
from ingest.jobs.export.resampling import RESAMPLED, Resampling, instruments_of
from ingest.jobs.export.sorting import in_known_order
from ingest.lake.catalog.entry_tables import rows_with
from ingest.lake.overlaps.detection import ADVICE, find_overlaps_in_view
from ingest.query.holdings import holdings
from ingest.query.planning.plan import ViewPlan
from ingest.query.planning.plan_warnings import incomplete_views
from ingest.query.session import Session
from ingest.query.sql_text import literal
from ingest.query.views.scans import scope_filters


class LakeRows:
    def __init__(self, session: Session, request: Request, target: Format) -> None:
        self.session, self.request, self.target = session, request, target
        self.scope = request.scope
        self.notes = list(session.planner.version.warnings)
        self._added: dict[str, str] = {}
        """By view, the table with the rows that are made for it."""
        self._resampling = Resampling(session, request) if request.timeframe else None
        self.files = self._resample(self._resampling) if self._resampling else self._choose()
        """The files behind each view that is written."""
        if missing := sorted((self.scope.instruments or set()) - self.instruments - self.resampled):
            raise self.nothing(missing)
        if not self.instruments and not self.resampled:
            raise self.nothing()

    @property
    def instruments(self) -> frozenset[str]:
        return frozenset().union(*map(instruments_of, self.files.values()))

    @property
    def resampled(self) -> frozenset[str]:
        return self._resampling.instruments if self._resampling else frozenset()

    @property
    def source_ids(self) -> set[str]:
        used = [*self.files.values(), *(self._resampling.used.values() if self._resampling else ())]
        return {own for files in used for own in files["source_id"].to_pylist()}

    def _files(self, view: str, scope: Scope) -> pa.Table:
        files = self.session.planner.segments(view, scope)
        if view == "bars" and self.request.basis:
            files = rows_with(files, "basis", [self.request.basis])
        return files

    def _choose(self) -> dict[str, pa.Table]:
        wanted = [self.request.view] if self.request.view else self.target.exports.keeps
        chosen = {view: files for view in wanted if (files := self._files(view, self.scope)).num_rows}
        if "orders" in chosen and "trades" in chosen:
            logs = [
                name
                for name, table in TABLES.items()
                if table.format == self.target.name and table.fallback_views
            ]
            if rows_with(chosen["trades"], "table", logs).num_rows == chosen["trades"].num_rows:
                del chosen["trades"]  # they are inside the order log, and stay there
        for view, files in chosen.items():
            self._refuse_overlaps(view, files)
        if len(chosen) > 1:
            self.notes.append(f"it holds {' and '.join(chosen)}; --view chooses one")
        return chosen

    def _resample(self, resampling: Resampling) -> dict[str, pa.Table]:
        resampling.refuse_the_unfit()
        for view, files in (*resampling.used.items(), ("bars", resampling.stored)):
            self._refuse_overlaps(view, files)
        return {"bars": resampling.stored}

    def _refuse_overlaps(self, view: str, files: pa.Table) -> None:
        if overlap := next(find_overlaps_in_view(self.session.planner.visibility, files, view), None):
            entries = self.session.planner.snapshot.sources_with("source_id", overlap.sources)
            both = " and ".join(f"{entry.source_id} ({entry.uri})" for entry in entries)
            raise ExportError(
                f"sources overlap in {overlap}: {both}. "
                f"Choose with --source ID, or drop one with `ticklake remove`. {ADVICE}"
            )

    def prepare(self) -> None:
        """Set up what `selects` relies on."""
        for view, files in self.files.items():
            self.session.define_macros_of(view)
            if view in ("depth", "orders") and (table := added_rows(self.session, view, files, self.scope)):
                self._added[view] = table
        if self._resampling and (self.resampled or self._resampling.unfit.num_rows):
            self.notes += self._resampling.make()
            self._added["bars"] = RESAMPLED
        plans = [ViewPlan(view, files) for view, files in self.files.items()]
        for remark in incomplete_views(TABLES, plans):
            warnings.warn(remark, TicklakeWarning, stacklevel=2)

    def selects(self, window: Scope) -> dict[str, str]:
        """A SELECT for each view, with at least its rows in the window."""
        selects = {}
        for view, files in self.files.items():
            rows = self.session.select_of(ViewPlan(view, files, self.scope).narrowed(window), native=True)
            if view in self._added:
                limits = " AND ".join(scope_filters(window)) or "true"
                rows += f" UNION ALL BY NAME FROM {self._added[view]} WHERE {limits}"
            selects[view] = f"SELECT *{self._own_symbols()} FROM ({rows})"
        return selects

    def ordered_selects(self) -> list[str] | None:
        """SELECTs whose rows, as they come, are in the target's order; if the catalog knows that they are."""
        if len(self.files) > 1 or self._added or self.request.prefixes:
            return None
        ((view, files),) = self.files.items()
        return (groups := in_known_order(files, self.target.exports.order)) and [
            f"SELECT '{view}' AS view, * "
            f"FROM ({self.session.select_of(ViewPlan(view, own, self.scope), True)})"
            for own in groups
        ]

    def _own_symbols(self) -> str:
        if not (prefixes := self.request.prefixes):
            return ""
        lengths = " ".join(f"WHEN {literal(own)} THEN {len(prefix)}" for own, prefix in prefixes.items())
        return f" REPLACE (instrument[CASE source_id {lengths} ELSE 0 END + 1:] AS instrument)"

    def nothing(self, missing: Sequence[str] = ()) -> ExportError:
        """The error for an empty selection: what the lake does hold, and how to choose from it."""
        request = self.request
        rows = holdings(self.session, Scope()).to_arrow_table().to_pylist()
        known = {row["instrument"] for row in rows} - {None}
        if unknown := [name for name in missing if name not in known]:
            hint = did_you_mean(unknown[0], known) or f" It has: {some_of(sorted(known)) or 'nothing'}."
            return ExportError(f"the lake has no instrument {unknown[0]!r}.{hint}")
        asked = missing or self.scope.instruments
        held = [row for row in rows if not asked or row["instrument"] in asked]
        described = (
            f"{row['instrument'] or 'no instrument'} {row['timeframe'] or ''} {row['view']} "
            f"from {row['first_date']} to {row['last_date']}".replace("  ", " ")
            for row in held
        )
        views = [request.view] if request.view else list(self.target.exports.keeps)
        could_resample = (
            "bars" in views and not request.timeframe and any(row["view"] == "trades" for row in held)
        )
        advice = (
            "Make bars of trades with --timeframe"
            if could_resample
            else "Choose with --instrument, --start and --end"
        )
        return ExportError(
            f"the selection has no {' or '.join(views)}{' for ' + some_of(missing) if missing else ''}. "
            f"The lake holds: {some_of(described, 4) or 'nothing'}. {advice}; `ticklake ls` lists it all."
        )
