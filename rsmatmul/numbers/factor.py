"""A window of an operand, read a piece at a time as real matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.contract import no_facts
from ..field.kernels.conversion.dispatch import converter
from ..lazy import lazy
from ..runtime import threads
from . import big_integers
from .pieces import Piece, piece_entries, pieces
from .survey import Survey, gather

# Up to here, a copy is cheaper than checking the values against their survey.
_COPIED_ENTRIES = 1 << 13


def copied_bytes(entries: int, types: Sequence[np.dtype[Any]]) -> int:
    """The most that the copies of both operands take, for windows of at most so many entries."""
    return (types[0].itemsize + types[1].itemsize) * min(entries, _COPIED_ENTRIES)


def is_readable(dtype: np.dtype[Any]) -> bool:
    """Whether the converters read this type, or the parts of it, in place."""
    return dtype.isnative and dtype.char not in "Oe"


def readable(values: Array) -> Array:
    """The values, or a copy in a type that the converters read. Only integers past int64 stay objects."""
    if is_readable(values.dtype):
        return values
    if values.dtype == object:
        return big_integers.as_part(values)
    return values.astype(np.float32 if values.dtype.char == "e" else values.dtype.newbyteorder("="))


def changed(side: int) -> ValueError:
    return ValueError(f"{'ab'[side]} changed while it was being read; pass a copy that no other thread writes to")


class Factor:
    """(stack, height, width) values whose terms lie along `axis`. Side 0 is of a, and side 1 of b."""

    #: How many arrays `parts` gives.
    part_count = 1

    def __init__(self, side: int, values: Array, axis: int, private: bool) -> None:
        if values.dtype == object:
            values, private = readable(values), True
        self.side, self.values, self.axis = side, values, axis
        #: If not, the values may differ from those that were surveyed.
        self.private = private
        self._is_held = private

    def parts(self, piece: Piece) -> Sequence[Array]:
        """The coefficients of the polynomial that stands for each entry. They may be views of the values."""
        return [readable(self.values[piece])]

    @property
    def reading_bytes(self) -> int:
        """The most that `parts` takes for an entry."""
        return 0 if is_readable(self.values.dtype) else 16

    def hold_still(self) -> None:
        """Make all later readings agree with each other."""
        if not self._is_held:
            self.values, self._is_held = self.values.copy("K"), True

    @lazy
    def survey(self) -> Survey:
        if self.values.size <= _COPIED_ENTRIES:
            self.hold_still()
            self.private = True
        return self._survey()

    def _survey(self) -> Survey:
        shape, axis, loops = self.values.shape, self.axis, converter()
        big_bits = [0]

        def measure(piece: Piece, facts: Array) -> None:
            for part in self.parts(piece):
                if part.dtype == object:
                    big_bits.append(big_integers.widest(part))
                else:
                    loops.measure(part, axis, facts)

        facts = no_facts(shape[0], shape[3 - axis])
        all_pieces = pieces(shape, piece_entries(self.reading_bytes), axis)
        gather(facts, axis, all_pieces, measure, threads.worth(self.values.size / 3))
        return Survey(facts, shape[axis] * self.part_count, max(big_bits))
