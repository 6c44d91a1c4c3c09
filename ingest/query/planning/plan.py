"""What the planner decides. A plan is plain data, and never changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.catalog.entry_tables import within
from ingest.query.views.definitions import dependencies


class Order(Enum):
    """What sorts the rows of a stream or an export, before `source_id` and `seq` do."""

    TIME = "time"
    SERIES = "series"
    """By instrument, timeframe, basis and time."""
    DAY = "day"
    """By UTC day, instrument and time."""
    RECEIVED = "received"
    """By `ts_recv`, or the time where there is none."""
    ARRIVAL = "arrival"
    """As RECEIVED, but a source whose clock stepped back keeps the order of its records."""


@dataclass(frozen=True, eq=False)
class ViewPlan:
    """How to read one market view or stored table."""

    view: str
    segments: pa.Table
    """What is read. Where another source hides some rows, the table has the HIDDEN column."""
    scope: Scope = EVERYTHING
    """Of the segments' rows, those in this scope's days and times are wanted."""
    columns: tuple[str, ...] | None = None
    """None stands for all of the view's."""
    order: Order | None = None
    """None leaves the order to the query."""

    def narrowed(self, scope: Scope) -> "ViewPlan":
        """Return the plan for those of the rows that are also in a scope."""
        return replace(self, segments=within(self.segments, scope), scope=self.scope & scope)

    def of_segments(self, segments: pa.Table) -> "ViewPlan":
        """Return the plan for some of the segments."""
        return replace(self, segments=segments)


class Rewrite(NamedTuple):
    """What stands for a macro of sql/ in one plan, because it gives the same rows sooner."""

    body: str
    """What follows the name in its CREATE MACRO."""
    uses: tuple[str, ...]
    """The views and macros that it relies on."""


@dataclass(frozen=True, eq=False)
class QueryPlan:
    """All that one statement, stream, export or chart reads."""

    scope: Scope = EVERYTHING
    """The request's `instrument`, `start` and `end`, which narrow every view."""
    asked: Mapping[str, Scope] = field(default_factory=dict)
    """The names that the request itself uses, each with what its conditions leave of it.

    These scopes only choose files. The query still filters the rows, whereas `scope` filters the views.
    """
    names: Mapping[str, Scope] = field(default_factory=dict)
    """Those names and all that they rely on, in the order in which to define them."""
    views: Mapping[str, ViewPlan] = field(default_factory=dict)
    """The plans of those names that read data files. A macro that has one reads it in place of its SQL."""
    rewrites: Mapping[str, Rewrite] = field(default_factory=dict)
    """By the name of the macro that each stands for."""

    def names_to_define(self) -> list[str]:
        """Return the names that are needed once the rewrites are made, each after whatever it uses."""
        if not self.rewrites:
            return list(self.names)
        ordered: dict[str, None] = {}

        def visit(name: str) -> None:
            if name not in ordered:
                for used in self.rewrites[name].uses if name in self.rewrites else dependencies(name):
                    visit(used)
                ordered[name] = None

        for name in self.asked:
            visit(name)
        return list(ordered)
