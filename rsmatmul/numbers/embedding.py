"""The way from a product of numbers to lanes over prime fields, and back.

Kinds and embeddings hold no window and nothing for each line, and can be pickled.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..codes.operation import Cut
from ..field.elementwise import Array
from .factor import Factor, copied_bytes
from .lane_set import LaneSet
from .moduli import Demands
from .polynomials import REAL
from .scaling import INTEGERS, Scaling
from .survey import Survey

# Of a and of b.
Types: TypeAlias = tuple[np.dtype[Any], np.dtype[Any]]


class Kind(ABC):
    """A kind of number: what the operands' types and the keywords of a call settle."""

    #: The result's galois class, if it has one.
    field_class: Any = None
    polynomials = REAL
    #: How a and b become integers.
    scalings = INTEGERS, INTEGERS
    #: The outputs are wanted mod this, or else exactly.
    modulus: int | None = None

    def __init__(self, types: Types, dtype: np.dtype[Any]) -> None:
        self.types = types
        #: The result's type.
        self.dtype = dtype

    def take(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        """A window of a (side 0) or b, with terms along `axis`.

        Unless it is `private`, it may change at any time. It must then hold all terms of its lines.
        """
        return Factor(side, values, axis, private)

    def taking_bytes(self, side: int, private: bool) -> int:
        """The most that a factor holds for an entry of its window."""
        return 8 if self.types[side].kind == "O" else 0

    def reading_bytes(self, dtype: np.dtype[Any]) -> int:
        """The most that a factor of this type takes for an entry of the piece that it reads."""
        return self.take(0, np.empty((0, 0, 0), dtype), 2, private=True).reading_bytes

    def direct(self, demands: Demands) -> Embedding | None:
        """An embedding that needs no survey, if there is one."""
        return None

    @abstractmethod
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
        """An embedding for operands with these surveys, or with `for_any_right` for most b that may follow.

        With `exact`, no entry is left unsettled. The family of the `preferred` primes is continued if it can be.
        """

    def width(self, left: Survey, right: Survey) -> float:
        """At least log2 of every entry of the integer product."""
        return self.scalings[0].width(left) + self.scalings[1].width(right)

    def wants_balance(self, left: Survey, right: Survey) -> bool:
        """Return whether the operands are worth surveying by term, in order to ask for `shifts`."""
        return False

    def shifts(self, a_by_term: Survey, b_by_term: Survey) -> Array | None:
        """int16 (stack, terms) for `take`, which leave the product as it is and may lessen its width."""
        return None


class Unsettled(Protocol):
    """Entries of a tile whose rounding its lanes did not decide."""

    @property
    def few(self) -> bool:
        """If not, the tile is to be computed again with an exact embedding."""

    def add(self, left: Factor, right: Factor) -> None:
        """Take in one window of terms."""

    def finish(self) -> None:
        """Write the entries, and update the error bound."""


@dataclass
class Restored:
    """A tile of the result."""

    values: Array
    #: The most by which a finite entry differs from the true one, once all are settled.
    error_bound: float = 0.0
    unsettled: Unsettled | None = None


class Embedding(ABC):
    """A kind, and primes that are enough for the surveys it was made from."""

    #: Whether its one prime is the modulus. Then it takes None for surveys.
    is_direct = False
    #: Whether `restore` may leave entries unsettled.
    leaves_doubt = False

    def __init__(self, kind: Kind, primes: tuple[int, ...]) -> None:
        self.kind, self.primes = kind, primes
        self._lanes = LaneSet(primes, kind.polynomials)

    @property
    def moduli(self) -> tuple[int, ...]:
        """The prime of each lane of one matrix. With a stack, each is repeated for every matrix."""
        return self._lanes.moduli

    def key(self, side: int) -> Hashable:
        """Equal for embeddings that give this side the same residues, in the lanes that both have."""
        return self._key(side, INTEGERS)

    def _key(self, side: int, scaling: Scaling) -> Hashable:
        polynomials = self.kind.polynomials
        return self.primes[0], polynomials.points, polynomials.parts[side], self.kind.modulus, scaling

    @property
    def restoring_bytes(self) -> int:
        """The most that `restore` holds for an entry of a tile, beside its values."""
        return 0

    @property
    def value_bytes(self) -> int:
        """The most that an entry of the result takes."""
        kind = self.kind
        if kind.dtype != object:
            return kind.dtype.itemsize
        largest = kind.modulus ** len(kind.polynomials.relation) if kind.modulus else math.prod(self.primes)
        return 8 + sys.getsizeof(largest) + 24  # the pointer, the object, spare digits and alignment

    def scratch_bytes(self, entries: int) -> int:
        """The most that surveying, `residues` and `restore` take, on windows and tiles of at most so many entries.

        It stops growing at a few MB for each thread of the budget.
        """
        types = self.kind.types
        has_objects = types[0].kind == "O" or types[1].kind == "O"
        return self._lanes.scratch_bytes(entries, self._entry_bytes, has_objects) + copied_bytes(entries, types)

    @property
    def _entry_bytes(self) -> int:
        """The most that reading or writing an entry of a piece takes."""
        return max(map(self.kind.reading_bytes, set(self.kind.types)))

    def refuse_early(self, left: Factor, right: Factor) -> None:  # noqa: B027
        """Raise now what `restore` would, if that is cheap to see. The factors are the whole operands."""

    def residues(self, factor: Factor, survey: Survey | None, cut: Cut) -> Array:
        """The factor as (blocks, lanes, height, width). The survey is of its lines, with all their terms."""
        lanes = len(self.moduli) * len(factor.values)
        blocks = np.empty((*cut.grid, lanes, *cut.block), self._lanes.dtype)
        _zero_padding(blocks, cut)
        self._write_residues(factor, survey, blocks)
        return blocks.reshape(math.prod(cut.grid), lanes, *cut.block)

    def _write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        self._lanes.write_residues(factor, survey, blocks)

    @abstractmethod
    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        """The tile, from its (lanes, rows, columns) products, which may be overwritten or handed back."""

    def _room(self, products: Array, out: Array | None) -> Array:
        """Where the tile goes."""
        stack = len(products) // len(self.moduli)
        return np.empty((stack, *products.shape[1:]), self.kind.dtype) if out is None else out


def _zero_padding(blocks: Array, cut: Cut) -> None:
    (rows, columns), (height, width) = cut.whole, cut.block
    for i in range(rows // height, cut.grid[0]):
        blocks[i, :, :, max(rows - i * height, 0) :] = 0
    for j in range(columns // width, cut.grid[1]):
        blocks[:, j, :, :, max(columns - j * width, 0) :] = 0
