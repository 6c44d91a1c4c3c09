"""Put an export's rows in its target's order, with the runs and the sort that `Lake.read` uses."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import DAY_NS
from ingest.query.planning.plan import Order
from ingest.query.reading.external_sort import sort_batches
from ingest.query.reading.streams import PASSED_ROWS, last_keys
from ingest.query.session import Session
from ingest.query.sql_text import literal

WRITTEN_ROWS = 1 << 15
"""The size of the sorted batches. A writer makes many arrays of that length."""
# The columns that sort the rows before `source_id` and `seq` do.
_LEADING_KEYS = {
    Order.TIME: ("unix_ns",),
    Order.SERIES: ("instrument", "timeframe", "basis", "unix_ns"),
    Order.DAY: ("_key", "instrument", "unix_ns"),
    Order.ARRIVAL: ("_key",),
}
_COMPUTED_KEYS = {
    Order.DAY: f"unix_ns // {DAY_NS} - (unix_ns % {DAY_NS} < 0)::INTEGER",
    Order.ARRIVAL: "epoch_us(coalesce(native_arrival, ts_recv, ts))",
}


class Part(NamedTuple):
    """Rows of an export that all come after those of the parts before."""

    selects: Mapping[str, str]
    """By view."""
    is_ordered: bool = False
    """Whether the one SELECT gives its rows in the target's order."""


def union_of(selects: Mapping[str, str]) -> str:
    """Return one SELECT of the rows of several views, with a `view` column."""
    parts = [f"SELECT {literal(view)} AS view, * FROM ({select})" for view, select in selects.items()]
    return " UNION ALL BY NAME ".join(parts)


def in_order(session: Session, part: Part, order: Order) -> Iterator[pa.RecordBatch]:
    """Yield a part's rows in an order. Ties go by `source_id`, `seq` and the name of the view."""
    rows = union_of(part.selects)
    if part.is_ordered:
        yield from session.batches_as_stored(f"SELECT * EXCLUDE (ts, format) FROM ({rows})", PASSED_ROWS)
        return
    columns = "* EXCLUDE (ts, format, native_arrival)"
    if order in _COMPUTED_KEYS:
        columns += f", {_COMPUTED_KEYS[order]} AS _key"
    rows += " UNION ALL BY NAME SELECT NULL::TIMESTAMPTZ AS native_arrival WHERE false"
    unsorted = session.batches(session.relation(f"SELECT {columns} FROM ({rows})"))
    keys = [*_LEADING_KEYS[order], "source_id", "seq", "view", *last_keys(list(part.selects))]
    for load in sort_batches(unsorted, keys, is_wide=True):
        for start in range(0, len(load), WRITTEN_ROWS):
            yield load.slice(start, WRITTEN_ROWS)
