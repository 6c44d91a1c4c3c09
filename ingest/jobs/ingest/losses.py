"""What the lake would lose if a source's new rows took the place of its earlier ones."""

import json
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass

from ingest.common import timeframes
from ingest.common.errors import LakeError
from ingest.common.scope import date_of, format_time
from ingest.common.wording import counted, some_of
from ingest.formats import TABLES
from ingest.lake.coverage import Coverage, Key, key_of, stored_days
from ingest.lake.entries import FileEntry, SourceEntry
from ingest.storage.location import Location

FEW_ROWS = 5
"""So many daily bars may go in a correction."""
MARKED_SHARE = 0.05
Series = tuple[str, str | None, str | None, str | None]


@dataclass(frozen=True)
class Edition:
    """A source as one reading made it."""

    entry: SourceEntry
    files: list[FileEntry]
    coverage: Coverage | None = None
    hole: int | None = None


def loss(root: Location, old: Edition, new: Edition) -> str | None:
    """Why the new cannot simply take the place of the old."""
    if new.entry.plain_digest == old.entry.plain_digest or not old.entry.rows:
        return None  # other options move the times of the same bytes, but lose nothing
    return (
        _hole(old, new)
        or outline_loss(old.entry, new.entry)
        or _thinner(root, old, new, None)
        or _moved_on(old, new)
    )


def has_rolled_on(root: Location, old: Edition, new: Edition) -> bool:
    """Whether it is a later window on the same history, with nothing missing where the two meet."""
    (first, last), (old_first, old_last) = _span(new.entry), _span(old.entry)
    if (
        not new.entry.rows
        or last < old_last
        or not (first > old_first or _moved_on(old, new))
        or _hole(old, new)
    ):
        return False
    return not _thinner(root, old, new, {_series(file): file.first_day for file in _latest_first(new.files)})


def _moved_on(old: Edition, new: Edition) -> str | None:
    """A window may roll on for one series while another, as of a delisted symbol, stands still."""
    if json.loads(old.entry.settings) != json.loads(new.entry.settings):
        return None  # which may move its times
    before = _spans(old.files)
    for series, (first, last) in _spans(new.files).items():
        if series in before and first > before[series][0] and last > before[series][1]:
            start, earlier = format_time(first), format_time(before[series][0])
            return f"{series[1] or 'it'} now starts at {start}, not {earlier}"
    return None


def _spans(files: list[FileEntry]) -> dict[Series, tuple[int, int]]:
    found: dict[Series, tuple[int, int]] = {}
    for file in (file for file in files if not TABLES[file.table].derived):
        first, last = found.get(_series(file), (file.first_ns, file.last_ns))
        found[_series(file)] = min(first, file.first_ns), max(last, file.last_ns)
    return found


def share_no_time(old: SourceEntry, new: SourceEntry) -> bool:
    (first, last), (old_first, old_last) = _span(new), _span(old)
    apart = first > old_last or last < old_first or not set(old.instruments) & set(new.instruments)
    return apart and bool(new.rows)


def _span(entry: SourceEntry) -> tuple[int, int]:
    return entry.first_ns or 0, entry.last_ns or 0


def _latest_first(files: list[FileEntry]) -> list[FileEntry]:
    return sorted(files, key=lambda file: -file.first_day)


def outline_loss(old: SourceEntry, new: SourceEntry) -> str | None:
    """What the two entries alone show."""
    (first, last), (old_first, old_last) = _span(new), _span(old)
    before = f"{format_time(old_first)} to {format_time(old_last)}"
    if not new.rows:
        return f"it is now empty, but covered {before}"
    if first > old_first or last < old_last:
        return f"it now covers {format_time(first)} to {format_time(last)}, but covered {before}"
    was_whole = old.status != "partial"
    if new.status == "partial" and new.rows < old.rows + was_whole:
        return f"it is now cut short at {new.rows:,} rows, but had {old.rows:,}"
    if was_whole and (gone := sorted(set(old.instruments) - set(new.instruments))):
        return f"it no longer has {some_of(gone)}"
    return _fewer(old.rows - new.rows, old.rows)


def _fewer(lost: int, rows: int) -> str | None:
    return f"{lost:,} of its {rows:,} rows would go" if lost > max(1, MARKED_SHARE * rows) else None


def _hole(old: Edition, new: Edition) -> str | None:
    if new.hole is not None and not any("stretch of zeros" in text for text in old.entry.warnings):
        return f"it now has a stretch of zeros at byte {new.hole}, as in a download that did not finish"
    if new.entry.first_ns == 0 != old.entry.first_ns:
        return "it now has rows whose time is zero, as in a download that did not finish"
    return None


def _series(file: FileEntry) -> Series:
    return file.table, file.instrument, file.timeframe, file.basis


def _thinner(root: Location, old: Edition, new: Edition, starts: dict[Series, int] | None) -> str | None:
    """Compare each series day by day: with `starts`, only after the day on which the new one starts."""
    if _zone(old.entry) != _zone(new.entry):
        return None  # its days are not the same days
    totals, lost, emptied = Counter[Series](), Counter[Series](), defaultdict[Series, list[int]](list)
    now = _by_partition(new.files)
    for key, files in _by_partition(old.files).items():
        series = _series(files[0])
        totals[series] += sum(file.rows for file in files)
        if _outline(files) != _outline(now.get(key, [])) and (starts is None or series in starts):
            with suppress(LakeError):  # a lost or damaged file is what a new reading is for
                before = sum((stored_days(root, file) for file in files), Counter[int]())
                after = _days(root, new, key, now.get(key, []))
                fewer = {day: n for day, n in (before - after).items() if not starts or day > starts[series]}
                lost[series] += sum(fewer.values())
                emptied[series] += [day for day in fewer if not after[day]]
    for series, rows in totals.items():
        is_daily = (timeframes.seconds(series[2] or "") or 0) >= timeframes.DAY
        if len(days := emptied[series]) > (min(FEW_ROWS, MARKED_SHARE * rows) if is_daily else 0):
            first = f"{series[1] or 'it'} on {date_of(min(days))}"
            return f"{counted(len(days), 'day')} would no longer have any rows, such as {first}"
        if cause := _fewer(lost[series], rows):
            return cause + (f" from {series[1]}" if len(totals) > 1 else "")
    return None


def _zone(entry: SourceEntry) -> object:
    return json.loads(entry.settings).get("timezone")


def _days(root: Location, edition: Edition, key: Key, files: list[FileEntry]) -> Counter[int]:
    if edition.coverage:
        return edition.coverage.days(key)
    return sum((stored_days(root, file) for file in files), Counter[int]())


def _by_partition(files: list[FileEntry]) -> dict[Key, list[FileEntry]]:
    found = defaultdict(list)
    for file in files:
        if not TABLES[file.table].derived:
            found[key_of(file)].append(file)
    return found


def _outline(files: list[FileEntry]) -> list[tuple[int, int, int]]:
    return [(file.rows, file.first_ns, file.last_ns) for file in files]
