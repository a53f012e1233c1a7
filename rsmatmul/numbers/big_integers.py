"""Python integers that int64 cannot hold."""

from __future__ import annotations

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.machine import threads


def as_part(values: Array) -> Array:
    """Python integers in an array of our own: int64 if that holds them."""
    try:
        return values.astype(np.int64)
    except OverflowError:
        return values.copy()


def widest(values: Array) -> int:
    """The bits of the largest magnitude."""
    return max(map(int.bit_length, values.flat), default=0)


def residues(values: Array, primes: tuple[int, ...], out: Array) -> None:
    """Cut the integers once into 32-bit limbs, so that each prime costs one thin product."""
    count = widest(values) // 32 + 1
    for matrix, lanes in zip(values, out.swapaxes(0, 1), strict=True):
        for rows, columns in threads.tiles(matrix.shape, max((1 << 15) // count, 1)):
            some = matrix[rows, columns]
            raw = b"".join(value.to_bytes(4 * count, "little", signed=True) for value in some.flat)
            limbs = np.frombuffer(raw, "<u4").reshape(-1, count)
            for p, lane in zip(primes, lanes, strict=True):
                lane[rows, columns] = _reduce(limbs, Field(p)).reshape(some.shape)


def _reduce(limbs: Array, field: Field) -> Array:
    reduced = field.reduce(limbs)
    reduced[:, -1:] = field.reduce(limbs[:, -1:].view("<i4"))  # the top limb carries the sign
    weights = field.powers(np.array([(1 << 32) % field.p]), limbs.shape[1])
    return field.matmul(reduced, weights.T)
