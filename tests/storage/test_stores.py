"""One contract for every store, and then what users do on each."""

import os
import random
import secrets
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest

from ingest import ExportError, Lake, LakeError, StorageError
from ingest.formats import make_samples
from ingest.storage.location import Location
from ingest.storage.stores.download import Download
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ingested, put, quietly, rows, value
from tests.support.real_servers.nginx import running_nginx
from tests.support.servers import SECRET

DATA = random.Random(0).randbytes(300_000)
FILES = {"a.bin": DATA, "Сбер 100%#1.bin": b"text", "in/deep/c.bin": b"c"}
ROWS_BY_TABLE = "SELECT instrument, table_name, sum(rows) FROM files GROUP BY ALL ORDER BY ALL"

# The kinds of store, besides "local".
HOLD_LAKES = ["memory", "s3", "minio", "seaweedfs", "azurite"]
TAKE_EXPORTS = [*HOLD_LAKES, "ftp", "vsftpd", "vsftpd with TLS", "sftp", "openssh"]
READABLE = [*TAKE_EXPORTS, "http", "http with ranges", "nginx", "nginx with TLS"]


class StoreFolder:
    """A folder on the store under test. `served_from` is the local folder behind its server, if any."""

    def __init__(self, base_url, options=None, served_from=None):
        self.url = f"{base_url}/top"
        self.options = options
        self.root = Location.of(self.url, options)
        self._served_from = served_from

    def fill(self, files):
        for name, data in files.items():
            if self._served_from:
                put(self._served_from / "top" / name, data)
            else:
                (self.root / name).write(data)


@pytest.fixture
def folder(request, site, no_pauses):
    kind = request.param
    fixture = request.getfixturevalue
    if kind == "local":
        return StoreFolder(site, served_from=site)
    if kind == "memory":
        return StoreFolder(f"memory://{secrets.token_hex(4)}")
    if kind == "openssh":
        return StoreFolder(fixture(kind).url, fixture(kind).options, served_from=site)
    if kind == "s3":
        return StoreFolder(fixture("bucket"))
    if kind in ("seaweedfs", "azurite"):
        return StoreFolder(fixture(kind).url, fixture(kind).options)
    if kind == "minio":
        return StoreFolder(fixture("bucket"), fixture("proxy").options)
    if kind.startswith("vsftpd"):
        server = fixture("vsftpd")(tls=kind.endswith("TLS"))
        return StoreFolder(server.url, server.options, served_from=server.folder)
    if kind in ("ftp", "sftp"):
        server = fixture(kind)
    elif kind.startswith("nginx"):
        stack = ExitStack()
        request.addfinalizer(stack.close)
        server = stack.enter_context(running_nginx(site, tls=kind == "nginx with TLS"))
    else:
        server = fixture("web")
        server.has_ranges = kind == "http with ranges"
    return StoreFolder(server.url, server.options, served_from=site)


def on(*kinds):
    """Run a test with a `folder` on each kind of store. Those that need a server are marked slow."""
    cases = [
        kind if kind in ("local", "memory") else pytest.param(kind, marks=pytest.mark.slow) for kind in kinds
    ]
    return pytest.mark.parametrize("folder", cases, indirect=True)


# The contract


@on("local", *READABLE)
def test_files_and_folders_are_listed_with_their_types_and_sizes(folder):
    folder.fill(FILES)
    root = folder.root
    assert root.info()["type"] == "directory"
    assert (root / "a.bin").info()["type"] == "file"
    assert (root / "a.bin").info()["size"] == len(DATA)
    assert sorted(entry["type"] for entry in root.entries()) == ["directory", "file", "file"]
    assert sorted((root / name).read() for name in root.sizes()) == sorted(FILES.values())
    assert (root / "in").sizes() == {"deep/c.bin": 1}


@on("local", *READABLE)
def test_a_file_is_read_whole_and_in_parts(folder):
    folder.fill({"a.bin": DATA})
    file = folder.root / "a.bin"
    assert b"".join(file.blocks()) == DATA
    with file.open() as stream:
        stream.seek(200_000)
        assert stream.read(9) == DATA[200_000:200_009]
    with Download(file.store, file.path, len(DATA)).open() as stream:
        assert stream.seek(-5, os.SEEK_END) == 299_995
        assert stream.read() == DATA[-5:]
        assert stream.seek(0) == 0
        assert stream.read() == DATA
    with ThreadPoolExecutor(8) as pool:
        parts = list(pool.map(lambda start: file.read_range(start, start + 3), range(16)))
    assert parts == [DATA[start : start + 3] for start in range(16)]


