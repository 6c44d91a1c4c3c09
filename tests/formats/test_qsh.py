"""Reading and writing QSH, against bytes that are spelled out from the specification."""

import datetime as dt
import gzip
import struct
import subprocess
import sys
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import ReadOptions, open_file
from ingest.formats import gzipped, unpacking
from ingest.formats.qsh import reader
from tests.support.builders.qsh import (
    ADD,
    BUY,
    CANCELED,
    DEAL_PRICE,
    DEAL_TIME,
    DEALS,
    DOTNET_1970,
    END,
    FILL,
    GROWING_ESCAPE,
    LOG_AMOUNT,
    LOG_FILL_FIELDS,
    LOG_ORDER_ID,
    LOG_REST,
    MESSAGES,
    NON_SYSTEM,
    ORD_LOG,
    QUOTES,
    REPL,
    SELL,
    START,
    V3_DEALS,
    V3_QUOTES,
    all_streams,
    deals,
    growing,
    header,
    leb,
    ordlog,
    quotes,
    string,
    uleb,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import failure, ingested, put, restored, rows, survives, value, view_of

NS_PER_MS = 10**6
VERSION_OFFSET = 19
FIRST_STREAM_OFFSET = len(header())
ONE_DEAL = deals((0, 1, 100, 1))


def test_reads_and_writes_the_bytes_of_the_specification():
    data = b"QScalp History Data\x04\x01A\x00" + bytes.fromhex("00d865b5183cdc08 01 20") + b"\x0cX:GAZP::1:.5"
    # 300 ms later, a buy at 10:00:00.250 in Moscow: id 5, -129 ticks, volume 64
    data += bytes.fromhex("ac02 6d ffffff7f fa83d3d891c20e 05 ff7e c000")
    lake = ingested(put("a.qsh", data))
    assert rows(
        lake, "SELECT instrument, ts::VARCHAR, ts_recv::VARCHAR, side, trade_id, price, size FROM trades"
    ) == [("GAZP", "2024-03-04 07:00:00.25+00", "2024-03-04 07:00:00.3+00", "buy", 5, -64.5, 64)]
    assert restored(lake, "b.qsh") == data


def test_every_stream_reaches_its_view():
    lake = ingested(put("a.qsh", all_streams()))

    def view(name, columns):
        return rows(lake, f"SELECT {columns} FROM {name} ORDER BY seq")

    assert view("depth", "side, price, size, day(date)") == [
        ("ask", 125.92, 5, 4),
        ("bid", 125.9, 7, 4),
        ("bid", 125.9, 0, 5),
    ]
    assert view("trades", "instrument, side, price, size, trade_id, open_interest") == [
        ("SBER", "buy", 125.92, 3, 2**40, 900),
        ("SBER", "sell", 125.92, 3, 2**40, 900),
        ("Si-6.24", "buy", 12_590, 4, 70, 44),
    ]
    assert view("orders", "action, side, order_id, size") == [("add", "bid", 500, 9), ("fill", "bid", 500, 4)]
    assert view("own_orders", "status, order_id, side, price, size") == [
        ("active", -3, "sell", 125, 2),
        ("all_cancelled", None, None, None, None),
    ]
    assert view("own_trades", "trade_id, order_id, side, price, size") == [(55, -3, "buy", 125, 4)]
    assert view("messages", "instrument, level, text") == [
        (None, "warning", 'Заявка, "ok"'),
        ("SBER", "exchange", "Клиринг"),
    ]
    assert sorted(view("stats", "name, value")) == [
        ("ask_total", 9), ("ask_total", 10), ("bid_total", 20), ("last_price", 125.92), ("lower_limit", 120),
        ("margin", 1500.5), ("open_interest", 30), ("rate", 0.25), ("upper_limit", 130),
    ]  # fmt: skip
    assert view("qsh_ordlog", "is_flow_start, is_add, is_fill, rest") == [
        (True, True, False, None),
        (False, False, True, 5),
    ]


def test_the_catalog_counts_the_rows_that_each_view_has():
    lake = ingested(put("a.qsh", all_streams()))
    for entry in lake.ls().to_list():
        query = f"FROM {entry['view']} WHERE instrument IS NOT DISTINCT FROM ?"
        assert entry["rows"] == len(lake.sql(query, [entry["instrument"]]).to_list())


def two_gzip_members_and_padding(data):
    return gzip.compress(data[:99]) + gzip.compress(data[99:]) + bytes(9)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, two_gzip_members_and_padding])
