"""A factor is a window of an operand, read a piece at a time as real matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Piece
from ..field.kernels import memory
from ..field.kernels.conversion import current_converter
from ..field.kernels.conversion.converter import no_facts
from ..lazy import lazy
from ..runtime import threads
from . import big_integers
from .pieces import pieces
from .survey import Survey, gather

# Up to this many entries, a copy is cheaper than checking the values against their survey.
COPIED_ENTRIES = 1 << 13


def is_readable(dtype: np.dtype[Any]) -> bool:
    return dtype.isnative and dtype.char not in "Oe"


def readable(values: Array) -> Array:
    """Return the values, or a copy in a type that the converters read. Only integers past int64 stay objects."""
    if is_readable(values.dtype):
        return values
    try:
        return values.astype({"O": np.int64, "e": np.float32}.get(values.dtype.char) or values.dtype.newbyteorder("="))
    except OverflowError:
        return values.copy()


def real_and_imaginary(values: Array) -> list[Array]:
    values = readable(values)
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


def operand_changed(side: int) -> ValueError:
    return ValueError(f"{'ab'[side]} changed while it was read; keep others from writing to it, or copy or persist it")


class Factor:
    """A factor has values (stack, height, width) whose terms lie along `axis`. Side 0 is of a, and side 1 of b."""

    #: `components` gives this many arrays.
    component_count = 1

    def __init__(self, side: int, values: Array, axis: int, private: bool) -> None:
        if values.dtype == object:
            values, private = readable(values), True
        self.side, self.values, self.axis = side, values, axis
        #: Unless a factor is private, its values may come to differ from those that were surveyed.
        self.private = private
        self._is_stable = private
        #: `components` takes at most this many bytes for each entry.
        self.reading_bytes = 0 if is_readable(values.dtype) else 16

    def components(self, piece: Piece) -> Sequence[Array]:
        """Return the coefficients of the polynomial that stands for each entry. They may be views of the values."""
        return real_and_imaginary(self.values[piece])

    def snapshot(self) -> None:
        """Copy the values unless they are private, so that all later readings agree with each other."""
        if not self._is_stable:
            self.values, self._is_stable = memory.copy(self.values), True

    @lazy
    def survey(self) -> Survey:
        if self.values.size <= COPIED_ENTRIES and not self.private:
            self.snapshot()
            self.private = True
        return self._survey()

    def _survey(self) -> Survey:
        shape, axis, loops, big_bits = self.values.shape, self.axis, current_converter(), [0]

        def measure(piece: Piece, facts: Array) -> None:
            for part in self.components(piece):
                if part.dtype == object:
                    big_bits.append(big_integers.widest(part))
                else:
                    loops.measure(part, axis, facts)

        facts, all_pieces = no_facts(shape[0], shape[3 - axis]), pieces(shape, self.reading_bytes, axis)
        gather(facts, axis, all_pieces, measure, threads.useful_count(self.values.size / 3))
        return Survey(facts, shape[axis] * self.component_count, max(big_bits))
