"""One DuckDB connection, on which plans of one version of a lake are defined and run."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from itertools import count
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from ingest.common.lazy import cached_property
from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.handle import LakeHandle
from ingest.query.engine import errors
from ingest.query.engine.database import Connection, SharedDatabase, close_with, frugal, open_database
from ingest.query.engine.file_checks import FileChecks
from ingest.query.engine.source_ids import SourceLookup
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.planning.plan_warnings import plan_warnings
from ingest.query.planning.planner import Planner
from ingest.query.views.access import LocalCopies, QueryAccess
from ingest.query.views.definitions import definitions, dependencies
from ingest.query.views.statements import Definition, ViewWriter, macro_definition

Relation = duckdb.DuckDBPyRelation
BATCH_ROWS = 1 << 15
LENT_PREFIX = "_lent_"


class Database(Enum):
    """Where a session's queries run."""

    SHARED = auto()
    """The one that the lake keeps, for a session that creates only views and macros."""
    PRIVATE = auto()
    """A new one, for a session that creates tables or changes settings."""
    FRUGAL = auto()
    """A new one that sorts on disk beyond a small memory limit."""


class Session:
    """Defines views and runs SQL for one request. It connects only when it must."""

    def __init__(
        self, planner: Planner, database: Database = Database.PRIVATE, *, verify: bool = False
    ) -> None:
        """With `verify`, every file is verified before it is read, whatever the lake's own rule is."""
        self.planner = planner
        self.lake = planner.lake
        self.database = database
        self.checks = FileChecks(planner.lake, always=verify)
        self.process_id = os.getpid()
        self._plans: list[QueryPlan] = []
        self._lookups: list[SourceLookup] = []
        self._loan_numbers = count()

    @classmethod
    def on(
        cls, lake: LakeHandle, database: Database = Database.PRIVATE, *, verify: bool = False
    ) -> "Session":
        """Return a session on the version of a lake that is the newest when it is first needed."""
        return cls(Planner(lake), database, verify=verify)

    @cached_property
    def connection(self) -> Connection:
        if self.database is Database.SHARED:
            connection = SharedDatabase.of(self.lake).cursor()
        elif self.database is Database.FRUGAL:
            connection = open_database(self.lake, frugal(self.lake.resources))
        else:
            connection = open_database(self.lake, self.lake.resources)
        close_with(self, connection)
        return connection

    @cached_property
    def temporary_folder(self) -> Path:
        """A new folder, which is removed when the session goes."""
        folder = Path(tempfile.mkdtemp(prefix="ticklake-"))
        weakref.finalize(self, _remove_folder, folder, os.getpid())
        return folder

    def with_a_private_database(self) -> "Session":
        """Return a new session with this one's version, file checks and limits, even those of a SET."""
        session = Session(self.planner, Database.PRIVATE)
        session.checks = self.checks
        ((memory, threads),) = self.rows("SELECT current_setting('memory_limit'), current_setting('threads')")
        session.run([f"SET memory_limit = '{memory}'", f"SET threads = {threads}"])
        return session

    # Defining views

    def define(self, plan: QueryPlan, copies: LocalCopies | None = None) -> None:
        """Create a plan's views and macros, in the place of any with their names."""
        writer = ViewWriter(self.planner, self.access(list(plan.views.values()), copies))
        for name in plan.names_to_define():
            self._create(writer.definition(plan, name))
        self.note(plan)

    def define_names(self, names: Sequence[str], scope: Scope = EVERYTHING) -> None:
        """Plan and create some views and macros, narrowed to a scope."""
        self.define(self.planner.plan_whole(names, scope))

    def define_macro(self, name: str) -> None:
        """Create one macro of sql/. What it relies on must exist already."""
        self._create(macro_definition(name))

    def override(self, definition: Definition | None) -> None:
        """Have a view or macro, if there is one, hide that of its name for this session alone."""
        if definition is not None:
            self.run([definition.create(is_temporary=True)])

    def define_macros_of(self, view: str) -> None:
        """Create the macros that the SELECT of a view relies on."""
        for name in self.planner.plan_whole(dependencies(view)).names:
            self.define_macro(name)

    def _create(self, definition: Definition) -> None:
        is_shared = self.database is Database.SHARED
        with self.translating_errors():
            if is_shared and definition.body == definitions().macros.get(definition.name):
                SharedDatabase.of(self.lake).define_macro(
                    self.connection, definition.name, definition.create()
                )
            else:
                self.connection.execute(definition.create(is_temporary=is_shared))

    def select_of(self, plan: ViewPlan, native: bool = False) -> str:
        """Return a view's SELECT, to be put into another. It needs `define_macros_of` that view."""
        return ViewWriter(self.planner, self.access([plan])).select(plan, native)

    def access(self, plans: Sequence[ViewPlan], copies: LocalCopies | None = None) -> QueryAccess:
        """Return how the SQL of one query, which reads these views, reaches the lake."""
        verifies = self.checks.is_wanted([plan.segments for plan in plans])
        return QueryAccess(self.checks, verifies, self.lend, self._look_up_sources, copies)

    def lend(self, data: Any) -> str:
        """Make Arrow data or a data frame readable, and return the SELECT that reads it."""
        name = f"{LENT_PREFIX}{next(self._loan_numbers)}"
        self.connection.register(name, data)
        return f"SELECT * FROM {name}"

    def _look_up_sources(self, segments: pa.Table) -> SourceLookup:
        self._lookups.append(SourceLookup(segments))  # It works for as long as it is kept.
        return self._lookups[-1]

    # Warnings

    def note(self, plan: QueryPlan) -> None:
        """Have a plan count for the warnings, though its views are not defined."""
        self._plans.append(plan)

    def warnings(self) -> list[str]:
        """Return why the answers from the plans so far may mislead."""
        return plan_warnings(self.planner, self._plans)

    # Running

    def run(self, statements: Iterable[str]) -> None:
        with self.translating_errors():
            for statement in statements:
                self.connection.execute(statement)

    def relation(self, select: str) -> Relation:
        """Bind a SELECT, which runs when its rows are asked for."""
        with self.translating_errors():
            return self.connection.sql(select)

    def rows(self, select: str) -> list[tuple[Any, ...]]:
        with self.translating_errors():
            return self.connection.sql(select).fetchall()

    def table(self, select: str) -> pa.Table:
        with self.translating_errors():
            return self.connection.sql(select).to_arrow_table()

    def batches(self, relation: Relation, batch_rows: int | None = None) -> Iterator[pa.RecordBatch]:
        """Start a query, and return its rows as a stream."""
        with self.translating_errors():
            return self.drain(relation.to_arrow_reader(batch_rows or BATCH_ROWS))

    def batches_as_stored(self, select: str, batch_rows: int) -> Iterator[pa.RecordBatch]:
        """Stream rows in the order of their files. With room to work ahead, DuckDB uses all its threads."""
        self.run(["SET streaming_buffer_size = '32MB'"])
        return self.batches(self.relation(select), batch_rows)

    def drain(self, reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
        """Yield those of a running query's batches that have rows."""
        with self.translating_errors():
            yield from filter(len, reader)

    @contextmanager
    def translating_errors(self) -> Iterator[None]:
        """Turn DuckDB's errors, which Arrow passes on as its own, into ticklake's."""
        try:
            yield
        except errors.ENGINE_ERRORS as error:
            raise errors.translate(error, self.lake.root, self.planner.public_names) from error


def _remove_folder(folder: Path, owner_process_id: int) -> None:
    if os.getpid() == owner_process_id:  # A forked process must leave its parent's files alone.
        shutil.rmtree(folder, ignore_errors=True)
