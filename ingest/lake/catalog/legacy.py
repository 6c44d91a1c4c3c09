"""Read what format versions 1 and 2 stored, as today's entries. No other module knows those formats.

docs/catalog.md says how they differ. In both, a commit is JSON, a data file holds one source's rows, and a
source's entry takes the place of all its earlier files.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ingest.lake import paths
from ingest.lake.catalog import container
from ingest.lake.catalog.commits import LogRow
from ingest.lake.catalog.entries import SourceEntry, SourcePath
from ingest.lake.catalog.entry_tables import (
    FILES,
    SEGMENT,
    SOURCES,
    is_in,
    sources_from_table,
    sources_to_table,
)
from ingest.lake.catalog.lives import Lives
from ingest.lake.catalog.log import LogFile, LogListing
from ingest.lake.catalog.state import LOG_ROWS, CatalogState, Orphan, Properties, merge_ranges
from ingest.lake.checksums import without_checksum
from ingest.storage.location import Location

Json = dict[str, Any]
_HEAD = f"{paths.HISTORY}/head"
_TAGGED = f"{paths.HISTORY}/tagged"
_CHECKPOINT_MAGIC = b"ticklake"
_LENGTH_BYTES = 8
_COPY_STATUS = "copy"
"""The status with which version 1 kept each copy of a source as an entry of its own."""
_SETTINGS_HASH = r"/[0-9a-f]{32}$"
"""What a stamp had after the file's fingerprint."""
_ZERO_RUN_WARNING = r"^byte \d+: a stretch of zeros"
_MOST_CHUNKS = 64


def _fields(names: str, kind: pa.DataType) -> list[tuple[str, pa.DataType]]:
    return [(name, kind) for name in names.split()]


_PLACE = pa.struct(_fields("uri stamp mount plain_digest", pa.string()))
_OLD_SOURCES = pa.schema(
    [
        *_fields("source_id uri key format status header settings stamp digest", pa.string()),
        *_fields("unpacked_digest mount", pa.string()),
        *_fields("rows bytes first_ns last_ns ingested_ns arrived_ns revision", pa.int64()),
        *_fields("instruments warnings", pa.list_(pa.string())),
        ("copies", pa.list_(_PLACE)),
        ("hides", pa.bool_()),
    ]
)
_OLD_FILES = pa.schema(
    [
        *_fields("path source_id table instrument timeframe basis checksum", pa.string()),
        *_fields("rows bytes format_version first_day last_day first_ns last_ns", pa.int64()),
        *_fields("first_recv_ns last_recv_ns first_seq last_seq", pa.int64()),
        ("views", pa.map_(pa.string(), pa.int64())),
        ("in_order", pa.bool_()),
    ]
)
# The values of the fields that version 1 did not have. Any other is null.
_DEFAULTS: Json = {
    "revision": 1,
    "copies": [],
    "hides": False,
    "arrived_ns": 0,
    "format_version": 1,
    "in_order": False,
}


def read_state(root: Location, listing: LogListing, needs_history: bool) -> CatalogState:
    """Return the state after the last old commit that can be worked out.

    Each file's life is found by replaying the log. Where a commit cannot be read, the replay goes on from
    the next checkpoint, and the versions in between count as expired.
    """
    checkpoints = {n: LogFile(n, "checkpoint").path() for n in listing.numbers("checkpoint", paths.LOG)}
    commits = set(listing.numbers("commit", paths.LOG))
    replay = _Replay()
    if needs_history or not checkpoints:
        checkpoints = _tagged_checkpoints(root) | checkpoints
    else:
        any(replay.jump_to(number, (root / checkpoints[number]).read()) for number in reversed(checkpoints))

    unreadable = []
    for number in sorted(commits | checkpoints.keys()):
        if number <= replay.number:
            continue
        data = (root / LogFile(number, "commit").path()).read() if number in commits else b""
        is_current = container.is_current_format(data)
        if is_current and without_checksum(data) is not None:
            break
        commit = None if is_current else _checked_json(data)
        if commit is not None and commit["parent"] == replay.number:
            replay.apply(number, commit)
        elif number not in checkpoints or not replay.jump_to(number, (root / checkpoints[number]).read()):
            unreadable.append(number)
    replay.compare_with_head(_read_head(root), has_gap=max(unreadable, default=0) > replay.number)
    return replay.to_state()


