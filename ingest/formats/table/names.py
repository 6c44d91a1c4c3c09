"""What vendors call their columns, and how they lay them out. A new vendor should need only a line here."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache


def _each(**lists: str) -> dict[str, tuple[str, ...]]:
    return {name: tuple(words.split()) for name, words in lists.items()}


# Spelled as `key` gives them. Where a file has two of one list, the earlier is taken.
NAMES = _each(
    instrument="instrument symbol ticker sym tickersymbol tradingsymbol symbolname instrumentname secid "
    "tckrsymb symroot seccode tscode stockcode securitycode pair currencypair productid contract security "
    "stock asset ric instrumentid symbolid securityid code name isin",
    ts="unixns ts tsevent timestamp datetime opentime opentimestamp unix unixtime unixtimestamp epoch "
    "epochtime timemsc time tradetime transacttime transactiontime eventtime exchangetime exchangetimestamp "
    "timeexchange siptimestamp windowstart starttime timeperiodstart bartime timeopen gmttime utctime "
    "timeutc datetimeutc timestamputc utc localtime timestampms timestampus timestampns timems tsms tsns "
    "dateandtime executedat timeofday dt timem ratedatetime createdtime",
    date="date dtyyyymmdd yyyymmdd tradedate tradingdate tradingday quotedate dateutc dates traddt day",
    suffix="symsuffix",
    ts_recv="tsrecv localtimestamp recvtime receivetime receivedtime received receivedat receipttimestamp",
    timeframe="timeframe per interval period tf resolution",
    basis="basis",
    open="open openprice priceopen openingprice pxopen opnpric",
    high="high highprice pricehigh pxhigh hghpric",
    low="low lowprice pricelow pxlow lwpric",
    close="close closeprice priceclose closingprice closelast clspric last lastprice pxlast latest price",
    volume="volume realvolume vol totalvolume totalvol tradedvolume volumetraded basevolume volumefrom "
    "tottrdqty ttltradgvol sharestraded noofshares numberofshares tradevolume pxvolume tickvolume tickvol",
    open_interest="openinterest openint opnintrst oi",
    price="price tradeprice px last lastprice",
    size="size tradesize lastsize qty quantity lastqty sz shares volumereal volume vol basevolume amount",
    side="side aggressor aggressorside takerside buysell oper direction bs type action",
    buyer_is_maker="buyerismaker isbuyermaker buyermaker",
    trade_id="tradeid aggtradeid tradeno trdmatchid tid id",
    bid_price="bidprice bid bestbid bestbidprice bidpx bidpx00 bidprice1 bid1 pxbid ratebid",
    bid_size="bidsize bidqty bidquantity bestbidqty bestbidsize bidsz bidsz00 bidsize1 bidvolume bidvol "
    "bidamount bidsiz",
    ask_price="askprice ask bestask bestaskprice askpx askpx00 askprice1 ask1 offer offerprice pxask rateask",
    ask_size="asksize askqty askquantity bestaskqty bestasksize asksz asksz00 asksize1 askvolume askvol "
    "askamount offersize asksiz",
    action="action event eventtype type",
    order_id="orderid orderno orderref id",
)
VAGUE = frozenset({"direction", "bs", "type", "action", "event", "eventtype"})
"""Names that mean a side or an action only if the cells say so."""
OPENING = ("unixns", "ts", "opentime", "opentimestamp", "timeopen")
"""The time of a bar, before a `timestamp` that may be its close."""
TICK_COUNTS = ("tickvolume", "tickvol")
"""The volume of bars whose own is 0 throughout, as MetaTrader has it for currencies."""
FOLDERS = ("instrument", "symbol", "ticker", "sym", "pair", "ric", "isin", "secid")
"""A folder such as `symbol=AAPL` stands for a column."""
KINDS = ("action", "type", "event", "eventtype", "ticktype", "updatetype", "msgtype", "messagetype", "kind")
"""Columns that may say what kind of thing each row is."""
SKIPPED = ("", "-", "_")
"""In --columns and in a layout, a column that is not read."""

NOTHING = ("", "null", "nan", "n/a", "na", "#n/a", "none", "nat", "<na>", "-", "--", "\\n")
"""What stands for a missing number or time, in lower case. A symbol is never missing: NA is a bank."""

# For each value of a view's column, its spellings in lower case.
AGGRESSORS = _each(buy="buy b buyer bought 1 +1", sell="sell s a seller sold -1")
NO_AGGRESSOR = (*NOTHING, "n", "unknown", "undefined")
BOOK_SIDES = _each(bid="bid bids b buy", ask="ask asks a offer sell s")
BUYER_IS_MAKER = _each(sell="true t 1", buy="false f 0")
ACTIONS = _each(
    add="add a new insert",
    cancel="cancel c delete d remove cancelled canceled",
    fill="fill f filled execute executed e",
)
# Words in a column of KINDS.
EVENTS = _each(
    trade="trade trades fill filled execute executed",
    quote="quote quotes q bid bids ask asks offer bbo nbbo mid bestbid bestask",
    correction="correction settle settlement",
    amendment="cancel cancelled canceled cancellation correction bust busted clear reset",
    add="add modify",
    delete="delete deleted del remove removed",
)
ORDER_LETTERS = ("a", "c", "d", "m", "r")
ZONES = {
    "UTC": "UTC",
    "GMT": "UTC",
    "G": "UTC",
    "ET": "America/New_York",
    "CT": "America/Chicago",
    "PT": "America/Los_Angeles",
}
"""As in `Time (ET)`. EST is not here, since many who write it mean New York's time all year."""
BASES = {basis: (basis,) for basis in ("trade", "bid", "ask", "fixing", "settlement", "auction")}
PERIODS = {
    "tick": ("0", "t", "tick", "ticks"),
    "1h": ("h", "hour", "hourly"),
    "1d": ("d", "day", "daily"),
    "1w": ("w", "week", "weekly"),
    "1mo": ("m", "month", "monthly"),
    "3mo": ("q", "quarter", "quarterly"),
    "12mo": ("y", "a", "year", "yearly", "annual"),
}
NO_PERIOD = ("", "i")  # MetaStock's "intraday" does not say how long


