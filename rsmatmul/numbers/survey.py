from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from ..arrays import Array, Piece, even_spans, matrix_pieces
from ..field.kernels.conversion.converter import LARGEST, SQUARES, UNIT, lines_of, no_facts
from ..lazy import lazy
from ..runtime import threads
from .pieces import FEWEST_LINES, most_lines

# Under nan_policy="propagate" a fourth row of facts marks lines with NaN or infinity. The other rows then cover the
# finite entries.
MARK = 3
HAS_NAN, HAS_INFINITY = 1, 2

# While a line's largest entry is within this factor of 1, its squares neither overflow nor lose 2^-100 by underflow.
_SQUARABLE_BITS = 450
_SQUARABLE = 2.0**_SQUARABLE_BITS

# `gather` uses threads from this many entries on, and may then take `COPIED_BYTES`.
WORTH_THREADS = COPIED_BYTES = 1 << 20


def _add(facts: Array, more: Array) -> None:
    with np.errstate(all="ignore"):
        np.maximum(facts[LARGEST], more[LARGEST], out=facts[LARGEST])
        np.minimum(facts[UNIT], more[UNIT], out=facts[UNIT])
        facts[SQUARES] += more[SQUARES]
        np.maximum(facts[MARK:], more[MARK:], out=facts[MARK:])


class Survey:
    """A survey has facts for each (stack, line), over all components. They take 24 bytes a line, or 32 with marks."""

    def __init__(self, facts: Array, length: int, big_bits: int = 0) -> None:
        self.facts, self.shape = facts, facts.shape[1:]
        #: This is at least the number of real numbers in a line: its terms times their components.
        self.length = length
        #: Python integers past int64 are left out of the facts. They are below 2 to this power.
        self.big_bits = big_bits
        #: These widths were computed from this survey, by scaling. A stored operand's are computed once.
        self.widths: dict[Hashable, float] = {}
        # This is twice the most, relatively, by which roundings move a sum of squares.
        self._drift = (length + 4) * 2.0**-51
        # This is the margin for log2 of a norm. Its constant allows for the roundings of logarithms and their sums.
        self._log_slack = 2 * self._drift + 2.0**-16

    def __reduce__(self) -> tuple[type[Survey], tuple[Array, int, int]]:
        """Pickle only what two workers' surveys are compared by."""
        return Survey, (self.facts, self.length, self.big_bits)

    @classmethod
    def of_one_line(cls, length: int, largest: float, unit: float = 1, mark: int = 0) -> Survey:
        if isinstance(largest, int) and largest > 1 << 64:
            return cls(no_facts(1, 1), length, big_bits=largest.bit_length())
        facts = no_facts(1, 1, MARK + 1)
        facts[LARGEST], facts[UNIT], facts[MARK] = float(largest), unit, mark
        facts[SQUARES] = max(length, 1) * float(largest) * float(largest)
        return cls(facts, length)

    def merged(self, other: Survey) -> Survey:
        _add(facts := self.facts.copy(), other.facts)
        return Survey(facts, self.length + other.length, max(self.big_bits, other.big_bits))

    def select(self, stack: slice, lines: slice | Array) -> Survey:
        facts = self.facts[:, stack, lines]
        is_all = facts.size == self.facts.size and isinstance(lines, slice)
        return self if is_all else Survey(facts, self.length, self.big_bits)

    @staticmethod
    def joined(surveys: Sequence[Survey], axis: int) -> Survey:
        facts = np.concatenate([survey.facts for survey in surveys], axis + 1)
        return Survey(facts, max(survey.length for survey in surveys), max(survey.big_bits for survey in surveys))

    def chunks(self) -> Iterable[Survey]:
        """Return the lines a few at a time, so that what is computed for each takes little memory."""
        if 0 < math.prod(self.shape) <= FEWEST_LINES:
            return [self]
        return itertools.starmap(self.select, matrix_pieces(self.shape, most_lines()) if self.facts.size else ())

    @lazy
    def top_exponents(self) -> Array:
        """Return for each line the power of two that its entries are below, as an exponent. It is 0 for zeros."""
        return np.asarray(np.frexp(self.facts[LARGEST])[1])

    @lazy
    def low_exponents(self) -> Array:
        """Return the exponent of each line's lowest set bit. It is 0 for a line of zeros, and for integers."""
        return np.asarray(np.frexp(np.where(self.facts[UNIT] == np.inf, 1.0, self.facts[UNIT]))[1] - 1)

    @property
    def marks(self) -> Array | None:
        return self.facts[MARK] if len(self.facts) > MARK else None

    @lazy
    def worst_mark(self) -> int:
        return 0 if self.marks is None else int(self.marks.max(initial=0))

    @property
    def log_norms(self) -> Array:
        """Return an upper bound on log2 of each line's Euclidean norm, also for lines that this survey `covers`.

        By Cauchy-Schwarz, the product of two norms bounds every entry of a product or a convolution.
        """
        largest, log_root = self.facts[LARGEST], math.log2(max(self.length, 1)) / 2
        with np.errstate(all="ignore"):
            logs: Array = np.log2(self.facts[SQUARES]) / 2
            if np.maximum.reduce(abs(self.top_exponents), None, initial=0) >= _SQUARABLE_BITS:
                extreme = (largest > _SQUARABLE) | (largest < 1 / _SQUARABLE)
                logs[extreme] = np.log2(largest[extreme]) + log_root
        if self.big_bits:
            logs = np.maximum(logs, max(self.big_bits, 64) + log_root)
        logs += self._log_slack
        return logs

    @property
    def largest_log_norm(self) -> float:
        largest, _, squares = self.facts[:MARK].max(axis=(1, 2), initial=0).tolist()
        # Lines whose squares underflowed are too short to matter beside such a one.
        if _SQUARABLE**-0.5 < largest < _SQUARABLE and not self.big_bits:
            return math.log2(squares) / 2 + self._log_slack
        return max((float(lines.log_norms.max()) for lines in self.chunks()), default=-math.inf)

    def covers(self, other: Survey) -> bool:
        """Tell whether the bounds that follow from this survey hold for another of the same lines and length."""
        with np.errstate(all="ignore"):
            for mine, theirs in zip(self.chunks(), other.chunks(), strict=True):
                fits = theirs.facts[LARGEST] <= mine.facts[LARGEST]
                fits &= theirs.facts[UNIT] >= mine.facts[UNIT]
                fits &= theirs.facts[SQUARES] <= mine.facts[SQUARES] * (1 + self._drift) + 2.0**-1000
                if not fits.all():
                    return False
        return other.big_bits <= self.big_bits


