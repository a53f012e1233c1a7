"""Take SciPy's sparse arrays as operands. A window is made dense when it is read.

Each format yields its stored entries in short runs, and one loop adds them into the window. SciPy's own slicing is
missing from some formats, copies every stored entry in others, and lets a sum of duplicates wrap round.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, full_slices, shape_of, spans
from ..lazy import lazy
from .entries import plain_type
from .operand import Operand, Source

Run = tuple[tuple[Array, ...], Array]  # A run has the coordinates, by axis, and the values of some stored entries.

RUN_LENGTH = 2**14
# Each entry of a run takes its coordinates and its value, before and after selection, or a dictionary's item in lists.
BYTES_PER_ENTRY = 160
MAY_HAVE_DUPLICATES = ("coo", "csr", "csc", "bsr")


def from_sparse(name: str, matrix: Any) -> Operand:
    sparse, arrays = Sparse(name, matrix), [getattr(matrix, x, None) for x in ("data", "indices", "indptr", "offsets")]
    source = Source(sparse.read, sparse.reading_bytes, [*arrays, *getattr(matrix, "coords", ())])
    return Operand(name, source, sparse.shape, sparse.dtype, dtype_depends_on_values=sparse.dtype_depends_on_values)


class Sparse:
    """A sparse source adds duplicates as SciPy does (floats in order, booleans by `or`), but integers exactly."""

    def __init__(self, name: str, matrix: Any) -> None:
        self._name, self._matrix, self.shape = name, matrix, tuple(map(int, matrix.shape))
        self.dtype = plain_type(name, matrix.dtype)
        if may_repeat := matrix.format in MAY_HAVE_DUPLICATES:
            self._refuse_stray_entries()
        self.dtype_depends_on_values = may_repeat and self.dtype.kind in "iu" and not matrix.has_canonical_format
        if self.dtype_depends_on_values:
            self.dtype = self._type_of_sums()

    def read(self, window: Slices) -> Array:
        shape = shape_of(window)
        dense = np.zeros(shape, self.dtype)
        for coordinates, values in self._runs(window):
            axes = list(zip(coordinates, window, strict=True))
            inside = np.all([(span.start <= indices) & (indices < span.stop) for indices, span in axes], axis=0)
            within = [indices[inside] - span.start for indices, span in axes]
            # A partial sum of integers may wrap round. The whole sum fits the type, so it comes out right.
            np.add.at(dense.reshape(-1), np.ravel_multi_index(within, shape), values[inside].astype(self.dtype))
        return dense

    def read_in_own_type(self) -> Array:
        exact = self.read(full_slices(self.shape))
        if exact.dtype == object or exact.dtype == self._matrix.dtype:
            return exact
        narrow = exact.astype(self._matrix.dtype)
        return narrow if np.array_equal(narrow, exact) else exact

    def reading_bytes(self, shape: Shape) -> int:
        # A run is never shorter than a block, or than the window's part of a diagonal or of a row of lists.
        longest_run = max(RUN_LENGTH, math.prod(getattr(self._matrix, "blocksize", ())))
        return BYTES_PER_ENTRY * (shape[-1] if self._matrix.format in ("dia", "lil") else int(longest_run)) + 4096

    def _refuse_stray_entries(self) -> None:
        """Refuse entries outside the shape, which would be in no window, and be lost without a word."""
        matrix = self._matrix
        if matrix.format == "coo":
            pairs = list(zip(matrix.coords, self.shape, strict=True))
        else:
            length = self.shape[0] if matrix.format == "csc" else self.shape[-1]
            block_width = matrix.blocksize[1] if matrix.format == "bsr" else 1
            pairs = [(matrix.indices[: matrix.indptr[-1]], length // block_width)]
            if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
                raise ValueError(f"{self._name} is a damaged sparse array: its index pointers decrease")
        if any(len(indices) and (indices.min() < 0 or indices.max() >= length) for indices, length in pairs):
            raise ValueError(f"{self._name} is a damaged sparse array: it has entries outside its shape {self.shape}")

    def _type_of_sums(self) -> np.dtype[Any]:
        if (stored := self._matrix.data).size == 0:
            return self.dtype
        lowest, highest = min(0, int(stored.min())), max(0, int(stored.max()))
        if max(-lowest, highest) * stored.size < 2**63:
            return np.dtype(np.int64)
        for total in self._sums_of_duplicates():
            lowest, highest = min(lowest, total), max(highest, total)
        for candidate in (np.int64, np.uint64):
            if np.iinfo(candidate).min <= lowest and highest <= np.iinfo(candidate).max:
                return np.dtype(candidate)
        return np.dtype(object)

    def _sums_of_duplicates(self) -> Iterator[int]:
        """Yield the sum at each position that is stored twice or more. Sorting takes a few times their memory."""
        entries = self._matrix.tocoo(copy=False)
        order = np.lexsort(entries.coords)
        repeats = np.all([np.diff(indices[order]) == 0 for indices in entries.coords], axis=0)
        edges = np.flatnonzero(np.diff(repeats, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            yield sum(entries.data[order[first : last + 1]].tolist())

    def _runs(self, window: Slices) -> Iterator[Run]:
        """Yield the stored entries in a window, and perhaps others."""
        matrix = self._matrix
        match matrix.format:
            case "coo":
                return self._coordinate_runs(window)
            case "csr" if len(window) == 1:
                return (((columns,), values) for _, columns, values in _compressed(matrix, slice(0, 1)))
            case "csr":
                return (((rows, columns), values) for rows, columns, values in _compressed(matrix, window[0]))
            case "csc":
                return (((rows, columns), values) for columns, rows, values in _compressed(matrix, window[1]))
            case "bsr":
                return _block_runs(matrix, window[0])
            case "dia":
                return _diagonal_runs(matrix, *window)
            case "lil":
                return _list_runs(matrix, *window)
            case "dok":
                return _dictionary_runs(matrix)
        raise TypeError(f"{self._name} has the unknown sparse format {matrix.format!r}; pass {self._name}.tocsr()")

    def _coordinate_runs(self, window: Slices) -> Iterator[Run]:
        for run, box in self._boxes:
            if all(own.start < span.stop and span.start < own.stop for own, span in zip(box, window, strict=True)):
                yield tuple(indices[run].astype(np.intp) for indices in self._matrix.coords), self._matrix.data[run]

    @lazy
    def _boxes(self) -> list[tuple[slice, Slices]]:
        """Return each run of coordinates with the window round it. Where they are sorted, a reader skips most runs."""
        runs, axes = spans(len(self._matrix.data), RUN_LENGTH), self._matrix.coords
        return [(run, tuple(slice(int(x[run].min()), int(x[run].max()) + 1) for x in axes)) for run in runs]


def _compressed(matrix: Any, lines: slice, run_length: int = RUN_LENGTH) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the line, the index in the line, and the value of each entry in some lines of the compressed axis."""
    pointers = matrix.indptr[lines.start : lines.stop + 1]
    end = int(pointers[-1])
    for start in range(int(pointers[0]), end, run_length):
        stop = min(start + run_length, end)
        positions = np.arange(start, stop, dtype=pointers.dtype)
        line = lines.start + np.searchsorted(pointers, positions, side="right") - 1
        yield line, matrix.indices[start:stop].astype(np.intp), matrix.data[start:stop]


