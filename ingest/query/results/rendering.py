"""A result as CSV, JSON or Parquet bytes. DuckDB spells each row, so they stream at its speed."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ingest.query.results import shapes
from ingest.query.results.local_times import in_zone, spelled_in_zone
from ingest.query.session import BATCH_ROWS, Relation, Session
from ingest.query.sql_text import identifier, literal

_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f\x{202a}-\x{202e}\x{2066}-\x{2069}]"


def _lines(session: Session, relation: Relation, line: str, on_terminal: bool) -> Iterator[memoryview]:
    """Yield the text of the rows, a batch at a time. `line` is SQL for the text of one."""
    if on_terminal:
        line = f"regexp_replace({line}, '{_CONTROL}', '\ufffd', 'g')"
    with session.translating_errors():
        lines = relation.project(line)
    for batch in session.batches(lines):
        _, offsets, data = batch.column(0).buffers()
        ends = np.frombuffer(offsets, np.int32, batch.num_rows + 1)
        yield memoryview(data)[ends[0] : ends[-1]]


def _values(relation: Relation, zone: str | None) -> list[str]:
    """Return SQL for each column's value, with its times in a zone. Names may repeat, so it goes by place."""
    return [spelled_in_zone(f"#{place}", kind, zone) for place, kind in enumerate(relation.types, 1)]


def _csv_field(text: str, is_text: bool, for_spreadsheet: bool) -> str:
    """Return SQL for one CSV field, given SQL for its value as text."""
    if not is_text:
        return f"coalesce({text}, '')"
    if for_spreadsheet:
        text = rf"regexp_replace({text}, '^(\s*[=+@\-]|[\t\r\n])', '''\1')"
    quoted = f"""'"' || replace({text}, '"', '""') || '"'"""
    # An empty field is NULL, so empty text is quoted. Spreadsheets may also split at semicolons and tabs.
    return (
        rf"""coalesce(CASE WHEN regexp_matches({text}, '^$|[",;\t\r\n]') THEN {quoted} ELSE {text} END, '')"""
    )


def write_csv(
    session: Session,
    relation: Relation,
    zone: str | None,
    out: BinaryIO,
    on_terminal: bool,
    for_spreadsheet: bool,
) -> None:
    def line(fields: list[str]) -> str:
        return f"concat_ws(',', {', '.join(fields)}) || chr(10)"

    header = [_csv_field(literal(name), True, for_spreadsheet) for name in relation.columns]
    fields = [
        _csv_field(f"({value})::VARCHAR", kind_of(kind) == "text", for_spreadsheet)
        for value, kind in zip(_values(relation, zone), relation.types, strict=True)
    ]
    # The connection runs one query at a time, and the header waits until the query has not failed at once.
    head = b"".join(_lines(session, session.relation("SELECT 1"), line(header), on_terminal))
    rows = _lines(session, relation, line(fields), on_terminal)
    out.write(head + next(rows, b""))
    out.writelines(rows)


def kind_of(sql_type: object) -> str:
    """Return "number" or "time" for a type whose values hold no comma, quote or formula, else "text"."""
    if re.fullmatch(r"\w*INT|U?INTEGER|DOUBLE|FLOAT|DECIMAL\([\d, ]+\)", str(sql_type)):
        return "number"
    return "time" if re.fullmatch(r"DATE|TIME[\w ]*|INTERVAL", str(sql_type)) else "text"


def write_json(
    session: Session, relation: Relation, zone: str | None, out: BinaryIO, on_terminal: bool
) -> None:
    pairs = []
    names = shapes.distinct_names(relation.columns)
    for name, kind, value in zip(names, relation.types, _values(relation, zone), strict=True):
        if str(kind) in ("DOUBLE", "FLOAT"):  # JSON has no NaN or infinity
            exact = value if str(kind) == "DOUBLE" else f"{value}::VARCHAR::DOUBLE"
            value = f"CASE WHEN isfinite({value}) THEN {exact} END"
        pairs.append(f"{identifier(name)} := {value}")
    text = f"to_json(struct_pack({', '.join(pairs)}))::VARCHAR"
    if any(re.search(r"(DOUBLE|FLOAT)[],)[]", str(kind)) for kind in relation.types):
        # Inside a list or a struct. Mark the end of each string too, so that none is looked into.
        marked = rf"""regexp_replace({text}, '("(?:[^"\\]|\\.)*")|NaN|-?Infinity', '\1' || chr(1), 'g')"""
        text = f"""replace(replace({marked}, '"' || chr(1), '"'), chr(1), 'null')"""
    line = f"',' || chr(10) || {text}"
    rows = _lines(session, relation, line, on_terminal)
    out.write(b"[" + next(rows, b"")[2:])
    out.writelines(rows)
    out.write(b"]\n")


def write_parquet(session: Session, relation: Relation, zone: str | None, out: BinaryIO) -> None:
    import pyarrow.parquet as pq

    with session.translating_errors():
        reader = relation.to_arrow_reader(4 * BATCH_ROWS)
    schema = shapes.portable(in_zone(shapes.no_rows(reader.schema), zone)).schema
    with pq.ParquetWriter(out, schema, compression="zstd") as writer:
        for batch in session.drain(reader):
            writer.write_batch(shapes.portable(in_zone(batch, zone)))


def first_rows(
    session: Session, relation: Relation, zone: str | None, count: int
) -> list[tuple[str | None, ...]]:
    """Return up to `count` rows, as text."""
    fields = ", ".join(f"({value})::VARCHAR" for value in _values(relation, zone))
    with session.translating_errors():
        return relation.limit(count).project(fields).fetchall()
