"""Things that users do to a lake, each with what must hold however it is cut off. For any file system."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ingest import Lake, LakeError
from ingest.formats import TABLES
from ingest.lake.catalog.entry_tables import segments_from_table
from ingest.lake.files.file_reader import read_segment
from ingest.lake.handle import LakeHandle
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, put, quietly

FIRST = {"A": [11, 12], "B": [11]}
SECOND = FIRST | {"A": [51, 52]}


def snapshot_of(url, as_of=None):
    return LakeHandle(Location.of(url), TABLES, bool, as_of).version_to_read().snapshot


def stored(url, as_of=None):
    """Return each instrument's closes, from the files that the catalog lists, or None if it is damaged."""
    root = Location.of(url)
    if root.info() is None:
        return {}
    try:
        segments = segments_from_table(snapshot_of(url, as_of).segments)
    except LakeError as error:
        assert "repair" in str(error)
        return None
    closes = {}
    for segment in sorted(segments, key=lambda segment: segment.first_ns):
        for rows in read_segment(root, segment, ["close"]):
            closes.setdefault(segment.partition.instrument, []).extend(rows["close"].to_pylist())
    return closes


def is_left_tidy(root):
    """Return whether the lake has the data files that its catalog lists, and no others or drafts."""
    on_disk = [name for name in root.sizes() if name.endswith((".parquet", ".tmp"))]
    return sorted(on_disk) == sorted(snapshot_of(str(root)).files["path"].to_pylist())


@dataclass
class Story:
    """An action, and each instrument's closes before it, after it, and in the version tagged `kept`."""

    action: Callable
    before: dict | None
    """None if the lake cannot be read before the action."""
    after: dict
    tagged: dict | None = None

    def survives(self, root):
        """Check the lake after an attempt, do it again, and return what the attempt had left."""
        url = str(root)
        left_by_attempt = stored(url)
        if left_by_attempt != self.before:
            before = self.before or {}
            for instrument in "AB":
                assert left_by_attempt.get(instrument) in (before.get(instrument), self.after.get(instrument))
        quietly(self.action)
        assert stored(url) == self.after
        assert is_left_tidy(root)
        if self.tagged is not None:
            assert stored(url, "kept") == self.tagged
        return left_by_attempt


def two_months(symbol, price):
    return stchx(bars(2, step=40 * DAY, price=price), symbol)


def new_lake(url):
    put("in/a.stchx", two_months(b"A", 10))
    put("in/b.stchx", stchx(bars(1), b"B"))
    return Story(lambda: Lake(url).ingest("in", jobs=1), {}, FIRST)


def replacement(url):
    story = new_lake(url)
    story.action()
    Lake(url).tag("kept")
    put("in/a.stchx", two_months(b"A", 50))
    return Story(story.action, FIRST, SECOND, FIRST)


def removal(url):
    def remove():
        with suppress(LakeError):  # the first attempt may have got there
            Lake(url).remove("in/a.stchx")

    replacement(url)
    return Story(remove, FIRST, {"B": [11]}, FIRST)


def expiry(url):
    replacement(url).action()
    Lake(url).remove("in/a.stchx")
    return Story(lambda: Lake(url).vacuum(keep_days=0), {"B": [11]}, {"B": [11]}, FIRST)


def restoring(url):
    replacement(url).action()
    return Story(lambda: Lake(url).restore("kept"), SECOND, FIRST, FIRST)


def repairing(url):
    replacement(url).action()
    for path in Path("in").iterdir():
        path.unlink()
    (Location.of(url) / "_catalog/log/000000000003.commit").write(b"rotten")
    return Story(Lake(url).repair, None, SECOND, FIRST)


def growth(url):
    """A source keeps its first file, gains rows in its last partition, and has a new one."""
    story = new_lake(url)
    story.action()
    Lake(url).tag("kept")
    later = bars(4, step=10 * DAY, start=MONDAY + 30 * DAY, price=10)[2:]
    put("in/a.stchx", stchx([*bars(2, step=40 * DAY), *later], b"A"))
    return Story(story.action, FIRST, FIRST | {"A": [11, 12, 13, 14]}, FIRST)


def one_bar(number, price=None):
    price = number if price is None else price
    return put(f"in/{number}.stchx", stchx(bars(1, MONDAY + 60 * number, price=price - 1), b"A"))


def merging(url):
    """A fourth source's rows are merged with the files of three others."""
    for number in (1, 2, 3):
        Lake(url).ingest(one_bar(number))
    Lake(url).tag("kept")
    one_bar(4)
    before = {"A": [1, 2, 3]}
    return Story(lambda: Lake(url).ingest("in", jobs=1), before, {"A": [1, 2, 3, 4]}, before)


def correcting_a_merged_source(url):
    story = merging(url)
    story.action()
    one_bar(2, price=20)
    return Story(story.action, story.after, {"A": [1, 20, 3, 4]}, story.tagged)


def compaction(url):
    story = merging(url)
    return Story(lambda: Lake(url).compact(), story.before, story.before, story.tagged)


def rebuilding(url):
    """Both copies of the catalog are lost."""
    story = merging(url)
    story.action()
    for folder in (Location.of(url) / "_catalog", Location.of(url) / "_history"):
        for name in folder.sizes():
            (folder / name).delete()
    return Story(Lake(url).repair, None, story.after)


SCENARIOS = [
    new_lake,
    replacement,
    removal,
    expiry,
    restoring,
    repairing,
    growth,
    merging,
    correcting_a_merged_source,
    compaction,
    rebuilding,
]
