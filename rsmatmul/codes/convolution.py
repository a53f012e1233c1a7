"""The convolution as a job. Vectors are one-row matrices, cut into blocks of one common length."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.lanes import Lanes
from .encoding import Encoder
from .operation import Canvas, Cut, Operation, Shape
from .schemes.base import Scheme

# The prime must exceed the length of a result by this factor, for `Evaluation` to converge.
FIELD_MARGIN = 16


class _LaneEvaluation:
    """The fingerprint is a block's value, as a polynomial, at secret points.

    A wrong block of length L has the right value at fewer than L of the p points.
    """

    def __init__(self, field: Field, left: Array, right: Array) -> None:
        length = left.shape[2] + right.shape[2] - 1
        rounds = next(r for r in range(1, 65) if field.p**r >= length**r << 64)
        points = field.secret(rounds).astype(np.int64)
        # Powers z^(i + side j) in two short tables, so that the pass over a block is a thin product.
        side = math.isqrt(length) + 1
        low = field.powers(points, side + 1)
        self._field, self._low, self._high = field, low[:, :side].T.copy(), field.powers(low[:, side], side).T
        lefts, rights = (np.array([self.fingerprint(block) for block in x]) for x in (left, right))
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


class Evaluation:
    """An evaluation fingerprints a block at secret points in each lane. A lane with fewer points is zero-padded."""

    def __init__(self, lanes: Lanes, left: Array, right: Array) -> None:
        self._by_lane = [_LaneEvaluation(field, left[:, i], right[:, i]) for i, field in enumerate(lanes.fields)]
        self.pairs = _padded([lane.pairs for lane in self._by_lane])

    def fingerprint(self, block: Array) -> Array:
        return _padded([lane.fingerprint(values) for lane, values in zip(self._by_lane, block, strict=True)])


def _padded(arrays: list[Array]) -> Array:
    longest = max(array.shape[-1] for array in arrays)
    stacked = np.zeros((len(arrays), *arrays[0].shape[:-1], longest), np.int64)
    for room, array in zip(stacked, arrays, strict=True):
        room[..., : array.shape[-1]] = array
    return stacked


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
    def multiply(lanes: Lanes, a: Array, b: Array, out: Array | None = None) -> Array:
        result = np.empty((len(lanes), 1, a.shape[2] + b.shape[2] - 1), lanes.dtype) if out is None else out
        for lane, field in enumerate(lanes.fields):
            field.convolve(a[lane], b[lane], result[lane])
        return result

    @staticmethod
    def suspect_rows(lanes: Lanes, a: Array, b: Array, result: Array) -> Array:
        return np.ones((len(lanes), 1), bool)

    def probe(self, lanes: Lanes, left: Encoder, right: Encoder) -> Evaluation:
        return Evaluation(lanes, left.blocks, right.blocks)

    def canvas(self, lanes: Lanes, dtype: np.dtype[Any]) -> Canvas:
        block_shape = self.result_shape(self.left.block, self.right.block)
        blocks = np.empty((len(self._outputs), len(lanes), *block_shape), lanes.dtype)

        def overlap_and_add() -> Array:
            whole = np.zeros((len(lanes), *self.result_shape(self.left.whole, self.right.whole)), lanes.dtype)
            for (j, k), block in zip(self._outputs, blocks, strict=True):
                start = (j + k) * self._step
                window = whole[:, :, start : start + block.shape[2]]
                if window.size:
                    lanes.add_to(window, block[:, :, : window.shape[2]])
            return whole

        return Canvas(blocks, overlap_and_add)
