"""An operand that has passed the door: what it is, and a way to read any window of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, Shape, Slices, bounded, full_slices, shape_of

T = TypeVar("T")


class Source(ABC):
    """Entries that are no plain array in memory, and are read a window at a time. Any thread may read."""

    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape | None = None

    @abstractmethod
    def read(self, window: Slices) -> Array:
        """A plain array of `dtype`. The window is not empty, and its bounds are numbers within the shape."""

    @abstractmethod
    def reading_bytes(self, shape: Shape) -> int:
        """The most memory that `read` takes for a window of this shape, beside the array that it gives."""

    @abstractmethod
    def holders(self) -> Iterable[Any]:
        """The objects that hold the entries, and that nobody may write to during a call."""


@dataclass(frozen=True, eq=False)
class Operand:
    """An operand holds booleans, integers, floats or complex numbers; the type `object` means Python integers."""

    name: str
    source: Array | Source
    shape: Shape
    dtype: np.dtype[Any]  # in this machine's byte order
    field_class: Any = None  # its galois.FieldArray subclass, if it had one
    labels: tuple[Any, ...] | None = None  # for each axis, a pandas Index or None
    narrow_type: str | None = None  # such as "bfloat16", if the entries are widened from a type that NumPy lacks
    origin: Any = None  # the caller's own object, of which the source may be a converted copy

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def array(self) -> Array | None:
        """All of it, if that takes no reading and no copy: the caller's own array, or a memory map."""
        return self.source if isinstance(self.source, np.ndarray) else None

    @property
    def chunks(self) -> Shape | None:
        """The shape of the chunks that it is stored in, if any. Windows that follow them are the cheapest."""
        return None if isinstance(self.source, np.ndarray) else self.source.chunks

    def read(self, window: Slices) -> Array:
        """One slice of step 1 for each axis, as a plain array of `dtype`. It may be a view of the caller's memory."""
        if isinstance(self.source, np.ndarray):
            return self.source[window] if window else self.source
        window = bounded(window, self.shape)
        if 0 in shape_of(window):
            return np.empty(shape_of(window), self.dtype)
        return self.source.read(window)

    def read_all(self) -> Array:
        """The whole array, which may be the caller's own."""
        return self.source if isinstance(self.source, np.ndarray) else self.read(full_slices(self.shape))

    def reading_bytes(self, shape: Shape) -> int:
        """The most memory that `read` takes for a window of this shape, beside the array that it gives."""
        if isinstance(self.source, np.ndarray) or 0 in shape:
            return 0
        return self.source.reading_bytes(shape)

    def window_bytes(self, shape: Shape) -> int:
        """`reading_bytes`, and the array that `read` gives unless it is a view."""
        if isinstance(self.source, np.ndarray):
            return 0
        return math.prod(shape) * self.dtype.itemsize + self.reading_bytes(shape)

    def holders(self) -> Iterable[Any]:
        """The objects that hold the entries."""
        sources = [self.source] if isinstance(self.source, np.ndarray) else self.source.holders()
        return [self.origin, *sources]

    def transposed(self) -> Operand:
        """With its last two axes exchanged. Nothing is read or copied, and a vector stays as it is."""
        if self.ndim < 2:
            return self
        source = self.source.mT if isinstance(self.source, np.ndarray) else _Transposed(self)
        labels = self.labels and _exchanged(self.labels)
        return replace(self, source=source, shape=source.shape, labels=labels)


class _Transposed(Source):
    def __init__(self, original: Operand) -> None:
        self._original = original
        self.shape = _exchanged(original.shape)
        self.dtype = original.dtype
        self.chunks = original.chunks and _exchanged(original.chunks)

    def read(self, window: Slices) -> Array:
        return self._original.read(_exchanged(window)).mT

    def reading_bytes(self, shape: Shape) -> int:
        return self._original.reading_bytes(_exchanged(shape))

    def holders(self) -> Iterable[Any]:
        return self._original.holders()


def _exchanged(by_axis: tuple[T, ...]) -> tuple[T, ...]:
    return (*by_axis[:-2], by_axis[-1], by_axis[-2])
