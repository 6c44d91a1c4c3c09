"""Reading and writing .ute, against bytes that are spelled out from the specification."""

import struct
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import WriteOptions, open_file
from ingest.formats.ute import reader, symbols
from tests.support.builders.ute import (
    CELLS,
    NOON,
    STILL_OPEN,
    TRADE,
    every_type,
    m30,
    table,
    tick,
    ticks_of,
    ute,
)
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

PAGE_BYTES = 4 << 20
FIRST_PAGE = 4096  # its offset in an uncompressed file
FILLER = b"\xff" * 16


def test_reads_and_writes_the_bytes_of_the_specification():
    # 12:00:00.250, index 1, a trade; 125.92; 7
    spelled_out = bytes.fromhex("4300803e c0b7e565 c0361340 07000080")
    lake = ingested(put("a.ute", ute(spelled_out)))
    assert rows(lake, "SELECT instrument, ts::VARCHAR, price, size, side FROM trades") == [
        ("AB", "2024-03-04 12:00:00.25+00", 125.92, 7, None)
    ]
    copy = restored(lake, "b.ute")
    assert copy[:11] == b"UTE+v0.2><\x02"  # the flag says that it is ordered
    payload_offset, _table_size, symbol_count, page_count, footer_size = struct.unpack("<5I", copy[12:32])
    assert (payload_offset, symbol_count, page_count, footer_size) == (0, 2, 1, 16)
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


exponents = st.integers(0, 3)
m30_mantissas = st.integers(-(2**29), 2**29 - 1)
m62_mantissas = st.integers(-(2**61), 2**61 - 1)


@given(st.lists(st.tuples(exponents, m30_mantissas, m62_mantissas), min_size=1))
def test_m30_and_m62_are_the_doubles_nearest_their_decimals(tmp_path_factory, numbers):
    ticks = b""
    expected = []
    for exponent, m30_mantissa, m62_mantissa in numbers:
        ticks += tick(4, m30(m30_mantissa, exponent), 0)
        ticks += tick(8, exponent << 62 | m62_mantissa % 2**62, wide=True)
        for mantissa in (m30_mantissa, m62_mantissa):
            expected.append((float(Decimal(mantissa).scaleb(4 * exponent - 8)),))
    path = put(tmp_path_factory.mktemp("case") / "a.ute", ute(ticks))
    assert view_of(path, "stats", "value") == expected


def test_special_milliseconds_mean_a_whole_second_a_whole_day_padding_or_a_marker():
    # Each trade's price is its milliseconds.
    ticks = {ms: tick(3, m30(ms, 2), 0, ms=ms) for ms in (999, 1000, 1019, 1020, 1021, 1022, 1023)}
    marked_candle = tick(19, 1, 2, 3, 4, 5, 6, ms=1023)
    lake = ingested(put("a.ute", ute(b"".join(ticks.values()) + marked_candle)))
    trades = rows(lake, "SELECT price, size, strftime(ts, '%H:%M:%S.%g') FROM trades ORDER BY seq")
    assert trades == [(999, 0, "12:00:00.999"), (1000, 0, "12:00:00.000"), (1019, 0, "00:00:00.000")]
    assert value(lake, "SELECT count(*) FROM bars") == 0
    del ticks[1020]  # padding is all that an export leaves out
    assert ticks_of(restored(lake, "b.ute")) == b"".join(ticks.values()) + marked_candle


def test_unknown_types_are_stored_counted_and_exported_as_they_are(lake):
    unknown = tick(7, 1, 2) + tick(0, 3, 4) + tick(63, *range(6))
    ((_, warning),) = lake.ingest(put("a.ute", ute(unknown + TRADE))).warnings
    assert "3 ticks of unknown types (0, 7, 63)" in warning
    assert ticks_of(restored(lake, "b.ute")) == unknown + TRADE


def test_seconds_are_signed_with_a_warning(lake):
    report = lake.ingest(put("a.ute", ute(tick(3, 1, 1, second=2**32 - DAY))))
    ((_, warning),) = report.warnings
    assert "before 1970" in warning
    assert value(lake, "SELECT date::VARCHAR FROM trades") == "1969-12-31"


def test_a_months_candle_is_a_month_whatever_its_days():
    march = MONDAY - 3 * DAY
    april = MONDAY + 28 * DAY
    candle = tick(19, 1, 1, 1, 1, march, 0, second=april)
    assert view_of(put("a.ute", ute(candle)), "bars", "timeframe") == [("1mo",)]


