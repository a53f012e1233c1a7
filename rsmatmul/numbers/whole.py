"""Integer matrices as sources of residues, each with a proven bound on its size."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ..codes.operation import Window
from ..field.elementwise import Array
from ..field.field import Field
from ..field.machine import threads
from ..field.machine.threads import tiles
from ..lazy import lazy


class Whole(Protocol):
    """A matrix of integers, however it is stored. Its lines run along the inner dimension."""

    @property
    def norm(self) -> int:
        """At least the Euclidean norm of every line.

        By Cauchy-Schwarz, the product of two norms bounds every entry of a product or convolution.
        """

    def residues(self, field: Field, window: Window, out: Array) -> None:
        """Write a window of the matrix mod p."""


def norm_bound(sum_of_squares: float, terms: int) -> float:
    """At least the root of a sum that float64 gave. Each of its roundings is at most 2^-53 of it."""
    return math.sqrt(sum_of_squares) * (1 + (terms + 16) / 2**53)


def line_squares(tile: Array, axis: int) -> Array:
    """The sums of squares along an axis."""
    return np.asarray(np.einsum("ij,ij->i" if axis else "ij,ij->j", tile, tile))


def cached_tiles(x: Array) -> list[Window]:
    """Windows of x that stay in cache and follow its layout in memory."""
    if abs(x.strides[0]) < abs(x.strides[1]):
        return [(rows, columns) for columns, rows in tiles(x.T.shape, 1 << 16)]
    return tiles(x.shape, 1 << 16)


class MachineIntegers:
    """An array of a NumPy integer type, whose lines run along `axis`."""

    def __init__(self, values: Array, axis: int) -> None:
        self.values, self._axis = values, axis

    @lazy
    def line_squares(self) -> Array:
        """Each line's sum of squares, in float64."""
        values, axis = self.values, self._axis
        windows = cached_tiles(values) if values.size else []

        def of_tile(window: Window) -> Array:
            return line_squares(values[window].astype(np.float64), axis)

        sums = np.zeros(values.shape[1 - axis])
        for window, part in zip(windows, threads.map_each(of_tile, windows, threads.worth(values.size)), strict=True):
            sums[window[1 - axis]] += part
        return sums

    @lazy
    def norm(self) -> int:
        return math.ceil(norm_bound(self.line_squares.max(initial=0), self.values.shape[self._axis]))

    def residues(self, field: Field, window: Window, out: Array) -> None:
        field.reduce(self.values[window], out)


class BigIntegers:
    """Python integers, cut once into 32-bit limbs so that each modulus costs one thin product."""

    def __init__(self, values: Array, axis: int) -> None:
        largest = max(map(abs, values.flat))
        self.norm = largest * (math.isqrt(values.shape[axis]) + 1)
        self._count = largest.bit_length() // 32 + 1
        raw = b"".join(value.to_bytes(4 * self._count, "little", signed=True) for value in values.flat)
        self._limbs = np.frombuffer(raw, "<u4").reshape(*values.shape, self._count)

    def residues(self, field: Field, window: Window, out: Array) -> None:
        limbs = self._limbs[window].reshape(-1, self._count)
        reduced = field.reduce(limbs)
        reduced[:, -1:] = field.reduce(limbs[:, -1:].view("<i4"))  # the top limb carries the sign
        weights = field.powers(np.array([(1 << 32) % field.p]), self._count)
        out[...] = field.matmul(reduced, weights.T).reshape(out.shape)


def whole(values: Array, axis: int) -> Whole:
    """The faster of the two forms that holds the values."""
    if values.dtype != object:
        return MachineIntegers(values, axis)
    try:
        return MachineIntegers(values.astype(np.int64), axis)
    except OverflowError:
        return BigIntegers(values, axis)
