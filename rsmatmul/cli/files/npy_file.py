"""Read and write a .npy file a window at a time.

Results are not written through a memory map. There a full disk is a SIGBUS and not an error, and two hosts that
write one page of a shared file undo each other's work. An NFS client writes back whole pages after a plain write
too, so each write holds a lock on its pages.
"""

import errno
import io
import itertools
import math
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.lib import format as npy

from ...arrays import Array
from ...runtime.files import lock, sync_file
from .numpy_formats import read_header


def header_bytes(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
    return header.getvalue()


def create_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Create a file of zeros. Its space is taken now, where the file system can, so that a full disk wastes no work."""
    header = header_bytes(shape, dtype)
    size = len(header) + math.prod(shape) * dtype.itemsize
    with open(path, "xb") as file:
        file.truncate(size)
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except (AttributeError, OSError) as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise
        file.write(header)


def open_npy(path: str | Path) -> Any:
    """Open a file's array for reading, as a memory map unless there is no address space for one."""
    stored = NpyFile(path)
    if sys.platform != "win32":  # There a mapped file could not be replaced by the output.
        with suppress(OSError):
            return np.load(path, mmap_mode="r" if math.prod(stored.shape) else None, allow_pickle=False)
    return stored


@contextmanager
def _open_locked(path: Path, first: int, end: int) -> Iterator[io.FileIO]:
    """Open a file for writing, with a lock on the pages of some offsets that lasts until it is closed."""
    with io.FileIO(path, "r+") as file:
        if lock(file, range(first - first % mmap.PAGESIZE, end + -end % mmap.PAGESIZE), wait=True):
            yield file
            return
    # Without locks, Linux's NFS client still sends only the bytes that were written if the writes are synchronous.
    with io.FileIO(os.open(path, os.O_RDWR | getattr(os, "O_DSYNC", 0) | getattr(os, "O_BINARY", 0)), "r+") as file:
        yield file


class NpyFile:
    """A .npy file is an array that takes integers and slices of step 1 as indices. It keeps no file open.

    With `rows`, it is only those rows of a file in row-major order.
    """

    keeps_every_bit = True

    def __init__(self, path: str | Path, rows: range | None = None) -> None:
        self.path = Path(path)
        with open(path, "rb") as file:
            self.shape, by_columns, self.dtype = read_header(file, os.path.getsize(path), is_read_whole=False)
            self._start = file.tell()
        self._order: Literal["F", "C"] = "F" if by_columns else "C"
        if rows is not None:
            self._start += rows.start * math.prod(self.shape[1:]) * self.dtype.itemsize
            self.shape = (len(rows), *self.shape[1:])
        self.ndim = len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        ranges, shape = self._ranges(key)
        values = np.empty(math.prod(shape), self.dtype)
        with open(self.path, "rb") as file:
            for offset, run in self._runs(ranges, values):
                file.seek(offset)
                if file.readinto(run) != len(run):
                    raise ValueError(f"{self.path} was truncated while it was in use")
        return values.reshape(shape, order=self._order)

    def __setitem__(self, key: Any, values: Any) -> None:
        ranges, shape = self._ranges(key)
        values = np.broadcast_to(np.asarray(values, self.dtype), shape).ravel(self._order)
        if not values.size:
            return
        first, last = (np.ravel_multi_index([x[end] for x in ranges], self.shape, order=self._order) for end in (0, -1))
        with _open_locked(self.path, *(self._start + int(x) * self.dtype.itemsize for x in (first, last + 1))) as file:
            for offset, run in self._runs(ranges, values):
                file.seek(offset)
                while run:
                    run = run[file.write(run) :]

    def flush(self) -> None:
        sync_file(self.path)

    def _ranges(self, key: Any) -> tuple[list[range], tuple[int, ...]]:
        """Return the indices that a key selects along each axis, and the shape that NumPy would give."""
        parts = list(key) if isinstance(key, tuple) else [key]
        rest = parts.index(...) if ... in parts else len(parts)
        parts = [part for part in parts if part is not ...]
        parts[rest:rest] = [slice(None)] * (self.ndim - len(parts))
        chosen = [range(length)[part] for length, part in zip(self.shape, parts, strict=True)]
        if any(isinstance(x, range) and x.step != 1 for x in chosen):
            raise IndexError("a window of a file has no gaps")
        ranges = [x if isinstance(x, range) else range(x, x + 1) for x in chosen]
        return ranges, tuple(len(x) for x in chosen if isinstance(x, range))

    def _runs(self, ranges: list[range], values: Array) -> Iterator[tuple[int, memoryview]]:
        """Yield the offset of each stretch of a window that is contiguous in the file, and its bytes in `values`."""
        axes = list(zip(self.shape, ranges, strict=True))[:: -1 if self._order == "F" else 1]
        strides = [self.dtype.itemsize * math.prod(x for x, _ in axes[i + 1 :]) for i in range(self.ndim)]
        last_cut = max((i for i, (length, chosen) in enumerate(axes) if len(chosen) < length), default=0)
        offsets = [[i * stride for i in chosen] for (_, chosen), stride in zip(axes[:last_cut], strides, strict=False)]
        first = self._start + (axes[last_cut][1].start * strides[last_cut] if axes else 0)
        size = self.dtype.itemsize * math.prod(len(chosen) for _, chosen in axes[last_cut:])
        data = values.view(np.uint8).data
        for count, steps in enumerate(itertools.product(*offsets)):
            yield first + sum(steps), data[count * size : (count + 1) * size]
