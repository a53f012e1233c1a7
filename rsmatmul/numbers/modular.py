"""Integers mod any number."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..field.elementwise import MODULUS_LIMIT, Array
from ..field.field import Field
from ..field.kernels.conversion.basis import Basis
from ..runtime import threads
from . import remainders
from .embedding import Embedding, Restored, Types
from .factor import Factor, readable
from .integers import IntegerEmbedding, Integers
from .moduli import Demands
from .pieces import Piece
from .survey import Survey


class _Reduced(Factor):
    """The one part of this factor is each entry's residue of least magnitude, if reducing can save bits."""

    def __init__(self, side: int, values: Array, axis: int, private: bool, modulus: int) -> None:
        super().__init__(side, values, axis, private)
        self._modulus, self._is_of_objects = modulus, values.dtype == object
        self._is_reduced = modulus < min(1 << 8 * values.itemsize, MODULUS_LIMIT) or self.values.dtype == object

    @property
    def reading_bytes(self) -> int:
        if self._is_of_objects:
            return 3 * (sys.getsizeof(self._modulus) + 32)
        return 32 if self._is_reduced else super().reading_bytes

    def parts(self, piece: Piece) -> Sequence[Array]:
        values, modulus, half = readable(self.values[piece]), self._modulus, self._modulus // 2
        if self.values.dtype == object:
            return [readable((values.astype(object) % modulus + half) % modulus - half)]
        if self._is_reduced:
            rows = values.reshape(-1, values.shape[2])
            reduced = Field(modulus).reduce(rows, np.empty(rows.shape, np.int64))
            reduced -= ((half - reduced) >> 63) & modulus
            return [reduced.reshape(values.shape)]
        return [values.view(np.int64) if modulus == 1 << 64 and values.dtype == np.uint64 else values]


class Modular(Integers):
    """The product mod a number. Unless the job can run over that field, it goes through the integers."""

    modulus: int

    def __init__(self, types: Types, dtype: np.dtype[Any], modulus: int) -> None:
        super().__init__(types, dtype)
        self.modulus = modulus

    def take(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        return _Reduced(side, values, axis, private, self.modulus)

    def direct(self, demands: Demands) -> Embedding | None:
        if not demands.allows(self.modulus, self.polynomials.points):
            return None
        return DirectEmbedding(self, (self.modulus,), math.log2(self.modulus))

    def write(self, outputs: Array, basis: Basis, out: Array) -> None:
        remainders.write_modulo(outputs[0], basis, self.modulus, out)


class DirectEmbedding(IntegerEmbedding):
    """Over the modulus itself. Each entry is read once, and any value has a residue, so nothing needs a guard."""

    is_direct = True

    def _write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        values = factor.values
        if self.kind.polynomials.points > 1:
            super()._write_residues(factor, None, blocks)
        elif len(values) != 1 or values.dtype == object:
            super()._write_residues(Factor(factor.side, values, factor.axis, True), None, blocks)
        else:  # the kernel's own loop is quicker for one prime
            field, (height, width) = Field(self.primes[0]), blocks.shape[3:]
            for i, rows in enumerate(threads.spans(values.shape[1], height)):
                for j, columns in enumerate(threads.spans(values.shape[2], width)):
                    window = values[0, rows, columns]
                    field.reduce(window, blocks[i, j, 0, : window.shape[0], : window.shape[1]])

    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        if self.kind.polynomials.points > 1:
            return super().restore(products, left, right, out)
        if out is None:
            return Restored(np.ascontiguousarray(products, self.kind.dtype))
        out[...] = products
        return Restored(out)
