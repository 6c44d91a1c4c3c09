"""SFTP's host keys, against OpenSSH, and its time-outs."""

import socket
import subprocess
import threading
from pathlib import Path

import pytest

from ingest import StorageError, TicklakeWarning
from ingest.storage.location import Location
from tests.support.helpers import put

pytestmark = pytest.mark.slow


def connect(server, **options):
    """Log in on a new connection, and hang up."""
    Location.of(server.url, server.options | options | {"skip_instance_cache": True}).fs.client.close()


def public(key):
    algorithm, text, *_comment = Path(f"{key}.pub").read_text().split()
    return f"{algorithm} {text}"


def remembered(home):
    return [line for file in home.rglob("ticklake/known_hosts") for line in file.read_text().splitlines()]


def test_a_new_host_is_remembered_and_a_changed_key_is_refused_until_it_is_forgotten(openssh, home):
    connect(openssh)
    connect(openssh, host_key_policy="reject")
    assert remembered(home) == [f"[127.0.0.1]:{openssh.port} {public(openssh.key('host'))}"]
    assert not (home / ".ssh").exists()

    openssh.start(openssh.key("second"))
    with pytest.raises(StorageError, match="host key") as refused:
        connect(openssh)
    connect(openssh, host_key_policy="ignore")
    _, _, advised_command = str(refused.value).partition("run: ")
    subprocess.run(advised_command, shell=True, check=True, capture_output=True)
    connect(openssh)
    assert remembered(home) == [f"[127.0.0.1]:{openssh.port} {public(openssh.key('second'))}"]


def test_a_key_that_changes_between_two_connections_of_one_run_is_refused(openssh, no_pauses):
    folder = Location.of(openssh.url, openssh.options)
    folder.fs.client.close()
    openssh.start(openssh.key("second"))
    with pytest.raises(StorageError, match="host key"):
        folder.names()


@pytest.mark.parametrize("form", ["plain", "hashed", "wildcard"])
def test_the_users_known_hosts_decides(openssh, home, form):
    host = "127.0.0.*" if form == "wildcard" else "127.0.0.1"
    known_key = openssh.key("known", kind="ecdsa")
    file = put(home / ".ssh/known_hosts", f"# a note\n[{host}]:{openssh.port} {public(known_key)}\n")
    if form == "hashed":
        subprocess.run(["ssh-keygen", "-H", "-f", file], check=True, capture_output=True)
    file.write_text(f"|1|a|b damaged line\n{file.read_text()}")
    with pytest.raises(StorageError, match=r"host key .* line 3 of .*\.ssh"):
        connect(openssh)
    openssh.start(openssh.key("host"), known_key)  # paramiko would rather have the first
    connect(openssh)
    assert remembered(home) == []


def test_an_unknown_host_is_refused_on_request_and_a_revoked_key_always(openssh, home):
    with pytest.raises(StorageError, match=r"host key .* is unknown"):
        connect(openssh, host_key_policy="reject")
    with pytest.raises(StorageError, match="one of: accept-new, reject, ignore"):
        connect(openssh, host_key_policy="yes")
    put(home / ".ssh/known_hosts", f"@revoked * {public(openssh.key('host'))}\n")
    with pytest.raises(StorageError, match=r"host key .* is revoked"):
        connect(openssh)
    assert remembered(home) == []


def test_a_key_that_cannot_be_saved_gives_a_warning(openssh, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(Path(put("a-file", "")).absolute()))
    with pytest.warns(TicklakeWarning, match="could not be saved"):
        connect(openssh)


@pytest.fixture
def end_of_test():
    event = threading.Event()
    yield event
    event.set()


def test_a_server_that_never_greets_times_out(home, no_pauses):
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(StorageError, match="in time"):
        Location.of(f"sftp://me@127.0.0.1:{silent.getsockname()[1]}/a", {"timeout": 0.1})


def test_a_stalled_login_is_not_taken_for_a_wrong_password(sftp, no_pauses, monkeypatch, end_of_test):
    check = "tests.support.sftp_server.PasswordCheck.check_auth_password"
    monkeypatch.setattr(check, lambda *arguments: end_of_test.wait())
    with pytest.raises(StorageError, match="in time"):
        Location.of(sftp.url, sftp.options | {"timeout": 0.3})
    assert len(sftp.connections) == 4


@pytest.mark.parametrize("request_name", ["read", "write"])
def test_a_stalled_transfer_is_made_again(sftp, site, no_pauses, monkeypatch, end_of_test, request_name):
    import paramiko

    answer = getattr(paramiko.SFTPHandle, request_name)

    def stall_on_the_first_connection(*arguments):
        if len(sftp.connections) == 1:
            end_of_test.wait()
            return paramiko.SFTP_FAILURE
        return answer(*arguments)

    monkeypatch.setattr(paramiko.SFTPHandle, request_name, stall_on_the_first_connection)
    data = bytes(range(256)) * 1000
    file = Location.of(f"{sftp.url}/a.bin", sftp.options | {"timeout": 0.7})
    file.upload(put("a.bin", data), force=False)
    assert file.read() == (site / "a.bin").read_bytes() == data
    assert len(sftp.connections) > 1
