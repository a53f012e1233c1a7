"""The contract between `numbers/` and the converters."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ....arrays import Array, Piece, Primes
from ....float_formats import FloatFormat
from .basis import Basis

# An array of facts about lines has these rows: the largest magnitude, the value of the lowest set bit (infinite if
# there is none, and for integers), and the sum of squares.
LARGEST, UNIT, SQUARES = range(3)

# An exact sum of products of float64 is an integer times 2^SUM_EXPONENT. Each product is below
# 2^2048, so 2^64 of them and a sign take 2148 + 2048 + 65 bits, and one limb is spare.
SUM_EXPONENT = -2148
SUM_LIMBS = 135
#: `estimate_products` takes at most this many bytes.
ESTIMATING_BYTES = 350_000
Pair = tuple[Array, Array]


def no_facts(stack: int, lines: int, rows: int = 3) -> Array:
    facts = np.zeros((rows, stack, lines))
    facts[UNIT] = np.inf
    return facts


def lines_of(piece: Piece, axis: int) -> tuple[slice, slice]:
    return piece[0], piece[3 - axis]


@dataclass(frozen=True)
class RoundingTest:
    """A rounding test tells which entries of an approximate product are sure to be rounded as the true ones.

    Before it is scaled, entry (i, j) may be off by `rows[0, i] * columns[1, j] + rows[1, i] * columns[0, j]`. That is
    less than 2^30 times the product of the primes.
    """

    rows: Array  # These are float64 of the shape (2, stack, rows).
    columns: Array  # These are float64 of the shape (2, stack, columns).
    flags: Array  # Each flag is set to whether the error might change the rounded entry, the sign of a zero included.


class Converter(Protocol):
    """Each method of a converter uses the calling thread alone, on arrays that are not empty.

    `values` are (stack, height, width) in any layout: booleans, integers, float32 or float64, in
    native byte order. Their lines run along `axis`. Each entry is read once in a call, and no value
    does harm. `residues` are (primes, stack, height, width) with contiguous rows, in the narrowest
    type. All converters give the same answers, but for the roundings in a sum of squares.
    """

    #: `estimate_products` takes this many times as long as a float64 product, where all entries are flagged.
    estimating_cost: float

    def scratch_bytes(self, basis: Basis, entries: int) -> int:
        """Return the most bytes that a call on at most `entries` entries takes."""

    def measure(self, values: Array, axis: int, facts: Array) -> None:
        """Add the values to the (3, stack, lines) facts. NaN or infinity makes a line's largest not finite."""

    def residues(
        self, values: Array, axis: int, powers: Array | None, bits: int, primes: Primes, out: Array, facts: Array | None
    ) -> None:
        """Write the residues of the integers nearest to values / 2^powers, with ties to even.

        Those integers are below 2^bits in size, or else the residues mean nothing. Floats have int32
        powers, one for each line, and integers have none. What was read is added to `facts`.
        """

    def to_floats(
        self, residues: Array, basis: Basis, exponents: Pair, info: FloatFormat, out: Array, test: RoundingTest | None
    ) -> float:
        """Write each integer times 2 to the int32 exponents of its row and its column, rounded as `info` says.

        `out` is float32 or float64 in any layout, and holds every float of `info`. Entries that fail the rounding test
        become zero. Return the largest magnitude, which exceeds `info.max` if an entry overflowed.
        """

    def to_words(self, residues: Array, basis: Basis, out: Array) -> bool:
        """Write the integers as int64 or uint64, whichever `out` is, and return whether all fit."""

    def modulo(self, residues: Array, basis: Basis, modulus: int, out: Array) -> None:
        """Write the integers mod a number of at most 2^64, as uint64."""

    def to_limbs(self, residues: Array, basis: Basis) -> Array:
        """Return the integers in two's complement, as uint32 of shape (entries, basis.limbs)."""

    def add_products(self, a: Array, b: Array, indices: Array, sign: int, sums: Array) -> None:
        """Add sign * (row i of a[s] times column j of b[s]) to sums[n] exactly, for each (s, i, j) = indices[n].

        `indices` and `sums` are int64 and contiguous. A sum is SUM_LIMBS limbs, carried before and after.
        """

    def estimate_products(self, a: Array, b: Array, flags: Array, sign: int, estimates: Array) -> None:
        """Add sign * (a @ b) to the estimate of each entry whose flag is set. Both operands are floats.

        `estimates` is float64 and contiguous, with a row (high, low, error) for each entry, flagged or not. The true
        sum is within the error of high + low, unless one of them is not finite. The error is at least 2^-52 |low|, and
        may itself be too low by 2^-20 of its size. Converters differ in their estimates.
        """
