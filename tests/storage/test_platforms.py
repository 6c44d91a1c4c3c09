"""The documented behaviour of Windows, macOS and odd mounts, injected here."""

import errno
import fcntl
import os
import resource
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import typer

from ingest import FormatError, Lake, ReadOptions, open_file
from ingest.cli import show
from ingest.storage.stores import local, platform
from tests.support.builders.qrsdp import events, manifest, qrsdp
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, failure, ingested, put, rows, value

ERROR_SHARING_VIOLATION = 32
ERROR_INVALID_NAME = 123
MAX_PATH = 259
F_FULLFSYNC = 51


def windows_error(windows_code, posix_code):
    error = OSError(posix_code, f"WinError {windows_code}")
    error.winerror = windows_code
    return error


def test_a_glob_works_where_its_name_is_invalid(monkeypatch):
    real_stat = os.stat

    def stat(path, *arguments, **keywords):
        if "*" in str(path) or "?" in str(path):
            raise windows_error(ERROR_INVALID_NAME, errno.EINVAL)
        return real_stat(path, *arguments, **keywords)

    put("in/x/a1.stchx", stchx(bars(2)))
    monkeypatch.setattr(os, "stat", stat)
    assert Lake("lake").ingest("in/?/a?.stchx").ingested == 1


def drafts_in_the_lake():
    return list(Path("lake").rglob("*.tmp"))


@pytest.mark.parametrize(("refusals", "leaves_drafts"), [(2, False), (10**6, True)])
def test_a_scanner_that_holds_drafts_open_stops_no_run(monkeypatch, no_pauses, refusals, leaves_drafts):
    real_remove = os.remove
    refused = []

    def remove(path):
        if path.endswith(".tmp") and refused.count(path) < refusals:
            refused.append(path)
            raise windows_error(ERROR_SHARING_VIOLATION, errno.EACCES)
        real_remove(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "remove", remove)
        lake = ingested(put("a.stchx", stchx(bars(2))))
    assert refused
    assert bool(drafts_in_the_lake()) == leaves_drafts
    lake.ingest("a.stchx")
    assert value(lake, "SELECT count(*) FROM bars") == 2
    assert drafts_in_the_lake() == []


@pytest.mark.parametrize(("is_windows", "raised"), [(True, typer.Exit), (False, OSError)])
def test_a_closed_pipe_is_einval_on_windows(monkeypatch, is_windows, raised):
    monkeypatch.setattr(platform, "IS_WINDOWS", is_windows)
    with open("out", "w") as out, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        with pytest.raises(raised), show.until_the_pipe_closes():
            raise OSError(errno.EINVAL, "Invalid argument")


def test_long_paths_get_the_prefix_that_lifts_the_limit(monkeypatch):
    monkeypatch.setattr(platform, "IS_WINDOWS", True)
    long = "x" * 250
    assert platform.native_path("C:/lake/a") == "C:/lake/a"
    assert platform.native_path(f"C:/{long}/a") == rf"\\?\C:\{long}\a"
    assert platform.native_path(f"//nas/data/{long}") == rf"\\?\UNC\nas\data\{long}"
    assert platform.native_path(platform.native_path(f"C:/{long}")) == rf"\\?\C:\{long}"


def test_every_long_path_of_a_lake_gets_the_prefix(monkeypatch):
    """The prefix is played by a second leading slash. An audit hook sees what the system is given."""
    is_watching = True  # a hook cannot be removed
    too_long = []

    def native_path(path, room=0):
        return f"/{path}" if len(path) + room > 247 else path

    def note_long_paths(event, arguments):
        if is_watching and (event == "open" or event.startswith("os.")):
            paths = [argument for argument in arguments if isinstance(argument, str)]
            too_long.extend(path for path in paths if len(path) > MAX_PATH and not path.startswith("//"))

    lake_name = "l" * (170 - len(os.getcwd()))
    symbol = b"/" * 16  # each is three characters in a folder's name
    monkeypatch.setattr(local, "native_path", native_path)
    sys.addaudithook(note_long_paths)
    try:
        for count in (2, 3):
            lake = ingested(put("a.stchx", stchx(bars(count), symbol)), lake=lake_name)
        assert lake.read("bars").read_all().num_rows == 3
        assert lake.check().ok
        lake.restore(1)
        lake.vacuum(keep_days=0)
    finally:
        is_watching = False
    assert too_long == []
    assert max(len(str(path)) for path in Path.cwd().rglob("*.parquet")) > MAX_PATH


