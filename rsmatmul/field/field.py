from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import shown, whole_number
from ..arrays import Array, Piece, matrix_pieces, spans
from ..lazy import lazy
from ..runtime import threads
from . import elementwise
from .elementwise import MODULUS_LIMIT, has_plain_rows, with_plain_rows
from .entropy import uniform_residues
from .kernels import dispatch, work_sharing
from .kernels.contract import Blocks, Moduli
from .primes import is_prime


def prime_field(modulus: object) -> Field:
    p = whole_number("modulus", modulus, least=2)
    if p >= MODULUS_LIMIT or not is_prime(p):
        raise ValueError(f"the modulus of a code must be a prime below 2^63, not {shown(p)}; matmul takes any modulus")
    return Field(p)


def _fold(operation: Callable[[Array, Array], Array], x: Array, neutral: int) -> Array:
    while half := len(x) // 2:
        x = np.concatenate([operation(x[:half], x[half : 2 * half]), x[2 * half :]])
    return x[0] if len(x) else np.full(x.shape[1:], neutral, np.int64)


@dataclass(frozen=True)
class Field:
    """A field is the integers mod p. Inverses need p to be prime; the rest works for any p below 2^63.

    The entry-by-entry methods take and give int64. The matrix methods take residues of any
    integer type, and give `dtype` unless they are handed an output.
    """

    p: int

    @lazy
    def dtype(self) -> np.dtype[Any]:
        return elementwise.narrowest(self.p)

    @lazy
    def _one_lane(self) -> Moduli:
        return Moduli([self.p])

    def add(self, x: Array | int, y: Array | int) -> Array:
        return elementwise.add(x, y, self.p)

    def subtract(self, x: Array | int, y: Array | int) -> Array:
        return elementwise.subtract(x, y, self.p)

    def multiply(self, x: Array, y: Array | int) -> Array:
        return elementwise.multiply(x, y, self.p)

    def inverse(self, x: Array) -> Array:
        """Return the inverse of every entry, at three products each: 1/a = b/(ab) and 1/b = a/(ab)."""
        flat = x.ravel()
        if len(flat) <= 32:
            return np.array([pow(value, -1, self.p) for value in flat.tolist()], np.int64).reshape(x.shape)
        pairs = np.append(flat, np.ones(len(flat) % 2, np.int64)).reshape(2, -1)
        inverses = self.multiply(pairs[::-1], self.inverse(self.multiply(pairs[0], pairs[1])))
        return inverses.ravel()[: len(flat)].reshape(x.shape)

    def powers(self, x: Array, count: int) -> Array:
        """Return the Vandermonde matrix, whose entry (i, j) is x[i] ** j, for j below `count`."""
        table, step = np.ones((len(x), 1), np.int64), x[:, None]
        while table.shape[1] < count:
            table = np.hstack([table, self.multiply(table[:, : count - table.shape[1]], step)])
            step = self.multiply(step, step)
        return table[:, :count]

    def sum(self, x: Array) -> Array:
        """Return the sum along the first axis."""
        return _fold(self.add, x, 0)

    def product(self, x: Array) -> Array:
        """Return the product along the first axis."""
        return _fold(self.multiply, x, 1)

    def random(self, *shape: int) -> Array:
        return uniform_residues([self.p], math.prod(shape)).reshape(shape)

    def elements(self, values: ArrayLike) -> Array:
        return np.asarray(np.array(values, object) % self.p).astype(np.int64)

    def reduce(self, x: Array, out: Array | None = None) -> Array:
        """Return the residues of an integer matrix in any layout."""
        result = np.empty(x.shape, self.dtype) if out is None else out
        if x.dtype == object or x.size == 0:
            result[...] = x.astype(object, copy=False) % self.p
            return result
        kernel = dispatch.current()

        def convert(piece: tuple[slice, slice]) -> None:
            values = x[piece].astype(np.uint8) if x.dtype == bool else x[piece]  # Any byte but 0 is True.
            kernel.reduce(with_plain_rows(values), self.p, result[piece])

        thread_count = threads.useful_count(x.size / 2)
        if has_plain_rows(x) and x.dtype != bool:
            pieces = matrix_pieces(x.shape, -(-x.size // thread_count))
        else:  # The pieces are square, so that a transposition stays in cache.
            height, width = (max(256, (1 << 16) // length) for length in x.shape[::-1])
            pieces = [(i, j) for i in spans(len(x), height) for j in spans(x.shape[1], width)]
        threads.for_each(convert, pieces, thread_count)
        return result

    def matmul(self, a: Array, b: Array, out: Array | None = None) -> Array:
        result = np.empty((len(a), b.shape[1]), self.dtype) if out is None else out
        if a.size and b.size:
            dispatch.current().matmul(with_plain_rows(a)[None], with_plain_rows(b)[None], self._one_lane, result[None])
        else:
            result[...] = 0
        return result

    def small_matmul(self, a: Array, b: Array) -> Array:
        return self.matmul(a, b, np.empty((len(a), b.shape[1]), np.int64))

    def combine(self, weights: Array, blocks: Blocks, outs: Blocks) -> None:
        """Set outs[j] to the sum over i of weights[j, i] * blocks[i], in one pass over the blocks."""
        ins, outs = [block[None] for block in blocks], [out[None] for out in outs]
        work_sharing.combine_on_threads(dispatch.current(), with_plain_rows(weights)[None], ins, self._one_lane, outs)

    def interpolate_at_roots(self, values: Blocks, fill: Array, places: Array, outs: Blocks) -> None:
        if 0 in (shape := outs[0].shape):
            return
        if shape[1] < 64 and not outs[0].flags.c_contiguous:
            # Rows this short would leave the vectors mostly empty; contiguous blocks count as one row.
            contiguous = np.empty((len(outs), *shape), outs[0].dtype)
            self.interpolate_at_roots(values, fill, places, contiguous)
            for out, block in zip(outs, contiguous, strict=True):
                out[...] = block
            return
        kernel, thread_count = dispatch.current(), threads.useful_count(outs[0].size * (len(values) + len(outs)) / 3)
        if thread_count == 1:
            kernel.interpolate(values, fill, places, self.p, outs)
            return

        def compute(piece: Piece) -> None:
            kernel.interpolate([x[piece[1:]] for x in values], fill, places, self.p, [x[piece[1:]] for x in outs])

        pieces = work_sharing.split_for_threads((1, *shape), thread_count, cut_columns=False)
        threads.for_each(compute, pieces, thread_count)

    def convolve(self, a: Array, b: Array, out: Array | None = None) -> Array:
        """Return the full convolution of one-row matrices. `transform.can_convolve` must hold."""
        result = np.empty((1, a.size + b.size - 1), self.dtype) if out is None else out
        dispatch.current().convolve(with_plain_rows(a), with_plain_rows(b), self.p, result)
        return result
