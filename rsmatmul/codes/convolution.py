"""The convolution as an operation. Vectors are one-row matrices, in blocks of one length."""

import math
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..field.field import Field
from ..field.kernels.contract import WorkerKernel
from ..field.lanes import Lanes
from ..runtime.buffers import Allocator
from .encoding import Encoder
from .operation import Operation, OutputBuffer, Partition
from .schemes.base import Scheme
from .verification import Verifier

# The prime must exceed the length of a result by this factor, so that a few random points are enough.
FIELD_MARGIN = 16
# For each entry of a result: its transforms are of up to twice its length, in two arrays of float64, and BLAS's kernel
# copies them.
TRANSFORM_BYTES = 128


class _LaneEvaluation:
    """In one lane, the fingerprint of a block is its value, as a polynomial, at random points.

    A wrong block of length L has the right value at fewer than L of the p points.
    """

    def __init__(self, field: Field, left: Array, right: Array) -> None:
        length = left.shape[2] + right.shape[2] - 1
        rounds = next(r for r in range(1, 65) if field.p**r >= length**r << 64)
        points = field.random(rounds).astype(np.int64)
        # The powers z^(i + side j) are in two short tables, so that the pass over a block is a thin product.
        side = math.isqrt(length) + 1
        low = field.powers(points, side + 1)
        self._field, self._low, self._high = field, low[:, :side].T.copy(), field.powers(low[:, side], side).T
        lefts, rights = (np.array([self.fingerprint(block) for block in x]) for x in (left, right))
        self.pairs = field.multiply(lefts[:, None], rights[None])

    def fingerprint(self, block: Array) -> Array:
        field, side = self._field, len(self._low)
        whole, rest = np.split(block[0], [block.size // side * side])
        rows = field.small_matmul(whole.reshape(-1, side), self._low)
        values = np.concatenate([rows, field.small_matmul(rest[None], self._low[: len(rest)])])
        return field.sum(field.multiply(values, self._high[: len(values)]))


def _padded(arrays: list[Array]) -> Array:
    """Stack the lanes' arrays. A lane with fewer random points is padded with zeros."""
    stacked = np.zeros((len(arrays), *max(array.shape for array in arrays)), np.int64)
    for row, array in zip(stacked, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return stacked


class Convolution(Operation):
    """A convolution splits both vectors into blocks, whose convolutions overlap and are added up."""

    is_matrix_product = False

    def __init__(self, left: Shape, right: Shape, scheme: Scheme) -> None:
        if scheme.inner > 1:
            raise ValueError("a convolution has no inner dimension to split; leave out inner=")
        self.scheme, self._step = scheme, max(-(-left[1] // scheme.m), -(-right[1] // scheme.n))
        self.left = Partition(left, (1, scheme.m), (1, min(self._step, left[1])))
        self.right = Partition(right, (1, scheme.n), (1, min(self._step, right[1])))

    @staticmethod
    def result_shape(left: Shape, right: Shape) -> Shape:
        return 1, left[1] + right[1] - 1

    @staticmethod
    def multiply(kernel: WorkerKernel, lanes: Lanes, a: Array, b: Array, out: Array) -> None:
        for lane, field in enumerate(lanes.fields):
            field.convolve(a[lane], b[lane], out[lane])

    @staticmethod
    def scratch_bytes(lanes: Lanes, left: Shape, right: Shape) -> int:
        return (left[1] + right[1] - 1) * TRANSFORM_BYTES

    @staticmethod
    def suspect_rows(lanes: Lanes, a: Array, b: Array, result: Array) -> Array:
        return np.ones((len(lanes), 1), bool)

    def verifier(self, lanes: Lanes, left: Encoder, right: Encoder) -> Verifier:
        by_lane = [_LaneEvaluation(x, left.blocks[:, i], right.blocks[:, i]) for i, x in enumerate(lanes.fields)]

        def fingerprint(block: Array) -> Array:
            return _padded([lane.fingerprint(values) for lane, values in zip(by_lane, block, strict=True)])

        return Verifier(self.scheme, lanes, fingerprint, _padded([lane.pairs for lane in by_lane]))

    def output_buffer(self, lanes: Lanes, dtype: np.dtype[Any], allocate: Allocator) -> OutputBuffer:
        blocks = allocate((len(self.scheme.outputs), len(lanes), *self.result_block), lanes.dtype)

        def overlap_and_add() -> Array:
            whole = np.zeros((len(lanes), *self.result_shape(self.left.whole, self.right.whole)), lanes.dtype)
            for (j, k), block in zip(self.scheme.outputs, blocks, strict=True):
                start = (j + k) * self._step
                window = whole[:, :, start : start + block.shape[2]]
                if window.size:
                    lanes.add_to(window, block[:, :, : window.shape[2]])
            return whole

        return OutputBuffer(blocks, overlap_and_add)
