"""How far an entry of a conventional product of floats can be from the true one, and how far it usually is.

**The worst case.** The result's type rounds x to x (1 + d) + e, with |d| at most u, and |e| at most half of its least
positive number L. A conventional product first rounds any input that this type does not hold. It forms the k terms of
an entry and adds them in any order, fused or not, in a type with the limits s and L_s or in a wider one. That is the
result's type, or float32 if the result has 16 bits. Let P be the true entry, and M the entry of |a| |b|.

A term is off by at most the fraction d = (1 + u)^2 (1 + s) - 1, or by s if no input is rounded. Any partial sum of the
true terms lies between the sum of all negative ones and that of all positive ones, so it is at most H = (M + |P|) / 2
in size. An addition errs by s times its computed sum, which is at most H + d M plus the errors so far. So k of them
err by at most g (H + d M), where g = (1 + s)^k - 1. With the last rounding, an entry is within

    (1 + u) (d M + g (H + d M)) + u |P|

of P. Underflows add at most L for each input times its partner, L_s for each term, and L for the result, all grown by
the later roundings. For complex numbers |z| stands for |re z| + |im z|, and each part has 2 k real terms.

**The usual case.** Errors of either sign add up to about the root of their number. Those estimates decide which
entries are looked at, and which small errors are excused. They never make an entry wrong.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..float_formats import BFLOAT16, FLOAT32, FLOAT64, FloatFormat
from ..operands.operand import Operand

#: This covers the roundings in a bound itself, all of whose terms are positive.
MARGIN = 1.01
#: An entry is near the product if it is off by at most this fraction of the large entries around it.
NEARNESS = 1 / 16


def growth(roundoff: float, roundings: float) -> float:
    """Return (1 + roundoff)^roundings - 1."""
    return math.expm1(min(roundings * math.log1p(roundoff), 690))


def magnitude(values: Array) -> Array:
    """Return |re| + |im| of each value, as float64."""
    if values.dtype.kind == "c":
        return magnitude(values.real) + magnitude(values.imag)
    wide = widened(values)
    return np.abs(wide, out=None if wide is values else wide)


def widened(values: Array) -> Array:
    try:
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    except OverflowError:
        raise OverflowError("an operand holds an integer that is too large for a product of floats") from None


class Tolerance:
    """The bounds on an entry's error are each a multiple of M plus one of |P|."""

    def __init__(self, result: FloatFormat, operands: Sequence[Operand], is_complex: bool) -> None:
        self.result, self.sums = result, result if result.nmant >= FLOAT32.nmant else FLOAT32
        self.parts = 2 if is_complex else 1
        self.terms = k = self.parts * operands[0].shape[-1]
        u, s = result.unit_roundoff, self.sums.unit_roundoff
        rounded_inputs = sum(not _holds(result, operand) for operand in operands)
        inputs = growth(u, rounded_inputs)
        d, g = inputs + s + inputs * s, growth(s, k)
        if g > 2.0**100:
            raise ValueError(f"a sum of {k:,} terms in {result.name} may be almost anything, so c cannot be checked")
        self.worst = MARGIN * (1 + u) * (d + g * (0.5 + d)), MARGIN * ((1 + u) * g / 2 + u)
        #: This is the standard deviation. Random partial sums are about M / sqrt(k), and so is the terms' norm.
        self.deviation = s + inputs / math.sqrt(max(k, 1)), math.hypot(u / math.sqrt(3), s * math.sqrt(k) / 2)
        #: No error is usual that exceeds this.
        self.usual = 8 * s * math.sqrt(k) + inputs, MARGIN * u
        grown = MARGIN * (1 + g) * (1 + d) * (1 + u)
        #: Underflows add this much for each unit of the absolute sums of the row and of the column, and this much more.
        self.input_underflow = grown * result.smallest_subnormal * bool(rounded_inputs)
        self.underflow = grown * (k * self.sums.smallest_subnormal + result.smallest_subnormal)
        self.underflow += k * (self.input_underflow * result.smallest_subnormal + FLOAT64.smallest_subnormal)
        #: Our own product in float64 is within this fraction of M, also where it rounds integers first.
        self.own = MARGIN * growth(FLOAT64.unit_roundoff, k + 4)

    def __str__(self) -> str:
        return f"{self.result.name}, summed{f' in {self.sums.name}' * (self.sums != self.result)} in any order"


def _holds(result: FloatFormat, operand: Operand) -> bool:
    if operand.narrow_type not in (None, BFLOAT16.name):  # These have at most 8 bits, and only e8m0 has a wide range.
        return "e8m0" not in str(operand.narrow_type)
    if operand.dtype.kind in "fc":
        own = BFLOAT16 if operand.narrow_type else FloatFormat.of(operand.dtype)
        return own.nmant <= result.nmant and own.minexp >= result.minexp
    return operand.dtype.kind != "O" and 8 * operand.dtype.itemsize <= result.nmant + 1
