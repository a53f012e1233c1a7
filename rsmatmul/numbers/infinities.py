"""Where a product has NaN and infinities, found by products of small integers that the workers compute.

Give every real number a sign in {-1, 0, 1}, and NaN the sign 0. In one entry of the product, let T count the factors
that are not finite, and let D sum the signs of their terms. A term with NaN, or infinity times zero, adds to T and not
to D. So if T > 0, IEEE arithmetic gives infinity where D = T, minus infinity where D = -T, and NaN elsewhere.
With ' for "0 where finite", D = sign(a)' sign(b) + sign(a) sign(b)' and T = 1' 1 + 1 1'.

For complex numbers, signs are taken part by part and multiplied as complex numbers, which gives D for both parts.
A real operand then counts as complex, as it does in NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.basis import Basis
from .factor import Factor
from .float_factor import real_parts
from .lane_set import LaneSet
from .moduli import Demands
from .pieces import Piece
from .polynomials import REAL, Polynomials
from .remainders import write_integers
from .survey import HAS_INFINITY, Survey

Indicator: TypeAlias = Callable[[Sequence[Array]], list[Array]]


def _is_special(part: Array) -> Array:
    return ~np.isfinite(part) if part.dtype.kind == "f" else np.zeros(part.shape, bool)


def _signs(parts: Sequence[Array]) -> list[Array]:
    return [np.subtract(part > 0, part < 0, dtype=np.int8) for part in parts]


def _special_signs(parts: Sequence[Array]) -> list[Array]:
    return [signs * _is_special(part) for signs, part in zip(_signs(parts), parts, strict=True)]


def _ones(parts: Sequence[Array]) -> list[Array]:
    return [np.ones(parts[0].shape, np.int8)]


def _special_counts(parts: Sequence[Array]) -> list[Array]:
    return [np.asarray(np.sum([_is_special(part) for part in parts], axis=0, dtype=np.int8))]


class _Indicated(Factor):
    """Small integers in place of another factor's entries."""

    reading_bytes = 32

    def __init__(self, factor: Factor, indicator: Indicator) -> None:
        self.side, self.values, self.axis, self.private = factor.side, factor.values, factor.axis, True
        self._indicator = indicator

    def parts(self, piece: Piece) -> Sequence[Array]:
        return self._indicator(real_parts(self.values[piece]))


def needs_lanes(left: Survey, right: Survey, demands: Demands) -> bool:
    """In a matrix product NaN fills its whole line, so there the marks of the surveys are enough for it."""
    worst = max(left.worst_mark, right.worst_mark)
    return worst == HAS_INFINITY or (worst > 0 and demands.operation.overlapping)


def bits_needed(left: Survey, right: Survey) -> float:
    """At least log2 of each of the four products."""
    return math.log2(max(left.length, right.length, 1))


class Infinities:
    """The lanes of those of the four products that are not zero."""

    def __init__(self, primes: tuple[int, ...], polynomials: Polynomials, left: Survey, right: Survey) -> None:
        self._signed, self._counted = LaneSet(primes, polynomials), LaneSet(primes, REAL)
        self._products: list[tuple[LaneSet, tuple[Indicator, Indicator]]] = []
        if left.worst_mark:
            self._products += [(self._signed, (_special_signs, _signs)), (self._counted, (_special_counts, _ones))]
        if right.worst_mark:
            self._products += [(self._signed, (_signs, _special_signs)), (self._counted, (_ones, _special_counts))]
        self.moduli = tuple(p for lanes, _ in self._products for p in lanes.moduli)
        self.key = primes, left.worst_mark > 0, right.worst_mark > 0
        #: For an entry of a tile: D for each part, T, and masks.
        self.restoring_bytes = 8 * len(polynomials.relation) + 8 + 2

    def _spans(self, stack: int) -> Iterator[tuple[slice, LaneSet, tuple[Indicator, Indicator]]]:
        start = 0
        for lanes, indicators in self._products:
            stop = start + stack * len(lanes.moduli)
            yield slice(start, stop), lanes, indicators
            start = stop

    def write_residues(self, factor: Factor, blocks: Array) -> None:
        for span, lanes, indicators in self._spans(len(factor.values)):
            lanes.write_residues(_Indicated(factor, indicators[factor.side]), None, blocks[:, :, span])

    def write_entries(self, products: Array, values: Array) -> Array:
        """Overwrite the entries that are not finite. Gives where they are."""
        signs = np.zeros((len(self._signed.polynomials.relation), *values.shape), np.int64)
        counts = np.zeros((1, *values.shape), np.int64)
        for span, lanes, _ in self._spans(len(values)):
            _add(lanes, products[span], signs if lanes is self._signed else counts)
        special: Array = counts[0] > 0
        for part, signed in zip(_parts_to_write(values), signs, strict=False):
            np.copyto(part, np.nan, where=special)
            for infinity in (np.inf, -np.inf):
                np.copyto(part, infinity, where=special & (signed == counts[0]))
                np.negative(signed, out=signed)
        return special


def _add(lanes: LaneSet, products: Array, totals: Array) -> None:
    def add(piece: Piece, outputs: Array, basis: Basis) -> None:
        for residues, total in zip(outputs, totals, strict=True):
            integers = np.empty(residues.shape[1:], np.int64)
            write_integers(residues, basis, integers)
            total[piece] += integers

    lanes.join(products, add, 8)


def _parts_to_write(values: Array) -> list[Array]:
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


def write_nans(left: Survey, right: Survey, outputs: int, values: Array) -> Array | None:
    """Overwrite the lines that the surveys mark. Gives where they are, if there are any."""
    if left.marks is None or right.marks is None or not (left.worst_mark or right.worst_mark):
        return None
    special: Array = (left.marks > 0)[:, :, None] | (right.marks > 0)[:, None, :]
    for part in _parts_to_write(values)[:outputs]:
        np.copyto(part, np.nan, where=special)
    return special
