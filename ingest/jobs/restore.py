"""Make a lake as it was at an earlier version, by a new commit."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ingest.common.short_repr import ShortRepr
from ingest.common.wording import some_of
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import FileEntry, Segment, SourceEntry, files_of
from ingest.lake.catalog.entry_tables import file_entries, sources_from_table, where
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.catalog.state import CatalogState
from ingest.lake.catalog.versions import VersionName, resolve_version
from ingest.lake.files.verification import map_files, verify, verify_all
from ingest.lake.handle import LakeHandle
from ingest.lake.transaction import Transaction
from ingest.sources.probe import PathState, SourceProbe
from ingest.storage.location import Location


@dataclass(frozen=True, repr=False)
class RestoreReport(ShortRepr):
    """What `restore` did or, after a dry run, would do. Each dictionary has sources' URIs by id."""

    version: int
    """The one that was gone back to."""
    added: dict[str, str] = field(default_factory=dict)
    replaced: dict[str, str] = field(default_factory=dict)
    removed: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Difference:
    """What must change for a lake to be as it was."""

    change: Change
    """Its segments still have the paths that their files once had."""
    with_other_rows: list[SourceEntry]
    """The entries that come back, of the sources whose rows change."""
    undone: dict[str, SourceEntry]
    """The live entries that end, by id."""


def restore(
    lake: LakeHandle, version: VersionName, dry_run: bool, servers: Iterable[Location]
) -> RestoreReport:
    lake.require_writable()
    catalog = lake.open_catalog()
    number = resolve_version(catalog, version)
    warnings = []
    if dry_run:
        difference = _find_difference(catalog.state, number)
        verify_all(catalog.root, files_of(difference.change.segments))
    else:
        with Transaction(catalog, lake.tables, "restore") as transaction:
            difference = _commit(catalog, transaction, number)
        warnings += transaction.warnings
    changed = {source.source_id: source.uri for source in difference.with_other_rows}
    undone = difference.undone
    return RestoreReport(
        number,
        added={source_id: uri for source_id, uri in changed.items() if source_id not in undone},
        replaced={source_id: uri for source_id, uri in changed.items() if source_id in undone},
        removed={source_id: undone[source_id].uri for source_id in difference.change.removed_sources},
        warnings=warnings + _warn_of_the_next_ingest(difference, SourceProbe(servers)),
    )


def _commit(catalog: Catalog, transaction: Transaction, version: int) -> _Difference:
    root = catalog.root
    namer = paths.FileNamer(transaction.run)
    copies: dict[FileEntry, FileEntry] = {}
    attempts: list[_Difference] = []

    def copy(file: FileEntry) -> None:
        """A restored file gets a new name, by a hard link where it can, so that each path has one life."""
        path = namer.new_path(paths.folder_of(file.path), paths.data_file_name(file.path).source)
        transaction.track(path)
        (root / verify(root, file)).copy_to(root / path)
        copies[file] = file._replace(path=path)

    def decide() -> Change:
        resolve_version(catalog, version)  # Another run may have let it expire.
        attempts.append(_find_difference(catalog.state, version))
        change = attempts[-1].change
        map_files(root, copy, [file for file in files_of(change.segments) if file not in copies])
        return replace(
            change, segments=[replace(segment, file=copies[segment.stored_in]) for segment in change.segments]
        )

    transaction.commit(decide)
    return attempts[-1]


def _find_difference(state: CatalogState, version: int) -> _Difference:
    lives = state.sources
    was_live = lives.is_in_version(version)
    wanted = sources_from_table(where(lives.entries, was_live & ~lives.is_live))
    undone = {
        source.source_id: source
        for source in sources_from_table(where(lives.entries, lives.is_live & ~was_live))
    }
    wanted_ids = {source.source_id for source in wanted}
    has_wanted_id = lives.is_remembered & lives.is_named(wanted_ids)
    in_order_of_ending = where(lives.entries, has_wanted_id).take(lives.ended_in[has_wanted_id].argsort())
    last_seen = {source.source_id: source for source in sources_from_table(in_order_of_ending)}

    segments, ended_files = _file_difference(state, version)
    change = Change(
        segments=segments, ended_files=ended_files, removed_sources=sorted(undone.keys() - wanted_ids)
    )
    with_other_rows = []
    for source in wanted:
        # A source that has moved since stays where it was last seen.
        seen = last_seen[source.source_id]
        restored = source.with_fixed_tie_break().replace(uri=seen.uri, mount=seen.mount, copies=seen.copies)
        live = undone.get(source.source_id)
        if live is None or _rows_version(live) != _rows_version(source):
            with_other_rows.append(restored)
            change.sources.append(restored)
        elif live.hides != source.hides:
            change.sources.append(live.replace(hides=source.hides))
    change.counts = Counter(
        "replaced" if source.source_id in undone else "added" for source in with_other_rows
    )
    change.counts.update(["removed"] * len(change.removed_sources))
    return _Difference(change, with_other_rows, undone)


def _rows_version(source: SourceEntry) -> tuple[object, ...]:
    """Return what is equal for two entries of a source only if they have the same rows."""
    return (
        source.ingested_ns,
        source.arrived_ns,
        source.digest,
        source.settings,
        source.revision,
        source.lost_files,
    )


def _file_difference(state: CatalogState, version: int) -> tuple[list[Segment], list[str]]:
    """Return the segments of the files that must come back, and the paths of the live files that must go."""

    def bytes_and_place(file: FileEntry) -> tuple[str, ...]:
        return file.checksum, paths.folder_of(file.path), paths.data_file_name(file.path).source

    lives = state.files
    was_live = lives.is_in_version(version)
    unwanted = {
        bytes_and_place(file): file.path
        for file in file_entries(where(lives.entries, lives.is_live & ~was_live))
    }
    # An earlier restore may have brought a file back already, under another name.
    wanted = [
        file.path
        for file in file_entries(where(lives.entries, was_live & ~lives.is_live))
        if unwanted.pop(bytes_and_place(file), None) is None
    ]
    segments = Snapshot(state, version).segments_of_files(wanted)
    return [segment for group in segments.values() for segment in group], list(unwanted.values())


def _warn_of_the_next_ingest(difference: _Difference, probe: SourceProbe) -> list[str]:
    """Say which of the undone changes the next ingest would make again."""

    def is_still_there(source: SourceEntry) -> bool:
        return not all(probe.is_gone(path) for path in (source.main_path, *source.copies))

    removed = (difference.undone[source_id] for source_id in difference.change.removed_sources)
    wrong_files = [source.name for source in removed if is_still_there(source)]
    wrong_options = []
    for source in difference.with_other_rows:
        undone = difference.undone.get(source.source_id)
        if undone is None or not is_still_there(undone):
            continue
        if (
            source.plain_digest != undone.plain_digest
            and probe.state(source.main_path, source) is not PathState.SAME
        ):
            wrong_files.append(source.name)
        elif json.loads(source.settings) != json.loads(undone.settings):
            wrong_options.append(source.name)
    remedies = {"the file is put right or excluded": wrong_files, "its options are put right": wrong_options}
    return [
        f"the next ingest of {some_of(names, 3)} would bring the change back, unless {remedy}"
        for remedy, names in remedies.items()
        if names
    ]
