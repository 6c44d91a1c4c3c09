"""Every retry is logged at DEBUG under the `ingest` logger, and no credential is."""

import errno
import logging
import os

import pytest

from ingest.storage.location import Location
from ingest.storage.stores.retries import with_retries
from ingest.storage.stores.web_client import _path_to_log
from tests.support.helpers import put
from tests.support.servers import SECRET, refusal


@pytest.fixture
def log(caplog, no_pauses):
    """A function that returns the lines that the stores have logged so far. None may hold a credential."""
    caplog.set_level(logging.DEBUG, logger="ingest")

    def lines():
        records = [record for record in caplog.records if record.name.startswith("ingest.storage")]
        for record in records:
            assert record.levelno == logging.DEBUG
            # Every key, password and signature in these tests has this word. A handler may use any field.
            assert "dummy" not in repr(vars(record) | {"pathname": ""})
        return [record.getMessage() for record in records]

    return lines


def test_each_retry_is_logged_with_the_errors_type_and_code_but_not_its_text(log):
    def fail():
        raise ConnectionResetError(104, f"the password {SECRET} was sent")

    with pytest.raises(ConnectionResetError):
        with_retries(fail, lambda error: True, "/in/a.qsh")
    assert log() == ["'/in/a.qsh': ConnectionResetError 104; trying again in 0 s"] * 3


def test_a_failure_that_is_not_retried_is_not_logged(log):
    with pytest.raises(FileNotFoundError):
        Location.of("absent").move_to(Location.of("folder/absent"))
    assert log() == []


def test_a_folder_that_another_writer_removed_is_made_again(log, monkeypatch):
    file = Location.of("folder/a.bin")

    def make_nothing_once(*arguments, **keywords):
        patch.undo()

    with monkeypatch.context() as patch:
        patch.setattr(os, "makedirs", make_nothing_once)
        file.write(b"data")
    assert file.read() == b"data"
    assert log() == [f"{file.path!r}: FileNotFoundError {errno.ENOENT}; trying again in 0 s"]


@pytest.mark.parametrize("login", ["", "me:dummy@", "me:du mmy@", "me:du/mmy@", "me:du@m/my@"])
def test_a_web_url_is_logged_as_its_path_whatever_its_password_holds(login):
    assert _path_to_log(f"http://{login}127.0.0.1/in/a.qsh") == "/in/a.qsh"


@pytest.mark.slow
def test_a_web_retry_is_logged_without_the_login_or_the_signature(log, web, site):
    put(site / "in/a.bin", b"data")
    web.statuses["GET", "a.bin"] = [503, 429]
    url = web.url.replace("://", f"://me:{SECRET}@") + "/in/a.bin?signature=dummy-signature"
    assert Location.of(url, {"headers": {"X-Token": "dummy-token"}}).read() == b"data"
    assert log() == [
        "'/in/a.bin': HttpError 503; trying again in 0 s",
        "'/in/a.bin': HttpError 429; trying again in 0 s",
    ]


@pytest.mark.slow
def test_a_dropped_connection_is_made_again(log, ftp, sftp, site):
    put(site / "ftp.bin", b"over FTP")
    put(site / "sftp.bin", b"over SFTP")
    ftp_file = Location.of(f"{ftp.url}/ftp.bin")
    sftp_file = Location.of(f"{sftp.url}/sftp.bin", sftp.options)
    ftp_file.fs.ftp.sendcmd("QUIT")
    sftp.hang_up()
    assert ftp_file.read() == b"over FTP"
    assert sftp_file.read() == b"over SFTP"
    assert {line.partition(":")[0] for line in log()} == {"'/ftp.bin'", "'/sftp.bin'"}


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["ftp", "sftp"])
def test_a_second_try_at_a_login_is_logged_without_the_login(log, request, protocol):
    server = request.getfixturevalue(protocol)
    Location.of(server.url.replace(f"me:{SECRET}", "percent:dummy%41"), server.options)
    (line,) = log()
    assert line.startswith(f"'{protocol}://127.0.0.1:")


@pytest.mark.slow
def test_an_s3_conflict_is_logged_without_the_keys(log, proxy, bucket):
    def conflict_once(request, forward):
        return refusal(409, "ConditionalRequestConflict") if len(proxy.asked) == 1 else forward()

    proxy.answer = conflict_once
    file = Location.of(f"{bucket}/a.bin", proxy.options | {"key": "dummy-key", "secret": SECRET})
    assert file.write_new(b"data")
    (line,) = log()
    assert line.startswith(repr(file.path))
