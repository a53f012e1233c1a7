"""Exact integers."""

from __future__ import annotations

import math

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.basis import Basis
from ..field.kernels.conversion.contract import SQUARES
from ..runtime import threads
from . import remainders
from .embedding import Embedding, Kind, Restored
from .factor import Factor
from .moduli import Demands
from .pieces import Piece
from .scaling import INTEGERS, usual_width
from .survey import Survey


class Integers(Kind):
    """The product over the integers."""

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
        usual_bits = math.log2(self.modulus) - 1 if self.modulus else 64
        right_width = usual_width(usual_bits, left.length) if for_any_right else INTEGERS.width(right)
        # The norms are over all parts, so their product bounds the coefficient of every degree.
        weight = max(sum(map(abs, row)) for row in self.polynomials.relation)
        bits = max(INTEGERS.width(left) + right_width + math.log2(weight), 0)
        return IntegerEmbedding(self, demands.primes(bits, self.polynomials.points, preferred), bits)

    def write(self, outputs: Array, basis: Basis, out: Array) -> None:
        """Entries of the result, from the residues of their outputs."""
        remainders.write_integers(outputs[0], basis, out)


class IntegerEmbedding(Embedding):
    """For outputs of at most 2^bits in size."""

    kind: Integers

    def __init__(self, kind: Integers, primes: tuple[int, ...], bits: float) -> None:
        super().__init__(kind, primes)
        self._bits = bits

    def refuse_early(self, left: Factor, right: Factor) -> None:
        """The entry of the longest row and column is the likeliest to overflow, and cheap to try."""
        dtype = self.kind.dtype
        if self.kind.modulus or dtype.kind == "O" or self._bits < 8 * dtype.itemsize - 1:
            return
        if left.axis == right.axis or not (left.values.size and right.values.size):
            return
        rows, columns = left.survey.facts[SQUARES], right.survey.facts[SQUARES]
        matrix = int(np.argmax(rows.max(axis=1) * columns.max(axis=1)))
        row = left.values[matrix, rows[matrix].argmax()]
        column = right.values[matrix, :, columns[matrix].argmax()]
        entry = 0
        for terms in threads.spans(len(row), 1 << 12):
            entry += row[terms].astype(object) @ column[terms].astype(object)
        remainders.check_range(entry, entry, dtype)

    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        values = self._room(products, out)

        def write(piece: Piece, outputs: Array, basis: Basis) -> None:
            self.kind.write(outputs, basis, values[piece])

        self._lanes.join(products, write, self._writing_bytes, threaded=values.dtype != object)
        return Restored(values)

    @property
    def _entry_bytes(self) -> int:
        return max(super()._entry_bytes, self._writing_bytes)

    @property
    def _writing_bytes(self) -> int:
        """What `Integers.write` holds for an entry."""
        kind = self.kind
        is_by_words = kind.polynomials.points == 1 and 0 < (kind.modulus or 0) <= remainders.WORD
        if (kind.dtype == object and not is_by_words) or self._bits > 1 << 14:
            return 3 * self.value_bytes + 4 * (int(self._bits) // 7 + 64)  # a few Python integers, and limbs
        return 0 if kind.dtype in (np.int64, np.uint64) and kind.polynomials.points == 1 else 24
