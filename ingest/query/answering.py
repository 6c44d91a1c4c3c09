"""From a user's SQL to its Result.

A lone SELECT that says what it reads is planned here, and runs on the database that the lake keeps. Anything
else is a script, which gets a database of its own.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import duckdb
import numpy as np

from ingest.common.errors import UsageError
from ingest.common.scope import Scope
from ingest.lake.errors import MissingFileError
from ingest.lake.handle import LakeHandle
from ingest.query.bars.calls import cut_bars_of_query, with_sessions_for_query
from ingest.query.bars.days_left_out import days_left_out_of_query
from ingest.query.bars.shortcuts import with_shortcuts_for_query
from ingest.query.books.calls import books_of_query, with_only_the_files_of_book
from ingest.query.engine.database import SharedDatabase
from ingest.query.planning import syntax
from ingest.query.planning.conditions import ConditionReader
from ingest.query.planning.constants import Constants, Parameters
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner
from ingest.query.planning.pruning import scopes_read
from ingest.query.planning.selects import Select, parse_select
from ingest.query.reading.selecting import plan_arrow_read
from ingest.query.results.result import ATTEMPTS, Result
from ingest.query.scripts import ScriptRunner
from ingest.query.session import Database, Relation, Session

_NO_ANSWER = "SELECT NULL AS done WHERE false"


class Answer(NamedTuple):
    result: Result
    warnings: list[str]


@dataclass(frozen=True)
class Question:
    """A query with all that goes with it."""

    query: str
    parameters: Parameters
    scope: Scope
    verify: bool
    frames: Mapping[str, Any]
    """The user's own data frames or Arrow data, by name."""

    @classmethod
    def of(
        cls, query: str, parameters: Parameters, scope: Scope, verify: bool, frames: Mapping[str, Any] | None
    ) -> "Question":
        """Copy a user's arguments, which may have been reused by the time that the query runs."""
        if not isinstance(frames, Mapping | None):
            raise UsageError("tables gives each frame a name, as in tables={'weights': frame}")
        return cls(query, _with_plain_numbers(deepcopy(parameters)), scope, verify, dict(frames or {}))


def _with_plain_numbers(parameters: Any) -> Any:
    """Turn NumPy's numbers, such as `frame.unix_ns.max()`, into Python's. DuckDB refuses them."""
    if isinstance(parameters, np.integer | np.floating | np.bool_):
        return parameters.item()
    if isinstance(parameters, dict):
        return {name: _with_plain_numbers(value) for name, value in parameters.items()}
    if type(parameters) in (list, tuple):
        return type(parameters)(map(_with_plain_numbers, parameters))
    return parameters


def answer(lake: LakeHandle, question: Question, attempts: int = ATTEMPTS) -> Answer:
    """Plan a query. All but its last SELECT runs now, and that when the result is read."""
    planner = Planner(lake)
    frame_names = _frame_names(planner, question)
    select = parse_select(lambda: SharedDatabase.of(lake).cursor(), question.query)
    if select is None or not _says_what_it_reads(select, {*planner.public_names, *frame_names}):
        return _run_script(planner, question, frame_names)
    try:
        return _answer_select(planner, question, select, frame_names)
    except MissingFileError:  # Another writer has just retired a file.
        if attempts == 1:
            raise
        return answer(_pinned_to_its_version(planner), question, attempts - 1)


def plan_without_running(lake: LakeHandle, question: Question) -> tuple[Planner, list[QueryPlan]]:
    """Return the plan of each statement of a query. No data file is opened."""
    planner = Planner(lake)
    runner = ScriptRunner(Session(planner), question.scope, _frame_names(planner, question))
    return planner, runner.plan_without_running(question.query, question.parameters)


def _says_what_it_reads(select: Select, table_names: set[str]) -> bool:
    with suppress(*syntax.UNEXPECTED):
        return select.says_what_it_reads(table_names)
    return False


def _answer_select(
    planner: Planner, question: Question, select: Select, frame_names: frozenset[str]
) -> Answer:
    def ask_again() -> Result:  # Only a lone SELECT is sure to do no harm if it is run twice.
        return answer(_pinned_to_its_version(planner), question).result

    if select.names_the_database:  # The shared database has only temporary views.
        return _run_script(planner, question, frame_names, ask_again)

    session = Session(planner, Database.SHARED, verify=question.verify)
    _give_frames(session, question.frames)
    constants = Constants(lambda: session.connection, question.parameters)
    reader = ConditionReader(constants, planner.symbols)
    with session.translating_errors():
        plan = planner.plan(scopes_read(select, planner.public_names, reader), question.scope)
        plan = with_only_the_files_of_book(planner, select, plan, constants)
        plan = with_sessions_for_query(planner, select, plan, constants)
        arrow_read = plan_arrow_read(session, select, plan, reader)

    @cache
    def bind() -> Relation:
        session.define(with_shortcuts_for_query(session, select, plan, constants))
        session.override(books_of_query(session, select, plan, constants))
        with session.translating_errors():
            return session.connection.sql(syntax.without_its_end(question.query), params=question.parameters)

    result = Result(session, bind, arrow_read, ask_again)
    if arrow_read:  # DuckDB binds the query only if the result is asked for in another shape.
        session.note(plan)
        return Answer(result, session.warnings())
    bind()  # A mistake in the query is reported now.
    warnings = session.warnings() + days_left_out_of_query(session, select, plan, constants)
    return Answer(result, warnings + cut_bars_of_query(planner, select, plan, constants))


def _run_script(
    planner: Planner,
    question: Question,
    frame_names: frozenset[str],
    ask_again: Callable[[], Result] | None = None,
) -> Answer:
    session = Session(planner, Database.PRIVATE, verify=question.verify)
    _give_frames(session, question.frames)
    runner = ScriptRunner(session, question.scope, frame_names)
    relation = runner.run(question.query, question.parameters)
    last_answer = session.relation(_NO_ANSWER) if relation is None else relation
    return Answer(Result(session, lambda: last_answer, ask_again=ask_again), runner.take_warnings())


def _pinned_to_its_version(planner: Planner) -> LakeHandle:
    """Return a handle of the version that a planner has read, whose files may have been retired since."""
    if not planner.has_read_the_catalog:
        return planner.lake
    return replace(planner.lake, pinned=replace(planner.version, may_be_superseded=True))


def _frame_names(planner: Planner, question: Question) -> frozenset[str]:
    names: set[str] = set()
    for name in map(str.lower, question.frames):
        if name in planner.public_names or name.startswith("_") or name in names:
            raise UsageError(f"the table name {name!r} is taken: choose another")
        names.add(name)
    return frozenset(names)


def _give_frames(session: Session, frames: Mapping[str, Any]) -> None:
    for name, data in frames.items():
        try:
            session.connection.register(name, _with_its_index(data))
        except (duckdb.Error, TypeError, ValueError) as error:
            raise UsageError(
                f"the table {name!r}, a {type(data).__name__}, cannot be read: "
                "give a data frame or Arrow data that has columns"
            ) from error


def _with_its_index(data: Any) -> Any:
    """Make columns of a pandas frame's named index.

    DuckDB leaves an index out, and its name in a subquery would then mean an outer column.
    """
    if not hasattr(data, "reset_index"):
        return data
    columns = getattr(data, "columns", ())
    named = [name for name in data.index.names if name is not None and name not in columns]
    return data.reset_index(named) if named else data