@dataclass(frozen=True)
class Vendor:
    """A header that says more than its names do."""

    has: str
    """Keys that are all in the header."""
    means: Mapping[str, str] = field(default_factory=dict)
    """Names as they are spelled, and the view's name for each."""
    decimal: str | None = None
    """The decimal mark, where the numbers leave it open."""
    lacks: str = ""
    """Keys that are not in the header."""
    blank_is_unchanged: bool = False
    """A quote lists only the side that has changed."""
    whole_price_exponent: int = 0
    """A price with no decimal mark is a count of this power of ten."""
    is_trades: bool = False
    """Sides A and B are aggressors, where the columns would also fit depth."""


_INITIALS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}
# DuckDB tells t from T by a number.
_LETTERS = {"t": "ts", "T": "instrument", "S": "instrument", "t_1": "ts", "T_1": "instrument"}
_LETTERS |= {"s_1": "size", "S_1": "instrument"}
VENDORS = {
    "Polygon and Alpaca": Vendor("o h l c", _INITIALS | _LETTERS),
    "Alpaca trades": Vendor("t x p s", _LETTERS | {"p": "price", "s": "size", "i": "trade_id"}),
    "Alpaca quotes": Vendor(
        "t bp bs ap as", _LETTERS | {"bp": "bid_price", "bs": "bid_size", "ap": "ask_price", "as": "ask_size"}
    ),
    "Bloomberg ticks": Vendor("time type value size", {"value": "price"}, lacks="price px last"),
    "Cboe": Vendor(
        "underlyingsymbol quotedatetime",
        {"underlying_symbol": "instrument", "quote_datetime": "ts"},
        lacks="strike expiration",
    ),
    "MOEX candles": Vendor("begin end open close", {"begin": "ts"}),
    "Xetra": Vendor(
        "mnemonic startprice maxprice minprice endprice",
        {"Mnemonic": "instrument", "StartPrice": "open", "MaxPrice": "high"}
        | {"MinPrice": "low", "EndPrice": "close"},
    ),
    "Databento": Vendor("tsevent rtype publisherid", whole_price_exponent=-9, is_trades=True),
    "MetaTrader 5 bars": Vendor("date tickvol vol spread", decimal="."),
    "MetaTrader 5 ticks": Vendor("date time bid ask last volume", decimal=".", blank_is_unchanged=True),
    "MetaStock ASCII and Finam": Vendor("ticker per date", decimal="."),
}

_CELLS = {
    "day": r"\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}",
    "clock": r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?",
    "moment": r"(\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4})([ T]+\d[\d:.]+( ?[AP]M)?\S*)?|\d{12}|\d{14}",
    "dotted": r"\d{4}\.\d\d\.\d\d( \d\d:\d\d(:\d\d)?)?",
    "period": r"[DWMQ]",
    "digits": r"\d{3,6}",
    "second": r"\d{8} \d{6}",
    "milli": r"\d{8} \d{9}",
    "tenth_micro": r"\d{8} \d{6} \d{7}",
    "epoch": r"\d{10}|\d{13}|\d{16}|\d{19}",
    "n": r"[-+]?[$€£]?\d[\d.,]*([eE][-+]?\d+)?",
    "whole": r"\d+",
    "truth": r"true|false",
    "word": r".*[A-Z].*",
}


