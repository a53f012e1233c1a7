"""This module tells how much memory there is, and has the C library give some back."""

from __future__ import annotations

import ctypes
import sys

from .limits import memory_limits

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
