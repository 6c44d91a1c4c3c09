"""Whatever fails and whenever, each source reads as before or after, and a rerun finishes the job."""

import errno
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from fsspec.implementations.local import LocalFileOpener

from ingest import Lake, LakeError, TicklakeError, TicklakeWarning
from ingest.formats import TABLES
from ingest.lake.catalog import writers
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.transaction import Transaction
from ingest.storage.location import Location
from ingest.storage.stores.local import Local
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.helpers import (
    commits,
    files_on_disk,
    ingested,
    live_files,
    mark_as_dead,
    put,
    quietly,
    run_of,
    value,
)
from tests.support.scenarios import SCENARIOS, is_left_tidy, new_lake, replacement, stored, two_months

CALLS = [
    *((Local, name) for name in ("info", "read", "open")),
    *((LocalFileOpener, name) for name in ("read", "write", "flush")),
    *(
        (os, name)
        for name in ("makedirs", "remove", "rmdir", "fsync", "link", "replace", "rename", "scandir")
    ),
    *((Path, name) for name in ("open", "mkdir")),
]
WRITES = {"write", "flush", "makedirs", "mkdir", "fsync", "link"}
WAYS = {
    "one call fails": lambda name, number, nth: number == nth and errno.EIO,
    "the disk goes": lambda name, number, nth: number >= nth and errno.EIO,
    "the disk fills": lambda name, number, nth: number >= nth and name in WRITES and errno.ENOSPC,
}


def with_fault(way, nth, action):
    """Run an action with its nth file-system call failing. False if it made fewer calls than that."""
    calls = itertools.count(1)

    def faulty(name, real):
        def call(*arguments, **keywords):
            if code := WAYS[way](name, next(calls), nth):
                raise OSError(code, os.strerror(code))
            return real(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in CALLS:
            patch.setattr(owner, name, faulty(name, getattr(owner, name)))
        with suppress(TicklakeError):
            quietly(action)
    return next(calls) > nth


def contents():
    return stored("lake")


def is_tidy():
    return is_left_tidy(Location.of("lake"))


def ingest():
    return Lake("lake").ingest("in", jobs=1)


@pytest.mark.parametrize(
    ("scenario", "way"),
    [(own, way) for own in SCENARIOS for way in WAYS if own in SCENARIOS[:2] or way != "the disk fills"],
)
def test_the_nth_call_fails_for_every_n(scenario, way, monkeypatch):
    if scenario is replacement:  # It stands for the sources that a worker writes to files of their own.
        monkeypatch.setattr("ingest.lake.files.source_writer.STAGED_SEGMENT_ROWS", 0)
    story, lake = scenario("lake"), Location.of("lake")
    Path("lake").mkdir(exist_ok=True)
    os.rename("lake", "start")
    seen = []
    for nth in itertools.count(1):
        shutil.copytree("start", "lake")
        reached = with_fault(way, nth, story.action)
        seen.append(story.survives(lake))
        shutil.rmtree("lake")
        if not reached:
            break
    assert (seen[0], seen[-1]) == (story.before, story.after)


def tree(path):
    path = Path(path)
    return path.read_bytes() if path.is_file() else {own.name: tree(own) for own in path.iterdir()}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "options", [{"source": "in/a.stchx"}, {"format": "metastock"}], ids=["file", "folder"]
)
@pytest.mark.parametrize("replacing", [False, True])
def test_an_export_is_whole_or_absent_whichever_call_fails(way, options, replacing):
    new_lake("lake")
    lake = ingested("in/a.stchx")
    lake.export("whole", **options)
    old = "out/MASTER" if "format" in options else "out"
    for nth in itertools.count(1):
        shutil.rmtree("to", ignore_errors=True)
        Path("to").mkdir()
        if replacing:
            put(f"to/{old}", "old")
        before = tree("to")
        reached = with_fault(way, nth, lambda: lake.export("to/out", force=replacing, **options))
        found = tree("to")
        if way == "the disk goes" and "out" not in found:  # between two renames, the old folder is aside
            found = before if before.get("out") in found.values() else {}
        assert {name: own for name, own in found.items() if name == "out"} in (
            before,
            {"out": tree("whole")},
        ), nth
        assert way == "the disk goes" or found.keys() <= {"out"}, nth
        if not reached:
            break
    assert tree("to") == {"out": tree("whole")}


