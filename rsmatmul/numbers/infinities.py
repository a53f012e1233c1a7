"""Find where a product has NaN and infinities, by products of small integers that the workers compute.

Give every real number a sign in {-1, 0, 1}, and NaN the sign 0. In one entry of the product, let T count the factors
that are not finite, and let D sum the signs of their terms. A term with NaN, or infinity times zero, adds to T and not
to D. So if T > 0, IEEE arithmetic gives infinity where D = T, minus infinity where D = -T, and NaN elsewhere.
With ' for "0 where finite", D = sign(a)' sign(b) + sign(a) sign(b)' and T = 1' 1 + 1 1'.

For complex numbers, signs are taken part by part and multiplied as complex numbers, which gives D for both parts.
A real operand then counts as complex, as it does in NumPy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Piece, consecutive
from ..field.kernels.conversion.basis import Basis
from .components import REAL, Components
from .crt import write_integers
from .factor import Factor
from .lane_set import LaneSet
from .prime_selection import PrimeSelector
from .survey import HAS_INFINITY, Survey

Indicator: TypeAlias = Callable[[Sequence[Array]], list[Array]]


def _is_special(part: Array) -> Array:
    return ~np.isfinite(part) if part.dtype.kind == "f" else np.zeros(part.shape, bool)


def _signs(components: Sequence[Array]) -> list[Array]:
    return [np.subtract(part > 0, part < 0, dtype=np.int8) for part in components]


def _special_signs(components: Sequence[Array]) -> list[Array]:
    return [signs * _is_special(part) for signs, part in zip(_signs(components), components, strict=True)]


def _ones(components: Sequence[Array]) -> list[Array]:
    return [np.ones(components[0].shape, np.int8)]


def _special_counts(components: Sequence[Array]) -> list[Array]:
    return [np.asarray(np.sum([_is_special(part) for part in components], axis=0, dtype=np.int8))]


class _Indicated(Factor):
    def __init__(self, factor: Factor, indicator: Indicator) -> None:
        self.side, self.values, self.axis, self.private = factor.side, factor.values, factor.axis, True
        self._indicator, self.reading_bytes = indicator, 32

    def components(self, piece: Piece) -> Sequence[Array]:
        return self._indicator(super().components(piece))


def needs_lanes(left: Survey, right: Survey, selector: PrimeSelector) -> bool:
    """Tell whether the workers must find the non-finite entries. In a matrix product, NaN simply fills its lines."""
    worst = max(left.worst_mark, right.worst_mark)
    return worst == HAS_INFINITY or (worst > 0 and not selector.operation.is_matrix_product)


def bits_needed(left: Survey, right: Survey) -> float:
    """Return an upper bound on log2 of each of the four products."""
    return math.log2(max(left.length, right.length, 1))


class Infinities:
    def __init__(self, primes: tuple[int, ...], components: Components, left: Survey, right: Survey) -> None:
        self._signed, self._counted = LaneSet(primes, components), LaneSet(primes, REAL)
        self._products: list[tuple[LaneSet, tuple[Indicator, Indicator]]] = []
        if left.worst_mark:
            self._products += [(self._signed, (_special_signs, _signs)), (self._counted, (_special_counts, _ones))]
        if right.worst_mark:
            self._products += [(self._signed, (_signs, _special_signs)), (self._counted, (_ones, _special_counts))]
        self.moduli = tuple(p for lanes, _ in self._products for p in lanes.moduli)
        self.key = primes, left.worst_mark > 0, right.worst_mark > 0
        #: Each entry of a tile takes D for each part, T, and masks.
        self.restoring_bytes = 8 * len(components.relation) + 8 + 2

    def _spans(self, stack: int) -> Iterator[tuple[slice, LaneSet, tuple[Indicator, Indicator]]]:
        places = consecutive(stack * len(lanes.moduli) for lanes, _ in self._products)
        return ((place, *product) for place, product in zip(places, self._products, strict=True))

    def write_residues(self, factor: Factor, blocks: Array) -> None:
        for span, lanes, indicators in self._spans(len(factor.values)):
            lanes.write_residues(_Indicated(factor, indicators[factor.side]), None, blocks[:, :, span])

    def write_entries(self, products: Array, values: Array) -> Array:
        """Overwrite the entries that are not finite, and return a mask of them."""
        signs = np.zeros((len(self._signed.components.relation), *values.shape), np.int64)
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
            write_integers(residues, basis, integers := np.empty(residues.shape[1:], np.int64))
            total[piece] += integers

    lanes.reconstruct(products, add, 8)


def _parts_to_write(values: Array) -> list[Array]:
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


def write_nans(left: Survey, right: Survey, outputs: int, values: Array) -> Array | None:
    """Fill the lines that the surveys mark with NaN, and return a mask of those entries, if there are any."""
    if left.marks is None or right.marks is None or not (left.worst_mark or right.worst_mark):
        return None
    special: Array = (left.marks > 0)[:, :, None] | (right.marks > 0)[:, None, :]
    for part in _parts_to_write(values)[:outputs]:
        np.copyto(part, np.nan, where=special)
    return special