@on("local", *READABLE)
def test_what_is_absent_is_seen_as_soon_as_it_comes(folder):
    folder.fill(FILES)
    file, subfolder = folder.root / "late.bin", folder.root / "no"
    assert "late.bin" not in folder.root.names()
    assert file.info() is None
    assert subfolder.names() == []
    assert subfolder.sizes() == {}
    with pytest.raises(FileNotFoundError):
        file.read()
    folder.fill({"late.bin": b"now"})
    assert file.info()["size"] == 3
    assert "late.bin" in folder.root.names()


@on("local", *TAKE_EXPORTS)
def test_a_file_is_uploaded_moved_and_deleted(folder):
    file, moved = folder.root / "new/a.bin", folder.root / "other/b.bin"
    file.upload(put("one", b"1"), force=False)
    with pytest.raises(FileExistsError):
        file.upload(put("two", b"22"), force=False)
    assert file.read() == b"1"
    file.upload("two", force=True)
    file.move_to(moved)
    assert folder.root.sizes() == {"other/b.bin": 2}
    with pytest.raises(FileNotFoundError):
        file.move_to(moved)
    moved.delete()
    moved.delete()  # what is gone already is no error
    assert folder.root.sizes() == {}


@on("local", *HOLD_LAKES)
def test_a_name_is_created_only_once_and_a_copy_outlasts_an_overwrite(folder):
    file = folder.root / "log/1"
    is_atomic = file.write_new(b"first")
    assert is_atomic == (not folder.url.startswith("memory"))
    with pytest.raises(FileExistsError):
        file.write_new(b"second")
    file.copy_to(folder.root / "copy")
    file.overwrite(b"third!")
    assert folder.root.sizes() == {"log/1": 6, "copy": 5}


# What users do


