"""A Lake that is kept remembers the small files that it has decoded."""

import os
from pathlib import Path

import numpy as np
import pytest

from ingest import LakeError
from ingest.lake.files import decoded_files
from ingest.query.reading import small_files
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import flip, ingested, put, rows


@pytest.fixture
def three_symbols():
    return ingested([put(f"{symbol}.stchx", stchx(bars(50), symbol.encode())) for symbol in "ABC"])


@pytest.fixture
def symbols_fetched(monkeypatch):
    """A list that gains the symbol of each small file that is fetched."""
    symbols = []
    read_verified = small_files.read_verified

    def recording(root, file):
        symbols.append(file.path.split("instrument=")[1][0])
        return read_verified(root, file)

    monkeypatch.setattr(small_files, "read_verified", recording)
    return symbols


def test_a_file_is_fetched_once_for_any_columns_by_read_replay_and_sql(three_symbols, symbols_fetched):
    closes = three_symbols.read("bars", instrument="A", columns=["close"]).read_all()
    assert three_symbols.replay("bars", instrument="A").read_all()["close"] == closes["close"]
    assert len(rows(three_symbols, "SELECT open, ts FROM bars WHERE instrument = 'A'")) == 50
    assert symbols_fetched == ["A"]


def test_the_file_that_was_used_longest_ago_is_forgotten(three_symbols, symbols_fetched, monkeypatch):
    memory = three_symbols._handle.cache.decoded_files
    three_symbols.read("bars", instrument="A").read_all()
    room_for_two = 2.5 * memory.bytes_held
    monkeypatch.setattr(decoded_files, "MOST_BYTES", room_for_two)
    for symbol in "BACAB":
        three_symbols.read("bars", instrument=symbol).read_all()
        assert memory.bytes_held <= room_for_two
    assert symbols_fetched == ["A", "B", "C", "B"]


@pytest.mark.parametrize(
    "ask",
    [
        lambda lake: lake.read("bars", instrument="A").read_all(),
        lambda lake: lake.replay("bars", instrument="A").read_all(),
        lambda lake: lake.sql("FROM bars WHERE instrument = 'A'").to_arrow(),
    ],
)
def test_writing_to_an_answer_does_not_change_the_next(three_symbols, ask):
    answer = ask(three_symbols)
    expected = answer.to_pylist()
    for name in ("close", "seq", "unix_ns", "instrument"):
        np.frombuffer(answer[name].chunk(0).buffers()[-1], np.uint8)[:] = 0
    assert ask(three_symbols).to_pylist() == expected


def test_a_query_that_asks_to_verify_trusts_nothing_that_is_remembered(three_symbols):
    assert len(rows(three_symbols, "FROM bars")) == 150
    path = next(Path("lake").rglob("*.parquet"))
    before = path.stat()
    flip(path, 100)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(LakeError, match="checksum"):
        rows(three_symbols, "FROM bars", verify=True)
