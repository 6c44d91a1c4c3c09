"""Run the user's SELECT over a raw table, and give its result as another.

DuckDB only sees the blocks that we hand it, so a select reads whatever we can open, and can touch no file.
"""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ingest.common.errors import UsageError
from ingest.common.wording import some_of
from ingest.formats.base import BATCH_ROWS
from ingest.formats.table.cells import as_text
from ingest.formats.table.input.raw_table import RawTable, blocks_from_batches, check_width, quoted
from ingest.formats.table.names import SKIPPED

if TYPE_CHECKING:
    import duckdb

_MAX_NAMES_LISTED = 40
_SETTINGS: dict[str, Any] = {
    "threads": 1,  # which keeps the rows in order, and reads no further ahead than it must
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}
_STRING_OR_COMMENT = re.compile(r"""("[^"]*")|'[^']*'|--[^\n]*|/\*.*?\*/""", re.DOTALL)
_RESULT_HINT = "Give each column of the select the view's name for it, as in c1 AS ts."


def _count_uses(select: str, pattern: str) -> int:
    """Count the matches of a pattern in a select, outside its strings and comments."""
    code = _STRING_OR_COMMENT.sub(r" \1 ", select)
    return len(re.findall(pattern, code, re.IGNORECASE))


def uses_positions(select: str) -> bool:
    """Return whether a select calls any column c1, c2 and so on."""
    return _count_uses(select, r"\bc[1-9]\d*\b") > _count_uses(select, r"\bas\s+c[1-9]\d*\b")


def path_seen_by(select: str, path: str) -> str | None:
    """Return as much of a file's path as can decide a select's rows: all of it, the last part, or None."""
    use_count = _count_uses(select, r"\bfilename\b")
    if not use_count:
        return None
    if use_count == _count_uses(select, r"\bparse_filename\s*\(\s*filename\b"):
        return path.rpartition("/")[2]
    return path


@lru_cache(maxsize=16)  # It is asked again for each folder.
def check_select(select: str) -> None:
    """Raise a UsageError unless the text is one SELECT."""
    import duckdb

    try:
        with duckdb.connect(config=_SETTINGS | {"enable_external_access": False}) as connection:
            statements = connection.extract_statements(select)
    except duckdb.Error as error:
        raise UsageError(f"the select cannot be parsed: {_cause(error)}") from None
    if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
        hint = " A PIVOT needs its values listed, with IN." if _count_uses(select, r"\bpivot\b") else ""
        raise UsageError(f"the select must be one SELECT, such as \"FROM file WHERE price <> '0'\".{hint}")
    if not _count_uses(select, r"\bfile\b"):
        raise UsageError("the select must read FROM file, which stands for each file in turn")


@contextmanager
def selected(
    table: RawTable, select: str, filename: str | None, result_names: Sequence[str] | None
) -> Iterator[RawTable]:
    """Give a select's result as a table. `result_names` are from --columns, if they are about the result."""
    first_block = next(table.blocks, None)
    if first_block is None:
        yield table
        return
    names = _sql_names(table.column_names)
    if "filename" in map(str.lower, names):
        filename = None
    first_batch = _as_sql_batch(first_block, names, filename, table)
    read_errors: list[BaseException] = []

    def file_batches() -> Iterator[pa.RecordBatch]:
        try:
            yield first_batch
            for block in table.blocks:
                yield _as_sql_batch(block, names, filename, table)
        except Exception as error:
            read_errors.append(error)  # DuckDB would pass on only its words
            raise

    @contextmanager
    def reporting_errors() -> Iterator[None]:
        import duckdb

        try:
            yield
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            if read_errors:
                raise read_errors[0] from None
            listed = some_of(map(quoted, names), _MAX_NAMES_LISTED)
            raise table.error(
                f"the select failed: {_cause(error)}. The file's columns are {listed}"
            ) from None

    def result_batches() -> Iterator[pa.RecordBatch]:
        with reporting_errors():
            for batch in result:
                if len(batch):
                    yield _with_file_zones(batch.select(kept_columns), first_batch.schema)
        for _block in table.blocks:
            pass  # A LIMIT stops early, but the file's digest and its damage are only known at its end.

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ticklake-"))
        connection = stack.enter_context(_connect(folder))
        with reporting_errors():
            # A bare stream is scanned as it comes. Arrow's scanner, used for a reader, would read far ahead.
            stream = pa.RecordBatchReader.from_batches(first_batch.schema, file_batches())
            if _count_uses(select, r"\bfile\b(?!\s*\.)") > 1:
                # A stream can be read only once. DuckDB keeps a table on disk if it is large.
                connection.register("file_stream", stream.__arrow_c_stream__())
                connection.execute("CREATE TEMP TABLE file AS FROM file_stream")
            else:
                connection.register("file", stream.__arrow_c_stream__())
            result = stack.enter_context(connection.sql(select).to_arrow_reader(BATCH_ROWS))
        kept_columns = [
            column for column, name in enumerate(result.schema.names) if not (filename and name == "filename")
        ]
        check_width(table.name, len(kept_columns))
        if result_names and len(result_names) != len(kept_columns):
            raise table.error(
                f"the select gives {len(kept_columns)} columns, and --columns names {len(result_names)}"
            )
        yield replace(
            table,
            column_names=list(result_names or (result.schema.names[column] for column in kept_columns)),
            blocks=blocks_from_batches(result_batches()),
            has_view_names=bool(result_names),
            row_word="the select's row",
            columns_hint=_RESULT_HINT,
            unterminated_line=None,
        )


def _connect(spill_folder: str) -> "duckdb.DuckDBPyConnection":
    import duckdb

    connection = duckdb.connect(config=_SETTINGS | {"temp_directory": spill_folder, "memory_limit": "1GB"})
    connection.execute(
        "SET TimeZone = 'UTC'; SET enable_progress_bar = false; "
        "SET enable_external_access = false; SET lock_configuration = true"
    )
    return connection


def _sql_names(column_names: Sequence[str]) -> list[str]:
    """Return the columns' names for a select. One that is missing or taken is c and the column's number."""
    names = []
    taken = set(SKIPPED)
    for number, name in enumerate(column_names, 1):
        names.append(f"c{number}" if name.lower() in taken else name)
        taken.add(name.lower())
    return names


def _as_sql_batch(
    block: pa.RecordBatch, names: list[str], filename: str | None, table: RawTable
) -> pa.RecordBatch:
    columns = []
    for cells in block.columns[: len(names)]:
        if table.row_word == "line":
            columns.append(as_text(cells))
        elif cells.type == pa.duration("ns"):
            columns.append(cells.view(pa.time64("ns")))  # an INTERVAL has no nanoseconds
        else:
            columns.append(cells)
    batch = pa.RecordBatch.from_arrays(columns, names)
    if filename:
        batch = batch.append_column("filename", pa.repeat(filename, len(batch)))
    return batch


def _with_file_zones(batch: pa.RecordBatch, file_schema: pa.Schema) -> pa.RecordBatch:
    """Give times the zone that they have in the file, which DuckDB drops. It decides a daily bar's date."""
    zones = {getattr(field.type, "tz", None) for field in file_schema} - {None}
    if len(zones) != 1:
        return batch
    (zone,) = zones
    columns = [
        cells.cast(pa.timestamp(cells.type.unit, zone)) if getattr(cells.type, "tz", None) else cells
        for cells in batch.columns
    ]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


def _cause(error: Exception) -> str:
    """Return DuckDB's message on one line, without its copy of the query."""
    message = str(error).partition("\n\nLINE ")[0]
    return " ".join(message.split()).rstrip(".!")
