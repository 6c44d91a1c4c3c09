"""One contract for every store, and then what users do on each."""

import random
import secrets
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ingest import ExportError, Lake, LakeError, StorageError
from ingest.formats import make_samples
from ingest.storage.location import Location
from ingest.storage.stores.download import Download
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ingested, put, quietly, rows, value
from tests.support.servers import SECRET

DATA = random.Random(0).randbytes(300_000)
FILES = {"a.bin": DATA, "Сбер 100%#1.bin": b"text", "in/deep/c.bin": b"c"}
LAKES = ["local", "memory", "s3", "minio"]
WRITTEN = [*LAKES, "ftp", "sftp"]
ALL = [*WRITTEN, "http", "http with ranges"]


class Place:
    def __init__(self, url, options=None, folder=None):
        self.url, self.options, self.folder = f"{url}/top", options, folder
        self.root = Location.of(self.url, options)

    def fill(self, files):
        for name, data in files.items():
            put(self.folder / "top" / name, data) if self.folder else (self.root / name).write(data)


@pytest.fixture
def place(request, site, no_pauses):
    kind, get = request.param, request.getfixturevalue
    if kind == "local":
        return Place(site, folder=site)
    if kind == "memory":
        return Place(f"memory://{secrets.token_hex(4)}")
    if kind in ("s3", "minio"):
        return Place(get("bucket"), get("proxy").options if kind == "minio" else None)
    server = get("web" if "http" in kind else kind)
    server.has_ranges = "ranges" in kind
    return Place(server.url, getattr(server, "options", None), site)


def on(kinds):
    return pytest.mark.parametrize("place", kinds, indirect=True)


@on(ALL)
def test_reading(place):
    place.fill(FILES)
    root, file = place.root, place.root / "a.bin"
    assert (root.info()["type"], file.info()["type"], file.info()["size"]) == ("directory", "file", len(DATA))
    assert sorted(info["type"] for info in root.entries()) == ["directory", "file", "file"]
    assert sorted((root / name).read() for name in root.sizes()) == sorted(FILES.values())
    assert (root / "in").sizes() == {"deep/c.bin": 1}
    assert b"".join(file.blocks()) == DATA
    with file.open() as stream:
        stream.seek(200_000)
        assert stream.read(9) == DATA[200_000:200_009]
    with Download(root.store, file.path, len(DATA)).open() as stream:
        assert (stream.seek(-5, 2), stream.read(), stream.seek(0), stream.read()) == (
            299_995,
            DATA[-5:],
            0,
            DATA,
        )
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda n: file.read_range(n, n + 3), range(16))) == [
            DATA[n : n + 3] for n in range(16)
        ]
    absent = root / "absent.bin"
    assert (absent.info(), (root / "no").names(), (root / "no").sizes()) == (None, [], {})
    with pytest.raises(FileNotFoundError):
        absent.read()
    place.fill({"absent.bin": b"now"})
    assert (absent.info()["size"], "absent.bin" in root.names()) == (3, True)


@on(WRITTEN)
def test_writing(place):
    file, other = place.root / "new/a.bin", place.root / "other/b.bin"
    file.upload(put("one", b"1"), force=False)
    with pytest.raises(FileExistsError):
        file.upload(put("two", b"22"), force=False)
    assert file.read() == b"1"
    file.upload("two", force=True)
    file.move_to(other)
    assert place.root.sizes() == {"other/b.bin": 2}
    with pytest.raises(FileNotFoundError):
        file.move_to(other)
    for _ in range(2):
        other.delete()
    assert place.root.sizes() == {}


@on(LAKES)
def test_committing(place):
    file = place.root / "log/1"
    assert file.write_new(b"first") == (not place.url.startswith("memory"))
    with pytest.raises(FileExistsError):
        file.write_new(b"second")
    file.copy_to(place.root / "copy")
    file.overwrite(b"third!")
    assert place.root.sizes() == {"log/1": 6, "copy": 5}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    make_samples(folder / "in")
    shutil.make_archive(folder / "in/more", "zip", put(folder / "z/z.stchx", stchx(bars(3), b"Z")).parent)
    put(folder / "in/read me.pdf", DATA)
    files = {
        own.relative_to(folder / "in").as_posix(): own.read_bytes()
        for own in (folder / "in").rglob("*")
        if own.is_file()
    }
    return files, ingested(folder / "in", lake=folder / "lake")


@on(ALL[1:])
def test_a_folder_of_every_format_gives_the_rows_of_a_local_one(place, archive):
    place.fill(archive[0])
    lake, held = (
        Lake("lake", storage_options=place.options),
        "SELECT instrument, table_name, sum(rows) FROM files GROUP BY ALL ORDER BY ALL",
    )
    first = lake.ingest(place.url, jobs=4)
    assert (first.failed, first.warnings, rows(lake, held)) == (0, [], rows(archive[1], held))
    assert lake.ingest(f"{place.url}/").unchanged == first.ingested
    assert (
        lake.ingest(f"{place.url}/*/*.QSH").unchanged == sum(name.endswith(".qsh") for name in archive[0]) > 0
    )
    place.fill({"one.stchx": stchx(bars(2), b"ONE")})
    assert lake.ingest(f"{place.url}/one.stchx").ingested == 1
    place.fill({"one.stchx": stchx(bars(4), b"ONE")})
    assert [source.outcome for source in lake.ingest(f"{place.url}/*.stchx").sources] == ["replaced"]
    assert SECRET not in repr(lake.sql("FROM sources").to_list())


