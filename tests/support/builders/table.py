"""Small CSV files for tests, and the same bars and trade as each vendor would write them."""

from typing import NamedTuple

import pandas as pd

from ingest import ReadOptions, open_file
from tests.support.helpers import put

BARS_HEADER = "date,open,high,low,close,volume\n"
TRADES_HEADER = "ts,price,size\n"
NEW_YORK = "America/New_York"


def unix_ns(utc_time):
    """Return a time in UTC as nanoseconds since 1970, by pandas and not by the code under test."""
    return pd.Timestamp(utc_time, tz="UTC").value


def bars_file(times, header=BARS_HEADER):
    """Write a.csv with a bar of ones at each time, and return its path."""
    return put("a.csv", header + "".join(f"{time},1,1,1,1,1\n" for time in times))


def ticks_file(header, *lines):
    """Write a.csv with these lines, after a column `ts` that has one time for all, and return its path."""
    return put("a.csv", f"ts,{header}\n" + "".join(f"2024-01-15 10:00,{line}\n" for line in lines))


def info_of(path, **options):
    return open_file(path, ReadOptions(**options)).info()


class VendorBars(NamedTuple):
    """Two bars of X, each with open 10.5, high 12.25, low 9.75, close 11.5 and volume 1500."""

    text: str
    times: list[tuple[str, str]]
    """The time in UTC and the timeframe of each bar."""


class VendorTrade(NamedTuple):
    """A trade of 0.25 X at 10.5, in the second that starts at 2024-01-15 09:30:00 UTC."""

    text: str
    fraction: str
    """Of that second, with its point."""
    side: str | None
    trade_id: int | None


def _two_rows(template, times, header=""):
    """Return two rows that differ in their time alone. `times` has a | between the two."""
    return header + "".join(template.format(time) + "\n" for time in times.split("|"))


