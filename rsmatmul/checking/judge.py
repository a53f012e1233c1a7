"""The judge computes entries of a product of floats again in float64, and holds each against its own tolerance.

An entry is *wrong* if no conventional product could have given it. With long sums, or terms that cancel, that bound
exceeds the product, and zeros would pass. So an entry must also be near the product: within `NEARNESS` of the largest
entries of its row and of its column, or else off by no more than is usual and within `NEARNESS` of the largest entry
of all. Any other is *doubtful*. Where float64 cannot tell, the entry is computed exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape, full_slices, spans, split_by_chunks, with_item
from ..operands.views import subarray
from .equation import MatrixTriple
from .exact_products import exact_product
from .thin_products import too_little_memory
from .tolerance import NEARNESS, Tolerance, magnitude, widened

# An entry of a block takes about this many numbers at one time. Larger blocks than this are no faster.
_COPIES, _MOST_ENTRIES = 12, 1 << 19
# Entries whose terms overflow are judged once more, with b and c smaller by this factor.
_SHRINK = 2.0**-300


class NoTolerance(Exception):
    """An operand is not finite, or the terms are too large even when they are scaled down."""


class Flaws(NamedTuple):
    """These masks are over the entries where some rows and columns cross."""

    rows: Array
    columns: Array
    wrong: Array
    doubtful: Array


class Judge:
    """A judge takes at most `memory` bytes. It asks for the `largest` entry of all only if that matters."""

    def __init__(self, tolerance: Tolerance, memory: int, largest: Callable[[], float]) -> None:
        self._tolerance, self._memory, self._largest = tolerance, memory, largest
        self._dtype = np.dtype(complex if tolerance.parts == 2 else float)

    def flaws(self, triple: MatrixTriple, rows: Array, columns: Array) -> Iterator[Flaws]:
        if not (len(rows) and len(columns)):
            return
        height, depth, width = self._block_shape(triple, (len(rows), triple.a.shape[1], len(columns)))
        for some_rows, some_columns in split_by_chunks(full_slices((len(rows), len(columns))), (height, width)):
            block = triple.crossing(rows[some_rows], columns[some_columns])
            wrong, doubtful, overflows = self._judge(block, depth, 1.0, True)
            if overflows.any():
                *again, still_overflows = self._judge(block, depth, _SHRINK, overflows)
                if still_overflows.any():
                    raise NoTolerance
                wrong, doubtful = wrong | again[0], doubtful | again[1]
            yield Flaws(rows[some_rows], columns[some_columns], wrong, doubtful)

    def _block_shape(self, triple: MatrixTriple, shape: Shape) -> Shape:
        """Halve the longest of the rows, terms and columns until a block fits."""
        while True:
            faces = [shape[:2], shape[1:], shape[::2]]
            entries = [math.prod(face) for face in faces]
            # Scattered lines are read in stretches, and gathered.
            reading = sum(3 * operand.window_bytes(face) for operand, face in zip(triple, faces, strict=True))
            needed = reading + self._dtype.itemsize * (4 * sum(entries[:2]) + _COPIES * entries[2])
            if needed <= self._memory and max(entries) <= _MOST_ENTRIES:
                return shape
            if max(shape) == 1:
                raise too_little_memory(2 * self._memory, "compute entries of a @ b again", 2 * needed)
            shape = with_item(shape, shape.index(max(shape)), -(-max(shape) // 2))

    def _judge(self, block: MatrixTriple, depth: int, scale: float, wanted: Array | bool) -> tuple[Array, Array, Array]:
        """Return which of the wanted entries are wrong, which are doubtful, and which have terms that overflow."""
        tolerance = self._tolerance
        product, magnitudes, underflow = self._sums(block, depth, scale)
        overflows = ~np.isfinite(4 * magnitudes)
        product[overflows] = 0
        is_judged, given = wanted & ~overflows, scale * widened(block.c.read_all())
        own = tolerance.own * magnitudes

        def distances() -> tuple[Array, Array, Array]:
            """Return the errors, the sizes of the entries, and the errors up to which they are near."""
            sizes = magnitude(product)
            near = NEARNESS * np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=0))
            return magnitude(given - product), sizes, near + underflow

        errors, sizes, near = distances()
        worst = tolerance.worst[0] * magnitudes + tolerance.worst[1] * (sizes + own) + own + underflow
        wrong = is_judged & ~(np.isfinite(errors) & (errors <= worst))
        doubtful = is_judged & ~wrong & (errors + own > near)
        if doubtful.any():
            excused = tolerance.usual[0] * magnitudes + tolerance.usual[1] * sizes + 2 * own
            excused = np.minimum(excused, NEARNESS * scale * self._largest()) + underflow
            doubtful &= errors + own > excused
            if (is_blurred := doubtful & (4 * own > np.maximum(near, excused))).any():
                rows, columns = (np.flatnonzero(is_blurred.any(axis=axis)) for axis in (1, 0))
                a, b, _ = block.crossing(rows, columns)
                exact = exact_product(a, b, dtype=self._dtype, nan_policy="propagate", memory=self._memory // 2)
                product[np.ix_(rows, columns)], own[np.ix_(rows, columns)] = scale * exact, 0
                errors, _, near = distances()
                doubtful &= ~(errors + own <= np.maximum(near, excused))
        return wrong, doubtful, overflows

    def _sums(self, block: MatrixTriple, depth: int, scale: float) -> tuple[Array, Array, Array | float]:
        """Return a b and |a| |b|, both scaled, and what underflows may add to each entry's error."""
        product: Array = np.zeros(block.c.shape, self._dtype)
        magnitudes = np.zeros(block.c.shape)
        underflow: Array | float = self._tolerance.underflow
        for terms in spans(block.a.shape[1], depth):
            a = widened(subarray(block.a, (slice(None), terms)).read_all())
            b = widened(subarray(block.b, (terms, slice(None))).read_all())
            b = b if scale == 1 else scale * b
            product += a @ b
            a, b = magnitude(a), magnitude(b)
            magnitudes += a @ b
            if least := self._tolerance.input_underflow:
                underflow = underflow + least * (scale * a.sum(axis=1, keepdims=True) + b.sum(axis=0))
        return product, magnitudes, underflow
