"""Real and complex floats.

A float is an integer times a power of two. So each row of a and each column of b is an integer
vector times one power of two, that of its lowest set bit. The integers are multiplied exactly and
the result is rounded once. How wide they are, and so the number of primes, comes from the data.
`precision` narrows them by cutting each line first. Without it, wide lines may be cut too, but then
`settling` makes sure of the same bits as the exact product's.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.basis import Basis
from ..field.kernels.conversion.contract import Doubt
from ..field.kernels.conversion.dispatch import converter
from . import infinities, leading_bits
from .embedding import Embedding, Kind, Restored, Types
from .factor import Factor, is_readable
from .float_factor import SHIFTING_BYTES, FloatFactor, MarkedFactor
from .infinities import Infinities
from .moduli import Demands
from .pieces import Piece
from .polynomials import Polynomials
from .scaling import ALL_BITS, INTEGERS, Scaling, balancing_shifts, usual_width
from .survey import Survey

# The widest exact product. Two operands that each span 1 to the smallest float64 need about 2200 bits.
MAX_BITS = 2624
# With `precision`, only Python integers can come near this.
_MAX_BITS_WITH_PRECISION = 1 << 15
# Past this, it is worth a pass over the operands to try balancing them.
_ORDINARY_BITS = 320
# Most lines of floats are narrower.
_USUAL_BITS = 96
# Leading bits are tried only at this share of the exact product's cost, which bounds the loss if they fail.
_WORTH_TRYING = 0.5

# A complex number is a polynomial in i, with i^2 = -1. By the number of complex operands:
_RELATIONS = (((1,),), ((1, 0), (0, 1)), ((1, 0, -1), (0, 1, 0)))


class TooWide(ValueError):
    """The exact product of these floats takes more than `MAX_BITS`."""


class Floats(Kind):
    """The product of floats, or of floats and integers, correctly rounded to `dtype`."""

    def __init__(self, types: Types, dtype: np.dtype[Any], precision: int | None, propagates: bool) -> None:
        super().__init__(types, dtype)
        self.precision, self.propagates = precision, propagates
        left, right = (int(x.kind == "c") for x in types)
        self.polynomials = Polynomials((1 + left, 1 + right), _RELATIONS[left + right])
        self.scalings = self._keeping(min(precision or ALL_BITS, ALL_BITS))

    def _keeping(self, bits: int) -> tuple[Scaling, Scaling]:
        left, right = (Scaling(True, bits) if x.kind in "fc" else INTEGERS for x in self.types)
        return left, right

    @property
    def info(self) -> np.finfo[Any]:
        return np.finfo(self.dtype.type)

    def take(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        return (MarkedFactor if self.propagates else FloatFactor)(side, values, axis, private, shifts)

    def taking_bytes(self, side: int, private: bool) -> int:
        may_hold_still = not private and (self.propagates or self.precision is None)
        return self.types[side].itemsize if may_hold_still else super().taking_bytes(side, private)

    def wants_balance(self, left: Survey, right: Survey) -> bool:
        # `precision` is about the lines as they were given.
        if self.precision is not None or INTEGERS in self.scalings:
            return False
        widths = self.scalings[0].width(left), self.scalings[1].width(right)
        # Scales can cancel only if both operands have them.
        return sum(widths) > _ORDINARY_BITS and min(widths) > _USUAL_BITS

    def shifts(self, a_by_term: Survey, b_by_term: Survey) -> Array | None:
        return balancing_shifts(a_by_term, b_by_term)

    def embed(
        self,
        left: Survey,
        right: Survey,
        demands: Demands,
        *,
        exact: bool,
        preferred: tuple[int, ...] = (),
        for_any_right: bool = False,
    ) -> Embedding:
        bits = self.width(left, right)
        self._check_width(bits)
        if for_any_right:
            bits = self.scalings[0].width(left) + usual_width(_USUAL_BITS, left.length)
        choose = partial(demands.primes, points=self.polynomials.points)
        has_lanes = self.propagates and infinities.needs_lanes(left, right, demands)
        # The lanes of the infinities take the first of the same primes.
        least = infinities.bits_needed(left, right) if has_lanes else 0
        primes, scalings = choose(max(bits, least), preferred=preferred), self.scalings
        may_cut = not (exact or for_any_right or demands.operation.overlapping) and self.precision is None
        if may_cut and (leading := self._leading_bits(left, right, bits)):
            narrow = leading[0].width(left) + leading[1].width(right)
            fewer = choose(max(narrow, least), preferred=preferred)
            if demands.cost(fewer) <= _WORTH_TRYING * demands.cost(primes):
                primes, scalings = fewer, leading
        special = Infinities(choose(least, preferred=primes), self.polynomials, left, right) if has_lanes else None
        return FloatEmbedding(self, primes, scalings, special)

    def _check_width(self, bits: float) -> None:
        if self.precision is None and bits > MAX_BITS:
            raise TooWide(
                f"the magnitudes along the inner dimension span so much that the exact product takes "
                f"{math.ceil(bits)} bits, and the limit is {MAX_BITS}; pass precision= to keep fewer "
                "bits of each row of a and column of b, and then mind report.error_bound"
            )
        if bits > _MAX_BITS_WITH_PRECISION:
            raise ValueError(
                f"the integers are so large that the product takes {math.ceil(bits)} bits, and the limit beside "
                f"floats is {_MAX_BITS_WITH_PRECISION}; make both operands integers, or scale these down"
            )

    def _leading_bits(self, left: Survey, right: Survey, bits: float) -> tuple[Scaling, Scaling] | None:
        """Scalings that are likely to decide nearly every entry, if they could save much."""
        kept = leading_bits.bits_to_keep(self.info, left.length)
        if bits < 2.5 * kept or left.big_bits or right.big_bits or leading_bits.looks_hopeless(left, right):
            return None
        return self._keeping(kept)


class FloatEmbedding(Embedding):
    """The lanes of the finite entries, and then any of the infinities."""

    kind: Floats

    def __init__(
        self, kind: Floats, primes: tuple[int, ...], scalings: tuple[Scaling, Scaling], special: Infinities | None
    ) -> None:
        super().__init__(kind, primes)
        self._scalings, self._special = scalings, special
        self.leaves_doubt = scalings != kind.scalings

    @property
    def moduli(self) -> tuple[int, ...]:
        return super().moduli + (self._special.moduli if self._special else ())

    def key(self, side: int) -> Hashable:
        key = self._key(side, self._scalings[side])
        return (key, self.primes, self._special.key) if self._special else key

    @property
    def restoring_bytes(self) -> int:
        outputs = len(self.kind.polynomials.relation)
        doubt = leading_bits.FLAG_BYTES + outputs * leading_bits.SUM_BYTES if self.leaves_doubt else 0
        return doubt + (self._special.restoring_bytes if self._special else self.kind.propagates)

    @property
    def _entry_bytes(self) -> int:
        return super()._entry_bytes + SHIFTING_BYTES  # which also covers indicators and rounding

    def _write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        if self.leaves_doubt:
            factor.hold_still()  # settling reads it again
        finite = len(self._lanes.moduli) * len(factor.values)
        self._lanes.write_residues(factor, survey, blocks[:, :, :finite], self._scalings[factor.side])
        if self._special:
            self._special.write_residues(factor, blocks[:, :, finite:])

    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        if left is None or right is None:
            raise TypeError("floats are restored with the surveys of their lines")
        values, outputs = self._room(products, out), len(self.kind.polynomials.relation)
        restored, finite = Restored(values), len(self._lanes.moduli) * len(values)
        flags = np.zeros(values.shape, bool) if self.leaves_doubt else None
        write = partial(self._write, left, right, values, flags)
        largest = self._lanes.join(products[:finite], write, 0 if is_readable(values.dtype) else 8)
        record = partial(self._record, restored, self._cutting_error(left, right))
        record(max(largest, default=0.0))
        if self._special:
            special: Array | None = self._special.write_entries(products[finite:], values)
        else:
            special = infinities.write_nans(left, right, outputs, values)
        if flags is not None and special is not None:
            flags &= ~special
        if flags is not None and flags.any():
            restored.unsettled = leading_bits.Settling(flags, values, outputs, self.kind.info, record)
        return restored

    def _write(
        self,
        left: Survey,
        right: Survey,
        values: Array,
        flags: Array | None,
        piece: Piece,
        outputs: Array,
        basis: Basis,
    ) -> float:
        """Round one piece. Gives its largest magnitude."""
        matrices, tile = piece[0], values[piece]
        rows = left.select(matrices, piece[1])
        # All entries of a convolution come from one line.
        columns = right.select(matrices, piece[2] if right.shape[1] > 1 else np.zeros(tile.shape[2], np.intp))
        exponents = self._scalings[0].exponents(rows), self._scalings[1].exponents(columns)
        doubt = None
        if flags is not None:
            bounds = leading_bits.errors(self._scalings[0], rows), leading_bits.errors(self._scalings[1], columns)
            doubt = Doubt(*bounds, np.empty(tile.shape, bool))
        if tile.dtype.kind == "c" and len(outputs) == 1:
            tile.imag = 0
        largest = 0.0
        for index, residues in enumerate(outputs):
            part = tile.imag if index else tile.real
            floats = part if is_readable(part.dtype) else np.empty(tile.shape)
            largest = max(largest, converter().to_floats(residues, basis, exponents, self.kind.info, floats, doubt))
            if floats is not part:
                with np.errstate(all="ignore"):
                    part[...] = floats
            if flags is not None and doubt is not None:
                flags[piece] |= doubt.flags
        return largest

    def _cutting_error(self, left: Survey, right: Survey) -> float:
        """The most by which `precision` moves a part of an entry.

        With a = a' + e and b = b' + f, where a' and b' were multiplied, ab - a'b' = e b + a f - e f.
        A line's absolute sum is at most the root of its length times its norm.
        """
        if self.kind.precision is None:
            return 0.0
        e, f = self._scalings[0].log_slack(left), self._scalings[1].log_slack(right)
        a, b = INTEGERS.width(left), INTEGERS.width(right)
        root = math.log2(min(left.length, right.length) + 1) / 2
        logs = e + b + root, a + f + root, e + f + 2 * root
        return sum(math.nextafter(2.0**log, math.inf) if log < 1023 else math.inf for log in logs if log > -math.inf)

    def _record(self, restored: Restored, cutting_error: float, largest: float) -> None:
        """Allow for parts of this magnitude."""
        info = self.kind.info
        if largest > float(info.max) and not self.kind.propagates:
            name = self.kind.dtype.name
            widen = ", or widen dtype=" if info.bits < 64 else ""
            raise OverflowError(f"an entry of the result is too large for {name}; scale the operands down{widen}")
        rounding_error = min(largest, float(info.max)) * float(info.eps) / 2 + float(info.smallest_subnormal)
        bound = math.nextafter(rounding_error + cutting_error, math.inf)
        if self.kind.polynomials.points > 1:
            bound *= 1.5  # more than the root of 2, for two parts
        restored.error_bound = max(restored.error_bound, bound)
