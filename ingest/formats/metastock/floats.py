"""Microsoft Binary Format, in bulk: an exponent byte (0 for zero), the sign, and 23 bits of mantissa."""

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_arrow, to_numpy

BIAS = 129
LARGEST = float.fromhex("0x1.fffffep126")
_EXPONENTS = np.arange(256)
_UNIT = np.where(_EXPONENTS > 0, 2.0 ** (_EXPONENTS - BIAS - 23), 0)  # the mantissa's last place
# By exponent, the most decimals whose steps are still wider than that last place.
_DECIMALS = np.ceil(-np.log10(np.where(_UNIT > 0, _UNIT, 0.5))).astype(int) - 1
# A double holds a mantissa times 10**12 exactly. NaN sends other sizes the slow way.
_SCALE = np.where((_DECIMALS >= 0) & (_DECIMALS < 12), 10.0**_DECIMALS, np.nan)
_SIGNED_UNIT = np.column_stack([_UNIT, -_UNIT]).ravel()
_SMALLEST_IEEE = 3  # below this exponent, a 32-bit IEEE float has fewer bits


def exact(words: Vector) -> Vector:
    return ((words & 0x7F_FFFF) | 0x80_0000) * _SIGNED_UNIT.take(words >> 23) + 0.0


def shortest(words: Vector) -> Vector:
    """The shortest decimal that gives the same float: 0.57, not 0.5699999928.

    On a decimal grid wider than the floats' own, at most one point gives the float, and any shorter decimal
    is such a point. Failing that, the nearest point on the next finer grid does.
    """
    values, scale = exact(words), _SCALE.take(words >> 24)
    floats, decimals = values.astype(np.float32), np.rint(values * scale) / scale
    if (missed := decimals.astype(np.float32) != floats).any():
        decimals[missed] = np.rint(values[missed] * (finer := scale[missed] * 10)) / finer
        if (missed := decimals.astype(np.float32) != floats).any():
            spelled = to_numpy(to_arrow(floats[missed], pa.float32()).cast(pa.string()).cast(pa.float64()))
            decimals[missed] = np.where(words[missed] >> 24 < _SMALLEST_IEEE, values[missed], spelled)
    return decimals


def encode(values: Vector) -> Vector:
    """The nearest floats. No value may be beyond LARGEST."""
    fraction, exponent = np.frexp(values)
    fraction, carry = np.frexp(np.rint(fraction * 2**24))
    exponent = exponent.astype(np.int64) + carry - 24 + BIAS - 1
    words = exponent << 24 | (values < 0) << 23 | (np.abs(fraction) * 2**24).astype(np.int64) & 0x7F_FFFF
    return np.where((values != 0) & (exponent > 0), words, 0).astype("<u4")
