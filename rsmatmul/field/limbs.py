"""Hold wide integers as columns of 32-bit limbs in int64, lowest first, and round them to floats."""

import itertools

import numpy as np

from ..arrays import Array
from ..float_formats import FloatFormat

LIMB_MASK = 0xFFFFFFFF


def carry(limbs: Array) -> Array:
    """Bring all limbs but the last, which keeps the sign, into [0, 2^32)."""
    for low, high in itertools.pairwise(limbs):
        high += low >> 32
        low &= LIMB_MASK
    return limbs


def _top_bits(limbs: Array) -> tuple[Array, Array]:
    """Return the first 62 bits of magnitudes, of which the last is a sticky bit, and that bit's position."""
    count, size = limbs.shape
    nonzero = limbs != 0
    top = (nonzero * np.arange(count, dtype=np.int16)[:, None]).max(axis=0).astype(np.intp)
    padded = np.concatenate([np.zeros(2 * size, np.int64), limbs.ravel()])
    at = top * size + np.arange(size)
    low, middle, high = padded[at], padded[at + size], padded[at + 2 * size]
    length = np.frexp(high.astype(np.float64))[1].astype(np.int64)
    tail = (middle << 30) | (low >> 2)
    leading = (high << (62 - length)) | (tail >> length)
    gathered = (high != 0).astype(np.int16) + (middle != 0) + (low != 0)
    lost_limbs = nonzero.sum(axis=0, dtype=np.int16) > gathered
    lost_bits = (tail & ((1 << length) - 1)) | (low & 3)
    leading |= lost_limbs | (lost_bits != 0)
    return leading, 32 * top + length - 62


def nearest_floats(limbs: Array, exponents: Array | int, info: FloatFormat) -> Array:
    """Round carried integers times 2^exponents to the nearest floats that `info` describes, with ties to even.

    The floats are returned as float64. One that overflowed is past `info.max`.
    """
    signs = (limbs[-1] >> 63) | 1
    leading, position = _top_bits(carry(limbs * signs))
    scale = exponents + position
    # Drop the bits that the type has no room for: more of them where the value is subnormal.
    dropped = np.maximum(61 - info.nmant, info.minexp - info.nmant - scale)
    shift = np.minimum(dropped, 63)
    just_under_half = (1 << (shift - 1)) - 1
    odd = (leading >> shift) & 1
    kept = (leading + just_under_half + odd) >> shift
    with np.errstate(all="ignore"):
        sizes = np.ldexp(kept.astype(np.float64), (scale + dropped).astype(np.int32))
    return np.asarray(np.copysign(sizes, signs))
