"""The shapes of a call, and arrays of any number of axes seen as stacks of matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..field.elementwise import Array
from .tiling import Region

Shape: TypeAlias = tuple[int, ...]


def as_slice(span: range) -> slice:
    """Return the slice that selects the positions of a range."""
    return slice(span.start, span.stop)


@dataclass(frozen=True)
class Matrices:
    """How an array is a stack of matrices. A vector has no axis for its rows, or none for its columns."""

    shape: Shape
    stack: Shape  # that of the call, to which the array's own leading axes are broadcast
    has_rows: bool = True
    has_columns: bool = True

    @property
    def _leading(self) -> Shape:
        return self.shape[: len(self.shape) - self.has_rows - self.has_columns]

    @property
    def rows(self) -> int:
        return self.shape[len(self._leading)] if self.has_rows else 1

    @property
    def columns(self) -> int:
        return self.shape[-1] if self.has_columns else 1

    @property
    def gives_views(self) -> bool:
        """Whether `read` gives views of an array in memory, whatever the box."""
        return len(self._leading) <= 1 and not self.is_repeated

    @property
    def is_repeated(self) -> bool:
        """Whether broadcasting gives each of the array's matrices several places in the stack."""
        return math.prod(self._leading) < math.prod(self.stack)

    def next_repeats(self, stack: range) -> Array:
        """For each of these places in the stack, the next place of the same matrix. After the last comes the first."""
        index = list(np.unravel_index(np.arange(stack.start, stack.stop), self.stack))
        own_shape = (1,) * (len(self.stack) - len(self._leading)) + self._leading
        carry = np.ones(len(stack), np.intp)
        for axis, (own_length, length) in enumerate(zip(own_shape, self.stack, strict=True)):
            if own_length == 1:  # the broadcast axes count like the digits of a number
                carry, index[axis] = np.divmod(index[axis] + carry, length)
        return np.asarray(np.ravel_multi_index(index, self.stack))

    def pair(self, per_axis: Shape | None) -> tuple[int, int]:
        """Of something that is given for each axis, that for the rows and for the columns; 1 where there is none."""
        like = Matrices(per_axis or (1,) * len(self.shape), (), self.has_rows, self.has_columns)
        return like.rows, like.columns

    def window_shape(self, stack: int, rows: int, columns: int) -> Shape:
        """The shape of the largest window that is asked of the array for so many matrices of that size."""
        leading = [1] * len(self._leading)
        if leading:
            leading[-1] = min(stack, self._leading[-1])
        return (*leading, *[rows] * self.has_rows, *[columns] * self.has_columns)

    def windows(self, box: Region) -> Iterator[tuple[slice, tuple[slice, ...]]]:
        """For each run of matrices along the last stack axis: its place in the box, and the array's own window."""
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
        """The array's own windows that make up a box."""
        return (window for _, window in self.windows(box))

    def read(self, read_window: Callable[[tuple[slice, ...]], Array], box: Region, dtype: np.dtype[Any]) -> Array:
        """A box of the stack, with three axes. It is a view of what was read, where one window covers it."""
        shape = len(box.stack), len(box.rows), len(box.columns)
        if not box.entries:
            return np.empty(shape, dtype)
        windows = list(self.windows(box))
        if len(windows) == 1:
            values = read_window(windows[0][1]).reshape(-1, *shape[1:])
            return values if values.shape == shape else np.broadcast_to(values, shape)
        values = np.empty(shape, dtype)
        for place, window in windows:
            values[place] = read_window(window).reshape(-1, *shape[1:])
        return values

    def write(self, write_window: Callable[[tuple[slice, ...], Array], None], box: Region, values: Array) -> None:
        """The reverse of `read`."""
        for place, window in self.windows(box):
            write_window(window, values[place].reshape([span.stop - span.start for span in window]))

    def as_array(self, values: Array) -> Array:
        """The whole stack in the array's own shape."""
        return np.ascontiguousarray(values).reshape(self.shape)

    def position(self, matrix: int, row: int, column: int) -> list[int]:
        """The array's own index of an entry."""
        box = Region(range(matrix, matrix + 1), range(row, row + 1), range(column, column + 1))
        return [span.start for span in next(self.windows(box))[1]]


