"""The roots of the number-theoretic transform, and a reference for it in NumPy.

The transform splits a polynomial mod x^2h - w^2 into its remainders mod x^h - w and x^h + w,
down to single points. Block k of any level uses w = roots[2k], and the points come out as
roots[0], roots[1], ... So the first 2^s roots are always the subgroup of that order.
"""

import numpy as np

from ..arrays import Array
from ..caching import cached
from .elementwise import add, multiply, subtract
from .primes import root_of_unity

# The native butterflies work in float64; see c/transform.h for the bound.
PRIME_LIMIT = 1 << 49


def padded_length(count: int) -> int:
    return 1 << (count - 1).bit_length()


def has_roots(p: int, count: int) -> bool:
    return (p - 1) % padded_length(count) == 0


def can_convolve(p: int, length: int) -> bool:
    return 2 < p < PRIME_LIMIT and has_roots(p, length)


@cached
def roots(p: int, length: int, inverse: bool = False) -> Array:
    """Return the roots of unity of order `length`, a power of two, by bit-reversed exponent."""
    table = np.ones(1, np.int64)
    while len(table) < length:
        root = pow(root_of_unity(p, 2 * len(table)), -1 if inverse else 1, p)
        table = np.concatenate([table, multiply(table, root, p)])
    table.flags.writeable = False
    return table


@cached
def centred_roots(p: int, length: int) -> Array:
    both = np.stack([roots(p, length), roots(p, length, inverse=True)])
    return np.where(both > p // 2, both - p, both).astype(np.float64)


def convolve(a: Array, b: Array, p: int) -> Array:
    count = len(a) + len(b) - 1
    length = padded_length(count)
    spectrum = multiply(_forward(a, length, p), _forward(b, length, p), p)
    twiddles = roots(p, length, inverse=True)[::2, None]
    for level in reversed(range(length.bit_length() - 1)):
        low, high = spectrum.reshape(1 << level, 2, -1).swapaxes(0, 1)
        low[...], high[...] = add(low, high, p), multiply(subtract(low, high, p), twiddles[: len(low)], p)
    return multiply(spectrum[:count], pow(length, -1, p), p)


def _forward(coefficients: Array, length: int, p: int) -> Array:
    data = np.zeros(length, np.int64)
    data[: len(coefficients)] = coefficients
    twiddles = roots(p, length)[::2, None]
    for level in range(length.bit_length() - 1):
        low, high = data.reshape(1 << level, 2, -1).swapaxes(0, 1)
        turned = multiply(high, twiddles[: len(low)], p)
        low[...], high[...] = add(low, turned, p), subtract(low, turned, p)
    return data
