"""A query's answer, in the shape that the caller likes."""

import os
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

import pyarrow as pa

from ingest.common.errors import UsageError
from ingest.common.publish import published
from ingest.common.storage import Location, PathLike, StorageOptions
from ingest.lake.protection import protect
from ingest.query import rendering, shapes
from ingest.query.session import BATCH_ROWS, Relation, Session

if TYPE_CHECKING:
    import pandas
    import polars


class Result:
    """The answer to a query. It runs when one of its methods is called. Times are in UTC, and say so."""

    def __init__(self, session: Session, relation: Relation) -> None:
        self._session, self._relation = session, relation

    @property
    def columns(self) -> list[str]:
        return self._relation.columns

    def to_reader(self) -> pa.RecordBatchReader:
        """Stream the rows."""
        with self._session.explained():
            reader = self._relation.to_arrow_reader(BATCH_ROWS)
        return pa.RecordBatchReader.from_batches(reader.schema, self._session.explaining(reader))

    def to_arrow(self) -> pa.Table:
        """HUGEINT columns, such as order ids, become exact decimals."""
        with self._session.explained():
            return self._relation.to_arrow_table()

    def to_pandas(self) -> "pandas.DataFrame":
        """Integer columns with nulls take pandas' nullable types, since floats would change large ids."""
        import pandas

        table = self.to_arrow()
        frame = table.to_pandas()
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
        session, relation = self._session, self._relation
        if isinstance(out, str | os.PathLike):
            protect(session.site, place := Location.of(out, storage_options))
            with published(place, force=force) as path, path.open("wb") as file:
                self.write(file, kind, spreadsheet_safe=spreadsheet_safe)
        elif kind == "csv":
            rendering.write_csv(session, relation, out, out.isatty(), spreadsheet_safe)
        elif kind == "json":
            rendering.write_json(session, relation, out, out.isatty())
        else:
            rendering.write_parquet(session, relation, out)

    def _project(self, columns: str) -> "Result":
        return Result(self._session, self._relation.project(columns))

    def _preview(self, count: int) -> tuple[list[str], list[tuple[str | None, ...]]]:
        """What kind of column each is, and up to `count` rows as text."""
        kinds = list(map(rendering.kind_of, self._relation.types))
        return kinds, rendering.first_rows(self._session, self._relation, count)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        with self._session.explained():
            return repr(self._relation)
