"""Real and complex floats.

A float is an integer times a power of two. So each row of a and each column of b is an integer
vector times one power of two, that of its lowest set bit. The integers are multiplied exactly and
the result is rounded once. How wide they are, and so the number of primes, comes from the data;
`precision` narrows them by rounding each line first.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.basis import Basis
from ..field.kernels.conversion.contract import LARGEST
from ..field.kernels.conversion.dispatch import converter
from .embedding import Embedding, Kind, Restored, usual_norm
from .factor import Factor
from .moduli import Demands
from .pieces import Piece, pieces
from .scaling import ALL_BITS, Scaling, balancing_shifts
from .survey import Survey

MAX_BITS = 2600
_ORDINARY_BITS = 320
_USUAL_BITS = 96
_RELATIONS = (((1,),), ((1, 0), (0, 1)), ((1, 0, -1), (0, 1, 0)))


class NotFinite(ValueError):
    """NaN or infinity at `index` of a window of a (side 0) or b."""

    def __init__(self, side: int, index: tuple[int, int, int], value: Any) -> None:
        super().__init__(side, index, value)
        self.side, self.index, self.value = side, index, value

    def __str__(self) -> str:
        return f"{'ab'[self.side]} holds {self.value}, and only finite numbers have an exact product"


class FloatFactor(Factor):
    @property
    def parts(self) -> Sequence[Array]:
        return [self.values.real, self.values.imag] if self.values.dtype.kind == "c" else [self.values]

    def _survey(self) -> Survey:
        survey = super()._survey()
        if not np.isfinite(survey.facts[LARGEST]).all():
            for piece in pieces(self.values.shape, 1 << 15):
                values = self.values[piece].copy()
                for at in np.argwhere(~np.isfinite(values))[:1]:
                    s, i, j = (int(offset + span.start) for offset, span in zip(at, piece, strict=True))
                    raise NotFinite(self.side, (s, i, j), values[*at])
            raise RuntimeError("changed")
        return survey


class Floats(Kind):
    """The product of floats, or of floats and integers, correctly rounded to `dtype`."""

    def __init__(
        self, types: tuple[np.dtype[Any], np.dtype[Any]], dtype: np.dtype[Any], precision: int | None, propagates: bool
    ) -> None:
        super().__init__(types, dtype)
        self.precision, self.propagates = precision, propagates
        self.parts = 1 + (types[0].kind == "c"), 1 + (types[1].kind == "c")
        self.relation = _RELATIONS[self.points - 1]
        kept = min(precision or ALL_BITS, ALL_BITS)
        self.scalings = tuple(Scaling(True, kept) if x.kind in "fc" else Scaling(False) for x in types)

    def take(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        if shifts is not None:
            values, private = values.astype(np.result_type(values, np.float64)), True
            with np.errstate(all="ignore"):
                for part in FloatFactor(side, values, axis, True).parts:
                    np.ldexp(part, np.expand_dims(-shifts if side else shifts, 3 - axis), out=part)
        return FloatFactor(side, values, axis, private)

    def width(self, left: Survey, right: Survey) -> float:
        return self.scalings[0].width(left) + self.scalings[1].width(right)

    def wants_balance(self, left: Survey, right: Survey) -> bool:
        movable = self.precision is None and all(scaling.is_float for scaling in self.scalings)
        return movable and self.width(left, right) > _ORDINARY_BITS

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
        if self.precision is None and bits > MAX_BITS:
            raise ValueError(
                f"the magnitudes along the inner dimension span so much that the exact product takes "
                f"{math.ceil(bits)} bits, and the limit is {MAX_BITS}; pass precision= to keep fewer "
                "bits of each row of a and column of b, and then mind report.error_bound"
            )
        if for_any_right:
            bits = self.scalings[0].width(left) + usual_norm(_USUAL_BITS, left.length)
        return FloatEmbedding(self, demands.primes(bits, self.points, preferred))


class FloatEmbedding(Embedding):
    kind: Floats

    def key(self, side: int) -> Hashable:
        return super().key(side), self.kind.scalings[side]

    def _scaling(self, side: int, lines: Survey | None) -> tuple[Array | None, int]:
        scaling = self.kind.scalings[side]
        if lines is None or not scaling.is_float:
            return super()._scaling(side, lines)
        exponents = scaling.exponents(lines)
        return exponents, int((lines.tops - exponents).max()) + 1

    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        assert left is not None and right is not None
        values, kind = self._room(products, out), self.kind
        info = np.finfo(kind.dtype.newbyteorder("="))

        def write(piece: Piece, outputs: Array, basis: Basis) -> float:
            rows = kind.scalings[0].exponents(left.select(piece[0], piece[1]))
            columns = kind.scalings[1].exponents(
                right.select(piece[0], piece[2] if right.shape[1] > 1 else slice(None))
            )
            tile = values[piece]
            columns = np.broadcast_to(columns, tile.shape[::2])
            tile[...] = 0
            largest = 0.0
            for residues, part in zip(outputs, (tile.real, tile.imag)):
                floats = np.empty(tile.shape)
                largest = max(largest, converter().to_floats(residues, basis, (rows, columns), info, floats, None))
                with np.errstate(all="ignore"):
                    part[...] = floats
            return largest

        largest = max(self._join(products, write, 8), default=0.0)
        if largest > float(info.max):
            raise OverflowError(f"an entry of the result is too large for {kind.dtype.name}; scale the operands down")
        bound = largest * float(info.eps) / 2 + float(info.smallest_subnormal)
        if kind.precision is not None:
            e, f = kind.scalings[0].log_slack(left), kind.scalings[1].log_slack(right)
            a, b = (float(x.log_norms.max(initial=-np.inf)) for x in (left, right))
            root = math.log2(min(left.length, right.length) + 1) / 2
            bound += sum(2.0**x if x < 1023 else math.inf for x in (e + b + root, a + f + root, e + f + 2 * root))
        return Restored(values, math.nextafter(bound * (1.5 if kind.points > 1 else 1), math.inf))
