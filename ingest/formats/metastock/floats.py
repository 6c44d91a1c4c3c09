"""Microsoft Binary Format floats, for whole arrays.

From the top bit down, a 32-bit word has 8 bits of exponent (0 for zero), the sign, and 23 bits of mantissa.
"""

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_arrow, to_numpy

WORD_BYTES = 4
LARGEST = float.fromhex("0x1.fffffep126")
_BIAS = 129
_SIGN_SHIFT = 23
_EXPONENT_SHIFT = 24
_MANTISSA_BITS = 23
_MANTISSA_MASK = (1 << _MANTISSA_BITS) - 1
_IMPLIED_BIT = 1 << _MANTISSA_BITS
_PRECISION = _MANTISSA_BITS + 1
_SMALLEST_IEEE_EXPONENT = 3  # below this, a 32-bit IEEE float has fewer bits

# Tables with an entry for each exponent.
_EXPONENTS = np.arange(256)
_LAST_PLACE = np.where(_EXPONENTS > 0, 2.0 ** (_EXPONENTS - _BIAS - _MANTISSA_BITS), 0)
# The most decimals whose steps are still wider than the mantissa's last place.
_DECIMALS = np.ceil(-np.log10(np.where(_LAST_PLACE > 0, _LAST_PLACE, 0.5))).astype(int) - 1
# A double holds a mantissa times 10**12 exactly. NaN sends other sizes the slow way.
_DECIMAL_SCALE = np.where((_DECIMALS >= 0) & (_DECIMALS < 12), 10.0**_DECIMALS, np.nan)
# This one has an entry for each exponent and sign.
_SIGNED_LAST_PLACE = np.column_stack([_LAST_PLACE, -_LAST_PLACE]).ravel()


def exact(words: Vector) -> Vector:
    """Return each word's exact value as a double."""
    mantissas = (words & _MANTISSA_MASK) | _IMPLIED_BIT
    return mantissas * _SIGNED_LAST_PLACE.take(words >> _SIGN_SHIFT) + 0.0  # which turns -0.0 into 0.0


def shortest(words: Vector) -> Vector:
    """Return the shortest decimal that gives each word: 0.57, not 0.5699999928.

    On a decimal grid wider than the floats' own, at most one point gives the float, and any shorter decimal
    is such a point. Failing that, the nearest point on the next finer grid does.
    """
    values = exact(words)
    singles = values.astype(np.float32)
    scale = _DECIMAL_SCALE.take(words >> _EXPONENT_SHIFT)
    decimals = np.rint(values * scale) / scale
    missed = decimals.astype(np.float32) != singles
    if not missed.any():
        return decimals

    finer_scale = scale[missed] * 10
    decimals[missed] = np.rint(values[missed] * finer_scale) / finer_scale
    missed = decimals.astype(np.float32) != singles
    if not missed.any():
        return decimals

    # The slow way: Arrow prints a float as its shortest decimal.
    printed = to_arrow(singles[missed], pa.float32()).cast(pa.string())
    is_tiny = words[missed] >> _EXPONENT_SHIFT < _SMALLEST_IEEE_EXPONENT
    decimals[missed] = np.where(is_tiny, values[missed], to_numpy(printed.cast(pa.float64())))
    return decimals


def encode(values: Vector) -> Vector:
    """Return the word that is nearest to each value. No value may be beyond LARGEST."""
    fractions, exponents = np.frexp(values)
    # Rounding may carry into one more bit, so the rounded mantissa is taken apart again.
    fractions, bit_counts = np.frexp(np.rint(fractions * 2**_PRECISION))
    # frexp's fractions start at 0.5, and a word's at 1.
    exponents = exponents.astype(np.int64) + bit_counts + (_BIAS - _PRECISION - 1)
    mantissas = (np.abs(fractions) * 2**_PRECISION).astype(np.int64) & _MANTISSA_MASK
    words = (exponents << _EXPONENT_SHIFT) | ((values < 0) << _SIGN_SHIFT) | mantissas
    return np.where((values != 0) & (exponents > 0), words, 0).astype("<u4")
