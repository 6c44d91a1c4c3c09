"""Run nginx on loopback, as the user who runs the tests."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from typing import NamedTuple

import pytest

from tests.support.servers import free_port, is_listening

CONFIG = """
daemon off;
master_process off;
pid {home}/nginx.pid;
events {{}}
http {{
    access_log {home}/access.log;
    client_body_temp_path {home}/body;
    proxy_temp_path {home}/proxy;
    fastcgi_temp_path {home}/fastcgi;
    uwsgi_temp_path {home}/uwsgi;
    scgi_temp_path {home}/scgi;
    limit_req_zone $server_port zone=everyone:1m rate=10r/s;
    server {{
        root {site};
        autoindex on;
        {settings}
    }}
}}
"""


class Nginx(NamedTuple):
    url: str
    options: dict | None
    """The storage options that are needed to reach it."""


def find_program(name):
    program = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    return program or pytest.skip(f"needs {name}")


def make_certificate(certificate, key):
    """Write a self-signed certificate for 127.0.0.1, and its key."""
    command = [find_program("openssl"), "req", "-x509", "-nodes", "-days", "2", "-subj", "/CN=ticklake test"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)


@contextmanager
def running_nginx(site, settings="", tls=False):
    """Serve the folder `site`, with more `settings` for the server block. nginx's files go beside it."""
    program = find_program("nginx")
    port = free_port()
    home = site.parent / f"nginx-{port}"
    home.mkdir()
    if tls:
        certificate, key = home / "certificate.pem", home / "key.pem"
        make_certificate(certificate, key)
        settings += f"listen 127.0.0.1:{port} ssl; ssl_certificate {certificate}; ssl_certificate_key {key};"
        server = Nginx(f"https://127.0.0.1:{port}", {"ca_file": str(certificate)})
    else:
        settings += f"listen 127.0.0.1:{port};"
        server = Nginx(f"http://127.0.0.1:{port}", None)
    config = home / "nginx.conf"
    config.write_text(CONFIG.format(home=home, site=site, settings=settings))
    with subprocess.Popen([program, "-e", "stderr", "-c", config]) as process:
        try:
            while not is_listening(port):
                assert process.poll() is None, "nginx did not start"
                time.sleep(0.01)
            yield server
        finally:
            process.kill()
