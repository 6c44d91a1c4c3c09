"""Vendors' layouts, and the ways in which people save a file. The expected values are read off the text."""

import gzip
import io
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from ingest import ReadOptions, open_file
from tests.support.helpers import ingested, put, rows, view_of


def ns(moment):
    return pd.Timestamp(moment, tz="UTC").value


def two(line, times, header=""):
    """Two rows that differ in their time alone."""
    return header + "".join(line.format(time) + "\n" for time in times.split("|"))


DAILY = [("2024-01-15", "1d"), ("2024-01-16", "1d")]
MINUTELY = [("2024-01-15 09:30", "1m"), ("2024-01-15 09:31", "1m")]
BAR = "10.5,12.25,9.75,11.5,1500"
SEMI, TAB = BAR.replace(",", ";"), BAR.replace(",", "\t")
NAMES = "Open,High,Low,Close,Volume\n"
BARS = {
    "Yahoo": (
        two(
            "{},10.5,12.25,9.75,11.5,7,1500",
            "2024-01-15|2024-01-16",
            "Date,Open,High,Low,Close,Adj Close,Volume\n",
        )
        + "2024-01-17,null,null,null,null,null,null\n",
        DAILY,
    ),
    "yfinance": (
        "Price,Close,High,Low,Open,Volume\nTicker,X,X,X,X,X\nDate,,,,,\n"
        + two("{},11.5,12.25,9.75,10.5,1500", "2024-01-15|2024-01-16"),
        DAILY,
    ),
    "Stooq": (
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n"
        + two(f"X,D,{{}},000000,{BAR},0", "20240115|20240116"),
        DAILY,
    ),
    "MetaStock intraday": (
        "<TICKER>,<PER>,<DTYYYYMMDD>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>\n"
        + two(f"X,I,20240115,{{}},{BAR}", "93000|93100"),
        MINUTELY,
    ),
    "hours and minutes": (two(f"20240115,{{}},{BAR}", "930|931", f"Date,Time,{NAMES}"), MINUTELY),
    "MetaTrader 4": (two(f"2024.01.15,{{}},{BAR}", "09:30|09:31"), MINUTELY),
    "MetaTrader 5": (
        "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>\n"
        + two("2024.01.15\t{}\t10.5\t12.25\t9.75\t11.5\t7\t1500\t2", "09:30:00|09:31:00"),
        MINUTELY,
    ),
    "NinjaTrader": (two(f"20240115 {{}};{SEMI}", "093000|093100"), MINUTELY),
    "NinjaTrader daily": (two(f"{{}};{SEMI}", "20240115|20240116"), DAILY),
    "Kibot": (two(f"01/15/2024,{{}},{BAR}", "09:30|09:31"), MINUTELY),
    "Kibot daily": (two(f"{{}},{BAR}", "01/15/2024|01/16/2024"), DAILY),
    "Binance, changing its unit": (
        two(f"{{}},{BAR},1705311059999,9.5,5,1.5,2.5,0", "1705311000000|1705311060000000"),
        MINUTELY,
    ),
    "Binance with names": (
        "open_time,open,high,low,close,volume,close_time,quote_volume,count\n"
        + two(f"{{}},{BAR},1705311059999,9.5,5", "1705311000000|1705311060000"),
        MINUTELY,
    ),
    "Dukascopy": (
        two(f"15.01.2024 {{}}.000 GMT+0200,{BAR}", "11:30:00|11:31:00", f"Local time,{NAMES}"),
        MINUTELY,
    ),
    "TradingView": (two(f"2024-01-15T{{}}:00-05:00,{BAR}", "04:30|04:31", f"time,{NAMES}"), MINUTELY),
    "Investing.com": (
        '\ufeff"Date","Price","Open","High","Low","Vol.","Change %"\n'
        + two('"{}","11.5","10.5","12.25","9.75","1.50K","0.5%"', "Jan 16, 2024|Jan 15, 2024"),
        DAILY,
    ),
    "Nasdaq": (
        two(
            "{},$11.5,1500,$10.5,$12.25,$9.75",
            "01/16/2024|01/15/2024",
            "Date,Close/Last,Volume,Open,High,Low\n",
        ),
        DAILY,
    ),
    "Alpha Vantage": (
        two(f"{{}},{BAR}", "2024-01-16|2024-01-15", "date,1. open,2. high,3. low,4. close,5. volume\n"),
        DAILY,
    ),
    "Polygon": (
        "ticker,volume,open,close,high,low,window_start,transactions\n"
        + two("X,1500,10.5,11.5,12.25,9.75,{},3", "1705311000000000000|1705311060000000000"),
        MINUTELY,
    ),
    "Polygon's letters": (
        two("X,1500,11,10.5,11.5,12.25,9.75,{},3", "1705311000000|1705311060000", "T,v,vw,o,c,h,l,t,n\n"),
        MINUTELY,
    ),
    "Databento": (
        "ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume,symbol\n"
        + two(
            "{},33,1,7,10500000000,12250000000,9750000000,11500000000,1500,X",
            "1705311000000000000|1705311060000000000",
        ),
        MINUTELY,
    ),
    "Interactive Brokers": (
        two(f"20240115 {{}} US/Eastern,{BAR}", "04:30:00|04:31:00", f"date,{NAMES}"),
        MINUTELY,
    ),
    "Sierra Chart": (
        "Date, Time, Open, High, Low, Last, Volume, NumberOfTrades, BidVolume, AskVolume\n"
        + two("2024/1/15, {}, 10.5, 12.25, 9.75, 11.5, 1500, 3, 1, 2", "09:30:00|09:31:00"),
        MINUTELY,
    ),
    "CryptoDataDownload": (
        "https://www.example.com\nunix,date,symbol,open,high,low,close,Volume USD,Volume X\n"
        + two(
            "{},X,10.5,12.25,9.75,11.5,9,1500",
            "1705311060,2024-01-15 09:31:00|1705311000,2024-01-15 09:30:00",
        ),
        MINUTELY,
    ),
    "CoinMarketCap": (
        "timeOpen;open;high;low;close;volume;timestamp\n"
        + two(f"{{0}}T00:00:00.000Z;{SEMI};{{0}}T23:59:59.999Z", "2024-01-16|2024-01-15"),
        DAILY,
    ),
    "MetaTrader 5 with no volume but its ticks": (
        "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>\n"
        + two(f"2024.01.15\t{{}}\t{TAB}\t0\t2", "09:30:00|09:31:00"),
        MINUTELY,
    ),
    "MetaTrader 5 chart": (two(f"2024.01.15 {{}},{BAR},0", "09:30|09:31"), MINUTELY),
    "MetaStock with no header": (two(f"X,D,{{}},{BAR}", "20240115|20240116"), DAILY),
    "Bloomberg": (
        two(f"{{}},{BAR}", "2024-01-15|2024-01-16", "Dates,PX_OPEN,PX_HIGH,PX_LOW,PX_LAST,PX_VOLUME\n"),
        DAILY,
    ),
    "Cboe": (
        "underlying_symbol,quote_datetime,open,high,low,close,trade_volume,bid,ask\n"
        + two(f"X,2024-01-15 {{}},{BAR},1,2", "09:30:00|09:31:00"),
        MINUTELY,
    ),
    "MOEX": (
        "open;close;high;low;value;volume;begin;end\n"
        + two("10.5;11.5;12.25;9.75;7;1500;2024-01-15 {0}:00;2024-01-15 {0}:59", "09:30|09:31"),
        MINUTELY,
    ),
    "NSE": (
        "TradDt,ISIN,TckrSymb,OpnPric,HghPric,LwPric,ClsPric,TtlTradgVol\n"
        + two(f"{{}},IN1,X,{BAR}", "2024-01-15|2024-01-16"),
        DAILY,
    ),
    "Xetra": (
        "ISIN,Mnemonic,SecurityID,Date,Time,StartPrice,MaxPrice,MinPrice,EndPrice,TradedVolume\n"
        + two(f"DE1,X,7,2024-01-15,{{}},{BAR}", "09:30|09:31"),
        MINUTELY,
    ),
    "quantmod": (
        two(f"{{}},{BAR}", "2024-01-15|2024-01-16", "Index,X.Open,X.High,X.Low,X.Close,X.Volume\n"),
        DAILY,
    ),
    "a zone in the header": (two(f"2024-01-15 {{}},{BAR}", "04:30|04:31", f"Time (ET),{NAMES}"), MINUTELY),
    "an offset in the header": (
        two(f"2024-01-15,{{}},{BAR}", "12:30|12:31", f"Date (GMT+3),Time,{NAMES}"),
        MINUTELY,
    ),
    "pandas with times for an index": (two(f"{{}},{BAR}", "2024-01-15|2024-01-16", f",{NAMES}"), DAILY),
    "pandas with numbers for an index": (
        two(f"{{}},{BAR}", "0,2024-01-15|1,2024-01-16", f",Date,{NAMES}"),
        DAILY,
    ),
    "Excel's hint": (
        "sep=;\n" + two(f"{{}};{SEMI}", "15-Jan-2024|16-Jan-2024", f"Date,{NAMES}".replace(",", ";")),
        DAILY,
    ),
    "AM and PM": (two(f"1/15/2024 {{}} AM,{BAR}", "9:30:00|9:31:00", f"Date,{NAMES}"), MINUTELY),
    "a date and time in digits": (two(f"{{}},{BAR}", "202401150930|202401150931", f"Date,{NAMES}"), MINUTELY),
    "a whole time beside a date": (
        two(f"2024-01-15,2024-01-15 {{}},{BAR}", "09:30|09:31", f"Date,Time,{NAMES}"),
        MINUTELY,
    ),
    "a date with midnight beside a time": (
        two(f"2024-01-15 00:00:00,{{}},{BAR}", "09:30|09:31", f"Date,Time,{NAMES}"),
        MINUTELY,
    ),
}


