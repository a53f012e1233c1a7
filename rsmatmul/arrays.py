"""The arithmetic of windows: one slice of step 1 for each axis of an array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

Shape = tuple[int, ...]
Window = tuple[slice, ...]


def whole(shape: Shape) -> Window:
    """The window that is all of an array."""
    return tuple(slice(0, length) for length in shape)


def bounded(window: Window, shape: Shape) -> Window:
    """Return a window with each of its bounds made an integer within the shape."""
    ranges = (range(length)[span] for span, length in zip(window, shape, strict=True))
    return tuple(slice(indices.start, indices.start + len(indices)) for indices in ranges)


def shape_of(window: Window) -> Shape:
    """The shape of a bounded window."""
    return tuple(span.stop - span.start for span in window)


def with_item(by_axis: tuple[Any, ...], axis: int, item: Any) -> tuple[Any, ...]:
    """A shape or a window with the item of one axis replaced."""
    return (*by_axis[:axis], item, *by_axis[axis + 1 :])


def relative(part: Window, window: Window) -> Window:
    """Where a part of a window lies in the array that holds only that window."""
    pairs = zip(part, window, strict=True)
    return tuple(slice(inner.start - outer.start, inner.stop - outer.start) for inner, outer in pairs)


def cut(window: Window, chunks: Shape) -> Iterator[Window]:
    """The parts of a bounded window that lie in one chunk each, in C order."""
    return itertools.product(*map(_cut_span, window, chunks))


def _cut_span(span: slice, chunk: int) -> list[slice]:
    first_start = span.start - span.start % chunk
    starts = range(first_start, span.stop, chunk)
    return [slice(max(start, span.start), min(start + chunk, span.stop)) for start in starts]


def largest_shape(shape: Shape, chunks: Shape | None, fits: Callable[[Shape], bool]) -> Shape | None:
    """A large shape for windows that `fits`: of whole chunks if it can be, and longest along the last axis."""
    chunks = chunks or (1,) * len(shape)
    shape = tuple(max(1, length) for length in shape)
    while not fits(shape):
        several_chunks = [axis for axis, length in enumerate(shape) if length > chunks[axis]]
        if several_chunks:
            axis = several_chunks[0]
            half = max(1, shape[axis] // chunks[axis] // 2) * chunks[axis]
        elif max(shape) > 1:
            axis = shape.index(max(shape))
            half = math.ceil(shape[axis] / 2)
        else:
            return None
        shape = with_item(shape, axis, half)
    return shape


def chunks_touched(window_shape: Shape, chunks: Shape, shape: Shape) -> int:
    """The most chunks that a window of this shape touches, wherever it lies in an array of `shape`."""
    counts = []
    for wanted, chunk, length in zip(window_shape, chunks, shape, strict=True):
        # At worst its first entry is the last of a chunk.
        at_worst = 1 + math.ceil((wanted - 1) / chunk)
        counts.append(min(at_worst, math.ceil(length / chunk)))
    return math.prod(counts)
