"""A file that a query names bare, as in FROM 'x.csv', is typed by the rules of ingest and not by guesses."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.errors import FormatError
from ingest.formats.inputs import FileTree, InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table.typed_table import TypedTable, read_typed
from ingest.query.planning import syntax
from ingest.query.session import Session
from ingest.query.sql_text import identifier, literal
from ingest.storage.location import Location, is_url

_PARQUET = re.compile(r".*\.parquet", re.IGNORECASE | re.DOTALL)
_TEXT = re.compile(r".*\.(csv|tsv|txt)(\.gz)?", re.IGNORECASE | re.DOTALL)
_JSON = re.compile(r".*\.(json|jsonl|ndjson)(\.gz|\.zst)?", re.IGNORECASE | re.DOTALL)
_IN_NANOSECONDS = {
    "TIMESTAMP": "TIMESTAMP_NS",
    "TIMESTAMP WITH TIME ZONE": "TIMESTAMPTZ_NS",
    "TIME": "TIME_NS",
}


@dataclass
class BareFiles:
    """What the files that a query names know, and its result cannot show."""

    count: int = 0
    """How many times it names a file or a glob."""
    moved_days: list[pa.RecordBatch] = field(default_factory=list)
    """See `TypedTable.days`."""
    parquet_zones: set[str] = field(default_factory=set)
    """The zones of the Parquet files' times, which DuckDB forgets."""
    timezones: set[str | None] = field(default_factory=set)
    """The zones in which the other files are read, which a vendor's layout may have given."""

    @property
    def timezone(self) -> str | None:
        """The one zone in which they are read. A date and a time in two columns get it only later."""
        if len(self.timezones) > 1:
            raise FormatError("the query's files are in different time zones. Export them apart.")
        return next(iter(self.timezones), None)

    @property
    def parquet_zone(self) -> str | None:
        """The zone of all those times, if they have one."""
        return min(self.parquet_zones) if len(self.parquet_zones) == 1 else None


def with_typed_files(session: Session, query: str, options: ReadOptions) -> tuple[str, BareFiles]:
    """Return the query with a temporary table in the place of each text or JSON file that it names."""
    files = BareFiles()
    with session.translating_errors():
        statements = [statement.query for statement in session.connection.extract_statements(query)]
    rewritten = [_rewrite(session, statement, options, files) for statement in statements]
    return query if rewritten == statements else "\n;".join(rewritten), files


def _rewrite(session: Session, statement: str, options: ReadOptions, files: BareFiles) -> str:
    trees: list[syntax.Node] = []
    with suppress(*syntax.UNEXPECTED):
        trees = syntax.parse(session.connection, statement)
    is_changed = False
    for node in [node for node in syntax.walk(trees) if node.get("type") == "BASE_TABLE"]:
        path = node["table_name"]
        is_parquet = _PARQUET.fullmatch(path)
        is_reshaped = options.select or options.vendor or options.name_pattern or options.columns
        if is_parquet and not is_reshaped:  # Its columns have their types already.
            files.count += 1
            files.parquet_zones |= _zones_in_parquet(path)
            continue
        if is_parquet or _TEXT.fullmatch(path):
            tables = [_read(file, options) for file in _matching_files(path)]
            files.moved_days += [days for table in tables for days in table.days]
            files.timezones |= {table.timezone for table in tables}
            select = " UNION ALL BY NAME ".join(_select_of(session, table) for table in tables)
        elif _JSON.fullmatch(path):
            select = _json(session, path)
        else:
            continue
        files.count += 1
        name = f"_lent_file_{files.count}"
        session.run([f"CREATE TABLE {name} AS {select}"])
        alias = node["alias"] or Location.of(path).name.partition(".")[0]  # as DuckDB calls it
        node |= {"table_name": name, "alias": alias, "qualified_name": {"path": [name]}}
        is_changed = True
    return syntax.spell(session.connection, trees[0]) if is_changed else statement


def _select_of(session: Session, table: TypedTable) -> str:
    constants = "".join(f", {literal(value)} AS {name}" for name, value in table.constants.items())
    return f"SELECT *{constants} FROM ({session.lend(table.rows)})"


def _matching_files(path: str) -> Iterator[InputFile]:
    """Yield the file that a path names, or each that its glob matches."""
    location = Location.of(path)
    with location.guard():
        paths = [location.path] if location.info() else sorted(location.fs.glob(location.path))
    if not paths:
        raise FormatError(f"{path}: no such file")
    tree = FileTree(location)
    for file_path in paths:
        yield tree.file(file_path, tree.at(file_path).info() or {})


def _zones_in_parquet(path: str) -> set[str]:
    """Return the zones but UTC in the first file of a local path. DuckDB reports one that it cannot read."""
    if is_url(path):  # DuckDB reaches it with settings that we do not have.
        return set()
    with suppress(FormatError, OSError, pa.ArrowException):
        types = pq.read_schema(next(_matching_files(path)).path).types
        zones = {column_type.tz for column_type in types if pa.types.is_timestamp(column_type)}
        return zones - {None, "UTC"}
    return set()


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
