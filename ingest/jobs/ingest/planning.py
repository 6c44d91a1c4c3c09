"""Decide which sources need any work, from the catalog and the listing alone.

It looks up only the entries that the listed files may concern, so it does not slow down as a lake ages.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ingest.common.scope import MAX_NS
from ingest.formats import FORMATS
from ingest.formats.base import Source
from ingest.formats.inputs import InputFile
from ingest.formats.options import same_settings
from ingest.jobs.ingest.options import IngestOptions
from ingest.jobs.ingest.report import SourceReport
from ingest.jobs.ingest.tasks import FinishedTask, Task, TaskResult
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.entries import RECOVERED_SCHEME, SourceEntry, SourcePath, files_of
from ingest.lake.catalog.entry_tables import is_in, rows_with, where
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.files.verification import find_faults
from ingest.sources.identity import fingerprint, make_source_id
from ingest.sources.probe import SourceProbe
from ingest.storage.location import Location, redact

_URI_WITH_LOGIN = re.compile(r"^(https?://)[^/]*@")
_PathKey = tuple[str, str]
"""A file's URI, and a source's key in it."""


@dataclass
class IngestPlan:
    tasks: list[Task] = field(default_factory=list)
    amendments: list[FinishedTask] = field(default_factory=list)
    """Files that need no reading, though what the catalog says of them must change."""
    unchanged: list[SourceReport] = field(default_factory=list)
    faulty_files: set[str] = field(default_factory=set)
    """The data files of the tasks' sources that are missing or damaged. Only `--force` looks for them."""


class _Listed(NamedTuple):
    """What the catalog says of a source at one of its paths. It is lighter than a whole entry."""

    source_id: str
    uri: str
    key: str
    fingerprint: str | None
    settings: str
    digest: str
    revision: int
    first_revision: int | None
    lost_files: list[str]
    hides: bool
    last_ns: int | None
    copy_of: SourceEntry | None = None
    """The source, if this path is only a copy."""

    @classmethod
    def at(cls, source: SourceEntry, path: SourcePath) -> "_Listed":
        values = {name: getattr(source, name) for name in cls._fields[:-1]}
        listed = cls(**values)._replace(uri=path.uri, fingerprint=path.fingerprint, settings=path.settings)
        return listed if path.uri == source.uri else listed._replace(digest=path.plain_digest, copy_of=source)


def remembered_formats(snapshot: Snapshot, root: Location) -> Callable[[InputFile], str | None]:
    """Return what gives the format of a file below an input that is as it was when it was ingested."""
    formats: dict[tuple[str, str | None], str] = {}
    if snapshot.sources.num_rows:
        import pyarrow.compute as pc

        before_any_glob = root.at(re.split(r"[*?\[]", root.path)[0]).uri
        is_below = np.asarray(pc.starts_with(snapshot.sources["uri"], before_any_glob))
        columns = where(
            snapshot.sources.select(["uri", "fingerprint", "format", "key"]), is_below
        ).to_pydict()
        for uri, file_fingerprint, format_name, key in zip(*columns.values(), strict=True):
            if not key:
                formats[uri, file_fingerprint] = format_name
        for source in snapshot.sources_with_copies:
            formats |= {
                (copy.uri, copy.fingerprint): source.format for copy in source.copies if not source.key
            }
    return lambda file: formats.get((file.uri, fingerprint(file))) if formats and file.version else None


