"""The numbers of the QSH format, and the matrix in which the kernels pass its records.

numba bakes these into its cache but watches only a kernel's own file: after a change here, delete the cache.
"""

from enum import IntEnum

EPOCH_MS = 62_135_596_800_000  # 1970, in .NET's milliseconds since the year 1
TICKS_PER_MS = 10_000
DAY_MS = 86_400_000
# The times that fit nanoseconds since 1970: 1678 to 2261.
FIRST_MS, LAST_MS = EPOCH_MS - 9_214_560_000_000, EPOCH_MS + 9_214_560_000_000
GROWING_ESCAPE = 268_435_455

MAX_STRING_BYTES = 4 << 20
MAX_FRAME_LEVELS = 1 << 20
MAX_BOOK_LEVELS = 1 << 18


class Kind(IntEnum):
    """Stream types, as a stream header has them."""

    QUOTES = 0x10
    DEALS = 0x20
    OWN_ORDERS = 0x30
    OWN_TRADES = 0x40
    MESSAGES = 0x50
    AUX_INFO = 0x60
    ORD_LOG = 0x70


# The matrix has a row for each field and a column for each record; a Quotes frame has a record for each
# level. A stream's running state is a vector of the same fields. Kinds that never meet share a number.
STREAM, RECEIVED, PRESENT, TIME, ORDER_ID, PRICE, AMOUNT, DEAL_ID, OPEN_INTEREST = range(9)
FLAGS, REST, DEAL_PRICE, IS_TRADE = range(9, 13)  # OrdLog; OwnOrders has FLAGS too
LEVELS_LEFT = 9  # Quotes: in the frame, counting this one. 0 stands for a frame with none.
SIDE = 10  # Quotes: 1 ask, -1 bid, or 0 for the removal of a level that was not there
TURNED = 11  # Quotes: the side that this level was on until now, if that is the other one; else 0
LOCAL_TICKS, LEVEL = 4, 5  # Messages
ASK_TOTAL, BID_TOTAL, UPPER_LIMIT, LOWER_LIMIT, MARGIN, RATE = 4, 6, 7, 9, 10, 11  # AuxInfo
TEXT_LENGTH = 12  # Messages and AuxInfo
FIELDS = 13

# A state vector's further fields
LAST_TRADE_ID = IS_TRADE  # OrdLog
TIME_BASE, PRICE_BASE = 10, 11  # version 3

# The cursor: where a kernel stopped, and so where it goes on.
POSITION, RECORD, TEXT_END, CLOCK, IN_FRAME = range(5)
CURSOR_FIELDS = 5


class Stop(IntEnum):
    """Why a kernel returned. From OVERLONG on, the frame at POSITION is damaged."""

    NEEDS_BYTES = 0
    FULL = 1
    OVERLONG = 2
    BAD_STREAM = 3
    BAD_COUNT = 4
    BAD_TIME = 5
    LONG_TEXT = 6
    BAD_TEXT = 7


class Deal(IntEnum):
    """A Deals frame's first byte: the side, and which fields follow."""

    BUY = 1
    SELL = 2
    SIDE = 3
    TIME = 4
    ID = 8
    ORDER_ID = 16
    PRICE = 32
    AMOUNT = 64
    OPEN_INTEREST = 128


class Aux(IntEnum):
    """An AuxInfo frame's first byte."""

    TIME = 1
    ASK_TOTAL = 2
    BID_TOTAL = 4
    OPEN_INTEREST = 8
    PRICE = 16
    SESSION = 32
    RATE = 64
    TEXT = 128


class Log(IntEnum):
    """An OrdLog frame's first byte. The last four count only on a fill."""

    TIME = 1
    ORDER_ID = 2
    PRICE = 4
    AMOUNT = 8
    REST = 16
    DEAL_ID = 32
    DEAL_PRICE = 64
    OPEN_INTEREST = 128


class Flag(IntEnum):
    """The OrdLog flags that decide something here. sql/qsh.sql names them all."""

    NON_ZERO_REPL_ACT = 1
    FLOW_START = 2
    ADD = 4
    FILL = 8
    BUY = 16
    SELL = 32
    QUOTE = 128
    NON_SYSTEM = 512
    END_OF_TRANSACTION = 1024
    CANCELED = 8192


# Trades and the book take a record only if, of these flags, it has just BUY or just SELL.
SIDE_OR_EXCLUDED = Flag.BUY | Flag.SELL | Flag.NON_SYSTEM | Flag.NON_ZERO_REPL_ACT
ALL_CANCELLED = 1  # the OwnOrders flag of a frame with no fields

# AuxInfo fields of one encoding, in the order of a frame, each with its bit.
AUX_RELATIVE = (
    (Aux.ASK_TOTAL.value, ASK_TOTAL),
    (Aux.BID_TOTAL.value, BID_TOTAL),
    (Aux.OPEN_INTEREST.value, OPEN_INTEREST),
    (Aux.PRICE.value, PRICE),
)
AUX_DOUBLES = ((Aux.SESSION.value, MARGIN), (Aux.RATE.value, RATE))
