"""Random sequences of what users do and what befalls a lake, beside a model that only keeps dictionaries."""

import gzip
import os
import shutil
import tempfile
import warnings
import zipfile
from contextlib import chdir, suppress
from pathlib import Path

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
from ingest.lake import catalog, transaction
from ingest.lake.survey import survey
from ingest.lake.transaction import Transaction
from tests.support.builders.stchx import stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    commits,
    files_on_disk,
    flip,
    live_files,
    newest_version,
    put,
    rows,
)
from tests.support.scenarios import stored

SYMBOLS = st.sampled_from("AB")


class Killed(BaseException):
    pass


class Users(RuleBasedStateMachine):
    """A series is (symbol, first day, closes).

    Each symbol has one vendor's file, and perhaps copies of it.
    """

    def __init__(self):
        super().__init__()
        self.folder = chdir(tempfile.mkdtemp(dir="."))
        self.folder.__enter__()
        self.lake, self.count = Lake("lake"), 0
        self.files = {}
        """By symbol: the vendor's path, and its series."""
        self.model, self.versions, self.tags = {}, {}, {}
        """The lake's series by id from oldest to newest; that at each version; and each tag's version."""
        self.ids, self.expired = {}, set()

    def teardown(self):
        self.folder.__exit__()

    def fresh(self):
        self.count += 1
        return self.count

    def write(self, path, series):
        symbol, first, closes = series
        records = [(MONDAY + (first + n) * 20 * DAY, *[close] * 4, 1) for n, close in enumerate(closes)]
        os.utime(put(path, stchx(records, symbol.encode())), (self.fresh(), self.count))
        return path

    def ingest(self, path, series, **keywords):
        (source,) = self.lake.ingest(path, **keywords).sources
        assert source.error is None
        if self.model.get(source.source_id) != series:
            self.model.pop(source.source_id, None)
            self.model[source.source_id] = series
        self.note_version()
        return source

    def note_version(self):
        self.versions.setdefault(newest_version(self.lake), dict(self.model))

    @initialize()
    def begin(self):
        self.change("A", 0)
        shutil.copytree("lake/_catalog", "backup")

    @rule(symbol=SYMBOLS, more=st.integers(0, 1))
    def change(self, symbol, more):
        path, (_, _, closes) = self.files.get(symbol, (f"in/{symbol}", (symbol, 0, [0, 0])))
        self.files[symbol] = path, (symbol, 0, [self.fresh()] * (len(closes) + more))
        source = self.ingest(self.write(*self.files[symbol]), self.files[symbol][1])
        assert self.ids.get(symbol) not in self.model.keys() - {source.source_id}
        self.ids[symbol] = source.source_id

    def is_current(self, symbol):
        return symbol in self.files and self.model.get(self.ids[symbol]) == self.files[symbol][1]

    @rule(symbol=SYMBOLS, how=st.sampled_from(["move", "copy", "link", "gzip", "zip"]))
    def keep_house(self, symbol, how):
        if not self.is_current(symbol):
            return
        (path, series), new = self.files[symbol], f"in/{self.fresh()}"
        if how == "move":
            self.files[symbol] = shutil.move(path, new), series
        elif how == "link":
            os.symlink(Path(path).absolute(), new)
        elif how == "zip":
            with zipfile.ZipFile(new, "w", strict_timestamps=False) as archive:
                archive.write(path)
        else:
            put(new, (gzip.compress if how == "gzip" else bytes)(Path(path).read_bytes()))
        assert self.ingest(new, series).source_id == self.ids[symbol]

    @rule(first=st.integers(0, 3), length=st.integers(1, 3))
    def download_a_window(self, first, length):
        series = ("W", first, [self.fresh()] * length)
        self.ingest(self.write(f"in/{self.count}", series), series, on_overlap="newest")

    @precondition(lambda self: self.model)
    @rule(data=st.data())
    def remove(self, data):
        source_id = list(self.model)[data.draw(st.integers(0, len(self.model) - 1))]
        self.lake.remove(source_id)
        del self.model[source_id]
        self.note_version()

    @rule(name=st.sampled_from("xy"))
    def tag_or_untag(self, name):
        if self.tags.pop(name, None):
            self.lake.tag(name, delete=True)
        else:
            self.tags[name] = self.lake.tag(name)

    def kept(self):
        return [
            version
            for version in self.versions
            if version not in self.expired or version in self.tags.values()
        ]

    @rule(data=st.data())
    def restore(self, data):
        self.lake.restore(version := data.draw(st.sampled_from(self.kept())))
        self.model = dict(self.versions[version])
        self.note_version()
        for symbol in self.files.keys() - filter(self.is_current, self.files):
            path, (_, _, closes) = self.files[symbol]
            longest = max([len(closes), *(len(own[2]) for own in self.model.values())])
            self.files[symbol] = path, (symbol, 0, [0] * longest)  # no later edition is shorter

    def let_history_go(self):
        self.expired |= self.versions.keys() - {newest_version(self.lake)}

    @rule(keep_days=st.sampled_from([0, None]))
    def vacuum(self, keep_days):
        self.lake.vacuum(keep_days=keep_days)
        if keep_days == 0:
            self.let_history_go()

    @rule(symbol=SYMBOLS, is_committed=st.booleans())
    def kill(self, symbol, is_committed):
        if not self.is_current(symbol):
            return
        path, (_, _, closes) = self.files[symbol]
        self.files[symbol] = path, (series := (symbol, 0, [self.fresh()] * len(closes)))

        def die(*arguments):
            raise Killed

        with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
            patch.setattr(Transaction, "_shelve" if is_committed else "commit", die)
            patch.setattr(Transaction, "__exit__", lambda self, *error: self._lease.end(tidy=False))
            self.lake.ingest(self.write(path, series))
        if is_committed:
            self.model[self.ids[symbol]] = series
            self.note_version()
        self.rows_agree(is_tidy=False)
        self.ingest(path, series)

    @rule(kind=st.sampled_from(["rot", "lose", "older", "all", "none"]), place=st.integers(-3, -1))
    def damage_then_routine_then_repair(self, kind, place):
        commit = commits()[max(place, -len(commits()))]
        if kind == "rot":
            flip(commit, 20)
        elif kind == "lose":
            commit.unlink()
        elif kind != "none":
            shutil.rmtree("lake/_catalog")
            shutil.copytree("backup", "lake/_catalog") if kind == "older" else None
        for routine in (lambda: self.lake.ingest([]), self.lake.vacuum):
            with suppress(LakeError):
                routine()
        self.lake.repair()
        assert self.lake.check(instrument="none").integrity == []
        self.note_version()
        if kind != "none":
            listed = {row["version"] for row in self.lake.log().to_list() if row["kept"] and not row["tags"]}
            self.expired |= self.versions.keys() - listed
            for symbol in filter(
                self.is_current, self.files
            ):  # a move that only the catalog knew is seen again
                assert self.ingest(*self.files[symbol]).source_id == self.ids[symbol]
            self.files = {symbol: own for symbol, own in self.files.items() if self.is_current(symbol)}

    @invariant()
    def rows_agree(self, is_tidy=True):
        shown = {
            (name, first + n): close
            for name, first, closes in self.model.values()
            for n, close in enumerate(closes)
        }
        query = f"SELECT instrument, (epoch(ts) - {MONDAY}) // {20 * DAY}, close FROM bars ORDER BY 1, 2"
        assert rows(self.lake, query) == sorted((*key, close) for key, close in shown.items())
        assert not is_tidy or files_on_disk() == live_files(self.lake)
        for version in self.kept():
            expected = sorted(close for _, _, closes in self.versions[version].values() for close in closes)
            assert (
                sorted(close for closes in stored("lake", version).values() for close in closes) == expected
            )


def run(examples):
    with warnings.catch_warnings(action="ignore"):
        chosen = settings(max_examples=examples, stateful_step_count=20, phases=[Phase.generate])
        run_state_machine_as_test(Users, settings=chosen)


@pytest.mark.parametrize("checkpoint_commits", [32, 2])
def test_the_lake_agrees_with_the_model_after_every_step(monkeypatch, checkpoint_commits):
    monkeypatch.setattr(catalog, "CHECKPOINT_COMMITS", checkpoint_commits)
    run(int(os.environ.get("TICKLAKE_SEQUENCES", 8)))


def test_the_sequences_fail_if_unlisted_files_are_deleted(monkeypatch):
    def deleting(catalog, *arguments):
        found = survey(catalog, *arguments)
        for path in found.unlisted:
            (catalog.root / path).delete()
        return found

    monkeypatch.setattr(transaction, "survey", deleting)
    with pytest.raises(AssertionError):
        run(30)
