"""Things that users do to a lake, each with what must hold however it is cut off. For any file system."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ingest import Lake, LakeError
from ingest.formats import TABLES
from ingest.lake.datafile import opened
from ingest.lake.entries import file_entries
from ingest.lake.site import Site
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, put, quietly

FIRST = {"A": [11, 12], "B": [11]}
SECOND = FIRST | {"A": [51, 52]}


def catalog_of(url, as_of=None):
    return Site(Location.of(url), TABLES, bool, as_of).to_read()


def stored(url, as_of=None):
    """Each instrument's closes, read from the files that the catalog lists. None if it is damaged."""
    root, found = Location.of(url), {}
    if root.info() is None:
        return {}
    try:
        files = file_entries(catalog_of(url, as_of).snapshot.files)
    except LakeError as error:
        assert "repair" in str(error)
        return None
    for file in sorted(files, key=lambda file: file.first_seq):
        with opened(root, file.path) as parquet:
            found.setdefault(file.instrument, []).extend(parquet.read(["close"])["close"].to_pylist())
    return found


def is_left_tidy(root):
    names, live = root.sizes(), catalog_of(str(root)).snapshot.files["path"].to_pylist()
    return sorted(name for name in names if name.endswith((".parquet", ".tmp"))) == sorted(live)


@dataclass
class Story:
    action: Callable
    before: dict | None
    after: dict
    tagged: dict | None = None

    def survives(self, root):
        """Check the lake after an attempt, do it again, and return what the attempt had left."""
        now = stored(url := str(root))
        assert now == self.before or all(
            now.get(name) in ((self.before or {}).get(name), self.after.get(name)) for name in "AB"
        )
        quietly(self.action)
        assert (stored(url), is_left_tidy(root)) == (self.after, True)
        assert self.tagged is None or stored(url, "kept") == self.tagged
        return now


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


SCENARIOS = [new_lake, replacement, removal, expiry, restoring, repairing]
