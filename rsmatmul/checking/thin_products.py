"""Multiply a matrix by a few columns, reading the matrix once and within a budget of memory.

An operand is read by windows, which follow its chunks. A window is multiplied by pieces, which stay in the cache.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Array, Shape, Slices, even_spans, full_slices, largest_shape, spans, split_by_chunks
from ..operands.operand import Operand
from ..operands.views import subarray
from ..runtime import threads

Combine = Callable[[Array, Array], Array]

# Larger windows and longer thin arrays are no faster.
MOST_WINDOW_ENTRIES = 2**22
MOST_THIN_BYTES = 2**28
# Each tile of c reads its rows of a and columns of b, so very small tiles would cost a whole product.
LEAST_LINES = 32
NANOSECONDS_AN_ENTRY = 2
# The Python objects of a call take this much.
FIXED_BYTES = 2**15


class RowTest(ABC):
    """A row test checks c = a b for one kind of number.

    Its *thin* arrays have a few numbers for each line of a matrix.
    """

    #: All the thin arrays that are alive at once take this much for one row, one column and one term.
    line_bytes: int
    #: A piece has this many entries, if memory allows. With 64-bit entries it fits a second-level cache.
    piece_entries = 2**16
    #: A piece needs this many lines to repay reading its part of the thin array.
    piece_lines = 16

    @abstractmethod
    def piece_bytes(self, shape: Shape) -> int:
        """Return the bytes that multiplying a piece of this shape takes."""


class ThinMultiplier:
    """A thin multiplier spends a quarter of its budget on thin arrays, a quarter on pieces, and the rest on reading."""

    def __init__(self, row_test: RowTest, budget: int, longest_side: int) -> None:
        self._row_test, self._budget, least_piece = row_test, budget, row_test.piece_bytes((1, 1))
        quarter = (budget - FIXED_BYTES - least_piece) // 4
        if quarter < LEAST_LINES * row_test.line_bytes:
            raise too_little_memory(budget, "check a product", least_piece + 4 * LEAST_LINES * row_test.line_bytes)
        #: A thin array may have at most this many lines.
        self.lines = max(1, min(longest_side, quarter // row_test.line_bytes, MOST_THIN_BYTES // row_test.line_bytes))
        self._for_pieces = least_piece + quarter
        self._for_reading = budget - FIXED_BYTES - self._for_pieces - self.lines * row_test.line_bytes

    def term_spans(self, a: Operand, b: Operand) -> Iterator[tuple[Operand, Operand]]:
        for terms in spans(a.shape[1], self.lines):
            yield subarray(a, (slice(None), terms)), subarray(b, (terms, slice(None)))

    def times(self, matrix: Operand, thin: Array, multiply: Combine, add: Combine = np.add, extra: int = 0) -> Array:
        """Return matrix @ thin, in the arithmetic of `multiply` and `add`, which may give `extra` columns."""
        total = np.zeros((matrix.shape[0], *(length + extra for length in thin.shape[1:])), thin.dtype)
        for rows, columns in self.windows(matrix):
            self._add_product(matrix.read((rows, columns)), thin[columns], total[rows], multiply, add)
        return total

    def windows(self, matrix: Operand) -> Iterator[Slices]:
        most_entries = max(MOST_WINDOW_ENTRIES, math.prod(matrix.chunks or ()))

        def fits(shape: Shape) -> bool:
            return math.prod(shape) <= most_entries and matrix.window_bytes(shape) <= self._for_reading

        shape = matrix.shape if matrix.array is not None else largest_shape(matrix.shape, matrix.chunks, fits)
        if shape is None:
            needed = self._row_test.piece_bytes((1, 1)) + 2 * matrix.window_bytes((1, 1))
            raise too_little_memory(self._budget, f"read {matrix.name}", needed)
        return split_by_chunks(full_slices(matrix.shape), shape) if math.prod(matrix.shape) else iter(())

    def _add_product(self, values: Array, thin: Array, total: Array, multiply: Combine, add: Combine) -> None:
        piece = self._piece_shape(values)
        affordable = self._for_pieces // self._row_test.piece_bytes(piece)
        workers = min(affordable, threads.useful_count(NANOSECONDS_AN_ENTRY * values.size))

        def add_rows(own_rows: slice) -> None:
            for rows, columns in split_by_chunks((own_rows, slice(0, values.shape[1])), piece):
                total[rows] = add(total[rows], multiply(values[rows, columns], thin[columns]))

        threads.for_each(add_rows, even_spans(len(values), workers), workers)

    def _piece_shape(self, values: Array) -> Shape:
        """Return the shape of the pieces of a window, which are long where the memory is contiguous."""
        order = -1 if is_column_major(values) else 1
        lines, length = values.shape[::order]
        entries = self._row_test.piece_entries
        longest = entries // min(lines, self._row_test.piece_lines)
        start = min(lines, entries // min(length, longest)), min(length, longest)

        shape = largest_shape(start, start, lambda x: self._row_test.piece_bytes(x[::order]) <= self._for_pieces)
        return (shape or (1, 1))[::order]


def is_column_major(values: Array) -> bool:
    return min(values.shape) > 1 and abs(values.strides[0]) < abs(values.strides[1])


def too_little_memory(budget: int, action: str, needed: int) -> MemoryError:
    # A test may take a part of any budget, so what is needed grows a little with the budget.
    enough = 3 * needed // 2 + 2 * FIXED_BYTES
    return MemoryError(f"{budget:,} bytes of memory are too few to {action}; pass memory={enough} or more")