class Archive(NamedTuple):
    files: dict[str, bytes]
    local_lake: Lake


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Files of every format, with a .zip and an unrelated file, and the lake that they make from a disk."""
    base = tmp_path_factory.mktemp("archive")
    inputs = base / "in"
    make_samples(inputs)
    put(base / "zipped/z.stchx", stchx(bars(3), b"Z"))
    shutil.make_archive(inputs / "more", "zip", base / "zipped")
    put(inputs / "read me.pdf", DATA)
    paths = [path for path in inputs.rglob("*") if path.is_file()]
    files = {path.relative_to(inputs).as_posix(): path.read_bytes() for path in paths}
    return Archive(files, ingested(inputs, lake=base / "lake"))


@pytest.mark.slow
@on(*READABLE)
def test_a_folder_of_every_format_gives_the_rows_of_a_local_one(folder, archive):
    folder.fill(archive.files)
    lake = Lake("lake", storage_options=folder.options)
    report = lake.ingest(folder.url, jobs=4)
    assert (report.failed, report.warnings) == (0, [])
    assert rows(lake, ROWS_BY_TABLE) == rows(archive.local_lake, ROWS_BY_TABLE)

    assert lake.ingest(f"{folder.url}/").unchanged == report.ingested
    qsh_files = sum(name.endswith(".qsh") for name in archive.files)
    assert lake.ingest(f"{folder.url}/*/*.QSH").unchanged == qsh_files > 0

    folder.fill({"one.stchx": stchx(bars(2), b"ONE")})
    assert lake.ingest(f"{folder.url}/one.stchx").ingested == 1
    folder.fill({"one.stchx": stchx(bars(4), b"ONE")})
    assert [source.outcome for source in lake.ingest(f"{folder.url}/*.stchx").sources] == ["replaced"]
    assert SECRET not in repr(lake.sql("FROM sources").to_list())


@on(*TAKE_EXPORTS)
def test_a_file_and_a_folder_are_exported_and_replaced_only_by_force(folder):
    data = stchx(bars(5))
    lake = Lake("lake", storage_options=folder.options)
    lake.ingest(put("a.stchx", data))
    for force in (False, True):
        lake.export(f"{folder.url}/a.stchx", force=force)
        lake.export(f"{folder.url}/ms", format="metastock", force=force)
    with pytest.raises(ExportError, match="--force"):
        lake.export(f"{folder.url}/a.stchx")
    assert (folder.root / "a.stchx").read() == data
    names = (folder.root / "ms").names() + folder.root.names()
    assert [name for name in names if name.startswith(".")] == []  # no draft is left
    second_lake = Lake("second", storage_options=folder.options)
    second_lake.ingest(f"{folder.url}/ms")
    assert value(second_lake, "SELECT count(*) FROM bars") == 5


@on(*HOLD_LAKES)
def test_a_lake_that_is_kept_sees_another_writers_commits(folder):
    reader = Lake(folder.url, storage_options=folder.options)
    writer = Lake(folder.url, storage_options=folder.options)
    for count in (1, 2):
        assert writer.ingest(put(f"{count}.stchx", stchx(bars(1), b"S%d" % count))).ok
        assert value(reader, "SELECT count(*) FROM bars") == count


@on("ftp", "sftp", "http")
def test_a_lake_is_refused_by_name_before_anything_is_written(folder, site):
    scheme, _, _ = folder.url.partition(":")
    with pytest.raises(LakeError, match=f"cannot be written over {scheme.upper()}"):
        Lake(folder.url, storage_options=folder.options).ingest(put("a.stchx", stchx(bars(1))))
    assert not list(site.iterdir())


@pytest.mark.slow
def test_uploads_over_sftp_share_one_login(sftp, site):
    file = Location.of(f"{sftp.url}/a.bin", sftp.options)
    file.upload(put("one", b"1"), force=False)
    file.upload(put("two", b"22"), force=True)
    assert (site / "a.bin").read_bytes() == b"22"
    assert len(sftp.connections) == 1


@pytest.mark.slow
def test_a_web_server_takes_no_export(web):
    with pytest.raises(ExportError, match="web server"):
        ingested(put("a.stchx", stchx(bars(1)))).export(f"{web.url}/b.stchx")


@pytest.mark.slow
def test_each_web_file_is_downloaded_once_and_only_below_the_folder(web, site):
    for name in ("in/a.stchx", "in/old/b.stchx", "beside.stchx", "inner/c.stchx"):
        put(site / name, stchx(bars(2), Path(name).stem.encode()))
    links_below = ["a.stchx", "/in/a.stchx", "old/b.stchx"]
    links_elsewhere = ["../beside.stchx", "%2e%2e/", "/inner/", "?C=N", "#top", "mailto:a"]
    put(site / "in/index.html", "".join(f'<a href="{link}">x</a>' for link in links_below + links_elsewhere))
    for _ in range(2):
        assert len(Lake("lake").ingest(f"{web.url}/in").sources) == 2
    fetched = sorted(request.path for request in web.asked if request.method == "GET")
    assert [path for path in fetched if not path.endswith("/")] == ["/in/a.stchx", "/in/old/b.stchx"]
    assert all(request.path == "/in" or request.path.startswith("/in/") for request in web.asked)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize(("status", "is_retried"), [(401, False), (503, True)])
def test_a_web_servers_status_is_reported_and_a_transient_one_is_retried(
    web, site, no_pauses, method, status, is_retried
):
    put(site / "a.stchx", stchx(bars(2)))
    web.statuses[method, "a.stchx"] = [status] * 9
    (source,) = quietly(Lake("lake").ingest, f"{web.url}/a.stchx").sources
    assert f"answered {status}" in source.error
    web.statuses[method, "a.stchx"] = [status] * 2
    assert quietly(Lake("lake").ingest, f"{web.url}/a.stchx").ok == is_retried


@pytest.mark.slow
def test_one_refused_web_file_does_not_stop_its_folder_and_head_is_not_needed(web, site, no_pauses):
    for name in "ab":
        put(site / f"{name}.stchx", stchx(bars(2), name.encode()))
    web.statuses["HEAD", "a.stchx"] = [405] * 9
    web.statuses["HEAD", "b.stchx"] = [403] * 9
    web.statuses["GET", "b.stchx"] = [403] * 9
    without_head, refused = quietly(Lake("lake").ingest, web.url).sources
    assert without_head.outcome == "ingested"
    assert "403 Forbidden" in refused.error


@pytest.mark.parametrize(("scheme", "module"), [("sftp", "paramiko"), ("http", "aiohttp"), ("s3", "s3fs")])
def test_a_missing_extra_is_named(monkeypatch, scheme, module):
    def fail_to_import(*arguments, **options):
        raise ModuleNotFoundError(module)

    monkeypatch.setattr("fsspec.core.url_to_fs", fail_to_import)
    with pytest.raises(StorageError, match=rf"ticklake\[{scheme}\]"):
        Lake("lake").ingest(f"{scheme}://127.0.0.1/a.qsh")
