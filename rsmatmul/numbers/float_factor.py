from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Piece
from ..field.kernels.conversion.converter import LARGEST, lines_of
from .factor import Factor, operand_changed
from .pieces import pieces
from .survey import HAS_INFINITY, HAS_NAN, Survey

# Reading an entry takes this many bytes when its term is shifted.
SHIFTING_BYTES = 64


class NotFinite(ValueError):
    """A factor holds NaN or an infinity. The arguments are its index there, and its value."""


class FloatFactor(Factor):
    """Term k is multiplied by 2^shifts[k] in a, and divided by it in b. The survey refuses NaN and infinity."""

    def __init__(self, side: int, values: Array, axis: int, private: bool, shifts: Array | None) -> None:
        super().__init__(side, values, axis, private)
        self.component_count, self._shifts = 2 if values.dtype.kind == "c" else 1, shifts
        if shifts is not None:
            self.reading_bytes = SHIFTING_BYTES

    def components(self, piece: Piece) -> Sequence[Array]:
        components = self._finite_components(piece)
        if self._shifts is None:
            return components
        shifts = np.expand_dims(self._shifts[piece[0], piece[self.axis]].astype(np.int32), 3 - self.axis)
        return [self._shifted(part.astype(np.float64), -shifts if self.side else shifts) for part in components]

    _finite_components = Factor.components

    def _shifted(self, part: Array, shifts: Array) -> Array:
        with np.errstate(all="ignore"):
            shifted: Array = np.ldexp(part, shifts)
            # The shifts lose no bit of the values that they were chosen for.
            if not np.array_equal(np.ldexp(shifted, -shifts), part, equal_nan=True):
                raise operand_changed(self.side)
        return shifted

    def _survey(self) -> Survey:
        survey = super()._survey()
        if not survey.facts[LARGEST].max(initial=0) < np.inf:
            raise self._not_finite_error()
        return survey

    def _not_finite_error(self) -> Exception:
        found: list[tuple[list[int], Any]] = []
        for piece in pieces(self.values.shape, 32, self.axis):
            values, corner = self.values[piece].copy(), [span.start for span in piece]
            if found and corner > found[0][0]:
                break
            at = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
            if not np.isfinite(values[at]):
                found = sorted([*found, (np.add(corner, at).tolist(), values[at])])[:1]
        return NotFinite(*found[0]) if found else operand_changed(self.side)


class MarkedFactor(FloatFactor):
    """A marked factor has zeros in place of non-finite entries, and its survey marks the lines that had any."""

    def __init__(self, side: int, values: Array, axis: int, private: bool, shifts: Array | None) -> None:
        super().__init__(side, values, axis, private, shifts)
        # Components, marks and indicators are separate readings, which must agree.
        self.snapshot()
        self.private = True
        self._is_finite = True  # This holds until a piece shows otherwise.
        self.reading_bytes += 20

    def _finite_components(self, piece: Piece) -> Sequence[Array]:
        components = list(super()._finite_components(piece))
        for index, part in enumerate(components):
            if part.dtype.kind == "f" and not (finite := np.isfinite(part)).all():
                components[index], self._is_finite = np.where(finite, part, 0), False
        return components

    def _survey(self) -> Survey:
        survey = super()._survey()
        marks = np.zeros((1, *survey.shape))
        for piece in [] if self._is_finite else pieces(self.values.shape, 32, self.axis):
            values, lines = self.values[piece], marks[0, *lines_of(piece, self.axis)]
            np.maximum(lines, HAS_NAN * np.isnan(values).any(self.axis), out=lines)
            np.maximum(lines, HAS_INFINITY * np.isinf(values).any(self.axis), out=lines)
        return Survey(np.concatenate([survey.facts, marks]), survey.length, survey.big_bits)