@dataclass(frozen=True)
class Folded(Matrices):
    """A stack as one matrix, with its matrices one below the other (`axis` 1) or side by side (`axis` 2)."""

    axis: int = 1

    @property
    def _plain(self) -> Matrices:
        return Matrices(self.shape, self._leading, self.has_rows, self.has_columns)

    @property
    def _step(self) -> int:
        """The lines of one matrix."""
        return self._plain.rows if self.axis == 1 else self._plain.columns

    @property
    def rows(self) -> int:
        return self._plain.rows * (math.prod(self._leading) if self.axis == 1 else 1)

    @property
    def columns(self) -> int:
        return self._plain.columns * (math.prod(self._leading) if self.axis == 2 else 1)

    @property
    def gives_views(self) -> bool:
        return False

    def window_shape(self, stack: int, rows: int, columns: int) -> Shape:
        plain = self._plain
        matrices = max((rows if self.axis == 1 else columns) // max(self._step, 1), 1)
        return plain.window_shape(matrices, min(rows, plain.rows), min(columns, plain.columns))

    def _boxes(self, box: Region) -> Iterator[Region]:
        """Yield a box's parts in the stack: the end of one matrix, some whole ones, and the start of the next."""
        start, stop, step = box[self.axis].start, box[self.axis].stop, self._step
        while start < stop:
            matrix, first = divmod(start, step)
            count = max((stop - start) // step, 1) if first == 0 else 1
            lines = range(first, min(step, first + stop - start))
            stack = range(matrix, matrix + count)
            yield Region(stack, lines, box.columns) if self.axis == 1 else Region(stack, box.rows, lines)
            start += count * len(lines)

    def own_windows(self, box: Region) -> Iterator[tuple[slice, ...]]:
        return (window for some in self._boxes(box) for window in self._plain.own_windows(some))

    def read(self, read_window: Callable[[tuple[slice, ...]], Array], box: Region, dtype: np.dtype[Any]) -> Array:
        if not box.entries:
            return np.empty(tuple(map(len, box)), dtype)
        parts = [self._plain.read(read_window, some, dtype) for some in self._boxes(box)]
        if self.axis == 1:
            parts = [part.reshape(1, -1, len(box.columns)) for part in parts]
        else:
            parts = [part.swapaxes(0, 1).reshape(1, len(box.rows), -1) for part in parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, self.axis)

    def _unfolded(self, values: Array, matrices: int) -> Array:
        if self.axis == 1:
            return values.reshape(matrices, -1, values.shape[2])
        return values.reshape(values.shape[1], matrices, -1).swapaxes(0, 1)

    def write(self, write_window: Callable[[tuple[slice, ...], Array], None], box: Region, values: Array) -> None:
        start = 0
        for some in self._boxes(box):
            lines = slice(start, start + len(some.stack) * len(some[self.axis]))
            part = values[:, lines] if self.axis == 1 else values[:, :, lines]
            self._plain.write(write_window, some, self._unfolded(part, len(some.stack)))
            start = lines.stop

    def as_array(self, values: Array) -> Array:
        return self._plain.as_array(self._unfolded(values, math.prod(self._leading)))

    def position(self, matrix: int, row: int, column: int) -> list[int]:
        if self.axis == 1:
            return self._plain.position(*divmod(row, self._step), column)
        return self._plain.position(column // self._step, row, column % self._step)


class Shapes(NamedTuple):
    """The operands and the result of a call."""

    a: Matrices
    b: Matrices
    result: Matrices

    @property
    def stack(self) -> int:
        return math.prod(self.result.stack)

    def folded(self) -> Shapes:
        """A stack times one matrix is one product of two matrices, and that one is then converted only once."""
        a, b, result = self
        if self.stack <= 1:
            return self
        if math.prod(b.shape[:-2]) == 1:
            return Shapes(_fold(a, 1), replace(b, stack=()), _fold(result, 1))
        if math.prod(a.shape[:-2]) == 1:
            return Shapes(replace(a, stack=()), _fold(b, 2), _fold(result, 2))
        return self


def _fold(matrices: Matrices, axis: int) -> Folded:
    return Folded(matrices.shape, (), matrices.has_rows, matrices.has_columns, axis)


def product_shapes(a: Shape, b: Shape) -> Shapes:
    """Interpret the shapes of two operands as `numpy.matmul` does, and derive the shape of their product."""
    for name, shape in (("a", a), ("b", b)):
        if not shape:
            raise ValueError(f"{name} must be a matrix or a vector, or a stack of matrices, but its shape is ()")
    if a[-1] != b[max(len(b) - 2, 0)]:
        raise ValueError(f"a must have as many columns as b has rows, but their shapes are {a} and {b}")
    try:
        stack = np.broadcast_shapes(a[:-2], b[:-2]) if a[:-2] != b[:-2] else a[:-2]
    except ValueError:
        raise ValueError(f"the stacks of a and b cannot be broadcast together: their shapes are {a} and {b}") from None
    has_rows, has_columns = len(a) > 1, len(b) > 1
    result = stack + a[-2:-1] + b[-1:] * has_columns
    return Shapes(
        Matrices(a, stack, has_rows=has_rows),
        Matrices(b, stack, has_columns=has_columns),
        Matrices(result, stack, has_rows, has_columns),
    )


def convolution_shapes(a: Shape, b: Shape) -> Shapes:
    """Each vector is one row."""
    for name, shape in (("a", a), ("b", b)):
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"{name} must be a vector that is not empty, but its shape is {shape}")
    result = (math.prod(a) + math.prod(b) - 1,)
    return Shapes(*(Matrices(shape, (), has_rows=False, has_columns=bool(shape)) for shape in (a, b, result)))
