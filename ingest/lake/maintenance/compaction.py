"""Work out the files that a commit adds and ends, and write the new ones.

The table folders hold only live rows, so that other programs can read them. So a commit that drops some of a
file's segments writes the others again. It also writes the staged segments, and merges small files.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from ingest.common.tables import StoredTable
from ingest.lake import paths
from ingest.lake.catalog.entries import FORMAT_VERSION, FileEntry, Partition, Segment, SourceEntry
from ingest.lake.catalog.entry_tables import file_entries, partitions_of
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.errors import DataFileError
from ingest.lake.files.merging import merge_segments
from ingest.lake.files.source_writer import Destination
from ingest.lake.files.verification import REMOTE_THREADS
from ingest.lake.maintenance import merge_policy

Merging = Literal["none", "small files", "all"]
SPARE_MERGED_FILES = 8
BACKLOG_FILES = 8
"""A partition with more files than this is merged whatever that costs."""


@dataclass(kw_only=True)
class FileRequest:
    """What a commit wants done with the lake's segments."""

    added: list[Segment] = field(default_factory=list)
    """Staged segments, and those of files that the catalog does not have yet."""
    dropped: list[Segment] = field(default_factory=list)
    sources: Mapping[str, SourceEntry] = field(default_factory=dict)
    """The entries that the commit adds or changes."""
    merging: Merging = "small files"
    other_partitions: Collection[Partition] = ()
    """Partitions to merge, besides those that gain or lose segments."""
    merges_files_of_this_run: bool = False
    """Whether the small files that this run has written to one partition become one."""


@dataclass
class FileChanges:
    added: list[Segment] = field(default_factory=list)
    ended: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Merge(NamedTuple):
    """What goes into one new file."""

    segments: list[Segment]
    sources: Mapping[str, SourceEntry]
    """The entries of the sources that the segments describe."""

    @property
    def key(self) -> tuple[object, ...]:
        """It is the same for two merges of the same rows."""
        return tuple(
            (segment.source_id, segment.file or segment.staged, segment.first_row)
            for segment in self.segments
        )


MergeOutcome = list[Segment] | DataFileError
"""The new file's segments, or why an old file could not be read."""
MergeRunner = Callable[[Destination, list[Merge]], Iterable[MergeOutcome]]
"""It carries out merges, here or elsewhere, and gives their outcomes in the same order."""


def merge_all(
    tables: Mapping[str, StoredTable], threads: int, destination: Destination, merges: list[Merge]
) -> Iterator[MergeOutcome]:
    """Carry out merges in this process, and yield their outcomes in order."""
    namer = paths.FileNamer(destination.run)

    def write(merge: Merge) -> MergeOutcome:
        table = tables[merge.segments[0].partition.table]
        try:
            return merge_segments(destination, namer, table, merge.segments, merge.sources)
        except DataFileError as error:
            return error

    if not destination.root.is_local:
        threads = REMOTE_THREADS
    if threads < 2 or len(merges) < 2:
        yield from map(write, merges)
        return
    pool = ThreadPoolExecutor(threads, "ticklake-merge")
    try:
        yield from pool.map(write, merges)
    finally:
        pool.shutdown(cancel_futures=True)


class BlockedError(DataFileError):
    """Some sources cannot be changed, since they share a file that cannot be read with other sources."""

    def __init__(self, causes: Mapping[str, str]) -> None:
        super().__init__(next(iter(causes.values())))
        self.causes = causes
        """By source id."""


class _Input(NamedTuple):
    """A file, or a staged segment, that may go into a new file."""

    file: FileEntry | None
    segments: list[Segment] | None
    """Those that stay. None stands for all of a live file's, which are looked up only if it is merged."""
    rows: int
    first_ns: int
    is_live: bool
    """Whether the catalog has its file already, so that writing it again ends that file."""

    @property
    def must_be_written(self) -> bool:
        return self.file is None or self.rows < self.file.rows


_Group = list[_Input]
"""The inputs of one file. A lone input that need not be written stays the file that it is."""


