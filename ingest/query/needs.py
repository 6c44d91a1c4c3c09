"""Set up the views that a statement reads, and no others.

Where the parsed query says what it reads, each view lists only the files that its conditions leave. For any
other statement DuckDB's own binder is asked, and each view that it misses is set up whole.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import duckdb

from ingest.common import timeframes
from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.errors import NoLakeError
from ingest.query import errors, pruning, syntax
from ingest.query.definitions import CATALOG_VIEWS
from ingest.query.remarks import days_left_out
from ingest.query.views import Views, macro

T = TypeVar("T")
_Kind = duckdb.StatementType
_NO_ROWS = Scope(frozenset())


class Needs:
    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        views: Views,
        scope: Scope,
        define: Callable[[str, str], None],
    ) -> None:
        """`define` carries out the statement for a name."""
        self._connection, self._views, self._scope, self._execute = connection, views, scope, define
        self.asked: dict[str, Scope] = {}
        """By each name that is read, what the query's own conditions leave of it."""
        self.remarks: list[str] = []
        self._defined: set[str] = set()

    def run(
        self, query: str, parameters: Any, parsed: pruning.Parsed | None
    ) -> duckdb.DuckDBPyRelation | None:
        """Carry out every statement, except that a last SELECT is only bound."""
        if parsed:
            tree, asked = parsed.tree, parsed.scopes
            self._define(asked)
            self.asked = {} if pruning.only_describes(tree) else asked
            self.remarks += self.days_left_out(parsed) if self.asked else []
            return self._connection.sql(query, params=parameters)
        statements = self._connection.extract_statements(query)
        for statement in statements[:-1]:
            self._run_whole(statement, None, is_last=False)
        return self._run_whole(statements[-1], parameters, is_last=True) if statements else None

    def days_left_out(self, parsed: pruning.Parsed) -> list[str]:
        if not parsed.scopes.keys() & {"ohlcv", "ohlcv_all"}:
            return []
        found: list[str] = []
        named = None if "ohlcv_all" in parsed.scopes else parsed.scopes["ohlcv"].instruments
        stored = self._views.read["bars"]["timeframe"].unique().to_pylist()
        for width in pruning.widths(parsed.tree) if stored else ():
            with suppress(*syntax.UNEXPECTED):  # as where the width is a column
                spelled = syntax.spell_expression(self._connection, width)
                ((wanted,),) = self._rows(f"SELECT _timeframe(_as_width({spelled}))")
                if not all(timeframes.makes(own, wanted) for own in stored):
                    self._execute("_days_left_out", macro("_days_left_out"))
                    found += days_left_out(self._rows, spelled, named)
        return found

    def _rows(self, select: str) -> list[tuple[Any, ...]]:
        return self._connection.execute(select).fetchall()

    def _define(self, asked: Mapping[str, Scope]) -> None:
        # The catalog's views sum over files, so dropping some would change the rows that remain. And what one
        # source hides of another does not depend on which of them a query asks for.
        needs = {
            name: self._scope
            & (EVERYTHING if name in CATALOG_VIEWS else replace(own, sources=None, formats=None))
            for name, own in asked.items()
        }
        for name, statement in self._views.statements(needs).items():
            self._execute(name, statement)
            self._defined.add(name)

    def _on_demand(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except duckdb.Error as error:
                name = (errors.unknown_table(error) or "").lower()
                if name not in self._views.public or name in self.asked:
                    raise
                self.asked[name] = EVERYTHING
                self._define({name: EVERYTHING})

    def _run_whole(self, statement: Any, parameters: Any, is_last: bool) -> duckdb.DuckDBPyRelation | None:
        connection, before, is_select = self._connection, len(self.asked), statement.type == _Kind.SELECT
        is_bound = statement.type == _Kind.PRAGMA
        with suppress(duckdb.Error):
            if is_select or statement.type in (_Kind.CALL, _Kind.COPY, _Kind.CREATE, _Kind.INSERT):
                probe = statement.query if is_select else f"EXPLAIN {statement.query}"
                self._on_demand(lambda: connection.sql(probe, params=parameters))
                is_bound = is_select or (len(self.asked) == before and statement.type != _Kind.CREATE)
        listed = self._list_the_others() if is_bound and (is_last or not is_select) else {}
        if is_last:
            return self._on_demand(lambda: connection.sql(statement.query, params=parameters))
        self._on_demand(lambda: connection.execute(statement.query))
        for name, kind in reversed(listed.items()):
            connection.execute(f"DROP {kind} IF EXISTS {name}")
        return None

    def _list_the_others(self) -> dict[str, str]:
        """A statement may list the views that it does not read, as SHOW TABLES does. Those need no files."""
        own = {name.lower() for (name,) in self._connection.execute("SHOW TABLES").fetchall()} | self._defined
        listed = {}
        with suppress(NoLakeError):
            others = dict.fromkeys((name for name in self._views.public if name not in own), _NO_ROWS)
            for name, statement in self._views.statements(others, noted=False).items():
                with suppress(
                    duckdb.BinderException, duckdb.CatalogException
                ):  # it uses a name that the user has taken
                    if name not in own:
                        self._connection.execute(statement)
                        listed[name] = self._views.kind(name)
        return listed
