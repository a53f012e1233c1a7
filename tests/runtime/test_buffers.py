"""A buffer pool reuses memory that nothing refers to, and keeps little that is of no use."""

import weakref

import numpy as np

from rsmatmul.runtime import buffers
from rsmatmul.runtime.buffers import BufferPool

BYTE = np.dtype(np.uint8)
MEBIBYTE = 1 << 20


def pool_and_memory():
    memory = []

    def allocate(size):
        memory.append(weakref.ref(array := buffers.aligned_bytes(size)))
        return array

    return BufferPool(8, allocate=allocate), memory


def test_memory_is_reused_only_when_its_last_view_is_gone():
    pool, memory = pool_and_memory()
    view = pool.empty((2, MEBIBYTE), BYTE)[1, 5:]
    other = pool.empty((2, MEBIBYTE), BYTE)
    assert not np.shares_memory(view, other)
    del view
    assert pool.empty((MEBIBYTE,), np.dtype(np.uint16)).ctypes.data == memory[0]().ctypes.data
    assert (len(memory), other.ctypes.data % 64) == (2, 0)


def test_large_buffers_last_for_one_call_that_does_not_use_them(monkeypatch):
    monkeypatch.setattr(buffers, "_STALE_BYTES", 2 * MEBIBYTE)
    pool, memory = pool_and_memory()
    for size in (MEBIBYTE, 3 * MEBIBYTE):
        pool.empty((size,), BYTE)
    pool.end_call()
    assert [reference() is not None for reference in memory] == [True, True]
    pool.end_call()
    assert [reference() is not None for reference in memory] == [True, False]
    pool.clear()
    assert memory[0]() is None
