"""The one planner. Queries, streams, the shell, exports, charts and checks all get their files from it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import pyarrow as pa

from ingest.common.lazy import cached_property
from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.catalog.entry_tables import rows_with, within
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.handle import LakeHandle, LakeVersion
from ingest.lake.overlaps.visibility import Visibility
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.views.definitions import (
    CATALOG_VIEWS,
    TABLE_MACROS,
    definitions,
    dependencies,
    market_views,
)

logger = logging.getLogger(__name__)

_SMALL_CHOICES: WeakKeyDictionary[Snapshot, dict[tuple[str, Scope], pa.Table]] = WeakKeyDictionary()
"""The segments that were chosen for a view and scope. Choosing a few takes as long as reading them again."""
_SMALL_CHOICE_SEGMENTS = 32
_MOST_CHOICES = 1024


class Planner:
    """Plans reads of one version of a lake, from its catalog alone."""

    def __init__(self, lake: LakeHandle) -> None:
        self.lake = lake
        self.tables = lake.tables

    @cached_property
    def version(self) -> LakeVersion:
        """It is read once, and only for a request that names a view. So `SELECT 1` needs no lake."""
        return self.lake.version_to_read()

    @property
    def has_read_the_catalog(self) -> bool:
        return "version" in vars(self)

    @property
    def snapshot(self) -> Snapshot:
        return self.version.snapshot

    @property
    def visibility(self) -> Visibility:
        return Visibility(self.tables, self.snapshot.arrivals)

    @cached_property
    def public_names(self) -> list[str]:
        """Every view and macro that users can name."""
        return [*market_views(), *CATALOG_VIEWS, *TABLE_MACROS, *self.tables]

    def symbols(self) -> list[str | None]:
        """Return every instrument, with None if some rows have none."""
        return self.snapshot.files["instrument"].unique().to_pylist()

    def segments(self, view: str, scope: Scope) -> pa.Table:
        """Return the segments that show rows of a market view or a stored table in a scope."""
        choices = _SMALL_CHOICES.setdefault(self.snapshot, {})
        segments = choices.get((view, scope))
        if segments is None:
            segments = self._choose_segments(view, scope)
            if segments.num_rows <= _SMALL_CHOICE_SEGMENTS and len(choices) < _MOST_CHOICES:
                choices[view, scope] = segments
        return segments

    def _choose_segments(self, view: str, scope: Scope) -> pa.Table:
        of_instruments = self.snapshot.segments_of_instruments(scope.instruments)
        other_limits = replace(scope, instruments=None)
        if view in self.tables:
            return rows_with(within(of_instruments, other_limits), "table", [view])
        return self.visibility.plan_segments(of_instruments, view, other_limits)

    def plan_view(self, view: str, scope: Scope, columns: Sequence[str] | None = None) -> ViewPlan:
        """Plan to read just the rows of a view that are in a scope."""
        return ViewPlan(view, self.segments(view, scope), scope, None if columns is None else tuple(columns))

    def plan(self, asked: Mapping[str, Scope], scope: Scope = EVERYTHING) -> QueryPlan:
        """Plan some views and macros. Their rows are those in `scope`, and at least those that are asked."""
        names = _with_dependencies(asked)
        views = {}
        for name, wanted in names.items():
            if name in self.tables or name in definitions().market:
                # A private view is what a book is replayed from, which takes all that came before.
                rows_scope = scope.all_time if name.startswith("_") else scope
                # What one source hides of another does not depend on which of them a query asks for.
                files_scope = rows_scope & replace(wanted, sources=None, formats=None)
                views[name] = ViewPlan(name, self.segments(name, files_scope), rows_scope)
                _log_choice(views[name])
        return QueryPlan(scope, dict(asked), names, views)

    def plan_whole(self, names: Sequence[str], scope: Scope = EVERYTHING) -> QueryPlan:
        """Plan some views and macros for any query that may come."""
        return self.plan(dict.fromkeys(names, EVERYTHING), scope)


def _with_dependencies(asked: Mapping[str, Scope]) -> dict[str, Scope]:
    """Return some names, each after whatever it uses, and each with a scope that holds every use of it."""
    scopes: dict[str, Scope] = {}

    def visit(name: str, scope: Scope) -> None:
        for used in dependencies(name):
            visit(used, scope)
        scopes[name] = scopes.get(name, scope) | scope

    for name, scope in asked.items():
        visit(name, scope)
    return scopes


def _log_choice(plan: ViewPlan) -> None:
    if logger.isEnabledFor(logging.DEBUG):
        files = len(plan.segments["path"].unique())
        logger.debug("%s reads %d segments of %d files", plan.view, plan.segments.num_rows, files)
