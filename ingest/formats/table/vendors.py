"""What we know of particular vendors' files: headers that need a word of explanation, and headerless layouts.

This is data. A new vendor should need only an entry in VENDORS or LAYOUTS.
"""

import re
from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from ingest.formats.table.names import BAR_INITIALS


@dataclass(frozen=True)
class Vendor:
    """The conventions of a vendor whose files are known by their header."""

    required_keys: str
    """The name keys that are all in its header, with spaces between them."""
    renames: Mapping[str, str] = field(default_factory=dict)
    """The view's name for a column, by the vendor's name exactly as it is spelled."""
    absent_keys: str = ""
    """Name keys that show a header to be another's."""
    decimal_mark: str | None = None
    """The mark to take where the numbers leave it open."""
    blank_is_unchanged: bool = False
    """Whether a quote lists only the side that has changed."""
    whole_price_exponent: int = 0
    """A price with no decimal mark is a count of this power of ten."""
    a_means_sell: bool = False
    """Whether sides A and B are the aggressors of trades, where the columns would also fit depth."""

    def fits(self, name_keys: Set[str]) -> bool:
        return name_keys >= set(self.required_keys.split()) and name_keys.isdisjoint(self.absent_keys.split())


NO_VENDOR = Vendor(required_keys="")

_SINGLE_LETTERS = {
    "t": "ts",
    "T": "instrument",
    "S": "instrument",
    # DuckDB ignores case in names, so it tells t from T by a number.
    "t_1": "ts",
    "T_1": "instrument",
    "s_1": "size",
    "S_1": "instrument",
}
VENDORS = {
    "Polygon and Alpaca": Vendor("o h l c", BAR_INITIALS | _SINGLE_LETTERS),
    "Alpaca trades": Vendor("t x p s", _SINGLE_LETTERS | {"p": "price", "s": "size", "i": "trade_id"}),
    "Alpaca quotes": Vendor(
        "t bp bs ap as",
        _SINGLE_LETTERS | {"bp": "bid_price", "bs": "bid_size", "ap": "ask_price", "as": "ask_size"},
    ),
    "Bloomberg ticks": Vendor("time type value size", {"value": "price"}, absent_keys="price px last"),
    "Cboe": Vendor(
        "underlyingsymbol quotedatetime",
        {"underlying_symbol": "instrument", "quote_datetime": "ts"},
        absent_keys="strike expiration",
    ),
    "MOEX candles": Vendor("begin end open close", {"begin": "ts"}),
    "Xetra": Vendor(
        "mnemonic startprice maxprice minprice endprice",
        {"Mnemonic": "instrument", "StartPrice": "open", "MaxPrice": "high"}
        | {"MinPrice": "low", "EndPrice": "close"},
    ),
    "Databento": Vendor("tsevent rtype publisherid", whole_price_exponent=-9, a_means_sell=True),
    "MetaTrader 5 bars": Vendor("date tickvol vol spread", decimal_mark="."),
    "MetaTrader 5 ticks": Vendor("date time bid ask last volume", decimal_mark=".", blank_is_unchanged=True),
    "MetaStock ASCII and Finam": Vendor("ticker per date", decimal_mark="."),
}


def find_vendor(name_keys: Set[str]) -> Vendor:
    """Return the first vendor that a header fits, or else NO_VENDOR."""
    return next((vendor for vendor in VENDORS.values() if vendor.fits(name_keys)), NO_VENDOR)


# The kinds of cell by which a file with no header is known.
_CELL_PATTERNS = {
    "date": r"\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}",
    "clock": r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?",
    "datetime": r"(\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4})([ T]+\d[\d:.]+( ?[AP]M)?\S*)?|\d{12}|\d{14}",
    "dotted_date": r"\d{4}\.\d\d\.\d\d( \d\d:\d\d(:\d\d)?)?",
    "timeframe": r"[DWMQ]",
    "clock_digits": r"\d{3,6}",
    "to_seconds": r"\d{8} \d{6}",  # 20240115 093000, and below with its fraction
    "to_ms": r"\d{8} \d{9}",
    "to_100ns": r"\d{8} \d{6} \d{7}",
    "epoch": r"\d{10}|\d{13}|\d{16}|\d{19}",
    "num": r"[-+]?[$€£]?\d[\d.,]*([eE][-+]?\d+)?",
    "int": r"\d+",
    "bool": r"true|false",
    "symbol": r".*[A-Z].*",
}