class FileRewriter:
    """Serves one commit. If another writer commits first, the next attempt reuses the files that it can."""

    def __init__(
        self, destination: Destination, run_merges: MergeRunner, track: Callable[[str], None]
    ) -> None:
        """`track` is given the path of each file that is written, which may never be committed."""
        self._destination = destination
        self._track = track
        self._outcomes: dict[tuple[object, ...], MergeOutcome] = {}
        self._was_cut_off = False
        self._run_merges = run_merges

    def rewrite(self, snapshot: Snapshot, request: FileRequest) -> FileChanges:
        inputs, emptied = _gather_inputs(snapshot, request)
        plans = {partition: _required_groups(members) for partition, members in inputs.items()}
        merged_plans = self._plan_merges(plans, request)
        changes = FileChanges(ended=emptied)
        failures = self._carry_out(snapshot, request, merged_plans, changes)
        # A merge is never needed, so a partition with an unreadable file goes without.
        for partition, error in failures.items():
            changes.warnings.append(f"the files in {partition.folder} were not merged: {error}")
        required = {partition: plans[partition] for partition in failures}
        failures = self._carry_out(snapshot, replace(request, merging="none"), required, changes)
        if failures:
            raise _blocked(request, failures)
        return changes

    def _plan_merges(
        self, plans: Mapping[Partition, list[_Group]], request: FileRequest
    ) -> dict[Partition, list[_Group]]:
        """Join some of each partition's groups.

        An ordinary commit merges about as many old files as it touches partitions, most crowded first. So
        every night costs about the same, and the partitions do not all merge on the same one.
        """
        if request.merging == "none":
            return dict(plans)
        budget = len(plans) + SPARE_MERGED_FILES
        merged_plans = {}
        for partition, groups in sorted(plans.items(), key=lambda item: -len(item[1])):
            fixed = [group for group in groups if _is_first_format(group)]
            groups = [group for group in groups if not _is_first_format(group)]
            if request.merging == "all":
                groups = [
                    _join(groups[run.start : run.stop]) for run in merge_policy.pack(_row_counts(groups))
                ]
            else:
                if request.merges_files_of_this_run:
                    groups = self._join_files_of_this_run(groups)
                groups, budget = _join_small_files(groups, budget)
            merged_plans[partition] = fixed + groups
        return merged_plans

    def _join_files_of_this_run(self, groups: list[_Group]) -> list[_Group]:
        def is_small_and_of_this_run(group: _Group) -> bool:
            file = group[0].file
            is_of_this_run = _needs_writing(group) or (
                file and paths.data_file_name(file.path).run == self._destination.run
            )
            return bool(is_of_this_run) and _rows(group) < merge_policy.SMALL_FILE_ROWS

        if len(groups) < 2:
            return groups
        joinable = [group for group in groups if is_small_and_of_this_run(group)]
        others = [group for group in groups if not is_small_and_of_this_run(group)]
        joined = [_join(joinable[run.start : run.stop]) for run in merge_policy.pack(_row_counts(joinable))]
        return sorted(others + joined, key=_first_ns)

    def _carry_out(
        self,
        snapshot: Snapshot,
        request: FileRequest,
        plans: Mapping[Partition, list[_Group]],
        changes: FileChanges,
    ) -> dict[Partition, DataFileError]:
        """Write the planned files and add them to `changes`, but for the partitions that are returned."""

        def is_written(group: _Group) -> bool:
            is_outdated = request.merging == "all" and _is_second_format(group)
            return is_outdated or _needs_writing(group)

        to_write = [
            (partition, group) for partition, groups in plans.items() for group in groups if is_written(group)
        ]
        contents = _segments_of_groups(snapshot, [group for _, group in to_write])
        outcomes = self._write_all(snapshot, request, contents)
        failures = {
            partition: outcome
            for (partition, _), outcome in zip(to_write, outcomes, strict=True)
            if isinstance(outcome, DataFileError)
        }
        for (partition, group), outcome in zip(to_write, outcomes, strict=True):
            if partition not in failures and not isinstance(outcome, DataFileError):
                changes.added += outcome
                changes.ended += [member.file.path for member in group if member.is_live and member.file]
        for partition, groups in plans.items():
            for group in groups:
                if partition not in failures and not group[0].is_live and not is_written(group):
                    changes.added += group[0].segments or []
        return failures

    def _write_all(
        self, snapshot: Snapshot, request: FileRequest, contents: list[list[Segment]]
    ) -> list[MergeOutcome]:
        described = [
            {segment.source_id for segment in segments if segment.describes_source} for segments in contents
        ]
        stored_ids = set().union(*described) - request.sources.keys()
        sources = snapshot.sources_by_id(stored_ids) | dict(request.sources)
        merges = [
            Merge(segments, {source_id: sources[source_id] for source_id in source_ids})
            for segments, source_ids in zip(contents, described, strict=True)
        ]
        new_merges = [merge for merge in merges if merge.key not in self._outcomes]
        self._was_cut_off = True  # After an error, files may have been written whose outcomes never came.
        for merge, outcome in zip(new_merges, self._run_merges(self._destination, new_merges), strict=True):
            self._outcomes[merge.key] = outcome
            if not isinstance(outcome, DataFileError):
                self._track(outcome[0].stored_in.path)
        self._was_cut_off = False
        return [self._outcomes[merge.key] for merge in merges]

    @property
    def has_failed_files(self) -> bool:
        """Whether a file was begun and given up, which nothing tracks."""
        has_failures = any(isinstance(outcome, DataFileError) for outcome in self._outcomes.values())
        return has_failures or self._was_cut_off


