"""The first step: surveying the operands' lines, from which the primes are chosen.

The primes are enough only for the values that were surveyed. So a window that is read twice has digests, and a
difference between two readings is an error.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..arrays import Array, Shape, consecutive, split_range
from ..caching import cached
from ..numbers.embedding import Embedding, Kind
from ..numbers.factor import Factor, operand_changed
from ..numbers.float_factor import NotFinite
from ..numbers.prime_selection import PrimeSelector
from ..numbers.survey import Survey
from ..operands import digest
from .layout import Axis
from .problem import OperandSpec, Problem
from .regions import Region, Window

T = TypeVar("T")


def survey_windows(spec: OperandSpec, stacks: Iterable[range], lines: range, shape: Shape) -> Iterator[Window]:
    """Cover what this master holds of some lines with windows of at most `shape`, by the operand's own positions."""
    _, line_count, term_count = shape
    own_terms = range(spec.layout.terms.count(spec.all_terms))
    for stack in stacks:
        for some_lines in (some for run in spec.layout.lines.runs(lines) for some in split_range(run, line_count)):
            yield from (Window(stack, some_lines, terms) for terms in split_range(own_terms, term_count))


def survey_window(
    spec: OperandSpec, kind: Kind, window: Window, values: Array, by_term: bool, shifts: Array | None
) -> Survey:
    """Survey a private copy of a window. With `by_term`, its terms count as the lines."""
    axis = 3 - spec.axis if by_term else spec.axis
    return survey_factor(spec, window, kind.factor(spec.side, values, axis, private=True, shifts=shifts))


def survey_factor(spec: OperandSpec, window: Window, factor: Factor) -> Survey:
    try:
        return factor.survey
    except NotFinite as error:
        index, value = error.args
        place = spec.matrices.position(*np.add([span.start for span in spec.box(window)], index).tolist())
        cause = f"{spec.name}{place} is {value}, and only finite numbers have an exact product"
        remedy = 'replace it, for instance with numpy.nan_to_num, or pass nan_policy="propagate"'
        raise ValueError(f"{cause}; {remedy}") from None


class SurveySum:
    def __init__(self, by_term: bool) -> None:
        self._by_term = by_term
        # Both are keyed by the first matrix of a window, and then by its first line.
        self._surveys: defaultdict[int, dict[int, Survey]] = defaultdict(dict)
        self._digests: defaultdict[int, dict[int, Array]] = defaultdict(dict)

    def add(self, window: Window, survey: Survey | None, digests: Array | None) -> None:
        if survey is not None:
            row, start = self._surveys[window.stack.start], (window.terms if self._by_term else window.lines).start
            row[start] = row[start].merged(survey) if start in row else survey
        if digests is not None:
            sums, start = self._digests[window.stack.start], window.lines.start
            sums[start] = digest.add(sums[start], digests) if start in sums else digests

    @property
    def survey(self) -> Survey | None:
        return _joined(self._surveys, Survey.joined)

    @property
    def digests(self) -> Array | None:
        return _joined(self._digests, np.concatenate)


def _joined(pieces: Mapping[int, Mapping[int, T]], join: Callable[[list[T], int], T]) -> T | None:
    rows = [join([row[start] for start in sorted(row)], 1) for _, row in sorted(pieces.items())]
    return join(rows, 0) if rows else None


class DigestLog:
    """A digest log compares the readings of whole lines of one operand.

    Broadcasting gives a matrix several places in the stack, and it is read for each. So the digests of the lines are
    added up twice: with the weight of their own place, and with that of the matrix's next place. The two sums are equal
    if each matrix was the same in all its places, and they take no memory to speak of.
    """

    def __init__(self, spec: OperandSpec) -> None:
        self._spec, self._difference_of_sums, self._lines_summed = spec, 0, 0
        self._totals: dict[tuple[range, range], int] = {}

    def record(self, stack: range, lines: range, digests: Array) -> int:
        """Return the total digest of this master's part of some lines, or raise if the operand has changed."""
        matrices, total = self._spec.matrices, self._total(np.array(stack), lines, digests)
        if (stack, lines) not in self._totals:
            self._totals[stack, lines] = total
            self._lines_summed += len(stack) * len(lines)
            if matrices.is_repeated:
                total_of_next = self._total(matrices.next_repeats(stack), lines, digests)
                self._difference_of_sums = digest.sum_of_totals([self._difference_of_sums, total, -total_of_next])
        has_all_lines = self._lines_summed == math.prod(matrices.stack) * self._spec.layout.lines.length
        if self._totals[stack, lines] != total or (has_all_lines and self._difference_of_sums):
            raise operand_changed(self._spec.side)
        return total

    def _total(self, places: Array, lines: range, digests: Array) -> int:
        runs = list(filter(None, self._spec.layout.lines.runs(lines)))
        firsts = [places * self._spec.matrices.rows * self._spec.matrices.columns + run.start for run in runs]
        return digest.sum_of_totals(map(digest.total, (digests[:, x] for x in consecutive(map(len, runs))), firsts))