def test_a_file_comes_back_unzipped_byte_for_byte(pack):
    lake = ingested(put("a.qsh", pack(all_streams())))
    assert restored(lake, "b.qsh") == all_streams()
    assert gzip.decompress(restored(lake, "b.qsh.gz")) == all_streams()


def test_a_header_that_is_not_utf8_comes_back_too():
    data = header(QUOTES, comment="заметка".encode("cp1251"))
    assert restored(ingested(put("a.qsh", data)), "b.qsh") == data


@pytest.mark.slow
def test_a_file_may_have_255_streams():
    data = header(*[(QUOTES, f"x:S{n}::1:1") for n in range(255)])
    data += b"".join(growing(1) + bytes([n]) + leb(1) + leb(n) + leb(1) for n in reversed(range(255)))
    lake = ingested(put("a.qsh", data))
    assert value(lake, "SELECT count(*) FROM quotes WHERE instrument = 'S' || ask_price::INTEGER") == 255
    assert restored(lake, "b.qsh") == data


def test_two_streams_of_one_type_and_ticker_are_a_warning():
    streams = [(QUOTES, "x:SBER:TQBR:1:1"), (DEALS, "x:SBER:TQBR:1:1"), (QUOTES, "x:SBER:SMAL:2:1")]
    (warning,) = open_file(put("a.qsh", header(*streams, MESSAGES, MESSAGES))).info().warnings
    assert "several streams are Quotes of 'SBER', and" in warning
    assert not open_file(put("b.qsh", header(*streams[:2]))).info().warnings


def deal_at(wall):
    """Return a file of one deal, which has only its time on the exchange's clock."""
    since_1970 = dt.datetime.fromisoformat(wall) - dt.datetime(1970, 1, 1)
    time = since_1970 // dt.timedelta(milliseconds=1) + DOTNET_1970
    return header(DEALS) + growing(0) + bytes([DEAL_TIME]) + growing(time)


@pytest.mark.parametrize(
    ("wall", "zone", "utc"),
    [
        ("2013-12-10 10:00", None, "2013-12-10 06:00:00+00"),
        ("2015-12-10 10:00", None, "2015-12-10 07:00:00+00"),
        ("2024-03-10 02:30", "America/New_York", "2024-03-10 07:30:00+00"),  # an hour that does not exist
        ("2024-11-03 01:30", "America/New_York", "2024-11-03 05:30:00+00"),  # and one that comes twice
    ],
)
def test_exchange_time_is_wall_clock_time_and_still_comes_back(wall, zone, utc):
    lake = ingested(put("a.qsh", deal_at(wall)), ReadOptions(timezone=zone))
    assert rows(lake, "SELECT ts::VARCHAR, date::VARCHAR FROM trades") == [(utc, "2024-03-04")]
    assert restored(lake, "b.qsh") == deal_at(wall)


def test_what_a_deal_does_not_record_is_null_and_its_time_is_the_frames():
    data = header(DEALS) + growing(7) + bytes([DEAL_PRICE]) + leb(100)
    lake = ingested(put("a.qsh", data))
    assert rows(lake, "SELECT unix_ns, side, trade_id, open_interest FROM trades") == [
        ((START + 7) * NS_PER_MS, None, None, None)
    ]
    assert restored(lake, "b.qsh") == data


