"""Where a kernel stopped, and why. The next call goes on from there.

numba bakes these into its cache but watches only a kernel's own file: after a change here, delete the cache.
"""

from dataclasses import dataclass
from dataclasses import fields as dataclass_fields
from enum import IntEnum

import numpy as np

from ingest.formats.qsh.layout import TICKS_PER_MS


@dataclass
class Cursor:
    """The fields of a cursor. The one that `new_cursor` makes is a numpy record, which numba can change."""

    position: int
    """The offset of the next frame in the bytes being decoded."""
    record_count: int
    """How many records have been decoded into the matrix."""
    text_end: int
    """How much of the text buffer has been filled, when decoding, or used, when encoding."""
    clock: int
    """The time that the next frame's counts from, as milliseconds since the year 1."""
    in_frame: int
    """Whether the encoder is between two levels of one Quotes frame."""


_CURSOR_DTYPE = np.dtype([(field.name, np.int64) for field in dataclass_fields(Cursor)], align=True)


def new_cursor(recorded_ticks: int) -> Cursor:
    """Return a cursor before a file's first frame, whose time counts from the header's recording time."""
    cursor = np.zeros(1, _CURSOR_DTYPE).view(np.recarray)[0]
    cursor.clock = recorded_ticks // TICKS_PER_MS
    return cursor


class Stop(IntEnum):
    """Why a decoding kernel returned."""

    NEEDS_BYTES = 0
    OUTPUT_FULL = 1
    # The rest say how the frame at the cursor's position is damaged.
    OVERLONG_NUMBER = 2
    BAD_STREAM = 3
    BAD_LEVEL_COUNT = 4
    BAD_TIME = 5
    TEXT_TOO_LONG = 6
    TEXT_NOT_UTF8 = 7
