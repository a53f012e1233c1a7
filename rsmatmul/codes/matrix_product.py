"""The matrix product as a job, with Freivalds' check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.lanes import Lanes
from .encoding import Encoder
from .operation import Canvas, Cut, Operation, Shape
from .schemes.base import Scheme


@lru_cache(maxsize=256)
def rounds(p: int) -> int:
    """How many secret vectors each side needs, mod p or any larger prime.

    For E != 0 and uniform U and V with that many rows and columns, E V = 0 has probability at most
    p^-rounds, and otherwise U E V = 0 has the same. So p^rounds >= 2^65 makes their sum at most 2^-64.
    """
    return next(count for count in range(1, 66) if p**count >= 1 << 65)


def draw_u(lanes: Lanes, height: int) -> Array | None:
    """The secret U for blocks of this height. A side too short to gain from one is kept whole, shown as None."""
    count = rounds(lanes.primes[0])
    return lanes.secret(count, height) if height > count else None


def draw_v(lanes: Lanes, width: int) -> Array | None:
    """The secret V, likewise."""
    count = rounds(lanes.primes[0])
    return lanes.secret(width, count) if width > count else None


def left_sketch(lanes: Lanes, u: Array | None, blocks: Array) -> Array:
    """U A_j for every block, with the axes (lane, block, round, term)."""
    if u is None:
        return blocks.swapaxes(0, 1).copy()
    sketch = np.empty((len(lanes), len(blocks), u.shape[1], blocks.shape[3]), lanes.dtype)
    for j, block in enumerate(blocks):
        lanes.matmul(u, block, sketch[:, j])
    return sketch


def right_sketch(lanes: Lanes, blocks: Array, v: Array | None) -> Array:
    """B_k V for every block, with the axes (lane, term, block, round)."""
    if v is None:
        return blocks.transpose(1, 2, 0, 3).copy()
    sketch = np.empty((len(lanes), blocks.shape[2], len(blocks), v.shape[2]), lanes.dtype)
    for k, block in enumerate(blocks):
        lanes.matmul(block, v, sketch[:, :, k])
    return sketch


def pair_fingerprints(lanes: Lanes, left: Array, right: Array) -> Array:
    """`Probe.pairs` from the two sketches."""
    count, left_blocks, height, terms = left.shape
    _, _, right_blocks, width = right.shape
    products = lanes.matmul(left.reshape(count, -1, terms), right.reshape(count, terms, -1))
    by_blocks = products.reshape(count, left_blocks, height, right_blocks, width).swapaxes(2, 3)
    return by_blocks.reshape(count, left_blocks, right_blocks, -1)


@dataclass
class Freivalds:
    """The fingerprint U C V. None stands for the identity."""

    lanes: Lanes
    u: Array | None
    v: Array | None
    pairs: Array

    def fingerprint(self, block: Array) -> Array:
        if self.u is not None:  # first, since short rows slow a product from the left the less
            block = self.lanes.matmul(self.u, block)
        if self.v is not None:
            block = self.lanes.matmul(block, self.v)
        return block.reshape(len(block), -1)


class MatrixProduct(Operation):
    overlapping = False

    def __init__(self, left: Shape, right: Shape, scheme: Scheme) -> None:
        self.left = Cut.evenly(left, (scheme.m, scheme.inner))
        self.right = Cut.evenly(right, (scheme.inner, scheme.n))
        self._outputs = scheme.outputs

    @staticmethod
    def as_matrices(a: Array, b: Array) -> tuple[Array, Array, tuple[int, ...]]:
        for name, operand in (("a", a), ("b", b)):
            if operand.ndim not in (1, 2):
                raise ValueError(f"{name} must be a matrix or a vector, but its shape is {operand.shape}")
        if a.shape[-1] != b.shape[0]:
            raise ValueError(f"a must have as many columns as b has rows, but their shapes are {a.shape} and {b.shape}")
        return np.atleast_2d(a), b[:, None] if b.ndim == 1 else b, a.shape[:-1] + b.shape[1:]

    @staticmethod
    def result_shape(left: Sequence[int], right: Sequence[int]) -> Shape:
        return left[0], right[1]

    @staticmethod
    def multiply(lanes: Lanes, a: Array, b: Array, out: Array | None = None) -> Array:
        return lanes.matmul(a, b, out)

    @staticmethod
    def suspect_rows(lanes: Lanes, a: Array, b: Array, result: Array) -> Array:
        v = lanes.secret(b.shape[2], rounds(lanes.primes[0]))
        expected = lanes.matmul(a, lanes.matmul(b, v))
        differs: Array = lanes.matmul(result, v) != expected
        return np.asarray(differs.any(axis=2))

    def probe(self, lanes: Lanes, left: Encoder, right: Encoder) -> Freivalds:
        if left.sketch is None:
            u = draw_u(left.lanes, self.left.block[0])
            left.sketch = u, left_sketch(left.lanes, u, left.blocks)
        all_u, all_rows = left.sketch
        used = slice(len(lanes))  # a stored operand may have more lanes than this job needs
        u = None if all_u is None else all_u[used]
        rows = all_rows[used]
        if right.sketch is None and u is not None and self.left.grid == self.right.grid == (1, 1):
            # Without a split, (U A) B is as thin a product as B V would be. So V is left out.
            pair = lanes.matmul(rows[:, 0], right.blocks[0])
            return Freivalds(lanes, u, None, pair.reshape(len(lanes), 1, 1, -1))
        if right.sketch is None:
            v = draw_v(lanes, self.right.block[1])
            right.sketch = v, right_sketch(lanes, right.blocks, v)
        v, columns = right.sketch
        return Freivalds(lanes, u, v, pair_fingerprints(lanes, rows, columns))

    def canvas(self, lanes: Lanes, dtype: np.dtype[Any]) -> Canvas:
        m, n = self.left.grid[0], self.right.grid[1]
        height, width = self.result_shape(self.left.block, self.right.block)
        rows, columns = self.result_shape(self.left.whole, self.right.whole)
        # Without padding, the outputs are written straight into the result.
        is_padded = (m * height, n * width) != (rows, columns)
        grid = np.empty((len(lanes), m, height, n, width), lanes.dtype if is_padded else dtype)

        def assemble() -> Array:
            return grid.reshape(len(lanes), m * height, n * width)[:, :rows, :columns]

        return Canvas([grid[:, j, :, k] for j, k in self._outputs], assemble)
