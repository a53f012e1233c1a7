"""Wide integers as columns of 32-bit limbs, lowest first, and the reference for rounding them to floats.

Limbs are signed and may be up to 2^53 in size until they are carried. The top one is spare: after
carrying it holds only the sign.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .elementwise import Array

LIMB_MASK = 0xFFFFFFFF


def carry(limbs: Array) -> Array:
    """Bring all limbs but the last, which keeps the sign, into [0, 2^32)."""
    for low, high in itertools.pairwise(limbs):
        high += low >> 32
        low &= LIMB_MASK
    return limbs


def round_limbs(limbs: Array, exponents: Array, out: Array) -> None:
    """See `Kernel.round_limbs`."""
    whole = limbs.astype(np.int64)
    sign = carry(whole.copy())[-1] | 1
    np.copysign(_round(carry(whole * sign), exponents, out.dtype), sign.astype(out.dtype), out=out)


def _round(limbs: Array, exponents: Array, dtype: np.dtype[Any]) -> Array:
    """Non-negative integers in carried limbs, times 2^exponents, to the nearest float with ties to even."""
    count, size = limbs.shape
    nonzero = limbs != 0
    top = (nonzero * np.arange(count, dtype=np.int16)[:, None]).max(axis=0).astype(np.intp)
    padded = np.concatenate([np.zeros(2 * size, np.int64), limbs.ravel()])
    at = top * size + np.arange(size)
    low, middle, high = padded[at], padded[at + size], padded[at + 2 * size]
    # Gather the leading 62 bits, and set the last of them if anything is lost below.
    length = np.frexp(high.astype(np.float64))[1].astype(np.int64)
    tail = (middle << 30) | (low >> 2)
    leading = (high << (62 - length)) | (tail >> length)
    lower_limbs = nonzero.sum(axis=0, dtype=np.int16) > (high != 0).astype(np.int16) + (middle != 0) + (low != 0)
    leading |= ((tail & ((1 << length) - 1)) | (low & 3) | lower_limbs) != 0
    scale = exponents + 32 * top + length - 62
    # Drop the bits that the type has no room for: more of them where the value is subnormal.
    info = np.finfo(dtype)
    dropped = np.maximum(61 - info.nmant, info.minexp - info.nmant - scale)
    shift = np.minimum(dropped, 63)
    kept = (leading + ((1 << (shift - 1)) - 1) + ((leading >> shift) & 1)) >> shift
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(kept.astype(np.float64), (scale + dropped).astype(np.int32)), dtype)
