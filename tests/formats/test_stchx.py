""".stchx files: the specification's bytes, odd and damaged files, and reading a range."""

import datetime as dt
import io
import struct

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import FormatError, Lake, ReadOptions, open_file, write_file
from ingest.formats.inputs import FileTree
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import MONDAY, failure, ingested, put, restored, rows, survives, value, view_of

SPELLED_OUT = bytes.fromhex(
    "5354434858424631 0001 0040 0030 01 01 0000000000000001"  # magic, version, lengths, codes, count
    "4254432f555344540000000000000000 31680000" + "00" * 20 +  # BTC/USDT, 1h, reserved
    "0000000065e50f00 3ff8000000000000 4000000000000000 3ff0000000000000 3ffc000000000000 4024000000000000"
)  # fmt: skip
THE_BAR = {"instrument": "BTC/USDT", "timeframe": "1h", "unix_ns": MONDAY * 10**9}
THE_BAR |= {"open": 1.5, "high": 2.0, "low": 1.0, "close": 1.75, "volume": 10.0}


def test_reads_the_bytes_of_the_specification():
    (bar,) = open_file(put("a.stchx", SPELLED_OUT)).read().to_list()
    assert THE_BAR.items() <= bar.items()
    assert (bar["basis"], bar["open_interest"], bar["date"]) == ("trade", None, dt.date(2024, 3, 4))


def test_writes_the_bytes_of_the_specification(tmp_path):
    write_file("a.stchx", pa.Table.from_pylist([THE_BAR]))
    assert (tmp_path / "a.stchx").read_bytes() == SPELLED_OUT


@pytest.mark.parametrize(
    ("spelled", "timeframe"),
    [
        ("M1", "1m"),
        ("1m", "1m"),
        ("H4", "4h"),
        ("60m", "1h"),
        ("D1", "1d"),
        ("W1", "1w"),
        ("MN1", "1mo"),
        ("1M", "1mo"),
    ],
)
def test_both_spellings_of_a_timeframe_are_read_and_kept(spelled, timeframe):
    data = stchx(bars(2), timeframe=spelled.encode())
    lake = ingested(put("a.stchx", data))
    assert value(lake, "SELECT DISTINCT timeframe FROM bars") == timeframe
    assert restored(lake, "b.stchx") == data


def test_a_symbol_may_fill_its_field():
    path = put("a.stchx", stchx(bars(1), b"SIXTEEN/CHARS:XY"))
    assert view_of(path, "bars", "instrument") == [("SIXTEEN/CHARS:XY",)]


def test_date_is_the_day_in_the_given_zone():
    path = put("a.stchx", stchx(bars(2, MONDAY + 4 * 3600, 3600)))
    dates = view_of(path, "bars", "date", ReadOptions(timezone="America/New_York"))
    assert dates == [(dt.date(2024, 3, 3),), (dt.date(2024, 3, 4),)]


@pytest.mark.parametrize(
    ("data", "kept", "status", "words"),
    [
        (stchx(bars(5), count=2), 5, "complete", "counts 2 bars but the file has 5"),
        (stchx(bars(5))[:-10], 4, "partial", "cut short"),
        (stchx(bars(5))[:-48], 4, "partial", "cut short"),
        (stchx(bars(2) + bars(2)), 4, "complete", "byte 160: time repeats or runs backwards"),
        (stchx(bars(2), timeframe=b"odd"), 2, "complete", "'odd' is not understood"),
    ],
)
def test_an_odd_file_keeps_its_whole_bars_with_a_warning(lake, data, kept, status, words):
    ((_, warning),) = lake.ingest(put("a.stchx", data)).warnings
    assert words in warning
    assert rows(lake, "SELECT status, (SELECT count(*) FROM bars) FROM sources") == [(status, kept)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"STCHXBF2" + SPELLED_OUT[8:], "byte 0: not a stchx file"),
        (stchx(bars(1), version=2), "byte 8: unknown version 2"),
        (SPELLED_OUT[:12] + b"\0\x28" + SPELLED_OUT[14:], "byte 12: unknown record length 40"),
        (stchx(bars(1), count=2**60), "byte 16: a count of"),
        (stchx(bars(1) + bars(1, MONDAY * 1000)), "byte 112: the time 1709510400000 is not in seconds"),
        (SPELLED_OUT[:30], "byte 30: the file ends inside its header"),
    ],
)
def test_damage_is_named_with_its_offset(data, message):
    assert f"a.stchx: {message}" in failure(put("a.stchx", data))


def test_a_range_is_found_by_binary_search(monkeypatch):
    data = stchx(bars(20_000))
    path = put("a.stchx", data)
    sizes = []

    class Counting(io.BytesIO):
        def read(self, size):
            sizes.append(size)
            return super().read(size)

    monkeypatch.setattr(FileTree, "open", lambda self, path: Counting(data))
    in_range = open_file(path).read(start="2024-03-10T00:00", end="2024-03-10T00:02").to_list()
    assert [bar["seq"] for bar in in_range] == [8640, 8641, 8642]
    assert sum(sizes) < len(data) / 100


def test_a_range_of_an_unsorted_file_is_refused():
    path = put("a.stchx", stchx([*bars(3), *bars(1), *bars(9, MONDAY + 600)]))
    with pytest.raises(FormatError, match="time runs backwards"):
        list(open_file(path).batches(end="2024-03-04T00:11"))


@pytest.mark.slow
@given(
    st.lists(st.integers(1, 40 * 86_400), max_size=12),
    st.sampled_from([b"30s", b"1m", b"H1", b"1d"]),
    st.binary(min_size=20, max_size=20),
    st.randoms(),
)
def test_any_bars_come_back_byte_for_byte(tmp_path_factory, steps, timeframe, reserved, random):
    folder = tmp_path_factory.mktemp("case")
    records = b"".join(
        struct.pack(">Q", MONDAY + sum(steps[: n + 1])) + random.randbytes(40) for n in range(len(steps))
    )
    data = stchx([], b"A\0junk", timeframe, len(steps))[:44] + reserved + records
    assert restored(ingested(put(folder / "a.stchx", data), lake=folder / "lake"), folder / "b.stchx") == data


def test_nan_is_a_value_that_queries_find():
    lake = ingested(put("a.stchx", stchx([*bars(2), (MONDAY + 600, 1, 1, 1, float("nan"), 1)])))
    assert value(Lake("lake"), "SELECT count(*) FROM bars WHERE isnan(close)") == 1
    assert value(lake, "SELECT count(*) FROM bars") == 3


def test_mutated_files_give_rows_or_our_error():
    survives("a.stchx", stchx(bars(3)), 200)
