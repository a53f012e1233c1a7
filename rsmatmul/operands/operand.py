"""An operand that has passed the door: what it is, and a way to read any window of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..field.elementwise import Array


@dataclass(frozen=True, eq=False)
class Operand:
    """Its entries are booleans, integers, floats or complex numbers; the type `object` means Python integers."""

    name: str
    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    field_class: Any = None  # its galois.FieldArray subclass, if it had one

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def array(self) -> Array | None:
        """All of it, if that takes no reading and no copy: the caller's own array, or a memory map."""
        return self.source if isinstance(self.source, np.ndarray) else None

    def read(self, window: tuple[slice, ...]) -> Array:
        """One slice of step 1 for each axis, as a plain array of `dtype`. It may be a view of the caller's memory."""
        return np.asarray(self.source[window])

    def reading_bytes(self, shape: tuple[int, ...]) -> int:
        """The most memory that `read` takes for a window of this shape, beside the array that it gives."""
        return 0
