"""Put an export's rows in its target's order, a stretch at a time, so that memory stays flat."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from ingest.common.errors import ExportError
from ingest.common.scope import DAY_NS, EVERYTHING, Scope
from ingest.formats.target import Order
from ingest.query.reading.direct import File
from ingest.query.reading.ordering import PASSED_ROWS, Run, entries
from ingest.query.session import Session
from ingest.query.sql_text import literal

STRETCH_ROWS = 1 << 17
BLOCK_ROWS = 1 << 14
MOST_REREADS = 4
# What sorts the rows before `source_id` and `seq` do. Each ends with a time, and none can be NULL.
_KEYS: dict[Order, tuple[str, ...]] = {
    "time": ("unix_ns",),
    "series": ("instrument", "timeframe", "basis", "unix_ns"),
    "day": (f"unix_ns // {DAY_NS} - (unix_ns % {DAY_NS} < 0)::INTEGER", "instrument", "unix_ns"),
    "arrival": ("epoch_us(coalesce(native_arrival, ts_recv, ts))",),
}
Key = tuple[Any, ...]
Select = Callable[[Scope], str]
"""Gives a SELECT of the rows; it need only have those in the scope."""


class _Block(NamedTuple):
    """Rows that are near each other in their source, and so mostly in the order too."""

    first: Key
    last: Key
    rows: int
    scope: Scope


def in_known_order(files: pa.Table, order: Order) -> list[pa.Table] | None:
    """Groups of files of one table, if reading them in turn gives the order. Then nothing is sorted."""

    def key(file: File, end: str) -> Key:
        time = file[f"{end}_ns"]
        if order == "series":
            return file["instrument"], file["timeframe"], file["basis"], time
        return (time // DAY_NS, file["instrument"], time) if order == "day" else (time,)

    listed = entries(files)
    if order == "arrival" or not all(file["in_order"] and file["instrument"] for file in listed):
        return None
    listed.sort(key=lambda file: key(file, "first"))
    if any(key(one, "last") >= key(other, "first") for one, other in pairwise(listed)):
        return None
    return [Run(list(own), True).of(files) for _, own in groupby(listed, lambda file: file["table"])]


def as_stored(session: Session, selects: Iterable[str]) -> Iterator[pa.RecordBatch]:
    for select in selects:
        yield from session.batches_as_stored(f"SELECT * EXCLUDE (ts, format) FROM ({select})", PASSED_ROWS)


def at_once(
    session: Session, select: Select, order: Order, scope: Scope = EVERYTHING, where: str = "true"
) -> Iterator[pa.RecordBatch]:
    """DuckDB sorts on disk what does not fit its memory."""
    rows = f"SELECT * EXCLUDE (ts, format, native_arrival) FROM ({select(scope)}) WHERE {where}"
    return session.batches(session.relation(f"{rows} ORDER BY {', '.join(_KEYS[order])}, source_id, seq"))


def in_stretches(session: Session, select: Select, order: Order) -> Iterator[pa.RecordBatch]:
    """A first pass finds where the stretches end, and which instruments and times each has to look at."""
    blocks, count = _blocks(session, select, order), 0
    for scope, where in _stretches(blocks, _KEYS[order]):
        for batch in at_once(session, select, order, scope, where):
            count += len(batch)
            yield batch
    if count != (selected := sum(block.rows for block in blocks)):
        raise ExportError(f"sorting gave {count:,} rows of {selected:,}. Run `ticklake check`.")


def _stretches(blocks: list[_Block], columns: tuple[str, ...]) -> list[tuple[Scope, str]]:
    cuts, filled = list[Key](), 0
    for block in blocks:
        if filled >= STRETCH_ROWS and block.first > (cuts[-1] if cuts else blocks[0].first):
            cuts.append(block.first)
            filled = 0
        filled += block.rows
    spans = [range(bisect_right(cuts, block.first), bisect_right(cuts, block.last) + 1) for block in blocks]
    if sum(map(len, spans)) > MOST_REREADS * len(blocks):  # as where a source is in no order
        return [(EVERYTHING, "true")]
    scopes: dict[int, Scope] = {}
    for block, span in zip(blocks, spans, strict=True):
        for number in span:
            scopes[number] = scopes.get(number, block.scope) | block.scope
    reached = ["true", *(_from(columns, cut) for cut in cuts), "false"]
    return [(scopes[number], f"{reached[number]} AND NOT {reached[number + 1]}") for number in sorted(scopes)]


def _blocks(session: Session, select: Select, order: Order) -> list[_Block]:
    *series, time = _KEYS[order]
    found = session.rows(
        f"SELECT {', '.join([*series, f'min({time})'])}, max({time}), count(*), min(unix_ns), max(unix_ns) "
        f"FROM ({select(EVERYTHING)}) GROUP BY {', '.join([*series, 'source_id', f'seq // {BLOCK_ROWS}'])}"
    )
    blocks = []
    for *values, first, last, rows, first_ns, last_ns in found:
        names = frozenset([values[series.index("instrument")]]) if series else None
        scope = Scope(names, first_ns=first_ns, last_ns=last_ns)
        blocks.append(_Block((*values, first), (*values, last), rows, scope))
    return sorted(blocks, key=lambda block: block.first)


def _from(columns: tuple[str, ...], cut: Key) -> str:
    """Whether a row is at the cut or after it. Comparing whole keys would stop DuckDB skipping row groups."""
    column, value = columns[0], literal(cut[0]) if isinstance(cut[0], str) else cut[0]
    if len(columns) == 1:
        return f"({column} >= {value})"
    return f"({column} > {value} OR {column} = {value} AND {_from(columns[1:], cut[1:])})"
