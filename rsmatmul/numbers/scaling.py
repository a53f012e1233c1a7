"""Write each line of floats as an integer vector times one power of two."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..field.kernels.conversion.converter import LARGEST
from .survey import Survey

# No line of floats is wider than this.
ALL_BITS = 1024 + 1074


class Scaling(NamedTuple):
    """A scaling says how one operand becomes integers.

    A line is a multiple of its lowest set bit, unless that makes it wider than `bits`. Then it is *truncated*: rounded
    to the nearest multiples of 2^-bits times the power of two above its largest entry.
    """

    is_float: bool
    bits: int = ALL_BITS

    def exponents(self, lines: Survey) -> Array:
        """Return the exponent of the power of two of which each line is made a multiple."""
        if not self.is_float:
            return np.zeros(lines.shape, np.int32)
        lowest = lines.low_exponents
        return lowest if self.bits == ALL_BITS else np.maximum(lowest, lines.top_exponents - self.bits)

    def is_truncated(self, lines: Survey) -> Array:
        return np.asarray(self.exponents(lines) > lines.low_exponents)

    def log_norms(self, lines: Survey) -> Array:
        """Return an upper bound on log2 of the norm of each line of integers, before and after it is rounded."""
        if not self.is_float:
            return lines.log_norms
        logs: Array = lines.log_norms - self.exponents(lines)
        if self.bits == ALL_BITS:
            return logs
        # Rounding moves each entry by a half at most.
        with np.errstate(all="ignore"):
            rounded = np.logaddexp2(logs, math.log2(lines.length + 1) / 2 - 1)
        return np.where(self.is_truncated(lines), rounded, logs)

    def width(self, survey: Survey) -> float:
        if self not in survey.widths:
            widths = [float(self.log_norms(lines).max()) for lines in survey.chunks()] if self.is_float else []
            survey.widths[self] = max(widths, default=-math.inf) if self.is_float else survey.largest_log_norm
        return survey.widths[self]

    def log_slack(self, survey: Survey) -> float:
        """Return log2 of the most by which truncating moves a number."""
        halves = (self.exponents(lines)[self.is_truncated(lines)] - 1.0 for lines in survey.chunks())
        return max((float(half.max(initial=-np.inf)) for half in halves), default=-math.inf)


INTEGERS = Scaling(is_float=False)


def usual_width(bits: float, length: int) -> float:
    """Return the width of a line whose integers are all 2^bits, with room for the slack of a survey."""
    return bits + math.log2(length + 1) / 2 + 0.01


def balancing_shifts(a: Survey, b: Survey) -> Array | None:
    """Return the exponents of a diagonal D that brings the columns of a D near the rows of D^-1 b, and loses no bit.

    The surveys have terms for lines. The result is None if D would make little difference.
    """
    shifts = ((b.top_exponents - a.top_exponents) // 2).astype(np.int16)
    # Each side moves towards the other, so neither overflows.
    shifts *= (a.low_exponents + shifts >= -1074) & (b.low_exponents - shifts >= -1074)
    used = (a.facts[LARGEST] > 0) | (b.facts[LARGEST] > 0)
    return shifts if used.any() and np.ptp(shifts[used]) > 8 else None
