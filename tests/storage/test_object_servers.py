"""A lake on SeaweedFS and on Azurite, and downloads from them over a connection that breaks."""

import random
import time

import pytest

from ingest import Lake, StorageError
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import put, value
from tests.support.real_servers.azurite import azure_options
from tests.support.servers import ProxyHandler, refusal, serving

pytestmark = pytest.mark.slow

DATA = random.Random(0).randbytes(9 << 20)


@pytest.fixture(params=["seaweedfs", "azurite"])
def server(request, no_pauses):
    return request.getfixturevalue(request.param)


class CuttingHandler(ProxyHandler):
    """Hangs up halfway through the body of an answer to GET, whenever `server.should_cut(request)`."""

    def send_answer(self, answer):
        headers = {name.title(): text for name, text in answer.headers.items()}  # Azurite's are lower case
        headers.pop("Transfer-Encoding", None)  # the body is here whole
        answer = answer._replace(headers=headers)
        if self.command != "GET" or answer.status >= 300 or not self.server.should_cut(self):
            return super().send_answer(answer)
        self.send_response_only(answer.status)
        for name, text in answer.headers.items():
            self.send_header(name, text)
        self.end_headers()
        self.wfile.write(answer.body[: len(answer.body) // 2])
        self.close_connection = True
        return None


@pytest.fixture
def proxy(server, request):
    """A proxy before the server, reached with its `options`. A test sets `should_cut` or `answer`."""
    is_s3 = server.url.startswith("s3:")
    with serving(CuttingHandler) as proxy:
        upstream_url = request.getfixturevalue("seaweedfs_url" if is_s3 else "azurite_url")
        proxy.upstream = upstream_url.removeprefix("http://")
        proxy.answer = lambda request, forward: forward()
        proxy.should_cut = lambda request: False
        proxy.options = {"endpoint_url": proxy.url} if is_s3 else azure_options(proxy.url)
        proxy.options["skip_instance_cache"] = True
        yield proxy


@pytest.fixture
def large_file(server):
    file = Location.of(f"{server.url}/large", server.options)
    file.overwrite(DATA)
    return file


def test_a_lake_is_filled_corrected_queried_exported_and_checked(server):
    lake = Lake(f"{server.url}/lake", storage_options=server.options)
    out = Location.of(f"{server.url}/out.stchx", server.options)
    for count, outcome in [(3, "ingested"), (5, "replaced")]:
        report = lake.ingest(put("a.stchx", stchx(bars(count))))
        assert ([source.outcome for source in report.sources], report.warnings) == ([outcome], [])
        assert value(lake, "SELECT count(close) FROM bars") == count
        lake.export(str(out), force=True)
        lake.sql("FROM bars").write(f"{server.url}/out.parquet", force=True, storage_options=server.options)
        assert out.read() == stchx(bars(count))
    assert out.sizes() == {"": len(stchx(bars(5)))}
    assert lake.check().ok


def test_a_missing_bucket_is_named(server):
    with pytest.raises(StorageError, match="does not exist; create it first"):
        Location.of(f"{server.url}-absent/a", server.options).write_new(b"a")


def test_a_cut_connection_fails_neither_an_export_nor_a_check(server, proxy):
    cuts = []

    def cut_once(request):
        if ".parquet" not in request.path or cuts:
            return False
        cuts.append(request.path)
        return True

    def open_lake():
        cuts.clear()
        return Lake(f"{server.url}/lake", storage_options=proxy.options)

    open_lake().ingest(put("a.stchx", stchx(bars(9))))
    proxy.should_cut = cut_once
    open_lake().export("out.stchx")
    assert cuts
    assert Location.of("out.stchx").read() == stchx(bars(9))
    assert open_lake().check().ok
    assert cuts


def test_a_download_goes_on_from_where_it_was_cut(large_file, proxy):
    blocks = Location.of(str(large_file), proxy.options).blocks()
    ranges = []

    def cut_the_first(request):
        ranges.append(request.headers["Range"] or request.headers["x-ms-range"])
        return len(ranges) == 1

    proxy.should_cut = cut_the_first
    assert b"".join(blocks) == DATA
    assert not ranges[-1].startswith("bytes=0-")


def test_two_versions_of_an_object_are_never_joined(large_file, proxy):
    cuts = []

    def replace_and_cut_once(request):
        if cuts:
            return False
        cuts.append(request.path)
        large_file.overwrite(DATA[::-1])
        return True

    proxy.should_cut = replace_and_cut_once
    with pytest.raises(StorageError, match="changed while it was being read"):
        list(Location.of(str(large_file), proxy.options).blocks())


@pytest.mark.parametrize("server", ["seaweedfs"], indirect=True)
def test_a_connection_that_is_always_cut_is_given_up(server, proxy):
    file = Location.of(f"{server.url}/a", proxy.options)
    file.overwrite(b"a")
    proxy.should_cut = lambda request: True
    with pytest.raises(StorageError, match="connection was lost after 0 bytes"):
        file.read()


def test_a_busy_server_is_left_alone_for_as_long_as_it_asks(server, proxy):
    file = Location.of(f"{server.url}/a", proxy.options)
    file.overwrite(b"a")
    request_times = []

    def refuse_the_first(request, forward):
        request_times.append(time.monotonic())
        if len(request_times) > 1:
            return forward()
        return refusal(429, "SlowDown")._replace(headers={"Retry-After": "1.2"})

    proxy.answer = refuse_the_first
    assert file.read() == b"a"
    assert request_times[1] - request_times[0] >= 1.2  # botocore's own first pause is under a second


def test_a_wait_of_hours_is_reported(server, proxy):
    busy = refusal(429, "SlowDown")._replace(headers={"Retry-After": "7200"})
    proxy.answer = lambda request, forward: busy
    with pytest.raises(StorageError, match=r"asks for a wait of 7\d\d\d s"):
        Location.of(f"{server.url}/a", proxy.options).read()
    assert len(proxy.asked) == 1
