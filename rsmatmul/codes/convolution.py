"""The convolution as a job. Vectors are one-row matrices, cut into blocks of one common length."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.kernels.contract import Blocks
from .operation import Cut, Operand, Operation, Shape
from .schemes.base import Scheme

# The prime must exceed the length of a result by this factor, for `Evaluation` to converge.
FIELD_MARGIN = 16


class Evaluation:
    """The fingerprint is a block's value, as a polynomial, at secret points.

    A wrong block of length L has the right value at fewer than L of the p points.
    """

    def __init__(self, field: Field, left: Operand, right: Operand) -> None:
        length = left.blocks.shape[2] + right.blocks.shape[2] - 1
        rounds = next(r for r in range(1, 65) if field.p**r >= length**r << 64)
        points = field.secret(rounds).astype(np.int64)
        # Powers z^(i + side j) in two short tables, so that the pass over a block is a thin product.
        side = math.isqrt(length) + 1
        low = field.powers(points, side + 1)
        self._field, self._low, self._high = field, low[:, :side].T.copy(), field.powers(low[:, side], side).T
        lefts, rights = (np.array([self.fingerprint(block) for block in x.blocks]) for x in (left, right))
        self.pairs = field.multiply(lefts[:, None], rights[None])

    def fingerprint(self, block: Array) -> Array:
        field, side = self._field, len(self._low)
        whole, rest = np.split(block[0], [block.size // side * side])
        parts = [
            field.small_matmul(whole.reshape(-1, side), self._low),
            field.small_matmul(rest[None], self._low[: len(rest)]),
        ]
        values = np.concatenate(parts)
        return field.sum(field.multiply(values, self._high[: len(values)]))


class Convolution(Operation):
    overlapping = True

    def __init__(self, left: Shape, right: Shape, scheme: Scheme) -> None:
        if scheme.inner > 1:
            raise ValueError("a convolution has no inner dimension to split; leave out inner=")
        self._step = max(-(-left[1] // scheme.m), -(-right[1] // scheme.n))
        self.left = Cut(left, (1, scheme.m), (1, min(self._step, left[1])))
        self.right = Cut(right, (1, scheme.n), (1, min(self._step, right[1])))
        self._outputs = scheme.outputs

    @staticmethod
    def as_matrices(a: Array, b: Array) -> tuple[Array, Array, tuple[int, ...]]:
        for name, operand in (("a", a), ("b", b)):
            if operand.ndim > 1 or operand.size == 0:
                raise ValueError(f"{name} must be a vector that is not empty, but its shape is {operand.shape}")
        return np.atleast_2d(a), np.atleast_2d(b), (a.size + b.size - 1,)

    @staticmethod
    def result_shape(left: Sequence[int], right: Sequence[int]) -> Shape:
        return 1, left[1] + right[1] - 1

    @staticmethod
    def multiply(field: Field, a: Array, b: Array, out: Array | None = None) -> Array:
        return field.convolve(a, b, out)

    @staticmethod
    def suspect_rows(field: Field, a: Array, b: Array, result: Array) -> Array:
        return np.ones(1, bool)

    def probe(self, field: Field, left: Operand, right: Operand) -> Evaluation:
        return Evaluation(field, left, right)

    def canvas(self, field: Field, dtype: np.dtype[Any]) -> tuple[Blocks, Callable[[], Array]]:
        blocks = np.empty((len(self._outputs), *self.result_shape(self.left.block, self.right.block)), np.int64)

        def overlap_and_add() -> Array:
            whole = np.zeros(self.result_shape(self.left.whole, self.right.whole), np.int64)
            for (j, k), block in zip(self._outputs, blocks, strict=True):
                window = whole[:, (j + k) * self._step :][:, : block.size]
                window[...] = field.add(window, block[:, : window.size])
            return whole.astype(dtype, copy=False)

        return blocks, overlap_and_add
