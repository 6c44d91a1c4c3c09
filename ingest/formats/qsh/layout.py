"""The constants of the QSH format, and the limits that we put on a file.

numba bakes these into its cache but watches only a kernel's own file: after a change here, delete the cache.
"""

from enum import IntEnum

# Times in a file are .NET's: they count from the year 1, in milliseconds or in ticks of 100 ns.
UNIX_EPOCH_MS = 62_135_596_800_000
TICKS_PER_MS = 10_000
MS_PER_SECOND = 1000
DAY_MS = 86_400_000
# The times that fit nanoseconds since 1970: 1678 to 2261.
EARLIEST_MS = UNIX_EPOCH_MS - 9_214_560_000_000
LATEST_MS = UNIX_EPOCH_MS + 9_214_560_000_000

# LEB128 has seven bits of a number in each byte, lowest first.
LEB_BITS = 0x7F
LEB_CONTINUES = 0x80
LEB_SIGN = 0x40  # in the last byte of a signed number
# A "growing" number is an unsigned difference from the last. This one says that a signed difference follows.
GROWING_ESCAPE = 268_435_455

MAX_STREAMS = 255
MAX_STRING_BYTES = 4 << 20
MAX_FRAME_LEVELS = 1 << 20
MAX_BOOK_LEVELS = 1 << 18


class StreamType(IntEnum):
    """The first byte of a stream's header."""

    QUOTES = 0x10
    DEALS = 0x20
    OWN_ORDERS = 0x30
    OWN_TRADES = 0x40
    MESSAGES = 0x50
    AUX_INFO = 0x60
    ORD_LOG = 0x70


class DealBit(IntEnum):
    """A Deals frame's first byte, which has the side and says which fields follow."""

    BUY = 1
    SELL = 2
    SIDE_MASK = 3
    TIME = 4
    DEAL_ID = 8
    ORDER_ID = 16
    PRICE = 32
    AMOUNT = 64
    OPEN_INTEREST = 128


class AuxBit(IntEnum):
    """An AuxInfo frame's first byte, which says which fields follow."""

    TIME = 1
    ASK_TOTAL = 2
    BID_TOTAL = 4
    OPEN_INTEREST = 8
    PRICE = 16
    SESSION = 32  # the upper limit, the lower limit and the margin
    RATE = 64
    TEXT = 128


class OrdLogBit(IntEnum):
    """An OrdLog frame's first byte, which says which fields follow. The last four count only on a fill."""

    TIME = 1
    ORDER_ID = 2
    PRICE = 4
    AMOUNT = 8
    REST = 16
    DEAL_ID = 32
    DEAL_PRICE = 64
    OPEN_INTEREST = 128


class OrderFlag(IntEnum):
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
    CANCELED_GROUP = 16384


# Trades and the book take a record only if, of these flags, it has just BUY or just SELL.
SIDE_OR_EXCLUDED = OrderFlag.BUY | OrderFlag.SELL | OrderFlag.NON_SYSTEM | OrderFlag.NON_ZERO_REPL_ACT
ALL_CANCELLED = 1  # the OwnOrders flag of a frame with no fields
