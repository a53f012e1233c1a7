"""Find and compute the entries whose rounding the leading bits of each line leave undecided.

Let a row and a column be A + e and B + f, where the integers A and B were multiplied. A number in a truncated line
moved by 1/2 at most, and one in another line not at all. The true entry less A B is e (B + f) + A f, which is at most
max |e| times the absolute sum of B + f, plus max |f| times that of A. An absolute sum is at most the root of the
length times the norm. Rounding is monotonic, so if A B less that bound and A B plus it round to the same bits, the sign
of a zero included, then so does the true entry. Each part of a complex entry is such a sum of real products.

A few undecided entries are computed exactly. Many are first estimated, which decides all that are not nearly cancelled
or nearly ties, however small they are beside their lines.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, even_spans, spans
from ..field.kernels.conversion import current_converter
from ..field.kernels.conversion.converter import LARGEST, SQUARES, SUM_EXPONENT, SUM_LIMBS
from ..field.limbs import nearest_floats
from ..float_formats import FloatFormat
from ..runtime import threads
from .factor import is_readable, readable, real_and_imaginary
from .pieces import pieces
from .scaling import Scaling
from .survey import Survey

# At most one entry in this many is computed exactly. A tile with more is estimated, or computed again with all bits.
_FEW = 128
#: Each entry of a tile takes a flag and a mask, and for each component its share of the few entries' sums and indices.
FLAG_BYTES, SUM_BYTES = 2, math.ceil(8 * (SUM_LIMBS + 7) / _FEW)
#: Where entries may be estimated, each takes this many bytes more for each component, and one for its new flag.
ESTIMATE_BYTES = 25
# Python heeds a signal only between calls into C, so one call estimates at most about this many terms.
_TERMS_AT_ONCE = 1 << 30


def bits_to_keep(info: FloatFormat, length: int) -> int:
    """Return how many leading bits to keep, so that on most data about one entry in 4,000 stays undecided."""
    return info.nmant + 1 + length.bit_length() + 14


def looks_hopeless(left: Survey, right: Survey) -> bool:
    """Tell whether the large entries of rows seldom meet those of columns, so that most sums are very small."""
    return _large_entries(left) * _large_entries(right) < min(left.length, right.length) / 64


def _large_entries(survey: Survey) -> float:
    lines = next(iter(survey.chunks()))
    with np.errstate(all="ignore"):
        counts = lines.facts[SQUARES] / lines.facts[LARGEST] ** 2
    counts = counts[np.isfinite(counts)]
    return float(counts.mean()) if len(counts) else survey.length


def errors(scaling: Scaling, lines: Survey) -> Array:
    """Return for each line the most by which a number moved, and its absolute sum, as `RoundingTest` takes them."""
    with np.errstate(all="ignore"):
        return np.stack([scaling.is_truncated(lines) / 2, np.exp2(scaling.log_norms(lines)) * math.sqrt(lines.length)])


class RoundedTile(NamedTuple):
    parts: tuple[Array, ...]  # These are the real part of the tile's values, and any imaginary one.
    info: FloatFormat
    record: Callable[[float], None]  # This gets the largest magnitude that is found.


class UndecidedEntries(ABC):
    """The undecided entries of a tile are computed from the operands, one window of terms after another.

    That is done only if they `are_worth_computing`.
    """

    are_worth_computing = True

    @abstractmethod
    def add(self, a: Array, b: Array) -> None:
        """Add the products of one window of terms. Balancing changes no product, so the values are not shifted."""

    @abstractmethod
    def finish(self) -> UndecidedEntries | None:
        """Write the entries that are now decided into the tile's values, and return the others."""


def undecided(flags: Array, tile: RoundedTile, may_estimate: bool) -> UndecidedEntries | None:
    if not (count := int(np.count_nonzero(flags))):
        return None
    are_few = count * _FEW <= flags.size
    return _EstimatedEntries(flags, tile) if may_estimate and not are_few else _ExactEntries(flags, tile, are_few)


