"""What vendors call their columns, and the words that they write in them. A new spelling is one word here."""

import re
import unicodedata
from functools import lru_cache


def _word_lists(**lists: str) -> dict[str, tuple[str, ...]]:
    return {name: tuple(words.split()) for name, words in lists.items()}


# Column names. All are spelled as `name_key` gives them.

NAMES = _word_lists(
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
    is_snapshot="issnapshot",
)
"""For each column that we read, the names that it goes by. Where a file has two, the earlier is taken."""
BAR_INITIALS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}
VAGUE_NAMES = frozenset({"direction", "bs", "type", "action", "event", "eventtype"})
"""Names that mean a side or an action only if the cells say so."""
BAR_START_NAMES = ("unixns", "ts", "opentime", "opentimestamp", "timeopen")
"""Names for the time of a bar, which are preferred to a `timestamp` that may be its close."""
TICK_COUNT_NAMES = ("tickvolume", "tickvol")
"""Names of the column that stands in for a volume of 0 throughout, as MetaTrader has for currencies."""
ROW_TYPE_NAMES = (
    "action", "type", "event", "eventtype", "ticktype", "updatetype", "msgtype", "messagetype", "kind"
)  # fmt: skip
"""Names of columns that may say what kind of thing each row is."""
BOOK_NAMES = (
    "issnapshot", "updateid", "firstupdateid", "lastupdateid", "finalupdateid",
    "level", "pricelevel", "booklevel", "isbid", "isask",
)  # fmt: skip
"""Names of columns that levels of a book have, and trades seldom do."""
FOLDERS = ("instrument", "symbol", "ticker", "sym", "pair", "ric", "isin", "secid")
"""Names by which a folder such as `symbol=AAPL` stands for the instrument's column."""
SKIPPED = ("", "-", "_")
"""Names that mark a column as not to be read, in --columns and in a layout."""

UNIT_SUFFIX = re.compile(
    r"(?:\s*[(\[]|\s+(?=[ECP]T$))"  # an opening bracket, which ET, CT and PT can do without
    r"(?P<unit>[$€£¥₽₹]|(?!ADJ)[A-Z]{3,4}|[ECP]T|G|ms|s|ns|us|\w+/\w+|(?:UTC|GMT)[-+][\d:]+)"
    r"(?:[)\]]|(?<= [ECP]T))$"
)
"""The currency, time unit or zone at the end of a name, as in `Close (USD)` or `Time ET`."""
ZONE_ABBREVIATIONS = {
    "UTC": "UTC",
    "GMT": "UTC",
    "G": "UTC",
    "ET": "America/New_York",
    "CT": "America/Chicago",
    "PT": "America/Los_Angeles",
}
"""The zones that such a suffix can name. EST is not one, since many mean New York's time all year by it."""
SYMBOL_PREFIXED = re.compile(
    r"(?!(?:BID|ASK|MID|ADJ)\.)(?P<symbol>[A-Z0-9^][A-Z0-9.=^-]*)\.(?P<name>Open|High|Low|Close|Volume)"
)
"""A name such as `AAPL.Open`, which R's quantmod writes."""
_PLACEHOLDER_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__|level_\d|column0|[iI]ndex")
_NUMBERING = re.compile(r"^\d+[a-z]?\. ")


@lru_cache(maxsize=1024)
def name_key(name: str) -> str:
    """Return a name without its case, punctuation, numbering (`1. open`) or unit (`Close (USD)`).

    The key is empty for a name that pandas or DuckDB made up for a column that had none.
    """
    name = unicodedata.normalize("NFKC", name).strip()
    if _PLACEHOLDER_NAME.fullmatch(name):
        return ""
    name = UNIT_SUFFIX.sub("", name) or name
    name = _NUMBERING.sub("", name)
    return re.sub(r"[^\w%]|_", "", name.casefold())


def is_known(name: str) -> bool:
    """Return whether a name is that of a column that we read."""
    return name in BAR_INITIALS or any(name_key(name) in spellings for spellings in NAMES.values())


# Words in cells, in lower case. Each mapping goes from a view's own word to the ways in which it is spelled.

MISSING_VALUES = ("", "null", "nan", "n/a", "na", "#n/a", "none", "nat", "<na>", "-", "--", "\\n")
"""What stands for a missing number or time. A symbol is never missing: NA is a bank."""
AGGRESSORS = _word_lists(buy="buy b buyer bought 1 +1", sell="sell s a seller sold -1")
NO_AGGRESSOR = (*MISSING_VALUES, "n", "unknown", "undefined")
BOOK_SIDES = _word_lists(bid="bid bids b buy", ask="ask asks a offer sell s")
BUYER_IS_MAKER = _word_lists(sell="true t 1", buy="false f 0")
IS_SNAPSHOT = _word_lists(true="true t 1 yes y", false="false f 0 no n")
ACTIONS = _word_lists(
    add="add a new insert",
    cancel="cancel c delete d remove cancelled canceled",
    fill="fill f filled execute executed e",
)
BASES = {basis: (basis,) for basis in ("trade", "bid", "ask", "fixing", "settlement", "auction")}
TIMEFRAMES = {
    "tick": ("0", "t", "tick", "ticks"),
    "1h": ("h", "hour", "hourly"),
    "1d": ("d", "day", "daily"),
    "1w": ("w", "week", "weekly"),
    "1mo": ("m", "month", "monthly"),
    "3mo": ("q", "quarter", "quarterly"),
    "12mo": ("y", "a", "year", "yearly", "annual"),
}
NO_TIMEFRAME = ("", "i")  # MetaStock's "intraday" does not say how long
ROW_TYPES = _word_lists(
    trade="trade trades fill filled execute executed",
    quote="quote quotes q bid bids ask asks offer bbo nbbo mid bestbid bestask",
    correction="correction settle settlement",
    amendment="cancel cancelled canceled cancellation correction bust busted clear reset",
    add="add modify",
    delete="delete deleted del remove removed",
    snapshot="snapshot snap",
    level_update="set delta",
)
"""The words that tell each kind of row, in a column with one of ROW_TYPE_NAMES."""
ORDER_ACTION_LETTERS = ("a", "c", "d", "m", "r")
MODIFY_ACTIONS = ("m", "modify", "modified", "amend", "replace")
NON_ORDER_ACTIONS = ("t", "trade", "clear")
"""Actions of the rows in an order log that are about no one order."""
DATABENTO_NON_ORDER_ACTIONS = ("r", "n")
"""Databento's letters for a clear and for no action. Others mean a replacement and a new order by them."""
DATABENTO_NAMES = ("tsevent", "rtype", "publisherid")
