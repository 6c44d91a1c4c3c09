"""A file that a query names bare, as in FROM 'x.csv', is typed by the rules of ingest and not by guesses."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import count

import pyarrow as pa

from ingest.common.errors import FormatError
from ingest.formats.inputs import FileTree, InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table.typed_table import TypedTable, read_typed
from ingest.query.planning import syntax
from ingest.query.session import Session
from ingest.query.sql_text import identifier, literal
from ingest.storage.location import Location

Days = list[pa.RecordBatch]
_TEXT = re.compile(r".*\.(csv|tsv|txt)(\.gz)?", re.IGNORECASE | re.DOTALL)
_JSON = re.compile(r".*\.(json|jsonl|ndjson)(\.gz|\.zst)?", re.IGNORECASE | re.DOTALL)
_IN_NANOSECONDS = {
    "TIMESTAMP": "TIMESTAMP_NS",
    "TIMESTAMP WITH TIME ZONE": "TIMESTAMPTZ_NS",
    "TIME": "TIME_NS",
}


def with_typed_files(session: Session, query: str, options: ReadOptions) -> tuple[str, list[Days]]:
    """The query, with a temporary table in the place of each such file, and each table's written days."""
    days: list[Days] = []
    connection, numbers, spelled = session.connection, count(), []
    with session.translating_errors():
        statements = [statement.query for statement in connection.extract_statements(query)]
    for text in statements:
        trees: list[syntax.Node] = []
        with suppress(*syntax.UNEXPECTED):
            trees = syntax.parse(connection, text)
        bare = [node for node in syntax.walk(trees) if node.get("type") == "BASE_TABLE" and _is_bare(node)]
        for node in bare:
            path, name = node["table_name"], f"_lent_file_{next(numbers)}"
            select = _typed(session, path, options, days) if _TEXT.fullmatch(path) else _json(session, path)
            session.run([f"CREATE TABLE {name} AS {select}"])
            alias = node["alias"] or Location.of(path).name.partition(".")[0]  # as DuckDB calls it
            node |= {"table_name": name, "alias": alias, "qualified_name": {"path": [name]}}
        spelled.append(syntax.spell(connection, trees[0]) if bare else text)
    return query if spelled == statements else "\n;".join(spelled), days


def _is_bare(node: syntax.Node) -> bool:
    return any(kind.fullmatch(node["table_name"]) for kind in (_TEXT, _JSON))


def _typed(session: Session, path: str, options: ReadOptions, days: list[Days]) -> str:
    place = Location.of(path)
    with place.guard():
        found = [place.path] if place.info() else sorted(place.fs.glob(place.path))
    if not found:
        raise FormatError(f"{path}: no such file")
    disk = FileTree(place)
    files = (disk.file(own, disk.at(own).info() or {}) for own in found)
    tables = [_read(file, options) for file in files]
    days += [own.days for own in tables]
    return " UNION ALL BY NAME ".join(session.lend(own.rows) for own in tables)


def _read(file: InputFile, options: ReadOptions) -> TypedTable:
    """An export's code page is first of all that of its result, so a file that is UTF-8 is read as such."""
    if options.codepage:
        with suppress(FormatError):
            return read_typed(file, replace(options, codepage=None))
    return read_typed(file, options)


def _json(session: Session, path: str) -> str:
    """DuckDB would judge a column by its first rows, and cut times to microseconds."""
    guessed = session.relation(f"FROM read_json({literal(path)}, sample_size = -1)")
    kinds = (_IN_NANOSECONDS.get(kind, kind) for kind in map(str, guessed.types))
    columns = ", ".join(
        f"{identifier(name)}: {literal(kind)}" for name, kind in zip(guessed.columns, kinds, strict=True)
    )
    return f"FROM read_json({literal(path)}, columns = {{{columns}}})"