def window_digest(digests: Array) -> int:
    """Return one number for the digests of a window's lines. The numbers of windows with the same lines add up."""
    stack, lines = digests.shape
    return digest.total(digests, np.arange(stack) * lines) if digests.size else 0


@dataclass
class SurveyedLines:
    spec: OperandSpec
    stack: range
    lines: range
    #: The survey covers these lines on all masters. An embedding that is direct needs none.
    survey: Survey | None = None
    #: The digests cover this master's lines, unless nothing can change those unseen.
    digests: Array | None = None
    #: The survey was made with these balancing shifts of this master's terms.
    shifts: Array | None = None
    #: This is the total of the digests, which the totals of other lines can be added to.
    digest: int = 0

    def _matrices(self, stack: range) -> slice:
        return slice(stack.start - self.stack.start, stack.stop - self.stack.start)

    def survey_of(self, stack: range, lines: range, axis: Axis) -> Survey | None:
        """Return the survey of some lines in the segments that `axis` selects, in the lines' own order."""
        if self.survey is None or (stack == self.stack and lines == self.lines and len(axis.sizes) == 1):
            return self.survey
        return self.survey.select(self._matrices(stack), axis.whole().index_within(lines, self.lines, axis.selected))

    def survey_in_block_order(self, stack: range, lines: range) -> Survey | None:
        """Return the survey of this master's lines of a window. Padding is zeros, so any line's survey covers it."""
        axis, blocks = self.spec.layout.lines, self.spec.blocks[0]
        if self.survey is None or len(axis.selected) == 1:
            return self.survey_of(stack, lines, axis)
        index = np.zeros(axis.padded_count(lines, blocks), np.intp)
        index[axis.block_order(lines, blocks)] = np.r_[axis.whole().index_within(lines, self.lines, axis.selected)]
        return self.survey.select(self._matrices(stack), index)

    def shifts_in_block_order(self, stack: range, terms: range) -> Array | None:
        if self.shifts is None:
            return None
        axis = self.spec.layout.terms
        shifts = self.shifts[self._matrices(stack)][:, axis.index_within(terms, self.spec.all_terms)]
        return axis.in_block_order(shifts, 1, terms, self.spec.blocks[1])

    def digests_of(self, stack: range, lines: range) -> Array | None:
        if self.digests is None:
            return None
        return self.digests[self._matrices(stack)][:, self.spec.layout.lines.index_within(lines, self.lines)]

    def select(self, stack: range, lines: range) -> SurveyedLines:
        """Return what is known of fewer lines. This is for an operand that is not split among masters."""
        survey = self.survey_of(stack, lines, self.spec.layout.lines)
        shifts = None if self.shifts is None else self.shifts[self._matrices(stack)]
        return SurveyedLines(self.spec, stack, lines, survey, self.digests_of(stack, lines), shifts)


LinesOfBoth: TypeAlias = tuple[SurveyedLines, SurveyedLines]


def _surveys(lines: LinesOfBoth) -> list[Survey]:
    return [side.survey for side in lines if side.survey is not None]


def wants_balance(problem: Problem, lines: LinesOfBoth) -> bool:
    return problem.can_be_cut and len(surveys := _surveys(lines)) == 2 and problem.kind.wants_balance(*surveys)


def balanced(
    kind: Kind,
    lines: LinesOfBoth,
    survey_again: Callable[[bool, Array | None], LinesOfBoth],
    broadcast: Callable[[Any], Any] = lambda decision: decision,
) -> LinesOfBoth:
    """Return the lines surveyed with shifts of their terms if that narrows the product, and else as they are.

    `survey_again(by_term, shifts)` makes a pass over both operands. `broadcast` gives all masters one's decision.
    """
    if (shifts := broadcast(kind.shifts(*_surveys(survey_again(True, None))))) is None:
        return lines
    shifted = survey_again(False, shifts)
    is_narrower = kind.width(*_surveys(shifted)) < kind.width(*_surveys(lines))
    return shifted if broadcast(is_narrower) else lines


@cached
def prime_selector(problem: Problem, section: Region) -> PrimeSelector:
    return PrimeSelector(problem.scheme, problem.operation_for(section, problem.terms))


@cached
def direct_embedding(problem: Problem) -> Embedding | None:
    return problem.kind.direct(prime_selector(problem, problem.whole))


def embed(problem: Problem, lines: LinesOfBoth, selector: PrimeSelector) -> Embedding:
    """Choose the primes for a section of the result, from the surveys of its lines.

    The workers see the primes, so a secret operand counts as the widest of its type. They would also see a second
    round after leading bits, so a product with a secret has all bits at once.
    """
    kind, surveys = problem.kind, _surveys(lines)
    for side in problem.scheme.secrecy.sides if problem.scheme.is_secret else ():
        surveys[side] = kind.widest_survey(side, surveys[side].length)
        selector = selector._replace(allows_leading_bits=False)
    return kind.embed(surveys[0], surveys[1], selector)
