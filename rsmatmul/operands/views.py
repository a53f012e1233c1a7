"""Give parts of an operand as operands of their own. Nothing is read or copied until a window is."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, bounded, full_slices, shape_of, with_item
from .operand import Labels, Operand, Source


def subarray(operand: Operand, window: Slices) -> Operand:
    window = bounded(window, operand.shape)
    if shape_of(window) == operand.shape:
        return operand
    if operand.array is not None:
        return _with_source(operand, operand.array[window])

    def locate(inner: Slices) -> Slices:
        pairs = zip(inner, window, strict=True)
        return tuple(slice(outer.start + span.start, outer.start + span.stop) for span, outer in pairs)

    return _with_source(operand, _View(operand, shape_of(window), operand.chunks, locate))


def selected(operand: Operand, axis: int, indices: Array) -> Operand:
    """Return the operand whose entry i along an axis is the given one's `indices[i]`. No index comes twice."""
    if len(indices) and np.all(np.diff(indices) == 1):
        span = slice(int(indices[0]), int(indices[-1]) + 1)
        return subarray(operand, with_item((slice(None),) * operand.ndim, axis, span))
    return _with_source(operand, _Selected(operand, axis, indices))


def with_axis(operand: Operand, axis: int) -> Operand:
    if operand.array is not None:
        return _with_source(operand, np.expand_dims(operand.array, axis))
    shape = (*operand.shape[:axis], 1, *operand.shape[axis:])
    chunks = operand.chunks and (*operand.chunks[:axis], 1, *operand.chunks[axis:])
    return _with_source(operand, _View(operand, shape, chunks, lambda window: window[:axis] + window[axis + 1 :]))


def matrix_at(operand: Operand, index: tuple[int, ...]) -> Operand:
    leading = operand.shape[:-2]
    if not leading:
        return operand
    own_index = tuple(position % length for position, length in zip(index[-len(leading) :], leading, strict=True))
    if operand.array is not None:
        return _with_source(operand, operand.array[own_index])
    matrix = tuple(slice(position, position + 1) for position in own_index)
    chunks = operand.chunks and operand.chunks[-2:]
    return _with_source(operand, _View(operand, operand.shape[-2:], chunks, lambda window: matrix + window))


def transposed(operand: Operand) -> Operand:
    """Return an operand with its last two axes exchanged. A vector stays as it is."""
    if operand.ndim < 2:
        return operand
    labels = operand.labels and _exchanged(operand.labels)
    if operand.array is not None:
        return _with_source(operand, operand.array.mT, labels)
    chunks = operand.chunks and _exchanged(operand.chunks)
    view = _View(operand, _exchanged(operand.shape), chunks, _exchanged, is_transposed=True)
    return _with_source(operand, view, labels)


def _exchanged(by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*by_axis[:-2], by_axis[-1], by_axis[-2])


def _with_source(operand: Operand, source: Array | Source, labels: Labels | None = None) -> Operand:
    return replace(operand, source=source, shape=source.shape, labels=labels)


class _View(Source):
    def __init__(
        self,
        original: Operand,
        shape: Shape,
        chunks: Shape | None,
        locate: Callable[[Slices], Slices],
        is_transposed: bool = False,
    ) -> None:
        self._original, self._locate, self._is_transposed = original, locate, is_transposed
        self.shape, self.dtype, self.chunks = shape, original.dtype, chunks

    def read(self, window: Slices) -> Array:
        values = self._original.read(self._locate(window))
        return values.mT if self._is_transposed else values.reshape(shape_of(window))

    def reading_bytes(self, shape: Shape) -> int:
        return self._original.reading_bytes(shape_of(self._locate(full_slices(shape))))

    def holders(self) -> Iterable[Any]:
        return self._original.holders()


class _Selected(Source):
    def __init__(self, original: Operand, axis: int, indices: Array) -> None:
        self._original, self._axis, self._indices = original, axis, indices
        self.shape = with_item(original.shape, axis, len(indices))
        self.dtype, self.chunks = original.dtype, original.chunks

    def read(self, window: Slices) -> Array:
        axis = self._axis
        wanted = self._indices[window[axis]]
        if self._original.array is not None:
            return np.asarray(self._original.array[with_item(window, axis, wanted)])
        # The wanted entries lie anywhere. Read them in stretches that are no longer than the window.
        values = np.empty(shape_of(window), self.dtype)
        everything = (slice(None),) * len(window)
        places = np.argsort(wanted)
        ascending = wanted[places]
        first = 0
        while first < len(wanted):
            start = int(ascending[first])
            last = int(np.searchsorted(ascending, start + len(wanted)))
            stop = int(ascending[last - 1]) + 1
            stretch = self._original.read(with_item(window, axis, slice(start, stop)))
            found = stretch[with_item(everything, axis, ascending[first:last] - start)]
            values[with_item(everything, axis, places[first:last])] = found
            del stretch, found
            first = last
        return values

    def reading_bytes(self, shape: Shape) -> int:
        indices = 4 * np.dtype(np.intp).itemsize * shape[self._axis]
        if self._original.array is not None:
            return indices
        found = math.prod(shape) * self.dtype.itemsize
        return self._original.window_bytes(shape) + found + indices

    def holders(self) -> Iterable[Any]:
        return self._original.holders()
