"""--vendor: the shipped vendors, a user's own file, and the advice to pass the flag. All rows are made up."""

from pathlib import Path

import pytest

from ingest import Lake, ReadOptions, UsageError
from ingest.cli.config import load_job
from ingest.formats.table.vendors.presets import shipped_names
from tests.support.helpers import failure, ingested, put, quietly, rows

KLINE = "10,12,9,11,5,1705311059999,55,3,2,22,0"
OLD_BHAVCOPY = "SYMBOL,SERIES,OPEN,HIGH,LOW,CLOSE,LAST,TOTTRDQTY,TIMESTAMP,\n"
UDIFF = (
    "TradDt,TckrSymb,SctySrs,XpryDt,StrkPric,OptnTp,OpnPric,HghPric,LwPric,ClsPric,OpnIntrst,TtlTradgVol\n"
)
LEAN_BAR = "100000,120000,90000,110000,5"
TIME = "strftime(ts, '%m-%d %H:%M:%S')"

# fmt: off
BARS = [
    ("binance", "AB-1m-2024-01", f"1705311000000,{KLINE}", "AB 1m trade 01-15 09:30:00"),
    ("binance", "AB_PERP-1h-2024-01-15", f"1705309200000000,{KLINE}", "AB_PERP 1h trade 01-15 09:00:00"),
    ("dukascopy", "AB_Candlestick_1_M_BID_01.07.2024-02.07.2024",
     "Gmt time,Open,High,Low,Close,Volume\n01.07.2024 09:30:00.000,10,12,9,11,5", "AB 1m bid 07-01 09:30:00"),
    ("dukascopy", "AB_1 Min_Ask_2024.07.01_2024.07.02",
     "Time (EET),Open,High,Low,Close,Volume\n2024.07.01 09:30:00,10,12,9,11,5", "AB 1m ask 07-01 06:30:00"),
    ("histdata", "DAT_ASCII_AB_M1_2024", "20240701 093000;10;12;9;11;5", "AB 1m bid 07-01 14:30:00"),
    ("histdata", "DAT_MT_AB_M1_202407", "2024.07.01,09:30,10,12,9,11,5", "AB 1m bid 07-01 14:30:00"),
    ("lean-equity", "20240701_ab_minute_trade", f"34200000,{LEAN_BAR}", "ab 1m trade 07-01 13:30:00"),
    ("lean-equity", "20240115_ab_second_trade", f"34201000,{LEAN_BAR}", "ab 1s trade 01-15 14:30:01"),
    ("lean-equity", "20240701_ab_minute_quote", f"34200000,{LEAN_BAR},,,,,0", "ab 1m bid 07-01 13:30:00"),
    ("lean-equity", "ab", f"20240701 09:00,{LEAN_BAR}", "ab 1h trade 07-01 13:00:00"),
    ("lean-equity", "ab", f"20240701 00:00,{LEAN_BAR}", "ab 1d trade 07-01 04:00:00"),
    ("nse", "x", f"{OLD_BHAVCOPY}AB,EQ,10,12,9,11,8,5,01-JUL-2024,", "AB 1d trade 07-01 00:00:00"),
    ("nse", "x", f"{OLD_BHAVCOPY}AB,NA,10,12,9,11,8,5,01-Jul-20,", "AB.NA 1d trade 07-01 00:00:00"),
    ("nse", "x", "SYMBOL, SERIES, DATE1, OPEN_PRICE, HIGH_PRICE, LOW_PRICE, CLOSE_PRICE, TTL_TRD_QNTY\n"
     "AB, BE, 01-Jul-2024, 10, 12, 9, 11, 5", "AB.BE 1d trade 07-01 00:00:00"),
    ("nse", "x", f"{UDIFF}2024-07-01,AB,EQ,,,,10,12,9,11,,5", "AB 1d trade 07-01 00:00:00"),
    ("nse", "x", f"{UDIFF}2024-07-01,AB,,2024-07-25,,,10,12,9,11,7,5", "AB-20240725 1d trade 07-01 00:00:00"),
    ("nse", "x", f"{UDIFF}2024-07-01,AB,,2024-07-25,92.50,CE,10,12,9,11,7,5",
     "AB-20240725-92.5-CE 1d trade 07-01 00:00:00"),
    ("nse", "x", "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,OPEN,HIGH,LOW,CLOSE,CONTRACTS,OPEN_INT,"
     "TIMESTAMP,\nOPTSTK,AB,25-Jul-2024,92.5,CE,10,12,9,11,5,7,01-JUL-2024,",
     "AB-20240725-92.5-CE 1d trade 07-01 00:00:00"),
    ("nse", "x", "Symbol ,Series ,Date ,Open Price ,High Price ,Low Price ,Close Price ,"
     "Total Traded Quantity\nAB,EQ,01-Jul-2024,10,12,9,11,5", "AB 1d trade 07-01 00:00:00"),
    ("nse", "Quote-Equity-A-B-EQ-01-07-2024-to-02-07-2024",
     "Date ,series ,OPEN ,HIGH ,LOW ,ltp ,close ,VOLUME \n01-Jul-2024,EQ,10,12,9,8,11,5",
     "A-B 1d trade 07-01 00:00:00"),
    ("metatrader", "AAABBB60", "2024.07.01,09:00,10,12,9,11,5", "AAABBB 1h trade 07-01 09:00:00"),
    ("metatrader", "AAABBBM5", "2024.07.01 09:00,10,12,9,11,5,0", "AAABBB 5m trade 07-01 09:00:00"),
    ("metatrader", "AB30_Daily_202407010000_202407020000",
     "<DATE>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>\n2024.07.01\t10\t12\t9\t11\t5\t0\t1",
     "AB30 1d trade 07-01 00:00:00"),
    ("finam", "AB_240701_240702", "<PER>;<DATE>;<TIME>;<OPEN>;<HIGH>;<LOW>;<CLOSE>;<VOL>\n"
     "5;20240701;100000;10;12;9;11;5", "AB 5m trade 07-01 07:00:00"),
    ("finam", "x", "AB,5,20240701,100000,10,12,9,11,5", "AB 5m trade 07-01 07:00:00"),
    ("databento", "x-20240115.ohlcv-1m", "ts_event,rtype,publisher_id,open,high,low,close,volume,symbol\n"
     "1705311000000000000,33,1,10000000000,12000000000,9000000000,11000000000,5,AB",
     "AB 1m trade 01-15 09:30:00"),
]
TICKS = [
    ("binance", "AB-trades-2024-01", "7,10.5,2,21,1705311000000,True,True", "trades", ["AB 09:30:00 10.5"]),
    ("binance", "AB-aggTrades-2024-01-15", "7,10.5,2,1,2,1705311000000,true", "trades", ["AB 09:30:00 10.5"]),
    ("histdata", "DAT_ASCII_AB_T_202407", "20240701 093000000,1.5,1.6,0", "quotes", ["AB 14:30:00 1.5 1.6"]),
    ("histdata", "DAT_NT_AB_T_BID_202407", "20240701 093000;1.5;0", "quotes", ["AB 14:30:00 1.5"]),
    ("lean-equity", "20240701_ab_Trade_Tick", "34200000,105000,2,D,1,0", "trades", ["ab 13:30:00 10.5"]),
    ("lean-equity", "20240701_ab_Quote_Tick", "34200000,105000,2,0,0,D,1,0\n34201000,0,0,106000,3,D,1,0",
     "quotes", ["ab 13:30:00 10.5", "ab 13:30:01 10.5 10.6"]),
    ("metatrader", "AB_202407010000_202407020000",
     "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\n2024.07.01\t09:30:00.000\t1.5\t1.6\t\t",
     "quotes", ["AB 09:30:00 1.5 1.6"]),
    ("tardis", "x", "symbol,timestamp,local_timestamp,asks[0].price,asks[0].amount,bids[0].price,"
     "bids[0].amount\nAB,1705311000000000,1705311000000001,1.6,1,1.5,2", "quotes", ["AB 09:30:00 1.5 1.6"]),
    ("databento", "x", "ts_event,rtype,publisher_id,action,side,price,size,bid_px_00,ask_px_00,symbol\n"
     "1705311000000000000,1,1,A,B,1.5,1,1.5,1.6,AB", "quotes", ["AB 09:30:00 1.5 1.6"]),
]
# fmt: on


