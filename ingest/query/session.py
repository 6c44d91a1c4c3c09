"""One DuckDB connection over one snapshot of a lake."""

import json
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import duckdb
import pyarrow as pa

from ingest.common.errors import UsageError
from ingest.common.lazy import cached_property
from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.handle import LakeHandle
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query import errors, pruning, syntax
from ingest.query.definitions import definitions, identifier
from ingest.query.direct import Direct, Origins, origins
from ingest.query.engine import Connection, Engine, close_with, connect
from ingest.query.needs import Needs
from ingest.query.remarks import remarks
from ingest.query.source_ids import SourceLookup
from ingest.query.views import Views

Relation = duckdb.DuckDBPyRelation
BATCH_ROWS = 1 << 15
MOST_TREES = 256
_OPEN: "weakref.WeakSet[Session]" = weakref.WeakSet()
# What follows from the SQL alone, and so is the same for every lake.
_TREES: dict[str, str] = {}
_SCHEMAS: dict[str, pa.Schema] = {}
_ORIGINS: dict[tuple[str, str], Origins] = {}


def interrupt_all() -> None:
    """From any thread: make every running query raise KeyboardInterrupt."""
    for session in list(_OPEN):
        with suppress(duckdb.Error):  # it is closed
            session.connection.interrupt()


def _with_its_index(data: Any) -> Any:
    """DuckDB leaves a pandas index out, and its name in a subquery would then mean an outer column."""
    if not hasattr(data, "reset_index"):
        return data
    named = [
        name for name in data.index.names if name is not None and name not in getattr(data, "columns", ())
    ]
    return data.reset_index(named) if named else data


