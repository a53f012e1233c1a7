"""The entries whose rounding the leading bits of each line leave in doubt.

Let a row and a column be A + e and B + f, where the integers A and B were multiplied. A number in a line that was cut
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

from ..field.elementwise import Array
from ..field.kernels.conversion.contract import LARGEST, SQUARES, SUM_EXPONENT, SUM_LIMBS
from ..field.kernels.conversion.dispatch import converter
from ..field.limbs import nearest_floats
from ..runtime import threads
from .factor import Factor, is_readable
from .float_factor import real_parts
from .scaling import Scaling
from .survey import Survey

# The master settles at most one entry in so many.
_FEW = 128
#: For an entry of a tile: its flag and a mask, and for each part its share of the sums and places of the few.
FLAG_BYTES, SUM_BYTES = 2, math.ceil(8 * (SUM_LIMBS + 7) / _FEW)


def bits_to_keep(info: np.finfo[Any], length: int) -> int:
    """On most data, about one entry in 4,000 is then left in doubt."""
    return info.nmant + 1 + length.bit_length() + 14


def looks_hopeless(left: Survey, right: Survey) -> bool:
    """Whether the large entries of a row seldom meet those of a column, so that most sums are far below the bound."""
    return _large_entries(left) * _large_entries(right) < min(left.length, right.length) / 64


def _large_entries(survey: Survey) -> float:
    """About how many entries of a line come near its largest."""
    lines = next(survey.chunks())
    with np.errstate(all="ignore"):
        counts = lines.facts[SQUARES] / lines.facts[LARGEST] ** 2
    counts = counts[np.isfinite(counts)]
    return float(counts.mean()) if len(counts) else survey.length


def errors(scaling: Scaling, lines: Survey) -> Array:
    """For each line, the most by which a number moved, and its absolute sum: see `Doubt`."""
    with np.errstate(all="ignore"):
        return np.stack([scaling.cut(lines) / 2, np.exp2(scaling.log_norms(lines)) * math.sqrt(lines.length)])


class Settling:
    """See `Unsettled`. It hands `record` the largest magnitude that it finds."""

    def __init__(
        self, flags: Array, values: Array, outputs: int, info: np.finfo[Any], record: Callable[[float], None]
    ) -> None:
        self.few = int(np.count_nonzero(flags)) * _FEW <= flags.size
        self._places = np.ascontiguousarray(np.argwhere(flags) if self.few else np.empty((0, 3)), np.int64)
        self._sums = np.zeros((outputs, len(self._places), SUM_LIMBS), np.int64)
        self._values, self._info, self._record = values, info, record

    def add(self, left: Factor, right: Factor) -> None:
        # Balancing leaves each term as it is, so the values serve as they were given.
        a, b = left.values, right.values
        if not (a.shape[2] and len(self._places)):
            return
        if is_readable(a.dtype) and is_readable(b.dtype):
            nanoseconds = 5 * len(self._places) * a.shape[2]
            threads.split(
                lambda some: _add(a, b, self._places[some], self._sums[:, some]), len(self._places), nanoseconds
            )
            return
        only_entry = np.zeros((1, 3), np.int64)
        for index, (matrix, row, column) in enumerate(self._places):
            for terms in threads.spans(a.shape[2], 1 << 14):
                lines = a[None, None, matrix, row, terms], b[None, matrix, terms, column, None]
                _add(*lines, only_entry, self._sums[:, index : index + 1])

    def finish(self) -> None:
        for part, sums in zip((self._values.real, self._values.imag), self._sums, strict=False):
            for some in threads.spans(len(sums), 128):
                floats = nearest_floats(sums[some].T, SUM_EXPONENT, self._info)
                self._record(float(np.abs(floats).max()))
                with np.errstate(all="ignore"):
                    part[*self._places[some].T] = floats


def _add(a: Array, b: Array, places: Array, sums: Array) -> None:
    for i, x in enumerate(real_parts(a)):
        for j, y in enumerate(real_parts(b)):
            sign = -1 if i and j else 1  # i^2 = -1
            converter().add_products(x, y, places, sign, sums[(i + j) % 2])
