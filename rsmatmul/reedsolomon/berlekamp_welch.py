"""The Berlekamp-Welch decoder solves Q(x_i) = y_i E(x_i) at every point, and the message is Q / E.

The equations are linear in the coefficients of Q and E, but elimination would take cubic time.
Rational interpolation solves them in quadratic time. Two pairs (Q, E) generate all solutions for
the points so far. At each new point, the simpler pair that misses it cancels the other's miss,
and is then itself multiplied by (x - x_i).
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .points import Points
from .polynomials import divide, trim

_Q, _E, _MISS = range(3)


def solve(points: Points, subset: Sequence[int], word: Array, k: int) -> tuple[Array, Array]:
    """Return the simplest Q and E that fit the word, with Q of degree below deg E + k. E is monic."""
    field, n = points.field, len(subset)
    x = np.append(points.x[list(subset)], 0)
    # Each pair has the coefficients of Q and of E, and Q(x_i) - y_i E(x_i) at every point.
    pairs = np.zeros((2, 3, n + 1), np.int64)
    pairs[0, _Q, 0] = pairs[0, _MISS] = pairs[1, _E, 0] = 1
    pairs[1, _MISS, :n] = field.subtract(0, word)
    # A pair's degree is max(deg Q, deg E + k - 1). On a tie the first pair counts as simpler, so E leads the second.
    degrees = [0, k - 1]
    for i in range(n):
        misses = pairs[:, _MISS, i].tolist()
        pivot = min((j for j in range(2) if misses[j]), key=degrees.__getitem__)
        simpler, other = pairs[pivot], pairs[1 - pivot]
        ratio = misses[1 - pivot] * pow(misses[pivot], -1, field.p) % field.p
        other[...] = field.subtract(other, field.multiply(simpler, ratio))
        times_x = np.roll(simpler[:_MISS], 1, axis=1)
        simpler[:_MISS] = field.subtract(times_x, field.multiply(simpler[:_MISS], int(x[i])))
        simpler[_MISS] = field.multiply(simpler[_MISS], field.subtract(x, int(x[i])))
        degrees[pivot] += 1
    return trim(pairs[1, _Q]), trim(pairs[1, _E])


def decode(points: Points, subset: Sequence[int], word: Array, k: int) -> Array | None:
    """Return the polynomial of degree below k within the decoding radius of the word, if there is one."""
    numerator, locator = solve(points, subset, word, k)
    if 2 * (len(locator) - 1) > len(subset) - k:
        return None
    message, remainder = divide(points.field, numerator, locator)
    return message if len(remainder) == 0 and len(message) <= k else None
