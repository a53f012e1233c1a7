"""The contract between `Field` and its kernels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from ..elementwise import Array

# Matrices of one shape and type: a list of them, or a three-dimensional array.
Blocks: TypeAlias = Sequence[Array] | Array


class Kernel(Protocol):
    """The heavy loops. Every kernel gives the same answers.

    Matrices are not empty, have native byte order, and have contiguous rows. Their entries are
    residues in any integer type that holds them. Outputs overlap no input. The modulus p is
    below 2^63 and need not be prime. Only `matmul` uses more than the calling thread.
    """

    name: str

    def cost(self, p: int) -> float:
        """The time of a large product mod p, as a rough multiple of a float64 product's."""

    def reduce(self, values: Array, p: int, out: Array, scale: tuple[Array, Array] | None) -> None:
        """out = values mod p, for integers of any sign.

        With scale = (picks, factors), each entry is first multiplied by factors[pick]. Then
        p < 2^50, picks is uint16 in the shape of values, and factors are int64 residues.
        """

    def matmul(self, a: Array, b: Array, p: int, out: Array) -> None:
        """out = a @ b mod p."""

    def combine(self, weights: Array, blocks: Blocks, p: int, outs: Blocks) -> None:
        """outs[j] = the sum over i of weights[j, i] * blocks[i], mod p, in one pass."""

    def convolve(self, a: Array, b: Array, p: int, out: Array) -> None:
        """out = the full convolution of one-row matrices; `transform.can_convolve` holds for p."""

    def round_limbs(self, limbs: Array, exponents: Array, out: Array) -> None:
        """out = wide integers times 2^exponents, to the nearest float, with ties to even.

        The integers are float64 columns as in `limbs.py`, and the exponents are int32.
        """

    def prefers_transform(self, p: int, points: int) -> bool:
        """Whether `interpolate` beats the dense product for so many roots of unity."""

    def interpolate(self, values: Blocks, fill: Array, places: Array, p: int, outs: Blocks) -> None:
        """outs = the coefficients of the polynomials with given values at `transform.roots`.

        With K = len(outs), values[i] belongs to root places[i]. Places from K up stand in for
        the first K roots that are absent, whose values are, in order, `fill` times `values`.
        """
