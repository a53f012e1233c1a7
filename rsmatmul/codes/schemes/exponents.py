"""Choose the exponent of each block, and of each mask, in a polynomial code.

With k parts of the inner dimension and the steps (s, t), block (i, j) of a has the exponent s i + j, and block (j, l)
of b has k - 1 - j + t l. The parts that belong together meet at s i + t l + k - 1, where they sum to block (i, l) of
the product. An operand's masks have consecutive exponents, and no product with a mask may fall on a block's.

The splits m and n may be arrays of candidates, except in `best_exponents`.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Shape
from ..secrecy import Secrecy


class Exponents(NamedTuple):
    #: The exponent grows by these steps from one row of a's blocks to the next, and from one column of b's.
    steps: tuple[Any, Any]
    #: Each operand's first mask has this exponent.
    mask_starts: tuple[Any, Any]
    #: The product polynomial has this many coefficients.
    threshold: Any


def _candidates(
    m: Any, n: Any, k: int, is_convolution: bool, secrecy: Secrecy, steps: Shape | None = None
) -> list[Exponents]:
    """Return choices of exponents in which no mask disturbs a block of the product. Each is best for some splits."""
    a_masks, b_masks = secrecy.mask_counts

    def arranged(s: Any, t: Any, a_start: Any = None, b_start: Any = None) -> Exponents:
        """Arrange the exponents. By default, masks start past the last block of the product."""
        past_the_product = s * (m - 1) + t * (n - 1) + k
        a_start = past_the_product if a_start is None else a_start
        b_start = past_the_product if b_start is None else b_start
        a_degree = a_start + a_masks - 1 if a_masks else s * (m - 1) + k - 1
        b_degree = b_start + b_masks - 1 if b_masks else t * (n - 1) + k - 1
        return Exponents((s, t), (a_start, b_start), a_degree + b_degree + 1)

    if is_convolution:
        return [arranged(k, k)]
    if steps is not None:
        return [arranged(k * steps[0], k * steps[1])]
    # One operand's masks may follow its blocks at once, if the other's step leaves a gap for their products.
    gaps = [arranged(k, k * m + a_masks, a_start=k * m), arranged(k * n + b_masks, k, b_start=k * n)]
    return [*gaps, arranged(k, k * m)]


def best_exponents(
    m: int, n: int, inner: int, is_convolution: bool, secrecy: Secrecy, steps: Shape | None = None
) -> Exponents:
    """Return the exponents with the least threshold. The caller may fix the `steps`, in units of `inner`."""
    return min(_candidates(m, n, inner, is_convolution, secrecy, steps), key=lambda exponents: exponents.threshold)


def least_thresholds(m: Any, n: Any, inner: int, is_convolution: bool, secrecy: Secrecy) -> Any:
    return reduce(np.minimum, [exponents.threshold for exponents in _candidates(m, n, inner, is_convolution, secrecy)])
