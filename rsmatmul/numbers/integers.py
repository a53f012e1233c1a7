"""Exact integers, and integers mod any number."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..field.elementwise import MODULUS_LIMIT, Array
from ..field.field import Field
from ..field.kernels.conversion.basis import Basis
from ..field.kernels.conversion.contract import SQUARES
from ..field.machine import threads
from ..lazy import lazy
from . import big_integers, remainders
from .embedding import Embedding, Kind, Restored, usual_norm, widest_norm
from .factor import Factor
from .moduli import Demands
from .pieces import Piece, pieces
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
        usual_bits = math.log2(self.modulus) if self.modulus else 64
        right_norm = usual_norm(usual_bits, left.length) if for_any_right else widest_norm(right)
        weight = max(sum(map(abs, row)) for row in self.relation)
        bits = widest_norm(left) + right_norm + math.log2(weight)
        return IntegerEmbedding(self, demands.primes(bits, self.points, preferred), bits)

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
        if self.kind.modulus or dtype == object or self._bits < 8 * dtype.itemsize - 1:
            return
        if left.axis == right.axis or not (left.values.size and right.values.size):
            return
        rows, columns = left.survey.facts[SQUARES], right.survey.facts[SQUARES]
        matrix = int(np.argmax(rows.max(axis=1) * columns.max(axis=1)))
        row = left.values[matrix, rows[matrix].argmax()]
        column = right.values[matrix, :, columns[matrix].argmax()]
        entry = 0
        for terms in threads.spans(len(row), 1 << 12):
            entry += sum(x * y for x, y in zip(row[terms].tolist(), column[terms].tolist(), strict=True))
        remainders.check_range(entry, entry, dtype)

    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        values = self._room(products, out)

        def write(piece: Piece, outputs: Array, basis: Basis) -> None:
            self.kind.write(outputs, basis, values[piece])

        self._join(products, write, self._writing_bytes)
        return Restored(values)

    @property
    def _writing_bytes(self) -> int:
        """What `Integers.write` holds for an entry."""
        kind = self.kind
        if kind.dtype == object or self._bits > 1 << 15:
            return 2 * self.value_bytes + 4 * (int(self._bits) // 7 + 64)
        return 0 if kind.dtype in (np.int64, np.uint64) and kind.points == 1 else 24


class DirectEmbedding(IntegerEmbedding):
    """Over the modulus itself."""

    is_direct = True

    def write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        values = factor.values
        if self.kind.points > 1:
            super().write_residues(factor, None, blocks)
        elif len(values) != 1:
            super().write_residues(Factor(factor.side, values, factor.axis, factor.private), None, blocks)
        else:  # the kernel's own loop is quicker for one prime
            field, (height, width) = Field(self.primes[0]), blocks.shape[3:]
            for i, rows in enumerate(threads.spans(values.shape[1], height)):
                for j, columns in enumerate(threads.spans(values.shape[2], width)):
                    window = values[0, rows, columns]
                    if window.dtype == object:
                        big_integers.residues(
                            window[None], self.primes, blocks[None, i, j, :, : len(window), : window.shape[1]]
                        )
                    else:
                        field.reduce(window, blocks[i, j, 0, : len(window), : window.shape[1]])

    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        if self.kind.points > 1:
            return super().restore(products, left, right, out)
        if out is None:
            return Restored(np.ascontiguousarray(products, self.kind.dtype))
        out[...] = products
        return Restored(out)


class _Reduced(Factor):
    """Its part is each entry less the multiple of the modulus that leaves it smallest, where that is worth it."""

    def __init__(self, side: int, values: Array, axis: int, private: bool, modulus: int) -> None:
        super().__init__(side, values, axis, private)
        self._modulus = modulus
        self._is_copied = values.dtype == object or _is_worth_reducing(values.dtype, modulus)

    @property
    def parts_may_change(self) -> bool:
        return not (self.private or self._is_copied)

    @property
    def parts(self) -> Sequence[Array]:
        if self._is_copied:
            return [self._centred]
        if self._modulus == 1 << 64 and self.values.dtype == np.uint64:
            return [self.values.view(np.int64)]
        return [self.values]

    @lazy
    def _centred(self) -> Array:
        values, modulus, half = self.values, self._modulus, self._modulus // 2
        centred = np.empty(values.shape, np.int64 if modulus < MODULUS_LIMIT else object)
        for piece in pieces(values.shape, 1 << 14):
            some = values[piece]
            if object in (some.dtype, centred.dtype):
                centred[piece] = (some.astype(object) + half) % modulus - half
                continue
            flat = some.reshape(-1, some.shape[2])
            reduced = Field(modulus).reduce(flat, np.empty(flat.shape, np.int64))
            reduced -= ((half - reduced) >> 63) & modulus
            centred[piece] = reduced.reshape(some.shape)
        return big_integers.as_part(centred) if centred.dtype == object else centred


def _is_worth_reducing(dtype: np.dtype[Any], modulus: int) -> bool:
    return dtype.kind != "b" and modulus < min(1 << 8 * dtype.itemsize, MODULUS_LIMIT)


class Modular(Integers):
    """The product mod a number. Unless the job can run over that field, it goes through the integers."""

    modulus: int

    def __init__(self, types: tuple[np.dtype[Any], np.dtype[Any]], dtype: np.dtype[Any], modulus: int) -> None:
        super().__init__(types, dtype)
        self.modulus = modulus

    def take(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        return _Reduced(side, values, axis, private, self.modulus)

    def taking_bytes(self, side: int, private: bool) -> int:
        dtype, taken = self.types[side], super().taking_bytes(side, private)
        if dtype == object:
            return taken + 16 + (0 if self.modulus < MODULUS_LIMIT else sys.getsizeof(self.modulus) + 24)
        return taken + 8 * _is_worth_reducing(dtype, self.modulus)

    def direct(self, demands: Demands) -> Embedding | None:
        if not demands.allows(self.modulus, self.points):
            return None
        return DirectEmbedding(self, (self.modulus,), math.log2(self.modulus))

    def write(self, outputs: Array, basis: Basis, out: Array) -> None:
        remainders.write_modulo(outputs[0], basis, self.modulus, out)
