"""Each line of floats as an integer vector times one power of two."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.conversion.contract import LARGEST
from .survey import Survey

# No line of floats is wider.
ALL_BITS = 1024 + 1074


@dataclass(frozen=True)
class Scaling:
    """How one operand becomes integers. A line is a multiple of its lowest set bit, unless that makes it too wide.

    Then it is *cut*: rounded to the nearest multiples of 2^-kept times the power of two above its largest entry.
    """

    is_float: bool
    kept: int = ALL_BITS

    def exponents(self, lines: Survey) -> Array:
        if not self.is_float:
            return np.zeros(lines.shape, np.int32)
        return lines.lows if self.kept == ALL_BITS else np.maximum(lines.lows, lines.tops - self.kept)

    def cut(self, lines: Survey) -> Array:
        """Which lines lose bits."""
        return np.asarray(self.exponents(lines) > lines.lows)

    def log_norms(self, lines: Survey) -> Array:
        """At least log2 of the norm of each line of integers, before and after it is rounded."""
        if not self.is_float:
            return lines.log_norms
        logs: Array = lines.log_norms - self.exponents(lines)
        if self.kept == ALL_BITS:
            return logs
        # Rounding moves each entry by a half at most.
        with np.errstate(all="ignore"):
            rounded = np.logaddexp2(logs, math.log2(lines.length + 1) / 2 - 1)
        return np.where(self.cut(lines), rounded, logs)

    def width(self, survey: Survey) -> float:
        """The largest of `log_norms`. For zeros it is minus infinity."""
        if not self.is_float:
            return survey.largest_log_norm
        return max((float(self.log_norms(lines).max()) for lines in survey.chunks()), default=-math.inf)

    def log_slack(self, survey: Survey) -> float:
        """log2 of the most by which cutting moves a number."""
        halves = (self.exponents(lines)[self.cut(lines)] - 1.0 for lines in survey.chunks())
        return max((float(half.max(initial=-np.inf)) for half in halves), default=-math.inf)


INTEGERS = Scaling(is_float=False)


def usual_width(bits: float, length: int) -> float:
    """The width of a line whose integers are all 2^bits, with room for the slack of a survey."""
    return bits + math.log2(length + 1) / 2 + 0.01


def balancing_shifts(a: Survey, b: Survey) -> Array | None:
    """The exponents of a diagonal D for which the columns of a D come near the rows of D^-1 b, and lose no bit.

    The surveys have terms for lines. None if D would make little difference.
    """
    shifts = np.empty(a.shape, np.int16)
    shifts[...] = (b.tops - a.tops) // 2
    # Each side moves towards the other, so neither overflows.
    lossless = (a.lows + shifts >= -1074) & (b.lows - shifts >= -1074)
    shifts *= lossless
    used = (a.facts[LARGEST] > 0) | (b.facts[LARGEST] > 0)
    if not used.any() or np.ptp(shifts[used]) <= 8:
        return None
    return shifts