@pytest.mark.parametrize(("vendor", "name", "text", "expected"), BARS)
def test_a_vendors_bar_gets_its_symbol_time_and_price(vendor, name, text, expected):
    timeframe = "1m" if vendor == "dukascopy" else None  # one bar has no spacing
    lake = ingested(put(f"{name}.csv", text + "\n"), ReadOptions(vendor=vendor, timeframe=timeframe))
    query = f"SELECT concat_ws(' ', instrument, timeframe, basis, {TIME}), open, high, low, close FROM bars"
    assert rows(lake, query) == [(expected, 10, 12, 9, 11)]


@pytest.mark.parametrize(("vendor", "name", "text", "view", "expected"), TICKS)
def test_a_vendors_ticks_get_their_symbol_time_and_price(vendor, name, text, view, expected):
    lake = ingested(put(f"{name}.csv", text + "\n"), ReadOptions(vendor=vendor))
    prices = "price" if view == "trades" else "bid_price, ask_price"
    query = f"SELECT concat_ws(' ', instrument, strftime(ts, '%H:%M:%S'), {prices}) FROM {view} ORDER BY seq"
    assert [text for (text,) in rows(lake, query)] == expected


def test_flags_override_a_vendor():
    path = put("DAT_ASCII_AB_M1_2024.csv", "20240701 093000;10;12;9;11;5\n")
    lake = ingested(path, ReadOptions(vendor="histdata", timezone="UTC", basis="ask", instrument="CD"))
    assert rows(lake, f"SELECT instrument, basis, {TIME} FROM bars") == [("CD", "ask", "07-01 09:30:00")]


