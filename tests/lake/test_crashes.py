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
    first_warning,
    ingested,
    live_files,
    mark_as_dead,
    put,
    quietly,
    run_of,
    value,
)
from tests.support.mishaps import write_each_source_to_its_own_files
from tests.support.scenarios import SCENARIOS, is_left_tidy, new_lake, replacement, stored, two_months

FILE_SYSTEM_CALLS = {
    Local: ("info", "read", "open"),
    LocalFileOpener: ("read", "write", "flush"),
    os: ("makedirs", "remove", "rmdir", "fsync", "link", "replace", "rename", "scandir"),
    Path: ("open", "mkdir"),
}
CALLS_THAT_NEED_SPACE = {"write", "flush", "makedirs", "mkdir", "fsync", "link"}
ONE_CALL_FAILS = "one call fails"
DISK_GOES = "the disk goes"
DISK_FILLS = "the disk fills"
FAULTS = [ONE_CALL_FAILS, DISK_GOES, DISK_FILLS]


def error_code(fault, call_name, call_number, nth):
    """Return the errno with which a call fails under a fault that begins at the nth call, or None."""
    if fault == ONE_CALL_FAILS and call_number == nth:
        return errno.EIO
    if fault == DISK_GOES and call_number >= nth:
        return errno.EIO
    if fault == DISK_FILLS and call_number >= nth and call_name in CALLS_THAT_NEED_SPACE:
        return errno.ENOSPC
    return None


def run_with_fault(fault, nth, action):
    """Run an action with a fault at its nth file-system call, and return whether it made so many calls."""
    call_numbers = itertools.count(1)

    def faulty(name, real_call):
        def call(*arguments, **keywords):
            code = error_code(fault, name, next(call_numbers), nth)
            if code:
                raise OSError(code, os.strerror(code))
            return real_call(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, names in FILE_SYSTEM_CALLS.items():
            for name in names:
                patch.setattr(owner, name, faulty(name, getattr(owner, name)))
        with suppress(TicklakeError):
            quietly(action)
    return next(call_numbers) > nth


def stored_closes():
    return stored("lake")


def is_tidy():
    return is_left_tidy(Location.of("lake"))


def ingest():
    return Lake("lake").ingest("in", jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "fault"),
    [
        *itertools.product(SCENARIOS, [ONE_CALL_FAILS, DISK_GOES]),
        (new_lake, DISK_FILLS),
        (replacement, DISK_FILLS),
    ],
)
def test_whichever_call_fails_each_source_is_old_or_new_and_a_rerun_finishes(scenario, fault, monkeypatch):
    if scenario is replacement:  # It stands for the sources that a worker writes to files of their own.
        write_each_source_to_its_own_files(monkeypatch)
    story = scenario("lake")
    Path("lake").mkdir(exist_ok=True)
    os.rename("lake", "start")
    left_by_attempts = []
    for nth in itertools.count(1):
        shutil.copytree("start", "lake")
        met_the_fault = run_with_fault(fault, nth, story.action)
        left_by_attempts.append(story.survives(Location.of("lake")))
        shutil.rmtree("lake")
        if not met_the_fault:
            break
    assert left_by_attempts[0] == story.before
    assert left_by_attempts[-1] == story.after


def tree(path):
    """Return a file's bytes, or a folder's children by name."""
    path = Path(path)
    return path.read_bytes() if path.is_file() else {child.name: tree(child) for child in path.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("options", "old_file"),
    [({"source": "in/a.stchx"}, "to/out"), ({"format": "metastock"}, "to/out/MASTER")],
    ids=["file", "folder"],
)
@pytest.mark.parametrize("replacing", [False, True])
def test_an_export_is_whole_or_absent_whichever_call_fails(fault, options, old_file, replacing):
    new_lake("lake")
    lake = ingested("in/a.stchx")
    lake.export("whole", **options)
    for nth in itertools.count(1):
        shutil.rmtree("to", ignore_errors=True)
        Path("to").mkdir()
        if replacing:
            put(old_file, "old")
        old_output = tree("to").get("out")
        met_the_fault = run_with_fault(fault, nth, lambda: lake.export("to/out", force=replacing, **options))
        left = tree("to")
        if fault == DISK_GOES and replacing and "out" not in left:
            assert old_output in left.values(), nth  # Between two renames, it has another name.
        else:
            assert left.get("out") in (old_output, tree("whole")), nth
        if fault != DISK_GOES:
            assert left.keys() <= {"out"}, nth
        if not met_the_fault:
            break
    assert tree("to") == {"out": tree("whole")}


