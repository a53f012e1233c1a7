"""What a process keeps between calls is bounded in bytes."""

import gc
import tracemalloc

import numpy as np
import pytest

import rsmatmul as rs

CALLS = {
    "stacks": lambda i: rs.matmul(ones := np.ones((100_000 + i, 2, 2), np.uint8), ones, modulus=65521),
    "convolutions": lambda i: rs.convolve(ones := np.ones(2 ** (14 + i % 8), np.int64) << 40, ones, dtype=float),
}


@pytest.mark.parametrize("name", CALLS)
def test_calls_of_ever_new_sizes_leave_little_behind(name):
    tracemalloc.start()
    try:
        for index in range(16):
            CALLS[name](index)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 40_000_000
    finally:
        tracemalloc.stop()
