"""The way from a product of numbers to lanes over prime fields, and back.

Kinds and embeddings hold no window and nothing for each line, and can be pickled.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..codes.operation import Partition
from ..runtime.buffers import Allocator
from .components import REAL
from .factor import COPIED_ENTRIES, Factor
from .lane_set import lane_set_of
from .leading_bits import UndecidedEntries
from .prime_selection import PrimeSelector
from .scaling import INTEGERS
from .survey import Survey

# These are the types of a and of b.
OperandTypes: TypeAlias = tuple[np.dtype[Any], np.dtype[Any]]


class Kind(ABC):
    #: This is the result's galois class, if it has one.
    field_class: Any = None
    components = REAL
    #: The scalings say how a and b become integers.
    scalings = INTEGERS, INTEGERS
    #: The result is wanted mod this number, or exactly if it is None.
    modulus: int | None = None

    def __init__(self, types: OperandTypes, dtype: np.dtype[Any]) -> None:
        self.types = types
        #: The result is computed in `dtype`. The caller gets it as `result_type`, which differs only for bfloat16.
        self.dtype = self.result_type = dtype

    def factor(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        """Return a window of a (side 0) or of b as a factor. Its terms lie along `axis`.

        Unless it is `private`, it may change at any time. It must then hold all terms of its lines.
        """
        return Factor(side, values, axis, private)

    def factor_bytes(self, side: int, private: bool) -> int:
        return 8 if self.types[side].kind == "O" else 0

    def direct(self, selector: PrimeSelector) -> Embedding | None:
        return None

    @abstractmethod
    def embed(self, left: Survey, right: Survey, selector: PrimeSelector) -> Embedding:
        """Return an embedding for operands with these surveys."""

    def check_secret(self, side: int) -> None:
        """Refuse an operand as a secret, unless its type and the keywords bound the width of its integers."""
        if self.types[side].kind == "O" and self.modulus is None:
            modulus = "" if self.dtype.kind in "fc" else "pass modulus=, or "
            cause = f"{'ab'[side]} holds Python integers, and the number of primes would give their size away"
            raise ValueError(f"{cause}; for a secret, {modulus}give it a type of fixed size such as int64")

    def widest_survey(self, side: int, length: int) -> Survey:
        """Return a worst-case survey: no line of this operand's type and `length` needs more lanes than it does."""
        return Survey.of_one_line(length, self._largest_integer(side))

    def _largest_integer(self, side: int) -> int:
        dtype = self.types[side]
        return 1 if dtype.kind == "b" else max(np.iinfo(dtype).max, -np.iinfo(dtype).min)

    def width(self, left: Survey, right: Survey) -> float:
        """Return an upper bound on log2 of every entry of the integer product."""
        return self.scalings[0].width(left) + self.scalings[1].width(right)

    def wants_balance(self, left: Survey, right: Survey) -> bool:
        return False

    def shifts(self, a_by_term: Survey, b_by_term: Survey) -> Array | None:
        """Return int16 exponents (stack, terms) for `factor`, which keep the product and may lessen its width."""
        return None


@dataclass
class Restored:
    values: Array
    #: No finite entry differs from the true one by more than this, once all are decided.
    error_bound: float = 0.0
    undecided: UndecidedEntries | None = None


class Embedding(ABC):
    """An embedding is a kind of number with primes that are enough for the surveys that it was made from."""

    #: A direct embedding's one prime is the modulus. It takes None for surveys.
    is_direct = False
    #: An embedding that uses leading bits may leave entries undecided in `restore`.
    uses_leading_bits = False
    _scalings = INTEGERS, INTEGERS

    def __init__(self, kind: Kind, primes: tuple[int, ...]) -> None:
        self.kind, self.primes, self._lanes = kind, primes, lane_set_of(primes, kind.components)
        #: This is the prime of each lane of one matrix. With a stack, each is repeated for every matrix.
        self.moduli = self._lanes.moduli

    @abstractmethod
    def cut(self, groups: Sequence[tuple[int, ...]]) -> list[Embedding]:
        """Return embeddings that only make residues: one for each group of primes, and one for any other lanes."""

    def key(self, side: int) -> Hashable:
        """Return a key that is equal for embeddings that give one side the same residues in their common lanes."""
        components = self.kind.components
        return self.primes[0], components.points, components.counts[side], self.kind.modulus, self._scalings[side]

    @property
    def restoring_bytes(self) -> int:
        return 0

    @property
    def value_bytes(self) -> int:
        if (kind := self.kind).dtype != object:
            return kind.dtype.itemsize
        largest = kind.modulus ** len(kind.components.relation) if kind.modulus else math.prod(self.primes)
        return 8 + sys.getsizeof(largest) + 24  # An entry takes a pointer, the object, spare digits and alignment.

    def scratch_bytes(self, entries: int) -> int:
        """Return the most bytes that surveying, `residues` and `restore` take, on at most `entries` entries at a time.

        The bound stops growing at a few MB for each thread of the budget.
        """
        types = self.kind.types
        has_objects, copied = np.dtype(object) in types, sum(x.itemsize for x in types) * min(entries, COPIED_ENTRIES)
        return self._lanes.scratch_bytes(entries, self._entry_bytes, has_objects) + copied

    @property
    def _entry_bytes(self) -> int:
        return max(self.kind.factor(0, np.empty((0, 0, 0), x), 2, private=True).reading_bytes for x in self.kind.types)

    def check_overflow_early(self, left: Factor, right: Factor) -> None:  # noqa: B027
        """Raise now what `restore` would, if that is cheap to see. The factors are the whole operands."""

    def residues(self, factor: Factor, survey: Survey | None, grid: Partition, allocate: Allocator = np.empty) -> Array:
        """Convert a factor to residues (blocks, lanes, height, width). The survey covers all terms of its lines."""
        lanes = len(self.moduli) * len(factor.values)
        blocks = grid.empty_blocks(lanes, self._lanes.dtype, allocate)
        self._write_residues(factor, survey, blocks)
        return blocks.reshape(math.prod(blocks.shape[:2]), *blocks.shape[2:])

    def _write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        self._lanes.write_residues(factor, survey, blocks)

    @abstractmethod
    def restore(self, products: Array, left: Survey | None, right: Survey | None, values: Array) -> Restored:
        """Write a tile's numbers to `values`, from its products (lanes, rows, columns), which may be overwritten."""
