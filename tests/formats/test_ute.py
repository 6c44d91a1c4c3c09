import struct
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import WriteOptions, open_file
from ingest.formats.ute import reader, symbols
from tests.support.builders.ute import CELLS, NOON, TRADE, every_type, m30, table, tick, ute
from tests.support.helpers import (
    DAY,
    MONDAY,
    failure,
    ingested,
    put,
    restored,
    rows,
    survives,
    value,
    view_of,
)

# "AB" is 1 and "AC" is 2: the root (cell 2) leads by A (34) to cell 37, and that by B and C to two tails.


def ticks_of(data):
    """The ticks of an uncompressed file of one page."""
    offset, length, _ = struct.unpack("<QII", data[-16:])
    return data[offset : offset + length]


def test_reads_and_writes_the_bytes_of_the_specification():
    spelled_out = bytes.fromhex(
        "4300803e c0b7e565 c0361340 07000080"
    )  # 12:00:00.250, index 1, trade, 125.92, 7
    lake = ingested(put("a.ute", ute(spelled_out)))
    assert rows(lake, "SELECT instrument, ts::VARCHAR, price, size, side FROM trades") == [
        ("AB", "2024-03-04 12:00:00.25+00", 125.92, 7, None)
    ]
    copy = restored(lake, "b.ute")
    assert copy[:11] + copy[12:16] + copy[20:32] == b"UTE+v0.2><\x02" + struct.pack("<IIII", 0, 2, 1, 16)
    assert ticks_of(copy) == spelled_out


@pytest.mark.parametrize(
    "data",
    [
        ute(every_type()),
        ute(every_type(order=">"), order=">"),
        ute(every_type(old=True), version=b"v0.1"),
        ute(every_type()[:64], every_type()[64:], xz=True, footer=True),
        ute(every_type()[:64], every_type()[64:], xz=True),
        ute(every_type(order=">"), order=">", xz=True, footer=True),
        ute(every_type()).replace(b"><", b"\0\0", 1),
    ],
    ids=["plain", "big-endian", "0.1", "xz", "xz with no footer", "big-endian xz", "no byte order"],
)
def test_every_type_reaches_its_view_in_every_kind_of_file(data):
    lake = ingested(put("a.ute", data))

    def view(name, columns):
        return rows(lake, f"SELECT {columns} FROM {name} ORDER BY seq")

    assert view("quotes", "bid_price, bid_size, ask_price, ask_size") == [
        (1, 2, None, None), (None, None, 1, 2), (1, None, 2, None), (1, 3, 2, 4),
    ]  # fmt: skip
    assert view("trades", "price, size") == [(1, 2)]
    assert view("depth", "side, price, size") == [("bid", 1, 2), ("ask", 1, 2)]
    assert view("stats", "name, value") == [
        ("fixing", 1), ("settlement", 1), ("auction", 1),
        ("volume", 2**40 + 8), ("turnover", 2**40 + 9), ("vwap", 2**40 + 10), ("open_interest", 2**40 + 11),
    ]  # fmt: skip
    bases = ("bid", "ask", "trade", "fixing", "settlement", "auction")
    assert view("bars", f"basis, timeframe, {NOON} - epoch(ts), open, high, low, close, volume") == [
        *((basis, "30m", 1800, 3, 1, 2, 4, None) for basis in bases),
        ("bid", "1m", 60, 1, 2, 3, 4, None),
        ("ask", "1m", 60, 5, 6, 7, 8, None),
        ("trade", "1m", 60, 9, 10, 11, 12, 13),
    ]
    assert len(rows(lake, "FROM book('AB', '2024-03-05')")) == 2
    assert ticks_of(restored(lake, "b.ute")) == every_type()


@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(-(2**29), 2**29 - 1), st.integers(-(2**61), 2**61 - 1)),
        min_size=1,
    )
)
def test_m30_and_m62_are_the_doubles_nearest_their_decimals(tmp_path_factory, numbers):
    data = b"".join(
        tick(4, m30(small, e), 0) + tick(8, e << 62 | large % 2**62, wide=True) for e, small, large in numbers
    )
    expected = [(float(Decimal(mantissa).scaleb(4 * e - 8)),) for e, *both in numbers for mantissa in both]
    assert view_of(put(tmp_path_factory.mktemp("case") / "a.ute", ute(data)), "stats", "value") == expected


