"""The matrix of int64 in which the kernels pass records, and the row that each field has in it.

`records[fields.PRICE]` is every record's price, and `records[:, index]` is one record. A frame is one record,
except that a Quotes frame has a record for each level. Stream types that never meet share a row.

A stream's state is a vector of the same fields. It has the last value of each, which the next frame counts
from or carries over.

numba bakes these into its cache but watches only a kernel's own file: after a change here, delete the cache.
"""

import numpy as np

from ingest.common.arrays import Vector, empty
from ingest.formats.qsh.layout import AuxBit

COUNT = 13

STREAM = 0  # its number in the header
FRAME_TIME = 1  # in UTC, as milliseconds since 1970
PRESENT = 2  # the frame's first byte
EXCHANGE_TIME = 3  # on the exchange's wall clock, as milliseconds since the year 1
ORDER_ID = 4
PRICE = 5  # in ticks
AMOUNT = 6
DEAL_ID = 7
OPEN_INTEREST = 8

# OrdLog
FLAGS = 9  # OwnOrders has it too
REST = 10
DEAL_PRICE = 11
IS_TRADE = 12

# Quotes
LEVELS_LEFT = 9  # in the frame, counting this one; 0 stands for a frame with none
SIDE = 10  # ASK_SIDE, BID_SIDE, or 0 for the removal of a level that was not there
FORMER_SIDE = 11  # the side that this level was on until now, if that is the other one; else 0

# Messages
LOCAL_TICKS = 4
MESSAGE_LEVEL = 5
TEXT_LENGTH = 12  # AuxInfo has it too. The text itself is in a buffer beside the matrix.

# AuxInfo
ASK_TOTAL = 4
BID_TOTAL = 6
UPPER_LIMIT = 7
LOWER_LIMIT = 9
MARGIN = 10  # the bits of a double
RATE = 11  # the bits of a double

# Only in a stream's state
LAST_TRADE_ID = 12  # OrdLog
TIME_BASE = 10  # version 3
PRICE_BASE = 11  # version 3

# The values of SIDE, which are the signs that a level's AMOUNT has.
ASK_SIDE = 1
BID_SIDE = -1

# AuxInfo fields of one encoding, in the order of a frame, each after the bit that announces it.
AUX_RELATIVE = (
    (AuxBit.ASK_TOTAL.value, ASK_TOTAL),
    (AuxBit.BID_TOTAL.value, BID_TOTAL),
    (AuxBit.OPEN_INTEREST.value, OPEN_INTEREST),
    (AuxBit.PRICE.value, PRICE),
)
AUX_DOUBLES = ((AuxBit.SESSION.value, MARGIN), (AuxBit.RATE.value, RATE))


def empty_records(count: int) -> Vector:
    """Return a matrix with room for `count` records, whose contents are undefined."""
    return empty(COUNT * count, np.int64).reshape(COUNT, count)


def zeroed_records(count: int) -> Vector:
    """Return a matrix of `count` records, all zero."""
    records = empty_records(count)
    records.fill(0)
    return records


def initial_states(stream_count: int) -> Vector:
    """Return each stream's state before its first frame, a row for each stream."""
    return np.zeros((stream_count, COUNT), np.int64)
