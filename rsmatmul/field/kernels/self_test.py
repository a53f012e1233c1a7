"""This module tries native loops on a small product before they are used.

The loops are compiled at installation, by any compiler and for a CPU that we may never have seen. Freivalds' check runs
on those same loops, and does not cover the conversions. So the answers here come from NumPy's integers.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...runtime import floating, installation, threads
from ..elementwise import narrowest
from .contract import Kernel, Moduli

# These primes take the loops for bytes, for one digit, for two, and for residues.
_PRIMES = 251, 4093, 65521, 134_217_689
# The product is just large enough to be packed, and no side is a whole number of vectors.
_HEIGHT, _INNER, _WIDTH = 26, 74, 70


def sample_integers(shape: tuple[int, ...], limit: int) -> Array:
    """Return the same irregular int64 in [0, limit) at every call."""
    counts = np.arange(np.prod(shape)).reshape(shape)
    return counts * counts * 2_654_435_761 % limit


def passes_or_warns(name: str, is_right: Callable[[], bool]) -> bool:
    """Tell whether some native loops pass their test, and log a warning if they do not."""
    with floating.default_environment(subnormals=False), threads.limited(1):
        if is_right():
            return True
    installation.log_warning(
        f"{name} gave a wrong answer to a small test, so slower code runs in its place. "
        "The compiler or the CPU is at fault; install again with another compiler."
    )
    return False


def multiplies_rightly(kernel: Kernel) -> bool:
    """Tell whether a kernel gets a product, a thin product and a combination right, mod each size of prime."""
    for p in _PRIMES:
        dtype, moduli = narrowest(p), Moduli([p])
        a, b = sample_integers((1, _HEIGHT, _INNER), p), sample_integers((1, _INNER, _WIDTH), p)
        expected = a @ b % p  # A sum is below 2^7 2^54.
        a, b = a.astype(dtype), b.astype(dtype)
        product, column, rows = (np.empty_like(x, dtype) for x in (expected, expected[:, :, :1], expected[:, :2]))
        kernel.matmul(a, b, moduli, product)
        kernel.matmul(a, b[:, :, :1], moduli, column)
        kernel.combine(a[:, :2], b.swapaxes(0, 1)[:, :, None], moduli, rows.swapaxes(0, 1)[:, :, None])
        if any((x != expected[:, : x.shape[1], : x.shape[2]]).any() for x in (product, column, rows)):
            return False
    return True
