"""Rows of one format written as another."""

import datetime as dt
import json
import os
import struct
from pathlib import Path
from random import Random

import pandas as pd
import polars as pl
import pytest

from ingest import (
    ExportError,
    Lake,
    LakeError,
    LossError,
    ReadOptions,
    UsageError,
    WriteOptions,
    open_file,
    write_file,
)
from ingest.jobs.export import sorting
from ingest.query.reading import external_sort
from tests.support.builders import metastock as ms
from tests.support.builders import ute
from tests.support.builders.qrsdp import OPEN_NS, events, qrsdp
from tests.support.builders.qsh import (
    ADD,
    BUY,
    CANCELED,
    END,
    FILL,
    FLOW_START,
    SELL,
    START,
    all_streams,
    deals,
    growing,
    header,
    leb,
    ordlog,
    quotes,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import CORPUS, DAY, MONDAY, ingested, needs_corpus, put, rows, value, view_of

LOSSY = WriteOptions(allow_loss=True)
HOUR = 3_600_000
LOG = [
    (0, FLOW_START | ADD | BUY | END | 64, 1, 12_590, 5),
    (10, ADD | SELL, 2, 12_590, 2),
    (-3, FILL | SELL, 2, 12_590, 2, 70),
    (0, FILL | BUY | END, 1, 12_590, 2, 70),
    (20 * HOUR, CANCELED | BUY | END | 4096, 1, 12_590, 3),
]
DEALS = [(10, 1, 12_592, 3), (0, 2, 12_591, 4), (61_000, 1, 12_600, 5)]
DEPTH = [(0, [(12_590, -5), (12_592, 3)]), (0, [(12_590, -6)]), (7, [(12_592, 0), (12_593, 1)])]
SOURCES = {
    "stchx": lambda: put(
        "in/a.stchx",
        stchx([(MONDAY + n * DAY, 0.57, 125.92, 0.1, 3.3, 1e6) for n in range(3)], timeframe=b"1d"),
    ),
    "months": lambda: put(
        "in/a.stchx", stchx([*bars(1, MONDAY - 32 * DAY), *bars(1, MONDAY - 3 * DAY)], timeframe=b"1M")
    ),
    "metastock": lambda: ms.one((1240304, 93000, 0.57, 2, 0.5, 1, 9), period=b"I", minutes=5, bits=0xBF),
    "qrsdp": lambda: put("in/SIM/2024-03-04.qrsdp", qrsdp(events(12, step=10**6))),
    "deals": lambda: put("in/a.qsh", deals(*DEALS)),
    "quotes": lambda: put("in/a.qsh", quotes(*DEPTH)),
    "ordlog": lambda: put("in/a.qsh", ordlog(*LOG)),
    "auxinfo": lambda: put("in/a.qsh", header(0x60) + growing(5) + bytes([8]) + leb(123_456_789_012)),
    "ute": lambda: put(
        "in/a.ute",
        ute.ute(
            ute.tick(13, ute.m30(150_100), ute.m30(4, 2))
            + ute.tick(14, ute.m30(150_200), ute.m30(1, 2))
            + ute.TRADE
        ),
    ),
}
OHLC = "timeframe, open, high, low, close"
ORDER = "action, side, price, size, order_id"


@pytest.mark.parametrize(
    ("source", "out", "view", "columns"),
    [
        ("metastock", "out.stchx", "bars", f"{OHLC}, volume"),
        ("ordlog", "qrsdp", "orders", ORDER),
        ("ute", "out.qsh", "trades", "price, size, side"),
        ("qrsdp", "out.qsh", "trades", "price, size, side"),
        ("ute", "out.qsh", "depth", "side, price, size"),
        ("qrsdp", "out.qsh", "orders", ORDER),
        ("deals", "out.ute", "trades", "price, size"),
        ("quotes", "out.ute", "quotes", "bid_price, bid_size, ask_price, ask_size"),
        ("ordlog", "out.ute", "trades", "price, size"),
        ("quotes", "out.ute", "depth", "side, price, size"),
        ("metastock", "out.ute", "bars", f"{OHLC}, basis"),
        ("months", "out.ute", "bars", OHLC),
        ("auxinfo", "out.ute", "stats", "name, value"),
        ("stchx", "metastock", "bars", f"{OHLC}, volume, open_interest"),
        ("months", "metastock", "bars", OHLC),
    ],
)
def test_each_target_gives_back_the_values_of_another_format(source, out, view, columns):
    lake = ingested(SOURCES[source]())
    report = lake.export(out, format=None if "." in out else out, view=view)
    query = f"SELECT instrument, unix_ns, {columns} FROM {view} ORDER BY unix_ns, seq"
    assert rows(ingested(out, lake="second"), query) == rows(lake, query)
    assert report.rows == len(rows(lake, query)) > 0


@pytest.mark.parametrize(("out", "kind"), [("out.stchx", None), ("out", "metastock"), ("out.ute", None)])
def test_timeframe_makes_bars_of_trades(out, kind):
    ingested(SOURCES["deals"]()).export(out, format=kind, timeframe="M1")
    assert view_of(out, "bars", "unix_ns timeframe open high low close") == [
        (START * 10**6, "1m", 125.92, 125.92, 125.91, 125.91),
        ((START + 60_000) * 10**6, "1m", 126, 126, 126, 126),
    ]


def test_timeframe_takes_stored_bars_of_that_width_else_the_finest():
    put("in/a.stchx", stchx(bars(2)))
    put("in/b.stchx", stchx(bars(1, price=500), timeframe=b"1h"))
    put("in/c.stchx", stchx(bars(2), b"ONLY/1M"))
    ingested("in").export("binance", format="stchx", timeframe="1h")
    assert sorted(map(str, Path("binance").rglob("*.*"))) == [
        "binance/ABC/1h.stchx",
        "binance/ONLY_1M/1h.stchx",
    ]
    assert view_of("binance", "bars", "instrument open close volume") == [
        ("ABC", 500, 501, 100),
        ("ONLY/1M", 10, 12, 200),
    ]


@needs_corpus
def test_bars_of_real_trades_are_those_that_stochastix_wrote(ticklake):
    ingested(CORPUS / "qsh/GAZP.2017-04-24.Deals.qsh")
    ticklake("export", "1m.stchx", "--instrument", "GAZP", "--timeframe", "1m")
    assert Path("1m.stchx").read_bytes()[64:] == (CORPUS / "stchx/1m.stchx").read_bytes()[64:]


def test_a_run_has_a_session_with_an_index_for_each_utc_day():
    ingested(SOURCES["ordlog"]()).export("run", format="qrsdp")
    manifest = json.loads(Path("run/manifest.json").read_text())
    assert (manifest["format_version"], manifest["run_id"], manifest["tick_size"]) == ("1.0", "SBER", 100)
    assert [session["file"] for session in manifest["sessions"]] == ["2024-03-04.qrsdp", "2024-03-05.qrsdp"]
    assert all(path.read_bytes()[-12:-8] == b"QIDX" for path in Path("run").glob("*.qrsdp"))


def test_a_run_of_several_instruments_has_a_safe_folder_for_each(monkeypatch):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", 3)
    put("in/a.qsh", ordlog(*LOG, code="x:../up::1:0.01"))
    put("in/b.qsh", ordlog(*LOG, code="x:CON::1:5"))
    lake, query = ingested("in"), f"SELECT instrument, unix_ns, {ORDER} FROM orders ORDER BY 1, 2, seq"
    lake.export("run", format="qrsdp")
    assert sorted(os.listdir("run")) == ["%2E.%2Fup", "%43ON", "manifest.json"]
    assert rows(ingested("run", lake="second"), query) == rows(lake, query)
    with pytest.raises(ExportError, match="holds one instrument"):
        lake.export("one.qrsdp")


@pytest.mark.parametrize(
    ("out", "selection"),
    [
        ("out.qsh", {}),
        ("out.ute", {}),
        ("qrsdp", {}),
        ("stchx", {}),
        ("stchx", {"timeframe": "5m"}),
    ],
)
def test_sorting_with_spills_writes_the_same_bytes_as_sorting_at_once(out, selection, monkeypatch):
    random = Random(5)
    for name in ("it's", "B", "a"):
        gaps = random.choices([-7, 0, 0, 1, 60_000, 9 * HOUR], k=20)
        put(
            f"in/{name}.qsh",
            ordlog(*((gap, *LOG[n % 5][1:]) for n, gap in enumerate(gaps)), code=f"x:{name}::1:1"),
        )
        minutes = bars(12)
        minutes[3], minutes[9] = minutes[9], minutes[3]
        put(f"in/{name}.stchx", stchx(minutes, f"{name}2".encode()))
    put("in/hours.stchx", stchx(bars(5, step=3600), b"B2", timeframe=b"1h"))
    lake = ingested("in")

    def written(folder):
        lake.export(f"{folder}/{out}", LOSSY, format=None if "." in out else out, **selection)
        return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*.*")}

    at_once = written("whole")
    merges = []
    merge = external_sort._merge

    def counting(spills):
        merges.append(spills)
        return merge(spills)

    monkeypatch.setattr(external_sort, "LOAD_ROWS", 3)
    monkeypatch.setattr(external_sort, "MOST_SPILLS", 2)
    monkeypatch.setattr(external_sort, "_merge", counting)
    assert written("spilled") == at_once != {}
    assert len(merges) > 2


@pytest.mark.parametrize("load_rows", [2, 1000])
def test_rows_of_one_record_are_written_in_the_order_of_their_views(monkeypatch, load_rows):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", load_rows)
    frames = [(1, [(12_590, -size)]) for size in range(1, 20)]
    ingested(put("a.qsh", quotes(*frames))).export("out.ute")
    both_views = "SELECT seq, 'depth' AS view FROM depth UNION ALL SELECT seq, 'quotes' FROM quotes"
    written = rows(ingested("out.ute", lake="second"), f"SELECT view FROM ({both_views}) ORDER BY seq")
    assert written == [("depth",), ("quotes",)] * len(frames)


def test_a_lone_qrsdp_file_counts_from_the_date_in_its_name_or_says_which():
    lake = ingested(SOURCES["ordlog"]())
    times = sorted(rows(lake, "SELECT unix_ns FROM orders"))
    assert "--instrument SBER --date 2024-03-04" in lake.export("a.qrsdp").notes[1]
    assert view_of("a.qrsdp", "orders", "unix_ns", ReadOptions(date="2024-03-04")) == times
    lake.export("2024-03-01.qrsdp")
    assert view_of("2024-03-01.qrsdp", "orders", "unix_ns") == times
    with pytest.raises(LossError, match="before the date in the file's name"):
        lake.export("2024-03-05.qrsdp", LOSSY)


@pytest.mark.parametrize(
    ("source", "table", "columns"),
    [
        (
            "ordlog",
            "qsh_ordlog",
            "ts, ts_recv, flags, order_id, price_ticks, rest, deal_id, deal_price_ticks, step_units",
        ),
        ("quotes", "qsh_quotes", "ts, price_ticks, volume, levels_left"),
        ("deals", "qsh_deals", "ts, ts_recv, deal_id, price_ticks, volume"),
    ],
)
def test_a_qsh_selection_keeps_its_order_flags_frames_and_header(source, table, columns, monkeypatch):
    monkeypatch.setattr(sorting, "WRITTEN_ROWS", 1)
    monkeypatch.setattr(external_sort, "LOAD_ROWS", 2)
    lake = ingested(SOURCES[source]())
    lake.export("out.qsh", instrument="SBER", start="2024-03-04")
    second = ingested("out.qsh", lake="second")
    for query in (f"SELECT {columns} FROM {table} ORDER BY seq", "SELECT header FROM sources"):
        assert rows(second, query) == rows(lake, query)


def test_other_selections_in_their_own_format_keep_their_native_fields():
    put("in/SIM/2024-03-04.qrsdp", session := qrsdp([(OPEN_NS, 4, 2, 7, 1, 1), (OPEN_NS, 0, 1, 7, 1, 2)]))
    put("in/a.stchx", series := stchx(bars(2), timeframe=b"M1"))
    put(
        "in/a.ute",
        ute.ute(ticks := ute.tick(3, 7, 8, ms=1019, index=1) + ute.tick(28, 1, 2, 3, 4, 5, 2**32 - 6)),
    )
    ms.one(ms.BAR, kinds=["EMASTER"], folder="in/ms", symbol=b"MS", long_name=b"A name of more than sixteen")
    lake = ingested("in")
    lake.export("2024-03-04.qrsdp", instrument="SIM")
    lake.export("b.stchx", instrument="ABC")
    lake.export("b.ute", instrument="AB")
    lake.export("out", instrument="MS", format="metastock")
    assert (Path("2024-03-04.qrsdp").read_bytes(), Path("b.stchx").read_bytes()) == (session, series)
    assert ute.ticks_of(Path("b.ute").read_bytes()) == ticks
    assert open_file("out").info().header["name"] == "A name of more than sixteen"


def test_with_no_selection_every_view_that_fits_is_written_and_lacking_columns_are_noted():
    put("in/a.qsh", deals(*DEALS))
    put("in/b.qsh", quotes(*DEPTH))
    report = ingested("in").export("out.ute")
    assert open_file("out.ute").info().views == {"depth": 5, "quotes": 3, "trades": 3}
    assert report.notes == [
        "it holds trades and quotes and depth; --view chooses one",
        "ute has no place for side, trade_id, ts_recv",
    ]


def test_a_quote_of_an_empty_book_is_left_out_of_ute_with_a_note():
    report = ingested(put("a.qsh", quotes((0, [(5, 1)]), (1, [(5, 0)])))).export("out.ute", view="quotes")
    assert (report.rows, report.notes[0]) == (1, "left out 1 quote of an empty book: no tick says that")


def trade(**changes):
    columns = {"ts": "TIMESTAMP '2024-03-04 10:00'", "instrument": "'X'", "price": 1.5, "size": 1} | changes
    return "SELECT " + ", ".join(f'{expression} AS "{name}"' for name, expression in columns.items())


def bar(**changes):
    values = {
        "ts": "DATE '2024-03-04'",
        "timeframe": "'1d'",
        "open": 1,
        "high": 1,
        "low": 1,
        "close": 1,
        "volume": 1,
    }
    return trade(**values | changes)


def order(**changes):
    return trade(**{"action": "'add'", "side": "'bid'", "order_id": 1} | changes)


def export(out, query, options=None):
    return Lake().export(out, options, query=query, format=None if "." in out else out)


@pytest.mark.parametrize(
    ("out", "query", "message", "column", "rounded"),
    [
        (
            "a.qsh",
            trade(ts="TIMESTAMP_NS '1970-01-02 00:00:00.0010007'"),
            "ts: 1 value cut to whole milliseconds, such as 1970-01-02 00:00:00.0010007",
            "unix_ns",
            DAY * 10**9 + 10**6,
        ),
        ("a.qsh", trade(size=2.6), "size: 1 value rounded to a whole number, such as 2.6", "size", 3),
        ("a.qsh", trade(instrument="'A:B'"), "with a colon", "instrument", "A_B"),
        ("a.qsh", trade(trade_id=0), "trade_id: 1 value of 0", "trade_id", None),
        ("a.ute", trade(price=1234.56789), "price: 1 value rounded to the digits of m30", "price", 1234.5679),
        ("a.ute", trade(instrument="'Сбер'"), "instrument: 1 value not ASCII", "instrument", "????"),
        (
            "a.stchx",
            bar(instrument="'SEVENTEEN_LETTERS'"),
            "over 16 characters",
            "instrument",
            "SEVENTEEN_LETTER",
        ),
        ("a.stchx", bar(volume="NULL"), "volume: 1 value missing", "volume", 0),
        (
            "metastock",
            bar(close=1.23456789),
            "close: 1 value rounded to a 32-bit float, such as 1.23456789",
            "close",
            1.2345679,
        ),
        ("metastock", bar(volume=16_777_217), "volume: 1 value rounded", "volume", 16_777_216),
        ("a.qsh", trade(size=2**31), "size: 1 value beyond the 32 bits", "size", 2**31),
        ("metastock", bar(instrument="'Сбер'"), "see --codepage", "instrument", "????"),
        ("2024-03-04.qrsdp", order(price=1.00006), "price: 1 value off the tick grid", "price", 1.0001),
    ],
    ids=range(13),
)
def test_a_value_that_would_change_is_refused_until_loss_is_allowed(out, query, message, column, rounded):
    with pytest.raises(LossError, match="--allow-loss") as refusal:
        export(out, query)
    assert message in str(refusal.value)
    assert os.listdir() == []
    assert message in export(out, query, LOSSY).losses[0]
    assert view_of(out, None, column) == [(rounded,)]


@pytest.mark.parametrize(
    ("out", "query", "message"),
    [
        ("a.qrsdp", order(order_id=-1), "order_id: 1 value negative"),
        ("a.qrsdp", order(size=2**32), "size: 1 value outside 0 to 4,294,967,295"),
        ("a.qrsdp", f"{order(price=0.0001)} UNION {order(price=300_000)}", "price: 1 value too large"),
        ("a.qsh", order(order_id=2**63), "order_id: 1 value beyond"),
        ("a.qsh", trade(price="'nan'::DOUBLE"), "price: 1 value too large"),
        ("a.qsh", trade(price="1 / 3"), "--tick-size"),
        ("a.ute", trade(ts="DATE '2040-01-01'"), "ts: 1 value outside 1970 to 2038"),
        ("a.ute", trade(size=1e13), "size: 1 value beyond the range of m30"),
        ("a.stchx", bar(ts="DATE '1969-12-31'"), "before 1970"),
        ("a.stchx", f"{bar()} UNION ALL {bar()}", "repeated in one series"),
        ("a.stchx", f"{bar()} UNION {bar(instrument=repr('Y'))}", "holds one series"),
        (
            "stchx",
            f"{bar(instrument=repr('A/B'))} UNION {bar(instrument=repr('A_B'))}",
            "would share the folder",
        ),
        ("stchx", f"{bar(basis=repr('bid'))} UNION {bar(basis=repr('ask'))}", "--basis"),
        ("metastock", bar(close=3e38), "beyond the range of a 32-bit float"),
        ("metastock", bar(timeframe="'30s'"), "MetaStock has no 30s bars"),
        (
            "metastock",
            f"{bar(instrument=repr('A' * 15))} UNION {bar(instrument=repr('A' * 16))}",
            "would both be written as",
        ),
        (
            "metastock",
            bar(ts="to_timestamp(range * 60)", timeframe="'1m'") + " FROM range(65535)",
            "65,535 1m bars.*--start and --end",
        ),
        ("a.qsh", trade(instrument="'S' || range") + " FROM range(256)", "holds 255 streams"),
        (
            "a.stchx",
            "SELECT DATE '2024-03-04' AS ts, 1 AS open, 1 AS high, 1 AS low, 1 AS volume",
            "'instrument', 'timeframe', 'close'",
        ),
        ("a.qsh", trade(side="'B'"), "is buy or sell, not 'B'"),
        ("a.qsh", trade(ts="NULL::DATE"), "ts is empty"),
        ("a.qsh", trade(ts=1_709_510_400), "not a time"),
        (
            "a.stchx",
            bar(date="DATE '2024-03-04'", time=930).replace('"ts"', "x"),
            "date and time apart",
        ),
        ("a.qsh", trade(unix_ns=5), "ts and unix_ns disagree"),
        ("a.qsh", order(order_id=1.5), "exact whole number"),
        ("a.qsh", trade() + " WHERE false", "no rows"),
    ],
    ids=range(26),
)
def test_what_cannot_be_written_is_refused_even_with_loss_allowed(out, query, message):
    with pytest.raises(ExportError, match=message):
        export(out, query, LOSSY)
    assert os.listdir() == []


def test_the_tick_size_is_worked_out_exactly_or_given():
    def code(options=None):
        Path("a.qsh").unlink(missing_ok=True)
        export("a.qsh", f"{trade(price=100.25)} UNION {trade(price=99.5)} UNION {trade(price=0.75)}", options)
        return open_file("a.qsh").info().header["streams"][0]["code"]

    assert code() == "ticklake:X::0:0.25"
    assert code(WriteOptions(tick_size=0.01)) == "ticklake:X::0:0.01"
    with pytest.raises(LossError, match="price: 2 values off the tick grid"):
        code(WriteOptions(tick_size="0.5"))


def test_a_time_that_the_exchanges_clock_repeats_is_a_loss():
    with pytest.raises(LossError, match="in an hour that Europe/Moscow repeats"):
        export("a.qsh", trade(ts="TIMESTAMP '2014-10-25 22:30'"))


def test_a_full_security_and_the_256th():
    many = bar(instrument="'S' || (1000 + range)") + " FROM range(256)"
    export(
        "metastock",
        f"{many} UNION ALL " + bar(ts="to_timestamp(range * 60)", timeframe="'1m'") + " FROM range(65534)",
    )
    assert {"F255.DAT", "F256.MWD", "F257.MWD", "MASTER", "EMASTER", "XMASTER"} <= set(
        os.listdir("metastock")
    )
    assert struct.unpack_from("<H", Path("metastock/XMASTER").read_bytes(), 10) == (2,)
    assert open_file("metastock").info().rows == {"metastock_bars": 256 + 65_534}


def test_a_csv_becomes_metastock_with_no_lake(ticklake):
    put("bars.csv", "Date,Open,High,Low,Close,Volume\n2024-03-05,2,3,1,2.5,20\n2024-03-04,1,2,0.57,1.5,10\n")
    ticklake(
        "export",
        "out",
        "--format",
        "metastock",
        "--query",
        "FROM 'bars.csv'",
        "--instrument",
        "007",
        "--timeframe",
        "1d",
    )
    assert view_of("out", "bars", "instrument date low") == [
        ("007", dt.date(2024, 3, 4), 0.57),
        ("007", dt.date(2024, 3, 5), 1),
    ]
    assert not Path("lake").exists()


def test_a_query_may_have_32_bit_prices_and_columns_of_its_own():
    assert export("a.stchx", bar(close="0.57::FLOAT", adjusted=1)).notes == [
        "stchx has no place for adjusted, price, size"
    ]
    assert view_of("a.stchx", "bars", "close") == [(0.57,)]


def test_a_query_of_the_views_finds_its_own_view_and_keeps_the_order_of_ties():
    lake = ingested(SOURCES["quotes"]())
    lake.export("out.ute", query="FROM depth ORDER BY price DESC")
    assert view_of("out.ute", "depth", "side price size") == rows(
        lake, "SELECT side, price, size FROM depth ORDER BY seq"
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_data_frame_is_written_with_no_lake(frame):
    moment = dt.datetime(2024, 3, 4, 10, tzinfo=dt.UTC)
    write_file(
        "a.qsh", frame({"ts": [moment], "instrument": ["X"], "price": [125.92], "size": [3], "side": ["buy"]})
    )
    assert view_of("a.qsh", "trades", "ts price side") == [(moment, 125.92, "buy")]


def test_overlapping_sources_are_refused_with_the_way_to_choose():
    put("in/a.stchx", stchx(bars(3)))
    put("in/b.stchx", stchx(bars(3, price=99)))
    lake = ingested("in")
    with pytest.raises(ExportError, match=r"overlap in bars of 'ABC'.*in/[ab].stchx.*--source"):
        lake.export("out.stchx")
    lake.export("out.stchx", source="in/b.stchx", end="2024-03-04T00:01")
    assert view_of("out.stchx", "bars", "open") == [(99,), (100,)]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"instrument": "sber"}, "no instrument 'sber'. Did you mean 'SBER'"),
        (
            {},
            "no bars. The lake holds: SBER trades from 2024-03-04 to 2024-03-04. Make bars of trades",
        ),
        ({"start": "2025-01-01", "timeframe": "1m"}, "from 2024-03-04 to 2024-03-04. Choose with"),
        ({"start": "2024-03-04T07:00:10", "end": "2024-03-04T07:00:20", "timeframe": "1m"}, "The lake holds"),
    ],
)
def test_an_empty_selection_says_what_the_lake_holds(selection, message):
    with pytest.raises(ExportError, match=message):
        ingested(SOURCES["deals"]()).export("out.stchx", **selection)


