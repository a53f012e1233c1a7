from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Shape, as_slice, consecutive
from ..field.kernels import memory
from ..lazy import lazy
from ..operands.validation import mismatch
from .regions import Region


@dataclass(frozen=True)
class Matrices:
    """This class sees an array as a stack of matrices. A vector has no axis for its rows, or none for its columns."""

    shape: Shape
    stack: Shape  # The array's own leading axes are broadcast to the call's stack.
    has_rows: bool = True
    has_columns: bool = True

    @lazy
    def _leading(self) -> Shape:
        return self.shape[: len(self.shape) - self.has_rows - self.has_columns]

    @lazy
    def entries(self) -> int:
        return math.prod(self.shape)

    @lazy
    def rows(self) -> int:
        return self.shape[len(self._leading)] if self.has_rows else 1

    @lazy
    def columns(self) -> int:
        return self.shape[-1] if self.has_columns else 1

    @property
    def gives_views(self) -> bool:
        """Tell whether `read` gives views of an array in memory, whatever the box."""
        return len(self._leading) <= 1 and not self.is_repeated

    @lazy
    def is_repeated(self) -> bool:
        return math.prod(self._leading) < math.prod(self.stack)

    def next_repeats(self, stack: range) -> Array:
        """Return for each place in `stack` the next place of the same matrix. After the last comes the first."""
        index = list(np.unravel_index(np.arange(stack.start, stack.stop), self.stack))
        own_shape = (1,) * (len(self.stack) - len(self._leading)) + self._leading
        carry = np.ones(len(stack), np.intp)
        for axis, (own_length, length) in enumerate(zip(own_shape, self.stack, strict=True)):
            if own_length == 1:  # The broadcast axes count like the digits of a number.
                carry, index[axis] = np.divmod(index[axis] + carry, length)
        return np.asarray(np.ravel_multi_index(index, self.stack))

    def rows_and_columns(self, per_axis: Shape | None) -> tuple[int, int]:
        """Pick the sizes for the rows and for the columns out of sizes for each axis. An absent size is 1."""
        like = Matrices(per_axis or (1,) * len(self.shape), (), self.has_rows, self.has_columns)
        return like.rows, like.columns

    def window_shape(self, stack: int, rows: int, columns: int) -> Shape:
        """Return the shape of the largest window that is asked of the array for so many matrices of this size."""
        leading = [*[1] * (len(self._leading) - 1), *(min(stack, length) for length in self._leading[-1:])]
        return (*leading, *[rows] * self.has_rows, *[columns] * self.has_columns)

    def windows(self, box: Region) -> Iterator[tuple[slice, tuple[slice, ...]]]:
        """Yield for each run of matrices along the last stack axis its place in the box, and the array's own window."""
        matrix = (as_slice(box.rows),) * self.has_rows + (as_slice(box.columns),) * self.has_columns
        if math.prod(self._leading) == 1:
            yield slice(None), (slice(0, 1),) * len(self._leading) + matrix
            return
        start = box.stack.start
        while start < box.stack.stop:
            index = [int(position) for position in np.unravel_index(start, self.stack)]
            count = min(box.stack.stop - start, self.stack[-1] - index[-1])
            runs = [slice(position, position + 1) for position in index[:-1]] + [slice(index[-1], index[-1] + count)]
            own_runs = zip(runs[-len(self._leading) :], self._leading, strict=True)
            leading = tuple(slice(0, 1) if size == 1 else run for run, size in own_runs)
            yield slice(start - box.stack.start, start - box.stack.start + count), leading + matrix
            start += count

    def own_windows(self, box: Region) -> Iterator[tuple[slice, ...]]:
        return (window for _, window in self.windows(box))

    def read(self, read_window: Callable[[tuple[slice, ...]], Array], box: Region, dtype: np.dtype[Any]) -> Array:
        """Read a box of the stack, with three axes. It is a view of what was read, if one window covers it."""
        shape = len(box.stack), len(box.rows), len(box.columns)
        if not box.entries:
            return np.empty(shape, dtype)
        if len(windows := list(self.windows(box))) == 1:
            values = read_window(windows[0][1]).reshape(-1, *shape[1:])
            return values if values.shape == shape else np.broadcast_to(values, shape)
        values = memory.empty(shape, dtype)
        for place, window in windows:
            memory.assign(values[place], read_window(window).reshape(-1, *shape[1:]))
        return values

    def write(self, write_window: Callable[[tuple[slice, ...], Array], None], box: Region, values: Array) -> None:
        for place, window in self.windows(box):
            write_window(window, values[place].reshape([span.stop - span.start for span in window]))

    def as_array(self, values: Array) -> Array:
        return memory.contiguous(values).reshape(self.shape)

    def position(self, matrix: int, row: int, column: int) -> list[int]:
        box = Region(range(matrix, matrix + 1), range(row, row + 1), range(column, column + 1))
        return [span.start for span in next(self.windows(box))[1]]


