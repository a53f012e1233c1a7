"""Try compiled loops on a small product before they are used.

The loops are built by any compiler, for a CPU or a GPU that we may never have seen. Freivalds' check runs
on those same loops, and does not cover the conversions. So the answers here come from NumPy's integers.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...runtime import floating, installation, threads
from ..elementwise import narrowest
from .contract import Kernel, Moduli, WorkerKernel

# These primes take the loops for bytes, for one digit, for two, and for residues.
_PRIMES = 251, 4093, 65521, 134_217_689
# The product is just large enough to be packed, and no side is a whole number of vectors.
_HEIGHT, _INNER, _WIDTH = 26, 74, 70


def sample_integers(shape: tuple[int, ...], limit: int) -> Array:
    """Return the same irregular int64 in [0, limit) at every call."""
    counts = np.arange(np.prod(shape)).reshape(shape)
    return counts * counts * 2_654_435_761 % limit


def passes_or_warns(name: str, is_right: Callable[[], bool]) -> bool:
    with floating.default_environment(subnormals=False), threads.limited(1):
        if is_right():
            return True
    installation.log_warning(
        f"{name} gave a wrong answer to a small test, so slower code runs in its place. "
        "The compiler or the CPU is at fault; install again with another compiler."
    )
    return False


def _sample(p: int) -> tuple[Array, Array, Moduli, Array]:
    a, b = sample_integers((1, _HEIGHT, _INNER), p), sample_integers((1, _INNER, _WIDTH), p)
    dtype = narrowest(p)
    return a.astype(dtype), b.astype(dtype), Moduli([p]), (a @ b % p).astype(dtype)  # A sum is below 2^7 2^54.


def _multiplies(kernel: WorkerKernel, a: Array, b: Array, moduli: Moduli, expected: Array) -> bool:
    product, column = np.empty_like(expected), np.empty_like(expected[:, :, :1])
    kernel.matmul(a, b, moduli, product)
    kernel.matmul(kernel.prepared(a, moduli, 0), b[:, :, :1], moduli, column)
    return np.array_equal(product, expected) and np.array_equal(column, expected[:, :, :1])


def _combines(kernel: Kernel, a: Array, b: Array, moduli: Moduli, expected: Array) -> bool:
    rows = np.empty_like(expected[:, :2])
    kernel.combine(a[:, :2], b.swapaxes(0, 1)[:, :, None], moduli, rows.swapaxes(0, 1)[:, :, None])
    return np.array_equal(rows, expected[:, :2])


def multiplies_rightly(kernel: WorkerKernel) -> bool:
    return all(_multiplies(kernel, *sample) for sample in map(_sample, _PRIMES))


def computes_rightly(kernel: Kernel) -> bool:
    return all(_multiplies(kernel, *sample) and _combines(kernel, *sample) for sample in map(_sample, _PRIMES))