def test_data_is_synced_before_its_commit_and_the_commit_before_success(monkeypatch):
    real_fsync = os.fsync
    real_link = os.link
    steps = []  # the inode of each synced file or folder, and the name of each new link

    def fsync(descriptor):
        steps.append(os.fstat(descriptor).st_ino)
        real_fsync(descriptor)

    def link(old_path, new_path):
        steps.append(Path(new_path).name)
        real_link(old_path, new_path)

    new_lake("lake")
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "link", link)
    ingest()
    commit = Path("lake/_catalog/log/000000000001.commit")
    commit_step = steps.index(commit.name)
    data_files = [Path("lake", path) for path in files_on_disk()]
    folders = [folder for path in data_files for folder in path.parents]
    assert {path.stat().st_ino for path in [*data_files, *folders, commit]} <= set(steps[:commit_step])
    assert commit.parent.stat().st_ino in steps[commit_step:]


@pytest.mark.parametrize("share_written", [0, 0.5, 0.99])
def test_a_torn_last_commit_is_detected_and_a_rerun_finishes(share_written):
    """As on a disk with no hard links: its writer died while writing it."""
    after = new_lake("lake").after
    Lake("lake").ingest("in/b.stchx")
    ingest()
    Path("lake/_history/log", commits()[-1].name).unlink()
    mark_as_dead(run_of(commits()[-1]))
    last = max(Path("lake/_catalog/log").iterdir())
    last.write_bytes(last.read_bytes()[: int(share_written * last.stat().st_size)])
    with pytest.warns(TicklakeWarning, match="torn"):
        assert value(Lake("lake"), "SELECT count(*) FROM bars") == 1
    assert "torn commit" in [finding.kind for finding in Lake("lake").check().integrity]
    assert "is torn" in first_warning(ingest())
    assert stored_closes() == after
    assert is_tidy()
    assert Lake("lake").check().ok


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
    assert "goes in the next run" in first_warning(report)
    assert not is_tidy()
    assert ingest().unchanged == 2
    assert is_tidy()


def test_a_query_that_overlaps_a_replacement_gives_the_old_rows():
    replacement("lake")
    before, whole, streamed = (Lake("lake").sql("SELECT sum(close) FROM bars") for _ in range(3))
    old = before.to_list()
    ingest()
    assert whole.to_list() == old
    streamed.write("out.csv")
    assert float(Path("out.csv").read_text().split()[1]) == old[0]['sum("close")']


def stray_file(run):
    """Write a file that is named like a data file of this run, and is in no commit."""
    return put(
        f"lake/stchx_bars/timeframe=1m/period=2024-03/instrument=A/{'0' * 16}-{run}-000000-0.parquet", "x"
    )


def test_vacuum_sets_aside_only_a_dead_runs_files_and_keeps_the_unexplained():
    new_lake("lake")
    lake = ingested("in")
    users_file = put("lake/stchx_bars/timeframe=1m/period=2024-03/instrument=A/mine.parquet", "x")
    with Transaction(Catalog(Location.of("lake")), TABLES, "ingest") as running:
        dead = stray_file("f" * 12)
        unexplained = stray_file("e" * 12)
        alive = stray_file(running.run)
        mark_as_dead("f" * 12)
        assert lake.vacuum(dry_run=True).set_aside == [dead.relative_to(Path("lake").absolute()).as_posix()]
        assert dead.exists()
        report = lake.vacuum(keep_days=0)
        assert report.files == []
        assert len(report.set_aside) == 1
        assert "repair" in report.warnings[0]
        assert [path.exists() for path in (dead, unexplained, alive, users_file)] == [False, True, True, True]
    with pytest.warns(TicklakeWarning, match="repair"):
        assert len(live_files(lake)) == 3
    assert len(list(Path("lake/_history").rglob("*.aside"))) == 1


