"""What a URL may hold besides a plain path: a query, % escapes, and names in any encoding."""

import io
import multiprocessing
import os
import pickle
import shutil
from pathlib import Path

import pytest

from ingest import Input, Lake, StorageError, UsageError
from ingest.formats import make_samples
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ingested, put, quietly, rows, value
from tests.support.servers import SECRET

SIGNATURE = "se=2030-01-01T00%3A00&sig=a%2Fb/c%2B%7e&name=x.zip/"
ROWS_BY_TABLE = "SELECT instrument, table_name, sum(rows) FROM files GROUP BY ALL ORDER BY ALL"


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    make_samples(folder)
    return folder


@pytest.fixture(params=["ftp", "sftp"])
def server(request, no_pauses):
    """An FTP server and then an SFTP server, each with a local `lake` that has the options to reach it."""
    server = request.getfixturevalue(request.param)
    server.lake = Lake("lake", storage_options=server.options)
    return server


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["/?C=M;O=A", "?C=M;O=A", "/#top", "/?dir=a/b/"])
def test_a_listing_with_a_query_has_the_same_sources_as_without(web, site, lake, ending):
    put(site / "in/a.stchx", stchx(bars(2), b"A"))
    put(site / "in/old/b.stchx", stchx(bars(2), b"B"))
    assert lake.ingest(f"{web.url}/in{ending}").ingested == 2
    assert len(web.asked) < 12
    assert rows(lake, "SELECT uri FROM sources ORDER BY 1") == [
        (f"{web.url}/in/a.stchx",),
        (f"{web.url}/in/old/b.stchx",),
    ]
    assert lake.ingest(f"{web.url}/in/").unchanged == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.stchx", "a.qrsdp", "a.csv", "a.zip"])
def test_a_signed_link_is_sent_as_it_was_given_and_read_as_its_file_is(web, site, samples, lake, name):
    put(site / "in/a.stchx", stchx(bars(2)))
    put(site / "in/a.csv", "ts,instrument,price,size\n2024-03-04T10:00:00Z,A,1.5,2\n")
    shutil.make_archive(site / "in/a", "zip", samples / "metastock")
    if name == "a.qrsdp":  # it keeps the sample's name, which gives its date
        sample = next(samples.rglob("*.qrsdp"))
        shutil.copy(sample, site / "in")
        name = sample.name
    web.signature = lambda path: SIGNATURE if path == f"/in/{name}" else None
    url = f"{web.url}/in/{name}?{SIGNATURE}"
    assert quietly(lake.ingest, url).ok
    local_lake = Lake("local")
    quietly(local_lake.ingest, site / "in" / name)
    assert rows(lake, ROWS_BY_TABLE) == rows(local_lake, ROWS_BY_TABLE) != []
    assert "sig=" not in repr(lake.sql("FROM sources").to_list())
    assert quietly(lake.ingest, url).unchanged
    assert "403" in quietly(lake.ingest, f"{url}x").sources[0].error


@pytest.mark.slow
def test_two_links_that_differ_only_in_their_query_are_two_places(web):
    assert len({Location.of(f"{web.url}/get?id={number}").uri for number in (1, 2)}) == 2


@pytest.mark.slow
def test_a_listings_signed_links_are_followed_and_a_new_signature_is_no_new_source(web, site, lake):
    put(site / "in/a.stchx", stchx(bars(2), b"A"))
    put(site / "in/old/b.stchx", stchx(bars(2), b"B"))

    def ingest_signed_with(query):
        put(site / "in/index.html", f'<a href="a.stchx?{query}">a</a><a href="old/?{query}">old</a>')
        put(site / "in/old/index.html", f'<a href="b.stchx?{query}">b</a><a href="?C=N">sort</a>')
        web.signature = lambda path: query
        return lake.ingest(f"{web.url}/in/?{query}")

    first = ingest_signed_with("s=0")
    assert (first.ingested, first.unchanged) == (2, 0)
    second = ingest_signed_with("s=1")
    assert (second.ingested, second.unchanged) == (0, 2)
    # A link's signature goes with its file to a worker.
    folder = Location.of(f"{web.url}/in/?s=1")
    folder.entries()
    assert pickle.loads(pickle.dumps(folder / "a.stchx")).read() == stchx(bars(2), b"A")