@dataclass(frozen=True)
class Layout:
    """The columns of a file with no header, which is known by the look of its first row."""

    cell_kinds: str
    """A key of _CELL_PATTERNS for each cell, with spaces between them."""
    columns: str
    """The view's name for each column, or - for one that is not read."""
    decimal_mark: str | None = None
    """The mark to take where the numbers leave it open."""

    def fits(self, row: list[str]) -> bool:
        patterns = [_CELL_PATTERNS[kind] for kind in self.cell_kinds.split()]
        if len(patterns) != len(row):
            return False
        return all(
            re.fullmatch(pattern, cell, re.IGNORECASE) for pattern, cell in zip(patterns, row, strict=True)
        )


_BAR = "open high low close volume"
_BINANCE_TRADE = "trade_id price size - ts buyer_is_maker"
_BINANCE_AGGREGATE = "trade_id price size - - ts buyer_is_maker"
LAYOUTS = {
    "Binance klines": Layout("epoch num num num num num epoch num int num num num", f"ts {_BAR} - - - - - -"),
    "Binance trades": Layout("int num num num epoch bool bool", f"{_BINANCE_TRADE} -"),
    "Binance futures trades": Layout("int num num num epoch bool", _BINANCE_TRADE),
    "Binance aggTrades": Layout("int num num int int epoch bool bool", f"{_BINANCE_AGGREGATE} -"),
    "Binance futures aggTrades": Layout("int num num int int epoch bool", _BINANCE_AGGREGATE),
    "Kraken bars": Layout("epoch num num num num num int", f"ts {_BAR} -"),
    "MetaTrader and Kibot bars": Layout("date clock num num num num num", f"date time {_BAR}"),
    "bars with a time in digits": Layout("date clock_digits num num num num num", f"date time {_BAR}"),
    "bars with no volume": Layout("date clock num num num num", "date time open high low close"),
    "NinjaTrader and HistData bars": Layout("to_seconds num num num num num", f"ts {_BAR}", decimal_mark="."),
    "daily bars, and bars with one time": Layout("datetime num num num num num", f"ts {_BAR}"),
    "MetaTrader 5 chart": Layout("dotted_date num num num num int int", f"ts {_BAR} -"),
    "bars with an epoch": Layout("epoch num num num num num", f"ts {_BAR}"),
    "bars with a symbol": Layout("symbol datetime num num num num num", f"instrument ts {_BAR}"),
    "MetaStock ASCII": Layout(
        "symbol timeframe date num num num num num", f"instrument timeframe date {_BAR}"
    ),
    "Kibot trades": Layout("date clock num int", "date time price size"),
    "Kibot trades with quotes": Layout("date clock num num num int", "date time price - - size"),
    "NinjaTrader trades": Layout("to_seconds num int", "ts price size", decimal_mark="."),
    "NinjaTrader fine trades": Layout("to_100ns num int", "ts price size", decimal_mark="."),
    "NinjaTrader trades with quotes": Layout(
        "to_seconds num num num int", "ts price - - size", decimal_mark="."
    ),
    "NinjaTrader fine trades with quotes": Layout(
        "to_100ns num num num int", "ts price - - size", decimal_mark="."
    ),
    "HistData quotes": Layout("to_ms num num int", "ts bid_price ask_price -"),
    "TrueFX quotes": Layout("symbol datetime num num", "instrument ts bid_price ask_price"),
}
"""The first that fits is taken. A layout of bars fits only if the highs and lows are such."""
