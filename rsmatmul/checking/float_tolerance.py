"""This row test is for floats, and has a tolerance that no conventional product exceeds.

**What a right c may be.** Its type rounds x to x (1 + d) + e, with |d| at most u, and |e| at most half of its least
positive number L. A conventional product may round its inputs to that type. It then forms the k terms of an entry and
adds them in any order, fused or not, in a type with the limits u_s and L_s or in a wider one. That is c's own type, or
float32 if c has 16 bits. So a term meets at most two roundings as inputs, one as a product, k - 1 in sums and one as
the result, and with 1 + g = (1 + u)^3 (1 + u_s)^k and M = |a| |b|,

    |c - a b|_ij  <=  g M_ij + (1 + g) (L_i (sum_l |a_il| + sum_l |b_lj|) + 2 k L_s + 2 L).

The parts after the first are underflows: of b and of a, of each of the at most 2 k roundings in the sum, and of the
result. L_i is L, or 0 if c's type holds the inputs as they are. For complex numbers |z| stands for |re z| + |im z|,
and an entry has 2 k real terms in each of its parts.

**What we compute.** For weights w > 0 and any v with |v| <= w, the residual r = c v - a (b v) of a right c is at
most that bound times w. We compute r in float64. With n columns, a term meets fewer than 2 (k + n) + 8 roundings,
which gives h as above. The error of a (b v) is then at most h M w, and that of c v at most h |c| w, where |c| is at
most M plus the bound. With 1 + G = (1 + g) (1 + h)^2 and S the sum of w, row i of a right c has

    |r_i|  <=  T_i  =  G |a|_i |b| w + U_i,
    U_i  =  (1 + G) (sum(|a|_i) (L_i S + n L') + L_i sum(|b| w) + (2 k L_s + 2 L) S + 4 (k + n) L'),

where L' is the least positive float64, for our own underflows. That needs only thin products. All its terms are
positive, so rounding moves T by far less than the 1% that we add.

**What is caught.** Add an error e to entry (i, j) of a right c. With v = w or -w in each place, r_i moves by e w_j, and
passes T_i once |e| is above 2 T_i / w_j. T adds up the tolerances of a whole row, which in float32 is far too much.
So there the columns are dealt into groups, and each has such a v, and a T, of its own: w is 0 outside the group.

Several errors in one group could cancel. But 7 more columns span all groups, with v_j uniform on [-w_j, w_j] and the
sum of their T. An error of f times 2 T_i / w_j, for that sum, escapes them with a chance of at most f^-7.

**When passing says nothing.** With long sums, or terms that cancel, T exceeds the product itself, and zeros would
pass. Their residual is s = a (b v), which we have. A row is *confirmed* if its residual is at most 1/8 of s, after
allowing for underflow and for our own rounding. Otherwise its *uncertainty* is its residual as a fraction of T. Some
rows cancel by chance, and zeros are then as good as any answer. So a row is *excused* if its residual is no more than
usual for a right c, and its uncertainty is at most 1/8 of the *contrast*: the largest s / T of any row. Since s is
random too, `localization.py` tests such a row again. Any other row is undecided.

**The weights** are 1 / the size of each column of M, so that a large column does not hide a small one. They change what
is caught, and never make a right c wrong.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Shape
from ..operands.operand import Operand
from ..operands.views import subarray, transposed
from ..runtime.blas_threads import serial_product
from .thin_products import RowTest, ThinMultiplier, TileFlags

UNIFORM_COLUMNS = 7
# A group adds five columns to the thin products. These limits keep the check at a small part of the cost of a b.
MOST_GROUPS, LEAST_GROUP_SIZE = 16, 64
THIN_COPIES = 8
MARGIN = 1.01
# A residual tells c from zeros if it is smaller than theirs by this factor.
SEPARATION = 8
SAMPLE_ROWS = 32
# Weights stay normal numbers, and so do sums of them.
WEIGHT_RANGE = 2.0**-1000, 2.0**960
# If a tolerance overflows, we try once more with all weights smaller by this factor.
SHRINK = 2.0**-300


@dataclass(frozen=True)
class FloatType:
    """A float type describes the arithmetic in which a product was computed."""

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

    @property
    def summed_in(self) -> FloatType:
        """Return the narrowest type in which the terms are added.

        NumPy and accelerators add 16-bit terms in float32.
        """
        return self if self.roundoff <= FLOAT32.roundoff else FLOAT32

    def holds(self, dtype: np.dtype[Any], narrow_type: str | None) -> bool:
        """Tell whether no value of an operand's type underflows in this one."""
        if narrow_type == self.name or dtype.kind not in "fc":
            return True
        return float(np.finfo(dtype).smallest_subnormal) >= self.least

    def growth(self, roundings: float) -> float:
        """Return (1 + u)^roundings - 1, where u is this type's unit roundoff."""
        return math.expm1(min(roundings * math.log1p(self.roundoff), 700))


FLOAT32 = FloatType.of(np.dtype(np.float32))
OWN_TYPE = FloatType.of(np.dtype(np.float64))