def test_special_milliseconds():
    ticks = {ms: tick(3, m30(ms, 2), 0, ms=ms) for ms in (999, 1000, 1019, 1020, 1021, 1022, 1023)}
    marked_candle = tick(19, 1, 2, 3, 4, 5, 6, ms=1023)
    lake = ingested(put("a.ute", ute(b"".join(ticks.values()) + marked_candle)))
    found = rows(lake, "SELECT price, size, strftime(ts, '%H:%M:%S.%g') FROM trades ORDER BY seq")
    assert found == [(999, 0, "12:00:00.999"), (1000, 0, "12:00:00.000"), (1019, 0, "00:00:00.000")]
    assert value(lake, "SELECT count(*) FROM bars") == 0
    assert (
        ticks_of(restored(lake, "b.ute"))
        == b"".join(own for ms, own in ticks.items() if ms != 1020) + marked_candle
    )


def test_unknown_types_are_stored_counted_and_exported_as_they_are(lake):
    unknown = tick(7, 1, 2) + tick(0, 3, 4) + tick(63, *range(6))
    ((_, warning),) = lake.ingest(put("a.ute", ute(unknown + TRADE))).warnings
    assert "3 ticks of unknown types (0, 7, 63)" in warning
    assert ticks_of(restored(lake, "b.ute")) == unknown + TRADE


def test_seconds_are_signed_with_a_warning(lake):
    assert "before 1970" in lake.ingest(put("a.ute", ute(tick(3, 1, 1, second=2**32 - DAY)))).warnings[0][1]
    assert value(lake, "SELECT date::VARCHAR FROM trades") == "1969-12-31"


def test_a_months_candle_is_a_month_whatever_its_days():
    march, april = MONDAY - 3 * DAY, MONDAY + 28 * DAY
    assert view_of(put("a.ute", ute(tick(19, 1, 1, 1, 1, march, 0, second=april))), "bars", "timeframe") == [
        ("1mo",)
    ]


