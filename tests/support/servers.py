"""Fixtures for servers on loopback: S3, a proxy before it, a web folder, FTP and SFTP."""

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
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import boto3
import paramiko
import pytest
import s3fs
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from ingest.storage.location import Location

KEY, SECRET = "dummy-key-id", "dummy-secret-value"
LOGINS = {"me": SECRET, "me@home": "du@m/my", "percent": "dummy%41"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def endpoint():
    port = free_port()
    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")
        ]:
            patch.delenv(name)
        for name, setting in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(name, setting)
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            while server.poll() is None and socket.socket().connect_ex(("127.0.0.1", port)):
                time.sleep(0.05)
            s3fs.S3FileSystem.clear_instance_cache()
            yield os.environ["AWS_ENDPOINT_URL"]
        finally:
            server.kill()
            server.wait()


def make_bucket(name):
    boto3.client("s3").create_bucket(Bucket=name)
    return Location.of(f"s3://{name}")


@pytest.fixture
def bucket(endpoint):
    return make_bucket(f"bucket-{secrets.token_hex(4)}")


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("ingest.storage.stores.base.PAUSES", (0, 0, 0))


@contextmanager
def serving(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.url, server.asked = f"http://127.0.0.1:{server.server_port}", []
        server.handle_error = lambda *request: None  # a client may hang up early
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class Proxy(http.server.BaseHTTPRequestHandler):
    """`server.answer(request, forward)` gives (status, headers, body)."""

    protocol_version = "HTTP/1.1"

    def relay(self):
        data = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append((self.command, self.path, len(data)))

        def forward():
            connection = http.client.HTTPConnection(self.server.behind)
            connection.request(
                self.command, self.path, data, {k: v for k, v in self.headers.items() if k != "Expect"}
            )
            answer = connection.getresponse()
            return answer.status, dict(answer.getheaders()), answer.read()

        status, headers, body = self.server.answer(self, forward)
        self.send_response_only(status)
        length = headers.get("Content-Length", 0) if self.command == "HEAD" else len(body)
        for name, value in (headers | {"Content-Length": length}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


def refusal(status, code):
    return status, {}, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


def like_minio(request, forward):
    answer = forward()
    return refusal(412, "PreconditionFailed") if answer[0] == 412 else answer


@pytest.fixture
def proxy(endpoint, bucket):
    with serving(Proxy) as server:
        server.behind, server.answer = endpoint.removeprefix("http://"), like_minio
        server.options = {"endpoint_url": server.url, "skip_instance_cache": True}
        yield server


class Pages(http.server.SimpleHTTPRequestHandler):
    """Listings and Last-Modified, and no ETag. `server.statuses` has, by name, those to answer with first.

    `server.signature(path)`, if it is set, gives the only query with which a path is served.
    """

    def send_head(self):
        self.server.asked.append((self.command, self.path, self.headers["Range"]))
        path, _, query = self.path.partition("?")
        if self.server.signature and query != self.server.signature(path):
            return self.send_error(403)
        if waiting := self.server.statuses.get((self.command, path.rpartition("/")[2])):
            return self.send_error(waiting.pop(0))
        if not (
            self.server.has_ranges
            and (part := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""))
        ):
            return super().send_head()
        data = Path(self.translate_path(self.path)).read_bytes()[int(part[1]) : int(part[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {part[1]}-{int(part[1]) + len(data) - 1}/*")
        self.end_headers()
        self.wfile.write(data)
        return None

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(tmp_path):
    """The folder that the next three serve."""
    (tmp_path / "site").mkdir()
    return tmp_path / "site"


@pytest.fixture
def web(site):
    with serving(partial(Pages, directory=site)) as server:
        server.statuses, server.has_ranges, server.signature = {}, False, None
        yield server


@pytest.fixture
def ftp(site):
    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    users, ended = DummyAuthorizer(), threading.Event()
    for name, password in LOGINS.items():
        users.add_user(name, password, str(site), perm="elradfmw")
    handler = type("Handler", (FTPHandler,), {"authorizer": users, "auth_failed_timeout": 0.01})
    handler.unicode_errors = "surrogateescape"  # names are sent as the bytes that they are
    server = FTPServer(("127.0.0.1", 0), handler, ioloop=IOLoop())
    server.url = f"ftp://me:{SECRET}@127.0.0.1:{server.address[1]}"

    def serve():
        while not ended.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    (thread := threading.Thread(target=serve, daemon=True)).start()
    yield server
    ended.set()
    thread.join()


class Gate(paramiko.ServerInterface):
    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if password == LOGINS.get(username) else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, number):
        return paramiko.OPEN_SUCCEEDED


def answering(method):
    def call(self, *arguments):
        try:
            done = method(self, *arguments)
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if done is None else done

    return call


class Listed(paramiko.SFTPAttributes):
    """Its name is bytes, in any encoding."""

    def asbytes(self):
        return self.filename


class AnyNames(paramiko.SFTPServer):
    def _process(self, kind, number, message):
        message.get_text = lambda: os.fsdecode(message.get_string())
        super()._process(kind, number, message)


class Folder(paramiko.SFTPServerInterface):
    def __init__(self, server, root):
        self.at = lambda path: f"{root}/{path}"

    @answering
    def open(self, path, flags, attributes):
        handle = paramiko.SFTPHandle(flags)
        handle.readfile = handle.writefile = open(self.at(path), "wb" if flags & os.O_WRONLY else "rb")  # noqa: SIM115
        return handle

    @answering
    def list_folder(self, path):
        return [Listed.from_stat(own.lstat(), os.fsencode(own.name)) for own in Path(self.at(path)).iterdir()]

    stat = lstat = answering(lambda self, path: paramiko.SFTPAttributes.from_stat(os.stat(self.at(path))))
    remove = answering(lambda self, path: os.remove(self.at(path)))
    rmdir = answering(lambda self, path: os.rmdir(self.at(path)))
    mkdir = answering(lambda self, path, attributes: os.mkdir(self.at(path)))
    rename = posix_rename = answering(lambda self, path, to: os.replace(self.at(path), self.at(to)))


@pytest.fixture
def sftp(site):
    key, transports = paramiko.ECDSAKey.generate(), []

    def serve():
        with suppress(OSError):
            while True:
                transports.append(transport := paramiko.Transport(listener.accept()[0]))
                transport.add_server_key(key)
                transport.set_subsystem_handler("sftp", AnyNames, Folder, site)
                transport.start_server(threading.Event(), Gate())

    class Server:
        options = {"allow_agent": False, "look_for_keys": False}  # noqa: RUF012

        def hang_up(self):
            for transport in transports:
                transport.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        server = Server()
        server.url = f"sftp://me:{SECRET}@127.0.0.1:{listener.getsockname()[1]}"
        yield server
        server.hang_up()
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)
