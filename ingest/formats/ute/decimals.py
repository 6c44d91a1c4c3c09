"""Encode numbers as m30 or m62, uterus's decimals of 32 and 64 bits. sql/ute.sql decodes them.

The top two bits choose a power of ten: -8, -4, 0 or 4. The rest is a signed mantissa.
"""

from typing import NamedTuple

import numpy as np

from ingest.common.arrays import Vector

M30, M62 = 30, 62  # the bits of the mantissa
_POWERS = (-8, -4, 0, 4)  # by the value of the top two bits
_EXACT_PREFERENCE = (-4, -8, 0, 4)  # `ute` itself prefers four decimals


class EncodedDecimals(NamedTuple):
    words: Vector
    fits: Vector
    """Which values are within the range. The others' words are 0."""
    is_exact: Vector
    """Which values needed no rounding."""


def encode_decimals(values: Vector, mantissa_bits: int) -> EncodedDecimals:
    """Encode each value exactly if some power of ten can, and else rounded to the finest one that fits."""
    words = np.zeros(len(values), np.int64)
    is_exact = np.zeros(len(values), bool)
    for power in _EXACT_PREFERENCE:
        attempt = _encode_with_power(values, power, mantissa_bits)
        np.copyto(words, attempt.words, where=attempt.is_exact & ~is_exact)
        is_exact |= attempt.is_exact
        if is_exact.all():
            return EncodedDecimals(words, fits=is_exact, is_exact=is_exact)

    fits = is_exact.copy()
    for power in _POWERS:
        attempt = _encode_with_power(values, power, mantissa_bits)
        np.copyto(words, attempt.words, where=attempt.fits & ~fits)
        fits |= attempt.fits
    return EncodedDecimals(words, fits, is_exact)


def _encode_with_power(values: Vector, power: int, mantissa_bits: int) -> EncodedDecimals:
    # No negative power of ten is exactly a double, so the scale is kept as a fraction.
    numerator = 10.0 ** max(-power, 0)
    denominator = 10.0 ** max(power, 0)
    with np.errstate(all="ignore"):
        mantissas = np.rint(values * numerator / denominator)
        fits = np.abs(mantissas) < 2.0 ** (mantissa_bits - 1)
        is_exact = fits & (mantissas * denominator / numerator == values)
        words = mantissas.astype(np.int64)
    words &= 2**mantissa_bits - 1
    words |= np.int64(_POWERS.index(power)) << mantissa_bits
    words[~fits] = 0
    return EncodedDecimals(words, fits, is_exact)
