""".qrsdp files: the specification's bytes, manifests, and each invariant that is checked."""

import datetime as dt
import json
import struct
from unittest.mock import Mock

import lz4.block
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import FormatError, ReadOptions, open_file
from tests.support.builders.qrsdp import OPEN_NS, events, manifest, qrsdp
from tests.support.helpers import (
    MONDAY,
    failure,
    ingested,
    put,
    quietly,
    restored,
    rows,
    survives,
    value,
    view_of,
)

NAME = "SIM/2024-03-04.qrsdp"
MIDNIGHT = MONDAY * 10**9
TIME = "00f0d9ce1a1f0000"  # 09:30 in nanoseconds
SPELLED_OUT = bytes.fromhex(
    "51525344504c4f47 0100 0000 1a000000 2a00000000000000 10270000 64000000"
    f"685b0000 05000000 02000000 05000000 00100000 01000000 {TIME}"
    f"1a000000 1c000000 01000000 00000000 {TIME} {TIME}"
    f"f00b {TIME} 04 01 30310000 07000000 ffffffffffffffff"  # 26 LZ4 literals: a buy, ask, 12592, 7, id
    f"4000000000000000 {TIME} {TIME} 01000000 00000000"
    "01000000 51494458 7c00000000000000"
)
TWO_CHUNKS = qrsdp(events(6), events(6, 6))
SECOND_CHUNK = len(qrsdp(events(6), index=False))
INDEX = len(TWO_CHUNKS) - 2 * 32 - 16


def patched(offset, layout, number, data=TWO_CHUNKS):
    """Return a file with one number, in a `struct` layout, overwritten."""
    return data[:offset] + struct.pack(layout, number) + data[offset + struct.calcsize(layout) :]


def test_reads_and_writes_the_bytes_of_the_specification():
    lake = ingested(put(NAME, SPELLED_OUT))
    stored = rows(lake, "SELECT unix_ns, instrument, action, side, price, size, order_id FROM orders")
    assert stored == [(MIDNIGHT + OPEN_NS, "SIM", "fill", "ask", 125.92, 7, 2**64 - 1)]
    assert rows(lake, "SELECT side, trade_id FROM trades WHERE price = 125.92") == [("buy", None)]
    assert restored(lake, "copy.qrsdp") == SPELLED_OUT


def test_each_event_type_has_its_action_and_side():
    path = put(NAME, qrsdp(events(6)))
    expected = [
        ("add", "bid"),
        ("add", "ask"),
        ("cancel", "bid"),
        ("cancel", "ask"),
        ("fill", "ask"),
        ("fill", "bid"),
    ]
    assert view_of(path, "orders", "action side") == expected
    assert view_of(path, "trades", "side seq") == [("buy", 4), ("sell", 5)]


@pytest.mark.parametrize("year", [2024, 2250, 1950])
def test_ts_is_cut_to_microseconds_and_never_rounded_into_the_next_day(year):
    lake = ingested(put(f"SIM/{year}-03-04.qrsdp", qrsdp([(86_400 * 10**9 - 1, 0, 0, 1, 1, 1)])))
    assert value(lake, "SELECT ts::VARCHAR FROM orders") == f"{year}-03-04 23:59:59.999999+00"


def test_a_session_that_passes_midnight_has_two_dates():
    lake = ingested(put(NAME, qrsdp(events(3, step=8 * 3600 * 10**9))))
    assert rows(lake, "SELECT day(date) FROM orders ORDER BY seq") == [(4,), (4,), (5,)]


def test_options_give_zone_opening_time_and_price_unit():
    options = ReadOptions(timezone="America/New_York", open_time="09:30", price_unit="0.01")
    counted_from_the_open = put(NAME, qrsdp([(5, 0, 0, 3, 1, 1)], market_open=0))
    expected = MIDNIGHT + OPEN_NS + 5 * 3600 * 10**9
    assert view_of(counted_from_the_open, "orders", "unix_ns price", options) == [(expected + 5, 3.0)]
    assert view_of(put(NAME, qrsdp(events(1))), "orders", "unix_ns", options) == [(expected,)]


