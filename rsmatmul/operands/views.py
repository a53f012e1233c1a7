"""This module gives parts of an operand as operands of their own. Nothing is read or copied until a window is."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, bounded, shape_of, with_item
from .operand import Operand, Source


def part(operand: Operand, window: Slices) -> Operand:
    """Return a window of an operand as an operand."""
    window = bounded(window, operand.shape)
    if shape_of(window) == operand.shape:
        return operand
    source = _Part(operand, window) if operand.array is None else operand.array[window]
    return replace(operand, source=source, shape=source.shape, labels=None)


def selected(operand: Operand, axis: int, indices: Array) -> Operand:
    """Return the operand whose entry i along an axis is the given operand's entry `indices[i]`.

    No index comes twice.
    """
    if len(indices) and np.all(np.diff(indices) == 1):
        span = slice(int(indices[0]), int(indices[-1]) + 1)
        return part(operand, with_item((slice(None),) * operand.ndim, axis, span))
    source = _Selected(operand, axis, indices)
    return replace(operand, source=source, shape=source.shape, labels=None)


def with_axis(operand: Operand, axis: int) -> Operand:
    """Return an operand with one more axis, of length 1."""
    source = _WithAxis(operand, axis) if operand.array is None else np.expand_dims(operand.array, axis)
    return replace(operand, source=source, shape=source.shape, labels=None)


def matrix_at(operand: Operand, index: tuple[int, ...]) -> Operand:
    """Return one matrix of a stack, at an index of the stack that it is broadcast to."""
    leading = operand.shape[:-2]
    if not leading:
        return operand
    own_index = tuple(position % length for position, length in zip(index[-len(leading) :], leading, strict=True))
    source = _Matrix(operand, own_index) if operand.array is None else operand.array[own_index]
    return replace(operand, source=source, shape=source.shape, labels=None)


class _View(Source):
    def __init__(self, original: Operand, shape: Shape) -> None:
        self._original = original
        self.shape = shape
        self.dtype = original.dtype
        self.chunks = original.chunks

    def holders(self) -> Iterable[Any]:
        return self._original.holders()


class _Part(_View):
    def __init__(self, original: Operand, window: Slices) -> None:
        super().__init__(original, shape_of(window))
        self._starts = [span.start for span in window]

    def read(self, window: Slices) -> Array:
        pairs = zip(window, self._starts, strict=True)
        return self._original.read(tuple(slice(start + span.start, start + span.stop) for span, start in pairs))

    def reading_bytes(self, shape: Shape) -> int:
        return self._original.reading_bytes(shape)


class _Matrix(_View):
    def __init__(self, original: Operand, index: tuple[int, ...]) -> None:
        super().__init__(original, original.shape[-2:])
        self._leading = tuple(slice(position, position + 1) for position in index)
        self.chunks = original.chunks and original.chunks[-2:]

    def read(self, window: Slices) -> Array:
        return self._original.read(self._leading + window).reshape(shape_of(window))

    def reading_bytes(self, shape: Shape) -> int:
        return self._original.reading_bytes(shape_of(self._leading) + shape)


class _WithAxis(_View):
    def __init__(self, original: Operand, axis: int) -> None:
        super().__init__(original, (*original.shape[:axis], 1, *original.shape[axis:]))
        self._axis = axis
        self.chunks = original.chunks and (*original.chunks[:axis], 1, *original.chunks[axis:])

    def read(self, window: Slices) -> Array:
        return np.expand_dims(self._original.read(self._without(window)), self._axis)

    def reading_bytes(self, shape: Shape) -> int:
        return self._original.reading_bytes(self._without(shape))

    def _without(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*by_axis[: self._axis], *by_axis[self._axis + 1 :])


class _Selected(_View):
    def __init__(self, original: Operand, axis: int, indices: Array) -> None:
        super().__init__(original, with_item(original.shape, axis, len(indices)))
        self._axis = axis
        self._indices = indices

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