class _Sums(NamedTuple):
    """These are |r|, |s|, T and U of the module's derivation, for each row and each v."""

    residuals: Array
    signals: Array
    tolerances: Array
    underflows: Array


class FloatRowTest(RowTest):
    """In this test a thin array has the uniform v, each group's v, and each group's w, which meets the magnitudes."""

    def __init__(self, float_type: FloatType, is_complex: bool, rounds_inputs: bool, columns: int, memory: int) -> None:
        self.float_type = float_type
        self._input_least = float_type.least if rounds_inputs else 0.0
        self._parts = 2 if is_complex else 1
        self._dtype = np.dtype(complex if is_complex else float)
        column_bytes = THIN_COPIES * self._dtype.itemsize
        # The groups must leave room for the lines of one full tile, since narrower tiles would be groups too.
        affordable = memory // 4 // (MOST_GROUPS * LEAST_GROUP_SIZE * column_bytes) // 2 - UNIFORM_COLUMNS
        needed = 1 if float_type.roundoff == OWN_TYPE.roundoff else columns // LEAST_GROUP_SIZE
        self._most_groups = max(1, min(MOST_GROUPS, needed, affordable))
        self.line_bytes = (UNIFORM_COLUMNS + 2 * self._most_groups + 1) * column_bytes
        self.piece_lines = max(16, 4 * self._most_groups)

    def piece_bytes(self, shape: Shape) -> int:
        # Each entry takes a converted copy, and its magnitude with a temporary.
        return 3 * self._dtype.itemsize * math.prod(shape) + sum(shape) * self.line_bytes // 2

    def growth(self, terms: float) -> float:
        """Return g of the module's derivation, for sums of so many terms."""
        outside, inside = self.float_type.growth(3), self.float_type.summed_in.growth(self._parts * terms)
        return outside + inside + outside * inside

    def _own_growth(self, terms: int, columns: int) -> float:
        """Return G - g of the module's derivation, which is the part of the tolerance for this check's own rounding."""
        own = OWN_TYPE.growth(2 * self._parts * (terms + columns) + 8)
        return (1 + self.growth(terms)) * own * (2 + own)

    def wrong_rows(self, a: Operand, b: Operand, c: Operand, multiplier: ThinMultiplier) -> TileFlags:
        if self.growth(a.shape[1]) > 2.0**100:
            terms = f"{a.shape[1]:,} terms in {self.float_type.name}"
            raise ValueError(f"a sum of {terms} may be almost anything, so c cannot be checked")
        sizes = _column_sizes(a, b, multiplier)
        for shrink in (1.0, SHRINK):
            weights = np.clip(shrink / sizes, *WEIGHT_RANGE)
            sums = self._sums(a, b, c, weights, multiplier)
            if np.isfinite(sums.tolerances).all():
                # A residual of NaN is wrong too.
                right = np.asarray(np.all(sums.residuals <= sums.tolerances, axis=1))
                largest = sums.tolerances[:, UNIFORM_COLUMNS:].max(axis=1)
                row_scales = np.log2(largest) + math.log2(2 * MARGIN) - math.log2(shrink)
                column_scales = math.log2(shrink) - np.log2(weights)
                return TileFlags(~right, (row_scales, column_scales), *self._uncertainty(sums, *b.shape))
        raise NoTolerance

    def _uncertainty(self, sums: _Sums, terms: int, columns: int) -> tuple[Array, float]:
        """Return each row's uncertainty, and the contrast. A confirmed row has 0, and one with an unusual error inf."""
        residuals, signals, tolerances, underflows = sums
        own_growth = self._own_growth(terms, columns)
        whole_growth = self.growth(terms) + own_growth
        own_part = own_growth / whole_growth
        # Rounding errors have either sign. So those of an entry's k terms, and those of a group's entries, usually add
        # up to about the root of their number. This estimate never makes a row wrong, only undecided.
        group_size = columns / (tolerances.shape[1] - UNIFORM_COLUMNS)
        usual = own_part + min(3 / math.sqrt(group_size), 1) * self.growth(math.sqrt(terms)) / whole_growth
        excess = (np.maximum(residuals - underflows, 0) / tolerances).max(axis=1)
        uncertainty = excess + own_part * (1 - underflows / tolerances).max(axis=1)
        is_confirmed = SEPARATION * uncertainty <= ((signals + underflows) / tolerances).max(axis=1)
        uncertainty = np.where(is_confirmed, 0, np.where(excess <= usual, uncertainty, np.inf))
        return uncertainty, float((signals / tolerances).max())

    def _sums(self, a: Operand, b: Operand, c: Operand, weights: Array, multiplier: ThinMultiplier) -> _Sums:
        k = self._parts * a.shape[1]
        n = self._parts * b.shape[1]
        growth = self.growth(a.shape[1]) + self._own_growth(*b.shape)
        # Each underflow is allowed twice, since complex numbers have two parts, and L S may round down.
        allowance = 2 * (1 + growth)
        input_least, own_least = allowance * self._input_least, allowance * OWN_TYPE.least
        entry_least = allowance * (2 * k * self.float_type.summed_in.least + 2 * self.float_type.least)

        groups = max(1, min(self._most_groups, len(weights) // LEAST_GROUP_SIZE))
        thin = _draw(weights, groups).astype(self._dtype, copy=False)
        of_v, of_w = np.s_[:, : UNIFORM_COLUMNS + groups], np.s_[:, UNIFORM_COLUMNS + groups :]
        weight_sums = thin[of_w].real.sum(axis=0)
        # U_i is sum(|a|_i) times the first of these, plus the second.
        for_each_of_a = input_least * weight_sums + (n + 1) * own_least
        for_all_rows = entry_least * weight_sums + (6 * k + 4 * n + 2) * own_least

        def multiply(values: Array, thin: Array) -> Array:
            values = _widened(values)
            magnitudes = of_magnitudes(values, np.ascontiguousarray(thin[of_w].real))
            return np.hstack([_plain(values, thin[of_v]), magnitudes])

        # A last column gives sum(|a|_i), scaled so that it cannot overflow. It only serves to tell U from T.
        scale = for_each_of_a.max()
        true: Array = np.zeros((c.shape[0], thin.shape[1] + 1), self._dtype)
        for a_terms, b_terms in multiplier.term_spans(a, b):
            middle = multiplier.times(b_terms, thin, multiply)
            b_weighted = middle[of_w].real
            for_all_rows += input_least * b_weighted.sum(axis=0)
            middle[of_w] = growth * b_weighted + for_each_of_a
            middle = np.hstack([middle, np.full((len(middle), 1), max(scale, WEIGHT_RANGE[0]))])
            true += multiplier.times(a_terms, middle, multiply)
        claimed = multiplier.times(c, np.ascontiguousarray(thin[of_v]), _plain)

        tolerances = _for_each_v(MARGIN * (true[of_w].real[:, :-1] + for_all_rows))
        a_parts = true[:, -1:].real * (for_each_of_a / max(scale, WEIGHT_RANGE[0]))
        underflows = np.minimum(_for_each_v(MARGIN * (a_parts + for_all_rows)), tolerances)
        # T is at least G M w. Where M w is near overflow, a right c could make r overflow, so there is no tolerance.
        tolerances[tolerances * (4 + 4 / growth) == np.inf] = np.inf
        return _Sums(magnitude(claimed - true[of_v]), magnitude(true[of_v]), tolerances, underflows)


def _for_each_v(of_groups: Array) -> Array:
    """Turn a bound for each group into one for each v. The uniform v span all groups."""
    return np.hstack([of_groups.sum(axis=1, keepdims=True).repeat(UNIFORM_COLUMNS, axis=1), of_groups])


def _draw(weights: Array, groups: int) -> Array:
    """Draw a thin array. Column j of c is in group j mod `groups`, so that a patch of errors is spread over them."""
    random = np.random.default_rng()
    members = np.arange(len(weights))[:, None] % groups == np.arange(groups)
    uniform = random.uniform(-1, 1, (len(weights), UNIFORM_COLUMNS))
    signs = random.choice([-1, 1], (len(weights), 1))
    return np.asarray(np.hstack([uniform, signs * members, members]) * weights[:, None])


class NoTolerance(Exception):
    """An operand is not finite, or the terms are too large even for a smaller test."""


def _column_sizes(a: Operand, b: Operand, multiplier: ThinMultiplier) -> Array:
    """Estimate the size of each column of |a| |b| from the first rows of a, each scaled to the sum 1."""
    sizes = np.zeros(b.shape[1])
    for a_terms, b_terms in multiplier.term_spans(a, b):
        sample = subarray(a_terms, (slice(SAMPLE_ROWS), slice(None)))
        row_sums = multiplier.times(sample, np.ones(sample.shape[1]), of_magnitudes)
        term_sizes = multiplier.times(
            transposed(sample), 1 / np.maximum(_positive(row_sums, 1.0), WEIGHT_RANGE[0]), of_magnitudes
        )
        # A term that the sample lacks may be as large as any in other rows.
        term_sizes = _positive(term_sizes / len(row_sums), 1 / len(term_sizes))
        sizes += multiplier.times(transposed(b_terms), term_sizes, of_magnitudes)
    smallest = sizes[sizes > 0].min(initial=np.inf)
    return _positive(sizes, float(smallest) if smallest < np.inf else 1.0)


def _positive(x: Array, default: float) -> Array:
    return np.where(x > 0, x, default)


def magnitude(values: Array) -> Array:
    """Return |re| + |im| of each value, as float64."""
    if values.dtype.kind == "c":
        return magnitude(values.real) + magnitude(values.imag)
    return np.abs(_widened(values))


def of_magnitudes(values: Array, thin: Array) -> Array:
    """Return the product of the values' magnitudes and a thin array."""
    return serial_product(magnitude(values), thin)


def _plain(values: Array, thin: Array) -> Array:
    return serial_product(_widened(values), thin)


def _widened(values: Array) -> Array:
    try:
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    except OverflowError:
        raise OverflowError("an operand holds an integer that is too large for a product of floats") from None
