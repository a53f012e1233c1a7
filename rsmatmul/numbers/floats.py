"""Real and complex floats.

A float is an integer times a power of two. So each row of a and each column of b is an integer
vector times one power of two, that of its lowest set bit. The integers are multiplied exactly and
the result is rounded once. How wide they are, and so the number of primes, comes from the data;
`precision` narrows them by rounding each line first.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from ..field.elementwise import Array
from .embedding import Embedding, Factor
from .remainders import Remainders
from .scaling import Scaled, balanced, scale

# The widest exact product. Two operands that each span 1 to the smallest float64 need about 2200 bits.
MAX_BITS = 2560

# Past this, it is worth a pass over the operands to try balancing them.
_ORDINARY_BITS = 320


def _bits(*operands: Scaled) -> int:
    return sum(max(part.norm for part in operand.parts).bit_length() for operand in operands)


class Floats(Embedding):
    """The product of floats, or of floats and integers, correctly rounded to `dtype`."""

    usual_bits = 96

    def __init__(self, a: Factor, b: Factor, precision: int | None, dtype: np.dtype[Any]) -> None:
        self._a, self._b = (x.remember(("floats", precision), partial(scale, x, precision)) for x in (a, b))
        # A stored operand's shares cannot change, and `precision` is about the lines as they were given.
        movable = not a.is_stored and precision is None and a.axis != b.axis
        if (
            movable
            and {a.values.dtype.kind, b.values.dtype.kind} <= {"f", "c"}
            and _bits(self._a, self._b) > _ORDINARY_BITS
        ):
            left, right = balanced(a.values, b.values)
            others = scale(Factor(a.name, left, 1, a.shape), None), scale(Factor(b.name, right, 0, b.shape), None)
            if _bits(*others) < _bits(self._a, self._b):
                self._a, self._b = others
        self.left, self.right, self._dtype = self._a.parts, self._b.parts, dtype
        # A complex number is a polynomial in i, with i^2 = -1.
        self.relation = ([[1]], [[1, 0], [0, 1]], [[1, 0, -1], [0, 1, 0]])[self.point_count - 1]
        self._terms = min(a.values.shape[a.axis], b.values.shape[b.axis])
        if self.bound.bit_length() > MAX_BITS:
            raise ValueError(
                f"the magnitudes along the inner dimension span so much that the exact product takes "
                f"{self.bound.bit_length()} bits, and the limit is {MAX_BITS}; pass precision= to keep fewer "
                "bits of each row of a and column of b, and then mind report.error_bound"
            )

    def finish(self, outputs: list[Remainders]) -> Array:
        info = np.finfo(self._dtype)
        parts = [x.to_floats(self._a.exponents, self._b.exponents, info.dtype) for x in outputs]
        largest = max(float(max(part.max(initial=0), -part.min(initial=0))) for part in parts)
        if math.isinf(largest):
            raise OverflowError(f"an entry of the result is too large for {self._dtype.name}; scale the operands down")
        # Rounding moves a part by half a unit at most. With a = a' + e and b = b' + f, where a' and b'
        # were multiplied, ab - a'b' = e b' + a' f + e f, and a line's absolute sum is at most
        # sqrt(terms) times its norm.
        rounding = Fraction(largest) * Fraction(float(info.eps)) / 2 + Fraction(float(info.smallest_subnormal))
        a, b, root = self._a, self._b, math.isqrt(self._terms) + 1
        narrowing = (a.slack * b.norm + a.norm * b.slack) * root + a.slack * b.slack * self._terms
        # A complex entry has two parts, each the sum of up to two real products.
        bound = rounding + narrowing if len(parts) == 1 else Fraction(3, 2) * (rounding + 2 * narrowing)
        self.error_bound = math.nextafter(float(bound), math.inf) if bound < 1 << 1023 else math.inf
        result = parts[0].astype(self._dtype, copy=False)
        if len(parts) == 2:
            result.imag = parts[1]
        return result
