"""Rows of one format written as another."""

import json
import os
import struct
from pathlib import Path

import pytest

from ingest import (
    ExportError,
    LossError,
    ReadOptions,
    WriteOptions,
    open_file,
)
from ingest.jobs.export import sorting
from ingest.query.reading import external_sort
from tests.support.builders import metastock as ms
from tests.support.builders import ute
from tests.support.builders.qrsdp import OPEN_NS, qrsdp
from tests.support.builders.qsh import (
    START,
    deals,
    ordlog,
    quotes,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.exports import DEALS, DEPTH, LOG, LOSSY, OHLC, ORDER, SOURCES, export_query, select_bar
from tests.support.helpers import CORPUS, ingested, needs_corpus, put, rows, view_of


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
@pytest.mark.slow
def test_each_target_gives_back_the_values_of_another_format(source, out, view, columns):
    lake = ingested(SOURCES[source]())
    report = lake.export(out, format=None if "." in out else out, view=view)
    query = f"SELECT instrument, unix_ns, {columns} FROM {view} ORDER BY unix_ns, seq"
    assert rows(ingested(out, lake="second"), query) == rows(lake, query)
    assert report.rows == len(rows(lake, query)) > 0


@pytest.mark.parametrize(("out", "target"), [("out.stchx", None), ("out", "metastock"), ("out.ute", None)])
def test_timeframe_makes_bars_of_trades(out, target):
    ingested(SOURCES["deals"]()).export(out, format=target, timeframe="M1")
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_full_security_and_the_256th():
    many = select_bar(instrument="'S' || (1000 + range)") + " FROM range(256)"
    export_query(
        "metastock",
        f"{many} UNION ALL "
        + select_bar(ts="to_timestamp(range * 60)", timeframe="'1m'")
        + " FROM range(65534)",
    )
    assert {"F255.DAT", "F256.MWD", "F257.MWD", "MASTER", "EMASTER", "XMASTER"} <= set(
        os.listdir("metastock")
    )
    assert struct.unpack_from("<H", Path("metastock/XMASTER").read_bytes(), 10) == (2,)
    assert open_file("metastock").info().rows == {"metastock_bars": 256 + 65_534}


def test_notes_say_what_would_read_back_otherwise():
    lake = ingested([SOURCES["ordlog"](), ms.one(ms.BAR)], ReadOptions(timezone="Australia/Sydney"))
    assert "`trades` are doubled" in lake.export("run", format="qrsdp").notes[0]
    assert "--timezone Australia/Sydney" in lake.export("a.stchx").notes[0]
    assert "--timezone UTC" in lake.export("a.qsh", WriteOptions(timezone="UTC")).notes[0]