def gather(
    facts: Array, axis: int, all_pieces: Sequence[Piece], work: Callable[[Piece, Array], None], count: int
) -> None:
    """Let `work` add each piece to the facts of its lines, on `count` threads. The sums do not depend on `count`."""
    entries = math.prod([span.stop for span in all_pieces[-1]]) if all_pieces else 0

    def in_turn(own_facts: Array, some: Sequence[Piece]) -> None:
        for piece in some:
            work(piece, own_facts[:, *lines_of(piece, axis)])

    if entries < WORTH_THREADS:
        in_turn(facts, all_pieces)
        return
    # Pieces that add to the same facts run in turn. Where lines are few, copies of the facts let more run at once.
    copies = [facts] + [no_facts(*facts.shape[1:]) for _ in range(min(COPIED_BYTES // facts.nbytes, 15))]
    sharing: dict[tuple[int, int], list[Piece]] = {}
    for piece in all_pieces:
        matrices, lines = lines_of(piece, axis)
        sharing.setdefault((matrices.start, lines.start), []).append(piece)
    runs = [(i, x[span]) for x in sharing.values() for i, span in enumerate(even_spans(len(x), len(copies)))]
    threads.for_each(lambda run: in_turn(copies[run[0]], run[1]), runs, count)
    for copy in copies[1:]:
        _add(facts, copy)
