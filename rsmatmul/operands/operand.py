"""An operand is a validated array of any library: what it is, and a way to read any window of it."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Shape, Slices, bounded, full_slices, shape_of


class Source(NamedTuple):
    """A source has entries that are no plain array in memory. Any thread may read them, a window at a time."""

    #: This gives a window as a plain array. The window is not empty, and its bounds are numbers within the shape.
    read: Callable[[Slices], Array]
    #: This gives the most bytes that `read` takes for a window of some shape, beside the array that it gives.
    reading_bytes: Callable[[Shape], int]
    holders: Sequence[Any]  # These objects hold the entries, so nobody may write to them during a call.
    chunks: Shape | None = None


@dataclass(frozen=True, eq=False)
class AxisLabels:
    #: A pandas Index or a list has a key for each position. A `range` stands for keys that only number them.
    keys: Any = None
    name: Hashable = None
    #: The name of one of xarray's dimensions says which axes belong together.
    is_dimension: bool = False


Labels = tuple[AxisLabels, ...]


class Form(NamedTuple):
    """An operand's form is all that a plan needs to know of it. It holds none of the data."""

    name: str
    shape: Shape
    dtype: np.dtype[Any]
    field_class: Any
    chunks: Shape | None
    dtype_depends_on_values: bool = False

    @property
    def number_type(self) -> str:
        field = self.field_class
        return f"{field.name} mod {field.irreducible_poly}" if field else self.dtype.name


@dataclass(frozen=True, eq=False)
class Operand:
    """An operand holds booleans, integers, floats or complex numbers; the type `object` means Python integers."""

    name: str
    source: Array | Source
    shape: Shape
    dtype: np.dtype[Any]  # The type is in this machine's byte order.
    field_class: Any = None  # This is its galois.FieldArray subclass, if it had one.
    labels: Labels | None = None
    # This names a type that NumPy lacks, such as "bfloat16", if the entries are widened from one.
    narrow_type: str | None = None
    # A sparse array of integers that may have duplicate entries gets a type that holds their sums.
    dtype_depends_on_values: bool = False
    origin: Any = None  # This is the caller's own object, of which the source may be a converted copy.

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def form(self) -> Form:
        return Form(self.name, self.shape, self.dtype, self.field_class, self.chunks, self.dtype_depends_on_values)

    @property
    def array(self) -> Array | None:
        """Return all entries if that takes no reading and no copy, as with the caller's own array or a memory map."""
        return self.source if isinstance(self.source, np.ndarray) else None

    @property
    def chunks(self) -> Shape | None:
        """Return the shape of the chunks in which the operand is stored. Windows that follow them are cheapest."""
        return None if isinstance(self.source, np.ndarray) else self.source.chunks

    def read(self, window: Slices) -> Array:
        """Return a window as a plain array of `dtype`, which may be a view of the caller's memory."""
        if isinstance(self.source, np.ndarray):
            return self.source[window] if window else self.source
        window = bounded(window, self.shape)
        if 0 in shape_of(window):
            return np.empty(shape_of(window), self.dtype)
        return self.source.read(window)

    def read_all(self) -> Array:
        return self.source if isinstance(self.source, np.ndarray) else self.read(full_slices(self.shape))

    def reading_bytes(self, shape: Shape) -> int:
        return 0 if isinstance(self.source, np.ndarray) or 0 in shape else self.source.reading_bytes(shape)

    def window_bytes(self, shape: Shape) -> int:
        """Return `reading_bytes`, plus the bytes of the array that `read` gives unless that is a view."""
        return (self.array is None) * math.prod(shape) * self.dtype.itemsize + self.reading_bytes(shape)

    def holders(self) -> list[Any]:
        return [self.origin, *([self.source] if isinstance(self.source, np.ndarray) else self.source.holders)]
