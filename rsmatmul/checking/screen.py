"""The screen finds the rows of floats that need a closer look, for the price of reading the three matrices.

The columns are dealt into groups. Each group has a vector v of fixed signs times weights w >= 1, and 0 outside it, and
the residual r = c v - a (b v) of each row is held against the usual size T of such a sum of errors. A row *passes* if
every residual is within T, and T is small beside the row's entries. Any other row goes to the judge. So the screen
never makes a product wrong, and no overflow or underflow in it does harm.

**What is sure to be seen.** An error e in column j moves r by e w_j, so the row cannot pass once |e| w_j exceeds
T + |r|. The signs are fixed so that this holds from one call to the next. Our own rounding moves r too: a term meets
fewer than k + n + 8 roundings in a (b v) and n in c v, each relative to m = |a| |b| w. T allows four times
that, which covers its difference between two calls, and a c that is twice as large as |a| |b|.

Several errors could cancel under fixed signs. So seven more vectors span all groups, with each v_j drawn from
[-w_j, w_j]. Whatever else is wrong, an error of f times their T escapes them all with a chance of at most f^-7.

**The weights** scale small columns up to the usual size of a column of |a| |b|, so that large ones do not hide them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape
from ..float_formats import FLOAT64
from ..operands.operand import Operand
from ..operands.views import subarray, transposed
from ..runtime.blas_threads import serial_product
from .thin_products import RowTest, ThinMultiplier
from .tolerance import MARGIN, NEARNESS, Tolerance, growth, magnitude, widened

RANDOM_VECTORS = 7
# A group adds four columns to the thin products. This limit keeps the screen at a small part of the cost of a b.
MOST_GROUPS = 32
# By the bits of the result's mantissa: the columns in a group, and the largest T that lets a row pass, as a fraction
# of its root mean square. So a lone error of 40% is seen in 16 bits, and one of 2% otherwise.
_GROUPING = {7: (64, 1 / 5), 10: (64, 1 / 5), 23: (4096, 1 / 100), 52: (2**40, 1 / 100)}
# T is so many estimated deviations. The estimates are high, so that about one honest row in 10,000 stands out.
DEVIATIONS = 3.5
THIN_COPIES = 6
SAMPLE_ROWS = 32


class Screened(NamedTuple):
    """Each array but `weights` has a number for each row."""

    passes: Array
    weights: Array
    #: An error that hides from the screen is at most this, divided by its column's weight.
    hidden: Array
    #: These are the bounds on an error that the judge accepts, in the same units: the worst case, and the usual one.
    worst: Array
    usual: Array
    #: The judge accepts no unusual error above this, in any column.
    near: Array
    #: These are the row's largest finite entry, and the most that underflows can add to a residual.
    largest: Array
    underflow: Array


class Screen(RowTest):
    def __init__(self, tolerance: Tolerance, columns: int, memory: int) -> None:
        self.tolerance = tolerance
        self._dtype = np.dtype(complex if tolerance.parts == 2 else float)
        self._group_size, self._sharpness = _GROUPING[tolerance.result.nmant]
        column_bytes = THIN_COPIES * self._dtype.itemsize
        # The groups must leave room for the lines of one full tile.
        affordable = math.isqrt(memory // 4 // (2 * column_bytes * self._group_size))
        self._most_groups = max(1, min(MOST_GROUPS, -(-columns // self._group_size), affordable))
        #: No tile is wider than this.
        self.most_columns = 2 * MOST_GROUPS * self._group_size
        self.line_bytes = (RANDOM_VECTORS + 2 * self._most_groups + 4) * column_bytes
        self.piece_lines = max(16, 2 * self._most_groups)

    def piece_bytes(self, shape: Shape) -> int:
        # Each entry takes a converted copy, and its magnitude with a temporary.
        return 3 * self._dtype.itemsize * math.prod(shape) + sum(shape) * self.line_bytes // 2

    def run(self, a: Operand, b: Operand, c: Operand, multiplier: ThinMultiplier) -> Screened:
        tolerance, weights = self.tolerance, _weights(a, b, multiplier)
        n, groups = len(weights), min(self._most_groups, -(-len(weights) // self._group_size))
        # Column j is in group j mod `groups`, so that a patch of errors is spread over them.
        members = np.arange(n)[:, None] % groups == np.arange(groups)
        signs = np.random.default_rng(0).choice([-1, 1], (n, 1))
        vectors = np.hstack([np.random.default_rng().uniform(-1, 1, (n, RANDOM_VECTORS)), signs * members])
        vectors = (vectors * weights[:, None]).astype(self._dtype, copy=False)

        true, (m, top, row_sums), column_sum = _true_sums(a, b, vectors, weights, multiplier)
        claimed, squares, largest = _claimed_sums(c, vectors, members * weights[:, None], multiplier)
        residuals = magnitude(claimed - true)
        # The limits hold even where the squares underflow or overflow.
        mean_size = np.clip(np.sqrt(squares[:, -1] / n), largest / math.sqrt(n), largest)

        own = 4 * growth(FLOAT64.unit_roundoff, tolerance.terms + 2 * tolerance.parts * n + 8) * m
        own += 4 * FLOAT64.smallest_subnormal * (n * row_sums + tolerance.terms + n)
        of_magnitudes, of_value = tolerance.deviation
        variances = of_value**2 * squares[:, :-1] + ((of_magnitudes * m) ** 2 / n / groups)[:, None]
        limits = DEVIATIONS * np.sqrt(variances) + own[:, None]
        random_limit = DEVIATIONS * np.sqrt(variances.sum(axis=1) / 3) + own
        fixed, limit = residuals[:, RANDOM_VECTORS:], limits.max(axis=1)
        passes = (fixed <= limits).all(axis=1) & (residuals[:, :RANDOM_VECTORS].max(axis=1) <= random_limit)
        passes &= np.isfinite(limit) & (limit <= self._sharpness * mean_size)
        passes |= (m == 0) & (largest == 0)

        # An error also raises T, by less than 2% of itself, and the row's size, by at most itself.
        hidden = 1.03 * ((limits + fixed).max(axis=1) + own)
        hidden = np.where(np.isfinite(hidden) & (limit <= self._sharpness * (mean_size + hidden)), hidden, 0)
        largest = np.where(np.isfinite(largest), largest, 0)
        sums = row_sums + column_sum if tolerance.input_underflow else np.zeros_like(row_sums)  # They may be infinite.
        underflow = tolerance.underflow + tolerance.input_underflow * sums
        top += FLOAT64.smallest_subnormal * (row_sums + tolerance.terms)
        weighted = largest * weights.max()
        if weights.max() < 2.0**100:  # Then a square that underflows stands for less than 2^-400.
            weighted = np.fmin(weighted, np.sqrt(squares[:, :-1].max(axis=1)) + 2.0**-400)
        worst = self._worst(top, weighted) + underflow * weights.max()
        usual = (sum(tolerance.usual) + 2 * tolerance.own) * top + underflow
        near = NEARNESS * largest + underflow
        return Screened(passes, weights, hidden, worst, usual, near, largest, underflow * weights.sum())

    def _worst(self, top: Array, largest: Array) -> Array:
        """Return a bound on the worst case, where M w is at most `top` and |c| w at most `largest`."""
        of_magnitudes, of_value = self.tolerance.worst
        of_magnitudes += (2 + of_value) * self.tolerance.own
        worst: Array = (of_magnitudes + of_value) * top
        if of_value < 0.5:  # |P| is at most M, and also at most |c| plus the error.
            worst = np.minimum(worst, (of_magnitudes * top + of_value * largest) / (1 - of_value))
        return MARGIN * worst


def _product_and_magnitudes(values: Array, thin: Array) -> tuple[Array, Array]:
    wide = widened(values)
    product = serial_product(wide, thin)
    # With a second temporary, glibc would give their pages back after each piece, which takes four times as long.
    return product, magnitude(wide) if wide is values or wide.dtype.kind == "c" else np.abs(wide, out=wide)


def _true_sums(
    a: Operand, b: Operand, vectors: Array, weights: Array, multiplier: ThinMultiplier
) -> tuple[Array, Array, float]:
    """Return a (b v); each row's m, a bound on its entries of M w, and its absolute sum; and a bound on a column's."""

    def of_b(values: Array, thin: Array) -> Array:
        product, sizes = _product_and_magnitudes(values, thin[:, :-1])
        sizes *= thin[:, -1].real
        return np.column_stack([product, sizes.sum(axis=1), sizes.max(axis=1)])

    def of_a(values: Array, thin: Array) -> Array:
        product, sizes = _product_and_magnitudes(values, thin[:, :-3])
        return np.hstack([product, serial_product(sizes, np.ascontiguousarray(thin[:, -3:].real))])

    thin = np.column_stack([vectors, weights])
    sums, column_sum = np.zeros((a.shape[0], thin.shape[1] + 2), thin.dtype), 0.0
    for a_terms, b_terms in multiplier.term_spans(a, b):
        middle = multiplier.times(b_terms, thin, of_b, _add_and_last_max, extra=1)
        column_sum += middle[:, -1].real.sum()
        sums += multiplier.times(a_terms, np.column_stack([middle, np.ones(len(middle))]), of_a)
    return sums[:, :-3], sums[:, -3:].real.T, column_sum


def _claimed_sums(c: Operand, vectors: Array, groups: Array, multiplier: ThinMultiplier) -> tuple[Array, Array, Array]:
    """Return c v; each row's sums of squares, weighted in each group and then plain; and its largest entry."""
    count = vectors.shape[1]

    def of_c(values: Array, thin: Array) -> Array:
        product, sizes = _product_and_magnitudes(values, thin[:, :count])
        largest = sizes.max(axis=1)
        squares = serial_product(np.square(sizes, out=sizes), thin[:, count:].real)
        return np.column_stack([product, squares, largest])

    thin = np.column_stack([vectors, np.minimum(groups, 2.0**500) ** 2, np.ones(len(vectors))])
    sums = multiplier.times(c, thin, of_c, _add_and_last_max, extra=1)
    return sums[:, :count], sums[:, count:-1].real, sums[:, -1].real


