"""Multiply real and complex floats.

A float is an integer times a power of two. So each row of a and each column of b is an integer
vector times one power of two, that of its lowest set bit. The integers are multiplied exactly and
the result is rounded once. How wide they are, and so the number of primes, comes from the data.
`precision` narrows them by truncating each line first. Without it, wide lines may be truncated too, but then
`leading_bits` makes sure of the same bits as the exact product's.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Piece, Primes
from ..caching import cached
from ..field.kernels.conversion import current_converter
from ..field.kernels.conversion.basis import Basis
from ..field.kernels.conversion.converter import ESTIMATING_BYTES, RoundingTest
from ..float_formats import FloatFormat, narrow_type
from ..runtime import scratch, threads
from . import infinities, leading_bits
from .components import Components
from .embedding import Embedding, Kind, OperandTypes, Restored
from .factor import Factor, is_readable
from .float_factor import SHIFTING_BYTES, FloatFactor, MarkedFactor
from .infinities import Infinities
from .pieces import PIECE_BYTES
from .prime_selection import PrimeSelector
from .scaling import ALL_BITS, INTEGERS, Scaling, balancing_shifts, usual_width
from .survey import HAS_INFINITY, Survey

# No exact product may be wider than this. Two operands that each span 1 to the smallest float64 need about 2200 bits.
MAX_BITS = 2624
# With `precision`, only Python integers can come near this limit.
_MAX_BITS_WITH_PRECISION = 1 << 15
# A product that is wider than this is worth a pass over the operands, to try balancing them.
_ORDINARY_BITS = 320
# Most lines of floats are narrower than this.
USUAL_BITS = 96
# Leading bits are tried only at this fraction of the exact cost or less, which bounds the loss if they fail.
_WORTH_TRYING = 0.5

# A complex number is a polynomial in i, with i^2 = -1. The index here is the number of complex operands.
_RELATIONS = (((1,),), ((1, 0), (0, 1)), ((1, 0, -1), (0, 1, 0)))


_Scalings = tuple[Scaling, Scaling]


class TooWide(ValueError):
    """The exact product of these floats takes more than `MAX_BITS`."""


class Floats(Kind):
    def __init__(self, types: OperandTypes, dtype: np.dtype[Any], precision: int | None, propagates: bool) -> None:
        self.info = FloatFormat.of(dtype)
        super().__init__(types, self.info.dtype if narrow_type(dtype) else dtype)
        self.result_type, self.precision, self.propagates = dtype, precision, propagates
        left, right = (int(x.kind == "c") for x in types)
        self.components = Components((1 + left, 1 + right), _RELATIONS[left + right])
        self.scalings = self._scalings_with(min(precision or ALL_BITS, ALL_BITS))

    def _scalings_with(self, bits: int) -> _Scalings:
        left, right = (Scaling(True, bits) if x.kind in "fc" else INTEGERS for x in self.types)
        return left, right

    def factor(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        return (MarkedFactor if self.propagates else FloatFactor)(side, values, axis, private, shifts)

    def factor_bytes(self, side: int, private: bool) -> int:
        may_be_copied = not private and (self.propagates or self.precision is None)
        return self.types[side].itemsize if may_be_copied else super().factor_bytes(side, private)

    def check_secret(self, side: int) -> None:
        super().check_secret(side)
        if self.scalings[side].is_float and self.precision is None:
            raise ValueError(
                f"{'ab'[side]} holds floats, and the number of primes would give the span of their magnitudes away; "
                f"for a secret, pass precision={np.finfo(self.types[side]).nmant + 1} or another number, "
                "to round each row of a and column of b to so many bits below its largest float"
            )

    def widest_survey(self, side: int, length: int) -> Survey:
        if not self.scalings[side].is_float:
            return super().widest_survey(side, length)
        # The largest float has the largest significand, and the least subnormal has the lowest bit. So a line with
        # both is the widest, whether `precision` truncates it or not.
        info = np.finfo(self.types[side])
        mark = HAS_INFINITY if self.propagates else 0
        return Survey.of_one_line(length, float(info.max), float(info.smallest_subnormal), mark)

    def wants_balance(self, left: Survey, right: Survey) -> bool:
        # `precision` is about the lines as they were given.
        if self.precision is not None or INTEGERS in self.scalings:
            return False
        widths = self.scalings[0].width(left), self.scalings[1].width(right)
        # Scales can cancel only if both operands have them.
        return sum(widths) > _ORDINARY_BITS and min(widths) > USUAL_BITS

    def shifts(self, a_by_term: Survey, b_by_term: Survey) -> Array | None:
        return balancing_shifts(a_by_term, b_by_term)

    def embed(self, left: Survey, right: Survey, selector: PrimeSelector) -> Embedding:
        if (bits := self.width(left, right)) > MAX_BITS:
            self._check_width(bits)
        if selector.usual_bits:
            bits = self.scalings[0].width(left) + usual_width(selector.usual_bits, left.length)
        points = self.components.points
        has_lanes = self.propagates and infinities.needs_lanes(left, right, selector)
        # The lanes of the infinities take the first of the same primes.
        least = infinities.bits_needed(left, right) if has_lanes else 0
        primes, scalings = selector.primes(max(bits, least), points), self.scalings
        may_truncate = selector.allows_leading_bits and selector.operation.is_matrix_product and self.precision is None
        may_estimate = False
        # Leading bits decide nearly every entry of most data, but are worth trying only if they could save much.
        kept = leading_bits.bits_to_keep(self.info, left.length)
        if may_truncate and bits >= 2.5 * kept and not (left.big_bits or right.big_bits):
            leading = self._scalings_with(kept)
            narrow = leading[0].width(left) + leading[1].width(right)
            fewer = selector.primes(max(narrow, least), points)
            room = _WORTH_TRYING * selector.cost(primes) - selector.cost(fewer)
            may_estimate = self._estimating_cost(selector) <= room
            if may_estimate or (room >= 0 and not leading_bits.looks_hopeless(left, right)):
                primes, scalings = fewer, leading
        infinite = None
        if has_lanes:
            first_primes = selector._replace(preferred=primes[:1]).primes(least, points)
            infinite = Infinities(first_primes, self.components, left, right)
        return (FloatEmbedding if infinite else _embedding)(self, primes, scalings, infinite, may_estimate)

    def _check_width(self, bits: float) -> None:
        if self.precision is None:
            raise TooWide(
                f"the magnitudes along the inner dimension span so much that the exact product takes "
                f"{math.ceil(bits)} bits, and the limit is {MAX_BITS}; pass precision= to keep fewer "
                "bits of each row of a and column of b, and then mind report.error_bound"
            )
        if bits > _MAX_BITS_WITH_PRECISION:
            cause = f"the integers are so large that the product takes {math.ceil(bits)} bits"
            limit = f"the limit beside floats is {_MAX_BITS_WITH_PRECISION}"
            raise ValueError(f"{cause}, and {limit}; make both operands integers, or scale these down")

    def _estimating_cost(self, selector: PrimeSelector) -> float:
        """Return what estimating every entry would cost, as `selector.cost` counts it for one of a prime's lanes."""
        if not all(dtype.kind in "fc" and is_readable(dtype) for dtype in self.types):
            return math.inf
        real_products = math.prod(self.components.counts) / self.components.points
        return real_products * selector.masters_cost(current_converter().estimating_cost)


