"""Floats as integer vectors times one power of two for each line, that of its lowest set bit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..codes.operation import Window
from ..field.elementwise import Array
from ..field.field import Field
from ..field.machine import threads
from .embedding import Factor
from .integers import integer_part
from .whole import Whole, cached_tiles, line_squares, norm_bound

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
class Scaled:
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


def scale(factor: Factor, precision: int | None) -> Scaled:
    """An operand of floats or integers, with `precision` bits of each line kept, or all."""
    values, lines = factor.values, factor.values.shape[1 - factor.axis]
    if values.dtype.kind not in "fc":
        part = integer_part(factor)
        return Scaled([part], np.zeros(lines, np.int32), Fraction(part.norm), Fraction(0))
    reals = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    splitters = [_Splitter(real, factor.axis) for real in reals]
    largest = np.max([splitter.largest() for splitter in splitters], axis=0)
    if not np.isfinite(largest).all():
        _refuse_non_finite(factor)
    tops = np.frexp(largest)[1]
    steps = None if precision is None else tops - min(precision, _FAR // 4)
    bases = np.min([splitter.split(steps) for splitter in splitters], axis=0).astype(np.int32)
    bases = np.where(bases == _FAR, tops, bases)
    parts, norms = zip(*(splitter.finish(bases, tops) for splitter in splitters), strict=True)
    slack = Fraction(0)
    if steps is not None and any(splitter.rounded for splitter in splitters):
        slack = Fraction(2) ** (int(steps[largest > 0].max()) - 1)
    return Scaled(list(parts), bases, max(norms), slack)


def balanced(a: Array, b: Array) -> tuple[Array, Array]:
    """a D and D^-1 b, for the powers of two D that bring each column of a near its row of b, and lose no bit."""
    left, right = (np.array(x, np.result_type(x, np.float64), order="C") for x in (a.T, b))
    parts = [x.view(np.float64) for x in (left, right)]
    tops = [np.frexp(np.abs(part).max(axis=1, keepdims=True))[1] for part in parts]
    shifts = (tops[1] - tops[0]) // 2
    with np.errstate(under="ignore"):
        for part, sign in zip(parts, (1, -1), strict=True):
            shifts *= (np.ldexp(np.ldexp(part, sign * shifts), -sign * shifts) == part).all(axis=1, keepdims=True)
    for part, sign in zip(parts, (1, -1), strict=True):
        np.ldexp(part, sign * shifts, out=part)
    return left.T, right