@on(WRITTEN[1:])
def test_exports(place):
    lake = Lake("lake", storage_options=place.options)
    lake.ingest(put("a.stchx", data := stchx(bars(5))))
    for force in (False, True):
        lake.export(f"{place.url}/a.stchx", force=force)
        lake.export(f"{place.url}/ms", format="metastock", force=force)
    with pytest.raises(ExportError, match="--force"):
        lake.export(f"{place.url}/a.stchx")
    assert (place.root / "a.stchx").read() == data
    assert not [name for name in (place.root / "ms").names() + place.root.names() if name.startswith(".")]
    again = Lake("again", storage_options=place.options)
    again.ingest(f"{place.url}/ms")
    assert value(again, "SELECT count(*) FROM bars") == 5


@on(LAKES[1:])
def test_a_lake_that_is_kept_sees_another_writers_commits(place):
    kept, other = (Lake(place.url, storage_options=place.options) for _ in range(2))
    for count in (1, 2):
        assert other.ingest(put(f"{count}.stchx", stchx(bars(1), b"S%d" % count))).ok
        assert value(kept, "SELECT count(*) FROM bars") == count


@on(["ftp", "sftp", "http"])
def test_a_lake_is_refused_by_name_before_anything_is_written(place, site):
    with pytest.raises(LakeError, match=f"cannot be written over {place.url.partition(':')[0].upper()}"):
        Lake(place.url, storage_options=place.options).ingest(put("a.stchx", stchx(bars(1))))
    assert not list(site.iterdir())


def test_a_web_server_takes_no_export(web):
    with pytest.raises(ExportError, match="web server"):
        ingested(put("a.stchx", stchx(bars(1)))).export(f"{web.url}/b.stchx")


def test_each_web_file_is_downloaded_once_and_only_below_the_folder(web, site):
    for name in ("in/a.stchx", "in/old/b.stchx", "beside.stchx", "inner/c.stchx"):
        put(site / name, stchx(bars(2), Path(name).stem.encode()))
    links = (
        "a.stchx",
        "/in/a.stchx",
        "old/b.stchx",
        "../beside.stchx",
        "%2e%2e/",
        "/inner/",
        "?C=N",
        "#top",
        "mailto:a",
    )
    put(site / "in/index.html", "".join(f'<a href="{link}">x</a>' for link in links))
    for _ in range(2):
        assert len(Lake("lake").ingest(f"{web.url}/in").sources) == 2
    got = sorted(path for method, path, _ in web.asked if method == "GET" and not path.endswith("/"))
    assert got == ["/in/a.stchx", "/in/old/b.stchx"]
    assert all(path.split("/")[1] == "in" for _, path, _ in web.asked)


@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize("status", [401, 503])
def test_a_web_servers_status_is_reported_and_a_passing_one_is_retried(web, site, no_pauses, method, status):
    put(site / "a.stchx", stchx(bars(2)))
    web.statuses[method, "a.stchx"] = [status] * 9
    (source,) = quietly(Lake("lake").ingest, f"{web.url}/a.stchx").sources
    assert f"answered {status}" in source.error
    web.statuses[method, "a.stchx"] = [status] * 2
    assert quietly(Lake("lake").ingest, f"{web.url}/a.stchx").ok == (status == 503)


def test_one_refused_web_file_does_not_stop_its_folder_and_head_is_not_needed(web, site, no_pauses):
    for name in "ab":
        put(site / f"{name}.stchx", stchx(bars(2), name.encode()))
    web.statuses |= {
        ("HEAD", "a.stchx"): [405] * 9,
        ("HEAD", "b.stchx"): [403] * 9,
        ("GET", "b.stchx"): [403] * 9,
    }
    good, bad = quietly(Lake("lake").ingest, web.url).sources
    assert (good.outcome, "403 Forbidden" in bad.error) == ("ingested", True)


def test_a_dropped_connection_is_made_again(ftp, sftp, site, no_pauses):
    put(site / "a.bin", b"data")
    over_ftp, over_sftp = Location.of(f"{ftp.url}/a.bin"), Location.of(f"{sftp.url}/a.bin", sftp.options)
    over_ftp.fs.ftp.sendcmd("QUIT")
    sftp.hang_up()
    assert (over_ftp.read(), over_sftp.read()) == (b"data", b"data")


@pytest.mark.parametrize(("url", "module"), [("sftp", "paramiko"), ("http", "aiohttp"), ("s3", "s3fs")])
def test_a_missing_extra_is_named(monkeypatch, url, module):
    def missing(*arguments, **options):
        raise ModuleNotFoundError(module)

    monkeypatch.setattr("fsspec.core.url_to_fs", missing)
    with pytest.raises(StorageError, match=rf"ticklake\[{url}\]"):
        Lake("lake").ingest(f"{url}://127.0.0.1/a.qsh")
