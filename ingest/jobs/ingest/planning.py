"""Which sources need any work, judged from the catalog and the listing alone."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ingest.common.scope import MAX_NS
from ingest.formats import FORMATS
from ingest.formats.base import Source
from ingest.formats.inputs import InputFile
from ingest.jobs.ingest.report import SourceReport
from ingest.jobs.ingest.rules import Rules
from ingest.jobs.ingest.work import Done, Task
from ingest.lake.entries import Place, source_entry
from ingest.lake.snapshot import Snapshot
from ingest.sources import identity
from ingest.sources.whereabouts import Whereabouts


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    confirmed: list[tuple[Task, Done]] = field(default_factory=list)
    """Files that need no reading, though what the catalog says of them must change."""
    settled: list[SourceReport] = field(default_factory=list)


class Planner:
    def __init__(self, snapshot: Snapshot, rules: Rules, whereabouts: Whereabouts) -> None:
        self._table, self._rules, self._whereabouts = snapshot.sources, rules, whereabouts
        self._ids, self._formats, self._stamps = map(self._column, ("source_id", "format", "stamp"))
        self._homes = list(zip(self._column("uri"), self._column("key"), strict=True))
        # A rolling window leaves several sources at one place, and the file there is the newest's.
        by_age = self._table["arrived_ns"].to_numpy().argsort(kind="stable").tolist()
        self._rows = {self._homes[row]: row for row in by_age}
        self._copies: dict[tuple[str, str], tuple[Place, Place]] = {}
        if with_copies := snapshot.with_copies():
            rows = {source_id: row for row, source_id in enumerate(self._ids)}
            for entry in with_copies:
                for copy in entry.copies:
                    self._rows[copy.uri, entry.key] = rows[entry.source_id]
                    self._copies[copy.uri, entry.key] = copy, entry.home

    def _column(self, name: str) -> list[Any]:
        return self._table[name].to_pylist()

    def _stamp(self, place: tuple[str, str], row: int) -> str | None:
        return self._copies[place][0].stamp if place in self._copies else self._stamps[row]

    def remembered(self, file: InputFile) -> str | None:
        """The format of a file that is as it was when it was ingested."""
        row = self._rows.get(place := (file.uri, "")) if self._rows and not self._rules.force else None
        if row is not None and (self._stamp(place, row) or "").startswith(identity.file_stamp(file)):
            return self._formats[row]
        return None

    @cached_property
    def _digests(self) -> dict[tuple[Any, ...], frozenset[str]]:
        """By a file's size and all that decides how it is read."""
        found = defaultdict(set)
        names = ("bytes", "format", "key", "revision", "settings", "digest")
        for *reading, digest in zip(*map(self._column, names), strict=True):
            found[tuple(reading)].add(digest)
        return {reading: frozenset(digests) for reading, digests in found.items()}

    def plan(self, sources: Iterable[Source]) -> Plan:
        plan, sources, taken = Plan(), list(sources), set(self._ids)
        listed = {(source.file.uri, source.key) for source in sources} if self._copies else set()
        strays = self._under_other_uris(sources)
        hides = self._column("hides") if self._rules.on_overlap else None
        for source in sources:
            place, stamp = (source.file.uri, source.key), identity.stamp(source)
            row, is_copy = self._rows.get(place), place in self._copies
            if (found := strays.get(place)) is not None:
                task = self._task(source, stamp, found, False, taken)
                plan.tasks.append(replace(task, listed_as=self._homes[found][0]))
            elif (
                row is None
                or not stamp
                or self._stamp(place, row) != stamp
                or self._rules.force
                or (is_copy and self._lacks_rows(row))
            ):
                plan.tasks.append(self._task(source, stamp, row, is_copy, taken))
            elif (hides and hides[row] != self._rules.hides) or (
                is_copy and self._is_orphan(place, row, listed)
            ):
                digest = (
                    self._copies[place][0].plain_digest if is_copy else self._table["digest"][row].as_py()
                )
                plan.confirmed.append((self._task(source, stamp, row, is_copy, taken), Done(digest)))
            else:
                outcome: Any = "copy" if is_copy else "unchanged"
                plan.settled.append(SourceReport(source.name, outcome, self._ids[row], source.format))
        return plan

    def _under_other_uris(self, listed: list[Source]) -> dict[tuple[str, str], int]:
        """The rows of sources that only seem new: `repair` lost their paths, or a folder was renumbered."""
        if not self._rows or not (
            new := [own for own in listed if (own.file.uri, own.key) not in self._rows]
        ):
            return {}
        keys, found = {own.file.uri: own.key for own in listed}, {}
        in_folders = {(uri.rpartition("/")[0], key): row for row, (uri, key) in enumerate(self._homes) if key}
        for source in new:
            file, key = source.file, source.key
            row = self._rows.get((identity.RECOVERED + identity.source_id(file.legacy_uri, key), ""))
            if row is None and (row := in_folders.pop((file.uri.rpartition("/")[0], key), None)) is not None:
                home = source_entry(self._table.slice(row, 1).to_pylist()[0]).home
                has_left = keys[home.uri] != key if home.uri in keys else self._whereabouts.is_gone(home)
                row = row if has_left else None
            if row is not None:
                found[file.uri, key] = row
        return found

    def _lacks_rows(self, row: int) -> bool:
        """As `repair` marks a source that has lost a data file."""
        return self._table["revision"][row].as_py() == 0

    def _is_orphan(self, place: tuple[str, str], row: int, listed: set[tuple[str, str]]) -> bool:
        """Whether a copy is all that is left of its source's file."""
        copy, home = self._copies[place]
        is_current = copy.plain_digest == home.plain_digest
        return is_current and self._homes[row] not in listed and self._whereabouts.is_gone(home)

    def _task(
        self, source: Source, stamp: str | None, row: int | None, is_copy: bool, taken: set[str]
    ) -> Task:
        known: frozenset[str] = frozenset()
        if self._ids and not self._rules.force:
            reading = source.format, source.key, FORMATS[source.format].revision, json.dumps(source.settings)
            known = self._digests.get((source.file.size, *reading), known)
        return Task(
            source,
            identity.source_id(source.file.uri, source.key, taken) if row is None else self._ids[row],
            stamp,
            self._whereabouts.mount(source.file),
            known,
            is_known_place=row is not None or source.file.uri != source.file.legacy_uri,
            known_until_ns=MAX_NS if row is None else self._table["last_ns"][row].as_py() or MAX_NS,
            may_be_a_copy=is_copy or (row is None and bool(known)),
        )
