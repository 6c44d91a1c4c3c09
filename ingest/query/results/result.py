"""A query's answer, in the shape that the caller likes."""

import os
import shutil
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, TypeVar

import pyarrow as pa

from ingest.common.errors import QueryError, UsageError
from ingest.lake.errors import MissingFileError
from ingest.lake.protection import refuse_precious_output
from ingest.query.reading.selecting import ArrowRead
from ingest.query.results import rendering, shapes
from ingest.query.results.grid import Grid
from ingest.query.results.local_times import in_zone, schema_in_zone
from ingest.query.session import BATCH_ROWS, Relation, Session
from ingest.storage.atomic_output import atomic_output
from ingest.storage.location import Location, PathLike, StorageOptions

if TYPE_CHECKING:
    import pandas
    import polars

T = TypeVar("T")
SHOWN_ROWS = 20
ATTEMPTS = 3
"""How often a query is asked, if other writers keep retiring its files."""
_FOR_ALL_ROWS = "to_pandas() gives all."


class Result:
    """The answer to a query. It runs when one of its methods is called.

    Times are in UTC, or in the `timezone` that was asked for, and say which.
    """

    def __init__(
        self,
        session: Session,
        bind: Callable[[], Relation],
        arrow_read: ArrowRead | None = None,
        ask_again: "Callable[[], Result] | None" = None,
    ) -> None:
        """`bind` gives the same relation each time. `ask_again` gives a new result, of the same version."""
        self._session = session
        self._bind = bind
        self._arrow_read = arrow_read
        self._ask_again = ask_again
        self._in_use = threading.Lock()
        self._zone: str | None = None

    def _shown_in(self, zone: str | None) -> "Result":
        """Have this result give its times in a zone, and return it."""
        self._zone = zone
        return self

    def _use(self, action: "Callable[[Result], T]", streams: bool = False, attempts: int = ATTEMPTS) -> T:
        """Do something with this result, or with the same one asked again.

        A connection runs one query at a time, in one process. An action that `streams` keeps it for good.
        """
        session = self._session
        if session.planner.has_read_the_catalog and session.lake.root.is_local:
            session.planner.version.require_same_lake()
        is_in_its_process = session.process_id == os.getpid()
        has_connection = is_in_its_process and self._in_use.acquire(blocking=False)
        if self._ask_again and not has_connection:
            return self._ask_again()._shown_in(self._zone)._use(action, streams)
        if not is_in_its_process:
            raise QueryError("this result was made in another process: run its query here")
        try:
            with session.translating_errors():
                return action(self)
        except MissingFileError:  # Its files have been retired since.
            if self._ask_again is None or attempts == 1:
                raise
            return self._ask_again()._shown_in(self._zone)._use(action, streams, attempts - 1)
        finally:
            if has_connection and not streams:
                self._in_use.release()

    @property
    def columns(self) -> list[str]:
        if self._arrow_read:
            return list(self._arrow_read.columns)
        return self._use(lambda result: result._bind().columns)

    def to_reader(self) -> pa.RecordBatchReader:
        """Stream the rows."""
        return self._use(Result._start_stream, streams=True)

    def _start_stream(self) -> pa.RecordBatchReader:
        reader = self._bind().to_arrow_reader(BATCH_ROWS)
        schema = schema_in_zone(reader.schema, self._zone)
        batches = (in_zone(batch, self._zone) for batch in self._session.drain(reader))
        return pa.RecordBatchReader.from_batches(schema, batches)

    def to_arrow(self) -> pa.Table:
        """HUGEINT columns, such as order ids, become exact decimals."""
        return self._use(Result._read_all)

    def _read_all(self) -> pa.Table:
        table = self._arrow_read.read() if self._arrow_read else self._bind().to_arrow_table()
        return in_zone(table, self._zone)

    def to_pandas(self) -> "pandas.DataFrame":
        """Integer columns with nulls take pandas' nullable types, since floats would change large ids."""
        return shapes.to_pandas(self.to_arrow())

    def to_polars(self) -> "polars.DataFrame":
        import polars

        table = self.to_arrow()
        batches = table.to_batches() or [shapes.no_rows(table.schema)]
        return polars.DataFrame(pa.Table.from_batches(map(shapes.portable, batches)))

    def to_list(self) -> list[dict[str, Any]]:
        """Return a dictionary for each row. A repeated name gets `_1`."""
        return self.to_arrow().rename_columns(shapes.distinct_names(self.columns)).to_pylist()

    def write(
        self,
        out: PathLike | BinaryIO,
        format: Literal["csv", "json", "parquet"] | None = None,
        *,
        spreadsheet_safe: bool = False,
        force: bool = False,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Stream to an open binary file, or to a path or URL whose extension may give the format.

        `spreadsheet_safe` puts ' before CSV text that would run as a formula.
        """
        is_path = isinstance(out, str | os.PathLike)
        format_name = format or (str(out).lower().rpartition(".")[2] if is_path else "csv")
        if format_name not in ("csv", "json", "parquet"):
            raise UsageError("a result is written as csv, json or parquet: name one, or use its extension")
        if not isinstance(out, str | os.PathLike):
            # What has been written cannot be taken back, so only the start is tried again.
            self._use(Result._bound_afresh, streams=True)._render(out, format_name, spreadsheet_safe)
            return
        location = Location.of(out, storage_options)
        refuse_precious_output(self._session.lake, location)

        def write_the_file(result: Result) -> None:
            with atomic_output(location, force=force) as path, path.open("wb") as file:
                result._render(file, format_name, spreadsheet_safe)

        self._use(write_the_file)

    def _bound_afresh(self) -> "Result":
        self._bind().project("1")  # This fails if the files have gone.
        return self

    def _render(self, out: BinaryIO, format_name: str, spreadsheet_safe: bool) -> None:
        if format_name == "csv":
            rendering.write_csv(self._session, self._bind(), self._zone, out, out.isatty(), spreadsheet_safe)
        elif format_name == "json":
            rendering.write_json(self._session, self._bind(), self._zone, out, out.isatty())
        else:
            rendering.write_parquet(self._session, self._bind(), self._zone, out)

    def _project(self, columns: str) -> "Result":
        return result_of(self._session, self._bind().project(columns))._shown_in(self._zone)

    def _grid(self, count: int) -> Grid:
        def first_rows(result: Result) -> Grid:
            relation = result._bind()
            rows = rendering.first_rows(result._session, relation, result._zone, count + 1)
            kinds = list(map(rendering.kind_of, relation.types))
            return Grid(relation.columns, kinds, rows[:count], len(rows) > count)

        return self._use(first_rows)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        width = shutil.get_terminal_size((120, 0)).columns
        return "\n".join(self._grid(SHOWN_ROWS).lines(width, _FOR_ALL_ROWS))

    def _repr_html_(self) -> str:
        return self._grid(SHOWN_ROWS).html(_FOR_ALL_ROWS)


def result_of(session: Session, relation: Relation) -> Result:
    """Return the result of a query that is bound already."""
    return Result(session, lambda: relation)
