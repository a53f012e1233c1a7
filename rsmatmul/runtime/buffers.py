"""Reuse large temporary arrays, since fresh memory must be faulted in and zeroed."""

import math
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, Shape

#: An allocator returns an uninitialised array, as `numpy.empty` does.
Allocator: TypeAlias = Callable[[Shape, np.dtype[Any]], Array]

#: The C library reuses smaller blocks by itself.
SMALLEST_POOLED_BYTES = 1 << 18
_CACHE_LINE = 64
# Buffers that the last call did not use are kept up to this size in all, for calls that take turns.
_STALE_BYTES = 64 << 20


class _Spare(NamedTuple):
    memory: Array
    #: The buffer was last handed out in the call with this number.
    call: int


def aligned_bytes(size: int) -> Array:
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size]


class BufferPool:
    """A buffer pool hands out arrays, and gives the memory of a dropped one to the next of the same size.

    It keeps the `most` last ones. Any thread may use it.
    """

    def __init__(self, most: int = 2, allocate: Callable[[int], Array] = aligned_bytes) -> None:
        self._allocate = allocate
        self._spare: deque[_Spare] = deque(maxlen=most)
        self._call = 0

    def empty(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """Return an uninitialised array. A large one starts on a cache line."""
        size = math.prod(shape) * dtype.itemsize
        if size < SMALLEST_POOLED_BYTES:
            return np.empty(shape, dtype)
        if (memory := self._take(size)) is None:
            self._drop_stale()
            memory = self._allocate(size)
        # Every view of this array keeps it alive, since NumPy does not look through the memoryview.
        owner = np.frombuffer(memory.data, dtype)
        weakref.finalize(owner, self._spare.append, _Spare(memory, self._call)).atexit = False
        return owner.reshape(shape)

    def _take(self, size: int) -> Array | None:
        # Each step on the deque is atomic, so neither another thread nor a finalizer needs a lock.
        with suppress(IndexError):
            for _ in range(len(self._spare)):
                if len((spare := self._spare.popleft()).memory) == size:
                    return spare.memory
                self._spare.append(spare)
        return None

    def _drop_stale(self) -> None:
        room = _STALE_BYTES
        with suppress(IndexError):
            for _ in range(len(self._spare)):
                spare = self._spare.pop()
                stale_bytes = 0 if spare.call == self._call else len(spare.memory)
                if stale_bytes <= room:
                    room -= stale_bytes
                    self._spare.appendleft(spare)

    def end_call(self) -> None:
        """Keep the memory of the call that has ended for the next one, but little of what it did not use."""
        if self._spare:
            self._drop_stale()
        self._call += 1

    def clear(self) -> None:
        self._spare.clear()
