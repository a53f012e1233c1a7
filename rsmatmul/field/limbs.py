"""Wide integers as columns of 32-bit limbs in int64, lowest first, and the reference for rounding them to floats."""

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


def _leading_bits(limbs: Array) -> tuple[Array, Array]:
    """The first 62 bits of magnitudes, the last of them set if anything is lost below; and that bit's position."""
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


class Rounding:
    """Carried integers times 2^exponents, to the nearest float that `info` describes, with ties to even."""

    def __init__(self, limbs: Array, exponents: Array, info: np.finfo[Any]) -> None:
        signs = (limbs[-1] >> 63) | 1
        self._leading, self._position = _leading_bits(carry(limbs * signs))
        scale = exponents + self._position
        # Drop the bits that the type has no room for: more of them where the value is subnormal.
        dropped = np.maximum(61 - info.nmant, info.minexp - info.nmant - scale)
        self._shift = shift = np.minimum(dropped, 63)
        self._half = 1 << (shift - 1)
        odd = (self._leading >> shift) & 1
        kept = (self._leading + (self._half - 1) + odd) >> shift
        with np.errstate(all="ignore"):
            sizes = np.ldexp(kept.astype(np.float64), (scale + dropped).astype(np.int32))
        #: As float64. One that overflowed is past `info.max`.
        self.floats: Array = np.copysign(sizes, signs)

    @property
    def leeway(self) -> Array:
        """Each integer rounds to the same float when it moves by less than this. They must be below 2^1000.

        The rounding changes at the nearest midpoint of two floats, and the sign at zero. Below a power of two
        the floats lie twice as close, so the move is also kept within a quarter of their spacing. One unit
        allows for the bits below the leading ones, and the last factor for the conversion to float64.
        """
        rest = self._leading - (self._leading >> self._shift << self._shift)
        to_midpoint = np.abs(rest - self._half)
        units = np.minimum(np.minimum(to_midpoint, self._half >> 1), self._leading) - 1
        return np.asarray(np.ldexp(units * (1 - 2.0**-50), self._position.astype(np.int32)))
