"""One DuckDB connection over one snapshot of a lake."""

import os
import re
import secrets
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import duckdb
import pyarrow as pa

from ingest.common.errors import QueryError, TicklakeError, did_you_mean
from ingest.common.scope import EVERYTHING, Scope
from ingest.common.threads import cores
from ingest.lake.catalog import Catalog
from ingest.lake.datafile import gone
from ingest.lake.site import Site
from ingest.query.needs import MISSING, Needs
from ingest.query.remarks import remarks
from ingest.query.views import Views

Relation = duckdb.DuckDBPyRelation
BATCH_ROWS = 1 << 15
_OPEN: "weakref.WeakSet[Session]" = weakref.WeakSet()


def interrupt_all() -> None:
    """From any thread: make every running query raise KeyboardInterrupt."""
    for session in list(_OPEN):
        with suppress(duckdb.Error):  # it is closed
            session.connection.interrupt()


class Session:
    def __init__(self, site: Site, *, frugal: bool = False, verify: bool = False) -> None:
        """A frugal session sorts on disk beyond a small memory limit.

        `verify` checks each file that it lists.
        """
        self.site, self.root = site, site.root
        self.views = Views(self._open_catalog, site.tables, self.lend, verify)
        self._asked: dict[str, Scope] = {}
        self._remarks: list[str] = []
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
        catalog = self.site.to_read()
        if not self.root.is_local:
            self.connection.register_filesystem(self.root.fs)
        return catalog

    def lend(self, data: Any) -> str:
        """Make Arrow data or a data frame readable, and return the SELECT that reads it."""
        name = f"_lent_{next(self._loans)}"
        self.connection.register(name, data)
        return f"SELECT * FROM {name}"

    def run(self, statements: Iterable[str]) -> None:
        with self.explained():
            for statement in statements:
                self.connection.execute(statement)

    def define(self, needs: Mapping[str, Scope]) -> None:
        self._asked |= dict.fromkeys(needs, EVERYTHING)
        self.run(self.views.statements(needs).values())

    def note_reading(self, view: str, scope: Scope) -> None:
        """For the remarks, where a view's SELECT is used and the view itself is not set up."""
        self._asked[view] = EVERYTHING
        if view not in self.views.tables:
            self.views.read[view] = self.views.files(view, scope)

    def sql(self, query: str, scope: Scope = EVERYTHING, parameters: Any = None) -> Relation | None:
        """Set up the views that a query names, narrowed to the scope, and start it."""
        needs = Needs(self.connection, self.views, scope)
        with self.explained():
            relation = needs.run(query, parameters)
        self._asked |= needs.asked
        self._remarks += needs.remarks
        return relation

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
        return list(dict.fromkeys([*remarks(self.views, scope, self._asked), *self._remarks]))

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
        if missing := MISSING.search(message):
            hint = did_you_mean(missing[1], self.views.public) or " `SHOW TABLES` lists them."
            return QueryError(f"there is no view named {missing[1]!r}.{hint}")
        file = re.search(r"[0-9a-f]{16}-[0-9a-f]{12}-[0-9a-f]{6}-\d+\.(parquet|retired)", message)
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
