"""Give parts of an operand as operands of their own. Nothing is read or copied until a window is."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, bounded, full_slices, shape_of, with_item
from .operand import Operand, Source

_Locate = Callable[[Slices], Slices]


def subarray(operand: Operand, window: Slices) -> Operand:
    window = bounded(window, operand.shape)
    if shape_of(window) == operand.shape:
        return operand

    def locate(inner: Slices) -> Slices:
        return tuple(slice(x.start + y.start, x.start + y.stop) for x, y in zip(window, inner, strict=True))

    return _view(operand, lambda array: array[window], operand.chunks, locate)


def selected(operand: Operand, axis: int, indices: Array) -> Operand:
    """Return the operand whose entry i along an axis is the given one's `indices[i]`. No index comes twice."""
    if len(indices) and np.all(np.diff(indices) == 1):
        span = slice(int(indices[0]), int(indices[-1]) + 1)
        return subarray(operand, with_item((slice(None),) * operand.ndim, axis, span))

    def reading_bytes(shape: Shape) -> int:
        found = (operand.array is None) * math.prod(shape) * operand.dtype.itemsize
        return operand.window_bytes(shape) + found + 4 * np.dtype(np.intp).itemsize * shape[axis]

    source = Source(partial(_read_selected, operand, axis, indices), reading_bytes, operand.holders(), operand.chunks)
    return replace(operand, source=source, shape=with_item(operand.shape, axis, len(indices)), labels=None)


def with_axis(operand: Operand, axis: int) -> Operand:
    chunks = operand.chunks and (*operand.chunks[:axis], 1, *operand.chunks[axis:])
    return _view(operand, partial(np.expand_dims, axis=axis), chunks, lambda window: window[:axis] + window[axis + 1 :])


def matrix_at(operand: Operand, index: tuple[int, ...]) -> Operand:
    leading = operand.shape[:-2]
    if not leading:
        return operand
    own_index = tuple(position % length for position, length in zip(index[-len(leading) :], leading, strict=True))
    matrix, chunks = tuple(slice(i, i + 1) for i in own_index), operand.chunks and operand.chunks[-2:]
    return _view(operand, lambda array: array[own_index], chunks, lambda window: matrix + window)


def transposed(operand: Operand) -> Operand:
    """Return an operand with its last two axes exchanged. A vector stays as it is."""
    if operand.ndim < 2:
        return operand
    view = _view(operand, np.matrix_transpose, operand.chunks and _exchanged(operand.chunks), _exchanged)
    return replace(view, labels=operand.labels and _exchanged(operand.labels))


def _exchanged(by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*by_axis[:-2], by_axis[-1], by_axis[-2])


def _view(operand: Operand, change: Callable[[Array], Array], chunks: Shape | None, locate: _Locate) -> Operand:
    """Return what `change` would make of an array. `locate` gives the operand's window for one of the view's."""

    def read(window: Slices) -> Array:
        values = operand.read(locate(window))
        return values.mT if change is np.matrix_transpose else values.reshape(shape_of(window))

    def reading_bytes(shape: Shape) -> int:
        return operand.reading_bytes(shape_of(locate(full_slices(shape))))

    changed = change(np.broadcast_to(False, operand.shape) if operand.array is None else operand.array)
    source = Source(read, reading_bytes, operand.holders(), chunks) if operand.array is None else changed
    return replace(operand, source=source, shape=changed.shape, labels=None)


def _read_selected(operand: Operand, axis: int, indices: Array, window: Slices) -> Array:
    wanted = indices[window[axis]]
    if operand.array is not None:
        return np.asarray(operand.array[with_item(window, axis, wanted)])
    # The wanted entries lie anywhere. Read them in stretches that are no longer than the window.
    values = np.empty(shape_of(window), operand.dtype)
    places = np.argsort(wanted)
    ascending, first = wanted[places], 0
    while first < len(wanted):
        last = int(np.searchsorted(ascending, ascending[first] + len(wanted)))
        stretch = with_item(window, axis, slice(int(ascending[first]), int(ascending[last - 1]) + 1))
        offsets = ascending[first:last] - ascending[first]
        values.swapaxes(0, axis)[places[first:last]] = operand.read(stretch).swapaxes(0, axis)[offsets]
        first = last
    return values