_DAILY = [("2024-01-15", "1d"), ("2024-01-16", "1d")]
_MINUTELY = [("2024-01-15 09:30", "1m"), ("2024-01-15 09:31", "1m")]
_BAR = "10.5,12.25,9.75,11.5,1500"
_SEMICOLON_BAR = _BAR.replace(",", ";")
_TAB_BAR = _BAR.replace(",", "\t")
_BAR_NAMES = "Open,High,Low,Close,Volume\n"
VENDOR_BARS = {
    "Yahoo": VendorBars(
        _two_rows(
            "{},10.5,12.25,9.75,11.5,7,1500",
            "2024-01-15|2024-01-16",
            "Date,Open,High,Low,Close,Adj Close,Volume\n",
        )
        + "2024-01-17,null,null,null,null,null,null\n",
        _DAILY,
    ),
    "yfinance": VendorBars(
        "Price,Close,High,Low,Open,Volume\nTicker,X,X,X,X,X\nDate,,,,,\n"
        + _two_rows("{},11.5,12.25,9.75,10.5,1500", "2024-01-15|2024-01-16"),
        _DAILY,
    ),
    "Stooq": VendorBars(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n"
        + _two_rows(f"X,D,{{}},000000,{_BAR},0", "20240115|20240116"),
        _DAILY,
    ),
    "MetaStock intraday": VendorBars(
        "<TICKER>,<PER>,<DTYYYYMMDD>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>\n"
        + _two_rows(f"X,I,20240115,{{}},{_BAR}", "93000|93100"),
        _MINUTELY,
    ),
    "hours and minutes": VendorBars(
        _two_rows(f"20240115,{{}},{_BAR}", "930|931", f"Date,Time,{_BAR_NAMES}"), _MINUTELY
    ),
    "MetaTrader 4": VendorBars(_two_rows(f"2024.01.15,{{}},{_BAR}", "09:30|09:31"), _MINUTELY),
    "MetaTrader 5": VendorBars(
        "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>\n"
        + _two_rows("2024.01.15\t{}\t10.5\t12.25\t9.75\t11.5\t7\t1500\t2", "09:30:00|09:31:00"),
        _MINUTELY,
    ),
    "NinjaTrader": VendorBars(_two_rows(f"20240115 {{}};{_SEMICOLON_BAR}", "093000|093100"), _MINUTELY),
    "NinjaTrader daily": VendorBars(_two_rows(f"{{}};{_SEMICOLON_BAR}", "20240115|20240116"), _DAILY),
    "Kibot": VendorBars(_two_rows(f"01/15/2024,{{}},{_BAR}", "09:30|09:31"), _MINUTELY),
    "Kibot daily": VendorBars(_two_rows(f"{{}},{_BAR}", "01/15/2024|01/16/2024"), _DAILY),
    "Binance, changing its unit": VendorBars(
        _two_rows(f"{{}},{_BAR},1705311059999,9.5,5,1.5,2.5,0", "1705311000000|1705311060000000"),
        _MINUTELY,
    ),
    "Binance with names": VendorBars(
        "open_time,open,high,low,close,volume,close_time,quote_volume,count\n"
        + _two_rows(f"{{}},{_BAR},1705311059999,9.5,5", "1705311000000|1705311060000"),
        _MINUTELY,
    ),
    "Dukascopy": VendorBars(
        _two_rows(f"15.01.2024 {{}}.000 GMT+0200,{_BAR}", "11:30:00|11:31:00", f"Local time,{_BAR_NAMES}"),
        _MINUTELY,
    ),
    "TradingView": VendorBars(
        _two_rows(f"2024-01-15T{{}}:00-05:00,{_BAR}", "04:30|04:31", f"time,{_BAR_NAMES}"), _MINUTELY
    ),
    "Investing.com": VendorBars(
        '\ufeff"Date","Price","Open","High","Low","Vol.","Change %"\n'
        + _two_rows('"{}","11.5","10.5","12.25","9.75","1.50K","0.5%"', "Jan 16, 2024|Jan 15, 2024"),
        _DAILY,
    ),
    "Nasdaq": VendorBars(
        _two_rows(
            "{},$11.5,1500,$10.5,$12.25,$9.75",
            "01/16/2024|01/15/2024",
            "Date,Close/Last,Volume,Open,High,Low\n",
        ),
        _DAILY,
    ),
    "Alpha Vantage": VendorBars(
        _two_rows(
            f"{{}},{_BAR}", "2024-01-16|2024-01-15", "date,1. open,2. high,3. low,4. close,5. volume\n"
        ),
        _DAILY,
    ),
    "Polygon": VendorBars(
        "ticker,volume,open,close,high,low,window_start,transactions\n"
        + _two_rows("X,1500,10.5,11.5,12.25,9.75,{},3", "1705311000000000000|1705311060000000000"),
        _MINUTELY,
    ),
    "Polygon's letters": VendorBars(
        _two_rows(
            "X,1500,11,10.5,11.5,12.25,9.75,{},3", "1705311000000|1705311060000", "T,v,vw,o,c,h,l,t,n\n"
        ),
        _MINUTELY,
    ),
    "Databento": VendorBars(
        "ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume,symbol\n"
        + _two_rows(
            "{},33,1,7,10500000000,12250000000,9750000000,11500000000,1500,X",
            "1705311000000000000|1705311060000000000",
        ),
        _MINUTELY,
    ),
    "Interactive Brokers": VendorBars(
        _two_rows(f"20240115 {{}} US/Eastern,{_BAR}", "04:30:00|04:31:00", f"date,{_BAR_NAMES}"),
        _MINUTELY,
    ),
    "Sierra Chart": VendorBars(
        "Date, Time, Open, High, Low, Last, Volume, NumberOfTrades, BidVolume, AskVolume\n"
        + _two_rows("2024/1/15, {}, 10.5, 12.25, 9.75, 11.5, 1500, 3, 1, 2", "09:30:00|09:31:00"),
        _MINUTELY,
    ),
    "CryptoDataDownload": VendorBars(
        "https://www.example.com\nunix,date,symbol,open,high,low,close,Volume USD,Volume X\n"
        + _two_rows(
            "{},X,10.5,12.25,9.75,11.5,9,1500",
            "1705311060,2024-01-15 09:31:00|1705311000,2024-01-15 09:30:00",
        ),
        _MINUTELY,
    ),
    "CoinMarketCap": VendorBars(
        "timeOpen;open;high;low;close;volume;timestamp\n"
        + _two_rows(f"{{0}}T00:00:00.000Z;{_SEMICOLON_BAR};{{0}}T23:59:59.999Z", "2024-01-16|2024-01-15"),
        _DAILY,
    ),
    "MetaTrader 5 with no volume but its ticks": VendorBars(
        "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>\t<VOL>\t<SPREAD>\n"
        + _two_rows(f"2024.01.15\t{{}}\t{_TAB_BAR}\t0\t2", "09:30:00|09:31:00"),
        _MINUTELY,
    ),
    "MetaTrader 5 chart": VendorBars(_two_rows(f"2024.01.15 {{}},{_BAR},0", "09:30|09:31"), _MINUTELY),
    "MetaStock with no header": VendorBars(_two_rows(f"X,D,{{}},{_BAR}", "20240115|20240116"), _DAILY),
    "Bloomberg": VendorBars(
        _two_rows(
            f"{{}},{_BAR}", "2024-01-15|2024-01-16", "Dates,PX_OPEN,PX_HIGH,PX_LOW,PX_LAST,PX_VOLUME\n"
        ),
        _DAILY,
    ),
    "Cboe": VendorBars(
        "underlying_symbol,quote_datetime,open,high,low,close,trade_volume,bid,ask\n"
        + _two_rows(f"X,2024-01-15 {{}},{_BAR},1,2", "09:30:00|09:31:00"),
        _MINUTELY,
    ),
    "MOEX": VendorBars(
        "open;close;high;low;value;volume;begin;end\n"
        + _two_rows("10.5;11.5;12.25;9.75;7;1500;2024-01-15 {0}:00;2024-01-15 {0}:59", "09:30|09:31"),
        _MINUTELY,
    ),
    "NSE": VendorBars(
        "TradDt,ISIN,TckrSymb,OpnPric,HghPric,LwPric,ClsPric,TtlTradgVol\n"
        + _two_rows(f"{{}},IN1,X,{_BAR}", "2024-01-15|2024-01-16"),
        _DAILY,
    ),
    "Xetra": VendorBars(
        "ISIN,Mnemonic,SecurityID,Date,Time,StartPrice,MaxPrice,MinPrice,EndPrice,TradedVolume\n"
        + _two_rows(f"DE1,X,7,2024-01-15,{{}},{_BAR}", "09:30|09:31"),
        _MINUTELY,
    ),
    "quantmod": VendorBars(
        _two_rows(f"{{}},{_BAR}", "2024-01-15|2024-01-16", "Index,X.Open,X.High,X.Low,X.Close,X.Volume\n"),
        _DAILY,
    ),
    "a zone in the header": VendorBars(
        _two_rows(f"2024-01-15 {{}},{_BAR}", "04:30|04:31", f"Time (ET),{_BAR_NAMES}"), _MINUTELY
    ),
    "an offset in the header": VendorBars(
        _two_rows(f"2024-01-15,{{}},{_BAR}", "12:30|12:31", f"Date (GMT+3),Time,{_BAR_NAMES}"),
        _MINUTELY,
    ),
    "pandas with times for an index": VendorBars(
        _two_rows(f"{{}},{_BAR}", "2024-01-15|2024-01-16", f",{_BAR_NAMES}"), _DAILY
    ),
    "pandas with numbers for an index": VendorBars(
        _two_rows(f"{{}},{_BAR}", "0,2024-01-15|1,2024-01-16", f",Date,{_BAR_NAMES}"),
        _DAILY,
    ),
    "Excel's hint": VendorBars(
        "sep=;\n"
        + _two_rows(
            f"{{}};{_SEMICOLON_BAR}", "15-Jan-2024|16-Jan-2024", f"Date,{_BAR_NAMES}".replace(",", ";")
        ),
        _DAILY,
    ),
    "AM and PM": VendorBars(
        _two_rows(f"1/15/2024 {{}} AM,{_BAR}", "9:30:00|9:31:00", f"Date,{_BAR_NAMES}"), _MINUTELY
    ),
    "a date and time in digits": VendorBars(
        _two_rows(f"{{}},{_BAR}", "202401150930|202401150931", f"Date,{_BAR_NAMES}"), _MINUTELY
    ),
    "a whole time beside a date": VendorBars(
        _two_rows(f"2024-01-15,2024-01-15 {{}},{_BAR}", "09:30|09:31", f"Date,Time,{_BAR_NAMES}"),
        _MINUTELY,
    ),
    "a date with midnight beside a time": VendorBars(
        _two_rows(f"2024-01-15 00:00:00,{{}},{_BAR}", "09:30|09:31", f"Date,Time,{_BAR_NAMES}"),
        _MINUTELY,
    ),
}

