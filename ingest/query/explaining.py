"""Say how many files a query would read."""

from collections.abc import Sequence

from ingest.common.scope import EVERYTHING
from ingest.common.wording import format_size
from ingest.lake.catalog.entry_tables import files_holding
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner


def describe_plans(planner: Planner, plans: Sequence[QueryPlan]) -> str:
    """Return a line for each view of each statement, such as `trades: 1 of 10 files, 3.1 kB`."""
    is_numbered = sum(bool(plan.views) for plan in plans) > 1
    lines = []
    for number, plan in enumerate(plans, 1):
        for view, view_plan in plan.views.items():
            files = files_holding(view_plan.segments)
            total = len(planner.segments(view, EVERYTHING)["path"].unique())
            size = format_size(sum(file.bytes for file in files))
            line = f"{view.removeprefix('_')}: {len(files):,} of {total:,} files, {size}"
            lines.append(f"statement {number}, {line}" if is_numbered else line)
    return "\n".join(lines) or "It reads no data file."