class _EstimatedEntries(UndecidedEntries):
    def __init__(self, flags: Array, tile: RoundedTile) -> None:
        self._flags, self._tile, self._estimates = flags, tile, np.zeros((len(tile.parts), *flags.shape, 3))

    def add(self, a: Array, b: Array) -> None:
        stack, height, terms = a.shape
        if not terms:
            return
        thread_count = threads.useful_count(self._flags.size * terms / 4)
        rows_at_once = min(_TERMS_AT_ONCE // (terms * b.shape[2]), -(-height // thread_count))

        def estimate(piece: tuple[int, slice]) -> None:
            matrix, rows = piece
            for x, y, sign, output in _real_products(a[None, matrix, rows], b[None, matrix]):
                estimates = self._estimates[output, matrix, rows].reshape(-1, 3)
                current_converter().estimate_products(x, y, self._flags[None, matrix, rows], sign, estimates)

        threads.for_each(estimate, list(itertools.product(range(stack), spans(height, rows_at_once))), thread_count)

    def finish(self) -> UndecidedEntries | None:
        still_undecided = np.zeros_like(self._flags)
        for piece in pieces(self._flags.shape, 64, None):
            for part, estimates in zip(self._tile.parts, self._estimates, strict=True):
                floats, is_decided = _rounded(estimates[piece], self._tile.info)
                still_undecided[piece] |= self._flags[piece] & ~is_decided
                is_decided &= self._flags[piece]
                np.copyto(part[piece], floats, where=is_decided)
                self._tile.record(float(np.abs(floats).max(where=is_decided, initial=0)))
        del self._estimates
        return undecided(still_undecided, self._tile, may_estimate=False)


def _rounded(estimates: Array, info: FloatFormat) -> tuple[Array, Array]:
    """Return estimates as floats of a type, and whether each is sure to be the true sum rounded to that type.

    Twice the error also covers its own roundings, and that of adding it to the low part. The high part plus either end
    is then rounded once, as the true sum is. For a narrower type, one step outward undoes that rounding.
    """
    high, low, error = np.moveaxis(estimates, -1, 0)
    with np.errstate(all="ignore"):
        lower, upper = high + (low - 2 * error), high + (low + 2 * error)
        if info.dtype.itemsize < 8:
            lower, upper = info.rounded(np.nextafter(lower, -np.inf)), info.rounded(np.nextafter(upper, np.inf))
    return lower, (lower == upper) & (np.signbit(lower) == np.signbit(upper)) & np.isfinite(lower)


class _ExactEntries(UndecidedEntries):
    def __init__(self, flags: Array, tile: RoundedTile, are_few: bool) -> None:
        self._tile, self.are_worth_computing = tile, are_few
        self._indices = np.ascontiguousarray(np.argwhere(flags) if are_few else np.empty((0, 3)), np.int64)
        self._sums = np.zeros((len(tile.parts), len(self._indices), SUM_LIMBS), np.int64)

    def add(self, a: Array, b: Array) -> None:
        a, b = (readable(values) if values.dtype == object else values for values in (a, b))
        if not (a.shape[2] and len(self._indices)):
            return
        if is_readable(a.dtype) and is_readable(b.dtype):
            count = threads.useful_count(5 * len(self._indices) * a.shape[2])
            parts = even_spans(len(self._indices), count)
            threads.for_each(lambda some: _add(a, b, self._indices[some], self._sums[:, some]), parts, count)
            return
        only_entry = np.zeros((1, 3), np.int64)
        for index, (matrix, row, column) in enumerate(self._indices):
            for terms in spans(a.shape[2], 1 << 14):
                lines = a[None, None, matrix, row, terms], b[None, matrix, terms, column, None]
                _add(*lines, only_entry, self._sums[:, index : index + 1])

    def finish(self) -> None:
        for part, sums in zip(self._tile.parts, self._sums, strict=True):
            for some in spans(len(sums), 128):
                floats = nearest_floats(sums[some].T, SUM_EXPONENT, self._tile.info)
                self._tile.record(float(np.abs(floats).max()))
                with np.errstate(all="ignore"):
                    part[*self._indices[some].T] = floats


def _real_products(a: Array, b: Array) -> Iterator[tuple[Array, Array, int, int]]:
    """Yield each pair of real factors, with the sign of its product and the component of the result that gains it."""
    for i, x in enumerate(real_and_imaginary(a)):
        for j, y in enumerate(real_and_imaginary(b)):
            yield x, y, -1 if i and j else 1, (i + j) % 2  # i^2 = -1


def _add(a: Array, b: Array, indices: Array, sums: Array) -> None:
    for x, y, sign, output in _real_products(a, b):
        current_converter().add_products(x, y, indices, sign, sums[output])
