"""OpenSSH's server on loopback. It serves only SFTP, to the present user with a key made for the test."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.servers import free_port

SETTINGS = """
PidFile none
StrictModes no
UsePAM yes
PasswordAuthentication no
KbdInteractiveAuthentication no
DisableForwarding yes
Subsystem sftp internal-sftp
ForceCommand internal-sftp
"""


class OpenSsh:
    """A server whose `url` is that of a local folder. It keeps its port when it is started again."""

    def __init__(self, program, folder, served):
        self._program = program
        self._folder = folder
        self._process = None
        self.port = free_port()
        self.url = f"sftp://{getpass.getuser()}@127.0.0.1:{self.port}{served}"
        self.options = {"key_filename": str(self.key("user")), "allow_agent": False, "look_for_keys": False}

    def key(self, name, kind="ed25519"):
        """Return the private file of the key with this name, which is made on first use."""
        path = self._folder / name
        if not path.exists():
            subprocess.run(["ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path], check=True)
        return path

    def start(self, *host_keys):
        self.stop()
        lines = [f"ListenAddress 127.0.0.1:{self.port}", f"AuthorizedKeysFile {self.key('user')}.pub"]
        lines += [f"HostKey {key}" for key in host_keys]
        config = self._folder / "sshd_config"
        config.write_text("\n".join(lines) + SETTINGS)
        self._process = subprocess.Popen([self._program, "-D", "-f", config, "-E", self._folder / "log"])
        while self._process.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return
            time.sleep(0.02)
        pytest.fail(f"sshd did not start: {(self._folder / 'log').read_text()}")

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()


@pytest.fixture
def openssh(site, home, tmp_path_factory):
    """A running `OpenSsh` that serves `site`, with the host key named "host"."""
    sftp = pytest.importorskip("fsspec.implementations.sftp", reason="needs paramiko")
    program = shutil.which("sshd", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program or not shutil.which("ssh-keygen"):
        pytest.skip("needs sshd and ssh-keygen, from openssh-server")
    if os.geteuid():
        pytest.skip("needs root, to run sshd")
    Path("/run/sshd").mkdir(exist_ok=True)  # sshd confines a connection to it until the login
    server = OpenSsh(program, tmp_path_factory.mktemp("sshd"), site)
    try:
        server.start(server.key("host"))
        yield server
    finally:
        for fs in sftp.SFTPFileSystem._cache.values():  # sshd has a process for each open connection
            fs.client.close()
        sftp.SFTPFileSystem.clear_instance_cache()
        server.stop()
