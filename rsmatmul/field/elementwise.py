from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Array
from .kernels import memory

MODULUS_LIMIT = 1 << 63

# Below this many entries, Python's integers beat the dozen NumPy calls of the wide product.
_FEW = 96


def narrowest(p: int) -> np.dtype[Any]:
    return np.min_scalar_type(p - 1)


def has_plain_rows(x: Array) -> bool:
    return (x.strides[-1] == x.itemsize or x.shape[-1] == 1) and x.dtype.isnative and x.flags.aligned


def with_plain_rows(x: Array) -> Array:
    is_usual = x.flags.carray and x.dtype.isnative  # That is quicker to ask.
    return x if is_usual or has_plain_rows(x) else memory.copy(x, x.dtype.newbyteorder("="), order="C")


def weighted_sum(terms: Iterable[tuple[Array, Array | int]], p: int) -> Array:
    """Return the sum of small * weight over the pairs (small, weight), mod p, as int64.

    The smalls are int64 with magnitudes that sum to at most 2^40, in at most 64 terms; the
    weights are residues. The sum over p is then below 2^40, and float64 estimates it to within
    70 roundings of 2^-13 each. Taking that many p from the sum leaves a value in (-p, p), which
    int64 arithmetic gets right although its steps wrap.
    """
    wrapped: Any = 0
    quotient: Any = 0.0
    for small, weight in terms:
        wrapped = wrapped + small * weight
        quotient = quotient + small * (weight / p)
    remainder: Array = wrapped - np.rint(quotient).astype(np.int64) * p
    remainder += (remainder >> 63) & p
    return remainder


def multiply(x: Array, y: Array | int, p: int) -> Array:
    """Return x * y mod p, for int64 residues that broadcast."""
    if p <= 1 << 31:
        product: Array = x * y  # The product is below 2^62.
        product -= product // p * p  # NumPy vectorises // by a constant, but not %
        return product
    if max(x.size, np.size(y)) <= _FEW:
        return np.asarray(x.astype(object) * y % p, np.int64)
    high = weighted_sum([(x >> 32, y)], p)
    return weighted_sum([(x & 0xFFFFFFFF, y), (high & 0xFFFFFFFF, (1 << 32) % p), (high >> 32, (1 << 64) % p)], p)


def subtract(x: Array | int, y: Array | int, p: int) -> Array:
    """Return x - y mod p, for int64 residues that broadcast."""
    difference: Array = np.subtract(x, y)
    difference += (difference >> 63) & p
    return difference


def add(x: Array | int, y: Array | int, p: int) -> Array:
    """Return x + y mod p, for int64 residues. Going by way of p - y keeps clear of 2^63."""
    return subtract(x, p - y, p)


def as_signed(residues: Array) -> Array:
    """Return a view of residues below 2^31 that converts quickly to and from floats, which uint32 does not."""
    return residues.view(np.int32) if residues.dtype == np.uint32 else residues
