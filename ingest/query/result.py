"""A query's answer, in the shape that the caller likes."""

import os
import shutil
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, TypeVar

import pyarrow as pa

from ingest.common.errors import QueryError, UsageError
from ingest.common.lazy import cached_property
from ingest.lake.errors import MissingFileError
from ingest.lake.protection import refuse_precious_output
from ingest.query import rendering, shapes
from ingest.query.grid import Grid
from ingest.query.selecting import Picked
from ingest.query.session import BATCH_ROWS, Relation, Session
from ingest.storage.atomic_output import atomic_output
from ingest.storage.location import Location, PathLike, StorageOptions

if TYPE_CHECKING:
    import pandas
    import polars

T = TypeVar("T")
SHOWN_ROWS = 20
ATTEMPTS = 3
_FOR_ALL = "to_pandas() gives all."


class Result:
    """The answer to a query. It runs when one of its methods is called. Times are in UTC, and say so."""

    def __init__(
        self,
        session: Session,
        relation: Relation | Callable[[], Relation],
        picked: Picked | None = None,
        as_it_was: "Callable[[], Result] | None" = None,
    ) -> None:
        """`picked` is a quicker way to the whole table. `as_it_was` asks again, of the same version."""
        self._session, self._bind, self._picked, self._as_it_was = session, relation, picked, as_it_was
        self._in_use = threading.Lock()

    @cached_property
    def _relation(self) -> Relation:
        return self._bind if isinstance(self._bind, Relation) else self._bind()

    def _getting(self, get: "Callable[[Result], T]", streams: bool = False, attempts: int = ATTEMPTS) -> T:
        """A connection runs one query at a time, in one process. For any other, the query is asked again."""
        if self._session.views.has_opened and self._session.root.is_local:
            self._session.views.version.require_same_lake()
        is_here = self._session.process == os.getpid()
        is_free = is_here and self._in_use.acquire(blocking=False)
        if self._as_it_was and not is_free:
            return self._as_it_was()._getting(get, streams)
        if not is_here:
            raise QueryError("this result was made in another process: run its query here")
        try:
            with self._session.explained():
                return get(self)
        except MissingFileError:  # its files have been retired since
            if self._as_it_was is None or attempts == 1:
                raise
            return self._as_it_was()._getting(get, streams, attempts - 1)
        finally:
            if is_free and not streams:
                self._in_use.release()

    @property
    def columns(self) -> list[str]:
        return (
            list(self._picked.columns) if self._picked else self._getting(lambda own: own._relation.columns)
        )

    def to_reader(self) -> pa.RecordBatchReader:
        """Stream the rows."""
        session, reader = self._getting(
            lambda own: (own._session, own._relation.to_arrow_reader(BATCH_ROWS)), streams=True
        )
        return pa.RecordBatchReader.from_batches(reader.schema, session.explaining(reader))

    def to_arrow(self) -> pa.Table:
        """HUGEINT columns, such as order ids, become exact decimals."""
        return self._getting(
            lambda own: own._picked.read() if own._picked else own._relation.to_arrow_table()
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """Integer columns with nulls take pandas' nullable types, since floats would change large ids."""
        import pandas

        table = self.to_arrow()
        frame = table.to_pandas(use_threads=table.num_rows > BATCH_ROWS)
        for place, column in enumerate(table.columns):
            if pa.types.is_integer(column.type) and column.null_count:
                nullable = pandas.api.types.pandas_dtype(str(column.type).title().replace("Uint", "UInt"))
                frame.isetitem(place, nullable.__from_arrow__(column))
        return frame

    def to_polars(self) -> "polars.DataFrame":
        import polars

        table = self.to_arrow()
        batches = table.to_batches() or [shapes.no_rows(table.schema)]
        return polars.DataFrame(pa.Table.from_batches(map(shapes.portable, batches)))

    def to_list(self) -> list[dict[str, Any]]:
        """A dictionary for each row. A repeated name gets `_1`."""
        return self.to_arrow().rename_columns(shapes.distinct(self.columns)).to_pylist()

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
        kind: Any = format or (str(out).lower().rpartition(".")[2] if is_path else "csv")
        if kind not in ("csv", "json", "parquet"):
            raise UsageError("a result is written as csv, json or parquet: name one, or use its extension")
        if not isinstance(out, str | os.PathLike):
            # What has been written cannot be taken back, so only the start is tried again.
            own, _ = self._getting(lambda own: (own, own._relation.project("1")), streams=True)
            own._render(out, kind, spreadsheet_safe)
            return
        refuse_precious_output(self._session.lake, place := Location.of(out, storage_options))

        def to_the_place(own: Result) -> None:
            with atomic_output(place, force=force) as path, path.open("wb") as file:
                own._render(file, kind, spreadsheet_safe)

        self._getting(to_the_place)

    def _render(self, out: BinaryIO, kind: str, spreadsheet_safe: bool) -> None:
        session, relation = self._session, self._relation
        if kind == "csv":
            rendering.write_csv(session, relation, out, out.isatty(), spreadsheet_safe)
        elif kind == "json":
            rendering.write_json(session, relation, out, out.isatty())
        else:
            rendering.write_parquet(session, relation, out)

    def _project(self, columns: str) -> "Result":
        return Result(self._session, self._relation.project(columns))

    def _grid(self, count: int) -> Grid:
        def first_rows(own: Result) -> Grid:
            rows = rendering.first_rows(own._session, own._relation, count + 1)
            kinds = list(map(rendering.kind_of, own._relation.types))
            return Grid(own._relation.columns, kinds, rows[:count], len(rows) > count)

        return self._getting(first_rows)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        return "\n".join(self._grid(SHOWN_ROWS).lines(shutil.get_terminal_size((120, 0)).columns, _FOR_ALL))

    def _repr_html_(self) -> str:
        return self._grid(SHOWN_ROWS).html(_FOR_ALL)
