"""Real and complex floats.

A float is an integer times a power of two. So each row of a and each column of b is an integer
vector times one power of two, that of its lowest set bit. The integers are multiplied exactly and
the result is rounded once. How wide they are, and so the number of primes, comes from the data;
`precision` narrows them by rounding each line first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from ..codes.operation import Window
from ..field import threads
from ..field.elementwise import Array
from ..field.field import Field
from .embedding import Embedding, Factor
from .integers import integer_part
from .remainders import Remainders
from .whole import Whole, cached_tiles, line_squares, norm_bound

# The widest exact product. Two operands that each span 1 to the smallest float64 need about 2200 bits.
MAX_BITS = 2560

_FAR = 1 << 14  # beyond every exponent
_BELOW = 64  # a mantissa may end in zeros, so its exponent may lie this far below its line's


@dataclass(frozen=True, eq=False)
class _Mantissas:
    """The integers mantissa * 2^(pick - _BELOW), or without picks the mantissas themselves."""

    mantissas: Array
    norm: int
    picks: Array | None = None
    widest_pick: int = 0

    def residues(self, field: Field, window: Window, out: Array) -> None:
        if self.picks is None:
            field.reduce(self.mantissas[window], out)
            return
        factors = field.multiply(field.powers(np.array([2]), self.widest_pick + 1), pow(2, -_BELOW, field.p))
        field.reduce(self.mantissas[window], out, (self.picks[window], factors[0]))


@dataclass(frozen=True)
class _Scaled:
    """An operand as integer parts times 2^exponent for each line."""

    parts: list[Whole]
    exponents: Array
    norm: Fraction  # at least the norm of every line of every part, scaled back
    slack: Fraction  # the most by which `precision` moved a part of an entry


def _refuse_non_finite(factor: Factor) -> None:
    finite = np.isfinite(factor.values)
    if not finite.all():
        first = int(np.argmin(finite))
        position = [int(index) for index in np.unravel_index(first, factor.shape)]
        raise ValueError(
            f"{factor.name}{position} is {factor.values.flat[first]}, and only finite numbers have an exact "
            "product; replace it, for instance with numpy.nan_to_num"
        )


class _Splitter:
    """Takes one real array apart tile by tile, in two passes, since the second needs each line's exponent."""

    def __init__(self, values: Array, axis: int) -> None:
        self._values, self._axis = values, axis
        self._real: np.dtype[Any] = np.dtype(np.float64 if values.itemsize == 8 else np.float32)
        self._windows = cached_tiles(values) if values.size else []
        self._mantissas = np.empty(values.shape, f"i{self._real.itemsize}")
        self._exponents = np.empty(values.shape, np.int16)
        self.rounded = False

    def _along_lines(self, of_tile: Any, join: np.ufunc, start: float) -> Array:
        lines = np.full(self._values.shape[1 - self._axis], start)
        parts = threads.map_each(of_tile, self._windows, threads.worth(4 * self._values.size))
        for window, part in zip(self._windows, parts, strict=True):
            span = lines[window[1 - self._axis]]
            join(span, part, out=span)
        return lines

    def _spread(self, lines: Array, window: Window) -> Array:
        return np.expand_dims(lines[window[1 - self._axis]], self._axis)

    def largest(self) -> Array:
        """The largest magnitude in each line; NaN if it has one."""
        with np.errstate(invalid="ignore"):
            return self._along_lines(lambda at: np.abs(self._values[at]).max(self._axis), np.maximum, 0.0)

    def split(self, steps: Array | None) -> Array:
        """Find the mantissas, rounded to multiples of 2^step if given. Gives each line's lowest set bit."""
        digits = np.finfo(self._real).nmant + 1

        def of_tile(window: Window) -> Array:
            fraction, exponent = np.frexp(self._values[window].astype(self._real, copy=False))
            exponent -= digits
            fraction *= 1 << digits
            if steps is not None:
                excess = np.maximum(self._spread(steps, window) - exponent, 0)
                exact = np.ldexp(fraction, -np.minimum(excess, digits + 2))
                fraction, exponent = np.rint(exact), exponent + excess
                if (fraction != exact).any():
                    self.rounded = True
            mantissa = fraction.astype(self._mantissas.dtype)
            self._mantissas[window], self._exponents[window] = mantissa, exponent
            exponent += np.frexp((mantissa & -mantissa).astype(self._real))[1] - 1
            return np.asarray(np.where(mantissa, exponent, _FAR).min(self._axis))

        return self._along_lines(of_tile, np.minimum, _FAR)

    def finish(self, bases: Array, tops: Array) -> tuple[_Mantissas, Fraction]:
        """The integers over 2^base, and a bound on the norms before that. No entry exceeds 2^top."""
        widths = tops - bases
        # Integers that fit int64 are made once, here, which saves every prime a multiplication.
        plain = np.empty(self._values.shape, np.int64) if widths.max(initial=0) < 63 else None

        def of_tile(window: Window) -> Array:
            mantissa, exponent = self._mantissas[window], self._exponents[window].astype(np.int32)
            # A square that underflows is below 2^-1022; see `_longest`.
            with np.errstate(under="ignore"):
                tile = np.ldexp(mantissa.astype(np.float64), exponent - self._spread(tops, window))
            if plain is None:
                self._exponents[window] = np.where(mantissa, exponent + (_BELOW - self._spread(bases, window)), 0)
            else:
                plain[window] = tile * 2.0 ** self._spread(widths, window)
            return line_squares(tile, self._axis)

        squares, terms = self._along_lines(of_tile, np.add, 0.0), self._values.shape[self._axis]
        norm, scaled_norm = math.ceil(_longest(squares, widths, terms)), _longest(squares, tops, terms)
        if plain is not None:
            return _Mantissas(plain, norm), scaled_norm
        picks = self._exponents.view(np.uint16)
        return _Mantissas(self._mantissas, norm, picks, int(picks.max())), scaled_norm


