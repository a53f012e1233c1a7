"""This module is the contract between `Field` and `Lanes` on one side, and the kernels on the other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np

from ...arrays import Array

# Blocks are arrays of one shape and type: a list of them, or one array with another axis in front.
Blocks: TypeAlias = Sequence[Array] | Array


class Moduli:
    """A `Moduli` has the modulus of each lane."""

    def __init__(self, values: Sequence[int]) -> None:
        self.each = np.array(values, np.int64)
        self.distinct = sorted(set(values))
        self.largest = self.distinct[-1]

    def of(self, lanes: slice) -> Moduli:
        """Return the moduli of a slice of the lanes."""
        some = self.each[lanes]
        return self if len(some) == len(self.each) else Moduli(some.tolist())


class Kernel(Protocol):
    """A kernel has the heavy loops. Every kernel gives the same answers.

    Matrices are not empty, have native byte order, and have contiguous rows. Their entries are
    residues in any integer type that holds them. Outputs overlap no input. The modulus p is
    below 2^63 and need not be prime. Where a method takes `Moduli`, every array is a stack of
    matrices, one for each lane. Only `matmul` uses more than the calling thread.
    """

    name: str

    def cost(self, p: int) -> float:
        """Estimate the time of a large product mod p, as a multiple of a float64 product's."""

    def cost_of_a_byte(self, p: int) -> float:
        """Estimate the time of the thin loops for a byte of residues mod p, as a multiple of their best."""

    def reduce(self, values: Array, p: int, out: Array) -> None:
        """Write integers of any sign mod p to `out`. An entry that changes meanwhile gives one of its values."""

    def matmul(self, a: Array, b: Array, moduli: Moduli, out: Array) -> None:
        """Write a @ b to `out`."""

    def combine(self, weights: Array, blocks: Blocks, moduli: Moduli, outs: Blocks) -> None:
        """Set outs[j] to the sum over i of weights[:, j, i] * blocks[i], in one pass.

        Where two blocks make one output, it may be one of them.
        """

    def scratch_bytes(self, moduli: Moduli, height: int, inner: int, width: int, blocks: int) -> int:
        """Return the most bytes that one thread allocates. `Lanes.scratch_bytes` explains the arguments."""

    def convolve(self, a: Array, b: Array, p: int, out: Array) -> None:
        """Write the full convolution of one-row matrices to `out`. `transform.can_convolve` holds for p."""

    def prefers_transform(self, p: int, points: int) -> bool:
        """Tell whether `interpolate` beats the dense product for so many roots of unity."""

    def interpolate(self, values: Blocks, fill: Array, places: Array, p: int, outs: Blocks) -> None:
        """Write to `outs` the coefficients of the polynomials that have the given values at `transform.roots`.

        With K = len(outs), values[i] belongs to root places[i]. Places from K up stand in for
        the first K roots that are absent, whose values are, in order, `fill` times `values`.
        """
