"""Leave one file in each partition whose rows fit one, and bring the files of older format versions along."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from ingest.common.errors import LakeError
from ingest.common.progress import Progress, ProgressMeter
from ingest.common.scope import Scope
from ingest.common.short_repr import ShortRepr
from ingest.common.threads import cpu_count
from ingest.formats import TABLES
from ingest.jobs.cluster.client import Cluster, connect_if_named
from ingest.jobs.cluster.merging import merge_on_cluster
from ingest.jobs.upgrade import first_format_sources, upgrade_sources
from ingest.lake.catalog.catalog import BEHIND
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import FORMAT_VERSION, FileEntry, Partition, files_of
from ingest.lake.catalog.entry_tables import file_entries, partitions_of
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.files.source_writer import Destination
from ingest.lake.handle import LakeHandle
from ingest.lake.maintenance import merge_policy
from ingest.lake.maintenance.compaction import FileRequest, Merge, MergeOutcome, MergeRunner, merge_all
from ingest.lake.maintenance.survey import has_dead_runs
from ingest.lake.transaction import Transaction

# A commit is made after so much, which bounds the memory and the work that a kill can cost.
COMMIT_FILES = 2000
COMMIT_BYTES = 1 << 30


@dataclass(frozen=True, repr=False)
class CompactReport(ShortRepr):
    """What `compact` did or, after a dry run, would do."""

    partitions: int
    """How many had files to merge, or to bring up to date."""
    files_before: int
    """How many files those partitions had."""
    files_after: int
    warnings: list[str] = field(default_factory=list)
    dry_run: bool = False


def compact(
    lake: LakeHandle, scope: Scope, dry_run: bool, scheduler: str | None, progress: Progress | None
) -> CompactReport:
    lake.require_writable()
    catalog = lake.open_catalog()
    if catalog.properties.is_behind:
        raise LakeError(f"{lake.root}: nothing is merged, since {BEHIND}")
    before = _partitions_to_compact(catalog.snapshot, scope)
    files_before = sum(map(len, before.values()))
    if dry_run or not (before or has_dead_runs(catalog)):
        files_after = sum(len(_pack(files)) for files in before.values())
        return CompactReport(len(before), files_before, files_after, dry_run=dry_run)

    with connect_if_named(scheduler) as cluster, Transaction(catalog, lake.tables, "compact") as transaction:
        upgrade_sources(transaction, first_format_sources(catalog.snapshot, scope))
        to_compact = _partitions_to_compact(catalog.snapshot, scope)
        meter = ProgressMeter(progress, sum(file.bytes for files in to_compact.values() for file in files))
        if cluster:  # A worker that is killed leaves files that nobody has named.
            transaction.may_have_untracked_files = transaction.may_have_running_workers = True
        for partitions in _batches(to_compact):
            _compact_partitions(transaction, partitions, cluster, meter)
        transaction.may_have_running_workers = False
        meter.finish()
    after = catalog.snapshot.files_with("folder", {partition.folder for partition in before})
    files_after = sum(partition in before for partition in partitions_of(after))
    return CompactReport(len(before), files_before, files_after, transaction.warnings)


def _partitions_to_compact(snapshot: Snapshot, scope: Scope) -> dict[Partition, list[FileEntry]]:
    """Return the files, in time order, of each partition in a scope that has anything to gain."""
    if scope == Scope():
        files = snapshot.files
    else:
        files = snapshot.files_with("folder", snapshot.segments_in(scope)["folder"].unique().to_pylist())
    files = files.sort_by("first_ns")
    by_partition = defaultdict(list)
    for partition, file in zip(partitions_of(files), file_entries(files), strict=True):
        by_partition[partition].append(file)
    return {
        partition: files
        for partition, files in by_partition.items()
        if len(_pack(files)) < len(files) or any(file.format_version < FORMAT_VERSION for file in files)
    }


def _pack(files: list[FileEntry]) -> list[range]:
    return merge_policy.pack([file.rows for file in files])


def _batches(partitions: dict[Partition, list[FileEntry]]) -> Iterator[list[Partition]]:
    batch: list[Partition] = []
    file_count = 0
    size = 0
    for partition, files in partitions.items():
        batch.append(partition)
        file_count += len(files)
        size += sum(file.bytes for file in files)
        if file_count >= COMMIT_FILES or size >= COMMIT_BYTES:
            yield batch
            batch = []
            file_count = size = 0
    if batch:
        yield batch


def _compact_partitions(
    transaction: Transaction, partitions: list[Partition], cluster: Cluster | None, meter: ProgressMeter
) -> None:
    run_merges = partial(merge_on_cluster, cluster) if cluster else partial(merge_all, TABLES, cpu_count())
    rewriter = transaction.new_rewriter(partial(_run_with_progress, run_merges, meter))
    warnings: list[str] = []

    def decide() -> Change:
        files = rewriter.rewrite(
            transaction.catalog.snapshot, FileRequest(merging="all", other_partitions=partitions)
        )
        warnings[:] = files.warnings
        return Change(segments=files.added, ended_files=files.ended)

    transaction.commit(decide)
    transaction.delete_uncommitted()
    transaction.warnings += warnings


def _run_with_progress(
    run_merges: MergeRunner, meter: ProgressMeter, destination: Destination, merges: list[Merge]
) -> Iterator[MergeOutcome]:
    for merge, outcome in zip(merges, run_merges(destination, merges), strict=True):
        meter.advance(sum(file.bytes for file in files_of(merge.segments)))
        yield outcome