VENDOR_TRADES = {
    "Binance": VendorTrade("7,10.5,0.25,2.625,1705311000123,True,True", ".123", "sell", 7),
    "Binance aggregated": VendorTrade("7,10.5,0.25,1,2,1705311000123456,false,true", ".123456", "buy", 7),
    "Binance futures": VendorTrade(
        "id,price,qty,quote_qty,time,is_buyer_maker\n7,10.5,0.25,2.625,1705311000123,false",
        ".123",
        "buy",
        7,
    ),
    "Finam": VendorTrade(
        "<TICKER>,<PER>,<DATE>,<TIME>,<LAST>,<VOL>,<ID>,<OPER>\nX,0,20240115,093000,10.5,0.25,7,S",
        "",
        "sell",
        7,
    ),
    "Tardis": VendorTrade(
        "exchange,symbol,timestamp,local_timestamp,id,side,price,amount\n"
        "bitmex,X,1705311000123456,1705311000223456,a1-b2,unknown,10.5,0.25",
        ".123456",
        None,
        None,
    ),
    "Databento": VendorTrade(
        "ts_recv,ts_event,rtype,publisher_id,instrument_id,action,side,depth,price,size,symbol\n"
        "2024-01-15T09:30:01.000000000Z,2024-01-15T09:30:00.123456789Z,0,1,7,T,A,0,10.500000000,0.25,X",
        ".123456789",
        "sell",
        None,
    ),
    "Bybit": VendorTrade(
        "timestamp,symbol,side,size,price\n1705311000.123456789,X,Buy,0.25,10.5",
        ".123456789",
        "buy",
        None,
    ),
    "OKX": VendorTrade(
        "instrument_name,trade_id,side,price,size,created_time\nX,7,buy,10.5,0.25,1705311000123",
        ".123",
        "buy",
        7,
    ),
    "Alpaca": VendorTrade(
        "t,x,p,s,c,i,z\n2024-01-15T09:30:00.123456789Z,V,10.5,0.25,@,7,C", ".123456789", None, 7
    ),
    "BitMEX": VendorTrade(
        "timestamp,symbol,side,size,price\n2024-01-15D09:30:00.123456000,X,Sell,0.25,10.5",
        ".123456",
        "sell",
        None,
    ),
    "Bloomberg": VendorTrade("time,type,value,size\n2024-01-15T09:30:00,TRADE,10.5,0.25", "", None, None),
    "Refinitiv": VendorTrade(
        "#RIC,Date[G],Time[G],GMT Offset,Type,Price,Volume\nX,15-JAN-2024,09:30:00.5,-5,Trade,10.5,0.25",
        ".5",
        None,
        None,
    ),
    "WRDS": VendorTrade(
        "DATE,TIME_M,SYM_ROOT,SYM_SUFFIX,SIZE,PRICE\n20240115,9:30:00.123456789,X,,0.25,10.5",
        ".123456789",
        None,
        None,
    ),
    "microseconds in digits": VendorTrade(
        "date,time,price,size\n20240115,093000123456,10.5,0.25",
        ".123456",
        None,
        None,
    ),
    "nanoseconds in digits": VendorTrade(
        "date,time,price,size\n20240115,093000123456789,10.5,0.25",
        ".123456789",
        None,
        None,
    ),
    "milliseconds in digits": VendorTrade(
        "date,time,price,size\n20240115,093000123,10.5,0.25", ".123", None, None
    ),
}