class IngestPlanner:
    def __init__(self, catalog: Catalog, options: IngestOptions, probe: SourceProbe) -> None:
        self._root = catalog.root
        self._snapshot = catalog.snapshot
        self._options = options
        self._probe = probe
        self._last_settings: tuple[object, str] = (None, "")

    def plan(self, sources: Sequence[Source], may_reuse: bool = True) -> IngestPlan:
        plan = IngestPlan()
        listed = self._look_up(sources)
        elsewhere = self._find_under_other_uris(sources, listed)
        paths_in_run = {(source.file.uri, source.key) for source in sources} if listed else set()
        to_read: list[tuple[Source, _Listed | None]] = []
        for source in sources:
            path = source.file.uri, source.key
            known = listed.get(path)
            if known is None or self._must_read(source, known):
                to_read.append((source, known or elsewhere.get(path)))
            elif self._options.hides(known.hides) != known.hides or self._is_last_copy(known, paths_in_run):
                result = TaskResult(digest=known.digest, fingerprint=known.fingerprint)
                plan.amendments.append(FinishedTask(self._make_task(source, known, known.source_id), result))
            else:
                outcome = "copy" if known.copy_of else "unchanged"
                plan.unchanged.append(SourceReport(source.name, outcome, known.source_id, source.format))  # type: ignore[arg-type]
        if to_read:
            self._add_tasks(plan, to_read, may_reuse)
        return plan

    def _look_up(self, sources: Sequence[Source]) -> dict[_PathKey, _Listed]:
        if not self._snapshot.sources.num_rows:
            return {}
        rows = rows_with(self._snapshot.sources, "uri", {source.file.uri for source in sources})
        # A rolling window leaves several sources at one path, and the file there is the newest's.
        oldest_first = rows.select(_Listed._fields[:-1]).take(
            np.argsort(rows["arrived_ns"].to_numpy(), kind="stable")
        )
        listed = {(row.uri, row.key): row for row in map(_Listed, *oldest_first.to_pydict().values())}
        for entry in self._snapshot.sources_with_copies:
            listed |= {(copy.uri, entry.key): _Listed.at(entry, copy) for copy in entry.copies}
        return listed

    def _must_read(self, source: Source, known: _Listed) -> bool:
        if self._options.force or known.lost_files or known.revision != FORMATS[source.format].revision:
            return True
        if known.fingerprint is None or known.fingerprint != fingerprint(source.file):
            return True
        is_spelled_alike = known.settings == self._settings_json(source)
        return not is_spelled_alike and not same_settings(json.loads(known.settings), source.settings)

    def _settings_json(self, source: Source) -> str:
        """Thousands of files in a row mostly share their settings, so the last answer is kept."""
        if self._last_settings[0] is not source.settings:
            self._last_settings = source.settings, json.dumps(source.settings)
        return self._last_settings[1]

    def _is_last_copy(self, known: _Listed, paths_in_run: Collection[_PathKey]) -> bool:
        """Tell whether a copy is all that is left of its source's file, and so becomes its main path."""
        source = known.copy_of
        if source is None or known.digest != source.plain_digest or (source.uri, source.key) in paths_in_run:
            return False
        return self._probe.is_gone(source.main_path)

    def _find_under_other_uris(
        self, sources: Sequence[Source], listed: Collection[_PathKey]
    ) -> dict[_PathKey, _Listed]:
        """Find the sources that only seem new: a repair lost their paths, or a folder was renumbered.

        Or an earlier release stored them with a password.
        """
        new = [source for source in sources if (source.file.uri, source.key) not in listed]
        if not new or not self._snapshot.sources.num_rows:
            return {}
        recovered_uris = {
            RECOVERED_SCHEME + make_source_id(source.file.legacy_uri, source.key): source for source in new
        }
        has_remote = any(not source.file.tree.location.is_local for source in new)
        matches = self._stored_with_a_login() if has_remote else {}
        for entry in self._snapshot.sources_with("uri", recovered_uris):
            source = recovered_uris[entry.uri]
            matches[source.file.uri, source.key] = _Listed.at(entry, entry.main_path)

        keys_now = {source.file.uri: source.key for source in sources}
        with_same_key = self._snapshot.sources_with("key", {source.key for source in new if source.key})
        by_folder = {(entry.uri.rpartition("/")[0], entry.key): entry for entry in with_same_key}
        for source in new:
            earlier = by_folder.pop((source.file.uri.rpartition("/")[0], source.key), None)
            if earlier is None:
                continue
            if earlier.uri in keys_now:
                has_left = keys_now[earlier.uri] != earlier.key
            else:
                has_left = self._probe.is_gone(earlier.main_path)
            if has_left:
                matches.setdefault((source.file.uri, source.key), _Listed.at(earlier, earlier.main_path))
        return matches

    def _stored_with_a_login(self) -> dict[_PathKey, _Listed]:
        """Return the paths whose URIs have a login, by the URI that each has today.

        Releases up to 0.2 left a web login in the URI if it had a space. It may have been changed since.
        """
        import pyarrow.compute as pc

        uris = self._snapshot.sources["uri"]
        with_login = uris.filter(pc.match_substring_regex(uris, _URI_WITH_LOGIN.pattern)).to_pylist()
        entries = [*self._snapshot.sources_with("uri", with_login), *self._snapshot.sources_with_copies]
        return {
            (redact(_URI_WITH_LOGIN.sub(r"\1", path.uri)), entry.key): _Listed.at(entry, path)
            for entry in sorted(entries, key=lambda entry: entry.arrived_ns)
            for path in (*entry.copies, entry.main_path)
            if _URI_WITH_LOGIN.match(path.uri)
        }

    def _add_tasks(
        self, plan: IngestPlan, to_read: list[tuple[Source, _Listed | None]], may_reuse: bool
    ) -> None:
        known_ids = {known.source_id for _, known in to_read if known}
        stored = self._snapshot.segments_of_sources(known_ids)
        if self._options.force:
            files = files_of(segment for segments in stored.values() for segment in segments)
            plan.faulty_files = set(find_faults(self._root, files))
        digests = self._known_digests([source for source, _ in to_read])
        new_ids = free_source_ids(self._snapshot, [source for source, known in to_read if not known])
        for source, known in to_read:
            source_id = known.source_id if known else new_ids[source.file.uri, source.key]
            # A file of format version 1 may lack rows that are derived today, and describes no source.
            reusable = [
                segment
                for segment in (stored[source_id] if known and may_reuse else ())
                if segment.stored_in.format_version > 1 and segment.stored_in.path not in plan.faulty_files
            ]
            reading = source.file.size, source.format, source.key, self._settings_json(source)
            known_digests = digests.get(reading, frozenset())
            may_be_a_copy = known.copy_of is not None if known else bool(known_digests)
            task = self._make_task(source, known, source_id)
            plan.tasks.append(
                replace(task, reusable=reusable, known_digests=known_digests, may_be_a_copy=may_be_a_copy)
            )

    def _known_digests(self, sources: Sequence[Source]) -> dict[tuple[object, ...], frozenset[str]]:
        """Return the digests that need no decoding, by a file's size and all that decides how it is read."""
        table = self._snapshot.sources
        if self._options.force or not table.num_rows:
            return {}
        columns = ["bytes", "format", "key", "settings", "digest", "revision", "lost_files"]
        has_size = np.isin(table["bytes"].to_numpy(), [source.file.size for source in sources])
        digests = defaultdict(set)
        for size, format_name, key, settings, digest, revision, lost_files in zip(
            *where(table.select(columns), has_size).to_pydict().values(), strict=True
        ):
            if revision == FORMATS[format_name].revision and not lost_files:
                digests[size, format_name, key, settings].add(digest)
        return {reading: frozenset(values) for reading, values in digests.items()}

    def _make_task(self, source: Source, known: _Listed | None, source_id: str) -> Task:
        until_ns = None
        if known is not None:
            has_same_zone = json.loads(known.settings).get("timezone") == source.settings.get("timezone")
            until_ns = known.last_ns if has_same_zone and known.last_ns is not None else MAX_NS
        elif source.file.uri != source.file.legacy_uri:
            until_ns = MAX_NS
        return Task(
            source=source,
            source_id=source_id,
            hides=self._options.hides(known.hides if known else False),
            first_revision=known.first_revision if known else None,
            strict=self._options.strict,
            mount=self._probe.mount(source.file),
            count_days_until_ns=until_ns,
            listed_as=known.uri if known and known.uri != source.file.uri else None,
        )


def free_source_ids(snapshot: Snapshot, sources: Sequence[Source]) -> dict[_PathKey, str]:
    """Return for each source an id that the lake does not have."""
    ids = {(source.file.uri, source.key): make_source_id(source.file.uri, source.key) for source in sources}
    live_ids = snapshot.sources["source_id"]
    if is_in(live_ids, ids.values()).any():  # A source has moved away from one of the paths.
        taken = set(live_ids.to_pylist())
        ids = {path: make_source_id(*path, taken) for path in ids}
    return ids
