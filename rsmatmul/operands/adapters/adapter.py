import os
import types
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Slices, shape_of


@dataclass(frozen=True, eq=False)
class Location:
    """A location is the part of a file or directory that holds an array. Without details, it is all of that."""

    container: Hashable
    path: str | None = None
    #: These are the array's name within the container, and the address that all its names lead to.
    name: str | None = None
    address: int | None = None
    #: The addresses of this array are the entries' offsets in the file. It is only compared, and never read.
    offsets: Array | None = field(default=None, repr=False)
    #: If only some of the array or the file is meant, these are its ranges of positions along each axis, or of bytes.
    bounds: tuple[range, ...] | None = None


def file_identity(file: str | int) -> Hashable:
    """Return a value that is equal for all names and descriptors of one file."""
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return file
    return status.st_dev, status.st_ino


def numpy_type(data: Any) -> np.dtype[Any] | None:
    with suppress(TypeError, ValueError):
        return None if (declared := getattr(data, "dtype", None)) is None else np.dtype(declared)
    return None


def read_only_error() -> ValueError:
    return ValueError("out= is read-only; pass a writable array, or open its file with mode 'r+'")


def closed_error(name: str) -> ValueError:
    return ValueError(f"{name} belongs to a file that is closed; keep the file open during the call")


class Adapter:
    """An adapter wraps a *store*, which is any object with a shape and slicing. Subclasses know one library's."""

    def __init__(self, data: Any) -> None:
        self.data = data

    @property
    def dtype(self) -> np.dtype[Any] | None:
        return numpy_type(self.data)

    @property
    def chunks(self) -> Any:
        return getattr(self.data, "shards", None) or getattr(self.data, "chunks", None)

    # ---- Where the entries lie ----

    @property
    def memory(self) -> Array | None:
        return None

    def locations(self) -> Iterator[Location]:
        return iter(())

    def underlying(self) -> Iterator[Any]:
        """Yield the arrays that this one takes its entries from. Each is usable only until the next is asked for."""
        return iter(())

    def reachable(self) -> Iterator[Any]:
        """Yield the arrays that this store takes its entries from, and any others that its writes might reach."""
        return self.underlying()

    # ---- Before any work ----

    def refuse_unreadable(self, name: str) -> None:
        """Raise if the store is closed, or if it would give made-up values for entries that it cannot reach."""

    def refuse_unwritable(self) -> None:
        """Raise if writing is known to fail, or to be lost."""

    def reserve_space(self) -> None:
        """Take the disk space now, where a write to a full disk would kill the process."""

    # ---- Reading and writing ----

    def read(self, window: Slices) -> Any:
        return self.data[window]

    def write(self, window: Slices, values: Array) -> None:
        self.data[window] = values

    def clear(self, chunk: Slices) -> None:
        """Replace a damaged chunk, without reading it."""
        self.write(chunk, np.zeros(shape_of(chunk), self.dtype))

    def flush(self) -> None:
        """Hand all that was written to the operating system, so that it outlives this process."""
        if hasattr(self.data, "flush"):
            self.data.flush()

    def drop_cache(self) -> None:
        """Make later reads give what a process that opened the store anew would get. It follows a `flush`."""


class UnknownAdapter(Adapter):
    def underlying(self) -> Iterator[Any]:
        alike = [array for array in self.reachable() if _shape_of(array) == _shape_of(self.data)]
        if len(alike) > 1:
            alike = [array for array in alike if numpy_type(array) == self.dtype]
        return iter(alike if len(alike) == 1 else ())

    def reachable(self) -> Iterator[Any]:
        members = (member for kind in type(self.data).__mro__ for member in vars(kind).items())
        slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
        attributes = [*getattr(self.data, "__dict__", {}).values(), *(getattr(self.data, name, None) for name in slots)]
        return (attribute for attribute in attributes if _shape_of(attribute) is not None)


def _shape_of(thing: Any) -> tuple[Any, ...] | None:
    try:
        return tuple(thing.shape)
    except Exception:  # Most objects have no shape, and a closed file has its own errors.
        return None
