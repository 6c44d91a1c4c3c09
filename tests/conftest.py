import os
from dataclasses import dataclass
from pathlib import Path

# Every test runs the QSH kernels with bounds checks. numba's cache does not tell the two builds apart.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "numba")
os.environ.pop("TICKLAKE_LAKE", None)

import pytest
from hypothesis import HealthCheck, settings

from ingest import Lake
from ingest.cli.main import run

pytest_plugins = [
    "tests.support.servers",
    "tests.support.real_servers.azurite",
    "tests.support.real_servers.openssh",
    "tests.support.real_servers.seaweedfs",
    "tests.support.real_servers.vsftpd",
]
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def home(tmp_path_factory, monkeypatch):
    """An empty home folder in place of the user's, for what reads ~/.ssh or writes ticklake's settings."""
    folder = tmp_path_factory.mktemp("home")
    for name in ("HOME", "USERPROFILE", "APPDATA"):
        monkeypatch.setenv(name, str(folder))
    for name in ("XDG_CONFIG_HOME", "SSH_AUTH_SOCK"):
        monkeypatch.delenv(name, raising=False)
    return folder


@pytest.fixture
def lake(tmp_path):
    return Lake(tmp_path / "lake")


@dataclass
class CommandResult:
    status: int
    out: str
    err: str


@pytest.fixture
def ticklake(capfd):
    """A function that runs the command in this process, checks its exit status, and returns its output."""

    def call(*arguments, status=0):
        capfd.readouterr()
        exit_status = run([str(argument) for argument in arguments])
        result = CommandResult(exit_status, *capfd.readouterr())
        assert result.status == status, result
        return result

    return call