def _gather_inputs(
    snapshot: Snapshot, request: FileRequest
) -> tuple[dict[Partition, list[_Input]], list[str]]:
    """Return what each partition that the request touches will hold, and the files that keep no segment."""
    inputs: dict[Partition, list[_Input]] = {partition: [] for partition in request.other_partitions}
    new_files: dict[FileEntry, list[Segment]] = defaultdict(list)
    for segment in request.added:
        if segment.file is None:
            inputs.setdefault(segment.partition, []).append(_input_of(None, [segment], is_live=False))
        else:
            new_files[segment.file].append(segment)
    for file, segments in new_files.items():
        inputs.setdefault(segments[0].partition, []).append(_input_of(file, segments, is_live=False))

    dropped_rows: dict[str, set[int]] = defaultdict(set)
    for segment in request.dropped:
        inputs.setdefault(segment.partition, [])
        dropped_rows[segment.stored_in.path].add(segment.first_row)
    shared_files = {
        segment.stored_in.path for segment in request.dropped if segment.rows < segment.stored_in.rows
    }
    shared_segments = snapshot.segments_of_files(shared_files)

    emptied = []
    live = snapshot.files_with("folder", {partition.folder for partition in inputs})
    for file, partition, first_ns in zip(
        file_entries(live), partitions_of(live), live["first_ns"].to_pylist(), strict=True
    ):
        if file.path in dropped_rows:
            staying = [
                segment
                for segment in shared_segments.get(file.path, ())
                if segment.first_row not in dropped_rows[file.path]
            ]
            if staying:
                inputs[partition].append(_input_of(file, staying, is_live=True))
            else:
                emptied.append(file.path)
        elif partition in inputs:
            inputs[partition].append(_Input(file, None, file.rows, first_ns, is_live=True))
    return inputs, emptied


def _input_of(file: FileEntry | None, segments: list[Segment], is_live: bool) -> _Input:
    rows = sum(segment.rows for segment in segments)
    return _Input(file, segments, rows, min(segment.first_ns for segment in segments), is_live)


def _required_groups(inputs: list[_Input]) -> list[_Group]:
    """Return a partition's files in time order, if all that must be written goes into one."""
    groups = [[member] for member in inputs if not member.must_be_written]
    must_write = [[member] for member in inputs if member.must_be_written]
    groups += [_join(must_write[run.start : run.stop]) for run in merge_policy.pack(_row_counts(must_write))]
    return sorted(groups, key=_first_ns)


def _join_small_files(groups: list[_Group], budget: int) -> tuple[list[_Group], int]:
    """Merge as the policy says while the budget of old files lasts, and return what is left of it."""
    while True:
        merge = merge_policy.choose_merge(_row_counts(groups))
        if merge is None:
            return groups, budget
        merged = groups[merge.start : merge.stop]
        cost = sum(group[0].is_live and not _needs_writing(group) for group in merged)
        if len(groups) <= BACKLOG_FILES:
            if cost > budget:
                return groups, budget
            budget -= cost
        groups = [*groups[: merge.start], _join(merged), *groups[merge.stop :]]


def _segments_of_groups(snapshot: Snapshot, groups: list[_Group]) -> list[list[Segment]]:
    whole_files = [
        member.file.path for group in groups for member in group if member.segments is None and member.file
    ]
    stored = snapshot.segments_of_files(whole_files)
    contents = []
    for group in groups:
        segments = []
        for member in group:
            segments += member.segments or stored[member.file.path if member.file else ""]
        contents.append(segments)
    return contents


def _blocked(request: FileRequest, failures: Mapping[Partition, DataFileError]) -> BlockedError:
    causes = {}
    for segment in (*request.dropped, *request.added):
        if segment.partition in failures:
            causes[segment.source_id] = (
                "it shares a data file with other sources, and that cannot be read. "
                "Run `ticklake repair`, and "
                f"try again. ({failures[segment.partition]})"
            )
    return BlockedError(causes)


def _join(groups: Iterable[_Group]) -> _Group:
    return sorted((member for group in groups for member in group), key=lambda member: member.first_ns)


def _rows(group: _Group) -> int:
    return sum(member.rows for member in group)


def _row_counts(groups: Sequence[_Group]) -> list[int]:
    return list(map(_rows, groups))


def _first_ns(group: _Group) -> int:
    return group[0].first_ns


def _needs_writing(group: _Group) -> bool:
    return len(group) > 1 or group[0].must_be_written


def _format_version(group: _Group) -> int:
    return group[0].file.format_version if group[0].file else FORMAT_VERSION


def _is_first_format(group: _Group) -> bool:
    """Tell whether a file may lack rows that later versions derive, so that copying it would hide that."""
    return _format_version(group) == 1


def _is_second_format(group: _Group) -> bool:
    """Tell whether a file is of an older format version, and can be brought up to date by copying it."""
    return 1 < _format_version(group) < FORMAT_VERSION
