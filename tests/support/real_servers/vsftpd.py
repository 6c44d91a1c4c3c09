"""Run vsftpd on loopback, for anonymous users and otherwise with its default settings."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

SERVER_USER = "daemon"
_SETTINGS = {
    "listen": "YES",
    "listen_address": "127.0.0.1",
    "anonymous_enable": "YES",
    "ftp_username": SERVER_USER,
    "write_enable": "YES",
    "anon_upload_enable": "YES",
    "anon_mkdir_write_enable": "YES",
    "anon_other_write_enable": "YES",
    "anon_umask": "022",
    # A container does not allow these.
    "seccomp_sandbox": "NO",
    "isolate": "NO",
    "isolate_network": "NO",
}
_TLS_SETTINGS = {
    "ssl_enable": "YES",
    "allow_anon_ssl": "YES",
    "force_anon_logins_ssl": "YES",
    "force_anon_data_ssl": "YES",
}


@dataclass
class Vsftpd:
    url: str
    """The URL of `folder`."""
    folder: Path
    """A folder that the server may write to. It refuses to run if it may write to its root."""
    options: dict
    """The storage options that trust its certificate."""


@pytest.fixture
def vsftpd():
    """A function that starts a server. Its keywords besides `tls` and `certified_ip` are vsftpd's own."""
    program = shutil.which("vsftpd", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if program is None:
        pytest.skip("needs vsftpd")
    if os.geteuid() != 0:
        pytest.skip("needs root, to run vsftpd")

    def start(tls=False, certified_ip="127.0.0.1", **more_settings):
        base = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        folder = base / "root/pub"
        folder.mkdir(parents=True)
        shutil.chown(folder, SERVER_USER)
        (base / "empty").mkdir()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            _host, port = probe.getsockname()
        base.chmod(0o755)
        settings = _SETTINGS | {"listen_port": port, "anon_root": folder.parent}
        settings["secure_chroot_dir"] = base / "empty"
        options = {}
        if tls:
            certificate, key = _make_certificate(base, certified_ip)
            settings |= _TLS_SETTINGS | {"rsa_cert_file": certificate, "rsa_private_key_file": key}
            options["ca_file"] = str(certificate)
        config = base / "vsftpd.conf"
        config.write_text("".join(f"{name}={value}\n" for name, value in (settings | more_settings).items()))
        process = cleanup.enter_context(subprocess.Popen([program, config]))
        cleanup.callback(process.terminate)
        _wait_until_listening(process, port)
        return Vsftpd(f"{'ftps' if tls else 'ftp'}://127.0.0.1:{port}/pub", folder, options)

    with ExitStack() as cleanup:
        yield start


def _make_certificate(folder, ip):
    """Write a self-signed certificate and its key, and return their paths."""
    if shutil.which("openssl") is None:
        pytest.skip("needs openssl")
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=dummy"
    files = ["-out", certificate, "-keyout", key]
    subprocess.run(
        [*command.split(), "-addext", f"subjectAltName=IP:{ip}", *files], check=True, capture_output=True
    )
    return certificate, key


def _wait_until_listening(process, port):
    while process.poll() is None:
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.01)
    pytest.fail(f"vsftpd ended with status {process.returncode}")
