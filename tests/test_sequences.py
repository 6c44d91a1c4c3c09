"""Random sequences of what users do and what befalls a lake, beside a model that only keeps dictionaries.

After each step, the live rows and those of every kept or tagged version must be the model's.
"""

import gzip
import os
import shutil
import tempfile
import time
import warnings
import zipfile
from contextlib import chdir, suppress
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from ingest import Lake, LakeError
from ingest.lake.catalog import catalog
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.lives import Lives
from ingest.lake.files import source_writer
from tests.support.builders.stchx import stchx
from tests.support.helpers import DAY, MONDAY, commits, files_on_disk, flip, live_files, put
from tests.support.mishaps import ingest_until_killed, lose_both_catalog_copies

pytestmark = pytest.mark.slow

SYMBOLS = st.sampled_from("AB")
STEP = 10 * DAY
"""The time between bars. A partition is a month, so it has about three."""
WEEK_NS = 7 * DAY * 10**9


class Series(NamedTuple):
    symbol: str
    first_step: int
    closes: tuple[int, ...]


class VendorFile(NamedTuple):
    path: str
    series: Series


class Users(RuleBasedStateMachine):
    """A and B each have one vendor's file, and perhaps copies of it. W is downloaded in overlapping windows,
    under `newest`. D comes a bar at a time, each in a file of its own."""

    def __init__(self):
        super().__init__()
        self.folder = chdir(tempfile.mkdtemp(dir="."))
        self.folder.__enter__()
        self.clock_error_ns = 0
        self.patch = pytest.MonkeyPatch()
        real_time_ns = time.time_ns
        self.patch.setattr(time, "time_ns", lambda: real_time_ns() + self.clock_error_ns)
        self.lake = Lake("lake")
        self.counter = 0
        self.files = {}
        """The vendor's file of each symbol."""
        self.ids = {}
        """The id of each symbol's source."""
        self.daily_count = 0
        self.model = {}
        """The lake's series by source id, from oldest to newest."""
        self.versions = {}
        """The model as it was at each version."""
        self.tags = {}
        self.must_be_kept = set()
        """The versions that nothing has yet allowed to expire."""
        self.has_clock_been_ahead = False

    def teardown(self):
        self.patch.undo()
        self.folder.__exit__()

    def next_number(self):
        """Return a number that has not been used before."""
        self.counter += 1
        return self.counter

    def write(self, path, series):
        records = [
            (MONDAY + (series.first_step + n) * STEP, *[close] * 4, 1)
            for n, close in enumerate(series.closes)
        ]
        put(path, stchx(records, series.symbol.encode()))
        modified = self.next_number()
        os.utime(path, (modified, modified))
        return path

    def ingest(self, path, series, **keywords):
        (source,) = Lake("lake").ingest(path, **keywords).sources
        assert source.error is None
        if self.model.get(source.source_id) != series:
            self.model.pop(source.source_id, None)
            self.model[source.source_id] = series
        self.note_version()
        return source

    def log(self):
        return self.lake.log().to_list()

    def note_version(self):
        version = self.log()[-1]["version"]
        if version not in self.versions:
            self.versions[version] = dict(self.model)
            self.must_be_kept.add(version)

    def is_current(self, symbol):
        return symbol in self.files and self.model.get(self.ids[symbol]) == self.files[symbol].series

    def draw_from(self, data, values):
        return values[data.draw(st.integers(0, len(values) - 1))]

    @initialize(are_sources_large=st.booleans())
    def begin(self, are_sources_large):
        if are_sources_large:
            self.patch.setattr(source_writer, "FLUSH_BYTES", 1)
        self.update("A", "restate", 0)
        shutil.copytree("lake/_catalog", "backup")

    @rule(
        symbol=SYMBOLS,
        how=st.sampled_from(["restate", "correct", "append", "append"]),
        more=st.integers(1, 2),
    )
    def update(self, symbol, how, more):
        path, series = self.files.get(symbol, VendorFile(f"in/{symbol}", Series(symbol, 0, (0,) * 5)))
        closes = list(series.closes)
        if how == "restate" or symbol not in self.files:
            closes = [self.next_number()] * (len(closes) + more)
        elif how == "correct":
            closes[self.counter % len(closes)] = self.next_number()
        else:
            closes += [self.next_number()] * more
        series = series._replace(closes=tuple(closes))
        self.files[symbol] = VendorFile(path, series)
        source = self.ingest(self.write(path, series), series)
        assert self.ids.get(symbol) not in self.model.keys() - {source.source_id}
        self.ids[symbol] = source.source_id

    @rule(symbol=SYMBOLS, is_killed=st.booleans())
    def download_with_a_hole(self, symbol, is_killed):
        if not self.is_current(symbol):
            return
        path, series = self.files[symbol]
        self.write(path, series._replace(closes=(self.next_number(),) * len(series.closes)))
        whole = Path(path).read_bytes()
        header_bytes = 64
        record_bytes = 48
        records = whole[header_bytes:]
        put(path, whole[:header_bytes] + records[:record_bytes] + records[-record_bytes:])
        if is_killed:
            ingest_until_killed(self.lake, path, "commit")
            self.lake.repair()
        else:
            assert self.lake.ingest(path).sources[0].refused
        self.ingest(self.write(path, series), series)

    @rule(symbol=SYMBOLS, how=st.sampled_from(["move", "copy", "link", "gzip", "zip"]))
    def move_or_copy_a_file(self, symbol, how):
        if not self.is_current(symbol):
            return
        path, series = self.files[symbol]
        new_path = f"in/{self.next_number()}"
        if how == "move":
            self.files[symbol] = VendorFile(shutil.move(path, new_path), series)
        elif how == "link":
            os.symlink(Path(path).absolute(), new_path)
        elif how == "zip":
            with zipfile.ZipFile(new_path, "w", strict_timestamps=False) as archive:
                archive.write(path)
        elif how == "gzip":
            put(new_path, gzip.compress(Path(path).read_bytes()))
        else:
            put(new_path, Path(path).read_bytes())
        assert self.ingest(new_path, series).source_id == self.ids[symbol]

    @rule(first=st.integers(0, 3), length=st.integers(1, 3))
    def download_a_window(self, first, length):
        series = Series("W", first, (self.next_number(),) * length)
        self.ingest(self.write(f"in/{self.counter}", series), series, on_overlap="newest")

    def next_daily_file(self):
        self.daily_count += 1
        series = Series("D", self.daily_count, (self.next_number(),))
        return self.write(f"in/day{self.daily_count}", series), series

    @rule()
    def add_a_daily_file(self):
        self.ingest(*self.next_daily_file())

    @rule(rival=st.sampled_from(["ingest", "compact", "vacuum", "repair"]), symbol=SYMBOLS)
    def update_beside_a_second_writer(self, rival, symbol):
        """The second writer gets its commit in just before the first one's."""
        try_commit = Catalog.try_commit

        def after_the_rival(*arguments):
            patch.undo()
            if rival == "ingest":
                self.add_a_daily_file()
            elif rival == "vacuum":
                self.vacuum(0)
            else:
                getattr(Lake("lake"), rival)()
                self.note_version()
            return try_commit(*arguments)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Catalog, "try_commit", after_the_rival)
            self.update(symbol, "append", 1)

    @rule()
    def compact(self):
        self.lake.compact()
        self.note_version()
        folders = [Path(path).parent for path in files_on_disk()]
        assert len(folders) == len(set(folders))

    @rule(hours=st.sampled_from([-1000, -1, 1, 1000]))
    def change_the_clock(self, hours):
        self.clock_error_ns += hours * 3600 * 10**9
        self.has_clock_been_ahead |= hours * 3600 * 10**9 > WEEK_NS

    @precondition(lambda self: self.model)
    @rule(data=st.data())
    def remove(self, data):
        source_id = self.draw_from(data, list(self.model))
        self.lake.remove(source_id)
        del self.model[source_id]
        self.note_version()

    @rule(name=st.sampled_from("xy"))
    def tag_or_untag(self, name):
        if self.tags.pop(name, None):
            self.lake.tag(name, delete=True)
        else:
            self.tags[name] = self.lake.tag(name)

    @rule(data=st.data())
    def restore(self, data):
        version = self.draw_from(data, [row["version"] for row in self.log() if row["kept"]])
        self.lake.restore(version)
        self.model = dict(self.versions[version])
        self.note_version()
        for symbol in self.files.keys() - filter(self.is_current, self.files):
            path, series = self.files[symbol]
            longest = max(len(known.closes) for known in (series, *self.model.values()))
            # No later version of the file is shorter, or has the bytes of an earlier one.
            self.files[symbol] = VendorFile(path, series._replace(closes=(self.next_number(),) * longest))

    @rule(keep_days=st.sampled_from([0, None]))
    def vacuum(self, keep_days):
        self.lake.vacuum(keep_days=keep_days)
        if keep_days == 0:
            self.must_be_kept.clear()

    @rule(symbol=SYMBOLS, in_method=st.sampled_from(["commit", "_sync_folders", "_move_to_history"]))
    def kill(self, symbol, in_method):
        if not self.is_current(symbol):
            return
        path, series = self.files[symbol]
        series = series._replace(closes=(self.next_number(),) * len(series.closes))
        self.files[symbol] = VendorFile(path, series)
        ingest_until_killed(self.lake, self.write(path, series), in_method)
        if in_method == "_move_to_history":  # It had committed.
            self.model[self.ids[symbol]] = series
            self.note_version()
        self.versions_agree(is_tidy=False)
        self.ingest(path, series)

    @rule(
        kind=st.sampled_from(["rot", "lose", "rot the copy", "older", "all", "none"]),
        place=st.integers(-3, -1),
    )
    def damage_then_routine_then_repair(self, kind, place):
        commit = commits()[max(place, -len(commits()))]
        if kind == "rot":
            flip(commit, 20)
        elif kind == "rot the copy":
            flip(Path("lake/_history/log", commit.name), 20)
        elif kind == "lose":
            commit.unlink()
        elif kind != "none":
            shutil.rmtree("lake/_catalog")
            if kind == "older":
                shutil.copytree("backup", "lake/_catalog")
        for routine in (lambda: self.lake.ingest([]), self.lake.vacuum):
            with suppress(LakeError):
                routine()
        report = self.lake.repair()
        assert (report.lost, report.warnings) == ([], [])
        assert self.lake.check(instrument="none").integrity == []

    @rule()
    def lose_both_copies_then_repair(self):
        lose_both_catalog_copies()
        self.versions.clear()
        self.tags.clear()
        self.must_be_kept.clear()
        if not self.model:
            shutil.rmtree("lake")
        else:
            self.lake.repair()
            self.note_version()
            self.versions_agree()
        # Only the catalog knew of moves and copies. From now on the vendors' files have new names.
        for symbol in list(self.files):
            self.files[symbol] = self.files[symbol]._replace(path=f"in/{self.next_number()}")
            if self.ids[symbol] in self.model:
                self.lake.remove(self.ids[symbol])
                del self.model[self.ids[symbol]]
                self.note_version()
        self.update("A", "restate", 1)
        shutil.rmtree("backup")
        shutil.copytree("lake/_catalog", "backup")

    @invariant()
    def versions_agree(self, is_tidy=True):
        assert shown_rows(self.lake) == expected_rows(self.model)
        assert not is_tidy or files_on_disk() == live_files(self.lake)
        log = self.log()
        times = [row["time"] for row in log]
        assert times == sorted(times)
        assert [row["version"] for row in log] == list(self.versions)
        assert {name: row["version"] for row in log for name in row["tags"]} == self.tags
        kept = {row["version"] for row in log if row["kept"]}
        assert kept >= {log[-1]["version"], *self.tags.values()}
        assert self.has_clock_been_ahead or kept >= self.must_be_kept
        for version in kept:
            assert shown_rows(Lake("lake", as_of=version)) == expected_rows(self.versions[version])


