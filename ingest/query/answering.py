"""From a user's SQL to its Result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ingest.common.scope import Scope
from ingest.lake.site import Site
from ingest.query.result import Result
from ingest.query.selecting import picked
from ingest.query.session import Relation, Session


def answer(
    site: Site, query: str, parameters: Any, scope: Scope, verify: bool, tables: Mapping[str, Any]
) -> tuple[Result, list[str]]:
    """With the remarks that go with it."""
    session = Session(site, verify=verify, is_shared=True)
    session.expect(tables)
    parsed = session.parse(query, parameters)
    session.is_shared, session.is_the_users = parsed is not None, parsed is None
    session.give(tables)

    def bind() -> Relation:
        relation = session.sql(query, scope, parameters)
        return session.select("SELECT NULL AS done WHERE false") if relation is None else relation

    def as_it_was() -> Result:
        return answer(
            replace(site, as_of=session.views.catalog.number), query, parameters, scope, verify, tables
        )[0]

    again = as_it_was if parsed and site.as_of is None else None
    if parsed and parsed.has_all_parameters and (direct := picked(session, parsed.tree, scope)):
        return Result(session, bind, direct, again), session.remarks(scope)
    return Result(session, bind(), None, again), session.remarks(scope)