@pytest.mark.slow
def test_fsspecs_own_requests_still_work(web, site):
    put(site / "a.bin", b"data")
    file = Location.of(f"{web.url}/a.bin")
    assert file.fs.cat_file(file.path) == b"data"


@pytest.mark.slow
def test_a_plain_link_is_preferred_to_one_with_a_query(web, site, lake):
    put(site / "a.stchx", stchx(bars(2)))
    put(site / "index.html", '<a href="a.stchx?preview">see</a><a href="a.stchx">a</a>')
    assert lake.ingest(web.url).ingested == 1
    assert not [request for request in web.asked if "?" in request.path]


@pytest.mark.slow
@pytest.mark.parametrize("status", [401, 403, 404])
@pytest.mark.parametrize("methods", [["HEAD", "GET"], ["GET"]])
def test_a_refused_metastock_security_has_the_servers_status(web, site, samples, lake, status, methods):
    shutil.copytree(samples / "metastock", site / "ms")
    web.statuses |= {(method, "F1.DAT"): [status] * 9 for method in methods}
    report = quietly(lake.ingest, f"{web.url}/ms/")
    (failed,) = [source for source in report.sources if source.error]
    assert "F1.DAT" in repr(failed)
    assert f"answered {status}" in failed.error
    assert report.ingested == len(report.sources) - 1 > 0


def in_cp1251(name):
    """Return the local name whose bytes are this text in cp1251."""
    return os.fsdecode(name.encode("cp1251"))


@pytest.mark.slow
def test_names_that_are_not_utf8_are_read_and_known_by_their_bytes(server, site):
    folder = site / "in" / in_cp1251("Акции")
    put(site / "in/a.stchx", stchx(bars(2), b"A"))
    put(folder / in_cp1251("Сбер.stchx"), stchx(bars(2), b"B"))
    put(site / "in" / in_cp1251("Описание.txt"), "text")
    assert server.lake.ingest(f"{server.url}/in/a.stchx").ingested == 1
    report = server.lake.ingest(f"{server.url}/in")
    assert (report.ingested, report.unchanged, report.unrelated, report.warnings) == (1, 1, 1, [])
    escaped = "/in/%C0%EA%F6%E8%E8/%D1%E1%E5%F0.stchx"
    assert value(server.lake, "SELECT min(uri) FROM sources").endswith(escaped)
    assert server.lake.ingest(server.url + escaped).unchanged == 1
    server.lake.export(f"{server.url}/in/%C0%EA%F6%E8%E8/b.stchx", instrument="B")
    assert (folder / "b.stchx").exists()


@pytest.mark.slow
def test_an_ftp_server_may_speak_cp1251_and_the_encoding_option_reads_its_names(ftp, site):
    ftp.handler.encoding = "cp1251"
    ftp.handler.banner = "Добро пожаловать"
    put(site / "Акции/Сбер.stchx", stchx(bars(2)))
    assert Lake("plain").ingest(ftp.url).ingested == 1
    lake = Lake("lake", storage_options={"encoding": "cp1251"})
    assert lake.ingest(f"{ftp.url}/Акции").ingested == 1
    assert value(lake, "SELECT uri FROM sources").endswith("/Акции/Сбер.stchx")
    with pytest.raises(StorageError, match="unknown encoding: cp9"):
        Location.of(ftp.url, {"encoding": "cp9"})


@pytest.mark.slow
def test_escapes_in_a_path_are_decoded_unless_the_server_has_that_very_name(server, site):
    for number, folder in enumerate(["a b", "Сбер#1", "c%20d"]):
        put(site / folder / "a.stchx", stchx(bars(2), b"S%d" % number))
    for written in ["a%20b/", "%D0%A1%D0%B1%D0%B5%D1%80%231/?.stchx", "c%20d/*.stchx"]:
        assert server.lake.ingest(f"{server.url}/{written}").ingested == 1
    assert server.lake.ingest([f"{server.url}/a b", f"{server.url}/c%2520d"]).unchanged == 2
    server.lake.remove(f"{server.url}/a%20b")
    assert value(server.lake, "SELECT count(*) FROM sources") == 2


