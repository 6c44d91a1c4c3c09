"""Choose the lake's rows for an export, or say why that cannot be done."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import ExportError, did_you_mean, some_of
from ingest.common.scope import Scope
from ingest.formats import TABLES
from ingest.formats.base import Format
from ingest.jobs.export.from_query import bar_filters
from ingest.jobs.export.request import Request
from ingest.jobs.holdings import holdings
from ingest.lake.overlaps import ADVICE, overlaps_among
from ingest.lake.snapshot import rows_with
from ingest.query.definitions import interval, literal
from ingest.query.scans import scope_filters
from ingest.query.session import Session


def _instruments(files: pa.Table) -> frozenset[str]:
    return frozenset(files["instrument"].unique().to_pylist())


class LakeRows:
    def __init__(self, session: Session, request: Request, target: Format) -> None:
        self.session, self.request, self.target = session, request, target
        self.scope = request.scope
        self.notes = session.views.catalog.remarks
        self._resample_from: dict[str, frozenset[str]] = {}
        self.files = self._resample() if request.timeframe else self._choose()
        """The files behind each view that is written."""
        if missing := sorted((self.scope.instruments or set()) - self.instruments - self.resampled):
            raise self.nothing(missing)
        if not self.instruments and not self.resampled:
            raise self.nothing()

    @property
    def instruments(self) -> frozenset[str]:
        return frozenset().union(*map(_instruments, self.files.values()))

    @property
    def resampled(self) -> frozenset[str]:
        """The instruments whose bars are made as ohlcv() makes them."""
        return frozenset().union(*self._resample_from.values())

    def _files(self, view: str, scope: Scope) -> pa.Table:
        files = self.session.views.files(view, scope)
        if view == "bars" and self.request.basis:
            files = rows_with(files, "basis", [self.request.basis])
        return files

    def _choose(self) -> dict[str, pa.Table]:
        wanted = [self.request.view] if self.request.view else self.target.target.keeps
        chosen = {view: files for view in wanted if (files := self._files(view, self.scope)).num_rows}
        if "orders" in chosen and "trades" in chosen:
            logs = [
                name for name, table in TABLES.items() if table.format == self.target.name and table.stands_in
            ]
            if rows_with(chosen["trades"], "table", logs).num_rows == chosen["trades"].num_rows:
                del chosen["trades"]  # they are inside the order log, and stay there
        for view, files in chosen.items():
            self._refuse_overlaps(view, files)
        if len(chosen) > 1:
            self.notes.append(f"it holds {' and '.join(chosen)}; --view chooses one")
        return chosen

    def _resample(self) -> dict[str, pa.Table]:
        """Trades where there are any; else stored bars of the timeframe; else ohlcv of the finest ones."""
        request, scope = self.request, self.scope
        from_trades = (
            request.view != "bars"
            and request.basis in (None, "trade")
            and request.timeframe != timeframes.TICK
        )
        trades = self._files("trades", scope if from_trades else Scope(frozenset()))
        bars = self._files("bars", scope if request.view != "trades" else Scope(frozenset()))
        bars = rows_with(bars, "instrument", _instruments(bars) - _instruments(trades))
        stored = rows_with(bars, "timeframe", [request.timeframe])
        finer = rows_with(
            rows_with(bars, "instrument", _instruments(bars) - _instruments(stored)), "basis", ["trade"]
        )
        if request.timeframe == timeframes.TICK:
            finer = finer.slice(0, 0)
        for view, files in (("trades", trades), ("bars", stored), ("bars", finer)):
            self._refuse_overlaps(view, files)
        self._resample_from = {"trades": _instruments(trades), "bars": _instruments(finer)}
        return {"bars": stored}

    def _refuse_overlaps(self, view: str, files: pa.Table) -> None:
        if overlap := next(overlaps_among(self.session.views.series, files, view), None):
            entries = self.session.views.catalog.snapshot.entries("source_id", overlap.sources)
            both = " and ".join(f"{entry.source_id} ({entry.uri})" for entry in entries)
            raise ExportError(
                f"sources overlap in {overlap}: {both}. "
                f"Choose with --source ID, or drop one with `ticklake remove`. {ADVICE}"
            )

    def prepare(self) -> None:
        """Set up what `selects` relies on."""
        for view in self.files:
            self.session.run(self.session.views.helpers(view))
        if self.resampled:
            width = interval(self.request.timeframe or "")
            self.session.define(dict.fromkeys(["_bars_of_trades", "_bars_of_bars"], Scope(frozenset())))
            for view, names in self._resample_from.items():
                self.session.define({view: replace(self.scope, instruments=names)})
            self.session.define({"_files": replace(self.scope, instruments=self._resample_from["bars"])})
            for (fault,) in self.session.rows(
                f"SELECT fault FROM _finest_bars({width}) WHERE fault IS NOT NULL"
            ):
                raise ExportError(f"{fault}. Choose with --instrument, or another --timeframe.")
            made = f"FROM _bars_of_trades({width}) UNION ALL FROM _bars_of_bars({width})"
            self.session.run([f"CREATE TABLE _resampled AS {made}"])

    def selects(self, window: Scope) -> dict[str, str]:
        """A SELECT for each view, with at least its rows in the window."""
        selects = {}
        for view, files in self.files.items():
            rows = self.session.views.select(
                view, replace(self.scope, instruments=_instruments(files)) & window, True
            )
            selects[view] = (
                f"SELECT *{self._own_symbols()} FROM ({rows}) WHERE "
                f"{' AND '.join(bar_filters(self.request, view)) or 'true'}"
            )
        if self.resampled:
            limits = " AND ".join(scope_filters(window)) or "true"
            selects["bars"] += f" UNION ALL BY NAME FROM _resampled WHERE {limits}"
        return selects

    def _own_symbols(self) -> str:
        cuts = (f"WHEN {literal(own)} THEN {len(prefix)}" for own, prefix in self.request.prefixes.items())
        return f" REPLACE (instrument[CASE source_id {' '.join(cuts)} ELSE 0 END + 1:] AS instrument)" * bool(
            self.request.prefixes
        )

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
        views = [request.view] if request.view else list(self.target.target.keeps)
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