def test_a_file_with_no_date_asks_for_one():
    path = put("SIM/copy.qrsdp", qrsdp(events(1)))
    assert "--date" in failure(path)
    assert view_of(path, "orders", "date", ReadOptions(date="2020-02-03")) == [(dt.date(2020, 2, 3),)]


def test_manifest_1_0_names_the_run_and_dates_its_sessions():
    put("r/manifest.json", manifest(("2020-01-02", "first.qrsdp"), run_id="run_7"))
    path = put("r/first.qrsdp", qrsdp(events(1)))
    assert view_of(path, "orders", "instrument date") == [("run_7", dt.date(2020, 1, 2))]


def write_run(*symbols):
    """Write a run of version 1.1 with a session for each symbol, and return the sessions' paths."""
    listed = [
        {"symbol": symbol, "sessions": [{"date": "2020-01-02", "file": f"{n}\\x.qrsdp"}]}
        for n, symbol in enumerate(symbols)
    ]
    put("r/manifest.json", json.dumps({"format_version": "1.1", "run_id": "run", "securities": listed}))
    return [put(f"r/{n}/x.qrsdp", qrsdp(events(1))) for n in range(len(symbols))]


def test_manifest_1_1_is_found_from_a_folder_a_file_or_by_name():
    first, _ = write_run("AAPL", "MSFT")
    assert view_of(first, "orders", "instrument") == [("AAPL",)]
    for path in ("r", "r/manifest.json"):
        assert view_of(path, "orders", "instrument") == [("AAPL",), ("MSFT",)]


def test_the_instrument_option_never_merges_securities(lake):
    write_run("AAPL", "MSFT")
    report = quietly(lake.ingest, "r", ReadOptions(instrument="X"))
    assert report.failed == 2
    assert "would merge" in report.sources[0].error


