"""The matrix product as a job, with Freivalds' check."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.kernels.contract import Blocks
from .operation import Cut, Operand, Operation, Shape
from .schemes.base import Scheme


def _rounds(field: Field) -> int:
    """How many secret vectors each side needs.

    For E != 0 and uniform U and V with that many rows and columns, E V = 0 has probability at most
    p^-rounds, and otherwise U E V = 0 has the same. So p^rounds >= 2^65 makes their sum at most 2^-64.
    """
    return next(rounds for rounds in range(1, 66) if field.p**rounds >= 1 << 65)


class Freivalds:
    """The fingerprint U C V. A side too short to gain from it is kept whole, shown as None."""

    def __init__(self, field: Field, left: Operand, right: Operand) -> None:
        rounds = _rounds(field)
        (count, inner, width), height = right.blocks.shape, left.blocks.shape[1]
        if left.sketch is None:
            u = field.secret(rounds, height) if height > rounds else None
            rows = left.blocks if u is None else np.array([field.matmul(u, block) for block in left.blocks])
            left.sketch = u, rows.reshape(-1, inner)
        self._field = field
        self._u, rows = left.sketch
        self._v = field.secret(width, rounds) if width > rounds else None
        columns = right.blocks if self._v is None else field.matmul(right.blocks.reshape(-1, width), self._v)
        products = field.small_matmul(rows, np.hstack(list(columns.reshape(count, inner, -1))))
        by_blocks = products.reshape(len(left.blocks), min(height, rounds), count, -1).swapaxes(1, 2)
        self.pairs = by_blocks.reshape(len(left.blocks), count, -1)

    def fingerprint(self, block: Array) -> Array:
        if self._v is not None:
            block = self._field.matmul(block, self._v)
        return (block.astype(np.int64) if self._u is None else self._field.small_matmul(self._u, block)).ravel()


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
    def multiply(field: Field, a: Array, b: Array, out: Array | None = None) -> Array:
        return field.matmul(a, b, out)

    @staticmethod
    def suspect_rows(field: Field, a: Array, b: Array, result: Array) -> Array:
        v = field.secret(b.shape[1], _rounds(field))
        differs: Array = field.matmul(result, v) != field.matmul(a, field.matmul(b, v))
        return np.asarray(differs.any(axis=1))

    def probe(self, field: Field, left: Operand, right: Operand) -> Freivalds:
        return Freivalds(field, left, right)

    def canvas(self, field: Field, dtype: np.dtype[Any]) -> tuple[Blocks, Callable[[], Array]]:
        m, n = self.left.grid[0], self.right.grid[1]
        height, width = self.result_shape(self.left.block, self.right.block)
        rows, columns = self.result_shape(self.left.whole, self.right.whole)
        # Without padding, the outputs are written straight into the result.
        grid = np.empty((m, height, n, width), dtype if (m * height, n * width) == (rows, columns) else field.dtype)

        def finish() -> Array:
            return np.ascontiguousarray(grid.reshape(m * height, -1)[:rows, :columns], dtype)

        return [grid[j, :, k] for j, k in self._outputs], finish
