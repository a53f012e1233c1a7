"""Compute with polynomials as int64 vectors, lowest degree first, without leading zeros."""

import numpy as np

from ..arrays import Array
from ..field.field import Field


def trim(f: Array) -> Array:
    """Drop leading zeros. The zero polynomial is empty."""
    nonzero = np.flatnonzero(f)
    return f[: nonzero[-1] + 1] if len(nonzero) else f[:0]


def vanishing(field: Field, roots: Array) -> Array:
    f = np.zeros(len(roots) + 1, np.int64)
    f[-1] = 1
    for top, root in zip(range(len(roots), 0, -1), roots.tolist(), strict=True):
        f[top - 1 : -1] = field.subtract(f[top - 1 : -1], field.multiply(f[top:], root))
    return f


def divide(field: Field, f: Array, g: Array) -> tuple[Array, Array]:
    remainder = f.copy()
    quotient = np.zeros(max(len(f) - len(g) + 1, 0), np.int64)
    over_lead = pow(int(g[-1]), -1, field.p)
    for degree in reversed(range(len(quotient))):
        window = remainder[degree : degree + len(g)]
        quotient[degree] = factor = int(window[-1]) * over_lead % field.p
        window[...] = field.subtract(window, field.multiply(g, factor))
    return quotient, trim(remainder)


def subtract_product(field: Field, f: Array, short: Array, g: Array) -> Array:
    """Return f - short * g, in one step for each coefficient of `short`."""
    result = np.zeros(max(len(f), len(short) + len(g)), np.int64)
    result[: len(f)] = f
    for degree, factor in enumerate(short.tolist()):
        window = result[degree : degree + len(g)]
        window[...] = field.subtract(window, field.multiply(g, factor))
    return trim(result)
