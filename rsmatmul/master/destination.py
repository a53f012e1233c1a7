"""Where the tiles go: to the caller's `out`, or to an array that the call makes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Window
from ..engine.layout import Axis
from ..engine.shapes import Matrices
from ..engine.tiling import Region
from ..field.elementwise import Array
from ..numbers.embedding import Kind
from ..operands.output import Output


class Destination:
    """This master's rows of the result."""

    def __init__(self, matrices: Matrices, band: Axis, columns: Axis, kind: Kind, output: Output | None) -> None:
        self.matrices = matrices
        self._band, self._columns = band, columns
        self._kind, self._output = kind, output
        self._shape = math.prod(matrices.stack), matrices.rows, matrices.columns
        self._made: Array | None = None

    @property
    def own_entries(self) -> int:
        """How many entries the call must find room for."""
        return 0 if self._output else self._shape[0] * self._shape[1] * self._shape[2]

    @property
    def chunks(self) -> tuple[int, int]:
        """The rows and the columns that its storage keeps together."""
        return self.matrices.pair(self._output.chunks if self._output else None)

    def writing_bytes(self, stack: int, rows: int, columns: int) -> int:
        """What `out` takes to write a tile of that size."""
        return self._output.writing_bytes(self.matrices.window_shape(stack, rows, columns)) if self._output else 0

    def boxes(self, tile: Region) -> Iterator[Region]:
        """This master's entries of a tile, by its own positions, from left to right."""
        (rows,) = self._band.pieces(tile.rows)
        return (Region(tile.stack, rows, columns) for columns in self._columns.pieces(tile.columns))

    def parts(self, tile: Region, values: Array) -> Iterator[tuple[Region, Array]]:
        """Each of those boxes, with its columns of the tile's values."""
        start = 0
        for box in self.boxes(tile):
            yield box, values[:, :, start : start + len(box.columns)]
            start += len(box.columns)

    def takes_as_it_is(self, tile: Region) -> bool:
        """Whether that tile's own array will be the result."""
        size = len(tile.stack), self._band.count(tile.rows), self._columns.count(tile.columns)
        return self._output is None and size == self._shape

    def write(self, tile: Region, values: Array) -> None:
        """Put a tile in its place."""
        if self.takes_as_it_is(tile):
            self._made = self.matrices.as_array(values)
            return
        for box, part in self.parts(tile, values):
            if box.entries:
                self.matrices.write(self._output.write if self._output else self._write_own, box, part)

    def _write_own(self, window: tuple[slice, ...], values: Array) -> None:
        self._array()[window] = values if window else values[()]

    def _array(self) -> Array:
        if self._made is None:
            self._made = np.empty(self.matrices.shape, self._kind.dtype)
        return self._made

    def read(self, box: Region) -> Array:
        """What `out` holds in a box, in the result's type."""
        assert self._output is not None
        return self.matrices.read(self._output.read, box, self._kind.dtype).astype(self._kind.dtype, copy=False)

    def _windows_of_out(self, tile: Region) -> Iterator[Window]:
        for box in self.boxes(tile):
            yield from self.matrices.own_windows(box) if box.entries else ()

    def is_intact(self, tile: Region) -> bool:
        """Whether `out` can read all of each chunk that a tile meets."""
        assert self._output is not None
        return all(map(self._output.is_intact, self._windows_of_out(tile)))

    def keep(self, tile: Region, room: int) -> None:
        """Take a tile that `out` holds already as finished. Reading it may take `room` bytes."""
        assert self._output is not None
        for window in self._windows_of_out(tile):
            self._output.keep(window, room)

    def finish(self, room: int) -> None:
        """Flush, and raise unless `out` holds every tile. Reading it may take `room` bytes."""
        if self._output is not None:
            self._output.finish(room)

    def flush(self) -> None:
        """Have what was written outlive this process."""
        if self._output is not None:
            self._output.flush()

    def result(self) -> Any:
        """The array that the call made, as the caller gets it."""
        values = self._array()
        field_class = self._kind.field_class
        return (values if field_class is None else field_class(values, dtype=values.dtype, copy=False))[()]
