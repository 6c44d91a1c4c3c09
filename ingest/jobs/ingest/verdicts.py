"""What finished work means for the lake as it stands at the moment of the commit."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ingest.common.errors import some_of
from ingest.common.scope import show_time
from ingest.jobs.ingest.report import Outcome, SourceReport
from ingest.jobs.ingest.work import Done, Task
from ingest.lake.entries import COPY, SourceEntry
from ingest.lake.log import Change
from ingest.lake.snapshot import Snapshot

_OPTIONS = ("instrument", "timezone", "date", "open_time", "price_divisor", "codepage")


@dataclass
class Verdicts:
    change: Change = field(default_factory=Change)
    reports: list[SourceReport] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)

    def say(self, task: Task, outcome: Outcome, error: str | None = None) -> None:
        self.reports.append(
            SourceReport(task.source.name, outcome, task.source_id, task.source.format, error=error)
        )

    def take(self, task: Task, done: Done, entry: SourceEntry, outcome: Outcome) -> None:
        self.change.sources.append(entry)
        self.change.files += done.files
        name, size = task.source.name, sum(file.bytes for file in done.files)
        self.warnings += [(name, warning) for warning in entry.warnings]
        partial = entry.status == "partial"
        self.reports.append(
            SourceReport(name, outcome, entry.source_id, entry.format, partial, entry.rows, size)
        )


def judge(snapshot: Snapshot, finished: Sequence[tuple[Task, Done]], force: bool) -> Verdicts:
    def live(column: str, values: list[str]) -> dict[str, SourceEntry]:
        return {getattr(e, column): e for e in snapshot.entries(column, values) if e.status != COPY}

    earlier = live("source_id", [task.source_id for task, _ in finished])
    by_fingerprint = live("fingerprint", [done.fingerprint for _, done in finished if not done.entry])
    by_content = live("content", [done.entry.content for _, done in finished if done.entry])
    verdicts, restamped = Verdicts(), []
    for task, done in finished:
        old, new = earlier.get(task.source_id), done.entry
        original = by_content.get(new.content) if new else by_fingerprint.get(done.fingerprint)
        if done.error is not None:
            verdicts.say(task, "failed", done.error)
        elif old and old.fingerprint == done.fingerprint:
            if old.stamp != task.stamp:
                verdicts.change.sources.append(replace(old, stamp=task.stamp))
                restamped.append(old.source_id)
            verdicts.say(task, "unchanged")
        elif original and not old:
            place = {"source_id": task.source_id, "uri": task.source.file.uri, "key": task.source.key}
            verdicts.change.sources.append(replace(original, status=COPY, stamp=task.stamp, **place))  # type: ignore[arg-type]
            verdicts.say(task, "copy")
        elif new is None:
            verdicts.say(task, "failed", "another writer changed it in the lake meanwhile; ingest it again")
        elif old and not force and (loss := _loss(old, new)):
            verdicts.say(task, "failed", f"{loss}. The lake keeps the earlier rows; --force replaces them.")
        else:
            verdicts.take(task, done, new, "replaced" if old else "ingested")
            by_content[new.content] = new
            if old and (changes := _other_options(old, new)):
                verdicts.warnings.append((task.source.name, f"its rows were replaced, and {changes}"))
    verdicts.change.files += snapshot.files_of(restamped)
    return verdicts


def _other_options(old: SourceEntry, new: SourceEntry) -> str:
    """A forgotten --timezone would otherwise move every time without a word."""
    before, now = json.loads(old.settings), json.loads(new.settings)
    changed = [name for name in _OPTIONS if before.get(name) != now.get(name)]
    return ", ".join(f"its {name} is now {now.get(name)!r}, not {before.get(name)!r}" for name in changed)


def _loss(old: SourceEntry, new: SourceEntry) -> str | None:
    """Why a changed source cannot simply take the place of its earlier self."""
    if new.digest == old.digest or old.first_ns is None or old.last_ns is None:
        return None  # other options move the times of the same bytes, but lose nothing
    before = f"{show_time(old.first_ns)} to {show_time(old.last_ns)}"
    if new.first_ns is None or new.last_ns is None:
        return f"it is now empty, but covered {before}"
    if new.first_ns > old.first_ns or new.last_ns < old.last_ns:
        return f"it now covers {show_time(new.first_ns)} to {show_time(new.last_ns)}, but covered {before}"
    was_whole = old.status != "partial"
    if new.status == "partial" and new.rows < old.rows + was_whole:
        return f"it is now cut short at {new.rows:,} rows, but had {old.rows:,}"
    if was_whole and (gone := sorted(set(old.instruments) - set(new.instruments))):
        return f"it no longer has {some_of(gone)}"
    return None
