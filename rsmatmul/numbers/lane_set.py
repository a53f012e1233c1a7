"""Convert to and from the lanes of one product: the points of the first prime, then those of the next.

With a stack, each lane is repeated for every matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..arrays import Array, Piece
from ..caching import cached
from ..field.elementwise import narrowest
from ..field.kernels import memory
from ..field.kernels.conversion import current_converter
from ..field.kernels.conversion.basis import MOST_DIGITS, Basis, basis_of
from ..field.kernels.conversion.converter import LARGEST, lines_of, no_facts
from ..field.lanes import Lanes
from ..lazy import lazy
from ..runtime import scratch, threads
from . import big_integers
from .components import Components
from .factor import Factor, operand_changed
from .pieces import LINE_BYTES, PIECE_BYTES, most_lines, pieces
from .scaling import INTEGERS, Scaling
from .survey import COPIED_BYTES, WORTH_THREADS, Survey, gather

T = TypeVar("T")


@dataclass(frozen=True)
class LaneSet:
    primes: tuple[int, ...]
    components: Components

    @lazy
    def moduli(self) -> tuple[int, ...]:
        return tuple(p for p in self.primes for _ in range(self.components.points))

    @lazy
    def dtype(self) -> np.dtype[np.unsignedinteger]:
        return narrowest(self.primes[0])

    def scratch_bytes(self, entries: int, entry_bytes: int, has_objects: bool) -> int:
        """Return the most bytes that surveying and the methods here take, on at most `entries` entries at a time.

        `entry_bytes` is the most that reading or writing one entry takes.
        """
        basis, loops, points = basis_of(self.primes), current_converter(), self.components.points
        lane_bytes = len(self.moduli) * self.dtype.itemsize
        entry_bytes += lane_bytes + self._component_bytes
        piece = min(entries * entry_bytes, max(scratch.fitted(PIECE_BYTES), entry_bytes))
        each_thread = loops.scratch_bytes(basis, entries) + piece + LINE_BYTES * min(entries, most_lines())
        each_thread += big_integers.scratch_bytes(entries, basis.limbs) if has_objects else 0
        count = threads.useful_count(entries * (1 + lane_bytes * (3 + basis.limbs) / 40))
        # The tables are counted with the Python integers that they are made from. Past the limit, there is no table.
        tables = 32 * (basis.limbs + 8) * (basis.digits + 1 if basis.digits <= MOST_DIGITS else 8)
        combining = Lanes(self.primes).scratch_bytes(1, 1, 1, 2 * points) if points > 1 else 0
        return count * each_thread + (entries >= WORTH_THREADS) * COPIED_BYTES + tables + combining

    @lazy
    def _component_bytes(self) -> int:
        return 2 * len(self.moduli) * self.dtype.itemsize if self.components.points > 1 else 0

    def write_residues(self, factor: Factor, survey: Survey | None, blocks: Array, scaling: Scaling = INTEGERS) -> None:
        """Write a factor's residues into `blocks`, which is (grid rows, grid columns, lanes, height, width)."""
        shape, axis, loops = factor.values.shape, factor.axis, current_converter()
        primes, points, (height, width) = self.primes, self.components.points, blocks.shape[3:]
        by_point = blocks.reshape(*blocks.shape[:2], len(primes), points, shape[0], height, width)

        def convert(piece: Piece, facts: Array | None = None) -> None:
            matrices, rows, columns = piece
            (i, top), (j, left) = divmod(rows.start, height), divmod(columns.start, width)
            bottom, right = rows.stop - i * height, columns.stop - j * width
            out = by_point[i, j, :, :, matrices, top:bottom, left:right]
            exponents, bits = _integers(survey and survey.select(*lines_of(piece, axis)), scaling)
            arrays = factor.components(piece)
            for degree, part in enumerate(arrays):
                if part.dtype == object:
                    big_integers.residues(part, primes, out[:, degree])
                else:
                    loops.residues(part, axis, exponents, bits, primes, out[:, degree], facts)
            if points > 1:
                self.components.evaluate(primes, len(arrays), out)

        all_pieces = pieces(shape, factor.reading_bytes + self._component_bytes, axis, (height, width))
        count = threads.useful_count(factor.values.size * (0.5 + len(self.moduli) * blocks.itemsize / 16))
        if survey is None or factor.private:
            threads.for_each(convert, all_pieces, count)
            return
        # Each entry is read once for all primes, so the residues are those of one matrix. It must be within the bound.
        seen = no_facts(*survey.shape)
        gather(seen, axis, all_pieces, convert, count)
        if not survey.covers(Survey(seen, survey.length)):
            raise operand_changed(factor.side)

    def reconstruct(
        self, products: Array, write: Callable[[Piece, Array, Basis], T], entry_bytes: int, threaded: bool = True
    ) -> list[T]:
        """Call `write`, which takes `entry_bytes` an entry, with each piece's residues (components, primes, ...)."""
        primes, basis, narrow = self.primes, basis_of(self.primes), self.dtype
        stack = len(products) // len(self.moduli)
        by_point = products.reshape(len(primes), self.components.points, stack, *products.shape[1:])
        is_plain = products.dtype == narrow and products.strides[2] == products.itemsize
        entry_bytes += self._component_bytes + (0 if is_plain else len(self.moduli) * narrow.itemsize)

        def reconstruct_piece(piece: Piece) -> T:
            lanes = by_point[:, :, *piece] if is_plain else memory.copy(by_point[:, :, *piece], narrow, order="C")
            return write(piece, self.components.outputs(primes, lanes), basis)

        count = threads.useful_count(products.size * (2 + basis.limbs) / 40) if threaded else 1
        return threads.map_each(reconstruct_piece, pieces(by_point.shape[2:], entry_bytes, None, None, count), count)


lane_set_of = cached(LaneSet)


def _integers(lines: Survey | None, scaling: Scaling) -> tuple[Array | None, int]:
    """Return the exponents of these lines if they are floats, and the bits of the integers that are multiplied."""
    if lines is None or lines.big_bits:
        return None, 64
    if not scaling.is_float:
        return None, math.frexp(lines.facts[LARGEST].max())[1]
    exponents = scaling.exponents(lines)
    return exponents, int((lines.top_exponents - exponents).max()) + 1  # Truncating may round up to a power of two.
