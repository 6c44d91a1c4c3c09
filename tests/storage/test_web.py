"""Web servers that limit the rate, refuse, stall, or have a certificate of their own."""

import shutil
import socket

import pytest

from ingest import Lake, StorageError
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import put, quietly, value
from tests.support.real_servers.nginx import running_nginx

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("status", "ending"), [(503, "/"), (429, "")])
def test_an_ingest_finishes_under_nginxs_rate_limit(site, lake, status, ending):
    for number in range(6):
        put(site / f"in/{number}.stchx", stchx(bars(2), b"S%d" % number))
    with running_nginx(site, f"limit_req zone=everyone; limit_req_status {status};") as server:
        report = lake.ingest(f"{server.url}/in{ending}", jobs=4)
    assert (report.ingested, report.failed) == (6, 0)
    assert value(lake, "SELECT count(*) FROM bars") == 12


def test_a_folder_that_is_given_with_its_slash_costs_no_redirect(web, site, lake):
    put(site / "in/a.stchx", stchx(bars(2)))
    assert lake.ingest(f"{web.url}/in/").ingested == 1
    assert "/in" not in [request.path for request in web.asked]
    assert lake.ingest(f"{web.url}/in/a.stchx/").unchanged == 1


@pytest.mark.parametrize("name", ["a.stchx", "a.zip"])
@pytest.mark.parametrize(("method", "status"), [("HEAD", 503), ("HEAD", 401), ("GET", 403), ("GET", 500)])
def test_a_refusal_of_a_listed_file_is_not_blamed_on_the_file(
    web, site, lake, no_pauses, name, method, status
):
    data = put("zipped/a.stchx", stchx(bars(2)))
    if name == "a.zip":
        shutil.make_archive(site / "a", "zip", "zipped")
    else:
        shutil.copy(data, site)
    web.statuses[method, name] = [status] * 99
    (source,) = quietly(lake.ingest, web.url).sources
    assert f"the server answered {status}" in source.error
    web.statuses.clear()
    assert lake.ingest(web.url).ingested == 1


def test_nginxs_retry_after_is_read(site):
    with (
        running_nginx(site, "add_header Retry-After 3600 always; return 429;") as server,
        pytest.raises(StorageError, match="429 Too Many Requests, and asks for a wait of 3600 s"),
    ):
        Location.of(f"{server.url}/a.bin").info()


def test_a_certificate_is_checked_unless_the_user_says_otherwise(site):
    put(site / "a.stchx", stchx(bars(2)))
    with running_nginx(site, tls=True) as server:

        def ingest(options):
            (source,) = quietly(Lake("lake", storage_options=options).ingest, server.url).sources
            return source

        assert ingest(server.options).outcome == "ingested"
        assert "certificate was refused (self" in ingest(None).error
        assert "absent.pem cannot be read" in ingest({"ca_file": "absent.pem"}).error
        assert ingest({"check_certificate": False}).outcome == "unchanged"


def test_a_silent_server_ends_in_a_time_out(no_pauses):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        _host, port = listener.getsockname()
        with pytest.raises(StorageError, match="did not answer in time"):
            Location.of(f"http://127.0.0.1:{port}/a.bin", {"timeout": 0.05}).read()
