"""The CREATE statements for the views and macros that a query needs, over the lake as it is."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache

import pyarrow as pa

from ingest.common.lazy import cached_property
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, Scope
from ingest.common.tables import BOOK
from ingest.lake.catalog.entry_tables import SOURCES, rows_with, within
from ingest.lake.handle import LakeHandle, LakeVersion
from ingest.lake.overlaps.book_sources import choose_book_sources
from ingest.lake.overlaps.visibility import Visibility
from ingest.query.definitions import (
    CATALOG_VIEWS,
    TABLE_MACROS,
    definitions,
    identifier,
    literal,
    market_views,
    words,
)
from ingest.query.file_checks import FileChecks
from ingest.query.scans import FileAccess, scan_files, sql_type
from ingest.query.source_ids import SourceLookup
from ingest.storage.location import Location

logger = logging.getLogger(__name__)

_SOURCE_COLUMNS = [name for name in SOURCES.names if name != "copies"]
_OF_THE_CATALOG = (*CATALOG_VIEWS, "_files", "_replays", "_wanted")


def union(view: str, scans: Mapping[str, str], native: bool = False) -> str:
    """A market view, from the scan of each stored table that feeds it."""
    known = definitions()
    columns = known.market[view]
    nulls = ", ".join(f"NULL::{kind} AS {identifier(name)}" for name, kind in columns.items())
    parts = [f"SELECT {nulls} WHERE false"]
    wanted = "|".join([*columns, *(["native_.*"] if native else [])])
    for table, scan in scans.items():
        part = _with(table, stored(table, scan), known.selects[f"{view}_from_{table}"])
        parts.append(f"SELECT COLUMNS('^(?:{wanted})$') FROM ({part})")
    typed = ", ".join(f"{identifier(name)}::{kind} AS {identifier(name)}" for name, kind in columns.items())
    return f"SELECT * REPLACE ({typed}) FROM (\n" + "\nUNION ALL BY NAME\n".join(parts) + ")"


def stored(table: str, scan: str) -> str:
    """A stored table's view: its scan, with any columns that its format's SQL adds."""
    select = definitions().selects.get(table)
    return _with("stored_rows", scan, select) if select else scan


def _with(name: str, relation: str, select: str) -> str:
    return f"WITH {name} AS NOT MATERIALIZED ({relation})\n{select}"


def macro(name: str) -> str:
    return f"CREATE OR REPLACE MACRO {name}{definitions().macros[name]}"


def as_values(rows: pa.Table) -> str:
    """A table spelled out in SQL, for a client that has no ticklake."""
    records = rows.to_pylist(maps_as_pydicts="strict")
    row = ", ".join(f"{identifier(field.name)} {sql_type(field.type)}" for field in rows.schema)
    return f"SELECT unnest({literal(json.dumps(records))}::JSON::STRUCT({row})[], max_depth := 2)"


def _bounds(scope: Scope) -> str:
    own = scope & Scope(None, MIN_NS // DAY_NS, MAX_NS // DAY_NS, MIN_NS, MAX_NS)
    times = f"{-(-(own.first_ns or 0) // 1000)} AS start_us, {(own.last_ns or 0) // 1000} AS end_us"
    return f"SELECT {times}, {own.first_day} AS start_day, {own.last_day} AS end_day"


class Views:
    def __init__(
        self,
        lake: LakeHandle,
        lend: Callable[[pa.Table], str] = as_values,
        verify: bool = False,
        look_up_sources: Callable[[pa.Table], SourceLookup] | None = None,
    ) -> None:
        """`lend` gives a SELECT for a table in memory. With `verify`, no file is listed until it is checked.

        With no `look_up_sources`, the SQL is for a DuckDB client that has no ticklake.
        """
        self._lake, self.tables, self._lend = lake, lake.tables, lend
        self.checks = FileChecks(lake, verify)
        self._look_up_sources = look_up_sources
        self._last_fed: tuple[str, Scope, pa.Table] = "", Scope(), None
        self.read: dict[str, pa.Table] = {}
        """The files behind each market view that has been set up."""
        self.copies: tuple[Location, set[str]] | None = None
        """A local folder that has these files of a remote lake."""
        self.outlasts_changes = False
        """Whether files are read in the slower way that still finds them once they are retired."""
        self.public = [*market_views(), *CATALOG_VIEWS, *TABLE_MACROS, *lake.tables]

    @cached_property
    def version(self) -> LakeVersion:
        """Read once, and only for a query that names a view."""
        return self._lake.version_to_read()

    @property
    def has_opened(self) -> bool:
        return "version" in vars(self)

    @property
    def visibility(self) -> Visibility:
        return Visibility(self.tables, self.version.snapshot.arrivals)

    def reach(self, needs: Mapping[str, Scope]) -> dict[str, Scope]:
        """These names, after whatever they use, each with a scope that holds every use of it."""
        scopes: dict[str, Scope] = {}

        def visit(name: str, scope: Scope) -> None:
            for used in self._uses(name):
                visit(used, scope)
            scopes[name] = scopes.get(name, scope) | scope

        for name, scope in needs.items():
            visit(name, scope)
        return scopes

    def statements(self, needs: Mapping[str, Scope], noted: bool = True) -> dict[str, str]:
        """By name, what defines each for at least its scope. If `noted`, their files count as read."""
        if noted:
            self.note(needs)
        return {name: self._statement(name, scope) for name, scope in self.reach(needs).items()}

    def note(self, needs: Mapping[str, Scope]) -> None:
        reached = self.reach(needs).items()
        self.read |= {name: self.files(name, own) for name, own in reached if name in market_views()}

    @staticmethod
    def kind(name: str) -> str:
        macro = definitions().macros.get(name)
        if macro is None:
            return "MACRO TABLE" if name.startswith("_") else "VIEW"
        return "MACRO TABLE" if " AS TABLE" in macro else "MACRO"

    @staticmethod
    @cache
    def _uses(name: str) -> Iterable[str]:
        known = definitions()
        if name in known.macros:
            names = {*known.macros, *known.market, *_OF_THE_CATALOG[len(CATALOG_VIEWS) :]}
            return sorted(words(re.sub("'[^']*'", "", known.macros[name])) & names - {name})
        texts = [
            text for part, text in known.selects.items() if part == name or part.startswith(f"{name}_from_")
        ]
        return sorted(words(" ".join(texts)) & {macro for macro in known.macros if macro.startswith("_")})

    def _statement(self, name: str, scope: Scope) -> str:
        if name in definitions().macros:
            return macro(name)
        if name.startswith("_"):  # as a view, SHOW TABLES would list it
            return f"CREATE OR REPLACE MACRO {name}() AS TABLE\n{self.select(name, scope)}"
        return f"CREATE OR REPLACE VIEW {name} AS\n{self.select(name, scope)}"

    def helpers(self, name: str) -> dict[str, str]:
        """The statements that `select(name)` relies on."""
        return self.statements(dict.fromkeys(self._uses(name), Scope()))

    def files(self, name: str, scope: Scope) -> pa.Table:
        """The files behind a market view or a stored table."""
        if self._last_fed[:2] != (name, scope):
            files, rest = (
                self.version.snapshot.segments_of_instruments(scope.instruments),
                replace(scope, instruments=None),
            )
            if name in self.tables:
                return rows_with(within(files, rest), "table", [name])
            self._last_fed = name, scope, self.visibility.plan_segments(files, name, rest)
        return self._last_fed[2]

    def select(self, name: str, scope: Scope, native: bool = False) -> str:
        if name.startswith("_") and name != "_wanted":
            scope = scope.all_time
        if name in _OF_THE_CATALOG:
            return self._catalog_view(name, scope)
        return self.select_from(name, self.files(name, scope), scope, native)

    def select_from(self, name: str, files: pa.Table, scope: Scope, native: bool = False) -> str:
        """Of some of the files behind a market view or a stored table."""
        logger.debug("%s reads %d segments of %d files", name, files.num_rows, len(files["path"].unique()))
        if files.num_rows and self._look_up_sources is not None and not self.outlasts_changes:
            files = self.checks.verify(self.version, files, self.read.values())
        elif files.num_rows and self._look_up_sources is None:
            files = self.checks.locate(self.version, files)
        if name in self.tables:
            return stored(name, self._scan(name, files, scope))
        scans = {
            table: self._scan(table, rows_with(files, "table", [table]), scope)
            for table in sorted(files["table"].unique().to_pylist())
        }
        return union(name, scans, native)

    def _scan(self, name: str, files: pa.Table, scope: Scope) -> str:
        table, headers = self.tables[name], {}
        if table.constants and files.num_rows:
            sources = rows_with(
                self.version.snapshot.sources, "source_id", files["source_id"].unique().to_pylist()
            )
            headers = dict(zip(sources["source_id"].to_pylist(), sources["header"].to_pylist(), strict=True))
        root = self.version.root
        if self.copies and self.copies[1].issuperset(files["path"].to_pylist()):
            root = self.copies[0]
        is_direct = self._look_up_sources is None or (root.is_local and not self.outlasts_changes)
        access = FileAccess(
            root=root if is_direct else None,
            verifies_on_open=self.outlasts_changes and self.checks.is_wanted(files, self.read.values()),
            look_up_sources=self._look_up_sources,
        )
        return scan_files(access, table, files, scope, headers)

    def _catalog_view(self, name: str, scope: Scope) -> str:
        snapshot, select = self.version.snapshot, definitions().selects[name]
        if name == "_replays":
            return _with(
                "catalog_replays",
                self._lend(choose_book_sources(self.files(BOOK, scope), snapshot.arrivals())),
                select,
            )
        if name == "_wanted":
            return _with("catalog_wanted", _bounds(scope), select)
        files, sources = within(snapshot.segments_of_instruments(scope.instruments), scope), snapshot.sources
        if (
            name == "files" and scope != Scope()
        ):  # A file is listed whole, whichever of its segments are in scope.
            files = rows_with(
                snapshot.segments_of_instruments(scope.instruments), "path", files["path"].to_pylist()
            )
        if name not in ("sources", "instruments"):
            return _with("catalog_files", self._lend(files), select)
        if scope != Scope():
            sources = rows_with(sources, "source_id", files["source_id"].to_pylist())
        if name == "sources":
            return _with("catalog_sources", self._lend(sources.select(_SOURCE_COLUMNS)), select)
        sources = sources.select(["source_id", "format", "instruments", "last_ns", "header", "settings"])
        select = _with("catalog_files", self._lend(files), select)
        return _with("catalog_sources", self._lend(sources), f"FROM ({select})")


def script(views: Views, scope: Scope) -> str:
    """Every view and macro, for a DuckDB client that has no ticklake."""
    statements = ["SET TimeZone = 'UTC'", *views.statements(dict.fromkeys(views.public, scope)).values()]
    head = "-- The views of a ticklake lake as it is now. Make them again after it changes or moves.\n"
    return head + "".join(f"\n{statement};\n" for statement in statements)
