"""These oracles for floats work in Fractions. Nothing here uses the library's arithmetic."""

import math
import sys
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np

from tests.support.oracles import fraction_product, fractions


@lru_cache(maxsize=4096)
def nearest(value, dtype):
    """Round a Fraction to the nearest float of the type, ties to even. It keeps its sign if it vanishes."""
    is_narrow = np.dtype(dtype).kind == "V"
    info, size = (sys.modules["ml_dtypes"] if is_narrow else np).finfo(dtype), abs(Fraction(value))
    exponent = size.numerator.bit_length() - size.denominator.bit_length()
    exponent -= size < Fraction(2) ** exponent
    step = Fraction(2) ** (max(exponent, info.minexp) - info.nmant)
    rounded = round(size / step) * step
    return math.copysign(math.inf if rounded > float(info.max) else rounded, -1 if value < 0 else 1)


def nearest_floats(values, dtype):
    return np.array([nearest(value, dtype) for value in values.flat], dtype).reshape(values.shape)


def exact(a, b, operation=np.matmul):
    """Return the real and the imaginary part of the exact product."""
    times = partial(fraction_product, operation=operation)
    if not (np.iscomplexobj(a) or np.iscomplexobj(b)):
        real = times(a, b)
        return real, real * 0
    (ar, ai), (br, bi) = ((np.real(x), np.imag(x)) for x in (np.asarray(a), np.asarray(b)))
    return times(ar, br) - times(ai, bi), times(ar, bi) + times(ai, br)


def assert_correctly_rounded(result, parts):
    """Compare bit for bit, so that zeros must have the right sign."""
    for got, truth in zip((result.real, result.imag), parts, strict=True):
        assert got.shape == truth.shape
        assert got.tobytes() == nearest_floats(truth, got.dtype).tobytes()


def assert_within(bound, result, parts):
    squares = (fractions(result.real) - parts[0]) ** 2 + (fractions(result.imag) - parts[1]) ** 2
    assert squares.max() <= Fraction(bound) ** 2