CANDLE = tick(19, 1, 1, 1, 1, 60, 0)  # of two units
FIRST_PAGE_UNITS = (PAGE_BYTES - FIRST_PAGE) // 16


def test_filler_of_zeros_or_ones_is_skipped():
    first_page = bytes(16) + TRADE * (FIRST_PAGE_UNITS - 2) + FILLER
    lake = ingested(put("a.ute", ute(first_page, CANDLE + TRADE)))
    assert value(lake, "SELECT rows FROM sources") == FIRST_PAGE_UNITS


def test_a_tick_that_crosses_the_end_of_a_page_is_damage():
    data = ute(TRADE * (FIRST_PAGE_UNITS - 1) + CANDLE)
    assert "a tick runs past the end of its page" in failure(put("a.ute", data))


def test_an_export_fills_a_page_that_the_next_tick_would_cross():
    lake = ingested(put("a.ute", ute(TRADE * (FIRST_PAGE_UNITS - 1) + FILLER, CANDLE)))
    copy = restored(lake, "b.ute")
    assert copy[PAGE_BYTES - 32 : PAGE_BYTES + 32] == TRADE + FILLER + CANDLE
    footer = list(struct.iter_unpack("<QII", copy[-32:]))
    assert footer == [(FIRST_PAGE, 16 * FIRST_PAGE_UNITS, FIRST_PAGE_UNITS), (PAGE_BYTES, 32, 2)]


def test_one_file_holds_many_instruments_and_days_and_an_unnamed_index_is_named_after_it():
    ticks = [tick(3, 1, 1, second=NOON + day * DAY, index=index) for day in (0, 1) for index in (1, 2, 9)]
    lake = ingested(put("my.ticks.ute", ute(b"".join(ticks))))
    lake.export("b.ute", WriteOptions(compress=True), source="my.ticks.ute")
    assert Path("b.ute").read_bytes()[68:74] == b"\xfd7zXZ\0"
    query = "SELECT instrument, day(date) FROM trades ORDER BY seq"
    expected = [(name, day) for day in (4, 5) for name in ("AB", "AC", "my.ticks#9")]
    assert rows(lake, query) == rows(ingested("b.ute", lake="second"), query) == expected


def test_a_tail_holds_the_rest_of_a_name():
    codes = bytes(character - 31 for character in b"/x 1")
    names = table(tails=((1, codes), (2, b"")))
    assert view_of(put("a.ute", ute(TRADE, names=names)), "trades", "instrument") == [("AB/x 1",)]


printable_characters = st.characters(min_codepoint=32, max_codepoint=126)


@given(st.sets(st.text(printable_characters, min_size=1, max_size=5).map(str.encode)))
def test_any_names_can_be_walked_in_the_table_that_is_written(names):
    indexes = {name: index for index, name in enumerate(sorted(names | {b"A", b"AB"}), 1)}
    data = symbols.pack(indexes)
    assert symbols.parse(data, None) == {index: name for name, index in indexes.items()}


def overwritten(data, offset, new_bytes):
    return data[:offset] + new_bytes + data[offset + len(new_bytes) :]


def with_cells(changes):
    return ute(TRADE, names=table(CELLS | changes))


def cell_offset(number):
    """Return the offset of a cell of the symbol table, in a file of one trade."""
    return FIRST_PAGE + len(TRADE) + 8 * number


