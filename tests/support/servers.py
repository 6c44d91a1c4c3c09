"""Fixtures for servers on loopback: S3, a proxy before it, a web folder, FTP and SFTP.

Every test loads this module, so a fixture imports its server's library only when it is used.
A test that uses a server is marked `slow`.
"""

import http.client
import http.server
import logging
import os
import re
import secrets
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest

from ingest.storage.location import Location

KEY = "dummy-key-id"
SECRET = "dummy-secret-value"
LOGINS = {"me": SECRET, "me@home": "du@m/my", "percent": "dummy%41"}
"""The password of each user of the FTP and SFTP servers."""


@pytest.fixture
def no_pauses(monkeypatch):
    """Make three retries, with no wait between them."""
    monkeypatch.setattr("ingest.storage.stores.retries.PAUSES", (0, 0, 0))


@contextmanager
def serving(handler):
    """Run an HTTP server in a thread. It has a `url`, and its handler notes each request in `asked`."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.asked = []
        server.handle_error = lambda *request: None  # a client may hang up early
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


# S3


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _host, port = probe.getsockname()
        return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def point_aws_clients_at(url, patch):
    """Leave the environment no way to a real account, a proxy or a metadata service."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            patch.delenv(name)
    patch.setenv("AWS_ENDPOINT_URL", url)
    patch.setenv("AWS_ACCESS_KEY_ID", KEY)
    patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    patch.setenv("AWS_CONFIG_FILE", os.devnull)
    patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)


@pytest.fixture(scope="module")
def endpoint():
    """The URL of a moto server, to which every `s3://` URL then leads."""
    import s3fs

    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with pytest.MonkeyPatch.context() as patch:
        point_aws_clients_at(url, patch)
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        moto = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            while not is_listening(port):
                assert moto.poll() is None, "moto's server did not start"
                time.sleep(0.05)
            s3fs.S3FileSystem.clear_instance_cache()
            yield url
        finally:
            moto.kill()
            moto.wait()


def make_bucket(name):
    """Create a bucket at the `endpoint`, and return its location."""
    import boto3

    boto3.client("s3").create_bucket(Bucket=name)
    return Location.of(f"s3://{name}")


@pytest.fixture
def bucket(endpoint):
    """The location of a new, empty bucket."""
    return make_bucket(f"bucket-{secrets.token_hex(4)}")


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes


class ProxiedRequest(NamedTuple):
    method: str
    path: str
    body_size: int


class ProxyHandler(http.server.BaseHTTPRequestHandler):
    """Replies with `server.answer(request, forward)`, where calling `forward` gets moto's answer."""

    protocol_version = "HTTP/1.1"

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append(ProxiedRequest(self.command, self.path, len(body)))
        self.send_answer(self.server.answer(self, partial(self.forward, body)))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def forward(self, body):
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        connection = http.client.HTTPConnection(self.server.upstream)
        connection.request(self.command, self.path, body, headers)
        response = connection.getresponse()
        return Answer(response.status, dict(response.getheaders()), response.read())

    def send_answer(self, answer):
        is_head = self.command == "HEAD"
        length = answer.headers.get("Content-Length", 0) if is_head else len(answer.body)
        self.send_response_only(answer.status)
        for name, value in (answer.headers | {"Content-Length": length}).items():
            self.send_header(name, value)
        self.end_headers()
        if not is_head:
            self.wfile.write(answer.body)


def refusal(status, code):
    """Return an S3 error."""
    return Answer(status, {}, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())


def like_minio(request, forward):
    """Answer as moto does, but refuse a conditional put without naming the condition, as MinIO does."""
    answer = forward()
    return refusal(412, "PreconditionFailed") if answer.status == 412 else answer


@pytest.fixture
def proxy(endpoint, bucket):
    """A proxy before moto, reached with the storage options in its `options`. A test may set its `answer`."""
    with serving(ProxyHandler) as server:
        server.upstream = endpoint.removeprefix("http://")
        server.answer = like_minio
        server.options = {"endpoint_url": server.url, "skip_instance_cache": True}
        yield server


# Servers of one folder. Each has a `url`, and the storage options that it needs as `options`.


@pytest.fixture
def site(tmp_path):
    """The folder that `web`, `ftp` and `sftp` serve."""
    folder = tmp_path / "site"
    folder.mkdir()
    return folder


class WebRequest(NamedTuple):
    method: str
    path: str
    range: str | None


class WebHandler(http.server.SimpleHTTPRequestHandler):
    """Serves files with Last-Modified and no ETag, and a listing page for each folder."""

    def send_head(self):
        self.server.asked.append(WebRequest(self.command, self.path, self.headers["Range"]))
        path, _, query = self.path.partition("?")
        if self.server.signature and query != self.server.signature(path):
            return self.send_error(403)
        _folder, _, name = path.rpartition("/")
        waiting_statuses = self.server.statuses.get((self.command, name))
        if waiting_statuses:
            return self.send_error(waiting_statuses.pop(0))
        byte_range = re.fullmatch(r"bytes=(?P<first>\d+)-(?P<last>\d+)", self.headers["Range"] or "")
        if byte_range and self.server.has_ranges:
            return self.send_range(int(byte_range["first"]), int(byte_range["last"]))
        return super().send_head()

    def send_range(self, first, last):
        data = Path(self.translate_path(self.path)).read_bytes()[first : last + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{first + len(data) - 1}/*")
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def web(site):
    """A web server, on which a test may set these:

    - `statuses`: by method and file name, a list of the errors to answer with first.
    - `has_ranges`: whether it honours a Range header.
    - `signature`: a function that gives, for a path, the only query with which that is served.
    """
    with serving(partial(WebHandler, directory=site)) as server:
        server.options = None
        server.statuses = {}
        server.has_ranges = False
        server.signature = None
        yield server


@pytest.fixture
def ftp(site):
    """An FTP server. Its `handler` is a class of its own, which a test may change."""
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import FTPServer

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()
        auth_failed_timeout = 0.01
        unicode_errors = "surrogateescape"  # names are sent as the bytes that they are

    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())  # or it would log to stderr
    for user, password in LOGINS.items():
        Handler.authorizer.add_user(user, password, str(site), perm="elradfmw")
    server = FTPServer(("127.0.0.1", 0), Handler, ioloop=IOLoop())
    _host, port = server.address
    server.url = f"ftp://me:{SECRET}@127.0.0.1:{port}"
    server.options = None
    should_stop = threading.Event()

    def serve():
        while not should_stop.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield server
    should_stop.set()
    thread.join()


@pytest.fixture
def sftp(site, home):
    """An SFTP server. It lists its `connections`, and `hang_up()` drops them."""
    from tests.support.sftp_server import SftpServer

    server = SftpServer(site, LOGINS)
    server.url = f"sftp://me:{SECRET}@127.0.0.1:{server.port}"
    server.options = {"allow_agent": False, "look_for_keys": False}
    yield server
    server.close()