@pytest.mark.parametrize("vendor", BARS)
def test_a_vendors_bars(vendor):
    text, times = BARS[vendor]
    found = view_of(put("X.csv", text), "bars", "instrument unix_ns timeframe open high low close volume")
    assert found == [("X", ns(time), length, 10.5, 12.25, 9.75, 11.5, 1500) for time, length in times]


TRADES = {
    "Binance": ("7,10.5,0.25,2.625,1705311000123,True,True", ".123", "sell", 7),
    "Binance aggregated": ("7,10.5,0.25,1,2,1705311000123456,false,true", ".123456", "buy", 7),
    "Binance futures": (
        "id,price,qty,quote_qty,time,is_buyer_maker\n7,10.5,0.25,2.625,1705311000123,false",
        ".123",
        "buy",
        7,
    ),
    "Finam": (
        "<TICKER>,<PER>,<DATE>,<TIME>,<LAST>,<VOL>,<ID>,<OPER>\nX,0,20240115,093000,10.5,0.25,7,S",
        "",
        "sell",
        7,
    ),
    "Tardis": (
        "exchange,symbol,timestamp,local_timestamp,id,side,price,amount\n"
        "bitmex,X,1705311000123456,1705311000223456,a1-b2,unknown,10.5,0.25",
        ".123456",
        None,
        None,
    ),
    "Databento": (
        "ts_recv,ts_event,rtype,publisher_id,instrument_id,action,side,depth,price,size,symbol\n"
        "2024-01-15T09:30:01.000000000Z,2024-01-15T09:30:00.123456789Z,0,1,7,T,A,0,10.500000000,0.25,X",
        ".123456789",
        "sell",
        None,
    ),
    "Bybit": (
        "timestamp,symbol,side,size,price\n1705311000.123456789,X,Buy,0.25,10.5",
        ".123456789",
        "buy",
        None,
    ),
    "OKX": (
        "instrument_name,trade_id,side,price,size,created_time\nX,7,buy,10.5,0.25,1705311000123",
        ".123",
        "buy",
        7,
    ),
    "Alpaca": ("t,x,p,s,c,i,z\n2024-01-15T09:30:00.123456789Z,V,10.5,0.25,@,7,C", ".123456789", None, 7),
    "BitMEX": (
        "timestamp,symbol,side,size,price\n2024-01-15D09:30:00.123456000,X,Sell,0.25,10.5",
        ".123456",
        "sell",
        None,
    ),
    "Bloomberg": ("time,type,value,size\n2024-01-15T09:30:00,TRADE,10.5,0.25", "", None, None),
    "Refinitiv": (
        "#RIC,Date[G],Time[G],GMT Offset,Type,Price,Volume\nX,15-JAN-2024,09:30:00.5,-5,Trade,10.5,0.25",
        ".5",
        None,
        None,
    ),
    "WRDS": (
        "DATE,TIME_M,SYM_ROOT,SYM_SUFFIX,SIZE,PRICE\n20240115,9:30:00.123456789,X,,0.25,10.5",
        ".123456789",
        None,
        None,
    ),
    "microseconds in digits": (
        "date,time,price,size\n20240115,093000123456,10.5,0.25",
        ".123456",
        None,
        None,
    ),
    "nanoseconds in digits": (
        "date,time,price,size\n20240115,093000123456789,10.5,0.25",
        ".123456789",
        None,
        None,
    ),
    "milliseconds in digits": ("date,time,price,size\n20240115,093000123,10.5,0.25", ".123", None, None),
}


