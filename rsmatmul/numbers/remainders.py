"""Chinese remaindering of whole matrices.

With M the product of the primes, x = sum_i r_i E_i (mod M), where E_i is 1 mod the i-th prime and 0
mod the others. For M below 2^63 that is one thin product mod M. Past that, it is one float64
product from the bytes of the r_i to the 32-bit limbs of x.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..field.elementwise import MODULUS_LIMIT, Array, narrowest
from ..field.field import Field
from ..field.kernels import dispatch
from ..field.limbs import LIMB_MASK, carry
from ..field.machine import threads
from ..lazy import lazy

# A byte times a limb is below 2^40, so this many terms are below 2^52, and the quotient below 2^20.
_MOST_BYTES = 1 << 12
_TILE_LIMBS = 1 << 16


def range_needed(bound: int) -> int:
    """The least product of primes for integers within `bound` of zero.

    The multiple of M is found by rounding an estimate that is good to 2^-20, so x must stay clear of M / 2.
    """
    return 2 * bound + bound // 256 + 1


class Remainders:
    """An integer matrix, known by its residues. Its arrays may be overwritten."""

    def __init__(self, moduli: Sequence[int], arrays: Sequence[Array]) -> None:
        self._moduli, self.shape = moduli, arrays[0].shape
        self._flat = [x.reshape(1, -1) for x in arrays]
        self._range = math.prod(moduli)
        self._widths = [narrowest(p).itemsize for p in moduli]

    @lazy
    def _idempotents(self) -> list[int]:
        return [(rest := self._range // p) * pow(rest, -1, p) for p in self._moduli]

    def _small(self) -> Array:
        """The values as int64, when M is below 2^63."""
        size, whole = self._flat[0].size, self._range
        values = self._flat[0].astype(np.int64, copy=False) if len(self._moduli) == 1 else np.empty((1, size), np.int64)
        weights, alike = np.array([self._idempotents]), np.result_type(*self._flat)

        def join(tile: slice) -> None:
            part = values[:, tile]
            if len(self._moduli) > 1:
                Field(whole).combine(weights, [x[:, tile].astype(alike, copy=False) for x in self._flat], [part])
            part -= ((whole // 2 - part) >> 63) & whole

        threads.for_each(join, threads.spans(size, 1 << 15), threads.worth(2 * size))
        return values.reshape(self.shape)

    def _by_limbs(self, dtype: Any, convert: Callable[[Array, slice], Array]) -> Array:
        """Apply `convert` to tiles of limbs as `field/limbs.py` describes them."""
        whole, size = self._range, self._flat[0].size
        count = max(whole.bit_length() // 32 + 2, 3)
        units = [
            (e << 8 * byte) % whole
            for e, width in zip(self._idempotents, self._widths, strict=True)
            for byte in range(width)
        ]
        raw = b"".join(unit.to_bytes(4 * count, "little") for unit in [*units, whole])
        table = np.frombuffer(raw, "<u4").reshape(-1, count).T.astype(np.float64)
        table[:, -1] *= -1
        ratios = np.array([unit / whole for unit in units])
        result = np.empty(size, dtype)

        def join(tile: slice) -> None:
            digits = np.empty((len(units) + 1, tile.stop - tile.start))
            row = 0
            for x, width in zip(self._flat, self._widths, strict=True):
                digits[row : row + width] = (
                    x[0, tile].astype(f"<u{width}", copy=False).view(np.uint8).reshape(-1, width).T
                )
                row += width
            np.rint(ratios @ digits[:-1], out=digits[-1])
            result[tile] = convert(table @ digits, tile)

        with threads.serial_blas:
            tiles = threads.spans(size, max(_TILE_LIMBS // count, 512))
            threads.for_each(join, tiles, 1 if dtype is object else threads.worth(size * len(units)))
        return result.reshape(self.shape)

    def to_objects(self) -> Array:
        """As Python integers."""
        whole = self._range
        if whole < MODULUS_LIMIT:
            return self._small().astype(object)
        if sum(self._widths) > _MOST_BYTES:
            total: Any = whole // 2
            for x, p in zip(self._flat, self._moduli, strict=True):
                total = total + x.astype(object) * ((rest := whole // p) * pow(rest, -1, p))
            return np.asarray(total % whole - whole // 2).reshape(self.shape)

        def convert(limbs: Array, tile: slice) -> Array:
            raw, step = carry(limbs.astype(np.int64)).T.astype("<u4").tobytes(), 4 * len(limbs)
            values = (int.from_bytes(raw[i : i + step], "little", signed=True) for i in range(0, len(raw), step))
            return np.fromiter(values, object, limbs.shape[1])

        return self._by_limbs(object, convert)

    def to_int64(self) -> Array | None:
        """As int64, or None if an entry does not fit."""
        if self._range < MODULUS_LIMIT:
            return self._small()

        def convert(limbs: Array, tile: slice) -> Array:
            limbs = carry(limbs.astype(np.int64))
            values: Array = limbs[0] | (limbs[1] << 32)
            if ((limbs[2:] ^ (values >> 63)) & LIMB_MASK).any():
                raise OverflowError
            return values

        try:
            large = sum(self._widths) > _MOST_BYTES
            return self.to_objects().astype(np.int64) if large else self._by_limbs(np.int64, convert)
        except OverflowError:
            return None

    def modulo(self, modulus: int) -> Array:
        """Mod any number: as int64 if that holds every residue, else as Python integers."""
        if tuple(self._moduli) == (modulus,):
            return self._flat[0].astype(np.int64, copy=False).reshape(self.shape)
        if modulus >= MODULUS_LIMIT:
            values = self.to_objects() % modulus
            return values.astype(np.int64) if modulus == MODULUS_LIMIT else values
        field = Field(modulus)
        if self._range < MODULUS_LIMIT:
            return field.reduce(self._small(), np.empty(self.shape, np.int64))

        def convert(limbs: Array, tile: slice) -> Array:
            weights = field.powers(np.array([(1 << 32) % modulus]), len(limbs))
            return field.matmul(weights, field.reduce(limbs.astype(np.int64))).ravel()

        return self._by_limbs(np.int64, convert)

    def to_floats(self, row_exponents: Array, column_exponents: Array, dtype: np.dtype[Any]) -> Array:
        """Each entry times 2 to the power of its row's and its column's exponent, rounded to nearest."""
        exponents = np.add(row_exponents[:, None], column_exponents, out=np.empty(self.shape, np.int32)).ravel()
        kernel = dispatch.current()

        def convert(limbs: Array, tile: slice) -> Array:
            rounded = np.empty(limbs.shape[1], dtype)
            kernel.round_limbs(limbs, exponents[tile], rounded)
            return rounded

        return self._by_limbs(dtype, convert)
