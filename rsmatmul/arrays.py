import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Primes: TypeAlias = tuple[int, ...]
#: A window of an array is selected by one slice of step 1 for each axis.
Slices: TypeAlias = tuple[slice, ...]
#: A piece of a stack of matrices is selected by its matrices, its rows and its columns.
Piece: TypeAlias = tuple[slice, slice, slice]


def as_slice(span: range) -> slice:
    return slice(span.start, span.stop)


def split_range(span: range, size: int) -> Iterable[range]:
    """Give consecutive pieces of a range. An empty range gives one empty piece, since an empty sum is still a job."""
    if len(span) <= size:
        return (span,)
    return (span[start : start + size] for start in range(0, len(span), size))


def spans(length: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def even_spans(length: int, parts: int, multiple: int = 1) -> list[slice]:
    """Split `range(length)` into at most `parts` nearly equal slices, each of which starts at a `multiple`."""
    return spans(length, -(-length // (max(parts, 1) * multiple)) * multiple)


def consecutive(lengths: Iterable[int]) -> list[slice]:
    """Return slices of these lengths, each of which starts where the last one stops."""
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(lengths, initial=0))))


def matrix_pieces(shape: Shape, entries: int) -> list[tuple[slice, slice]]:
    """Cover a matrix with pieces of about `entries` entries, in whole rows where those fit."""
    rows, columns = shape
    if rows * columns <= entries:
        return [(slice(0, rows), slice(0, columns))]
    return list(itertools.product(spans(rows, entries // columns), spans(columns, entries)))


def full_slices(shape: Shape) -> Slices:
    return tuple(slice(0, length) for length in shape)


def bounded(window: Slices, shape: Shape) -> Slices:
    """Return a window with each of its bounds made an integer within the shape."""
    ranges = (range(length)[span] for span, length in zip(window, shape, strict=True))
    return tuple(slice(indices.start, indices.start + len(indices)) for indices in ranges)


def shape_of(window: Slices) -> Shape:
    return tuple(span.stop - span.start for span in window)


def with_item(by_axis: tuple[Any, ...], axis: int, item: Any) -> tuple[Any, ...]:
    return (*by_axis[:axis], item, *by_axis[axis + 1 :])


def relative(part: Slices, window: Slices) -> Slices:
    """Return where a part of a window lies in an array that holds only that window."""
    pairs = zip(part, window, strict=True)
    return tuple(slice(inner.start - outer.start, inner.stop - outer.start) for inner, outer in pairs)


def split_by_chunks(window: Slices, chunks: Shape) -> Iterator[Slices]:
    """Yield the parts of a bounded window that lie in one chunk each, in C order."""
    return itertools.product(*map(_split_at_multiples, window, chunks))


def _split_at_multiples(span: slice, chunk: int) -> list[slice]:
    starts = range(span.start - span.start % chunk, span.stop, chunk)
    return [slice(max(start, span.start), min(start + chunk, span.stop)) for start in starts]


def largest_shape(shape: Shape, chunks: Shape | None, fits: Callable[[Shape], bool]) -> Shape | None:
    """Return a large shape for windows that `fits` accepts, or None if it accepts none.

    The shape is made of whole chunks if it can be, and is longest along the last axis.
    """
    chunks = chunks or (1,) * len(shape)
    shape = tuple(max(1, length) for length in shape)
    while not fits(shape):
        axis = next((axis for axis, length in enumerate(shape) if length > chunks[axis]), None)
        if axis is not None:
            shape = with_item(shape, axis, max(1, shape[axis] // chunks[axis] // 2) * chunks[axis])
        elif max(shape) > 1:
            shape = with_item(shape, shape.index(max(shape)), -(-max(shape) // 2))
        else:
            return None
    return shape


def row_major_windows(shape: Shape, entries: int) -> Iterator[Slices]:
    """Cover an array with windows of at most `entries` entries, each of which goes on in C order from the last."""
    window_shape = largest_shape(shape, None, lambda candidate: math.prod(candidate) <= entries)
    return split_by_chunks(full_slices(shape), window_shape or ())


def chunks_touched(window_shape: Shape, chunks: Shape, shape: Shape) -> int:
    """Return the most chunks that a window of `window_shape` touches, wherever it lies in an array of `shape`."""
    axes = zip(window_shape, chunks, shape, strict=True)  # At worst the window's first entry is the last of a chunk.
    return math.prod(min(1 + math.ceil((size - 1) / chunk), math.ceil(whole / chunk)) for size, chunk, whole in axes)
