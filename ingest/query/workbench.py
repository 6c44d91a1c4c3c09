"""A DuckDB database that is kept, with every view over one version of the lake."""

from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.handle import LakeHandle
from ingest.query.remarks import remarks
from ingest.query.result import Result
from ingest.query.session import Session
from ingest.query.syntax import without_its_end


class Workbench:
    def __init__(self, lake: LakeHandle, scope: Scope) -> None:
        self.session, self._scope = Session(lake), scope
        self.session.is_the_users = self.session.views.outlasts_changes = True
        self.session.define(dict.fromkeys(self.session.views.public, scope))

    def remarks(self, query: str | None = None) -> list[str]:
        """On the whole lake, or on what a query reads."""
        views = self.session.views
        if query is None:
            return remarks(views, self._scope, dict.fromkeys(views.read, EVERYTHING))
        if (parsed := self.session.parse(query, None)) is None:
            return []
        views.read = {}
        views.note({name: self._scope & own for name, own in parsed.scopes.items()})
        return [*remarks(views, self._scope, parsed.scopes), *self.session.days_left_out(parsed)]

    def sql(self, query: str) -> Result | None:
        """None for a statement with no answer."""
        relation = self.session.select(without_its_end(query))
        return None if relation is None else Result(self.session, relation)