def shown_rows(lake):
    rows = lake.sql("SELECT instrument, unix_ns, close, source_id, seq FROM bars").to_list()
    return sorted(tuple(row.values()) for row in rows)


def expected_rows(model):
    """A later source's bar takes the place of an earlier one's. Only windows have such bars."""
    bars = {}
    for source_id, series in model.items():
        for seq, close in enumerate(series.closes):
            time_ns = (MONDAY + (series.first_step + seq) * STEP) * 10**9
            bars[series.symbol, time_ns] = close, source_id, seq
    return sorted((*key, *values) for key, values in bars.items())


def run_sequences(examples):
    with warnings.catch_warnings(action="ignore"):
        chosen = settings(max_examples=examples, stateful_step_count=20, phases=[Phase.generate])
        run_state_machine_as_test(Users, settings=chosen)


@pytest.mark.parametrize("checkpoint_commits", [8, 2])
def test_every_version_agrees_with_the_model_after_every_step(monkeypatch, checkpoint_commits):
    monkeypatch.setattr(catalog, "CHECKPOINT_COMMITS", checkpoint_commits)
    run_sequences(int(os.environ.get("TICKLAKE_SEQUENCES", 6)))


def test_the_sequences_fail_if_a_file_stays_in_the_version_that_ends_it(monkeypatch):
    def is_in_version(self, version):
        return (self.added_in <= version) & (version <= self.ended_in)

    monkeypatch.setattr(Lives, "is_in_version", is_in_version)
    with pytest.raises((AssertionError, LakeError)):
        run_sequences(30)
