"""Make sure that a store holds what was written to it, by reading it back.

A later write may spoil an earlier one, as when both fall in one chunk of a lossy filter. So all is read at the end.
Digests add up, so one number stands for everything that was written, in whatever windows.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, full_slices, largest_shape, shape_of, split_by_chunks
from . import digest

# A piece is held as the store gives it, in the result's type, and as `digest` lays it out.
_COPIES = 3
# A kernel takes at least this much scratch for a product, as which a digest is computed.
_KERNEL_BYTES = 80 << 10
# Smaller pieces would save no memory to speak of.
_LEAST_ENTRIES = 256


_NOT_KEPT = (
    "out= does not keep what is written to it: {}; pass one that stores the result's type as it is, "
    "without a lossy filter, packing or a narrower type beneath it"
)


class ReadBack:
    """A read-back keeps the digest of all that a store should hold. `read` gives a window of it, as `dtype`."""

    def __init__(
        self, shape: Shape, dtype: np.dtype[Any], chunks: Shape | None, read: Callable[[Slices], Array]
    ) -> None:
        self._shape, self._dtype, self._chunks, self._read = shape, dtype, chunks, read
        self._expected = 0

    def working_bytes(self, shape: Shape) -> int:
        lines, terms = math.prod(shape[:-1]), math.prod(shape[-1:])
        return _COPIES * lines * terms * self._dtype.itemsize + digest.scratch_bytes(lines, terms) + _KERNEL_BYTES

    def add(self, window: Slices, values: Array) -> None:
        self._expected = digest.sum_of_totals([self._expected, self._digest(window, values)])

    def add_stored(self, window: Slices, read_bytes: int, sign: int = 1) -> None:
        """Expect a window to stay as it is now; or with the sign -1, expect nothing of it any longer."""
        self._expected = digest.sum_of_totals([self._expected, sign * self._stored_digest(window, read_bytes)])

    def confirm(self, window: Slices, read_bytes: int) -> None:
        """Raise unless the store holds what is expected, all of which lies in this window."""
        try:
            found = self._stored_digest(window, read_bytes)
        except (TypeError, ValueError) as error:
            raise ValueError(_NOT_KEPT.format(str(error).partition(";")[0])) from error
        if found != self._expected:
            raise ValueError(_NOT_KEPT.format("reading it back gave other values"))

    def _stored_digest(self, window: Slices, read_bytes: int) -> int:
        least_entries = math.prod(self._chunks or [_LEAST_ENTRIES])

        def fits(shape: Shape) -> bool:
            return math.prod(shape) <= least_entries or self.working_bytes(shape) <= read_bytes

        piece = largest_shape(self._shape, self._chunks, fits)
        assert piece is not None  # One entry always fits.
        pieces = [window] if self.working_bytes(shape_of(window)) <= read_bytes else split_by_chunks(window, piece)
        return digest.sum_of_totals(self._digest(part, self._read(part)) for part in pieces)

    def _digest(self, window: Slices, values: Array) -> int:
        if not values.size:
            return 0
        # With two more axes of length 1 in front, every array is a stack of matrices.
        *stack, rows, columns = (*full_slices((1, 1, 1)), *window)
        shape = (1, 1, 1, *self._shape)
        matrices = np.ravel_multi_index(np.ix_(*(range(span.start, span.stop) for span in stack)), shape[:-2])
        by_matrix = values.astype(self._dtype, copy=False).reshape(-1, *shape_of((rows, columns)))
        first_lines = np.ravel(matrices) * shape[-2] + rows.start
        return digest.total(digest.line_digests(by_matrix, 2, columns.start), first_lines)
