"""The way from a product of numbers to lanes over prime fields, and back.

Kinds and embeddings hold no window and nothing for each line, and can be pickled.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..codes.operation import Cut
from ..field.elementwise import Array, narrowest
from ..field.kernels.conversion.basis import MOST_DIGITS, Basis, basis_of
from ..field.kernels.conversion.contract import LARGEST, no_facts
from ..field.kernels.conversion.dispatch import converter
from ..field.machine import threads
from . import big_integers, polynomials
from .factor import Factor, copy_bytes
from .moduli import Demands
from .pieces import Piece, lines_of, pieces
from .polynomials import Relation
from .survey import Survey, gather

T = TypeVar("T")

# What the copies of one piece may take, and all else that a thread works out for its lines.
_PIECE_BYTES = 1 << 20


class Kind(ABC):
    """A kind of number: what the operands' types and the keywords of a call settle."""

    #: The result's galois class, if it has one.
    field_class: Any = None
    #: The parts of an entry of a, and of b.
    parts = (1, 1)
    relation: Relation = ((1,),)
    #: The outputs are wanted mod this, or else exactly.
    modulus: int | None = None

    def __init__(self, types: tuple[np.dtype[Any], np.dtype[Any]], dtype: np.dtype[Any]) -> None:
        self.types = types
        #: The result's type.
        self.dtype = dtype

    @property
    def points(self) -> int:
        """The lanes for each prime: one more than the degree of the product."""
        return sum(self.parts) - 1

    def take(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        """A window of a (side 0) or b, with terms along `axis`. Unless it is `private`, it may change at any time."""
        return Factor(side, values, axis, private)

    def taking_bytes(self, side: int, private: bool) -> int:
        """The most that a factor holds for an entry of its window."""
        return copy_bytes(self.types[side])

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
        return widest_norm(left) + widest_norm(right)

    def wants_balance(self, left: Survey, right: Survey) -> bool:
        """Whether it is worth surveying the operands by term, to ask for `shifts`."""
        return False

    def shifts(self, a_by_term: Survey, b_by_term: Survey) -> Array | None:
        """int16 (stack, terms) for `take`, which leave the product as it is and may lessen its width."""
        return None


def widest_norm(survey: Survey) -> float:
    """At least log2 of the norm of every line, and at least 0."""
    return max((float(chunk.log_norms.max(initial=0)) for chunk in survey.chunks()), default=0.0)


def usual_norm(bits: float, length: int) -> float:
    """log2 of the norm of a line whose entries are all 2^bits, with room for the slack of a survey."""
    return bits + math.log2(length + 1) / 2 + 0.01


class Unsettled(Protocol):
    """Entries of a tile whose rounding its lanes did not decide."""

    #: If not, the tile is to be computed again with an exact embedding.
    few: bool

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
    #: Whether `restore` never leaves an entry unsettled.
    is_exact = True

    def __init__(self, kind: Kind, primes: tuple[int, ...]) -> None:
        self.kind, self.primes = kind, primes

    @property
    def moduli(self) -> tuple[int, ...]:
        """The prime of each lane of one matrix: the points of the first prime, then those of the next."""
        return tuple(p for p in self.primes for _ in range(self.kind.points))

    def key(self, side: int) -> Hashable:
        """Equal for embeddings that give this side the same residues, in the lanes that both have."""
        return self.primes[0], self.kind.points, self.kind.parts[side], self.kind.modulus, self.is_direct

    @property
    def restoring_bytes(self) -> int:
        """The most that `restore` holds for an entry of a tile, beside its values."""
        return 0

    @property
    def value_bytes(self) -> int:
        """The most that an entry of the result takes."""
        if self.kind.dtype != object:
            return self.kind.dtype.itemsize
        largest = self.kind.modulus ** len(self.kind.relation) if self.kind.modulus else math.prod(self.primes)
        return 8 + sys.getsizeof(largest) + 24  # the pointer, the object, spare digits and alignment

    @property
    def scratch_bytes(self) -> int:
        """The most that surveying, `residues` and `restore` take whatever the window, on the threads of the budget."""
        basis = basis_of(self.primes)
        if basis.digits > MOST_DIGITS:
            return 16 * _PIECE_BYTES
        tables = 24 * (basis.digits + 1) * (basis.limbs + 8)
        return tables + _PIECE_BYTES + threads.budget() * (converter().scratch_bytes(basis) + 2 * _PIECE_BYTES)

    def refuse_early(self, left: Factor, right: Factor) -> None:  # noqa: B027
        """Raise now what `restore` would, if that is cheap to see. The factors are the whole operands."""

    def residues(self, factor: Factor, survey: Survey | None, cut: Cut) -> Array:
        """The factor as (blocks, lanes, height, width). The survey is of its lines, with all their terms."""
        lanes = len(self.moduli) * len(factor.values)
        blocks = np.empty((*cut.grid, lanes, *cut.block), narrowest(self.primes[0]))
        _zero_padding(blocks, cut)
        self.write_residues(factor, survey, blocks)
        return blocks.reshape(math.prod(cut.grid), lanes, *cut.block)

    def write_residues(self, factor: Factor, survey: Survey | None, blocks: Array) -> None:
        """Fill what the factor covers of (grid rows, grid columns, lanes, height, width)."""
        shape, axis, loops = factor.values.shape, factor.axis, converter()
        primes, points, parts = self.primes, self.kind.points, factor.parts
        height, width = blocks.shape[3:]
        by_point = blocks.reshape(*blocks.shape[:2], len(primes), points, shape[0], height, width)

        def convert(piece: Piece, facts: Array | None = None) -> None:
            matrices, rows, columns = piece
            i, top = divmod(rows.start, height)
            j, left = divmod(columns.start, width)
            out = by_point[i, j, :, :, matrices, top : rows.stop - i * height, left : columns.stop - j * width]
            lines = survey and survey.select(*lines_of(piece, axis))
            exponents, bits = self._scaling(factor.side, lines)
            for degree, part in enumerate(parts):
                if part.dtype == object:
                    big_integers.residues(part[piece], primes, out[:, degree])
                else:
                    loops.residues(part[piece], axis, exponents, bits, primes, out[:, degree], facts)
            if points > 1:
                polynomials.evaluate(primes, len(parts), out)

        all_pieces = pieces(shape, self._piece_entries(0), (height, width))
        count = threads.worth(factor.values.size * (1 + len(self.moduli) * blocks.itemsize / 8))
        if survey is None or not factor.parts_may_change:
            threads.for_each(convert, all_pieces, count)
            return
        # Each entry is read once for all primes, so the residues are those of one matrix. It must be within the bound.
        seen = no_facts(*survey.shape)
        gather(seen, axis, all_pieces, convert, count)
        if not survey.covers(Survey(seen, survey.length)):
            raise RuntimeError(f"{'ab'[factor.side]} changed while it was being read; pass a copy that nothing changes")

    def _scaling(self, side: int, lines: Survey | None) -> tuple[Array | None, int]:
        """The exponents of these lines if they are floats, and the bits of the integers that are multiplied."""
        if lines is None or lines.big_bits:
            return None, 64
        return None, min(math.frexp(lines.facts[LARGEST].max())[1], 64)

    def _piece_entries(self, entry_bytes: int) -> int:
        """The size of a piece for which the caller holds so many bytes an entry."""
        if self.kind.points > 1:
            entry_bytes += 3 * len(self.moduli) * narrowest(self.primes[0]).itemsize
        return max(min(converter().piece_entries, _PIECE_BYTES // max(entry_bytes, 1)), 1)

    @abstractmethod
    def restore(self, products: Array, left: Survey | None, right: Survey | None, out: Array | None = None) -> Restored:
        """The tile, from its (lanes, rows, columns) products, which may be overwritten or handed back."""

    def _room(self, products: Array, out: Array | None) -> Array:
        """Where the tile goes."""
        stack = len(products) // len(self.moduli)
        return np.empty((stack, *products.shape[1:]), self.kind.dtype) if out is None else out

    def _join(self, products: Array, write: Callable[[Piece, Array, Basis], T], entry_bytes: int) -> list[T]:
        """Give `write` the (outputs, primes, ...) residues of each piece. It may hold so many bytes for an entry."""
        primes, kind, basis = self.primes, self.kind, basis_of(self.primes)
        stack = len(products) // (len(primes) * kind.points)
        by_point = products.reshape(len(primes), kind.points, stack, *products.shape[1:])
        narrow = narrowest(primes[0])
        is_plain = products.dtype == narrow and products.strides[2] == products.itemsize and products.flags.aligned
        if not is_plain:
            entry_bytes += len(primes) * narrow.itemsize
        entry_bytes += converter().joining_bytes(basis)

        def join(piece: Piece) -> T:
            lanes = by_point[:, :, *piece]
            if not is_plain:
                lanes = lanes.astype(narrow, order="C")
            return write(piece, polynomials.outputs(primes, kind.relation, lanes), basis)

        count = 1 if kind.dtype == object else threads.worth(products.size * (1 + basis.limbs) / 32)
        return threads.map_each(join, pieces(by_point.shape[2:], self._piece_entries(entry_bytes)), count)


def _zero_padding(blocks: Array, cut: Cut) -> None:
    (rows, columns), (height, width) = cut.whole, cut.block
    for i in range(rows // height, cut.grid[0]):
        blocks[i, :, :, max(rows - i * height, 0) :] = 0
    for j in range(columns // width, cut.grid[1]):
        blocks[:, j, :, :, max(columns - j * width, 0) :] = 0