def zip_in_cp866(count):
    """Write a.zip with so many bars in a member whose name is in cp866, which zipfile would not write."""
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("NAME.stchx", stchx(bars(count)))
    put("a.zip", Path("a.zip").read_bytes().replace(b"NAME", "Сбер".encode("cp866")))


@pytest.mark.parametrize("codepage", ["cp866", "cp1251"])
def test_zip_names_follow_the_codepage_and_stay_one_source(codepage):
    zip_in_cp866(2)
    ingested("a.zip")
    zip_in_cp866(3)
    lake = ingested("a.zip", ReadOptions(codepage=codepage))
    assert rows(lake, "SELECT url_decode(uri)[-10:], rows FROM sources") == [("Сбер.stchx", 3)]


def test_macos_syncs_past_the_drives_cache(monkeypatch):
    synced_inodes = set()

    def note_full_sync(descriptor, command):
        if command == F_FULLFSYNC:
            synced_inodes.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", note_full_sync)
    ingested(put("a.stchx", stchx(bars(2))))
    durable = [*Path("lake").rglob("*.parquet"), *Path("lake").rglob("*.commit"), Path("lake/_catalog/log")]
    assert {path.stat().st_ino for path in durable} <= synced_inodes


@pytest.mark.parametrize(("hard_limit", "threads"), [(256, 8), (4096, 20)])
def test_many_jobs_fit_the_limit_on_open_files(monkeypatch, hard_limit, threads):
    from ingest.jobs.ingest import workers

    real_pool = workers.ThreadPoolExecutor
    limits = [(256, hard_limit)]
    pool_sizes = []

    def counting_pool(size, name):
        pool_sizes.append(size)
        return real_pool(size)

    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", lambda kind, limit: limits.append(limit))
    monkeypatch.setattr(workers, "ThreadPoolExecutor", counting_pool)
    assert Lake("lake").ingest(put("a.stchx", stchx(bars(2, step=DAY))), jobs=20).ok
    assert pool_sizes == [threads]
    soft_limit, _hard_limit = limits[-1]
    assert soft_limit > 18 * threads


@pytest.mark.parametrize("code", [errno.EPERM, errno.EACCES, errno.EXDEV, errno.EMLINK])
def test_a_mount_with_no_hard_links_is_said_to_need_one_writer(monkeypatch, code):
    def refuse(*paths):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "link", refuse)
    _name, warning = Lake("lake").ingest(put("a.stchx", stchx(bars(2)))).warnings[0]
    assert "one writer at a time" in warning
    assert Lake("lake").export("b.stchx").rows == 2


KERNEL_SCRIPT = """
from ingest.formats.qsh.compiled import kernel

add_one = kernel(lambda x: x + 1)
print(f"result {add_one(1)}, cache hits {len(add_one.stats.cache_hits)}")
"""


@pytest.mark.slow
@pytest.mark.parametrize("extension", ["nbi", "nbc"])  # numba's index, and its compiled code
def test_a_torn_numba_cache_is_compiled_again(extension):
    put("script.py", KERNEL_SCRIPT)

    def run_script():
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        return subprocess.check_output([sys.executable, "script.py"], env=environment, text=True).strip()

    run_script()
    (cache_file,) = Path("cache").rglob(f"*.{extension}")
    cache_file.write_bytes(cache_file.read_bytes()[:40])
    assert run_script() == "result 2, cache hits 0"
    assert run_script() == "result 2, cache hits 1"


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_zip_member_with_an_overstated_size_is_named(method):
    with zipfile.ZipFile("a.zip", "w", method) as archive:
        archive.writestr("2024-03-04.qrsdp", qrsdp(events(2000)))
        archive.filelist[0].file_size += 5000
    assert "2024-03-04.qrsdp: the archive is damaged" in failure("a.zip")
    with pytest.raises(FormatError, match="the archive is damaged"):
        open_file("a.zip").info()


def test_a_lone_surrogate_in_a_manifest_is_named():
    put("run/a.qrsdp", qrsdp(events(3)))
    put("run/manifest.json", manifest(("2024-03-04", "a.qrsdp"), run_id="HALF").replace("HALF", r"\ud800"))
    assert "manifest.json: it has a \\u escape that is half of a pair" in failure("run")