def _longest(squares: Array, exponents: Array, terms: int) -> Fraction:
    """At least the largest sqrt(squares) * 2^exponent."""
    if not len(squares):
        return Fraction(0)
    # A line's largest entry was scaled to about 1, but that may be in its other part. So this one may
    # have underflowed, by less than 2^-1022 for each term, which the floor makes up for.
    sizes = np.log2(np.maximum(squares, 2.0**-900)) / 2 + exponents
    line = int(sizes.argmax())
    # The logarithms are good to 2^-40, so no other line is longer by more than this factor.
    longest = Fraction(norm_bound(max(squares[line], 2.0**-900), terms) * (1 + 2.0**-30))
    return longest * Fraction(2) ** int(exponents[line])


def _scale(factor: Factor, precision: int | None) -> _Scaled:
    values, lines = factor.values, factor.values.shape[1 - factor.axis]
    if values.dtype.kind not in "fc":
        part = integer_part(factor)
        return _Scaled([part], np.zeros(lines, np.int32), Fraction(part.norm), Fraction(0))
    reals = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    splitters = [_Splitter(real, factor.axis) for real in reals]
    largest = np.max([splitter.largest() for splitter in splitters], axis=0)
    if not np.isfinite(largest).all():
        _refuse_non_finite(factor)
    tops = np.frexp(largest)[1]
    steps = None if precision is None else tops - min(precision, MAX_BITS)
    bases = np.min([splitter.split(steps) for splitter in splitters], axis=0).astype(np.int32)
    bases = np.where(bases == _FAR, tops, bases)
    parts, norms = zip(*(splitter.finish(bases, tops) for splitter in splitters), strict=True)
    slack = Fraction(0)
    if steps is not None and any(splitter.rounded for splitter in splitters):
        slack = Fraction(2) ** (int(steps[largest > 0].max()) - 1)
    return _Scaled(list(parts), bases, max(norms), slack)


class Floats(Embedding):
    """The product of floats, or of floats and integers, correctly rounded to `dtype`."""

    usual_bits = 96

    def __init__(self, a: Factor, b: Factor, precision: int | None, dtype: np.dtype[Any]) -> None:
        self._a, self._b = (x.remember(("floats", precision), partial(_scale, x, precision)) for x in (a, b))
        self.left, self.right, self._dtype = self._a.parts, self._b.parts, dtype
        # A complex number is a polynomial in i, with i^2 = -1.
        self.relation = ([[1]], [[1, 0], [0, 1]], [[1, 0, -1], [0, 1, 0]])[self.point_count - 1]
        self._terms = min(a.values.shape[a.axis], b.values.shape[b.axis])
        if self.bound.bit_length() > MAX_BITS:
            raise ValueError(
                f"the magnitudes along the inner dimension span so much that the exact product takes "
                f"{self.bound.bit_length()} bits, and the limit is {MAX_BITS}; pass precision= to keep fewer "
                "bits of each row of a and column of b"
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
