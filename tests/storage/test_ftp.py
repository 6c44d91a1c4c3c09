"""FTP and FTPS against vsftpd, and the listings and stalls of other servers."""

import os
import socket

import pytest

from ingest import StorageError
from ingest.storage.location import Location
from ingest.storage.stores.ftp_client import FtpClient
from ingest.storage.stores.ftp_listing import parse_list_line
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ingested, put, quietly, value

MINUTE = 1_700_000_040


@pytest.fixture
def commands(monkeypatch):
    """The verb of each command that is sent."""
    verbs = []
    send = FtpClient.putcmd

    def note_and_send(client, line):
        verbs.append(line.split()[0])
        send(client, line)

    monkeypatch.setattr(FtpClient, "putcmd", note_and_send)
    return verbs


@pytest.mark.parametrize(
    ("line", "name", "entry_type", "size"),
    [
        ("-rw-r--r--    1 0   0   48 Mar 04 10:15 a 1 May 05 2020 b", "a 1 May 05 2020 b", "file", 48),
        ("drwxr-xr-x    2 ftp ftp 4096 Mar 04  2024  two  words ", " two  words ", "directory", 0),
        ("-rw-r--r--+ 1 domain users 7 Mar  4 2024  a", "a", "file", 7),
        ("-rw-r--r-- 1 me 7 2024-03-04 10:15 a -> b", "a -> b", "file", 7),
        ("lrwxrwxrwx    1 0   0    4 Mar 04 10:15 a b -> ../c", "a b", "link", 0),
        ("03-04-24  10:15AM       <DIR>          a b", "a b", "directory", 0),
        ("03-04-2024  10:15PM                 48 1 a", "1 a", "file", 48),
    ],
)
def test_a_listed_line_gives_the_whole_name(line, name, entry_type, size):
    entry = parse_list_line("/in", line)
    assert (entry["name"], entry["type"], entry["size"]) == (f"/in/{name}", entry_type, size)


def test_a_line_that_is_not_understood_is_not_passed_over():
    assert parse_list_line("/", "total 12") is None
    with pytest.raises(OSError, match="not understood"):
        parse_list_line("/", "A.QSH;1  12/16  4-MAR-2024 10:15")


@pytest.mark.slow
def test_odd_names_and_links_are_read_and_a_loop_is_not(vsftpd, lake):
    server = vsftpd()
    names = [" lead/a.stchx", "two words/ b.stchx", "{c}[1]/c.stchx", "-l/d.stchx", ".hidden/e.stchx"]
    for number, name in enumerate([*names, "../real/f.stchx", "../real/more/g.stchx"]):
        put(server.folder / "in" / name, stchx(bars(2), b"S%d" % number))
    (server.folder / "in/latest.stchx").symlink_to("../real/f.stchx")
    (server.folder / "in/linked").symlink_to("../real/more")
    (server.folder / "in/loop").symlink_to(".")
    report = lake.ingest(f"{server.url}/in")
    assert (report.ingested, len(report.sources)) == (7, 7)
    assert lake.ingest([f"{server.url}/in/latest.stchx", f"{server.url}/in/linked/*"]).unchanged == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["real/a.stchx", "link.stchx"])
def test_a_correction_within_the_same_minute_is_read(vsftpd, lake, name):
    server = vsftpd()
    file = server.folder / "real/a.stchx"
    (server.folder / "link.stchx").symlink_to("real/a.stchx")
    for second, price in enumerate([10, 20]):
        put(file, stchx(bars(1, price=price)))
        os.utime(file, (MINUTE + second, MINUTE + second))
        assert quietly(lake.ingest, f"{server.url}/{name}").unchanged == 0
    assert value(lake, "SELECT max(open) FROM bars") == 20


@pytest.mark.slow
def test_a_source_known_by_its_listed_minute_stays_unchanged(vsftpd, lake, commands, monkeypatch):
    server = vsftpd()
    put(server.folder / "a.stchx", stchx(bars(2)))
    with monkeypatch.context() as patch:
        patch.setattr(FtpClient, "_has_mdtm", False)
        assert lake.ingest(server.url).ingested == 1
    assert lake.ingest(server.url).unchanged == 1
    commands.clear()
    assert lake.ingest(server.url).unchanged == 1
    assert [commands.count(verb) for verb in ("MLSD", "MDTM", "RETR")] == [1, 1, 0]