def test_a_removal_takes_the_side_of_the_level_which_is_keyed_by_price_alone():
    path = put("a.qsh", quotes((0, [(100, -5)]), (1, [(100, 3)]), (1, [(100, 0), (99, 0)])))
    assert view_of(path, "depth", "side size") == [("bid", 5), ("bid", 0), ("ask", 3), ("ask", 0), (None, 0)]
    assert view_of(path, "quotes", "bid_size ask_size") == [(5, None), (None, 3), (None, None)]


def test_an_absent_id_is_the_last_adds_and_an_absent_rest_the_last_fills():
    def frame(present, flags, *numbers):
        return growing(0) + struct.pack("<BH", present, flags) + b"".join(numbers)

    frames = [
        frame(LOG_ORDER_ID | LOG_AMOUNT, ADD | BUY, growing(50), leb(9)),
        frame(LOG_ORDER_ID | LOG_REST, FILL | SELL, leb(-4), leb(6)),
        frame(LOG_ORDER_ID | LOG_AMOUNT, ADD | BUY, growing(1), leb(2)),
        frame(LOG_ORDER_ID, CANCELED, leb(-9)),
        frame(LOG_FILL_FIELDS, 0),  # no fill, so those bits announce nothing
        frame(0, FILL),
    ]
    data = header(ORD_LOG) + b"".join(frames)
    lake = ingested(put("a.qsh", data))
    ids_and_rests = rows(lake, "SELECT order_id, rest FROM qsh_ordlog ORDER BY seq")
    assert ids_and_rests == [(50, None), (46, 6), (51, None), (42, None), (51, None), (51, 6)]
    assert restored(lake, "b.qsh") == data


def test_a_trade_is_the_first_ordinary_fill_with_a_higher_deal_id():
    fills = [
        # (flags, deal id)
        (SELL, 0),
        (SELL, 5),  # a trade
        (BUY, 5),
        (BUY | NON_SYSTEM, 9),
        (BUY | REPL, 9),
        (BUY | SELL, 9),
        (0, 9),
        (BUY, 4),
        (BUY, 6),  # a trade
    ]
    path = put("a.qsh", ordlog(*[(1, FILL | flags, 1, 100, 2, deal) for flags, deal in fills]))
    assert view_of(path, "trades", "seq side trade_id") == [(1, "sell", 5), (8, "buy", 6)]


def test_version_3_deals_count_from_bases_that_only_the_long_form_moves():
    expected = [
        (0, 10, "buy", 140, 5),
        (7, 20, "sell", 139.98, 0x102),
        (7, 70_000, "sell", 140.03, 0x10302),
        (7, 70_001, None, 140.03, 0x01020304),
    ]
    times = f"epoch_ms(ts) - {START}, epoch_ms(ts_recv) - {START}"
    query = f"SELECT {times}, side, price, size FROM trades ORDER BY seq"
    lake = ingested(put("a.qsh", V3_DEALS))
    assert rows(lake, query) == expected
    assert restored(lake, "b.qsh")[VERSION_OFFSET] == 4
    assert rows(ingested("b.qsh", lake="second"), query) == expected


def test_version_3_quotes_complement_a_bids_volume():
    assert view_of(put("a.qsh", V3_QUOTES), "depth", "side price size") == [("ask", 5, 9), ("bid", 4.99, 7)]


def assert_damaged(data, offset, words):
    message = failure(put("a.qsh", data))
    assert f"a.qsh: byte {offset}: " in message
    assert words in message


DAMAGED_HEADERS = {
    "version": (header(DEALS, version=5), VERSION_OFFSET, "unknown QSH version 5"),
    "stream type": (header(0x80), FIRST_STREAM_OFFSET, "unknown stream type 0x80"),
    "version 3 order log": (header(ORD_LOG, version=3), FIRST_STREAM_OFFSET, "this is OrdLog"),
    "no step": (header((DEALS, "x:SBER::1:")), FIRST_STREAM_OFFSET, "does not end in a price step"),
    "cut": (header(DEALS)[:30], 30, "ends inside its header"),
    "long text": (header(DEALS)[:20] + uleb(2**31), 20, "over the limit of 4 MiB"),
}