@pytest.mark.parametrize("vendor", TRADES)
def test_a_vendors_trade(vendor):
    text, fraction, side, trade_id = TRADES[vendor]
    found = rows(
        ingested(put("X.csv", text)), "SELECT instrument, unix_ns, price, size, side, trade_id FROM trades"
    )
    assert found == [("X", ns(f"2024-01-15 09:30:00{fraction}"), 10.5, 0.25, side, trade_id)]


@pytest.mark.parametrize(
    ("text", "fraction"),
    [
        ("01/15/2024,09:30:00,10.5,3", ""),
        ("01/15/2024,09:30:00,10.5,10.25,10.5,3", ""),
        ("20240115 093000;10.5;3", ""),
        ("20240115 093000 1234567;10.5;10.25;10.5;3", ".1234567"),
    ],
)
def test_trades_of_kibot_and_ninjatrader(text, fraction):
    found = view_of(put("X.txt", text), "trades", "unix_ns price size")
    assert found == [(ns(f"2024-01-15 09:30:00{fraction}"), 10.5, 3)]


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("20240115 093000123,1.0951,1.0953,0", (None, None)),
        (
            "lTid,CurrencyPair,RateDateTime,RateBid,RateAsk\n1,X,2024-01-15 09:30:00.123,1.0951,1.0953",
            (None, None),
        ),
        ("t,ax,ap,as,bx,bp,bs\n2024-01-15T09:30:00.123Z,V,1.0953,2,V,1.0951,1", (1, 2)),
        ("EUR/USD,20240115 09:30:00.123,1.0951,1.0953", (None, None)),
        ("Gmt time,Ask,Bid,AskVolume,BidVolume\n15.01.2024 09:30:00.123,1.0953,1.0951,2,1.5", (1.5, 2)),
    ],
)
def test_a_vendors_quote(text, sizes):
    found = view_of(put("X.csv", text), "quotes", "unix_ns bid_price ask_price bid_size ask_size")
    assert found == [(ns("2024-01-15 09:30:00.123"), 1.0951, 1.0953, *sizes)]


