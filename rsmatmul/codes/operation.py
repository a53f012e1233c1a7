"""An operation is what a job computes, apart from how it is coded: a matrix product or a convolution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..arrays import Array, Shape, spans
from ..field.field import Field
from ..field.kernels import memory
from ..field.kernels.contract import Blocks, WorkerKernel
from ..field.lanes import Lanes
from ..lazy import lazy
from ..runtime.buffers import Allocator
from .encoding import Encoder
from .schemes.base import Scheme
from .verification import Verifier


@dataclass(frozen=True)
class Partition:
    whole: Shape
    grid: Shape
    block: Shape

    @classmethod
    def evenly(cls, whole: Shape, grid: Shape) -> Partition:
        """Return the partition with the smallest blocks. They are never empty, so no later step has that case."""
        return cls(whole, grid, (max(-(-whole[0] // grid[0]), 1), max(-(-whole[1] // grid[1]), 1)))

    def empty_blocks(self, lanes: int, dtype: np.dtype[Any], allocate: Allocator) -> Array:
        """Return an array (grid rows, grid columns, lanes, height, width) of which only the padding is written."""
        (rows, columns), (height, width) = self.whole, self.block
        blocks = allocate((*self.grid, lanes, height, width), dtype)
        for i in range(rows // height, self.grid[0]):
            memory.assign(blocks[i, :, :, max(rows - i * height, 0) :], 0)
        for j in range(columns // width, self.grid[1]):
            memory.assign(blocks[:, j, :, :, max(columns - j * width, 0) :], 0)
        return blocks

    def reduce(self, field: Field, values: Array, allocate: Allocator = np.empty) -> Array:
        """Return the residues of a matrix of integers as (blocks, 1, height, width). Each entry is read once."""
        blocks = self.empty_blocks(1, field.dtype, allocate)
        for i, rows in enumerate(spans(self.whole[0], self.block[0])):
            for j, columns in enumerate(spans(self.whole[1], self.block[1])):
                block = values[rows, columns]
                field.reduce(block, blocks[i, j, 0, : block.shape[0], : block.shape[1]])
        return blocks.reshape(-1, 1, *self.block)


class OutputBuffer(NamedTuple):
    outputs: Blocks
    assemble: Callable[[], Array]
    #: The one output is the very result of this share, if nothing had to be decoded.
    share: int | None = None


class Operation(ABC):
    #: Row i of the result depends only on row i of a, and column j only on column j of b.
    is_matrix_product: ClassVar[bool]
    scheme: Scheme
    left: Partition
    right: Partition

    @lazy
    def result_block(self) -> Shape:
        return self.result_shape(self.left.block, self.right.block)

    @staticmethod
    @abstractmethod
    def result_shape(left: Shape, right: Shape) -> Shape:
        """Return the shape of one lane of `multiply`'s result."""

    @staticmethod
    @abstractmethod
    def multiply(kernel: WorkerKernel, lanes: Lanes, a: Array, b: Array, out: Array) -> None:
        """Write a worker's product to `out`, in every lane. Only a matrix product runs on the given kernel."""

    @staticmethod
    @abstractmethod
    def scratch_bytes(lanes: Lanes, left: Shape, right: Shape) -> int:
        """Return the most bytes that `multiply` takes beside its arrays, of which one lane has these shapes."""

    @staticmethod
    @abstractmethod
    def suspect_rows(lanes: Lanes, a: Array, b: Array, result: Array) -> Array:
        """Return a mask by lane and row that most likely covers the rows in which a result is wrong."""

    @abstractmethod
    def verifier(self, lanes: Lanes, left: Encoder, right: Encoder) -> Verifier:
        """Draw the check's challenges and pass over the blocks. The left encoder may have more lanes, after these."""

    @abstractmethod
    def output_buffer(self, lanes: Lanes, dtype: np.dtype[Any], allocate: Allocator) -> OutputBuffer:
        """Allocate the outputs. They have the type `dtype` where that saves a copy, and else the lanes' own."""
