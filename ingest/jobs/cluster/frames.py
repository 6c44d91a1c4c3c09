"""Make a lazy Dask DataFrame of a query that runs once for each day or instrument."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args

import pyarrow as pa

from ingest.common.errors import QueryError, TicklakeError, UsageError
from ingest.common.scope import EVERYTHING, NOTHING, Scope
from ingest.jobs.cluster.client import INSTALL_DASK
from ingest.jobs.cluster.splitting import SplitBy, group_parts, split
from ingest.jobs.cluster.versions import VersionReference
from ingest.lake.handle import LakeHandle
from ingest.query.answering import Question, answer, plan_without_running
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.plan_warnings import plan_warnings
from ingest.query.planning.planner import Planner
from ingest.query.results.shapes import distinct_names
from ingest.query.sql_text import identifier

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class _PartitionReader:
    """What a worker calls to get one partition of the frame."""

    version: VersionReference
    question: Question
    schema: pa.Schema

    def __dask_tokenize__(self) -> str:
        """Name the tasks, which Dask would otherwise do by hashing all of the user's tables."""
        return self.version.token

    def __call__(self, parts: list[Scope]) -> "pandas.DataFrame":
        with self.version.opened() as lake:
            tables = [_answer_within(lake, self.question, part) for part in parts]
        return _to_pandas(pa.concat_tables(map(self._with_the_schema, tables)))

    def _with_the_schema(self, table: pa.Table) -> pa.Table:
        if table.column_names != self.schema.names:
            raise QueryError(
                "the query's columns depend on its rows, so its parts do not fit one frame. "
                "In a PIVOT, list the values with IN (...)"
            )
        return table.cast(self.schema)


def to_dask(
    lake: LakeHandle, question: Question, split_by: SplitBy, min_rows: int | None
) -> tuple[Any, list[str]]:
    """Return the frame, and the warnings about the whole query."""
    if split_by not in get_args(SplitBy):
        raise UsageError(f"split_by is 'date' or 'instrument', not {split_by!r}")
    if min_rows is not None and (not isinstance(min_rows, int) or min_rows < 1):
        raise UsageError(f"min_rows is a whole number above 0, not {min_rows!r}")
    try:
        import dask
        import dask.dataframe
        from dask.dataframe.utils import clear_known_categories
    except ImportError:
        raise TicklakeError(f"to_dask {INSTALL_DASK}") from None

    lake = replace(lake, pinned=replace(lake.version_to_read(), may_be_superseded=True))
    version = VersionReference.of(lake)
    lake = replace(lake, verify=False)  # The workers verify what they read.
    question = replace(question, frames=_as_arrow_tables(lake, question))
    schema = _answer_within(lake, question, NOTHING).schema
    planner, plans = plan_without_running(lake, question)
    # A query that reads no data file runs once, whole.
    partitions = group_parts(split(planner, plans, split_by), min_rows or 0) or [[EVERYTHING]]

    # Dask would turn every column of objects, such as dates, decimals and lists, into text.
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dask.dataframe.from_map(
            _PartitionReader(version, question, schema),
            partitions,
            meta=clear_known_categories(_to_pandas(schema.empty_table())),
            label="ticklake",
            enforce_metadata=False,
        )
    return frame, _warnings(planner, plans, question)


def _answer_within(lake: LakeHandle, question: Question, part: Scope) -> pa.Table:
    table = answer(lake, replace(question, scope=question.scope & part)).result.to_arrow()
    return table.rename_columns(distinct_names(table.column_names))


def _as_arrow_tables(lake: LakeHandle, question: Question) -> dict[str, pa.Table]:
    """Read the user's tables now. A frame may be changed later, and a stream can be read only once."""
    tables = {}
    for name, data in question.frames.items():
        whole_table = Question(f"FROM {identifier(name)}", None, EVERYTHING, False, {name: data})
        tables[name] = answer(lake, whole_table).result.to_arrow()
    return tables


def _warnings(planner: Planner, plans: list[QueryPlan], question: Question) -> list[str]:
    """Return what `sql` would warn of. Only for bars that are made of stored bars does that take a query."""
    for plan in plans:
        makes_bars = any(name.startswith("ohlcv") for name in plan.asked)
        if makes_bars and "bars" in plan.views and plan.views["bars"].segments.num_rows:
            return answer(planner.lake, question).warnings
    return plan_warnings(planner, plans)


def _to_pandas(table: pa.Table) -> "pandas.DataFrame":
    """Convert with dtypes that do not depend on the rows: any part may have a NULL in any column."""
    import pandas

    def nullable_dtype(arrow_type: pa.DataType) -> Any:
        if pa.types.is_integer(arrow_type):
            return pandas.api.types.pandas_dtype(str(arrow_type).title().replace("Uint", "UInt"))
        return pandas.BooleanDtype() if pa.types.is_boolean(arrow_type) else None

    return table.to_pandas(types_mapper=nullable_dtype)
