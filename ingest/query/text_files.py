"""DuckDB reads the times in CSV and JSON files to microseconds, and drops further digits without a word."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import duckdb

from ingest.query import syntax
from ingest.query.definitions import identifier, literal
from ingest.query.session import Session

_FILE = re.compile(r".*\.(?:(csv|tsv)|json|jsonl|ndjson)(?:\.gz|\.zst)?", re.IGNORECASE | re.DOTALL)
_READER = re.compile(r"read_(?:(csv)|json|ndjson)(?:_auto)?", re.IGNORECASE)
_TO_NANOSECONDS = {
    "TIMESTAMP": "TIMESTAMP_NS",
    "TIMESTAMP WITH TIME ZONE": "TIMESTAMPTZ_NS",
    "TIME": "TIME_NS",
}
_FINER = literal(r"\.\d{6}0*[1-9]")


class CutTimes(NamedTuple):
    column: str
    values: int
    example: str
    remedy: str
    """How to read the file so as to keep them."""


def cut_times(session: Session, query: str) -> Iterator[CutTimes]:
    """Read the time columns of the query's text files again, as text. A type that it names is left alone."""
    for call, is_csv in _readers(session, query):
        # DuckDB will not bind a call that already has the option that would be added.
        with session.explained(), suppress(duckdb.BinderException):
            relation = session.connection.sql(f"FROM {call}")
            for column, kind in zip(relation.columns, map(str, relation.types), strict=True):
                if kind in _TO_NANOSECONDS:
                    yield from _cut(session, call, is_csv, column, _TO_NANOSECONDS[kind])


def _cut(session: Session, call: str, is_csv: bool, column: str, kind: str) -> Iterator[CutTimes]:
    text, key = f"{identifier(column)}::VARCHAR", literal(column)
    option = "all_varchar = true" if is_csv else f"columns = {{{key}: 'VARCHAR'}}"
    ((count, example),) = session.connection.sql(
        f"SELECT count(*), min({text}) FROM {call[:-1]}, {option}) WHERE regexp_matches({text}, {_FINER})"
    ).fetchall()
    if count:
        remedy = (
            "read_csv(..., types = {%s: '%s'})" if is_csv else "read_json(..., columns = {%s: '%s', ...})"
        )
        yield CutTimes(column, count, example, remedy % (key, kind))


def _readers(session: Session, query: str) -> set[tuple[str, bool]]:
    """Each call that reads text files, spelled out, and whether they are CSV."""
    found = set()
    with suppress(*syntax.UNEXPECTED):
        for node in syntax.walk(syntax.parse(session.connection, query)):
            if node.get("type") == "BASE_TABLE" and (kind := _FILE.fullmatch(name := node["table_name"])):
                call, paths = f"read_{'csv' if kind[1] else 'json'}({literal(name)})", [name]
            elif node.get("class") == "FUNCTION" and (kind := _READER.fullmatch(node["function_name"])):
                call = syntax.spell_expression(session.connection, node)
                paths = list(filter(None, map(syntax.text_of, syntax.walk(node["arguments"][:1]))))
            else:
                continue
            if all(os.path.isfile(path) or not os.path.exists(path) for path in paths):  # a pipe is read once
                found.add((call, bool(kind[1])))
    return found