def _block_runs(matrix: Any, rows: slice) -> Iterator[Run]:
    height, width = matrix.blocksize
    block_rows = slice(rows.start // height, (rows.stop + height - 1) // height)
    for block_row, block_column, blocks in _compressed(matrix, block_rows, max(1, RUN_LENGTH // (height * width))):
        block, row, column = np.indices(blocks.shape).reshape(3, -1)
        yield (block_row[block] * height + row, block_column[block] * width + column), blocks.reshape(-1)


def _diagonal_runs(matrix: Any, rows: slice, columns: slice) -> Iterator[Run]:
    """Yield a run for each diagonal. `data[k, j]` is the entry in column j and row j - offsets[k]."""
    for diagonal, offset in zip(matrix.data, map(int, matrix.offsets), strict=True):
        first, stop = max(columns.start, rows.start + offset), min(columns.stop, rows.stop + offset, len(diagonal))
        if len(column := np.arange(first, stop)):
            yield (column - offset, column), diagonal[first:stop]


def _list_runs(matrix: Any, rows: slice, columns: slice) -> Iterator[Run]:
    for row in range(rows.start, rows.stop):
        own = slice(*(bisect.bisect_left(matrix.rows[row], end) for end in (columns.start, columns.stop)))
        if stored := matrix.rows[row][own]:
            yield (np.full(len(stored), row), np.array(stored)), np.array(matrix.data[row][own], matrix.dtype)


def _dictionary_runs(matrix: Any) -> Iterator[Run]:
    keys, values = iter(matrix.keys()), iter(matrix.values())
    while some_keys := list(itertools.islice(keys, RUN_LENGTH)):
        coordinates = np.array(some_keys, np.intp).reshape(len(some_keys), -1)
        yield tuple(coordinates.T), np.fromiter(values, matrix.dtype, len(some_keys))