def test_data_is_synced_before_its_commit_and_the_commit_before_success(monkeypatch):
    new_lake("lake")
    order, fsync, link = [], os.fsync, os.link
    monkeypatch.setattr(os, "fsync", lambda handle: order.append(os.fstat(handle).st_ino) or fsync(handle))
    monkeypatch.setattr(os, "link", lambda old, new: order.append(Path(new).name) or link(old, new))
    ingest()
    commit = order.index("000000000001.commit")
    data = [Path("lake", path) for path in files_on_disk()]
    needed = {
        *data,
        *(folder for path in data for folder in path.parents),
        Path("lake/_catalog/log/000000000001.commit"),
    }
    assert {path.stat().st_ino for path in needed} <= set(order[:commit])
    assert Path("lake/_catalog/log").stat().st_ino in order[commit:]


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_torn_last_commit_is_detected_and_a_rerun_finishes(kept):
    """As on a disk with no hard links: its writer died while writing it."""
    after = new_lake("lake").after
    Lake("lake").ingest("in/b.stchx")
    ingest()
    Path("lake/_history/log", commits()[-1].name).unlink()
    mark_as_dead(run_of(commits()[-1]))
    last = max(Path("lake/_catalog/log").iterdir())
    last.write_bytes(last.read_bytes()[: int(kept * last.stat().st_size)])
    with pytest.warns(TicklakeWarning, match="torn"):
        assert value(Lake("lake"), "SELECT count(*) FROM bars") == 1
    assert "torn commit" in [finding.kind for finding in Lake("lake").check().integrity]
    assert "is torn" in ingest().warnings[0][1]
    assert (contents(), is_tidy(), Lake("lake").check().ok) == (after, True, True)


def test_a_replaced_file_that_cannot_be_moved_goes_in_the_next_run(monkeypatch):
    replacement("lake")
    with monkeypatch.context() as patch:
        move = os.replace

        def locked(path, to):
            if path.endswith(".parquet"):
                raise PermissionError(errno.EACCES, "in use by another process")
            move(path, to)

        patch.setattr(os, "replace", locked)
        report = ingest()
    assert report.ok
    assert "goes in the next run" in report.warnings[0][1]
    assert not is_tidy()
    assert (ingest().unchanged, is_tidy()) == (2, True)


def test_a_query_that_overlaps_a_replacement_gives_the_old_rows():
    replacement("lake")
    before, whole, streamed = (Lake("lake").sql("SELECT sum(close) FROM bars") for _ in range(3))
    old = before.to_list()
    ingest()
    assert whole.to_list() == old
    streamed.write("out.csv")
    assert float(Path("out.csv").read_text().split()[1]) == old[0]['sum("close")']


def stray(run):
    return put(
        f"lake/stchx_bars/timeframe=1m/period=2024-03/instrument=A/{'0' * 16}-{run}-000000-0.parquet", "x"
    )


def test_vacuum_sets_aside_only_a_dead_runs_files_and_keeps_the_unexplained():
    new_lake("lake")
    lake = ingested("in")
    theirs = put("lake/stchx_bars/timeframe=1m/period=2024-03/instrument=A/mine.parquet", "x")
    with Transaction(Catalog(Location.of("lake")), TABLES, "ingest") as running:
        dead, unexplained, alive = stray("f" * 12), stray("e" * 12), stray(running.run)
        mark_as_dead("f" * 12)
        assert lake.vacuum(dry_run=True).set_aside == [dead.relative_to(Path("lake").absolute()).as_posix()]
        assert dead.exists()
        report = lake.vacuum(keep_days=0)
        assert (report.files, len(report.set_aside), "repair" in report.warnings[0]) == ([], 1, True)
        assert [path.exists() for path in (dead, unexplained, alive, theirs)] == [False, True, True, True]
    with pytest.warns(TicklakeWarning, match="repair"):
        assert len(live_files(lake)) == 3
    assert len(list(Path("lake/_history").rglob("*.aside"))) == 1