def _add_and_last_max(x: Array, y: Array) -> Array:
    total: Array = x + y
    total[:, -1] = np.maximum(x[:, -1].real, y[:, -1].real)
    return total


def _weights(a: Operand, b: Operand, multiplier: ThinMultiplier) -> Array:
    """Estimate the size of each column of |a| |b| from the first rows of a, each scaled to the sum 1."""

    def of_magnitudes(values: Array, thin: Array) -> Array:
        return serial_product(magnitude(values), thin)

    sizes = np.zeros(b.shape[1])
    for a_terms, b_terms in multiplier.term_spans(a, b):
        sample = subarray(a_terms, (slice(SAMPLE_ROWS), slice(None)))
        row_sums = multiplier.times(sample, np.ones(sample.shape[1]), of_magnitudes)
        scales = 1 / np.where(row_sums > 2.0**-1000, row_sums, 1)
        term_sizes = multiplier.times(transposed(sample), scales, of_magnitudes)
        # A term that the sample lacks may be as large as any in other rows.
        term_sizes = np.where(term_sizes > 0, term_sizes / len(row_sums), 1 / len(term_sizes))
        sizes += multiplier.times(transposed(b_terms), term_sizes, of_magnitudes)
    sizes /= sizes.max()
    sizes = np.maximum(sizes, sizes[sizes > 0].min(initial=1))
    return np.asarray(np.nan_to_num(np.clip(math.sqrt(np.mean(sizes**2)) / sizes, 1, 2.0**1000), nan=1))