@pytest.mark.slow
def test_a_server_with_mlsd_is_not_asked_for_times(ftp, site, lake, commands):
    put(site / "a.stchx", stchx(bars(2)))
    assert lake.ingest(ftp.url).ingested == 1
    assert "MLSD" in commands
    assert "MDTM" not in commands


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"hide_file": ".*"}, {"anon_umask": "077"}])
def test_an_export_leaves_only_its_file(vsftpd, settings):
    server = vsftpd(**settings)
    data = stchx(bars(2))
    ingested(put("a.stchx", data)).export(f"{server.url}/new/a.stchx")
    assert [path.read_bytes() for path in (server.folder / "new").iterdir()] == [data]


@pytest.mark.slow
def test_a_refused_export_has_the_servers_reply_and_leaves_nothing(vsftpd):
    server = vsftpd(cmds_denied="RNFR")
    with pytest.raises(StorageError, match="550 Permission denied"):
        ingested(put("a.stchx", stchx(bars(2)))).export(f"{server.url}/a.stchx")
    assert not list(server.folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("refused", "mode", "name", "reply"),
    [
        ("in/a.stchx", 0o600, "in/a.stchx", "550 Failed to open file"),
        ("in", 0o700, "in/a.stchx", "550 Failed to change directory"),
        ("in", 0o700, "in", "550 Failed to change directory"),
        ("in", 0o711, "in", "failed to open directory"),
    ],
)
def test_a_refusal_is_reported_as_it_is(vsftpd, lake, refused, mode, name, reply):
    server = vsftpd()
    put(server.folder / "in/a.stchx", stchx(bars(2)))
    (server.folder / refused).chmod(mode)
    (source,) = quietly(lake.ingest, f"{server.url}/{name}").sources
    assert reply in source.error


@pytest.mark.slow
def test_a_certificate_is_checked_unless_that_is_turned_off(vsftpd):
    server = vsftpd(tls=True, certified_ip="127.0.0.2")
    put(server.folder / "a", b"data")
    with pytest.raises(StorageError, match=r"not trusted: self.signed"):
        Location.of(server.url)
    with pytest.raises(StorageError, match=r"not trusted: self.signed"):
        Location.of(server.url.replace("ftps:", "ftp:"), {"tls": True})
    with pytest.raises(StorageError, match="not trusted: IP address mismatch"):
        Location.of(server.url, server.options)
    with pytest.raises(StorageError, match=r"missing\.pem cannot be read"):
        Location.of(server.url, {"ca_file": "missing.pem"})
    assert Location.of(f"{server.url}/a", {"check_certificate": False}).read() == b"data"


@pytest.mark.slow
def test_tls_is_neither_dropped_nor_left_out_in_silence(vsftpd):
    with pytest.raises(StorageError, match="530"):
        Location.of(vsftpd().url.replace("ftp:", "ftps:"))
    with pytest.raises(StorageError, match="must use encryption"):
        Location.of(vsftpd(tls=True).url.replace("ftps:", "ftp:"))


@pytest.mark.slow
def test_implicit_tls(vsftpd):
    server = vsftpd(tls=True, implicit_ssl="YES")
    put(server.folder / "a", b"data")
    file = Location.of(f"{server.url}/a", server.options | {"tls": "implicit"})
    assert (file.uri, file.read()) == (f"{server.url}/a", b"data")


@pytest.mark.slow
def test_a_silent_server_times_out(no_pauses):
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(StorageError, match="timed out"):
        Location.of(f"ftp://127.0.0.1:{silent.getsockname()[1]}/a", {"timeout": 0.05})


@pytest.mark.slow
def test_a_stalled_transfer_times_out_and_the_next_one_works(ftp, site, no_pauses, monkeypatch):
    put(site / "a", b"data")
    file = Location.of(f"{ftp.url}/a", {"timeout": 0.3})
    with monkeypatch.context() as patch:
        patch.setattr(ftp.handler, "ftp_RETR", lambda handler, path: handler.respond("150 Soon."))
        with pytest.raises(StorageError, match="timed out"):
            file.read()
    assert file.read() == b"data"