def test_a_writer_elsewhere_that_was_taken_for_dead_cannot_commit():
    monkeypatch = pytest.MonkeyPatch()
    new_lake("lake")
    lake = ingested("in/b.stchx")
    commit = Transaction.commit

    def after_a_long_sleep(self, *arguments):
        monkeypatch.undo()
        assert lake.vacuum().set_aside == []
        monkeypatch.setattr(writers, "EXPIRE_SECONDS", -1)
        assert len(lake.vacuum().set_aside) == 2
        monkeypatch.undo()
        return commit(self, *arguments)

    write_each_source_to_its_own_files(monkeypatch)
    monkeypatch.setattr(writers.socket, "gethostname", lambda: "elsewhere")
    monkeypatch.setattr(Transaction, "commit", after_a_long_sleep)
    with pytest.raises(LakeError, match="silent so long"):
        ingest()
    assert stored_closes() == {"B": [11]}
    assert is_tidy()


# A command that commits each source by itself. It says when it is ready, and waits for a line.
OFTEN_COMMITTING_SCRIPT = """
import sys
from ingest.cli.main import run
from ingest.jobs.ingest import committer, workers
committer.COMMIT_SECONDS, workers.BUNDLE_SOURCES = 0, 1
print("ready", flush=True)
sys.stdin.readline()
sys.exit(run(sys.argv[1:]))
"""


def start_together(*argument_lists):
    """Start a `ticklake` process for each list of arguments, and let them all go at the same moment."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    processes = [
        subprocess.Popen([sys.executable, "-c", OFTEN_COMMITTING_SCRIPT, *arguments], text=True, **pipes)
        for arguments in argument_lists
    ]
    assert all(process.stdout.readline() == "ready\n" for process in processes)
    for process in processes:
        print(file=process.stdin, flush=True)
    return processes


def write_sources(folder, numbers, price=10):
    """Write a file of two bars for each number, and return their closes by instrument."""
    for number in numbers:
        put(f"{folder}/{number}.stchx", two_months(b"S%d" % number, price))
    return {f"S{number}": [price + 1, price + 2] for number in numbers}


def last_commit():
    return max((int(path.stem) for path in commits()), default=0)


def wait_for_commits(count, process):
    while last_commit() < count and process.poll() is None:
        time.sleep(0.001)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_after_sigkill_each_source_is_old_or_new_and_a_rerun_finishes(seed):
    chance = random.Random(seed)
    before = write_sources("in", range(0, 150, 2))
    ingest()
    after = write_sources("in", range(150), price=50)
    for _ in range(3):
        commit_count = last_commit()
        (process,) = start_together(["ingest", "in"])
        wait_for_commits(commit_count + chance.randint(1, 5), process)
        time.sleep(chance.random() / 100)
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL
        now = stored_closes()
        assert all(now.get(name) in (before.get(name), after[name]) for name in after)
    assert ingest().ok
    assert stored_closes() == after
    assert is_tidy()
    assert os.listdir("lake/_catalog/writers") == []


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_committed_and_the_next_run_goes_on():
    after = write_sources("in", range(300))
    (process,) = start_together(["ingest", "in"])
    wait_for_commits(3, process)
    process.send_signal(signal.SIGINT)
    _, errors = process.communicate()
    assert process.returncode == 130
    assert errors.startswith("error: interrupted")
    kept = stored_closes()
    assert 3 <= len(kept) < len(after)
    assert is_tidy()
    assert ingest().unchanged == len(kept)
    assert stored_closes() == after


def test_ctrl_c_does_not_wait_for_a_large_source(monkeypatch):
    put("SIM/2024-03-04.qrsdp", qrsdp(*(events(1, n) for n in range(5000))))
    monkeypatch.setattr("ingest.formats.qrsdp.reader.BATCH_ROWS", 1)
    added = []

    def add_slowly(writer, chunk):
        time.sleep(0.01)
        added.append(chunk)

    monkeypatch.setattr("ingest.lake.files.source_writer.SourceWriter.add", add_slowly)

    def interrupt(done, total):
        if 0 < done < total:  # progress is told from inside a source
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Lake("lake").ingest("SIM", progress=interrupt)
    assert len(added) < 5000


@pytest.mark.slow
@pytest.mark.parametrize("replacing", [False, True])
def test_two_processes_ingest_the_same_and_different_sources_at_once(replacing):
    if replacing:
        write_sources("both", range(40), price=1)
        ingested("both")
    after = (
        write_sources("both", range(40))
        | write_sources("one", range(40, 60))
        | write_sources("other", range(60, 80))
    )
    for process in start_together(["ingest", "one", "both"], ["ingest", "other", "both"]):
        _, errors = process.communicate()
        assert process.returncode == 0
        assert errors == ""
    assert stored_closes() == after
    assert is_tidy()
    assert len(Lake("lake").log().to_list()) == (3 if replacing else 2)
