"""A query's answer, in the shape that the caller likes."""

from typing import TYPE_CHECKING, Any, BinaryIO, Literal

import pyarrow as pa

from ingest.common.errors import UsageError
from ingest.query import rendering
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

        return polars.DataFrame(self.to_arrow())

    def to_list(self) -> list[dict[str, Any]]:
        """A dictionary for each row."""
        return self.to_arrow().to_pylist()

    def write(
        self,
        file: BinaryIO,
        format: Literal["csv", "json", "parquet"] = "csv",
        *,
        spreadsheet_safe: bool = False,
    ) -> None:
        """Stream to a binary file. `spreadsheet_safe` puts ' before CSV text that would run as a formula."""
        on_terminal = file.isatty()
        if format == "csv":
            rendering.write_csv(self._session, self._relation, file, on_terminal, spreadsheet_safe)
        elif format == "json":
            rendering.write_json(self._session, self._relation, file, on_terminal)
        elif format == "parquet":
            rendering.write_parquet(self._session, self._relation, file)
        else:
            raise UsageError(f"a result is written as csv, json or parquet, not {format!r}")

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