@dataclass(frozen=True)
class Layout:
    """A file with no header. Bars are taken only if their highs and lows are such."""

    cells: str
    """The kind of each cell."""
    columns: str
    decimal: str | None = None

    def fits(self, row: list[str]) -> bool:
        kinds = self.cells.split()
        return len(kinds) == len(row) and all(
            re.fullmatch(_CELLS[kind], cell, re.IGNORECASE) for kind, cell in zip(kinds, row, strict=True)
        )


_BAR = "open high low close volume"
_BINANCE_TRADE = "trade_id price size - ts buyer_is_maker"
_BINANCE_AGGREGATE = "trade_id price size - - ts buyer_is_maker"
LAYOUTS = {
    "Binance klines": Layout("epoch n n n n n epoch n whole n n n", f"ts {_BAR} - - - - - -"),
    "Binance trades": Layout("whole n n n epoch truth truth", f"{_BINANCE_TRADE} -"),
    "Binance futures trades": Layout("whole n n n epoch truth", _BINANCE_TRADE),
    "Binance aggTrades": Layout("whole n n whole whole epoch truth truth", f"{_BINANCE_AGGREGATE} -"),
    "Binance futures aggTrades": Layout("whole n n whole whole epoch truth", _BINANCE_AGGREGATE),
    "Kraken bars": Layout("epoch n n n n n whole", f"ts {_BAR} -"),
    "MetaTrader and Kibot bars": Layout("day clock n n n n n", f"date time {_BAR}"),
    "bars with a time in digits": Layout("day digits n n n n n", f"date time {_BAR}"),
    "bars with no volume": Layout("day clock n n n n", "date time open high low close"),
    "NinjaTrader and HistData bars": Layout("second n n n n n", f"ts {_BAR}", "."),
    "daily bars, and bars with one time": Layout("moment n n n n n", f"ts {_BAR}"),
    "MetaTrader 5 chart": Layout("dotted n n n n whole whole", f"ts {_BAR} -"),
    "bars with an epoch": Layout("epoch n n n n n", f"ts {_BAR}"),
    "bars with a symbol": Layout("word moment n n n n n", f"instrument ts {_BAR}"),
    "MetaStock ASCII": Layout("word period day n n n n n", f"instrument timeframe date {_BAR}"),
    "Kibot trades": Layout("day clock n whole", "date time price size"),
    "Kibot trades with quotes": Layout("day clock n n n whole", "date time price - - size"),
    "NinjaTrader trades": Layout("second n whole", "ts price size", "."),
    "NinjaTrader fine trades": Layout("tenth_micro n whole", "ts price size", "."),
    "NinjaTrader trades with quotes": Layout("second n n n whole", "ts price - - size", "."),
    "NinjaTrader fine trades with quotes": Layout("tenth_micro n n n whole", "ts price - - size", "."),
    "HistData quotes": Layout("milli n n whole", "ts bid_price ask_price -"),
    "TrueFX quotes": Layout("word moment n n", "instrument ts bid_price ask_price"),
}

UNIT = re.compile(
    r"(?:\s*[(\[]|\s+(?=[ECP]T$))"
    r"([$€£¥₽₹]|(?!ADJ)[A-Z]{3,4}|[ECP]T|G|ms|s|ns|us|\w+/\w+|(?:UTC|GMT)[-+][\d:]+)(?:[)\]]|(?<= [ECP]T))$"
)
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__|level_\d|column0|[iI]ndex")
PREFIXED = re.compile(r"(?!(?:BID|ASK|MID|ADJ)\.)([A-Z0-9^][A-Z0-9.=^-]*)\.(Open|High|Low|Close|Volume)")
"""R's quantmod puts the symbol before each name."""


@lru_cache(maxsize=1024)
def key(name: str) -> str:
    """A name without its case, brackets, spaces, numbering (`1. open`) or unit (`Close (USD)`)."""
    name = unicodedata.normalize("NFKC", name).strip()
    if _UNNAMED.fullmatch(name):
        return ""
    name = re.sub(r"^\d+[a-z]?\. ", "", UNIT.sub("", name) or name)
    return re.sub(r"[^\w%]|_", "", name.casefold())


def is_known(name: str) -> bool:
    return name in _INITIALS or any(key(name) in names for names in NAMES.values())