@pytest.mark.slow
@pytest.mark.parametrize("login", ["me%40home:du%40m%2Fmy", "percent:dummy%2541", "percent:dummy%41"])
def test_escapes_in_a_login_are_decoded_unless_only_the_written_one_is_right(server, site, login):
    put(site / "a.stchx", stchx(bars(2)))
    assert server.lake.ingest(server.url.replace(f"me:{SECRET}", login)).ingested == 1
    with pytest.raises(StorageError, match="Authentication failed") as refused:
        server.lake.ingest(server.url.replace(f"me:{SECRET}", f"{login}wrong"))
    assert "wrong" not in str(refused.value)


def in_a_fork(call):
    """Make a call in a forked process, and return its result."""
    context = multiprocessing.get_context("fork")
    parent_end, child_end = context.Pipe()
    child = context.Process(target=lambda: child_end.send(call()), daemon=True)
    child.start()
    try:
        child.join(30)
        assert child.exitcode == 0
        return parent_end.recv()
    finally:
        child.kill()


needs_fork = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
ignores_fork_warning = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.mark.slow
@needs_fork
@ignores_fork_warning
@pytest.mark.parametrize("is_used_before_fork", [False, True])
def test_a_forked_process_shares_a_lake_on_s3(bucket, is_used_before_fork):
    count = "SELECT count(*) FROM bars"
    second_file = put("b.stchx", stchx(bars(3), b"B"))
    ingested(put("a.stchx", stchx(bars(2))), lake=f"{bucket}/lake")
    lake = Lake(f"{bucket}/lake", storage_options={"skip_instance_cache": True})
    if is_used_before_fork:
        assert value(lake, count) == 2

    def count_ingest_and_count():
        return value(lake, count), lake.ingest(second_file).ok, value(lake, count)

    assert in_a_fork(count_ingest_and_count) == (2, True, 5)
    assert value(lake, count) == 5


@pytest.mark.slow
@needs_fork
@ignores_fork_warning
@pytest.mark.parametrize("kind", ["web", "ftp", "sftp"])
def test_a_forked_process_has_its_own_connection(request, site, kind):
    put(site / "a.bin", b"data")
    server = request.getfixturevalue(kind)
    file = Location.of(f"{server.url}/a.bin", server.options)
    assert file.read() == b"data"
    parent_fs = file.fs
    child_data, child_has_parent_fs = in_a_fork(lambda: (file.read(), file.fs is parent_fs))
    assert child_data == b"data"
    assert not child_has_parent_fs
    assert file.read() == b"data"
    assert file.fs is parent_fs


@pytest.mark.slow
def test_a_missing_bucket_is_named(endpoint):
    source = put("a.stchx", stchx(bars(2)))
    lake = ingested(source)
    for write in (
        lambda: Lake("s3://no-such/lake").ingest(source),
        lambda: lake.export("s3://no-such/a.stchx"),
        lambda: lake.export("s3://no-such/a.stchx", force=True),
        lambda: lake.export("s3://no-such/ms", format="metastock"),
    ):
        with pytest.raises(StorageError, match=r"s3://no-such/.*the bucket 'no-such' does not exist"):
            write()


@pytest.mark.parametrize("argument", [io.BytesIO(), b"lake", 3])
def test_what_is_no_path_is_refused_by_its_type(argument):
    with pytest.raises(UsageError, match=f"path or URL is needed here, not {type(argument).__name__}"):
        Location.of(argument)
    assert not list(Path().iterdir())


def test_an_input_is_shown_without_its_password():
    shown = repr(Input("ftp://me:two words@127.0.0.1/a.stchx"))
    assert "127.0.0.1/a.stchx" in shown
    assert "words" not in shown