def delete_leftovers(root: Location) -> None:
    """Delete the files that only the old formats needed, once a new checkpoint has all that they said."""
    for path in (*_tagged_checkpoints(root).values(), _HEAD):
        (root / path).delete()
    (root / _TAGGED).remove_if_empty()


def parent_of(commit: bytes) -> int:
    """Return the number of the commit that a sound old commit follows."""
    return _checked_json(commit)["parent"]


def _checked_json(data: bytes) -> Any:
    body = without_checksum(data)
    return None if body is None else json.loads(bytes(body))


def _read_head(root: Location) -> Json:
    """Return version 2's note, outside the catalog, of its last commit, its bar period and its tags."""
    with suppress(FileNotFoundError):
        return _checked_json((root / _HEAD).read()) or {}
    return {}


def bar_period(root: Location) -> paths.BarPeriod | None:
    """Return the bar period of a version 2 lake whose settings are lost."""
    return _read_head(root).get("bar_period")


def _tagged_checkpoints(root: Location) -> dict[int, str]:
    names = (name for name in (root / _TAGGED).names() if re.fullmatch(r"\d{12}\.checkpoint", name))
    return {int(name.partition(".")[0]): f"{_TAGGED}/{name}" for name in names}


def _checkpoint_parts(data: bytes) -> list[pa.Buffer] | None:
    """Split a checkpoint into its sources, its files and, in version 2, three parts of history."""
    body = None if container.is_current_format(data) else without_checksum(data)
    if body is None:
        return None
    is_version_1 = body[: len(_CHECKPOINT_MAGIC)] != _CHECKPOINT_MAGIC
    rest = body if is_version_1 else body[len(_CHECKPOINT_MAGIC) :]
    parts = []
    while rest:
        end = _LENGTH_BYTES + int.from_bytes(rest[:_LENGTH_BYTES], "little")
        parts.append(rest[_LENGTH_BYTES:end])
        rest = rest[end:]
        if is_version_1:  # Only its first part has a length.
            parts.append(rest)
            break
    return [pa.py_buffer(part) for part in parts]