@dataclass(frozen=True)
class FoldedMatrices(Matrices):
    """This class sees a stack as one matrix: one below the other (`axis` 1), or side by side (`axis` 2)."""

    axis: int = 1

    @property
    def _stack(self) -> Matrices:
        return Matrices(self.shape, self._leading, self.has_rows, self.has_columns)

    @lazy
    def rows(self) -> int:
        return self._stack.rows * (math.prod(self._leading) if self.axis == 1 else 1)

    @lazy
    def columns(self) -> int:
        return self._stack.columns * (math.prod(self._leading) if self.axis == 2 else 1)

    @property
    def gives_views(self) -> bool:
        return False

    def window_shape(self, stack: int, rows: int, columns: int) -> Shape:
        unfolded = self._stack
        matrices = max(rows // max(unfolded.rows, 1) if self.axis == 1 else columns // max(unfolded.columns, 1), 1)
        return unfolded.window_shape(matrices, min(rows, unfolded.rows), min(columns, unfolded.columns))

    def _boxes(self, box: Region) -> Iterator[Region]:
        """Yield a box's parts in the stack: the end of one matrix, some whole ones, and the start of the next."""
        start, stop = box[self.axis].start, box[self.axis].stop
        step = self._stack.rows if self.axis == 1 else self._stack.columns
        while start < stop:
            matrix, first = divmod(start, step)
            count = max((stop - start) // step, 1) if first == 0 else 1
            lines = range(first, min(step, first + stop - start))
            stack = range(matrix, matrix + count)
            yield Region(stack, lines, box.columns) if self.axis == 1 else Region(stack, box.rows, lines)
            start += count * len(lines)

    def own_windows(self, box: Region) -> Iterator[tuple[slice, ...]]:
        return (window for some in self._boxes(box) for window in self._stack.own_windows(some))

    def read(self, read_window: Callable[[tuple[slice, ...]], Array], box: Region, dtype: np.dtype[Any]) -> Array:
        if not box.entries:
            return np.empty(tuple(map(len, box)), dtype)
        parts = [self._stack.read(read_window, some, dtype) for some in self._boxes(box)]
        if self.axis == 1:
            return memory.joined([part.reshape(1, -1, len(box.columns)) for part in parts], 1)
        return memory.joined([part.swapaxes(0, 1).reshape(1, len(box.rows), -1) for part in parts], 2)

    def _unfolded(self, values: Array, matrices: int) -> Array:
        if self.axis == 1:
            return values.reshape(matrices, -1, values.shape[2])
        return values.reshape(values.shape[1], matrices, -1).swapaxes(0, 1)

    def write(self, write_window: Callable[[tuple[slice, ...], Array], None], box: Region, values: Array) -> None:
        boxes = list(self._boxes(box))
        for some, lines in zip(boxes, consecutive(len(x.stack) * len(x[self.axis]) for x in boxes), strict=True):
            part = values[:, lines] if self.axis == 1 else values[:, :, lines]
            self._stack.write(write_window, some, self._unfolded(part, len(some.stack)))

    def as_array(self, values: Array) -> Array:
        return self._stack.as_array(self._unfolded(values, math.prod(self._leading)))

    def position(self, matrix: int, row: int, column: int) -> list[int]:
        if self.axis == 1:
            return self._stack.position(*divmod(row, self._stack.rows), column)
        return self._stack.position(column // self._stack.columns, row, column % self._stack.columns)


class Shapes(NamedTuple):
    a: Matrices
    b: Matrices
    result: Matrices

    def folded(self) -> Shapes:
        """Turn a stack times one matrix into a product of two matrices, so that the one is converted only once."""
        a, b, result = self
        if math.prod(result.stack) <= 1:
            return self
        if math.prod(b.shape[:-2]) == 1:
            return Shapes(_fold(a, 1), replace(b, stack=()), _fold(result, 1))
        if math.prod(a.shape[:-2]) == 1:
            return Shapes(replace(a, stack=()), _fold(b, 2), _fold(result, 2))
        return self


def _fold(matrices: Matrices, axis: int) -> FoldedMatrices:
    return FoldedMatrices(matrices.shape, (), matrices.has_rows, matrices.has_columns, axis)


def product_shapes(a: Shape, b: Shape) -> Shapes:
    if not (a and b):
        raise ValueError(f"{'ab'[bool(a)]} must be a matrix or a vector, or a stack of matrices, but its shape is ()")
    if a[-1] != b[max(len(b) - 2, 0)]:
        raise ValueError(mismatch(a, b))
    try:
        stack = np.broadcast_shapes(a[:-2], b[:-2]) if a[:-2] != b[:-2] else a[:-2]
    except ValueError:
        raise ValueError(f"the stacks of a and b cannot be broadcast together: their shapes are {a} and {b}") from None
    has_rows, has_columns = len(a) > 1, len(b) > 1
    result = stack + a[-2:-1] + b[-1:] * has_columns
    left, right = Matrices(a, stack, has_rows=has_rows), Matrices(b, stack, has_columns=has_columns)
    return Shapes(left, right, Matrices(result, stack, has_rows, has_columns))
