"""A password in a URL reaches its server, and nothing else. Malformed URLs go to the parser alone."""

import base64
import shutil
from pathlib import Path

import pytest

from ingest import UsageError
from ingest.storage import urls
from ingest.storage.location import Location
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import put, rows, value


@pytest.mark.parametrize("start", ["http", "ftp", "sftp", "smb", "simplecache::https", "zip://a.qsh::ftp"])
@pytest.mark.parametrize("password", ["a b", "a@b", "a@b c", "a!b", "a%2Fb", "a:b", "a[b", "a\tb", "1"])
def test_a_login_is_set_apart(start, password):
    url = urls.parse(f"{start}://me:{password}@127.0.0.1:8/in/*.zip")
    assert (url.username, url.password) == ("me", password)
    assert url.address == f"{start}://127.0.0.1:8/in/*.zip"
    assert "me:" not in repr(url)
    assert urls.redact(f"no {url.written} here") == f"no {url.address} here"


@pytest.mark.parametrize("scheme", ["http", "ftp", "sftp", "s3", "zip::https"])
@pytest.mark.parametrize(
    "rest",
    [
        "me:hidden/x@127.0.0.1/a",
        "me:12/hidden@127.0.0.1/a",
        "me:/hidden@127.0.0.1",
        "me:x@hidden/x@127.0.0.1/a",
        "me:hidden#x@127.0.0.1/a",
        "me:12?hidden@127.0.0.1/a",
        "me@home:hidden!/x@127.0.0.1/a",
        "me:hidden@127.0.0.1/a@b",
        "me:hidden",
    ],
)
def test_an_unclear_password_is_refused_and_not_shown(scheme, rest):
    with pytest.raises(UsageError, match="%2F") as refused:
        urls.parse(f"{scheme}://{rest}")
    assert "hidden" not in str(refused.value) + urls.without_credentials(f"{scheme}://{rest}")


@pytest.mark.parametrize("url", ["http://127.0.0.1/a@b", "http://127.0.0.1:8/a?to=a@b", "memory://a:b/c@d"])
def test_an_at_sign_that_can_end_no_password_stays(url):
    assert urls.parse(url).address == url


@pytest.mark.parametrize("path", [Path("ftp://me:hidden@127.0.0.1/a"), " ftp://me:hidden@127.0.0.1/a"])
def test_a_mistyped_url_is_not_taken_for_a_path(path):
    with pytest.raises(UsageError, match="looks like a URL") as refused:
        Location.of(path)
    assert "hidden" not in str(refused.value)


@pytest.mark.parametrize("command", [[], ["views"]])
def test_a_url_in_the_wrong_place_is_quoted_without_its_password(ticklake, command):
    error = ticklake(*command, "ftp://me:dummy hidden@127.0.0.1/a", status=2).err
    assert "ftp://127.0.0.1/a" in error
    assert "hidden" not in error


@pytest.mark.slow
@pytest.mark.parametrize("password", ["dummy hidden", "du@m hidden!", "dummy%2F%23%3Fhidden"])
def test_a_web_password_is_sent_and_is_written_nowhere(web, site, ticklake, monkeypatch, password):
    put(site / "in/a.stchx", stchx(bars(2), b"A"))
    put(site / "in/broken.stchx", b"broken")
    put("zipped/b.stchx", stchx(bars(2), b"B"))
    shutil.make_archive(site / "in/b", "zip", "zipped")
    logins = set()
    monkeypatch.setattr(
        "http.server.BaseHTTPRequestHandler.log_request",
        lambda handler, *status: logins.add(handler.headers["Authorization"]),
    )
    url = web.url.replace("://", f"://me:{password}@")
    results = [
        ticklake("-vv", "ingest", f"{url}/in/*", "--json", status=1),
        ticklake("sql", "FROM sources", "--format", "json"),
        ticklake("views"),
        ticklake("export", f"{url}/out.stchx", "--source", f"{url}/in/a.stchx", status=1),
        ticklake("remove", f"{url}/absent", status=1),
        ticklake("ingest", "zipped", "--lake", f"{url}/lake", status=1),
    ]
    assert "b.zip!/b.stchx" in results[1].out
    stored = [path.read_bytes() for path in Path("lake").rglob("*") if path.is_file()]
    assert "hidden" not in repr([results, stored])
    sent = {base64.b64decode(login.removeprefix("Basic ")).decode() for login in logins}
    assert sent == {f"me:{password.replace('%2F%23%3F', '/#?')}"}


@pytest.mark.slow
@pytest.mark.parametrize("bars_now", [2, 5])
def test_a_source_that_was_stored_with_its_password_is_not_doubled(web, site, lake, monkeypatch, bars_now):
    for name in ("a", "copy"):
        put(site / f"{name}.stchx", stchx(bars(2)))
    with monkeypatch.context() as earlier_release:
        uri = Location.uri.fget
        with_login = property(lambda location: uri(location).replace("http://", "http://me:dummy old@"))
        earlier_release.setattr(Location, "uri", with_login)
        lake.ingest(web.url)
    assert "dummy old" in value(lake, "SELECT uri FROM sources")
    source_id = value(lake, "SELECT source_id FROM sources")

    for name in ("a", "copy"):
        put(site / f"{name}.stchx", stchx(bars(bars_now)))
    assert lake.ingest(web.url.replace("://", "://me:dummy new@")).ok
    assert rows(lake, "SELECT source_id, uri FROM sources") == [(source_id, f"{web.url}/a.stchx")]
    assert value(lake, "SELECT count(*) FROM bars") == bars_now
    assert "dummy" not in repr(lake.sql("FROM sources").to_list())
