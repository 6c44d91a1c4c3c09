"""The database behind `ticklake shell`. It is kept between statements, and sees one version of the lake."""

from dataclasses import replace

from ingest.common.scope import Scope
from ingest.lake.handle import LakeHandle
from ingest.query.results.result import Result, result_of
from ingest.query.scripts import ScriptRunner
from ingest.query.session import Session

_COLUMNS_OF_EACH_TABLE = """
    SELECT table_name, list(column_name) FROM duckdb_columns()
    WHERE NOT internal AND schema_name = 'main' GROUP BY 1
"""


class Workbench:
    def __init__(self, lake: LakeHandle, scope: Scope, timezone: str | None = None) -> None:
        """`timezone` is the zone in which answers show their times."""
        self._timezone = timezone
        version = replace(lake.version_to_read(), may_be_superseded=True)
        self._session = Session.on(replace(lake, pinned=version))
        self._runner = ScriptRunner(self._session, scope)

    def sql(self, script: str) -> tuple[Result | None, list[str]]:
        """Run some statements, and return the last one's answer, if it has one, and the warnings.

        The answer can be read until the next call.
        """
        relation = self._runner.run(script)
        result = None if relation is None else result_of(self._session, relation)._shown_in(self._timezone)
        return result, self._runner.take_warnings()

    def instruments(self) -> list[str]:
        return sorted(self._session.planner.snapshot.instruments)

    def columns_by_table(self) -> dict[str, list[str]]:
        """Return the columns of the lake's views, and of the user's own tables and views."""
        result, _ = self.sql(_COLUMNS_OF_EACH_TABLE)
        assert result is not None
        return dict(zip(*result.to_arrow().to_pydict().values(), strict=True))