@pytest.mark.parametrize(
    ("out", "selection"),
    [
        ("out.bin", {}),
        ("a.qsh", {"timeframe": "1m"}),
        ("a.stchx", {"view": "orders"}),
        ("a.qsh", {"format": "ute"}),
    ],
)
def test_a_request_that_makes_no_sense_is_wrong_usage(out, selection):
    with pytest.raises(UsageError):
        ingested(SOURCES["deals"]()).export(out, **selection)


def test_an_export_overwrites_only_with_force_and_never_an_input_or_a_strangers_folder():
    data = stchx(bars(2))
    lake = ingested(put("in/a.stchx", data))
    put("old.stchx", "precious")
    put("mine/notes.txt", "precious")
    for out, options, message in (
        ("old.stchx", {}, "--force"),
        ("in/a.stchx", {"force": True}, "inputs are never changed"),
        ("in", {"force": True, "format": "stchx"}, "inputs are never changed"),
        ("mine", {"force": True, "format": "metastock"}, "holds other files"),
        ("lake/_catalog/x.stchx", {"force": True}, "the lake's own files"),
    ):
        with pytest.raises(ExportError, match=message):
            lake.export(out, **options)
    assert Path("old.stchx").read_text() == Path("mine/notes.txt").read_text() == "precious"
    lake.export("old.stchx", force=True)
    assert Path("old.stchx").read_bytes() == Path("in/a.stchx").read_bytes() == data


