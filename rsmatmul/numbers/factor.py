"""A window of an operand, as real matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.contract import no_facts
from ..field.kernels.conversion.dispatch import converter
from ..field.machine import threads
from ..lazy import lazy
from . import big_integers
from .pieces import Piece, pieces
from .survey import Survey, gather


def is_readable(dtype: np.dtype[np.generic]) -> bool:
    """Whether the converters read this type, or the parts of it, in place."""
    return dtype.isnative and dtype.char not in "Oe"


def copy_bytes(dtype: np.dtype[np.generic]) -> int:
    """What `readable` takes for an entry."""
    return 0 if is_readable(dtype) else max(dtype.itemsize, 4)


def readable(values: Array) -> Array:
    """The values, or a copy in a type that the converters read. Only integers past int64 stay objects."""
    if is_readable(values.dtype):
        return values
    if values.dtype == object:
        return big_integers.as_part(values)
    return values.astype(np.float32 if values.dtype.char == "e" else values.dtype.newbyteorder("="))


class Factor:
    """(stack, height, width) values whose terms lie along `axis`. Side 0 is of a, and side 1 of b."""

    def __init__(self, side: int, values: Array, axis: int, private: bool) -> None:
        self.side, self.axis = side, axis
        self.values = readable(values)
        #: If not, another thread may change the values between two readings.
        self.private = private or self.values is not values

    @property
    def parts(self) -> Sequence[Array]:
        """The coefficients of the polynomial that stands for each entry."""
        return [self.values]

    @property
    def parts_may_change(self) -> bool:
        return not self.private

    def make_private(self) -> None:
        """From now on, read a copy."""
        if not self.private:
            self.values, self.private = self.values.copy("K"), True

    @lazy
    def survey(self) -> Survey:
        return self._survey()

    def _survey(self) -> Survey:
        shape, axis, loops = self.values.shape, self.axis, converter()
        machine_parts = [part for part in self.parts if part.dtype != object]
        big_bits = max((big_integers.widest(part) for part in self.parts if part.dtype == object), default=0)

        def measure(piece: Piece, facts: Array) -> None:
            for part in machine_parts:
                loops.measure(part[piece], axis, facts)

        facts = no_facts(shape[0], shape[3 - axis])
        gather(facts, axis, pieces(shape, loops.piece_entries), measure, threads.worth(self.values.size / 2))
        return Survey(facts, shape[axis] * len(self.parts), big_bits)
