"""Run any statements that a user writes, one after another, on a private database.

The views that a statement needs are created just before it, and dropped before the next. Where its tree says
what it reads, they list only the files that its conditions leave. For any other statement DuckDB's binder is
asked, and each view that it misses is created whole.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import duckdb
import pyarrow as pa

from ingest.common.errors import TicklakeError
from ingest.common.scope import NOTHING, Scope
from ingest.common.trading_hours import TradingHours
from ingest.lake.errors import NoLakeError
from ingest.query.bars.calls import cut_bars_of_query, with_sessions_for_any_call, with_sessions_for_query
from ingest.query.bars.days_left_out import days_left_out_of_query
from ingest.query.bars.shortcuts import with_shortcuts_for_query
from ingest.query.books.calls import books_of_query, with_only_the_files_of_book
from ingest.query.connecting import PRIVATE_SCHEMA, copy_privately
from ingest.query.engine import errors
from ingest.query.planning import syntax
from ingest.query.planning.conditions import ConditionReader
from ingest.query.planning.constants import Constants, Parameters
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.plan_warnings import plan_warnings
from ingest.query.planning.pruning import scopes_read
from ingest.query.planning.selects import Select, parse_select
from ingest.query.session import LENT_PREFIX, Relation, Session
from ingest.query.sql_text import words
from ingest.query.views.statements import Definition, ViewWriter

T = TypeVar("T")
_Kind = duckdb.StatementType
_KINDS_THAT_CREATE_NOTHING = (_Kind.SELECT, _Kind.SET, _Kind.INSERT, _Kind.COPY, _Kind.UPDATE, _Kind.DELETE)
_KINDS_THAT_EXPLAIN_BINDS = (_Kind.CALL, _Kind.COPY, _Kind.CREATE, _Kind.INSERT)
_LISTS_THE_CATALOG = re.compile(
    r"\b(show|describe|pragma\w*|information_schema|(duckdb|pg|sqlite)_\w+)\b", re.I
)
_END_OF_THE_HEAD = re.compile(r"\(|\bAS\b", re.IGNORECASE)
_NAMES_THE_DATABASE = re.compile(r"(?<!:)\bmemory\b", re.IGNORECASE)  # ':memory:' attaches another one.
_WORDS_THAT_CHANGE_THE_SEARCH_PATH = frozenset({"use", "schema", "search_path"})
_CALENDAR_ARGUMENT = re.compile(r"\bcalendar\s*(?::=|=>)\s*'([^']*)'", re.IGNORECASE)


@dataclass(frozen=True)
class _UserObjects:
    """The names of what the user has created or attached, in lower case."""

    tables: set[str] = field(default_factory=set)
    views: set[str] = field(default_factory=set)
    macros: set[str] = field(default_factory=set)
    in_search_path: set[str] = field(default_factory=set)
    """Those that a bare name finds. Such a name is no longer the lake's."""


