"""The contract between `Field`, `Lanes` and the workers on one side, and the kernels on the other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from ...arrays import Array
from ...runtime import threads

# Blocks are arrays of one shape and type: a list of them, or one array with another axis in front.
Blocks: TypeAlias = Sequence[Array] | Array


class Moduli:
    def __init__(self, values: Sequence[int]) -> None:
        self.each = np.array(values, np.int64)
        self.distinct = sorted(set(values))
        self.largest = self.distinct[-1]

    def of(self, lanes: slice) -> Moduli:
        some = self.each[lanes]
        return self if len(some) == len(self.each) else Moduli(some.tolist())


class WorkerKernel(Protocol):
    """A worker multiplies its shares with this part of a kernel. Every kernel gives the same answers.

    Matrices are not empty, have native byte order, and have contiguous rows. Their entries are
    residues in any integer type that holds them. Outputs overlap no input. The modulus p is
    below 2^63 and need not be prime. Where a method takes `Moduli`, every array is a stack of
    matrices, one for each lane. The defaults are for a kernel on the CPU.
    """

    name: str

    def __str__(self) -> str:
        return f"the {self.name} kernel"

    def speed(self) -> int:
        """Return about how many cores would multiply as fast as `matmul`."""
        return threads.budget()

    def held_bytes(self) -> int:
        return 0

    def prepared(self, share: Array, moduli: Moduli, side: int) -> Any:
        """Return what `matmul` takes in place of an a (side 0) or a b that never changes, and will be used again.

        That has the share's `shape`, but for lanes past the moduli. Its lanes and lines can be sliced. Whatever the
        kernel keeps of it is freed with the share.
        """
        return share

    def matmul(self, a: Any, b: Any, moduli: Moduli, out: Array) -> None:
        """Write a @ b to `out`. If both operands are prepared, that was with the same moduli."""


class Kernel(WorkerKernel, Protocol):
    """A kernel on the CPU also has the master's heavy loops. Only `matmul` uses more than the calling thread."""

    def cost_of_a_byte(self, p: int) -> float:
        """Estimate the time of the thin loops for a byte of residues mod p, as a multiple of their best."""
        return 1.0

    def reduce(self, values: Array, p: int, out: Array) -> None:
        """Write integers of any sign mod p to `out`. An entry that changes meanwhile gives one of its values."""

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
        return False

    def interpolate(self, values: Blocks, fill: Array, places: Array, p: int, outs: Blocks) -> None:
        """Write to `outs` the coefficients of the polynomials that have the given values at `transform.roots`.

        With K = len(outs), values[i] belongs to root places[i]. Places from K up stand in for
        the first K roots that are absent, whose values are, in order, `fill` times `values`.
        """
        raise TypeError(f"{self} interpolates by the dense product, and has no transform")