@pytest.mark.parametrize(("data", "offset", "words"), DAMAGED_HEADERS.values(), ids=DAMAGED_HEADERS)
def test_a_damaged_header_is_named_with_its_offset(data, offset, words):
    assert_damaged(data, offset, words)


MESSAGE_BEFORE_TEXT = bytes(10)  # the frame's time, the local time and the level
DAMAGED_FRAMES = {
    "overlong unsigned": (ONE_DEAL, b"\x80" * 5 + b"\0", "an overlong number"),
    "overlong signed": (ONE_DEAL, b"\0" + bytes([DEAL_PRICE]) + b"\xff" * 10 + b"\0", "an overlong number"),
    "time": (ONE_DEAL, growing(2**60) + b"\0", "a time outside"),
    "third stream of two": (header(DEALS, DEALS), b"\0\2\0", "a stream number out of range"),
    "no streams": (header(), b"\0\0", "a stream number out of range"),
    "negative count": (header(QUOTES), b"\0" + leb(-1), "a count of levels"),
    "huge count": (header(QUOTES), b"\0" + leb(2**40), "over the limit of 1,048,576"),
    "long text": (header(MESSAGES), MESSAGE_BEFORE_TEXT + uleb(2**31), "text over the limit"),
    "surrogate": (header(MESSAGES), MESSAGE_BEFORE_TEXT + string(b"\xed\xa0\x80"), "not UTF-8"),
}


@pytest.mark.parametrize(("sound_part", "frame", "words"), DAMAGED_FRAMES.values(), ids=DAMAGED_FRAMES)
def test_a_damaged_frame_is_named_with_its_offset(sound_part, frame, words):
    assert_damaged(sound_part + frame, len(sound_part), words)


def test_the_offset_of_a_damaged_frame_in_a_gzipped_file_is_in_the_unzipped_data():
    assert_damaged(gzip.compress(ONE_DEAL + b"\xff" * 9), len(ONE_DEAL), "in the unzipped data")


def test_a_wrong_gzip_checksum_is_damage():
    packed = bytearray(gzip.compress(ONE_DEAL))
    packed[-6] ^= 1
    assert_damaged(bytes(packed), len(packed), "gzip checksum")


def test_bytes_after_the_gzip_stream_are_damage():
    packed = gzip.compress(ONE_DEAL)
    assert_damaged(packed + b"more", len(packed), "other bytes follow")


def test_a_file_with_no_streams_is_simply_empty():
    assert rows(ingested(put("a.qsh", header())), "SELECT status, rows FROM sources") == [("complete", 0)]


def test_a_file_cut_anywhere_keeps_exactly_its_whole_frames():
    frames = [(count, [(100 + level, 300 * level - 7) for level in range(count)]) for count in range(1, 5)]
    data = quotes(*frames)
    frame_ends = [len(quotes(*frames[: number + 1])) for number in range(len(frames))]
    header_end = len(quotes())
    for size in range(header_end, len(data)):
        info = open_file(put("a.qsh", data[:size])).info()
        whole_frames = [frame for frame, end in zip(frames, frame_ends, strict=True) if end <= size]
        assert info.rows.get("qsh_quotes", 0) == sum(len(levels) for _gap, levels in whole_frames)
        assert info.partial == (size not in [header_end, *frame_ends])