def _table_from_checkpoint(part: pa.Buffer, schema: pa.Schema) -> pa.Table:
    table = pa.ipc.open_stream(part).read_all()
    columns = [
        table[field.name]
        if field.name in table.column_names
        else pa.array([_DEFAULTS.get(field.name)] * table.num_rows, field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _table_from_json(rows: Iterable[Json], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_pylist([_DEFAULTS | row for row in rows], schema)


class _Replay:
    """The old catalog as of one commit, with the lives of its entries."""

    def __init__(self) -> None:
        self.number = 0
        self._sources = Lives.empty("source_id", _OLD_SOURCES)
        self._files = Lives.empty("path", _OLD_FILES)
        self._versions_seen: set[int] = set()
        self._state: Json = {"tags": {}, "gone": [], "dead": [], "behind": False}
        self._log: dict[str, LogRow] = {}
        self._in_history: dict[str, Orphan] = {}
        """The files that the old catalog keeps in the history folder, by their paths there."""
        self._deleted: set[str] = set()

    def apply(self, number: int, commit: Json) -> None:
        written = _table_from_json(commit.get("sources", ()), _OLD_SOURCES)
        amended = _table_from_json(commit.get("amended", ()), _OLD_SOURCES)
        replaced = [*commit.get("dropped", ()), *written["source_id"].to_pylist()]
        self._sources = self._sources.end(replaced, number).add(written, number)
        if "counts" in commit:
            self._sources = self._sources.end(amended["source_id"].to_pylist(), number).add(amended, number)
        else:  # Nothing changed that a query sees.
            self._sources = self._sources.overwrite(amended)
        is_replaced = is_in(self._files.entries["source_id"], replaced)
        self._replace_files(number, is_replaced, _table_from_json(commit.get("files", ()), _OLD_FILES))
        if "command" in commit:
            self._note_history(number, commit)
        else:
            self._note_version_1(number)
        self._arrive_at(number)

    def jump_to(self, number: int, checkpoint: bytes) -> bool:
        """Go on from a checkpoint, and return False if it cannot be read."""
        parts = _checkpoint_parts(checkpoint)
        if parts is None:
            return False
        sources = self._sources.end(self._sources.names(self._sources.is_live), number)
        self._sources = sources.add(_table_from_checkpoint(parts[0], _OLD_SOURCES), number)
        self._replace_files(number, self._files.is_live, _table_from_checkpoint(parts[1], _OLD_FILES))
        if parts[2:]:
            self._take_history(*(json.loads(pa.input_stream(part, "zstd").read()) for part in parts[2:]))
        elif not checkpoint.startswith(_CHECKPOINT_MAGIC):
            self._note_version_1(number)
        self._state["gone"].append((self.number + 1, number - 1))
        self._arrive_at(number)
        return True

    def compare_with_head(self, head: Json, has_gap: bool) -> None:
        """Take the tags from the note outside the catalog, and see from it whether commits are lost."""
        noted = head.get("commit", 0)
        if noted and noted >= self.number:
            self._state["tags"] = head["tags"]
        if noted > self.number:
            self._state["behind"] = True
            if not has_gap:  # Their numbers are used up, so that no version comes to mean something else.
                self._state["gone"].append((self.number + 1, noted))
                self.number = noted

    def _arrive_at(self, number: int) -> None:
        self.number = number
        self._versions_seen.add(number)
        if self._sources.entries["source_id"].num_chunks > _MOST_CHUNKS:
            self._sources = replace(self._sources, entries=self._sources.entries.combine_chunks())
            self._files = replace(self._files, entries=self._files.entries.combine_chunks())

    def _replace_files(self, number: int, is_replaced: Any, listed: pa.Table) -> None:
        """Put the listed files in the place of some live ones. A file that is in both stays."""
        files = self._files
        was_live = set(files.names(files.is_live & is_replaced))
        if files.entries.num_rows:
            listed_paths = set(listed["path"].to_pylist())
            files = files.end(was_live - listed_paths, number)
            # A repair could take a lost file in again under its old path.
            files = files.forget(files.is_ended & files.is_named(listed_paths))
            self._deleted -= listed_paths
            listed = listed.filter(~is_in(listed["path"], was_live))
        self._files = files.add(listed, number)

    def _note_version_1(self, number: int) -> None:
        """Version 1 deleted what it replaced, so all that it did is one run."""
        time_ns = int(np.asarray(self._sources.entries["ingested_ns"]).max(initial=0))
        self._log = {"": LogRow("", number, time_ns, "ticklake 0.1", None, None, None)}
        self._state["gone"] = [(1, number - 1)]
        self._deleted = set(self._files.names(self._files.is_ended))

    def _note_history(self, number: int, commit: Json) -> None:
        tags = self._state["tags"] | commit.get("tags", {})
        self._state["tags"] = {name: version for name, version in tags.items() if version is not None}
        self._state["gone"] += commit.get("gone", ())
        self._state["dead"] += commit.get("expired", ())
        self._state |= commit.get("state", {})
        self._note_retired(commit.get("retired", ()), commit["time_ns"])
        for path in (*commit.get("deleted", ()), *(file["path"] for file in commit.get("files", ()))):
            self._in_history.pop(paths.in_history(path), None)
            self._in_history.pop(paths.in_history(path, "aside"), None)
        self._deleted.update(commit.get("deleted", ()))
        if "counts" in commit:
            earlier = self._log.pop(commit["run"], None)
            counts = Counter[str](commit["counts"])
            if earlier is not None:
                counts.update(
                    added=earlier.added or 0, replaced=earlier.replaced or 0, removed=earlier.removed or 0
                )
            self._log[commit["run"]] = _log_row(
                commit["run"], number, commit["time_ns"], commit["command"], counts
            )

    def _note_retired(self, retired: Iterable[list[Any]], commit_ns: int = 0) -> None:
        for path, size, _first_version, _end_version, ending, time_ns in retired:
            self._in_history.pop(paths.in_history(path, "aside"), None)
            if ending == "damaged":
                self._deleted.add(path)
            else:
                self._in_history[paths.in_history(path, ending)] = Orphan(size, time_ns or commit_ns)

    def _take_history(self, state: Json, runs: Json, retired: list[list[Any]]) -> None:
        self._state = state | {"gone": [*self._state["gone"], *state["gone"]]}
        rows = (_log_row(run, *values) for run, values in runs.items())
        self._log = {row.run: row for row in sorted(rows, key=lambda row: row.version)}
        self._in_history = {}
        self._note_retired(retired)
        ended = self._files.names(self._files.is_ended)
        self._deleted = {path for path in ended if paths.in_history(path) not in self._in_history}

    def to_state(self) -> CatalogState:
        tags = {
            name: version for name, version in self._state["tags"].items() if version in self._versions_seen
        }
        is_deleted = self._files.is_ended & self._files.is_named(self._deleted)
        is_tagged = self._files.is_in_any(tags.values())
        files = self._files.forget(is_deleted & ~is_tagged)
        lives_of_deleted = zip(
            self._files.added_in[is_deleted].tolist(),
            (self._files.ended_in[is_deleted] - 1).tolist(),
            strict=True,
        )
        retired = set(map(paths.in_history, files.names(files.is_ended)))
        arrival_times = (np.asarray(self._sources.entries[name]) for name in ("arrived_ns", "ingested_ns"))
        times = [row.time_ns for row in self._log.values()] + [int(t.max(initial=0)) for t in arrival_times]
        properties = Properties(
            number=self.number,
            time_ns=max(times),
            tags=tags,
            expired_versions=merge_ranges([*self._state["gone"], *lives_of_deleted]),
            orphans={path: orphan for path, orphan in self._in_history.items() if path not in retired},
            lost_files=files.names(is_deleted & is_tagged),
            dead_runs=self._state["dead"],
            keep_days=self._state.get("keep_days", Properties.keep_days),
            is_behind=self._state["behind"],
        )
        return CatalogState.of(
            properties,
            lambda: _convert_source_lives(self._sources),
            lambda: replace(files, entries=_convert_files(files.entries)),
            lambda: pa.Table.from_pylist([row._asdict() for row in self._log.values()], LOG_ROWS),
        )


def _log_row(run: str, version: int, time_ns: int, command: str, counts: Mapping[str, int]) -> LogRow:
    added, replaced, removed = (
        counts.get(name, 0) if counts else None for name in ("added", "replaced", "removed")
    )
    return LogRow(run, version, time_ns, command, added, replaced, removed)


def _convert_files(old: pa.Table) -> pa.Table:
    """Give each old file the one segment that it has."""
    import pyarrow.compute as pc

    count = old.num_rows
    columns = {name: old[name].combine_chunks() for name in old.column_names}
    columns["rows_hash"] = pa.nulls(count, pa.int64())
    columns["rows_before"] = columns["first_row"] = pa.array(np.zeros(count, np.int64))
    columns["describes_source"] = pa.array(np.ones(count, bool))
    segments = pa.StructArray.from_arrays([columns[name] for name in SEGMENT.names], fields=list(SEGMENT))
    columns["segments"] = pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32), segments)
    columns["folder"] = pc.list_element(pc.split_pattern(columns["path"], "/", max_splits=1, reverse=True), 0)
    return pa.Table.from_arrays([columns[name] for name in FILES.names], schema=FILES)


def _convert_sources(old: pa.Table) -> pa.Table:
    import pyarrow.compute as pc

    count = old.num_rows
    columns = {name: old[name].combine_chunks() for name in old.column_names}
    columns["fingerprint"] = pc.replace_substring_regex(columns["stamp"], _SETTINGS_HASH, "")
    columns["is_cut_short"] = pc.equal(columns["status"], "partial")
    has_arrival = pc.greater(columns["arrived_ns"], 0)
    columns["arrived_ns"] = pc.if_else(has_arrival, columns["arrived_ns"], columns["ingested_ns"])
    columns["first_revision"] = pc.max_element_wise(columns["revision"], 1)
    columns["stored_rows"] = pa.nulls(count, pa.int64())
    columns["tie_break"] = pa.nulls(count, pa.string())
    columns["lost_files"] = pa.array([[]] * count, SOURCES.field("lost_files").type)

    is_about_zeros = pc.match_substring_regex(columns["warnings"].flatten(), _ZERO_RUN_WARNING)
    rows_with_zeros = pc.list_parent_indices(columns["warnings"]).filter(is_about_zeros)
    columns["has_zero_run"] = pa.array(np.isin(np.arange(count), rows_with_zeros))

    copies: list[list[Json]] = [[]] * count
    for row in np.flatnonzero(pc.list_value_length(columns["copies"])):
        settings = columns["settings"][row].as_py()
        copies[row] = [vars(_convert_place(place, settings)) for place in columns["copies"][row].as_py()]
    columns["copies"] = pa.array(copies, SOURCES.field("copies").type)
    return pa.Table.from_arrays([columns[name] for name in SOURCES.names], schema=SOURCES)


def _convert_place(place: Json, settings: str) -> SourcePath:
    return SourcePath(
        uri=place["uri"],
        fingerprint=place["stamp"] and re.sub(_SETTINGS_HASH, "", place["stamp"]),
        mount=place["mount"],
        plain_digest=place["plain_digest"],
        settings=settings,
    )


def _convert_source_lives(old: Lives) -> Lives:
    """Convert the sources, and turn version 1's entries for copies into paths of their sources."""

    def content(source: SourceEntry) -> tuple[object, ...]:
        return source.digest, source.key, source.first_ns, *source.instruments

    is_copy = is_in(old.entries["status"], [_COPY_STATUS])
    sources = replace(old, entries=_convert_sources(old.entries))
    copies = sources_from_table(sources.entries.filter(is_copy & old.is_live)) if is_copy.any() else []
    sources = sources.forget(is_copy)
    if not copies:
        return sources
    is_original = sources.is_live & is_in(sources.entries["digest"], {copy.digest for copy in copies})
    originals = {
        content(source): source for source in sources_from_table(sources.entries.filter(is_original))
    }
    for copy in copies:
        original = originals.get(content(copy))
        if original is not None:
            originals[content(copy)] = original.replace(copies=[*original.copies, copy.main_path])
    return sources.overwrite(sources_to_table(originals.values()))


def format_version_of(footer_metadata: Mapping[bytes, bytes] | None) -> int:
    """Return the version of a data file whose footer is not today's. Only those of version 1 have none."""
    return 2 if footer_metadata else 1


def instrument_in_footer(footer: bytes) -> str | None:
    """Return the whole symbol from a version 2 footer, of which a folder's name may have only the start."""
    return (_checked_json(footer) or {}).get("instrument")


def source_in_footers(source_id: str, footers: Sequence[bytes], stored_rows: int) -> SourceEntry | None:
    """Return the source that the footers of one attempt's files describe. Those of version 1 describe none.

    `stored_rows` are the rows in those files. The footers count only files, so if any file is missing, the
    entry claims one row more than there are.
    """
    labels = [label for label in map(_checked_json, footers) if label]
    if not labels:
        return None
    # A file that was closed early has no count, and only some files have a long header.
    label = max(labels, key=lambda label: (bool(label["files"]), len(label["source"]["header"])))
    row = label["source"] | {"source_id": source_id, "rows": 0, "instruments": []}
    (source,) = sources_from_table(_convert_sources(_table_from_json([row], _OLD_SOURCES)))
    is_whole = label["files"] == len(footers)
    return source.replace(stored_rows=stored_rows if is_whole else stored_rows + 1)
