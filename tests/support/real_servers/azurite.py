"""Azurite, Microsoft's emulator of Azure Blob Storage, on loopback."""

import base64
import os
import secrets
import shutil
import subprocess
import time
from types import SimpleNamespace

import pytest

from tests.support.servers import SECRET, free_port, is_listening

ACCOUNT = "dummyaccount"
ACCOUNT_KEY = base64.b64encode(SECRET.encode()).decode()


def azure_options(server_url):
    """Return the storage options that lead to Azurite, or to a proxy before it."""
    login = f"AccountName={ACCOUNT};AccountKey={ACCOUNT_KEY}"
    return {"connection_string": f"DefaultEndpointsProtocol=http;{login};BlobEndpoint={server_url}/{ACCOUNT}"}


@pytest.fixture(scope="session")
def azurite_url(tmp_path_factory):
    """The URL of an Azurite server that keeps its blobs in memory."""
    pytest.importorskip("adlfs")
    program = shutil.which("azurite-blob")
    if not program:
        pytest.skip("needs `azurite-blob` on the PATH: npm install azurite")
    folder = tmp_path_factory.mktemp("azurite")
    port = free_port()
    command = [
        program,
        "--disableTelemetry",
        "--blobHost=127.0.0.1",
        f"--blobPort={port}",
        "--inMemoryPersistence",
        "--skipApiVersionCheck",  # Azure's client is often newer than the emulator
        "--silent",
    ]
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "AZURITE_ACCOUNTS": f"{ACCOUNT}:{ACCOUNT_KEY}",
    }
    with open(folder / "log", "wb") as log:
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 90
        while not is_listening(port):
            assert server.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()
            time.sleep(0.05)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()


@pytest.fixture
def azurite(azurite_url, monkeypatch):
    """A new, empty container on Azurite. It has a `url`, and the storage options for it as `options`."""
    from azure.storage.blob import BlobServiceClient

    for variable in list(os.environ):
        if variable.startswith("AZURE_") or variable.lower().endswith("_proxy"):
            monkeypatch.delenv(variable)
    options = azure_options(azurite_url)
    name = f"container-{secrets.token_hex(4)}"
    with BlobServiceClient.from_connection_string(options["connection_string"]) as client:
        client.create_container(name)
    return SimpleNamespace(url=f"abfs://{name}", options=options)
