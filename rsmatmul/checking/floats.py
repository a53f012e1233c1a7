"""The probe for floats, whose tolerance no conventional product exceeds.

**What a right c may be.** Its type rounds x to x (1 + d) + e, with |d| at most u, and |e| at most half of its least
positive number L. A conventional product may round its inputs to that type. It then forms the k terms of an entry and
adds them in any order, fused or not, in that type or a wider one. So a term meets at most two roundings as inputs,
one as a product, k - 1 in sums and one as the result, and with 1 + g = (1 + u)^(k + 3) and M = |a| |b|,

    |c - a b|_ij  <=  g M_ij + (1 + g) L (sum_l |a_il| + sum_l |b_lj| + 2 k + 2).

The three parts with L are underflows: of b, of a, and of each of the at most 2 k + 1 roundings. For complex numbers
|z| stands for |re z| + |im z|, and an entry has 2 k real terms in each of its parts.

**What we compute.** For weights w > 0 and any v with |v| <= w, the residual r = c v - a (b v) of a right c is at
most that bound times w. We compute r in float64. With n columns, a term meets fewer than 2 (k + n) + 8 roundings,
which gives h as above. The error of a (b v) is then at most h M w, and that of c v at most h |c| w, where |c| is at
most M plus the bound. With 1 + G = (1 + g) (1 + h)^2 and S the sum of w, row i of a right c has

    |r_i|  <=  T_i  =  |a|_i (G |b| w + (1 + G) (L S + n L')) + (1 + G) (L sum(|b| w) + (2 k + 2) L S + 4 (k + n) L'),

where L' is the least positive float64, for our own underflows. That needs only thin products. All its terms are
positive, so rounding moves T by far less than the 1% that we add.

**What is caught.** Add an error e to entry (i, j) of a right c. The first v is w itself, so r_i moves by e w_j, and
passes T_i once |e| is above 2 T_i / w_j. Several errors in one row could cancel there. But in the other 7 columns v_j
is uniform on [-w_j, w_j], so an error of f times that size escapes with a chance of at most f^-7.

**The weights** are 1 / the size of each column of M, so that a large column does not hide a small one. They change what
is caught, and never what passes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.machine.blas import serial_product
from ..operands.operand import Operand
from ..operands.views import part
from ..operands.windows import Shape
from .sweep import Findings, Probe, Sweep

COLUMNS = 8
MARGIN = 1.01
SAMPLE_ROWS = 32
# Weights stay normal numbers, and so do sums of them.
WEIGHT_RANGE = 2.0**-1000, 2.0**960
# If a tolerance overflows, we try once more with all weights smaller by this factor.
SHRINK = 2.0**-300


@dataclass(frozen=True)
class FloatType:
    """The type that a product was computed in."""

    name: str
    roundoff: float
    least: float
    largest: float

    @classmethod
    def of(cls, dtype: np.dtype[Any], narrow_type: str | None = None) -> FloatType:
        if narrow_type == "bfloat16":
            return cls(narrow_type, 2.0**-8, 2.0**-133, 255 * 2.0**120)
        if narrow_type is not None:
            raise TypeError(f"c is {narrow_type}, whose rounding errors are too large for any check")
        limits = np.finfo(dtype)
        return cls(dtype.name, float(limits.eps) / 2, float(limits.smallest_subnormal), float(limits.max))

    def growth(self, roundings: int) -> float:
        """(1 + u)^roundings - 1."""
        return math.expm1(min(roundings * math.log1p(self.roundoff), 700))


OWN_TYPE = FloatType.of(np.dtype(np.float64))


class FloatProbe(Probe):
    """A thin array has the columns of v, and a last one that goes through the magnitudes of the entries."""

    def __init__(self, float_type: FloatType, is_complex: bool) -> None:
        self.float_type = float_type
        self._parts = 2 if is_complex else 1
        self._dtype = np.dtype(complex if is_complex else float)
        self.line_bytes = 8 * (COLUMNS + 1) * self._dtype.itemsize

    def piece_bytes(self, shape: Shape) -> int:
        # A converted copy of each entry, and its magnitude with a temporary.
        return 3 * self._dtype.itemsize * math.prod(shape) + sum(shape) * self.line_bytes // 2

    def growth(self, terms: int) -> float:
        """g, above."""
        return self.float_type.growth(self._parts * terms + 3)

    def wrong_rows(self, a: Operand, b: Operand, c: Operand, sweep: Sweep) -> Findings:
        if self.growth(a.shape[1]) > 2.0**100:
            terms = f"{a.shape[1]:,} terms in {self.float_type.name}"
            raise ValueError(f"a sum of {terms} may be almost anything, so c cannot be checked")
        sizes = _column_sizes(a, b, sweep)
        for shrink in (1.0, SHRINK):
            weights = np.clip(shrink / sizes, *WEIGHT_RANGE)
            residuals, tolerances = self._residuals(a, b, c, weights, sweep)
            if np.isfinite(tolerances).all():
                # A residual of NaN is wrong too.
                right = np.asarray(np.all(residuals <= tolerances[:, None], axis=1))
                row_scales = np.log2(tolerances) + math.log2(2 * MARGIN) - math.log2(shrink)
                column_scales = math.log2(shrink) - np.log2(weights)
                return Findings(~right, (row_scales, column_scales))
        raise NoTolerance

    def _residuals(self, a: Operand, b: Operand, c: Operand, weights: Array, sweep: Sweep) -> tuple[Array, Array]:
        """|r| and T, above."""
        k = self._parts * a.shape[1]
        n = self._parts * b.shape[1]
        own_growth = OWN_TYPE.growth(2 * (k + n) + 8)
        growth = self.growth(a.shape[1])
        growth += (1 + growth) * own_growth * (2 + own_growth)
        # Two for each underflow that the derivation counts: complex numbers have two parts, and L S may round down.
        least = 2 * (1 + growth) * self.float_type.least
        own_least = 2 * (1 + growth) * OWN_TYPE.least
        least_weighted = least * float(weights.sum()) + own_least

        v: Array = np.random.default_rng().uniform(-1, 1, (len(weights), COLUMNS + 1))
        v[:, 0] = v[:, -1] = 1
        v = (v * weights[:, None]).astype(self._dtype)

        true: Array = np.zeros((c.shape[0], COLUMNS + 1), self._dtype)
        for_all_rows = (2 * k + 2) * least_weighted + 4 * (k + n) * own_least
        for a_band, b_band in sweep.bands(a, b):
            bv = sweep.times(b_band, v, _with_magnitudes)
            magnitudes = bv[:, -1].real
            for_all_rows += least * float(magnitudes.sum())
            bv[:, -1] = growth * magnitudes + least_weighted + n * own_least
            true += sweep.times(a_band, bv, _with_magnitudes)
        claimed = sweep.times(c, np.ascontiguousarray(v[:, :-1]), _plain)
        tolerances = MARGIN * (true[:, -1].real + for_all_rows)
        # T is at least G M w. Where M w is near overflow, a right c could make r overflow, so there is no tolerance.
        tolerances[tolerances * (4 + 4 / growth) == np.inf] = np.inf
        return magnitude(claimed - true[:, :-1]), tolerances


class NoTolerance(Exception):
    """An operand is not finite, or the terms are too large even for a smaller probe."""


def _column_sizes(a: Operand, b: Operand, sweep: Sweep) -> Array:
    """About the size of each column of |a| |b|, judged by the first rows of a, each scaled to the sum 1."""
    sizes = np.zeros(b.shape[1])
    for a_band, b_band in sweep.bands(a, b):
        sample = part(a_band, (slice(SAMPLE_ROWS), slice(None)))
        row_sums = sweep.times(sample, np.ones(sample.shape[1]), of_magnitudes)
        term_sizes = sweep.times(sample.transposed(), 1 / _positive(row_sums, 1.0), of_magnitudes)
        # A term that the sample lacks may be as large as any in other rows.
        term_sizes = _positive(term_sizes / len(row_sums), 1 / len(term_sizes))
        sizes += sweep.times(b_band.transposed(), term_sizes, of_magnitudes)
    smallest = sizes[sizes > 0].min(initial=np.inf)
    return _positive(sizes, float(smallest) if smallest < np.inf else 1.0)


def _positive(x: Array, stand_in: float) -> Array:
    return np.where(x > 0, x, stand_in)


def magnitude(values: Array) -> Array:
    """|re| + |im|, as float64."""
    if values.dtype.kind == "c":
        return magnitude(values.real) + magnitude(values.imag)
    return np.abs(_widened(values))


def of_magnitudes(values: Array, thin: Array) -> Array:
    return serial_product(magnitude(values), thin)


def _plain(values: Array, thin: Array) -> Array:
    return serial_product(_widened(values), thin)


def _with_magnitudes(values: Array, thin: Array) -> Array:
    values = _widened(values)
    product = np.empty((len(values), COLUMNS + 1), thin.dtype)
    product[:, -1] = of_magnitudes(values, np.ascontiguousarray(thin[:, -1].real))
    product[:, :-1] = _plain(values, thin[:, :-1])
    return product


def _widened(values: Array) -> Array:
    try:
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    except OverflowError:
        raise OverflowError("an operand holds an integer that is too large for a product of floats") from None