def test_a_file_in_none_of_the_layouts_is_refused():
    path = put("x.csv", "ts,price,size\n2024-07-01 09:30,1,2\n")
    assert "none of the vendor's layouts" in failure(path, ReadOptions(vendor="nse"))


def test_a_change_in_a_users_file_has_its_sources_read_again():
    path = put("AB_x.csv", "Zeit,Kurs,Menge\n2024-07-01 09:30,10,2\n")
    preset = 'name_pattern = "{instrument}_*"\n[[layouts]]\nheader = ["Kurs"]\ncolumns = "ts,price,size"\n'
    options = ReadOptions(vendor="mine.toml")
    Path("mine.toml").write_text(preset)
    lake = ingested(path, options)
    assert [source.outcome for source in lake.ingest(path, options).sources] == ["unchanged"]
    Path("mine.toml").write_text(preset + 'select = "SELECT ts, price::INT / 4 AS price, size FROM file"\n')
    quietly(lake.ingest, path, options)
    assert rows(lake, "SELECT instrument, price FROM trades") == [("AB", 2.5)]


def test_a_name_pattern_fails_a_renamed_file_only_if_nothing_gives_its_symbol():
    Path("mine.toml").write_text('name_pattern = "{instrument}_*"')
    path = put("x.csv", "ts,price,size\n2024-07-01 09:30,10,2\n")
    assert "does not match" in failure(path, ReadOptions(vendor="mine.toml"))
    ingested(path, ReadOptions(vendor="mine.toml", instrument="AB"))
    lake = ingested(
        put("y.csv", "symbol,ts,price,size\nCD,2024-07-01,1,2\n"), ReadOptions(vendor="mine.toml")
    )
    assert rows(lake, "SELECT instrument FROM trades ORDER BY 1") == [("AB",), ("CD",)]


@pytest.mark.parametrize(
    ("preset", "cause"),
    [
        ('timzone = "UTC"', "unknown key 'timzone'.*timezone"),
        ("timeframe = 5", "must be text"),
        ('[[layouts]]\nview = "ticks"', "not 'ticks'"),
        ('[[layouts]]\nrow = "number"', "layout 1: unknown kind"),
        ("timezone =", "not valid TOML"),
    ],
)
def test_a_fault_in_a_users_file_names_it(preset, cause):
    Path("mine.toml").write_text(preset)
    with pytest.raises(UsageError, match=f"mine.toml: .*{cause}"):
        Lake("lake").ingest(put("x.csv", "ts,price,size\n"), ReadOptions(vendor="mine.toml"))


def test_an_unknown_vendor_gets_a_suggestion():
    with pytest.raises(UsageError, match="binance"):
        Lake("lake").ingest(put("x.csv", "ts,price,size\n"), ReadOptions(vendor="binanse"))


def test_a_configs_vendor_file_is_beside_the_config():
    Path("jobs").mkdir()
    Path("jobs/job.toml").write_text('vendor = "mine.toml"\n[[sources]]\npath = "a"\nvendor = "nse"\n')
    job = load_job("jobs/job.toml")
    assert Path(job.defaults.options.vendor) == Path("jobs/mine.toml").absolute()
    assert job.inputs[0].options.vendor == "nse"


@pytest.mark.parametrize(
    ("name", "text", "options", "vendor"),
    [
        ("DAT_ASCII_AB_M1_2024", "20240701 093000;10;12;9;11;5", {}, "histdata"),
        ("DAT_ASCII_AB_M1_2024", "20240701 093000;10;12;9;11;5", {"timezone": "Etc/GMT+5"}, None),
        ("ab", f"20240701 00:00,{LEAN_BAR}", {}, "lean-equity"),
        ("AB_240701_240702", "<DATE>,<TIME>,<LAST>,<VOL>\n20240701,100000,10,2", {}, "finam"),
        ("ab", "20240701 00:00,10.5,12,9,11,5", {}, None),
        ("x", f"{OLD_BHAVCOPY}AB,BE,10,12,9,11,8,5,01-JUL-2024,", {}, "nse"),
        ("x", f"{OLD_BHAVCOPY}AB,EQ,10,12,9,11,8,5,01-JUL-2024,", {}, None),
    ],
)
def test_a_vendors_file_gets_a_warning_only_if_the_flag_would_change_it(name, text, options, vendor):
    path = put(f"{name}.csv", text + "\n")
    report = quietly(Lake("lake").ingest, path, ReadOptions(timeframe="1d", **options))
    assert report.ok
    named = [text.partition("--vendor ")[2] for _name, text in report.warnings]
    assert named == ([vendor] if vendor else [])


def test_the_refusal_of_a_vendors_file_names_the_flag():
    assert "--vendor lean-equity" in failure(put("20240701_ab_minute_trade.csv", f"34200000,{LEAN_BAR}\n"))


def test_each_shipped_vendor_is_tested():
    assert {case[0] for case in BARS + TICKS} == set(shipped_names())
