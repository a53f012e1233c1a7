"""A source of shares stands for one operand in one call. It surveys some lines, and encodes windows of them.

An operand is *streamed*: read for its survey, and again for each job, each time as a copy with digests. If one job will
do, it is *held* instead: read once, and not copied. `stored.py` has the third kind.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakMethod

import numpy as np

from ..arrays import Array, Shape, as_slice, even_spans, split_range
from ..codes.encoding import Encoder, has_one_share, new_cache_key
from ..codes.holdings import Holdings
from ..engine import steps, surveying
from ..engine.memory_model import survey_window_shape
from ..engine.plan import Plan
from ..engine.problem import Problem
from ..engine.regions import Window
from ..engine.resources import Access
from ..engine.steps import Section, WindowValues
from ..engine.surveying import DigestLog, SurveyedLines, SurveySum
from ..field.kernels import memory
from ..lazy import lazy
from ..numbers.embedding import Embedding
from ..numbers.factor import COPIED_ENTRIES, Factor
from ..numbers.prime_selection import PrimeSelector
from ..operands import digest
from ..operands.operand import Operand
from ..transports.interface import Transport
from .seats import Seats

_IN_MEMORY = Access()


class Pass(NamedTuple):
    window_bytes: int
    #: A direct embedding needs no survey.
    surveys: bool
    #: A private operand has digests only if they are asked for.
    digests: bool = False
    by_term: bool = False
    #: These are for the terms of all masters.
    shifts: Array | None = None


class EncodedWindow(NamedTuple):
    encoders: list[Encoder]
    digest: int | None = None
    #: The workers cache shares under these keys only while this window is in use.
    temporary_keys: Sequence[int] = ()


class ShareSource:
    """What any source offers. The defaults are for one whose shares are made anew in each call."""

    access = _IN_MEMORY
    entries_to_read = 0
    #: A source with a plan of its own made that when the process could allocate so much.
    free_memory: int | None = None
    #: Fixed shares were made before the other operand was known. So they have all bits, and are not balanced.
    is_fixed = False
    #: A source that holds all its lines has them here.
    factor: Factor | None = None
    #: A source whose shares stay on the workers says who has which, where each has one and where they are dealt.
    seats: Seats | None = None
    holdings: Holdings | None = None

    def held(self) -> ShareSource:
        return self

    def survey(self, stack: range, lines: range, how: Pass) -> SurveyedLines:
        raise NotImplementedError

    def selector(self, usual: PrimeSelector) -> PrimeSelector:
        return usual

    def lane_groups(self, embedding: Embedding, selector: PrimeSelector) -> tuple[Sequence[Embedding], Shape]:
        """Return the groups of lanes that each take a job, and how many lanes any cached shares have in each."""
        return (embedding,), ()

    def encode(self, groups: Sequence[Section], plan: Plan, window: Window, is_reused: bool) -> EncodedWindow:
        """If the next job has the same window, it `is_reused`."""
        raise NotImplementedError

    def keep_sketches(self, window: EncodedWindow) -> None:
        """Note that the check has passed over a window."""

    def read(self, window: Window) -> WindowValues:
        raise NotImplementedError

    def make_private(self) -> None:
        """Read from a copy of the whole operand from now on."""

    def end(self, succeeded: bool) -> None:
        """Note that the call is over, and whether all its jobs have `succeeded`."""


class StreamedSource(ShareSource):
    def __init__(
        self, problem: Problem, side: int, operand: Operand, transport: Transport, access: Access | None = None
    ) -> None:
        self._problem, self._transport, self.spec, self.operand = problem, transport, problem.specs[side], operand
        is_in_memory = isinstance(operand.source, np.ndarray)
        self.access = access or (_IN_MEMORY if is_in_memory else Access(WeakMethod(operand.reading_bytes)))
        self.entries_to_read = 0 if self.access.is_private else self.spec.matrices.entries

    def held(self) -> ShareSource:
        return HeldSource(self._problem, self.spec.side, self.operand, self._transport, self.access)

    def make_private(self) -> None:
        self.operand, self.access = _copied(self.operand), Access(is_private=True)

    @lazy
    def _digest_log(self) -> DigestLog:
        return DigestLog(self.spec)

    def survey(self, stack: range, lines: range, how: Pass) -> SurveyedLines:
        spec, own_terms, shifts = self.spec, self.spec.layout.terms, how.shifts
        if shifts is not None:
            shifts = shifts[:, own_terms.whole().index_within(spec.all_terms, spec.all_terms, own_terms.selected)]
        is_digested, total = how.digests or not self.access.is_private, SurveySum(how.by_term)
        shape = self._survey_window_shape(stack, lines, how.window_bytes)
        windows = surveying.survey_windows(spec, split_range(stack, shape[0]), lines, shape)
        for window in windows if is_digested or how.surveys else ():
            values, digests = self._copy(window, is_digested)
            survey = None
            if how.surveys:
                matrices = slice(window.stack.start - stack.start, window.stack.stop - stack.start)
                own_shifts = None if shifts is None else shifts[matrices, as_slice(window.terms)]
                survey = surveying.survey_window(spec, self._problem.kind, window, values, how.by_term, own_shifts)
            total.add(window, survey, digests)
        found = SurveyedLines(spec, stack, lines, total.survey, total.digests, shifts)
        if found.digests is not None:
            found.digest = self._digest_log.record(stack, lines, found.digests)
        return found

    def _survey_window_shape(self, stack: range, lines: range, most: int) -> Shape:
        spec, array = self.spec, self.operand.array
        shape = len(stack), spec.layout.lines.count(lines), spec.layout.terms.count(spec.all_terms)
        rows_are_contiguous = array is None or array.ndim < 2 or abs(array.strides[-1]) <= abs(array.strides[-2])
        terms_are_contiguous = rows_are_contiguous == (spec.axis == 2)
        return survey_window_shape(self._problem, spec.side, shape, lambda size, _: size <= most, terms_are_contiguous)

    def _copy(self, window: Window, is_digested: bool) -> tuple[Array, Array | None]:
        """Return values that nothing else can change, by the operand's own positions, and their lines' digests."""
        spec = self.spec
        values = spec.matrices.read(self.operand.read, spec.box(window), spec.dtype)
        values = values if self.access.is_private else memory.copy(values)
        return values, spec.line_digests(window, values) if is_digested else None

    def read(self, window: Window) -> WindowValues:
        spec, is_digested, rows, digests = self.spec, not self.access.is_private, [], []
        for lines in spec.layout.lines.runs(window.lines):
            term_runs = spec.layout.terms.runs(window.terms)
            copies = [self._copy(Window(window.stack, lines, terms), is_digested) for terms in term_runs]
            rows.append(memory.joined([values for values, _ in copies], spec.axis))
            if is_digested:
                digests.append(functools.reduce(digest.add, [found for _, found in copies if found is not None]))
        values = memory.joined(rows, 3 - spec.axis)
        return WindowValues(values, surveying.window_digest(np.concatenate(digests, 1)) if is_digested else None)

    def read_factor(self, section: Section, window: Window) -> tuple[Factor, int | None]:
        values, found = self.read(window)
        return steps.as_factor(section, self.spec.side, window, values), found

    def encode(self, groups: Sequence[Section], plan: Plan, window: Window, is_reused: bool) -> EncodedWindow:
        transport, scheme, encoders = self._transport, self._problem.scheme, list[Encoder]()
        factor, found = self.read_factor(groups[0], window)
        if len(groups) > 1:
            factor.snapshot()  # All lanes must have the residues of one matrix.
        allocate = transport.buffers.shares.empty if transport.buffers and plan.may_keep_buffers else None
        if scheme.dealt_to:  # A worker is seldom dealt one share again, but each task needs a side that is not split.
            is_reused = has_one_share(scheme, groups[0].lanes(window.stack).primes, self.spec.side)
        is_cached = is_reused and transport.is_remote and transport.can_cache
        for group in groups:
            key = new_cache_key() if is_cached else None
            encoder = steps.encode(group, self.spec.side, window, lambda: factor, key, plan.batch_bytes, allocate)
            _ = encoder.blocks  # The window is converted on this thread, and freed before the next is read.
            jobs = plan.jobs_per_step
            encoders += map(encoder.of_lanes, even_spans(len(encoder.lanes), jobs)) if jobs > 1 else [encoder]
        return EncodedWindow(encoders, found, [key for encoder in encoders for key in encoder.cache_keys])


class HeldSource(StreamedSource):
    factor: Factor

    def survey(self, stack: range, lines: range, how: Pass) -> SurveyedLines:
        spec, window = self.spec, Window(stack, lines, self.spec.all_terms)
        if window == spec.whole_matrix:
            values = self.operand.read_all().reshape(1, spec.matrices.rows, spec.matrices.columns)
        else:
            # A matrix that broadcasting repeats is read only once.
            operand = _copied(self.operand) if spec.matrices.is_repeated else self.operand
            (own_lines,), (terms,) = spec.layout.lines.runs(lines), spec.layout.terms.runs(window.terms)
            values = spec.matrices.read(operand.read, spec.box(Window(stack, own_lines, terms)), spec.dtype)
            values = steps.in_block_order(spec, window, values)
        # Copying a small window is cheaper than watching it for changes.
        is_private = self.access.is_private
        if values.size <= COPIED_ENTRIES and not is_private:
            values, is_private = memory.copy(values), True
        self.factor = factor = self._problem.kind.factor(spec.side, values, spec.axis, private=is_private)
        return SurveyedLines(spec, stack, lines, surveying.survey_factor(spec, window, factor) if how.surveys else None)

    def read_factor(self, section: Section, window: Window) -> tuple[Factor, int | None]:
        return self.factor, None

    def read(self, window: Window) -> WindowValues:
        return WindowValues(self.factor.values[(slice(None),) * self.spec.axis + (as_slice(window.terms),)])


def _copied(operand: Operand) -> Operand:
    return replace(operand, source=memory.copy(operand.read_all()))