def test_a_writer_elsewhere_that_was_taken_for_dead_cannot_commit():
    monkeypatch = pytest.MonkeyPatch()
    new_lake("lake")
    lake, commit = ingested("in/b.stchx"), Transaction.commit

    def after_a_long_sleep(self, *arguments):
        monkeypatch.undo()
        assert lake.vacuum().set_aside == []
        monkeypatch.setattr(writers, "EXPIRE_SECONDS", -1)
        assert len(lake.vacuum().set_aside) == 2
        monkeypatch.undo()
        return commit(self, *arguments)

    monkeypatch.setattr("ingest.lake.files.source_writer.STAGED_SEGMENT_ROWS", 0)
    monkeypatch.setattr(writers.socket, "gethostname", lambda: "elsewhere")
    monkeypatch.setattr(Transaction, "commit", after_a_long_sleep)
    with pytest.raises(LakeError, match="silent so long"):
        ingest()
    assert (contents(), is_tidy()) == ({"B": [11]}, True)


# A process that commits often, and says when it has started.
EAGER = """
import sys
from ingest.cli.main import run
from ingest.jobs.ingest import committer, workers
committer.COMMIT_SECONDS, workers.BUNDLE_SOURCES = 0, 1
print("ready", flush=True)
sys.stdin.readline()
sys.exit(run(sys.argv[1:]))
"""


def started(*argument_lists):
    processes = [
        subprocess.Popen([sys.executable, "-c", EAGER, *arguments], stdin=-1, stdout=-1, stderr=-1, text=True)
        for arguments in argument_lists
    ]
    assert all(process.stdout.readline() == "ready\n" for process in processes)
    for process in processes:
        print(file=process.stdin, flush=True)
    return processes


def many(folder, names, price=10):
    for name in names:
        put(f"{folder}/{name}.stchx", two_months(b"S%d" % name, price))
    return {f"S{name}": [price + 1, price + 2] for name in names}


def last_commit():
    return max((int(path.stem) for path in commits()), default=0)


def wait_for_commits(count, process):
    while last_commit() < count and process.poll() is None:
        time.sleep(0.001)


@pytest.mark.parametrize("seed", range(3))
def test_sigkill_at_seeded_moments(seed):
    chance, before = random.Random(seed), many("in", range(0, 150, 2))
    ingest()
    after = many("in", range(150), price=50)
    for _ in range(3):
        made = last_commit()
        (process,) = started(["ingest", "in"])
        wait_for_commits(made + chance.randint(1, 5), process)
        time.sleep(chance.random() / 100)
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL
        now = contents()
        assert all(now.get(name) in (before.get(name), after[name]) for name in after)
    assert ingest().ok
    assert (contents(), is_tidy(), os.listdir("lake/_catalog/writers")) == (after, True, [])


def test_ctrl_c_keeps_what_was_committed_and_the_next_run_goes_on():
    after = many("in", range(300))
    (process,) = started(["ingest", "in"])
    wait_for_commits(3, process)
    process.send_signal(signal.SIGINT)
    _, errors = process.communicate()
    assert (process.returncode, errors.startswith("error: interrupted")) == (130, True)
    kept = contents()
    assert 3 <= len(kept) < len(after)
    assert is_tidy()
    assert (ingest().unchanged, contents()) == (len(kept), after)


def test_ctrl_c_does_not_wait_for_a_large_source(monkeypatch):
    put("SIM/2024-03-04.qrsdp", qrsdp(*(events(1, n) for n in range(5000))))
    monkeypatch.setattr("ingest.formats.qrsdp.reader.BATCH_ROWS", 1)
    added = []
    monkeypatch.setattr(
        "ingest.lake.files.source_writer.SourceWriter.add", lambda *a: added.append(time.sleep(0.01))
    )

    def interrupt(done, total):
        if 0 < done < total:  # progress is told from inside a source
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Lake("lake").ingest("SIM", progress=interrupt)
    assert len(added) < 5000


@pytest.mark.parametrize("replacing", [False, True])
def test_two_processes_ingest_the_same_and_different_sources_at_once(replacing):
    if replacing:
        many("both", range(40), price=1)
        ingested("both")
    after = many("both", range(40)) | many("one", range(40, 60)) | many("other", range(60, 80))
    for process in started(["ingest", "one", "both"], ["ingest", "other", "both"]):
        _, errors = process.communicate()
        assert (process.returncode, errors) == (0, "")
    assert (contents(), is_tidy()) == (after, True)
    assert len(Lake("lake").log().to_list()) == 2 + replacing
