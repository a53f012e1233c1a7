import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Piece, spans
from ..caching import cached
from ..field.kernels.conversion.basis import Basis
from ..field.kernels.conversion.converter import SQUARES
from . import crt
from .embedding import Embedding, Kind, Restored
from .factor import Factor
from .prime_selection import PrimeSelector
from .scaling import INTEGERS, usual_width
from .survey import Survey


class Integers(Kind):
    def embed(self, left: Survey, right: Survey, selector: PrimeSelector) -> Embedding:
        usual_bits = math.log2(self.modulus) - 1 if self.modulus else 64
        right_width = usual_width(usual_bits, left.length) if selector.usual_bits else INTEGERS.width(right)
        # The norms are over all components, so their product bounds the coefficient of every degree.
        weight = max(sum(map(abs, row)) for row in self.components.relation)
        bits = max(INTEGERS.width(left) + right_width + math.log2(weight), 0)
        return _embedding(self, selector.primes(bits, self.components.points), math.ceil(bits))

    def write(self, outputs: Array, basis: Basis, out: Array) -> None:
        crt.write_integers(outputs[0], basis, out)


class IntegerEmbedding(Embedding):
    kind: Integers

    def __init__(self, kind: Integers, primes: tuple[int, ...], bits: float) -> None:
        super().__init__(kind, primes)
        self._bits = bits

    def cut(self, groups: Sequence[tuple[int, ...]]) -> list[Embedding]:
        return [type(self)(self.kind, primes, self._bits) for primes in groups]

    def check_overflow_early(self, left: Factor, right: Factor) -> None:
        """Try the entry of the longest row and column, which is the likeliest to overflow."""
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
        for terms in spans(len(row), 1 << 12):
            entry += row[terms].astype(object) @ column[terms].astype(object)
        crt.check_range(entry, entry, dtype)

    def restore(self, products: Array, left: Survey | None, right: Survey | None, values: Array) -> Restored:
        def write(piece: Piece, outputs: Array, basis: Basis) -> None:
            self.kind.write(outputs, basis, values[piece])

        self._lanes.reconstruct(products, write, self._writing_bytes, threaded=values.dtype != object)
        return Restored(values)

    @property
    def _entry_bytes(self) -> int:
        return max(super()._entry_bytes, self._writing_bytes)

    @property
    def _writing_bytes(self) -> int:
        kind = self.kind
        is_by_words = kind.components.points == 1 and 0 < (kind.modulus or 0) <= crt.WORD
        if (kind.dtype == object and not is_by_words) or self._bits > 1 << 14:
            # An entry takes a few Python integers, and limbs.
            return 3 * self.value_bytes + 4 * (int(self._bits) // 7 + 64)
        return 0 if kind.dtype in (np.int64, np.uint64) and kind.components.points == 1 else 24


# Calls with the same primes share one object, and so their plan.
_embedding = cached(IntegerEmbedding)