def test_a_damaged_data_file_is_never_exported(lake):
    lake.ingest(put("a.qsh", all_streams()))
    path = Path("lake", value(lake, "SELECT path FROM files WHERE table_name = 'qsh_deals'"))
    data = bytearray(path.read_bytes())
    data[data.index(b"\x28\xb5\x2f\xfd") + 14] ^= 1  # inside the first page's zstd frame
    path.write_bytes(data)
    with pytest.raises(LakeError, match="ticklake check"):
        lake.export("b.qsh", source="a.qsh")
    assert not Path("b.qsh").exists()


def test_a_frames_nanoseconds_are_kept_whatever_its_zone():
    moment = pd.Timestamp("2024-03-04 13:00:00.123456789+03:00")
    row = {
        "ts": moment,
        "instrument": "X",
        "action": "add",
        "side": "bid",
        "price": 1,
        "size": 1,
        "order_id": 1,
    }
    write_file("2024-03-04.qrsdp", pd.DataFrame([row]))
    assert view_of("2024-03-04.qrsdp", "orders", "unix_ns") == [(moment.value,)]


def test_a_query_of_trades_becomes_bars_with_a_timeframe():
    Lake().export("a.stchx", query=f"{trade(price=2)} UNION ALL {trade(price=1, size=3)}", timeframe="1d")
    assert view_of("a.stchx", "bars", "unix_ns open close volume") == [(MONDAY * 10**9, 2, 1, 4)]


def test_a_timeframe_that_stored_bars_cannot_make_is_refused():
    with pytest.raises(ExportError, match="the bars of ABC are 1d"):
        ingested(SOURCES["stchx"]()).export("a.stchx", timeframe="1h")


def test_notes_say_what_would_read_back_otherwise():
    lake = ingested([SOURCES["ordlog"](), ms.one(ms.BAR)], ReadOptions(timezone="Australia/Sydney"))
    assert "`trades` are doubled" in lake.export("run", format="qrsdp").notes[0]
    assert "--timezone Australia/Sydney" in lake.export("a.stchx").notes[0]
    assert "--timezone UTC" in lake.export("a.qsh", WriteOptions(timezone="UTC")).notes[0]
