"""What a job computes, apart from how it is coded."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.kernels.contract import Blocks
from ..field.lanes import Lanes
from .encoding import Encoder
from .schemes.base import Scheme

Shape: TypeAlias = tuple[int, int]
Window: TypeAlias = tuple[slice, slice]


@dataclass(frozen=True)
class Cut:
    """An operand's shape, and the grid of equal blocks that covers it. Past its edges they hold zeros."""

    whole: Shape
    grid: Shape
    block: Shape

    @classmethod
    def evenly(cls, whole: Shape, grid: Shape) -> Cut:
        """The smallest blocks that do. They are never empty, so nothing downstream has that case."""
        return cls(whole, grid, (max(-(-whole[0] // grid[0]), 1), max(-(-whole[1] // grid[1]), 1)))

    def blocks(self, field: Field, values: Array) -> Array:
        """The residues of a whole operand, block after block. Each entry is read once."""
        (rows, columns), (height, width) = self.whole, self.block
        padded = self.grid[0] * height != rows or self.grid[1] * width != columns
        blocks = (np.zeros if padded else np.empty)((*self.grid, height, width), field.dtype)
        for i, top in enumerate(range(0, rows, height)):
            for j, left in enumerate(range(0, columns, width)):
                window = slice(top, top + height), slice(left, left + width)
                field.reduce(values[window], blocks[i, j, : rows - top, : columns - left])
        return blocks.reshape(-1, height, width)


class Probe(Protocol):
    """A secret linear map under which a wrong block goes unnoticed with probability at most 2^-64."""

    #: pairs[lane, j, k] is the fingerprint of A_j times B_k, found without that product.
    pairs: Array

    def fingerprint(self, block: Array) -> Array:
        """A short vector for each lane of a block."""


class Canvas(NamedTuple):
    """Room for a scheme's outputs, each with the lane as its first axis, and how they become one result."""

    outputs: Blocks
    assemble: Callable[[], Array]


class Operation(ABC):
    """The shapes of a job's blocks, the work on them, and their way back into one result."""

    overlapping: ClassVar[bool]
    left: Cut
    right: Cut

    @abstractmethod
    def __init__(self, left: Shape, right: Shape, scheme: Scheme) -> None: ...

    @staticmethod
    @abstractmethod
    def as_matrices(a: Array, b: Array) -> tuple[Array, Array, tuple[int, ...]]:
        """Two-dimensional views of the caller's operands, and the shape of their result."""

    @staticmethod
    @abstractmethod
    def result_shape(left: Sequence[int], right: Sequence[int]) -> Shape:
        """The shape of one lane of `multiply`'s result."""

    @staticmethod
    @abstractmethod
    def multiply(lanes: Lanes, a: Array, b: Array, out: Array | None = None) -> Array:
        """A worker's product, in every lane. Row i of the result depends only on row i of `a`."""

    @staticmethod
    @abstractmethod
    def suspect_rows(lanes: Lanes, a: Array, b: Array, result: Array) -> Array:
        """A mask by lane and row that covers, most likely, the rows in which a result is wrong."""

    @abstractmethod
    def probe(self, lanes: Lanes, left: Encoder, right: Encoder) -> Probe:
        """Draw the secrets and pass over the blocks. An encoder may have more lanes than these, after them."""

    @abstractmethod
    def canvas(self, lanes: Lanes, dtype: np.dtype[Any]) -> Canvas:
        """Room for the outputs. The result has the type `dtype` where that saves a copy, else the lanes' own."""