def test_a_manifest_that_lists_missing_or_outside_files_is_reported(lake):
    put("outside.qrsdp", qrsdp(events(1)))
    put("r/a.qrsdp", qrsdp(events(1)))
    put(
        "r/manifest.json",
        manifest(*[("2020-01-02", file) for file in ("a.qrsdp", "b.qrsdp", "../outside.qrsdp")]),
    )
    report = lake.ingest("r/manifest.json")
    assert report.ingested == 1
    assert [text for _, text in report.warnings] == [
        "it lists '../outside.qrsdp', which is outside its folder and is not read",
        "it lists the session 'b.qrsdp', which is missing",
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_manifest_reads_the_same_however_it_was_saved(encoding):
    text = manifest(("2020-01-02", "a.qrsdp"), run_id="Сбер").replace("\n", "\r\n")
    put("r/manifest.json", text.encode(encoding))
    assert view_of(put("r/a.qrsdp", qrsdp(events(1))), "orders", "instrument") == [("Сбер",)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"sessions": [', "not valid JSON"),
        ('{"sessions": [{"file": "A\\x.qrsdp"}]}', "write paths with /"),
        (manifest(("02.01.2020", "a.qrsdp")), "'02.01.2020' is not written like"),
        (manifest(format_version="2.0"), "format_version 2.0"),
        (manifest(run_id="Сбер").encode("cp1251"), "save the file as UTF-8"),
        ('{"sessions": [{}]}', "has no 'file'"),
    ],
)
def test_a_broken_manifest_fails_its_sessions_rather_than_misnaming_them(text, words):
    put("SIM/manifest.json", text)
    assert words in failure(put(NAME, qrsdp(events(1))))


@pytest.mark.parametrize(
    ("data", "kept", "status"),
    [
        (qrsdp(events(6), events(6, 6), index=False), 12, "partial"),
        (qrsdp(events(6), events(6, 6), index=False)[:-5], 6, "partial"),
        (TWO_CHUNKS[: SECOND_CHUNK + 10], 6, "partial"),
        (TWO_CHUNKS[:-20], 12, "partial"),
        (TWO_CHUNKS[: INDEX + 3], 12, "partial"),
        (qrsdp(events(6), events(6, 6), flag=0), 12, "complete"),
    ],
)
def test_a_writer_that_died_leaves_its_whole_chunks(lake, data, kept, status):
    assert len(lake.ingest(put(NAME, data)).warnings) == 1
    assert rows(lake, "SELECT status, (SELECT count(*) FROM orders) FROM sources") == [(status, kept)]


@pytest.mark.parametrize(
    ("data", "offset", "words"),
    [
        (patched(8, "<H", 2), 8, "version_major is 2"),
        (patched(12, "<I", 30), 12, "record_size is 30"),
        (patched(48, "<I", 5), 64, "6 records, where a chunk holds 1 to 5"),
        (patched(52, "<I", 3), 52, "unknown flags"),
        (patched(64, "<I", 2**32 - 1), 64, "over the limit of 64 MiB"),
        (patched(64, "<I", 26), 64, "does not fit 6 records"),
        (patched(68, "<I", 2**31), 64, "cannot have a compressed size"),
        (patched(76, "<I", 1), 64, "unknown flags"),
        (patched(80, "<Q", OPEN_NS - 1), 64, "first or last time differs"),
        (patched(96, "<I", 2**32 - 1), 64, "LZ4"),
        (qrsdp(events(6, 6), events(6)), len(qrsdp(events(6, 6), index=False)), "time runs backwards"),
        (
            qrsdp(events(6), [*events(1, 6), *events(1, 8), *events(1, 7), *events(1, 9)]),
            SECOND_CHUNK,
            "backwards",
        ),
        (qrsdp(events(6), [(OPEN_NS * 2, 6, 0, 1, 1, 1)]), SECOND_CHUNK, "unknown type"),
        (qrsdp([(0, 0, 3, 1, 1, 1)]), 64, "unknown side"),
        (qrsdp([(2**63, 0, 0, 1, 1, 1)]), 64, "after the year 2262"),
        (patched(INDEX + 24, "<I", 5), INDEX + 24, "the index does not match"),
        (TWO_CHUNKS + b"x", len(TWO_CHUNKS), "more bytes follow the index"),
    ],
)
def test_a_broken_invariant_is_named_with_its_offset(data, offset, words):
    message = failure(put(NAME, data))
    assert f"{NAME}: byte {offset}: " in message
    assert words in message


def test_a_range_inflates_only_the_chunks_that_the_index_points_to(monkeypatch):
    path = put(NAME, qrsdp(*(events(10, 10 * n) for n in range(50))))
    decompress = Mock(wraps=lz4.block.decompress)
    monkeypatch.setattr(lz4.block, "decompress", decompress)
    in_range = (
        open_file(path).read("orders", start="2024-03-04T09:33:29", end="2024-03-04T09:33:31").to_list()
    )
    assert [(row["seq"], row["order_id"]) for row in in_range] == [(209, 210), (210, 211), (211, 212)]
    assert decompress.call_count == 4  # two in the range, and one either side


def test_a_range_does_not_trust_a_wrong_index():
    path = put(NAME, patched(INDEX + 16, "<Q", OPEN_NS))
    with pytest.raises(FormatError, match="index does not match"):
        list(open_file(path).batches(start="2024-03-04T09:30:03"))


any_event = st.tuples(
    st.integers(0, 10**13), st.integers(0, 5), st.integers(0, 2),
    st.integers(-(2**31), 2**31 - 1), st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 1),
)  # fmt: skip


@pytest.mark.slow
@given(
    st.lists(st.lists(any_event, min_size=1, max_size=5), max_size=5),
    st.sampled_from([(1, 1), (1, 0), (0, 0)]),
)
def test_any_events_in_any_chunks_come_back_byte_for_byte(tmp_path_factory, gaps, index_and_flag):
    folder = tmp_path_factory.mktemp("case")
    now = 0
    chunks = []
    for chunk in gaps:
        chunks.append([])
        for gap, *rest in chunk:
            now += gap
            chunks[-1].append((now, *rest))
    has_index, has_flag = index_and_flag
    data = qrsdp(*chunks, index=has_index, flag=has_flag, capacity=5)
    lake = ingested(put(folder / NAME, data), lake=folder / "lake")
    stored = rows(
        lake, "SELECT unix_ns, type, side, price_ticks, qty, order_id FROM qrsdp_events ORDER BY seq"
    )
    assert stored == [(MIDNIGHT + ts, *rest) for chunk in chunks for ts, *rest in chunk]
    assert restored(lake, folder / "copy.qrsdp") == data


def test_mutated_files_give_rows_or_our_error():
    survives(NAME, TWO_CHUNKS, 300)
