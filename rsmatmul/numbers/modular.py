import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Piece
from ..codes.operation import Partition
from ..field.elementwise import MODULUS_LIMIT
from ..field.field import Field
from ..field.kernels import memory
from ..field.kernels.conversion.basis import Basis
from ..runtime.buffers import Allocator
from . import crt
from .embedding import Embedding, OperandTypes, Restored
from .factor import Factor, readable
from .integers import IntegerEmbedding, Integers
from .prime_selection import PrimeSelector
from .survey import Survey


def _is_worth_reducing(modulus: int, itemsize: int) -> bool:
    return modulus < min(1 << 8 * itemsize, MODULUS_LIMIT)


class _Reduced(Factor):
    """The one component of this factor is each entry's residue of least magnitude, if reducing can save bits."""

    def __init__(self, side: int, values: Array, axis: int, private: bool, modulus: int) -> None:
        super().__init__(side, values, axis, private)
        self._modulus = modulus
        self._is_reduced = _is_worth_reducing(modulus, values.itemsize) or self.values.dtype == object
        if values.dtype == object:
            self.reading_bytes = 3 * (sys.getsizeof(modulus) + 32)
        elif self._is_reduced:
            self.reading_bytes = 32

    def components(self, piece: Piece) -> Sequence[Array]:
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
    """This kind gives the product mod a number: by way of the integers, unless the job can run over that field."""

    modulus: int

    def __init__(self, types: OperandTypes, dtype: np.dtype[Any], modulus: int) -> None:
        super().__init__(types, dtype)
        self.modulus = modulus

    def factor(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        return _Reduced(side, values, axis, private, self.modulus)

    def _largest_integer(self, side: int) -> int:
        dtype, half = self.types[side], self.modulus // 2
        is_reduced = _is_worth_reducing(self.modulus, dtype.itemsize)
        # A list or a text file has int64 or Python integers according to its values, so those get the same bound.
        if dtype.kind == "O" or dtype.itemsize == 8:
            return half if is_reduced else max(half, 1 << 64)
        return min(half, super()._largest_integer(side)) if is_reduced else super()._largest_integer(side)

    def direct(self, selector: PrimeSelector) -> Embedding | None:
        is_allowed = selector.allows(self.modulus, self.components.points)
        return DirectEmbedding(self, (self.modulus,), math.log2(self.modulus)) if is_allowed else None

    def write(self, outputs: Array, basis: Basis, out: Array) -> None:
        crt.write_modulo(outputs[0], basis, self.modulus, out)


class DirectEmbedding(IntegerEmbedding):
    """A direct embedding works mod the modulus itself. Any value has a residue, so it needs no survey."""

    is_direct = True

    def residues(self, factor: Factor, survey: Survey | None, grid: Partition, allocate: Allocator = np.empty) -> Array:
        values = factor.values
        if self.kind.components.points > 1:
            return super().residues(factor, None, grid, allocate)
        if len(values) != 1 or values.dtype == object:
            return super().residues(Factor(factor.side, values, factor.axis, True), None, grid, allocate)
        return grid.reduce(Field(self.primes[0]), values[0], allocate)  # The kernel's loop is quicker for one prime.

    def restore(self, products: Array, left: Survey | None, right: Survey | None, values: Array) -> Restored:
        if self.kind.components.points > 1:
            return super().restore(products, left, right, values)
        memory.assign(values, products)
        return Restored(values)