class Session:
    def __init__(
        self, lake: LakeHandle, *, frugal: bool = False, verify: bool = False, is_shared: bool = False
    ) -> None:
        """`verify` checks each file that it lists.

        It connects only when it must, and until then can be told how.
        """
        self.lake, self.root = lake, lake.root
        self.is_frugal = frugal
        """Whether it sorts on disk beyond a small memory limit."""
        self.is_shared = is_shared
        """Whether it may use the lake's engine, since it will define only views and macros."""
        self.is_the_users = False
        """Whether the user's statements may list what it holds, so that nothing private may show."""
        self._given: set[str] = set()
        this = weakref.proxy(self)  # so that no cycle keeps its connection open
        self.views = Views(
            lake, lambda data: this.lend(data), verify, lambda files: this._look_up_sources(files)
        )
        self._lookups: list[SourceLookup] = []
        self._asked: dict[str, Scope] = {}
        self._remarks: list[str] = []
        self._loans = count()
        self.process = os.getpid()

    @cached_property
    def _engine(self) -> Engine:
        return self.lake.cache.for_this_process(Engine, lambda: Engine(self.root))

    @property
    def _is_on_the_engine(self) -> bool:
        return self.is_shared and not self.is_frugal

    @cached_property
    def connection(self) -> Connection:
        connection = (
            self._engine.cursor()
            if self._is_on_the_engine
            else connect(self.root, frugal=self.is_frugal, by_python=self.views.outlasts_changes)
        )
        _OPEN.add(self)
        self._closing = close_with(self, connection)
        return connection

    def hand_over(self) -> Connection:
        """The connection, which is now the caller's to close."""
        connection = self.connection
        self._closing.detach()
        weakref.finalize(connection, self._lookups.clear)  # Its views need them for as long as it lives.
        return connection

    def _look_up_sources(self, segments: pa.Table) -> SourceLookup:
        self._lookups.append(SourceLookup(segments))
        return self._lookups[-1]

    def parse(self, query: str, parameters: Any) -> pruning.Parsed | None:
        """None unless it is one SELECT, which says all that it reads."""
        with suppress(*syntax.UNEXPECTED):
            if (text := _TREES.get(query)) is None:
                if len(_TREES) >= MOST_TREES:
                    _TREES.clear()
                text = _TREES[query] = syntax.serialised(self._aside(), query)
            if len(trees := json.loads(text).get("statements", [])) == 1:
                return pruning.understood(trees[0], self.views.public, parameters, self._given)
        return None

    def _aside(self) -> Connection:
        """For a question that does not settle how the session connects."""
        return self._engine.cursor() if self.is_shared else self.connection

    def schema(self, view: str, columns: Sequence[str] | None = None) -> pa.Schema:
        """Of a market view or a stored table, or of some of its columns."""
        if view not in _SCHEMAS or not set(columns or ()) <= set(_SCHEMAS[view].names):
            empty = Session(self.lake, is_shared=True)
            empty.define_helpers(view)
            whole = empty.select(
                self.views.select_from(
                    view, self.views.version.snapshot.segments_of_instruments(()), EVERYTHING
                )
            )
            _SCHEMAS[view] = whole.to_arrow_table().schema
            with self.explained():
                return (
                    whole.project(", ".join(map(identifier, columns or whole.columns)))
                    .to_arrow_table()
                    .schema
                )
        return pa.schema(map(_SCHEMAS[view].field, columns)) if columns else _SCHEMAS[view]

    def direct(self, view: str, files: pa.Table, columns: Sequence[str], scope: Scope) -> Direct | None:
        """What reads these columns of some files without DuckDB, if the view only passes them on."""
        tables, found = self.views.tables, {}
        for table in set(files["table"].to_pylist()):
            if (view, table) not in _ORIGINS:
                _ORIGINS[view, table] = origins(self._aside(), view, tables[table], self.schema(view))
            found[table] = _ORIGINS[view, table]
        verifies = self.views.checks.is_required or self.lake.verify is not False
        if HIDDEN in files.column_names or not all(own.keys() >= set(columns) for own in found.values()):
            return None
        return Direct(self.root, tables, found, self.schema(view, columns), scope, verifies)

    def lend(self, data: Any) -> str:
        """Make Arrow data or a data frame readable, and return the SELECT that reads it."""
        name = f"_lent_{next(self._loans)}"
        self.connection.register(name, data)
        if not self.is_the_users:
            return f"SELECT * FROM {name}"
        copy = f"CREATE SCHEMA IF NOT EXISTS _ticklake; CREATE TABLE _ticklake.{name} AS FROM {name}"
        self.connection.execute(copy).unregister(name)
        return f"SELECT * FROM _ticklake.{name}"

    def expect(self, names: Iterable[str]) -> None:
        """The names of the user's own tables, which `give` will bring."""
        for name in map(str.lower, names):
            if name in self.views.public or name.startswith("_") or name in self._given:
                raise UsageError(f"the table name {name!r} is taken: choose another")
            self._given.add(name)

    def give(self, tables: Mapping[str, Any]) -> None:
        for name, data in tables.items():
            try:
                self.connection.register(name, _with_its_index(data))
            except (duckdb.Error, TypeError, ValueError) as error:
                raise UsageError(
                    f"the table {name!r}, a {type(data).__name__}, cannot be read: "
                    "give a data frame or Arrow data that has columns"
                ) from error

    def run(self, statements: Iterable[str]) -> None:
        with self.explained():
            for statement in statements:
                self.connection.execute(statement)

    def _define(self, name: str, statement: str) -> None:
        if not self._is_on_the_engine:
            self.connection.execute(statement)
        elif name in definitions().macros:
            self._engine.define_macro(self.connection, name, statement)
        else:
            self.connection.execute(statement.replace("REPLACE ", "REPLACE TEMP ", 1))

    def _define_all(self, statements: Mapping[str, str]) -> None:
        with self.explained():
            for name, statement in statements.items():
                self._define(name, statement)

    def define(self, needs: Mapping[str, Scope]) -> None:
        self._asked |= dict.fromkeys(needs, EVERYTHING)
        self._define_all(self.views.statements(needs))

    def define_helpers(self, view: str) -> None:
        """The macros that a view's SELECT relies on."""
        self._define_all(self.views.helpers(view))

    def note_reading(self, view: str, scope: Scope, asked: Scope = EVERYTHING) -> pa.Table:
        """A view's files, for a reading that does not set the view up. They count for the remarks."""
        self._asked[view], files = asked, self.views.files(view, scope)
        if view not in self.views.tables:
            self.views.read[view] = files
        return files

    def sql(self, query: str, scope: Scope = EVERYTHING, parameters: Any = None) -> Relation | None:
        """Set up the views that a query reads, narrowed to the scope, and start it."""
        needs = Needs(self.connection, self.views, scope, self._define)
        with self.explained():
            relation = needs.run(syntax.without_its_end(query), parameters, self.parse(query, parameters))
        self._asked |= needs.asked
        self._remarks += needs.remarks
        return relation

    def days_left_out(self, parsed: pruning.Parsed) -> list[str]:
        """The remarks on a query's `ohlcv`, whose views are set up."""
        with self.explained():
            return Needs(self.connection, self.views, EVERYTHING, self._define).days_left_out(parsed)

    def select(self, select: str) -> Relation:
        with self.explained():
            return self.connection.sql(select)

    def rows(self, select: str) -> list[tuple[Any, ...]]:
        with self.explained():
            return self.connection.sql(select).fetchall()

    def batches(self, relation: Relation) -> Iterator[pa.RecordBatch]:
        with self.explained():
            return self.explaining(relation.to_arrow_reader(BATCH_ROWS))

    def passed_on(self, select: str, rows: int) -> Iterator[pa.RecordBatch]:
        """In the order of its files. With room to work ahead, DuckDB reads them on all its threads."""
        with self.explained():
            self.connection.execute("SET streaming_buffer_size = '32MB'")
            return self.explaining(self.connection.sql(select).to_arrow_reader(rows))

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
        except errors.ENGINE_ERRORS as error:
            raise errors.translate(error, self.root, self.views.public) from error
