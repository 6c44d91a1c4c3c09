"""What befalls a lake: a lost catalog, a killed run and a clock that moves."""

import shutil
import time

import pytest

from ingest.lake.files import source_writer
from ingest.lake.transaction import Transaction


class Killed(BaseException):
    """Stands for SIGKILL, so no `except Exception` may catch it."""


def lose_both_catalog_copies():
    """Delete the catalog and the history, which leaves only the live data files."""
    shutil.rmtree("lake/_catalog")
    shutil.rmtree("lake/_history")


def move_the_clock(monkeypatch, seconds):
    real_time_ns = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: real_time_ns() + int(seconds * 10**9))


def write_each_source_to_its_own_files(monkeypatch):
    """Have workers write files even for small sources, whose rows would otherwise wait for the commit."""
    monkeypatch.setattr(source_writer, "STAGED_SEGMENT_ROWS", 0)


def ingest_until_killed(lake, sources, in_method="commit", **keywords):
    """Run an ingest that dies on entering a method of `Transaction`, and tidies nothing up."""

    def die(*arguments):
        raise Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Transaction, in_method, die)
        patch.setattr(Transaction, "__exit__", lambda self, *error: self._lease.end(is_tidy=False))
        lake.ingest(sources, **keywords)
