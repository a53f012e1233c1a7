import ctypes
import math
import sys
import time

from .limits import memory_limits

# These are the numbers of mallopt's options in malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# Any process is taken to have this much free, since the system's figures are no more exact than that.
_ASSURED_BYTES = 16 << 20
_READING_SECONDS = 1.0
# This has the time of the last reading, and its bytes.
_last_reading = [-math.inf, 0]


def usable_memory() -> int:
    return min(limit.allowed for limit in memory_limits())


def free_memory() -> int:
    return max(min(limit.allowed - limit.taken for limit in memory_limits()), 0)


def plannable_memory(is_small_call: bool) -> int:
    """Return `free_memory` rounded down, so that calls can share a plan. A small call may get a recent reading."""
    if not is_small_call or time.monotonic() > _last_reading[0] + _READING_SECONDS:
        free = max(free_memory(), _ASSURED_BYTES)
        step = 1 << (free.bit_length() - 5)
        _last_reading[:] = time.monotonic(), free // step * step
    return int(_last_reading[1])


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
