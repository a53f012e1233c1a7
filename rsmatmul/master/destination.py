"""This module puts tiles where they go: into the caller's `out`, or into an array that the call makes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array, Slices
from ..engine.problem import Problem
from ..engine.regions import Region
from ..operands.output import Output


class Destination:
    """A destination takes this master's rows of the result."""

    def __init__(self, problem: Problem, output: Output | None) -> None:
        self._matrices = matrices = problem.result
        self._band, self._columns = problem.layout.band, problem.columns
        self._kind, self._output = problem.kind, output
        self._shape = math.prod(matrices.stack), matrices.rows, matrices.columns
        self._made: Array | None = None

    @property
    def own_entries(self) -> int:
        """Return for how many entries of the result the call must find memory."""
        return 0 if self._output else self._shape[0] * self._shape[1] * self._shape[2]

    @property
    def chunks(self) -> tuple[int, int]:
        """Return the rows and the columns of a chunk of the destination's storage."""
        return self._matrices.rows_and_columns(self._output.chunks if self._output else None)

    def writing_bytes(self, stack: int, rows: int, columns: int) -> int:
        """Return the bytes that `out` takes to write a tile of this size."""
        return self._output.writing_bytes(self._matrices.window_shape(stack, rows, columns)) if self._output else 0

    def boxes(self, tile: Region) -> Iterator[Region]:
        """Yield this master's entries of a tile as boxes, by its own positions, from left to right."""
        (rows,) = self._band.pieces(tile.rows)
        return (Region(tile.stack, rows, columns) for columns in self._columns.pieces(tile.columns))

    def boxes_with_values(self, tile: Region, values: Array) -> Iterator[tuple[Region, Array]]:
        """Yield each of a tile's boxes with its columns of the tile's values."""
        start = 0
        for box in self.boxes(tile):
            yield box, values[:, :, start : start + len(box.columns)]
            start += len(box.columns)

    def takes_as_it_is(self, tile: Region) -> bool:
        """Tell whether a tile's own array will be the result."""
        size = len(tile.stack), self._band.count(tile.rows), self._columns.count(tile.columns)
        return self._output is None and size == self._shape

    def write(self, tile: Region, values: Array) -> None:
        """Put a tile in its place."""
        if self.takes_as_it_is(tile):
            self._made = self._matrices.as_array(values).astype(self._kind.result_type, copy=False)
            return
        for box, part in self.boxes_with_values(tile, values):
            if box.entries:
                self._matrices.write(self._output.write if self._output else self._write_own, box, part)

    def _write_own(self, window: tuple[slice, ...], values: Array) -> None:
        self._array()[window] = values if window else values[()]

    def _array(self) -> Array:
        if self._made is None:
            self._made = np.empty(self._matrices.shape, self._kind.result_type)
        return self._made

    def read(self, box: Region) -> Array:
        """Return what `out` holds in a box, in the result's type."""
        assert self._output is not None
        return self._matrices.read(self._output.read, box, self._kind.dtype).astype(self._kind.dtype, copy=False)

    def _windows_of_out(self, tile: Region) -> Iterator[Slices]:
        for box in self.boxes(tile):
            yield from self._matrices.own_windows(box) if box.entries else ()

    def is_intact(self, tile: Region) -> bool:
        """Tell whether `out` can read all of each chunk that a tile meets."""
        assert self._output is not None
        return all(map(self._output.is_intact, self._windows_of_out(tile)))

    def keep(self, tile: Region, read_bytes: int) -> None:
        """Take a tile that `out` holds already as finished. Reading it may take `read_bytes` bytes."""
        assert self._output is not None
        for window in self._windows_of_out(tile):
            self._output.keep(window, read_bytes)

    def finish(self, read_bytes: int) -> None:
        """Flush, and raise unless `out` holds every tile. Reading it may take `read_bytes` bytes."""
        if self._output is not None:
            self._output.finish(read_bytes)

    def flush(self) -> None:
        """Make what was written outlive this process."""
        if self._output is not None:
            self._output.flush()

    def result(self) -> Any:
        """Return the array that the call made, as the caller gets it."""
        values = self._array()
        field_class = self._kind.field_class
        return (values if field_class is None else field_class(values, dtype=values.dtype, copy=False))[()]