def test_filler_is_skipped_and_no_tick_crosses_the_end_of_a_page():
    candle, room = tick(19, 1, 1, 1, 1, 60, 0), (4 << 20) - 4096
    first = bytes(16) + TRADE * (room // 16 - 2) + b"\xff" * 16
    lake = ingested(put("a.ute", ute(first, candle + TRADE)))
    assert value(lake, "SELECT rows FROM sources") == room // 16
    assert "a tick runs past the end of its page" in failure(put("crossing.ute", ute(first[:-16] + candle)))
    put("a.ute", ute(TRADE * (room // 16 - 1) + b"\xff" * 16, candle))
    lake.ingest("a.ute", force=True)
    copy = restored(lake, "b.ute")
    assert copy[(4 << 20) - 32 : (4 << 20) + 32] == TRADE + b"\xff" * 16 + candle
    assert copy[-32:] == struct.pack("<QIIQII", 4096, room, room // 16, 4 << 20, 32, 2)


def test_one_file_holds_many_instruments_and_days_and_an_unnamed_index_is_named_after_it():
    data = b"".join(
        tick(3, 1, 1, second=NOON + day * DAY, index=index) for day in (0, 1) for index in (1, 2, 9)
    )
    lake, query = (
        ingested(put("my.ticks.ute", ute(data))),
        "SELECT instrument, day(date) FROM trades ORDER BY seq",
    )
    lake.export("b.ute", WriteOptions(compress=True), source="my.ticks.ute")
    assert Path("b.ute").read_bytes()[68:74] == b"\xfd7zXZ\0"
    expected = [(name, day) for day in (4, 5) for name in ("AB", "AC", "my.ticks#9")]
    assert rows(lake, query) == rows(ingested("b.ute", lake="second"), query) == expected


def test_a_tail_holds_the_rest_of_a_name():
    names = table(tails=((1, bytes(ord(c) - 31 for c in "/x 1")), (2, b"")))
    assert view_of(put("a.ute", ute(TRADE, names=names)), "trades", "instrument") == [("AB/x 1",)]


@given(
    st.sets(
        st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1, max_size=5).map(str.encode)
    )
)
def test_any_names_can_be_walked_in_the_table_that_is_written(names):
    indexes = {name: index for index, name in enumerate(sorted(names | {b"A", b"AB"}), 1)}
    data = symbols.pack(indexes)
    assert symbols.parse(data, None) == {index: name for name, index in indexes.items()}


@pytest.mark.parametrize(
    ("data", "offset", "words"),
    [
        (ute(TRADE, version=b"v0.3"), 4, "unknown version 'v0.3'"),
        (ute(TRADE).replace(b"><", b"??", 1), 8, "unknown byte order"),
        (ute(TRADE)[:16] + b"\xff" * 4 + ute(TRADE)[20:], 16, "larger than the file"),
        (ute(TRADE, names=table(CELLS | {2: (3, 37), 37: (1, 2)})), 4112 + 2 * 8, "a loop"),
        (ute(TRADE, names=table(CELLS | {5: (0, 6), 6: (0, 5)})), 4112 + 5 * 8, "a loop"),
        (ute(TRADE, names=table(CELLS | {2: (10**6, 0)})), 4112 + 37 * 8, "out of range"),
        (ute(TRADE, names=table(CELLS | {38: (-3, 37)})), 4112 + 38 * 8, "tail 3 is out of range"),
        (ute(TRADE, names=table(tails=((70_000, b""), (2, b"")))), 4112 + 38 * 8, "index 70,000"),
        (ute(TRADE, names=b"XX" + table()[2:]), 4112, "magic number"),
        (ute(TRADE) + bytes(4096), 4096, "holds a symbol table"),
        (ute(TRADE, footer=True)[:-16] + struct.pack("<QII", 4096, 9999, 1), 4464, "the footer lists a page"),
        (ute(TRADE, xz=True)[:100] + b"\xaa" * 4 + ute(TRADE, xz=True)[104:], 64, "xz data"),
        (ute(TRADE, xz=True, footer=True).replace(b"7zXZ", b"7zX?"), 68, "does not start as xz does"),
    ],
    ids=range(13),
)
def test_damage_is_named_with_its_offset(data, offset, words):
    message = failure(put("a.ute", data))
    assert f"a.ute: byte {offset}: " in message
    assert words in message


@pytest.mark.parametrize(
    ("data", "name", "kept"),
    [
        (ute(TRADE * 99)[: 4096 + 50 * 16 + 3], "a#1", 50),
        (ute(TRADE * 99)[:-30], "a#1", 99),
        (ute(TRADE * 99, footer=True)[:-5], "AB", 99),
        (ute(TRADE * 99, footer=True)[:-16], "AB", 99),
        (ute(TRADE * 99, flags=16), "AB", 99),
    ],
    ids=range(5),
)
def test_a_cut_file_keeps_its_whole_ticks(data, name, kept):
    lake = ingested(put("a.ute", data))
    assert rows(lake, "SELECT status, instruments, rows FROM sources") == [("partial", [name], kept)]


any_word = st.one_of(st.integers(0, 2**32 - 1), st.sampled_from([0, 19, 32, 2**32 - 1]))


@st.composite
def any_tick(draw):
    kind = draw(st.one_of(st.integers(0, 63), st.sampled_from([3, 19, 28, 32])))
    words = draw(st.lists(any_word, min_size=14, max_size=14))[: 6 if kind & 16 else 14 if kind & 32 else 2]
    ms = draw(st.sampled_from([0, 999, 1000, 1019, 1023]))
    return tick(
        kind, *words, second=NOON + draw(st.integers(0, 3 * DAY)), ms=ms, index=draw(st.integers(0, 3))
    )


@given(st.lists(any_tick(), min_size=1, max_size=12), st.integers(4, 30))
def test_any_ticks_come_back_wherever_the_batches_are_cut(tmp_path_factory, ticks, batch):
    folder = tmp_path_factory.mktemp("case")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "BATCH_ROWS", batch)
        patch.setattr("ingest.lake.reader.WINDOW", batch - 3)
        lake = ingested(put(folder / "a.ute", ute(b"".join(ticks))), lake=folder / "lake")
        assert ticks_of(restored(lake, folder / "b.ute")) == b"".join(ticks)


@pytest.mark.parametrize("xz", [False, True])
def test_mutated_files_give_rows_or_our_error(xz):
    data = ute(every_type(), xz=xz, footer=True)
    if not xz:  # with the pages right after the header, so that mutations hit something
        data = (
            data[:12]
            + struct.pack("<I", 32)
            + data[16:32]
            + data[4096:-16]
            + struct.pack("<QII", 32, len(every_type()), 0)
        )
    assert open_file(put("a.ute", data)).info().rows == {"ute_candles": 9, "ute_ticks": 14}
    survives("a.ute", data, 400)
