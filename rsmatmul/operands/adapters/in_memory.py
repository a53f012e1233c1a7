import errno
import itertools
import mmap
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from ...arrays import Array, Slices
from ...runtime.mappings import FileMapping, mapping_at
from .adapter import Adapter, Location, file_identity, read_only_error

# Gaps shorter than this between the entries of a view get their disk space too, which saves system calls.
_SHORTEST_GAP_BYTES = 1 << 16


class NumpyAdapter(Adapter):
    def __init__(self, data: Array) -> None:
        super().__init__(np.asarray(data))

    @property
    def memory(self) -> Array:
        return np.asarray(self.data)

    def locations(self) -> Iterator[Location]:
        if (mapping := _mapping_of(self.data)) is None:
            return
        address = mmap.PAGESIZE + mapping.offset_of(self.data.ctypes.data)  # NumPy takes the address 0 for none
        interface = {**self.data.__array_interface__, "data": (address, True)}
        offsets = np.asarray(SimpleNamespace(__array_interface__=interface))
        yield Location(file_identity(mapping.path), mapping.path, offsets=offsets)

    def refuse_unwritable(self) -> None:
        if not self.data.flags.writeable:
            raise read_only_error()
        refuse_repeated_entries(self.data)
        if getattr(_memory_map_under(self.data), "mode", None) == "c":
            raise ValueError("out= is a copy-on-write map, so writes would not reach its file; open it with mode 'r+'")

    def reserve_space(self) -> None:
        mapping = _mapping_of(self.data) if self.data.flags.writeable else None
        if mapping is None or not hasattr(os, "posix_fallocate"):
            return
        try:
            with open(mapping.path, "r+b", buffering=0) as file:
                size = os.fstat(file.fileno()).st_size  # No byte of the file changes, and neither does its size.
                for first, last in (map(mapping.offset_of, extent) for extent in _extents(self.data)):
                    if first < min(last, size):
                        os.posix_fallocate(file.fileno(), first, min(last, size) - first)
        except OSError as error:
            # Any other error says that the space cannot be reserved here, and not that there is none.
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(error.errno, error.strerror, mapping.path) from None

    def read(self, window: Slices) -> Array:
        return np.asarray(self.data[window or ...])

    def write(self, window: Slices, values: Array) -> None:
        self.data[window or ...] = values

    def flush(self) -> None:
        if (mapped := _memory_map_under(self.data)) is not None:
            mapped.flush()


def refuse_repeated_entries(array: Array) -> None:
    """Raise if some stride fails to step over all that the shorter strides cover."""
    axes = sorted((abs(stride), length) for stride, length in zip(array.strides, array.shape, strict=True))
    covered = array.itemsize
    for stride, length in axes:
        if length > 1 and stride < covered and array.size:
            raise ValueError("out= has entries that share their memory, as a broadcast array has; pass a copy")
        covered += stride * (length - 1)


def _arrays_under(array: object) -> list[Any]:
    return [array, *_arrays_under(array.base)] if isinstance(array, np.ndarray) else []


def _memory_map_under(array: Array) -> np.memmap[Any, Any] | None:
    return next((x for x in _arrays_under(array) if isinstance(x, np.memmap) and isinstance(x.base, mmap.mmap)), None)


def _mapping_of(array: Array) -> FileMapping | None:
    if not array.size or any(view.flags.owndata for view in _arrays_under(array)):
        return None
    mapped = _memory_map_under(array)
    with suppress(TypeError):  # A temporary file has no name.
        if mapped is not None and os.path.isfile(path := os.fspath(mapped.filename)):  # type: ignore[arg-type]
            return FileMapping(path, mapped.ctypes.data, mapped.offset)
    return mapping_at(array.ctypes.data)


def _extents(array: Array) -> Iterable[tuple[int, int]]:
    """Give ranges of addresses that cover an array, and leave out the long gaps between its entries."""
    if (array := array.squeeze()).ndim:
        slabs = np.moveaxis(array, int(np.argmax(np.abs(array.strides))), 0)
        start, stop = byte_bounds(slabs[0, ...])
        if abs(slabs.strides[0]) - (stop - start) >= _SHORTEST_GAP_BYTES:
            return itertools.chain.from_iterable(_extents(slabs[index, ...]) for index in range(len(slabs)))
    return [byte_bounds(array)]
