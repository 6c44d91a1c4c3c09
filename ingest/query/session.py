"""One DuckDB connection over one snapshot of a lake."""

import os
import re
import secrets
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import duckdb
import pyarrow as pa

from ingest.common.errors import QueryError, TicklakeError, did_you_mean
from ingest.common.scope import EVERYTHING, Scope
from ingest.common.storage import Location
from ingest.common.tables import BOOK, StoredTable
from ingest.common.threads import cores
from ingest.lake.catalog import Catalog, NoLakeError
from ingest.lake.datafile import gone
from ingest.lake.series import overlaps
from ingest.query import pruning, syntax
from ingest.query.definitions import CATALOG_VIEWS, words
from ingest.query.views import Views

Relation = duckdb.DuckDBPyRelation
BATCH_ROWS = 1 << 15
# A query with one of these words may reach a view without naming it.
_LOOKS_AROUND = re.compile(
    r"show|tables|pragma\w*|information_schema|(duckdb|sqlite|pg)_\w+|query(_table)?|json_execute\w*"
)


_OPEN: "weakref.WeakSet[Session]" = weakref.WeakSet()


def interrupt_all() -> None:
    """From any thread: make every running query raise KeyboardInterrupt."""
    for session in list(_OPEN):
        with suppress(duckdb.Error):  # it is closed
            session.connection.interrupt()


class Session:
    def __init__(self, root: Location, tables: Mapping[str, StoredTable], *, frugal: bool = False) -> None:
        """A frugal session sorts on disk beyond a small memory limit."""
        self.root = root
        self.views = Views(self._open_catalog, tables, self.lend)
        self._named_instruments: set[str] = set()
        self._named_books: frozenset[str] = frozenset()
        self._ignores_sources = False
        self._loans = count()
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "temp_directory": os.path.join(tempfile.gettempdir(), f"ticklake-{secrets.token_hex(8)}"),
        }
        if frugal:
            config |= {
                "threads": min(cores(), 2),
                "memory_limit": "200MB",
                "enable_external_file_cache": False,
            }
        self.connection = duckdb.connect(config=config)
        _OPEN.add(self)
        weakref.finalize(self, self.connection.close)  # which removes its temporary files
        self.connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")

    def _open_catalog(self) -> Catalog:
        catalog = Catalog(self.root)
        catalog.require()
        if not self.root.is_local:
            self.connection.register_filesystem(self.root.fs)
        return catalog

    def lend(self, data: Any) -> str:
        """Make Arrow data or a data frame readable, and return the SELECT that reads it."""
        name = f"_lent_{next(self._loans)}"
        self.connection.register(name, data)
        return f"SELECT * FROM {name}"

    def run(self, statements: list[str]) -> None:
        with self.explained():
            for statement in statements:
                self.connection.execute(statement)

    def define(self, needs: Mapping[str, Scope]) -> None:
        self.run(self.views.statements(needs))

    def sql(self, query: str, scope: Scope = EVERYTHING, parameters: Any = None) -> Relation | None:
        """Set up the views that a query names, narrowed to the scope, and start it."""
        try:
            self.define(self._needs(query, scope, parameters))
        except NoLakeError:
            # A view's name may be only a word in the query, as in FROM 'bars.csv'.
            with self.explained(), suppress(duckdb.CatalogException):
                if words(query) & set(self.views.public):
                    return self.connection.sql(query, params=parameters)
            raise
        with self.explained():
            return self.connection.sql(query, params=parameters)

    def _needs(self, query: str, scope: Scope, parameters: Any) -> dict[str, Scope]:
        used = words(query)
        self._ignores_sources = not used & {"source_id", "format", "describe", "show"}
        if any(map(_LOOKS_AROUND.fullmatch, used)):
            return dict.fromkeys(self.views.public, scope)
        narrower: dict[str, Scope] = {}
        if names := [name for name in self.views.public if name in used]:
            with suppress(*syntax.UNEXPECTED):
                narrower = pruning.scopes(syntax.parse(self.connection, query), parameters)
        self._named_books = narrower.get("book", EVERYTHING).instruments or frozenset()
        needs = {}
        for name in names:
            # The catalog's views sum over files, so dropping some would change the rows that remain.
            own = EVERYTHING if name in CATALOG_VIEWS else narrower.get(name, EVERYTHING)
            self._named_instruments |= own.instruments or set()
            needs[name] = scope & own
        return needs

    def select(self, select: str) -> Relation:
        with self.explained():
            return self.connection.sql(select)

    def rows(self, select: str) -> list[tuple[Any, ...]]:
        with self.explained():
            return self.connection.sql(select).fetchall()

    def batches(self, relation: Relation) -> Iterator[pa.RecordBatch]:
        with self.explained():
            return self.explaining(relation.to_arrow_reader(BATCH_ROWS))

    def explaining(self, reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
        with self.explained():
            yield from filter(len, reader)

    def remarks(self, scope: Scope) -> list[str]:
        """Why an answer may mislead: a misspelt instrument, no book, overlapping sources, a torn commit."""
        if "catalog" not in vars(self.views):
            return []
        catalog = self.views.catalog
        remarks = ["the lake's last commit is torn, and is taken as never made; run its job again"] * bool(
            catalog.torn
        )
        if named := self._named_instruments | (scope.instruments or set()):
            known = set(catalog.snapshot.files["instrument"].unique().to_pylist()) - {None}
            remarks += [
                f"the lake has no instrument {name!r}.{did_you_mean(name, known)}"
                for name in sorted(named - known)
            ]
            remarks += [
                f"{name!r} has no book: that takes depth, or a QSH order log"
                for name in sorted(self._named_books & known)
                if not self.views.files(BOOK, Scope(frozenset([name]))).num_rows
            ]
        for view, files in self.views.read.items() if self._ignores_sources else ():
            if overlap := next(overlaps(files, self.views.tables, [view], EVERYTHING), None):
                remarks.append(f"sources overlap in {overlap}, and both are counted; see `ticklake check`")
        return remarks

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn DuckDB's errors, which Arrow passes on as its own, into ours."""
        try:
            yield
        except (duckdb.Error, OSError, pa.ArrowException, RuntimeError) as error:
            if re.search(r"INTERRUPT Error|Query interrupted|^Interrupted", str(error)):
                raise KeyboardInterrupt from error
            raise self._explain(str(error)) from error

    def _explain(self, message: str) -> TicklakeError:
        if missing := re.search(r"Table (?:Function )?with name \"?(\w+)\"? does not exist", message):
            hint = did_you_mean(missing[1], self.views.public) or " `SHOW TABLES` lists them."
            return QueryError(f"there is no view named {missing[1]!r}.{hint}")
        file = re.search(r"[0-9a-f]{16}-[0-9a-f]{12}-[0-9a-f]{6}-\d+\.parquet", message)
        if file and re.search(
            r"No files found|No such file|FileNotFound|cannot find|does not exist", message
        ):
            return gone(f"the data file {file[0]}")
        summary = self.root.cause(Exception(message.split("\n\n")[0]))
        if message.startswith("Parser Error") and (line := re.search(r"^LINE (\d+):", message, re.MULTILINE)):
            summary += f" (line {line[1]})"
        is_damage = file or re.search("TProtocolException|ZSTD", message)
        return QueryError(
            summary + (". A data file may be damaged: run `ticklake check`." if is_damage else "")
        )
