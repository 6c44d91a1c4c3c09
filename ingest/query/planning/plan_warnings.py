"""Why an answer may mislead, judged from its plan."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ingest.common.scope import Scope
from ingest.common.tables import BOOK, StoredTable
from ingest.common.wording import did_you_mean
from ingest.lake.catalog.entry_tables import rows_with
from ingest.lake.overlaps.detection import ADVICE, find_overlaps_in_view
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.planning.planner import Planner
from ingest.query.views.definitions import market_views


class _MacroInput(NamedTuple):
    views: tuple[str, ...]
    if_absent: str


_BOOK_INPUT = _MacroInput((BOOK,), "has no book: that takes depth, or a QSH order log")
_MACRO_INPUTS = {
    "book": _BOOK_INPUT,
    "books": _BOOK_INPUT,
    "ohlcv": _MacroInput(
        ("trades", "bars"), "has no trades or trade bars to make bars of: only quotes or the like"
    ),
}


def plan_warnings(planner: Planner, plans: Iterable[QueryPlan]) -> list[str]:
    """Return the warnings about some plans, each once."""
    if not planner.has_read_the_catalog:
        return []
    warnings = list(planner.version.warnings)
    for plan in plans:
        warnings += _unknown_instruments(planner, plan)
        warnings += _macros_with_no_input(planner, plan)
        warnings += _overlaps(planner, plan)
        warnings += incomplete_views(planner.tables, plan.views.values())
    return list(dict.fromkeys(warnings))


def _unknown_instruments(planner: Planner, plan: QueryPlan) -> Iterator[str]:
    named = {name for scope in (plan.scope, *plan.asked.values()) for name in scope.instruments or ()}
    known = planner.snapshot.instruments if named else frozenset()
    for name in sorted(named - known - {None}):  # None stands for the rows that have no instrument.
        yield f"the lake has no instrument {name!r}.{did_you_mean(name, known)}"


def _macros_with_no_input(planner: Planner, plan: QueryPlan) -> Iterator[str]:
    for macro in _MACRO_INPUTS.keys() & plan.asked.keys():
        asked = plan.asked[macro]
        for name in sorted((asked.instruments or frozenset()) & planner.snapshot.instruments):
            source_ids = []
            for view in _MACRO_INPUTS[macro].views:
                segments = rows_with(
                    planner.segments(view, Scope(frozenset([name]))), "basis", [None, "trade"]
                )
                source_ids += segments["source_id"].unique().to_pylist()
            if not source_ids:
                yield f"{name!r} {_MACRO_INPUTS[macro].if_absent}"
            for start in asked.sources or ():
                if not any(source_id.startswith(start) for source_id in source_ids):
                    yield f"no source whose id starts with {start!r} shows trades or bars of {name!r}"


def _overlaps(planner: Planner, plan: QueryPlan) -> Iterator[str]:
    for view, view_plan in plan.views.items():
        segments = view_plan.segments
        if view not in market_views() or len(segments["source_id"].unique()) < 2:
            continue
        asked = plan.names[view]
        if asked.sources is not None:
            segments = rows_with(segments, "source_id", asked.sources)
        if asked.formats is not None:
            tables = [table.name for table in planner.tables.values() if table.format in asked.formats]
            segments = rows_with(segments, "table", tables)
        overlap = next(find_overlaps_in_view(planner.visibility, segments, view), None)
        if overlap:
            yield f"sources overlap in {overlap}, and both are counted; see `ticklake check`. {ADVICE}"


def incomplete_views(tables: Mapping[str, StoredTable], plans: Iterable[ViewPlan]) -> Iterator[str]:
    """Yield a warning for each view that reads files from before some of its rows were derived."""
    for plan in plans:
        for table in tables.values():
            complete_since = table.complete_since.get(plan.view)
            if complete_since is None:
                continue
            versions = rows_with(plan.segments, "table", [table.name])["format_version"].to_numpy()
            if (versions < complete_since).any():
                yield (
                    f"{plan.view} that an earlier ticklake stored in {table.name} lacks some rows: run "
                    "`ticklake repair`"
                )
