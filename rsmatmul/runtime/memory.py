"""This module tells how much memory there is, and reuses large temporary arrays.

Fresh memory must be faulted in and zeroed, which was a sixth of a large job's time.
"""

from __future__ import annotations

import ctypes
import math
import sys
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Array
from .limits import memory_limits

# The C library reuses smaller blocks by itself.
_SMALLEST_POOLED_BYTES = 1 << 18
_CACHE_LINE = 64
# These are the numbers of mallopt's options in malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def usable_memory() -> int:
    """Return the most bytes that this process may use, by the tightest of its limits."""
    return min((limit.allowed for limit in memory_limits()), default=sys.maxsize)


def free_memory() -> int:
    """Return the bytes that this process may still allocate now."""
    room = min((limit.allowed - limit.taken for limit in memory_limits()), default=sys.maxsize)
    return max(room, 0)


def trim_heap() -> None:
    """Give freed memory back to the system, since glibc keeps what one thread has freed for that thread alone."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def keep_heap_small() -> None:
    """Have glibc give large blocks back as soon as they are freed. This holds for the whole process, and for good.

    By default each thread's arena keeps up to 64 MiB, so that a server with many threads holds many times what it uses.
    """
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_ARENA_MAX, 1)
        set_option(_M_MMAP_THRESHOLD, 4 << 20)
        set_option(_M_TRIM_THRESHOLD, 8 << 20)


class BufferPool:
    """A buffer pool hands out arrays, and keeps the memory of the last two dropped ones of up to `largest` bytes."""

    def __init__(self, largest: float = math.inf) -> None:
        self._largest = largest
        self._spare: deque[Array] = deque(maxlen=2)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """Return an uninitialised array. A large one starts on a cache line."""
        size = math.prod(shape) * dtype.itemsize
        if size < _SMALLEST_POOLED_BYTES:
            return np.empty(shape, dtype)
        memory = None
        with suppress(IndexError):
            memory = self._spare.pop()
        if memory is None or len(memory) < size + _CACHE_LINE:
            memory = np.empty(size + _CACHE_LINE, np.uint8)
        # Every view of this array keeps it alive, since NumPy does not look through the memoryview.
        owner = np.frombuffer(memory.data, dtype, math.prod(shape), -memory.ctypes.data % _CACHE_LINE)
        if size <= self._largest:
            weakref.finalize(owner, self._spare.append, memory).atexit = False
        return owner.reshape(shape)