class ScriptRunner:
    """Runs statements on one session. What the user creates stays, and the lake's views come and go."""

    def __init__(self, session: Session, scope: Scope, frame_names: frozenset[str] = frozenset()) -> None:
        """`frame_names` are those of the data frames that the session's connection has been given."""
        self._session = session
        self._planner = session.planner
        self._scope = scope
        self._frame_names = frame_names
        self._user_objects: _UserObjects | None = _UserObjects()
        """None while they have to be looked up again."""
        self._database = "temp"
        """Where the views are created."""
        self._defined: dict[str, Definition] = {}
        """What the present statement has been given."""
        self._has_private_copies = False
        self._plans: list[QueryPlan] = []
        self._warnings: list[str] = []
        self._calendars: set[str] = set()
        """Those named so far, which a view or macro of the user's may ask for in a later statement."""

    def run(self, script: str, parameters: Parameters = None) -> Relation | None:
        """Carry out every statement, but only bind a last SELECT. The parameters are the last one's."""
        with self._session.translating_errors():
            statements = self._session.connection.extract_statements(syntax.without_its_end(script))
            for statement in statements[:-1]:
                self._run_one(statement, None, is_last=False)
            return self._run_one(statements[-1], parameters, is_last=True) if statements else None

    def take_warnings(self) -> list[str]:
        """Return the warnings about the statements since the last call."""
        warnings = [*plan_warnings(self._planner, self._plans), *self._warnings]
        self._plans = []
        self._warnings = []
        return list(dict.fromkeys(warnings))

    def plan_without_running(self, script: str, parameters: Parameters = None) -> list[QueryPlan]:
        """Return the plan of each statement. Only settings are carried out, since constants need them."""
        plans = []
        knows_the_settings = True
        with self._session.translating_errors():
            statements = self._session.connection.extract_statements(syntax.without_its_end(script))
            for statement in statements:
                planned = self._plan(statement.query, parameters if statement is statements[-1] else None)
                named = [name for name in self._lake_names() if name in words(statement.query)]
                if not planned and not named and len(statements) == 1:
                    named = self._names_that_binding_needs(statement, parameters)
                if planned and knows_the_settings:
                    _, plan, _ = planned
                else:
                    plan = self._planner.plan_whole(named, self._scope)
                plans.append(plan)
                if statement.type == _Kind.CREATE:
                    self._note_as_created(statement.query)
                elif statement.type == _Kind.SET and (named or not self._try_to_set(statement.query)):
                    knows_the_settings = False
        return plans

    def _names_that_binding_needs(self, statement: "duckdb.Statement", parameters: Parameters) -> list[str]:
        """Bind a SELECT to views with no files. That finds those it does not spell, and reports a typo."""
        if statement.type != _Kind.SELECT or not self._frame_names.isdisjoint(words(statement.query)):
            return []
        dry = ScriptRunner(self._session, NOTHING)
        dry._defining_what_is_missed(lambda: self._session.connection.sql(statement.query, params=parameters))
        return [name for plan in dry._plans for name in plan.asked]

    def _try_to_set(self, statement: str) -> bool:
        """Carry out a SET. Return False if it needs what an earlier statement would have created."""
        try:
            self._session.connection.execute(statement)
        except duckdb.CatalogException:
            return False
        return True

    def _note_as_created(self, statement: str) -> None:
        """Have later statements planned as if a CREATE had been run."""
        user = self._look_up_user_objects()
        head = _words_of_the_head(statement)
        (user.tables if "table" in head else user.views).update(head)

    def _run_one(
        self, statement: "duckdb.Statement", parameters: Parameters, is_last: bool
    ) -> Relation | None:
        connection = self._session.connection
        text = statement.query
        self.drop_views()
        # A temporary view can be made in any transaction and after any USE, but `memory.trades` misses it.
        if _NAMES_THE_DATABASE.search(text):
            self._database = "memory"

        self._remember_calendars(text)
        planned = self._plan(text, parameters)
        if planned:
            select, plan, constants = planned
            plan = with_sessions_for_query(self._planner, select, plan, constants)
            if self._look_up_user_objects().in_search_path.isdisjoint(plan.names):
                plan = with_shortcuts_for_query(self._session, select, plan, constants, self._copy_privately)
            self._define(plan)
            if statement.type != _Kind.EXPLAIN:
                self._replay_books(select, plan, constants)
            self._warnings += days_left_out_of_query(self._session, select, plan, constants)
            self._warnings += cut_bars_of_query(self._planner, select, plan, constants)
        elif _LISTS_THE_CATALOG.search(text) and self._define_all_it_reads(statement, parameters):
            self._define_the_rest_with_no_files()

        if is_last:
            relation = self._defining_what_is_missed(lambda: connection.sql(text, params=parameters))
        else:
            relation = None
            self._defining_what_is_missed(lambda: connection.execute(text).fetchall())
        changes_the_search_path = not _WORDS_THAT_CHANGE_THE_SEARCH_PATH.isdisjoint(words(text))
        if statement.type not in _KINDS_THAT_CREATE_NOTHING or changes_the_search_path:
            self._user_objects = None
        if statement.type == _Kind.CREATE and self._database == "memory":
            for name in _words_of_the_head(text):  # It may have replaced a view of the lake's.
                self._defined.pop(name, None)
        return relation

    def _remember_calendars(self, text: str) -> None:
        for name in _CALENDAR_ARGUMENT.findall(text):
            with suppress(TicklakeError):  # The words may be in a comment. A call reports its own error.
                TradingHours.of(calendar=name)
                self._calendars.add(name)

    def _plan(self, text: str, parameters: Parameters) -> tuple[Select, QueryPlan, Constants] | None:
        """Return None for a statement that may read a view without saying so."""
        connection = self._session.connection
        select = parse_select(lambda: connection, syntax.select_within(syntax.without_its_end(text)))
        if select is None:
            return None
        with suppress(*syntax.UNEXPECTED):
            user = self._look_up_user_objects()
            lake_names = self._lake_names()
            # DuckDB lists data frames as views.
            frame_names = self._frame_names | {name for name in words(text) if name.startswith(LENT_PREFIX)}
            opaque_names = (user.views - frame_names) | user.macros
            if select.says_what_it_reads({*lake_names, *user.tables, *frame_names}, opaque_names):
                constants = Constants(lambda: connection, parameters, has_default_settings=False)
                asked = scopes_read(select, lake_names, ConditionReader(constants, self._planner.symbols))
                plan = self._planner.plan(asked, self._scope)
                return select, with_only_the_files_of_book(self._planner, select, plan, constants), constants
        return None

    def _lake_names(self) -> list[str]:
        taken = self._look_up_user_objects().in_search_path
        return [name for name in self._planner.public_names if name not in taken]

    def _look_up_user_objects(self) -> _UserObjects:
        if self._user_objects is None:
            rows = self._session.connection.execute(_USER_OBJECTS).fetchall()
            rows = [(kind, name, is_found) for kind, name, is_found in rows if name not in self._defined]
            self._user_objects = _UserObjects(
                tables={name for kind, name, _ in rows if kind == "table"},
                views={name for kind, name, _ in rows if kind == "view"},
                macros={name for kind, name, _ in rows if kind == "macro"},
                in_search_path={name for _, name, is_found in rows if is_found},
            )
        return self._user_objects

    def _define(self, plan: QueryPlan) -> None:
        for definition in self._definitions_missing(plan):
            self._create(definition)
        self._plans.append(plan)

    def _replay_books(self, select: Select, plan: QueryPlan, constants: Constants) -> None:
        books = books_of_query(self._session, select, plan, constants)
        if books is not None:
            self._create(books)

    def _definitions_missing(self, plan: QueryPlan) -> list[Definition]:
        access = self._session.access(list(plan.views.values()))
        writer = ViewWriter(self._planner, replace(access, lend=self._copy_privately))
        taken = self._look_up_user_objects().in_search_path.intersection(self._planner.public_names)
        missing = [name for name in plan.names_to_define() if name not in {*taken, *self._defined}]
        return [writer.definition(plan, name) for name in missing]

    def _copy_privately(self, rows: pa.Table) -> str:
        self._has_private_copies = True
        return copy_privately(self._session.connection, rows)

    def _create(self, definition: Definition) -> None:
        qualified = definition._replace(name=f"{self._database}.main.{definition.name}")
        self._session.connection.execute(qualified.create(is_temporary=self._database == "temp"))
        self._defined[definition.name] = definition

    def _defining_what_is_missed(self, attempt: Callable[[], T]) -> T:
        """Try something again and again, each time with the whole view that DuckDB could not find."""
        while True:
            try:
                return attempt()
            except duckdb.Error as error:
                name = (errors.unknown_table(error) or "").lower()
                if name not in self._planner.public_names or name in self._defined:
                    raise
                before = len(self._defined)
                plan = self._planner.plan_whole([name], self._scope)
                self._define(with_sessions_for_any_call(self._planner, plan, self._calendars))
                if len(self._defined) == before:
                    raise

    def _define_all_it_reads(self, statement: "duckdb.Statement", parameters: Parameters) -> bool:
        """Create the views that a statement reads, without running it. Return False if it may read more."""
        if statement.type == _Kind.PRAGMA:
            return True
        if statement.type != _Kind.SELECT and statement.type not in _KINDS_THAT_EXPLAIN_BINDS:
            return False
        probe = statement.query if statement.type == _Kind.SELECT else f"EXPLAIN {statement.query}"
        try:
            self._defining_what_is_missed(lambda: self._session.connection.sql(probe, params=parameters))
        except duckdb.Error:
            return False
        return statement.type == _Kind.SELECT or (statement.type != _Kind.CREATE and not self._defined)

    def _define_the_rest_with_no_files(self) -> None:
        """Let a statement such as SHOW TABLES list the views that it does not read."""
        with suppress(NoLakeError):
            plan = self._planner.plan_whole(self._lake_names(), NOTHING)
            for definition in self._definitions_missing(plan):
                # A macro may use a name that the user has taken.
                with suppress(duckdb.BinderException, duckdb.CatalogException):
                    self._create(definition)

    def drop_views(self) -> None:
        """Drop what the last statement was given. Its relation cannot be run after that."""
        if not self._defined:
            return
        drops = [definition.drop(self._database) for definition in reversed(self._defined.values())]
        # Even with IF EXISTS this counts as a write, which aborts a transaction on an attached database.
        if self._has_private_copies:
            drops.append(f"DROP SCHEMA IF EXISTS {PRIVATE_SCHEMA} CASCADE")
        # In a transaction that has failed nothing can be dropped, and its ROLLBACK does that.
        with suppress(duckdb.TransactionException):
            self._session.connection.execute("; ".join(drops))
        self._defined.clear()
        self._has_private_copies = False


def _words_of_the_head(create: str) -> set[str]:
    """Return the words of a CREATE statement up to the name of what it creates."""
    return words(_END_OF_THE_HEAD.split(create)[0])


_USER_OBJECTS = """
SELECT kind, lower(name), in_search_path(database_name, schema_name) FROM (
    SELECT 'table' AS kind, table_name AS name, database_name, schema_name FROM duckdb_tables()
    UNION ALL SELECT 'view', view_name, database_name, schema_name FROM duckdb_views() WHERE NOT internal
    UNION ALL SELECT 'macro', function_name, database_name, schema_name FROM duckdb_functions()
              WHERE NOT internal AND function_type LIKE '%macro'
)
"""
