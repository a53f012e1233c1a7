"""Allocate memory that the master writes, and that its children can only read.

Shares that are encoded into it need no copy. The kernel's seals keep a child from changing it, which would change what
the master checks against, and from truncating it, which would crash the master.
"""

import mmap
import os
import weakref

import numpy as np

from ...arrays import Array
from ...runtime.buffers import SMALLEST_POOLED_BYTES, aligned_bytes

# This seal forbids all writing but through the mappings that exist. Linux has it since 5.1, and Python since 3.12.
_F_SEAL_FUTURE_WRITE = 0x10
# Each segment takes two file descriptors.
_MOST_SEGMENTS = 32


class SharedMemory:
    """Shared memory consists of segments, each of which is a nameless file that lasts while an array uses it."""

    def __init__(self) -> None:
        self._addresses: dict[int, range] = {}  # The keys are the segments' descriptors.

    def allocate(self, size: int) -> Array:
        """Return uninitialised bytes. They are private if the system has no sealed memory, or too few descriptors."""
        if len(self._addresses) >= _MOST_SEGMENTS or not hasattr(os, "memfd_create"):
            return aligned_bytes(size)
        try:
            descriptor, mapping = _sealed_segment(size)
        except OSError:
            return aligned_bytes(size)
        memory = np.frombuffer(mapping, np.uint8)
        self._addresses[descriptor] = range(memory.ctypes.data, memory.ctypes.data + size)
        weakref.finalize(memory, self._close, descriptor).atexit = False
        return memory

    def _close(self, descriptor: int) -> None:
        del self._addresses[descriptor]
        os.close(descriptor)

    def locate(self, array: Array) -> tuple[int, int] | None:
        """Return the descriptor of an array's segment and its offset there, if it lies in one."""
        if array.nbytes < SMALLEST_POOLED_BYTES:
            return None
        address = array.ctypes.data
        for descriptor, addresses in self._addresses.copy().items():
            if address in addresses and array.flags.c_contiguous:
                return descriptor, address - addresses.start
        return None


def _sealed_segment(size: int) -> tuple[int, mmap.mmap]:
    import fcntl

    descriptor = os.memfd_create("rsmatmul", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
    try:
        os.ftruncate(descriptor, size)
        mapping = mmap.mmap(descriptor, size, mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0))
        seals = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | _F_SEAL_FUTURE_WRITE | fcntl.F_SEAL_SEAL
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, seals)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor, mapping
