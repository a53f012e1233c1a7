"""Gao's decoder is half of an extended Euclidean algorithm.

Let l vanish on the n points and g interpolate the word. Euclid's algorithm on (l, g) keeps
r = v g (mod l). At the first r of degree below (n + k) / 2, v is the error locator and r / v is
the message, provided that there are at most (n - k) / 2 errors.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array
from .points import Points
from .polynomials import divide, subtract_product, trim, vanishing


def remainders(points: Points, subset: Sequence[int], word: Array, k: int) -> Iterator[tuple[Array, Array]]:
    """Yield each r with its v, from l and g to the first r that is short enough."""
    field = points.field
    previous_r = vanishing(field, points.x[list(subset)])
    r = trim(field.small_matmul(points.interpolation(subset), word[:, None])[:, 0])
    previous_v, v = np.zeros(0, np.int64), np.ones(1, np.int64)
    yield from [(previous_r, previous_v), (r, v)]
    while 2 * (len(r) - 1) >= len(subset) + k:
        quotient, remainder = divide(field, previous_r, r)
        previous_r, r = r, remainder
        previous_v, v = v, subtract_product(field, previous_v, quotient, v)
        yield r, v


def decode(points: Points, subset: Sequence[int], word: Array, k: int) -> Array | None:
    """Return the polynomial of degree below k within the decoding radius of the word, if there is one."""
    ((r, v),) = deque(remainders(points, subset, word, k), maxlen=1)
    message, remainder = divide(points.field, r, v)
    return message if len(remainder) == 0 and len(message) <= k else None