class FloatEmbedding(Embedding):
    kind: Floats

    def __init__(
        self, kind: Floats, primes: Primes, scalings: _Scalings, infinite: Infinities | None, may_estimate: bool
    ) -> None:
        super().__init__(kind, primes)
        self._scalings, self._infinities, self._may_estimate = scalings, infinite, may_estimate
        self.uses_leading_bits = scalings != kind.scalings
        self.moduli += infinite.moduli if infinite else ()

    def key(self, side: int) -> Hashable:
        return (super().key(side), self._infinities.key) if self._infinities else super().key(side)

    def cut(self, groups: Sequence[tuple[int, ...]]) -> list[Embedding]:
        parts: list[Embedding] = [FloatEmbedding(self.kind, primes, self._scalings, None, False) for primes in groups]
        if self._infinities:
            parts.append(FloatEmbedding(self.kind, self.primes[:1], self._scalings, self._infinities, False))
            parts[-1].moduli = self._infinities.moduli
        return parts

    @property
    def restoring_bytes(self) -> int:
        outputs = len(self.kind.components.relation)
        rounding_test = leading_bits.FLAG_BYTES + outputs * leading_bits.SUM_BYTES if self.uses_leading_bits else 0
        rounding_test += self._may_estimate * outputs * leading_bits.ESTIMATE_BYTES
        return rounding_test + (self._infinities.restoring_bytes if self._infinities else self.kind.propagates)

    def scratch_bytes(self, entries: int) -> int:
        estimating = self._may_estimate * (threads.budget() * ESTIMATING_BYTES + scratch.fitted(PIECE_BYTES))
        return max(super().scratch_bytes(entries), estimating)

    @property
    def _entry_bytes(self) -> int:
        return super()._entry_bytes + SHIFTING_BYTES  # These bytes also cover indicators and rounding.

    def _write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        if self.uses_leading_bits:
            factor.snapshot()  # Undecided entries are computed from it later.
        if self._infinities:
            finite = blocks.shape[2] - len(self._infinities.moduli) * len(factor.values)
            self._infinities.write_residues(factor, blocks[:, :, finite:])
            blocks = blocks[:, :, :finite]
        if blocks.size:
            self._lanes.write_residues(factor, survey, blocks, self._scalings[factor.side])

    def restore(self, products: Array, left: Survey | None, right: Survey | None, values: Array) -> Restored:
        if left is None or right is None:
            raise TypeError("floats are restored with the surveys of their lines")
        outputs = len(self.kind.components.relation)
        restored, finite = Restored(values), len(self._lanes.moduli) * len(values)
        flags = np.zeros(values.shape, bool) if self.uses_leading_bits else None
        write = partial(self._write, (left, right), values, flags)
        largest = self._lanes.reconstruct(products[:finite], write, 0 if is_readable(values.dtype) else 8)
        record = partial(self._record, restored, self._precision_error(left, right) if self.kind.precision else 0.0)
        record(max(largest, default=0.0))
        if self._infinities:
            infinite: Array | None = self._infinities.write_entries(products[finite:], values)
        else:
            infinite = infinities.write_nans(left, right, outputs, values) if self.kind.propagates else None
        if flags is not None:
            flags &= True if infinite is None else ~infinite
            parts = (values.real, values.imag) if outputs > 1 else (values.real,)
            tile = leading_bits.RoundedTile(parts, self.kind.info, record)
            restored.undecided = leading_bits.undecided(flags, tile, self._may_estimate)
        return restored

    def _write(
        self, lines: Sequence[Survey], values: Array, flags: Array | None, piece: Piece, outputs: Array, basis: Basis
    ) -> float:
        """Round one piece of a tile, and return its largest magnitude."""
        (left, right), matrices, tile = lines, piece[0], values[piece]
        rows = left.select(matrices, piece[1])
        # All entries of a convolution come from one line.
        columns = right.select(matrices, piece[2] if right.shape[1] > 1 else np.zeros(tile.shape[2], np.intp))
        exponents = self._scalings[0].exponents(rows), self._scalings[1].exponents(columns)
        rounding_test = None
        if flags is not None:
            bounds = leading_bits.errors(self._scalings[0], rows), leading_bits.errors(self._scalings[1], columns)
            rounding_test = RoundingTest(*bounds, np.empty(tile.shape, bool))
        if tile.dtype.kind == "c" and len(outputs) == 1:
            tile.imag = 0
        largest = 0.0
        for index, residues in enumerate(outputs):
            part = tile.imag if index else tile.real
            floats = part if is_readable(part.dtype) else np.empty(tile.shape)
            own = current_converter().to_floats(residues, basis, exponents, self.kind.info, floats, rounding_test)
            largest = max(largest, own)
            if floats is not part:
                with np.errstate(all="ignore"):
                    part[...] = floats
            if flags is not None and rounding_test is not None:
                flags[piece] |= rounding_test.flags
        return largest

    def _precision_error(self, left: Survey, right: Survey) -> float:
        """Return the most by which `precision` moves the real or imaginary part of an entry.

        With a = a' + e and b = b' + f, where a' and b' were multiplied, ab - a'b' = e b + a f - e f.
        A line's absolute sum is at most the root of its length times its norm.
        """
        e, f = self._scalings[0].log_slack(left), self._scalings[1].log_slack(right)
        a, b = INTEGERS.width(left), INTEGERS.width(right)
        root = math.log2(min(left.length, right.length) + 1) / 2
        logs = e + b + root, a + f + root, e + f + 2 * root
        return sum(math.nextafter(2.0**log, math.inf) if log < 1023 else math.inf for log in logs if log > -math.inf)

    def _record(self, restored: Restored, precision_error: float, largest: float) -> None:
        """Raise the tile's error bound to cover parts as large as `largest`, or refuse a part that overflows."""
        info = self.kind.info
        if largest > info.max and not self.kind.propagates:
            widen = ", or give the result a wider type" if info.dtype.itemsize < 8 else ""
            raise OverflowError(f"an entry of the result is too large for {info.name}; scale the operands down{widen}")
        rounding_error = min(largest, info.max) * info.unit_roundoff + info.smallest_subnormal
        bound = math.nextafter(rounding_error + precision_error, math.inf)
        if self.kind.components.points > 1:
            bound *= 1.5  # Two parts need a factor of at least the root of 2.
        restored.error_bound = max(restored.error_bound, bound)


# Calls with the same primes share one object, and so their plan.
_embedding = cached(FloatEmbedding)
