"""A lake's versions: list them, keep one under a name, and go back to one."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import pyarrow as pa

from ingest.common.errors import LakeError
from ingest.common.short_repr import ShortRepr
from ingest.common.wording import did_you_mean, some_of
from ingest.lake import paths, versions
from ingest.lake.catalog import Catalog
from ingest.lake.datafile import checksums, verify
from ingest.lake.entries import NOT_COMMITTED, FileEntry, SourceEntry
from ingest.lake.history import Run
from ingest.lake.log import Change, Checkpoint
from ingest.lake.site import Site
from ingest.lake.transaction import Transaction
from ingest.sources.whereabouts import Whereabouts
from ingest.storage.location import Location

_COUNTS = ("added", "replaced", "removed")
_LOG = pa.schema(
    {"version": pa.int64(), "time": pa.timestamp("us", "UTC"), "command": pa.string()}
    | dict.fromkeys(_COUNTS, pa.int64())
    | {"tags": pa.list_(pa.string()), "kept": pa.bool_()}
)


@dataclass(frozen=True, repr=False)
class RestoreReport(ShortRepr):
    """What `restore` did or, after a dry run, would do. Each dictionary has sources' URIs by id."""

    version: int
    """The one that was gone back to."""
    added: dict[str, str] = field(default_factory=dict)
    replaced: dict[str, str] = field(default_factory=dict)
    removed: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def log(catalog: Catalog, until: versions.Version | None) -> pa.Table:
    history, tags = catalog.history, defaultdict(list)
    last = catalog.number if until is None else versions.resolve(catalog, until)
    for name, version in sorted(history.tags.items()):
        tags[version].append(name)
    # A tag may name a commit in the middle of a run, or one that is lost.
    runs = {version: Run(version, 0, "", {}) for version in tags} | {run.version: run for run in history.runs}
    rows = [
        {"version": version, "time": run.time_ns // 1000 or None, "command": run.command or None}
        | {name: run.counts.get(name, 0) if run.counts else None for name in _COUNTS}
        | {"tags": tags[version], "kept": history.is_kept(version)}
        for version, run in sorted(runs.items())
        if version <= last
    ]
    return pa.Table.from_pylist(rows, _LOG)


def tag(site: Site, name: str, version: versions.Version | None, force: bool) -> int:
    versions.require_tag_name(name)
    catalog = site.latest()
    given = site.as_of if version is None else version
    number = versions.resolve(catalog, versions.current(catalog) if given is None else given)

    def decide() -> Change:
        versions.resolve(catalog, number)  # another run may have let it expire
        if (taken := catalog.history.tags.get(name, number)) != number and not force:
            raise LakeError(f"{name!r} is the tag of version {taken}. Pass --force to move it.")
        then = versions.recorded_at(catalog, number)
        (catalog.root / paths.tagged(number)).overwrite(Checkpoint.encode(then.recorded, then.files, []))
        return Change(tags={} if catalog.history.tags.get(name) == number else {name: number})

    with Transaction(catalog, site.tables, "tag") as transaction:
        transaction.commit(decide)
    return number


def untag(site: Site, name: str) -> int:
    catalog = site.latest()
    if (number := catalog.history.tags.get(name)) is None:
        raise LakeError(f"the lake has no tag {name!r}.{did_you_mean(name, catalog.history.tags)}")
    with Transaction(catalog, site.tables, "tag") as transaction:
        transaction.commit(lambda: Change(tags={name: None}))
    return number


def restore(
    site: Site, version: versions.Version, dry_run: bool, servers: Iterable[Location]
) -> RestoreReport:
    catalog = site.to_change().latest()
    number = versions.resolve(catalog, version)
    before = catalog.snapshot.by_id()
    change, warnings = _difference(catalog, number), []
    verify(catalog.root, checksums(change.files))
    if not dry_run:
        with Transaction(catalog, site.tables, "restore") as transaction:
            copies = _Copies(catalog.root, transaction.run)

            def decide() -> Change:
                versions.resolve(catalog, number)
                before.clear()
                before.update(catalog.snapshot.by_id())
                wanted = _difference(catalog, number)
                return replace(wanted, files=list(map(copies.of, wanted.files)))

            change = transaction.commit(decide, copies.made)
        warnings = transaction.warnings
    return RestoreReport(
        number,
        added={entry.source_id: entry.uri for entry in change.sources if entry.source_id not in before},
        replaced={entry.source_id: entry.uri for entry in change.sources if entry.source_id in before},
        removed={source_id: before[source_id].uri for source_id in change.dropped},
        warnings=[*warnings, *_coming_back(change, before, Whereabouts(servers))],
    )


def _difference(catalog: Catalog, version: int) -> Change:
    """A source that has moved since stays where it was last seen."""
    now, then = catalog.snapshot, versions.snapshot_at(catalog, version)
    have, want, change = now.by_id(), then.by_id(), Change()
    files_now, files_then = now.files_by_source(have), then.files_by_source(want)
    change.dropped = sorted(have.keys() - want.keys())
    last_seen = versions.last_entries(catalog, want.keys() - have.keys(), version) | have
    for source_id, entry in want.items():
        own = have.get(source_id)
        if own and own.digest == entry.digest and _sums(files_now[source_id]) == _sums(files_then[source_id]):
            change.amended += [replace(own, hides=entry.hides)] * (own.hides != entry.hides)
            continue
        seen = last_seen.get(source_id, entry)
        change.sources.append(
            replace(entry, since=NOT_COMMITTED, uri=seen.uri, mount=seen.mount, copies=seen.copies)
        )
        change.files += files_then[source_id]
    return change


def _sums(files: list[FileEntry]) -> list[str]:
    return sorted(file.checksum for file in files)


class _Copies:
    """Restored files get new names. No path is then live twice, and an older catalog cannot retire them."""

    def __init__(self, root: Location, run: str) -> None:
        self._root, self._run = root, run
        self._editions: dict[str, str] = {}
        self._by_path: dict[str, FileEntry] = {}
        self.made: list[FileEntry] = []

    def of(self, file: FileEntry) -> FileEntry:
        old = paths.unshelved(file.path)[0]
        if old not in self._by_path:
            edition = self._editions.setdefault(file.source_id, paths.new_edition(file.source_id, self._run))
            self._by_path[old] = replace(file, path=paths.in_edition(old, edition))
            self.made.append(self._by_path[old])
            (self._root / file.path).copy_to(self._root / self._by_path[old].path)
        return self._by_path[old]


def _coming_back(change: Change, before: dict[str, SourceEntry], whereabouts: Whereabouts) -> list[str]:
    """What the next ingest would do again."""

    def is_there(entry: SourceEntry) -> bool:
        return not all(whereabouts.is_gone(place) for place in (entry.home, *entry.copies))

    files = [before[source_id].name for source_id in change.dropped if is_there(before[source_id])]
    options = []
    for entry in change.sources:
        if (undone := before.get(entry.source_id)) and is_there(undone):
            if entry.plain_digest != undone.plain_digest and whereabouts.state(entry.home, entry) != "same":
                files.append(entry.name)
            elif json.loads(entry.settings) != json.loads(undone.settings):
                options.append(entry.name)
    advice = {
        "would bring the change back, unless the file is put right or excluded": files,
        "would bring the change back, unless its options are put right": options,
    }
    return [f"the next ingest of {some_of(names, 3)} {text}" for text, names in advice.items() if names]
