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
from tests.support.helpers import COMMAND, DAY, failure, ingested, put, rows, value


def windows_error(number, code):
    error = OSError(code, f"WinError {number}")
    error.winerror = number
    return error


def test_a_glob_works_where_its_name_is_invalid(monkeypatch):
    def stat(path, *arguments, real=os.stat, **keywords):
        if set("*?") & set(str(path)):
            raise windows_error(123, errno.EINVAL)
        return real(path, *arguments, **keywords)

    put("in/x/a1.stchx", stchx(bars(2)))
    monkeypatch.setattr(os, "stat", stat)
    assert Lake("lake").ingest("in/?/a?.stchx").ingested == 1


@pytest.mark.parametrize("times", [2, 10**6])
def test_a_scanner_that_holds_drafts_open_stops_no_run(monkeypatch, no_pauses, times):
    held = []

    def remove(path, real=os.remove):
        if path.endswith(".tmp") and held.count(path) < times and not held.append(path):
            raise windows_error(32, errno.EACCES)
        real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "remove", remove)
        lake = ingested(put("a.stchx", stchx(bars(2))))
    assert (bool(held), bool(list(Path("lake").rglob("*.tmp")))) == (True, times > 2)
    lake.ingest("a.stchx")
    assert (value(lake, "SELECT count(*) FROM bars"), list(Path("lake").rglob("*.tmp"))) == (2, [])


@pytest.mark.parametrize(("is_windows", "ends"), [(True, typer.Exit), (False, OSError)])
def test_a_closed_pipe_is_einval_on_windows(monkeypatch, is_windows, ends):
    monkeypatch.setattr(platform, "IS_WINDOWS", is_windows)
    with open("out", "w") as out, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        with pytest.raises(ends), show.until_the_pipe_closes():
            raise OSError(errno.EINVAL, "Invalid argument")


def test_long_paths_get_the_prefix_that_lifts_the_limit(monkeypatch):
    monkeypatch.setattr(platform, "IS_WINDOWS", True)
    long = "x" * 250
    assert platform.native_path("C:/lake/a") == "C:/lake/a"
    assert platform.native_path(f"C:/{long}/a") == rf"\\?\C:\{long}\a"
    assert platform.native_path(f"//nas/data/{long}") == rf"\\?\UNC\nas\data\{long}"
    assert platform.native_path(platform.native_path(f"C:/{long}")) == rf"\\?\C:\{long}"


def test_every_long_path_of_a_lake_goes_through_that(monkeypatch):
    """The prefix is played by a second leading slash, and a long path without it is refused."""
    watching, refused = [True], []

    def audit(event, arguments):
        if watching and (event == "open" or event.startswith("os.")):
            refused.extend(
                own for own in arguments if isinstance(own, str) and len(own) > 259 and own[:2] != "//"
            )

    monkeypatch.setattr(local, "native_path", lambda path, room=0: "/" * (len(path) + room > 247) + path)
    sys.addaudithook(audit)
    try:
        for count in (2, 3):
            lake = ingested(
                put("a.stchx", stchx(bars(count), b"/" * 16)), lake="l" * (170 - len(os.getcwd()))
            )
        assert (lake.read("bars").read_all().num_rows, lake.check().ok) == (3, True)
        lake.restore(1)
        lake.vacuum(keep_days=0)
    finally:
        watching.clear()
    assert refused == []
    assert max(len(str(path)) for path in Path.cwd().rglob("*.parquet")) > 259


def zip_in_cp866(count):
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
    synced = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda handle, what: synced.append((os.fstat(handle).st_ino, what)))
    ingested(put("a.stchx", stchx(bars(2))))
    kept = [*Path("lake").rglob("*.parquet"), *Path("lake").rglob("*.commit"), Path("lake/_catalog/log")]
    assert {(path.stat().st_ino, 51) for path in kept} <= set(synced)


@pytest.mark.parametrize(("hard", "threads"), [(256, 8), (4096, 20)])
def test_many_jobs_fit_the_limit_on_open_files(monkeypatch, hard, threads):
    from ingest.jobs.ingest import workers

    limits, pools, pool = [(256, hard)], [], workers.ThreadPoolExecutor
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", lambda kind, limit: limits.append(limit))
    monkeypatch.setattr(workers, "ThreadPoolExecutor", lambda count, name: pools.append(count) or pool(count))
    assert Lake("lake").ingest(put("a.stchx", stchx(bars(2, step=DAY))), jobs=20).ok
    assert (pools, limits[-1][0] > 18 * threads) == ([threads], True)


@pytest.mark.parametrize("code", [errno.EPERM, errno.EACCES, errno.EXDEV, errno.EMLINK])
def test_a_mount_with_no_hard_links_is_said_to_need_one_writer(monkeypatch, code):
    def refuse(*paths):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "link", refuse)
    assert "one writer at a time" in Lake("lake").ingest(put("a.stchx", stchx(bars(2)))).warnings[0][1]
    assert Lake("lake").export("b.stchx").rows == 2


@pytest.mark.parametrize("torn", ["nbi", "nbc"])
def test_a_torn_numba_cache_is_compiled_again(torn):
    put(
        "one.py",
        "from ingest.formats.qsh.compiled import kernel\nf = kernel(lambda x: x + "
        "1)\nprint(f(1), len(f.stats.cache_hits))",
    )

    def run():
        return subprocess.check_output(
            [COMMAND[0], "one.py"], env=os.environ | {"NUMBA_CACHE_DIR": "cache"}
        ).split()

    run()
    (path,) = Path("cache").rglob(f"*.{torn}")
    path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == [[b"2", b"0"], [b"2", b"1"]]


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
