"""This module finds and computes the entries whose rounding the leading bits of each line leave undecided.

Let a row and a column be A + e and B + f, where the integers A and B were multiplied. A number in a truncated line
moved by 1/2 at most, and one in another line not at all. The true entry less A B is e (B + f) + A f, which is at most
max |e| times the absolute sum of B + f, plus max |f| times that of A. An absolute sum is at most the root of the
length times the norm. Rounding is monotonic, so if A B less that bound and A B plus it round to the same bits, the sign
of a zero included, then so does the true entry. Each part of a complex entry is such a sum of real products.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, spans
from ..field.kernels.conversion import current_converter
from ..field.kernels.conversion.converter import LARGEST, SQUARES, SUM_EXPONENT, SUM_LIMBS
from ..field.limbs import nearest_floats
from ..runtime import threads
from .factor import is_readable, readable
from .float_factor import real_and_imaginary
from .scaling import Scaling
from .survey import Survey

# At most one entry in this many is computed by itself. A tile with more is computed again with all bits.
_FEW = 128
#: Each entry of a tile takes a flag and a mask, and for each component its share of the few entries' sums and indices.
FLAG_BYTES, SUM_BYTES = 2, math.ceil(8 * (SUM_LIMBS + 7) / _FEW)


def bits_to_keep(info: np.finfo[Any], length: int) -> int:
    """Return how many leading bits to keep, so that on most data about one entry in 4,000 stays undecided."""
    return info.nmant + 1 + length.bit_length() + 14


def looks_hopeless(left: Survey, right: Survey) -> bool:
    """Tell whether the large entries of rows seldom meet those of columns, so that most sums are very small."""
    return _large_entries(left) * _large_entries(right) < min(left.length, right.length) / 64


def _large_entries(survey: Survey) -> float:
    """Estimate how many entries of a line come near its largest."""
    lines = next(survey.chunks())
    with np.errstate(all="ignore"):
        counts = lines.facts[SQUARES] / lines.facts[LARGEST] ** 2
    counts = counts[np.isfinite(counts)]
    return float(counts.mean()) if len(counts) else survey.length


def errors(scaling: Scaling, lines: Survey) -> Array:
    """Return for each line the most by which a number moved, and its absolute sum, as `RoundingTest` takes them."""
    with np.errstate(all="ignore"):
        return np.stack([scaling.is_truncated(lines) / 2, np.exp2(scaling.log_norms(lines)) * math.sqrt(lines.length)])


class UndecidedEntries:
    """The undecided entries of a tile are computed exactly from the operands, one window of terms after another.

    That is done only if they `are_few`. `record` gets the largest magnitude that is found.
    """

    def __init__(
        self, flags: Array, values: Array, outputs: int, info: np.finfo[Any], record: Callable[[float], None]
    ) -> None:
        self.are_few = int(np.count_nonzero(flags)) * _FEW <= flags.size
        self._indices = np.ascontiguousarray(np.argwhere(flags) if self.are_few else np.empty((0, 3)), np.int64)
        self._sums = np.zeros((outputs, len(self._indices), SUM_LIMBS), np.int64)
        self._values, self._info, self._record = values, info, record

    def add(self, a: Array, b: Array) -> None:
        """Add the products of one window of terms. Balancing changes no product, so the values are not shifted."""
        a, b = (readable(values) if values.dtype == object else values for values in (a, b))
        if not (a.shape[2] and len(self._indices)):
            return
        if is_readable(a.dtype) and is_readable(b.dtype):
            nanoseconds = 5 * len(self._indices) * a.shape[2]
            threads.split(
                lambda some: _add(a, b, self._indices[some], self._sums[:, some]), len(self._indices), nanoseconds
            )
            return
        only_entry = np.zeros((1, 3), np.int64)
        for index, (matrix, row, column) in enumerate(self._indices):
            for terms in spans(a.shape[2], 1 << 14):
                lines = a[None, None, matrix, row, terms], b[None, matrix, terms, column, None]
                _add(*lines, only_entry, self._sums[:, index : index + 1])

    def finish(self) -> None:
        """Round the sums, and write them into the tile's values."""
        for part, sums in zip((self._values.real, self._values.imag), self._sums, strict=False):
            for some in spans(len(sums), 128):
                floats = nearest_floats(sums[some].T, SUM_EXPONENT, self._info)
                self._record(float(np.abs(floats).max()))
                with np.errstate(all="ignore"):
                    part[*self._indices[some].T] = floats


def _add(a: Array, b: Array, indices: Array, sums: Array) -> None:
    for i, x in enumerate(real_and_imaginary(a)):
        for j, y in enumerate(real_and_imaginary(b)):
            sign = -1 if i and j else 1  # i^2 = -1
            current_converter().add_products(x, y, indices, sign, sums[(i + j) % 2])
