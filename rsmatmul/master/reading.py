"""This module reads an operand: first all terms of some lines, to survey them, and then one window for each job.

If one job will do, the window is read once and *held*. Otherwise the lines are *streamed*, and so read more than once.
Each reading is then a copy with digests.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, Shape, as_slice, split_range
from ..engine.memory_model import survey_window_shape
from ..engine.problem import Problem
from ..engine.regions import Window
from ..engine.steps import WindowValues, in_block_order
from ..engine.surveying import (
    DigestLog,
    SurveyedLines,
    SurveySum,
    survey_factor,
    survey_window,
    survey_windows,
    window_digest,
)
from ..lazy import lazy
from ..numbers.factor import COPIED_ENTRIES, Factor
from ..numbers.survey import Survey
from ..operands import digest
from ..operands.operand import Operand
from .spill import SpillCache

#: A window that is surveyed takes this many bytes: enough to outweigh the calls, and few enough to stay in cache.
SURVEY_BYTES = 4 << 20


class Reader:
    """A reader reads what this master holds of one operand."""

    def __init__(self, problem: Problem, side: int, operand: Operand) -> None:
        self._problem = problem
        self.spec, self.operand = problem.specs[side], operand
        #: Nothing else can reach a private operand, so it cannot change.
        self.is_private = False
        #: A stored operand is surveyed only once for each kind of number, and its surveys are kept here.
        self.cached_surveys: SpillCache | None = None

    @lazy
    def digest_log(self) -> DigestLog:
        """Return the log of the digests of all lines that were streamed."""
        return DigestLog(self.spec)

    @property
    def copies_in_reading(self) -> int:
        """Return how many arrays of a window's size are held while it is read and put in the order of its blocks."""
        is_reordered = not all(axis.is_one_segment for axis in self.spec.layout)
        return (self.operand.array is None) + 2 * (not self.spec.matrices.gives_views) + is_reordered

    def reading_bytes(self, shape: Shape) -> int:
        """Return the bytes that the operand takes to give a window (matrices, lines, terms), beside the window."""
        return self.operand.reading_bytes(self.spec.stored_shape(*shape))

    def make_private(self) -> None:
        """Read from a copy of the whole operand from now on."""
        self.operand = replace(self.operand, source=np.array(self.operand.read_all()))
        self.is_private = True

    def hold(self, stack: range, lines: range, surveyed: bool) -> HeldLines:
        """Read some lines once, for a single job. A stored operand that has its survey is read only when needed."""
        window = Window(stack, lines, self.spec.all_terms)
        held = HeldLines(self.spec, stack, lines, read_factor=partial(self._read_factor, window))
        if surveyed:
            held.survey = self._cached_survey(stack, lines) or survey_factor(self.spec, window, held.factor)
            self._cache_survey(held)
        return held

    def _read_factor(self, window: Window) -> Factor:
        """Read a window that gets no digests. A matrix that broadcasting repeats is read only once."""
        spec, operand = self.spec, self.operand
        if spec.matrices.is_repeated:
            operand = replace(operand, source=np.array(operand.read_all()))
        (lines,), (terms,) = spec.layout.lines.runs(window.lines), spec.layout.terms.runs(window.terms)
        values = spec.matrices.read(operand.read, spec.box(Window(window.stack, lines, terms)), spec.dtype)
        values = in_block_order(spec, window, values)
        # Copying a small window is cheaper than watching it for changes.
        is_copied = values.size <= COPIED_ENTRIES and not self.is_private
        values = np.array(values) if is_copied else values
        return self._problem.kind.factor(spec.side, values, spec.axis, private=is_copied or self.is_private)

    def stream(
        self,
        stack: range,
        lines: range,
        window_bytes: int,
        *,
        surveyed: bool,
        digested: bool = False,
        by_term: bool = False,
        shifts: Array | None = None,
    ) -> SurveyedLines:
        """Pass over what this master holds of some lines. A private operand has digests only if it is `digested`.

        The survey covers only this master's part. `shifts` are for the terms of all masters.
        """
        spec, own_terms = self.spec, self.spec.layout.terms
        if shifts is not None:
            shifts = shifts[:, own_terms.whole().index_within(spec.all_terms, spec.all_terms, own_terms.selected)]
        digested = digested or not self.is_private
        if not digested and ((cached := self._cached_survey(stack, lines)) or not surveyed):
            return SurveyedLines(spec, stack, lines, cached)

        shape = self._survey_window_shape(stack, lines, window_bytes)
        total = SurveySum(by_term)
        for window in survey_windows(spec, split_range(stack, shape[0]), lines, shape):
            values, digests = self._copy(window, digested)
            survey = None
            if surveyed:
                matrices = slice(window.stack.start - stack.start, window.stack.stop - stack.start)
                window_shifts = None if shifts is None else shifts[matrices, as_slice(window.terms)]
                survey = survey_window(spec, self._problem.kind, window, values, by_term, window_shifts)
            total.add(window, survey, digests)
        streamed = SurveyedLines(spec, stack, lines, total.survey, total.digests, shifts)
        if streamed.digests is not None:
            self.digest_log.record(stack, lines, streamed.digests)
        self._cache_survey(streamed)
        return streamed

    def _survey_window_shape(self, stack: range, lines: range, window_bytes: int) -> Shape:
        spec, array = self.spec, self.operand.array
        shape = len(stack), spec.layout.lines.count(lines), spec.layout.terms.count(spec.all_terms)
        rows_are_contiguous = array is None or array.ndim < 2 or abs(array.strides[-1]) <= abs(array.strides[-2])
        terms_are_contiguous = rows_are_contiguous == (spec.axis == 2)
        return survey_window_shape(
            self._problem, spec.side, shape, lambda size, _: size <= window_bytes, terms_are_contiguous
        )

    def _cached_survey(self, stack: range, lines: range) -> Survey | None:
        if self.cached_surveys is None:
            return None
        survey: Survey | None = self.cached_surveys.get((type(self._problem.kind), stack, lines))
        return survey

    def _cache_survey(self, lines: SurveyedLines) -> None:
        if self.cached_surveys is not None and lines.survey is not None:
            self.cached_surveys.add((type(self._problem.kind), *lines.span), lines.survey, lines.survey.facts.nbytes)

    def _copy(self, window: Window, digested: bool) -> tuple[Array, Array | None]:
        """Return values that nothing else can change, by the operand's own positions, and their lines' digests."""
        spec = self.spec
        values = spec.matrices.read(self.operand.read, spec.box(window), spec.dtype)
        if not self.is_private:
            values = np.array(values)
        return values, spec.line_digests(window, values) if digested else None

    def read(self, window: Window) -> WindowValues:
        """Return this master's part of a window of streamed lines, with its segments side by side."""
        spec, digested = self.spec, not self.is_private
        rows, digests = [], []
        for lines in spec.layout.lines.runs(window.lines):
            term_runs = spec.layout.terms.runs(window.terms)
            copies = [self._copy(Window(window.stack, lines, terms), digested) for terms in term_runs]
            rows.append(_side_by_side([values for values, _ in copies], spec.axis))
            if digested:
                digests.append(functools.reduce(digest.add, [found for _, found in copies if found is not None]))
        values = _side_by_side(rows, 3 - spec.axis)
        return WindowValues(values, window_digest(_side_by_side(digests, 1)) if digested else None)

    def read_rows(self, window: Window, places: Array) -> Array:
        """Copy some rows of this master's part of a window of a stored matrix. They are given by their places in it."""
        matrix, (lines, terms) = self.operand.read_all(), self.spec.layout
        rows = np.concatenate([np.arange(run.start, run.stop) for run in lines.runs(window.lines)])[places]
        return _side_by_side([matrix[rows, as_slice(run)] for run in terms.runs(window.terms)], 1)[None]


@dataclass(kw_only=True)
class HeldLines(SurveyedLines):
    """Held lines are read once, as the factor of a single job."""

    read_factor: Callable[[], Factor]

    @lazy
    def factor(self) -> Factor:
        """Return the lines with all their terms, in the order of the blocks."""
        return self.read_factor()


def _side_by_side(arrays: list[Array], axis: int) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
