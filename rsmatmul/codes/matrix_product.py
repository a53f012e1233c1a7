from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..field.kernels.contract import WorkerKernel
from ..field.lanes import Lanes
from ..runtime.buffers import Allocator
from . import freivalds
from .encoding import Encoder, Sketch
from .operation import Operation, OutputBuffer, Partition
from .schemes.base import Scheme
from .verification import Verifier

# This many multiply-adds take less time than the calls that drawing and applying a challenge would add.
_SMALL_CHECK = 1 << 17


class MatrixProduct(Operation):
    is_matrix_product = True

    def __init__(self, left: Shape, right: Shape, scheme: Scheme) -> None:
        self.scheme, self.left = scheme, Partition.evenly(left, (scheme.m, scheme.inner))
        self.right = Partition.evenly(right, (scheme.inner, scheme.n))

    @staticmethod
    def result_shape(left: Shape, right: Shape) -> Shape:
        return left[0], right[1]

    @staticmethod
    def multiply(kernel: WorkerKernel, lanes: Lanes, a: Array, b: Array, out: Array) -> None:
        kernel.matmul(a, b, lanes.for_kernels, out)

    @staticmethod
    def scratch_bytes(lanes: Lanes, left: Shape, right: Shape) -> int:
        # A worker combines no blocks, but the kernels' bounds need a count, and two is the least.
        return lanes.scratch_bytes(left[0], left[1], right[1], blocks=2)

    @staticmethod
    def suspect_rows(lanes: Lanes, a: Array, b: Array, result: Array) -> Array:
        v = lanes.random(b.shape[2], freivalds.rounds(lanes.primes[0]))
        return np.asarray(np.any(lanes.matmul(result, v) != lanes.matmul(a, lanes.matmul(b, v)), axis=2))

    def verifier(self, lanes: Lanes, left: Encoder, right: Encoder) -> Verifier:
        own = left.sketch or left_sketch(left, self.left.block[0])
        own = own if len(own.values) == len(lanes.moduli) else own.first_lanes(len(lanes))
        # V is the identity where (U A) B takes no longer than B V would: without a split or masks, or in a small job.
        is_unsplit = own.challenge is not None and self.scheme.min_results == 1
        _, block_count, rounds, _ = own.values.shape
        is_small = block_count * rounds * right.blocks.size <= _SMALL_CHECK
        if right.sketch is None and not (is_unsplit or is_small):
            v = freivalds.draw_challenge(right.lanes, 1, self.right.block[1])
            right.sketch = Sketch(v, freivalds.sketch_blocks(right.lanes, 1, right.blocks, v))
        other = right.sketch or Sketch(None, right.blocks.transpose(1, 2, 0, 3))
        return freivalds.make_verifier(self.scheme, lanes, own, other)

    def output_buffer(self, lanes: Lanes, dtype: np.dtype[Any], allocate: Allocator) -> OutputBuffer:
        m, n, (height, width) = self.scheme.m, self.scheme.n, self.result_block
        rows, columns = self.result_shape(self.left.whole, self.right.whole)
        # Without padding, the outputs are written straight into the result.
        is_padded = (m * height, n * width) != (rows, columns)
        grid = allocate((len(lanes), m, height, n, width), lanes.dtype if is_padded else dtype)

        def assemble() -> Array:
            return grid.reshape(len(lanes), m * height, n * width)[:, :rows, :columns]

        return OutputBuffer([grid[:, j, :, k] for j, k in self.scheme.outputs], assemble)


def left_sketch(encoder: Encoder, height: int) -> Sketch:
    u = freivalds.draw_challenge(encoder.lanes, 0, height)
    encoder.sketch = Sketch(u, freivalds.sketch_rows(encoder, encoder.lanes, slice(0, height), u))
    return encoder.sketch