def test_a_cut_gzip_stream_keeps_all_that_zlib_can_unpack():
    packed = gzip.compress(deals(*[(n % 13, 1, n * n % 997, n) for n in range(3000)]))
    for size in (len(packed) // 3, len(packed) // 2, len(packed) - 8, len(packed) - 1):
        cut = open_file(put("cut.qsh", packed[:size])).info()
        unpacked = zlib.decompressobj(wbits=31).decompress(packed[:size])
        assert cut.partial
        assert cut.rows == open_file(put("plain.qsh", unpacked)).info().rows


def test_a_frame_may_have_more_levels_than_a_batch(monkeypatch):
    monkeypatch.setattr(reader, "BATCH_RECORDS", 10)
    monkeypatch.setattr("ingest.lake.files.source_reader.CHUNK_SEQS", 7)
    data = quotes((0, [(1, 1)]), (0, [(n, 1) for n in range(100)]), (0, []))
    assert restored(ingested(put("a.qsh", data)), "b.qsh") == data


numbers = st.one_of(st.integers(-70, 70), st.integers(-(2**40), 2**40))
gaps = st.one_of(st.integers(-3, 300), st.just(GROWING_ESCAPE))
quotes_frames = st.tuples(gaps, st.lists(st.tuples(numbers, numbers), max_size=4))
deals_frames = st.tuples(gaps, st.integers(0, 3), numbers, numbers)
ordlog_frames = st.tuples(gaps, st.integers(0, 65_535), numbers, numbers, numbers, numbers)
any_file = st.one_of(
    st.sampled_from([all_streams(), V3_DEALS, V3_QUOTES]),
    st.lists(quotes_frames, max_size=9).map(lambda frames: quotes(*frames)),
    st.lists(deals_frames, max_size=9).map(lambda frames: deals(*frames)),
    st.lists(ordlog_frames, max_size=20).map(lambda frames: ordlog(*frames)),
)


def stored_rows_and_quotes(path):
    stored_rows = [
        {"table": table, **row} for table, batch in open_file(path).batches() for row in batch.to_pylist()
    ]
    stored_rows.sort(key=lambda row: row["seq"])
    return stored_rows, view_of(path, "quotes", "seq bid_price bid_size ask_price ask_size")


@pytest.mark.slow
@given(data=any_file, block_bytes=st.integers(1, 40), batch_records=st.integers(1, 13), zipped=st.booleans())
def test_the_rows_are_the_same_wherever_the_buffers_are_cut(
    tmp_path_factory, data, block_bytes, batch_records, zipped
):
    path = put(tmp_path_factory.mktemp("case") / "a.qsh", gzip.compress(data) if zipped else data)
    read_in_one_go = stored_rows_and_quotes(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unpacking, "BLOCK_BYTES", block_bytes)
        patch.setattr(gzipped, "BLOCK_BYTES", block_bytes)
        patch.setattr(reader, "BATCH_RECORDS", batch_records)
        assert stored_rows_and_quotes(path) == read_in_one_go


@pytest.mark.slow
@given(any_file.filter(lambda data: data[VERSION_OFFSET] == 4))
def test_any_frames_come_back_byte_for_byte(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("case")
    lake = ingested(put(folder / "a.qsh", data), lake=folder / "lake")
    assert restored(lake, folder / "b.qsh") == data


@pytest.mark.parametrize(
    "data",
    [
        all_streams(),
        gzip.compress(all_streams(), mtime=0),
        V3_DEALS,
        V3_QUOTES,
        ordlog(*[(1, FILL | BUY | END, 5, 9, 2, 3)] * 9),
    ],
    ids=["all", "gzip", "v3 deals", "v3 quotes", "ordlog"],
)
@pytest.mark.slow
def test_mutated_files_give_rows_or_our_error_with_bounds_checked(data):
    from numba import config

    assert config.BOUNDSCHECK
    survives("a.qsh", data, 400)


def test_the_instrument_option_never_merges_streams():
    assert "would merge" in failure(put("a.qsh", all_streams()), ReadOptions(instrument="X"))
    assert view_of(put("b.qsh", ONE_DEAL), "trades", "instrument", ReadOptions(instrument="X")) == [("X",)]


def test_other_formats_do_not_wait_for_numba():
    code = "import sys, ingest; ingest.Lake('lake').ingest('.'); print('numba' in sys.modules)"
    put("a.stchx", stchx(bars(1)))
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.stdout == "False\n"
