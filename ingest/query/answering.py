"""From a user's SQL to its Result."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from ingest.common.errors import UsageError
from ingest.common.scope import Scope
from ingest.lake.errors import MissingFileError
from ingest.lake.handle import LakeHandle
from ingest.query.result import ATTEMPTS, Result
from ingest.query.selecting import picked
from ingest.query.session import Relation, Session


@dataclass(frozen=True)
class _Question:
    query: str
    parameters: Any
    scope: Scope
    verify: bool
    tables: Mapping[str, Any]

    def ask(self, lake: LakeHandle, attempts: int = ATTEMPTS) -> tuple[Result, list[str]]:
        session = Session(lake, verify=self.verify, is_shared=True)
        session.expect(self.tables)
        parsed = session.parse(self.query, self.parameters)
        session.is_shared, session.is_the_users = parsed is not None, parsed is None
        session.give(self.tables)

        def bind() -> Relation:
            relation = session.sql(self.query, self.scope, self.parameters)
            return session.select("SELECT NULL AS done WHERE false") if relation is None else relation

        def as_it_was() -> LakeHandle:
            if not session.views.has_opened:
                return lake
            return replace(lake, pinned=replace(session.views.version, may_be_superseded=True))

        # Only a lone SELECT is sure to do no harm if it is run twice.
        again = (lambda: self.ask(as_it_was())[0]) if parsed else None
        direct = picked(session, parsed.tree, self.scope) if parsed and parsed.has_all_parameters else None
        try:
            return Result(session, bind if direct else bind(), direct, again), session.remarks(self.scope)
        except MissingFileError:  # another writer has just retired a file
            if not parsed or attempts == 1:
                raise
            return self.ask(as_it_was(), attempts - 1)


def answer(
    lake: LakeHandle,
    query: str,
    parameters: Any,
    scope: Scope,
    verify: bool,
    tables: Mapping[str, Any] | None,
) -> tuple[Result, list[str]]:
    """With the remarks that go with it. It runs later, when the caller may have reused its arguments."""
    if not isinstance(tables, Mapping | None):
        raise UsageError("tables gives each frame a name, as in tables={'weights': frame}")
    return _Question(query, deepcopy(parameters), scope, verify, dict(tables or {})).ask(lake)
