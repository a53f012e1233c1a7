from collections.abc import Iterator, Sequence
from typing import Any
from weakref import WeakMethod

from ..arrays import Array, Slices, consecutive
from ..engine.problem import Problem
from ..engine.regions import Region
from ..engine.resources import Access
from ..field.kernels import memory
from ..operands.entries import as_field_array
from ..operands.operand import Operand
from ..operands.output import Output


class Destination:
    def __init__(self, problem: Problem, out: Any, operands: Sequence[Operand]) -> None:
        # Whether out= loses a value follows from a secret, so it must not decide which tasks are sent.
        shape, fails_early = problem.result.shape, not problem.scheme.is_secret
        output = None if out is None else Output(out, shape, problem.kind.result_type, operands, fails_early)
        self._matrices, self._band, self._columns = problem.result, problem.layout.band, problem.columns
        self._kind, self._whole, self._out, self._output = problem.kind, problem.whole, out, output
        self._made: Array | None = None
        self.access: Access | None = None
        if output is not None:
            self.access = Access(WeakMethod(output.writing_bytes) if output.array is None else None, output.chunks)

    def boxes(self, tile: Region) -> Iterator[Region]:
        """Yield this master's entries of a tile as boxes, by its own positions, from left to right."""
        (rows,) = self._band.pieces(tile.rows)
        return (Region(tile.stack, rows, columns) for columns in self._columns.pieces(tile.columns))

    def boxes_with_values(self, tile: Region, values: Array) -> Iterator[tuple[Region, Array]]:
        boxes = list(self.boxes(tile))
        return zip(boxes, [values[:, :, x] for x in consecutive(len(box.columns) for box in boxes)], strict=True)

    def write(self, tile: Region, values: Array) -> None:
        if self._output is None and tile == self._whole:  # The tile's own array becomes the result.
            self._made = self._matrices.as_array(memory.contiguous(values, self._kind.result_type))
            return
        write = self._output.write if self._output else lambda at, part: memory.assign(self._array()[at or ...], part)
        for box, part in self.boxes_with_values(tile, values):
            if box.entries:
                self._matrices.write(write, box, part)

    def _array(self) -> Array:
        if self._made is None:
            self._made = memory.empty(self._matrices.shape, self._kind.result_type)
        return self._made

    def read(self, box: Region) -> Array:
        assert self._output is not None
        return self._matrices.read(self._output.read, box, self._kind.dtype).astype(self._kind.dtype, copy=False)

    def _windows_of_out(self, tile: Region) -> Iterator[Slices]:
        return (window for box in self.boxes(tile) if box.entries for window in self._matrices.own_windows(box))

    def is_intact(self, tile: Region) -> bool:
        assert self._output is not None
        return all(map(self._output.is_intact, self._windows_of_out(tile)))

    def keep(self, tile: Region, read_bytes: int) -> None:
        """Take a tile that `out` holds already as finished. Reading it may take `read_bytes` bytes."""
        assert self._output is not None
        for window in self._windows_of_out(tile):
            self._output.keep(window, read_bytes)

    def flush(self) -> None:
        if self._output is not None:
            self._output.flush()

    def finish(self, read_bytes: int) -> Any:
        """Return the result as the caller gets it. `out` must hold every tile, and may take `read_bytes` to read."""
        if self._output is not None:
            self._output.finish(read_bytes)
            return self._out
        return as_field_array(self._array(), self._kind.field_class)[()]