def test_metatrader_ticks_list_only_the_side_that_changed():
    text = (
        "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>\n"
        "2024.01.15\t09:30:00.1\t148.123\t148.125\t\t\t6\n"
        "2024.01.15\t09:30:00.2\t\t148.126\t\t\t4\n"
        "2024.01.15\t09:30:00.3\t148.124\t\t\t\t2\n"
    )
    found = view_of(put("X.csv", text), "quotes", "bid_price ask_price")
    assert found == [(148.123, 148.125), (148.123, 148.126), (148.124, 148.126)]


PLAIN = "symbol,date,open,high,low,close\nÉ,2024-01-15,1234.5,1300,-9.75,1250\nÉ,2024-01-16,1,2,0.5,1.5\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
SAVED = {
    "with a byte-order mark": PLAIN.encode("utf-8-sig"),
    "as UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "as UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "with mixed line ends": PLAIN.replace("\n", "\r\n", 1).replace("0\n", "0\r"),
    "with no last line end": PLAIN.strip(),
    "with Ctrl-Z": PLAIN + "\x1a",
    "with accents apart": PLAIN.replace("É", "E\u0301", 1),
    "with a title": "Prices, 2024,,,,\n\n# Exported 2024-02-01\n" + PLAIN,
    "with units": PLAIN.replace("close\n", "close\n,,$,$,$,$\n"),
    "with blank rows": PLAIN.replace("0\n", "0\n\n   \n,,,,,\n,,\n") + "\n\n",
    "with the header twice": PLAIN.replace("0\n", "0\nsymbol,date,open,high,low,close\n"),
    "padded": PLAIN.replace(",", " , "),
    "quoted": '"' + PLAIN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "with a separator after each line": PLAIN.replace("\n", ",\n"),
    "with a separator after each row": PLAIN.replace("0\n", "0,\n").replace("5\n", "5,\n"),
    "with a separator after the header": PLAIN.replace("close\n", "close,\n"),
    "with a remark of two lines": PLAIN.replace("close", "close,remark")
    .replace("0\n", '0,"a\nb"\n')
    .replace("5\n", "5,\n"),
    "with grouped digits and currency": PLAIN.replace("1234.5", '"$1,234.50"').replace("-9.75", "($9.75)"),
    "with exponents": PLAIN.replace("1234.5", "1.2345E+03").replace("-9.75", "−975e-2"),
    "with decimal commas": EUROPEAN,
    "with grouping dots": EUROPEAN.replace("1234,5", "1.234,50 €").replace("1300", "1.300"),
    "with grouping spaces": EUROPEAN.replace("1234,5", "1\u00a0234,5"),
    "gzipped": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_way_it_was_saved_changes_nothing(way):
    path = put("a.csv.gz" if way == "gzipped" else "a.csv", SAVED[way])
    assert view_of(path, "bars", "instrument unix_ns open high low close volume") == [
        ("É", ns("2024-01-15"), 1234.5, 1300, -9.75, 1250, None),
        ("É", ns("2024-01-16"), 1, 2, 0.5, 1.5, None),
    ]
    assert not open_file(path).info().warnings


def test_a_code_page_is_read_when_named():
    path = put("a.csv", PLAIN.replace("É", "Сбер").encode("cp1251"))
    assert view_of(path, "bars", "instrument", ReadOptions(codepage="cp1251")) == [("Сбер",)] * 2


@pytest.mark.parametrize("packing", ["plain", "gzip", "zip"])
def test_parquet(packing):
    frame = pd.DataFrame({"Ticker": [700, 700], "price": [0.57, 0.58], "size": [1, 2]}).astype(
        {"price": "f4"}
    )
    frame.index = pd.to_datetime(["2024-01-15 09:30:00.000000001", "2024-01-15 09:30:00.000000002"])
    frame.to_parquet(data := io.BytesIO())
    if packing == "zip":
        with zipfile.ZipFile(path := Path("a.zip"), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.parquet", data.getvalue())
    elif packing == "gzip":
        path = put("a.parquet.gz", gzip.compress(data.getvalue()))
    else:
        path = put("a.parquet", data.getvalue())
    start = ns("2024-01-15 09:30")
    found = rows(ingested(path), "SELECT instrument, unix_ns, price, size FROM trades ORDER BY seq")
    assert found == [("700", start + 1, 0.57, 1), ("700", start + 2, 0.58, 2)]
