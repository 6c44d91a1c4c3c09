"""Take things out of a lake: sources that are no longer wanted, and files that have been kept long enough."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from ingest.common.short_repr import ShortRepr
from ingest.common.wording import some_of
from ingest.lake import paths
from ingest.lake.catalog.catalog import BEHIND
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import files_of
from ingest.lake.handle import LakeHandle
from ingest.lake.maintenance.compaction import FileRequest
from ingest.lake.maintenance.expiry import plan_expiry
from ingest.lake.maintenance.survey import has_dead_runs, survey_lake
from ingest.lake.transaction import Transaction
from ingest.sources.lookup import find_sources
from ingest.storage.location import PathLike


@dataclass(frozen=True, repr=False)
class CleanReport(ShortRepr):
    """What `remove` retired or `vacuum` deleted or, after a dry run, would."""

    files: list[str]
    """Relative to the lake."""
    bytes: int
    sources: dict[str, str] = field(default_factory=dict)
    """The URI of each source, by id."""
    warnings: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    """What `vacuum` moved out of the table folders, and keeps for as long as retired files."""


def remove(lake: LakeHandle, names: Sequence[PathLike], dry_run: bool) -> CleanReport:
    lake.require_writable()
    catalog = lake.open_catalog()
    if not dry_run and has_dead_runs(catalog):
        # A transaction clears up as it begins. That comes first: this very removal may have been cut off.
        with Transaction(catalog, lake.tables, "remove"):
            pass
    lives = catalog.state.sources
    former_uris = set(lives.entries["uri"].filter(lives.is_ended).to_pylist())
    sources = find_sources(catalog.snapshot, names, by_copies=False, former_uris=former_uris)
    uris = {source.source_id: source.uri for source in sources}
    segments = [segment for group in catalog.snapshot.segments_of_sources(uris).values() for segment in group]

    warnings = []
    if not dry_run:
        with Transaction(catalog, lake.tables, "remove") as transaction:
            _remove_sources(transaction, list(uris))
        warnings += transaction.warnings
    for source in sources:
        if source.copies:
            copies = some_of(copy.uri for copy in source.copies)
            warnings.append(
                f"copies depended on {source.name}, and their rows go too until one is ingested: {copies}"
            )
    if catalog.properties.is_behind:
        warnings.append(BEHIND)
    size = sum(segment.bytes for segment in segments)
    return CleanReport([file.path for file in files_of(segments)], size, uris, warnings)


def _remove_sources(transaction: Transaction, source_ids: list[str]) -> None:
    rewriter = transaction.new_rewriter()

    def decide() -> Change:
        snapshot = transaction.catalog.snapshot
        present = list(snapshot.sources_by_id(source_ids))
        dropped = [segment for group in snapshot.segments_of_sources(present).values() for segment in group]
        files = rewriter.rewrite(snapshot, FileRequest(dropped=dropped, merging="none"))
        counts = Counter(["removed"] * len(present))
        return Change(removed_sources=present, segments=files.added, ended_files=files.ended, counts=counts)

    transaction.commit(decide)


def vacuum(lake: LakeHandle, keep_days: float | None, dry_run: bool) -> CleanReport:
    lake.require_writable()
    catalog = lake.open_catalog()
    warnings = []
    if dry_run or not catalog.exists:
        survey = survey_lake(catalog, lake.tables)
        is_behind = catalog.properties.is_behind or survey.suggests_lost_commits
        deleted = {} if is_behind else plan_expiry(catalog, keep_days).files
    else:
        with Transaction(catalog, lake.tables, "vacuum", sweeps=False) as transaction:
            survey = transaction.sweep()
            deleted = transaction.expire(keep_days)
            transaction.delete_unused_summaries()
        is_behind = catalog.properties.is_behind
        warnings += transaction.warnings
    if is_behind:
        warnings.append(f"nothing is deleted, since {BEHIND}")
    else:
        deleted |= {path: survey.sizes[path] for path in survey.drafts}
    set_aside = sorted({*survey.orphans, *survey.unmoved}.difference(map(paths.live_path, deleted)))
    return CleanReport(sorted(deleted), sum(deleted.values()), warnings=warnings, set_aside=set_aside)