LISTED = ute(TRADE, footer=True)
FOOTER_OFFSET = len(LISTED) - 16
DAMAGED_FILES = {
    "version": (ute(TRADE, version=b"v0.3"), 4, "unknown version 'v0.3'"),
    "byte order": (overwritten(ute(TRADE), 8, b"??"), 8, "unknown byte order"),
    "table size": (overwritten(ute(TRADE), 16, b"\xff" * 4), 16, "larger than the file"),
    "loop through the root": (with_cells({2: (3, 37), 37: (1, 2)}), cell_offset(2), "a loop"),
    "loop apart": (with_cells({5: (0, 6), 6: (0, 5)}), cell_offset(5), "a loop"),
    "base": (with_cells({2: (10**6, 0)}), cell_offset(37), "out of range"),
    "tail number": (with_cells({38: (-3, 37)}), cell_offset(38), "tail 3 is out of range"),
    "index": (ute(TRADE, names=table(tails=((70_000, b""), (2, b"")))), cell_offset(38), "index 70,000"),
    "table magic": (ute(TRADE, names=overwritten(table(), 0, b"XX")), cell_offset(0), "magic number"),
    "zeros after the table": (ute(TRADE) + bytes(4096), FIRST_PAGE, "holds a symbol table"),
    "page length": (
        overwritten(LISTED, FOOTER_OFFSET, struct.pack("<QII", FIRST_PAGE, 9999, 1)),
        FOOTER_OFFSET,
        "the footer lists a page",
    ),
    "xz data": (overwritten(ute(TRADE, xz=True), 100, b"\xaa" * 4), 64, "xz data"),
    "xz magic": (ute(TRADE, xz=True, footer=True).replace(b"7zXZ", b"7zX?"), 68, "does not start as xz does"),
}


@pytest.mark.parametrize(("data", "offset", "words"), DAMAGED_FILES.values(), ids=DAMAGED_FILES)
def test_damage_is_named_with_its_offset(data, offset, words):
    message = failure(put("a.ute", data))
    assert f"a.ute: byte {offset}: " in message
    assert words in message


@pytest.mark.parametrize(
    ("data", "name", "kept"),
    [
        (ute(TRADE * 99)[: FIRST_PAGE + 50 * 16 + 3], "a#1", 50),
        (ute(TRADE * 99)[:-30], "a#1", 99),
        (ute(TRADE * 99, footer=True)[:-5], "AB", 99),
        (ute(TRADE * 99, footer=True)[:-16], "AB", 99),
        (ute(TRADE * 99, flags=STILL_OPEN), "AB", 99),
    ],
    ids=["in a tick", "in the symbol table", "in the footer", "before the footer", "still open"],
)
def test_a_cut_file_keeps_its_whole_ticks(data, name, kept):
    lake = ingested(put("a.ute", data))
    assert rows(lake, "SELECT status, instruments, rows FROM sources") == [("partial", [name], kept)]


# Some of these make a payload look like filler, or like the header of a long tick.
any_word = st.one_of(st.integers(0, 2**32 - 1), st.sampled_from([0, 19, 32, 2**32 - 1]))


def payload_words(tick_type):
    if tick_type & 16:
        return 6
    return 14 if tick_type & 32 else 2


@st.composite
def any_tick(draw):
    tick_type = draw(st.one_of(st.integers(0, 63), st.sampled_from([3, 19, 28, 32])))
    word_count = payload_words(tick_type)
    return tick(
        tick_type,
        *draw(st.lists(any_word, min_size=word_count, max_size=word_count)),
        ms=draw(st.sampled_from([0, 999, 1000, 1019, 1023])),
        second=NOON + draw(st.integers(0, 3 * DAY)),
        index=draw(st.integers(0, 3)),
    )


@given(st.lists(any_tick(), min_size=1, max_size=12), st.integers(4, 30))
@pytest.mark.slow
def test_any_ticks_come_back_wherever_the_batches_are_cut(tmp_path_factory, ticks, batch_rows):
    folder = tmp_path_factory.mktemp("case")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "BATCH_ROWS", batch_rows)
        patch.setattr("ingest.lake.files.source_reader.CHUNK_SEQS", batch_rows - 3)
        lake = ingested(put(folder / "a.ute", ute(b"".join(ticks))), lake=folder / "lake")
        assert ticks_of(restored(lake, folder / "b.ute")) == b"".join(ticks)


def without_header_padding(data):
    """Move a file's one page to right after the header, so that mutations hit something."""
    header_size = 32
    header = overwritten(data[:header_size], 12, struct.pack("<I", header_size))
    footer = struct.pack("<QII", header_size, len(ticks_of(data)), 0)
    return header + data[FIRST_PAGE : -len(footer)] + footer


@pytest.mark.parametrize(
    "data",
    [without_header_padding(ute(every_type(), footer=True)), ute(every_type(), xz=True, footer=True)],
    ids=["plain", "xz"],
)
def test_mutated_files_give_rows_or_our_error(data):
    assert open_file(put("a.ute", data)).info().rows == {"ute_candles": 9, "ute_ticks": 14}
    survives("a.ute", data, 400)
