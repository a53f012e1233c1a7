"""This module plans a section on a master: it surveys the lines, and chooses the primes and the size of the jobs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from ..arrays import Array, split_range
from ..engine import surveying
from ..engine.regions import Region, Sizes
from ..engine.statistics import Statistics
from ..engine.steps import SectionPlan
from ..engine.surveying import LinesOfBoth, SurveyedLines
from ..numbers.embedding import Embedding
from ..operands import digest
from . import collectives
from .call import Call
from .reading import HeldLines
from .sizing import Sizing, Tiling


class SectionPlanner:
    """A planner keeps each operand's last lines, since the next section or round may need the same ones."""

    def __init__(self, call: Call, sizing: Sizing, statistics: Statistics) -> None:
        self._call, self._problem, self._group = call, call.problem, call.context.group
        self._sizing, self._statistics = sizing, statistics
        self._direct = surveying.direct_embedding(call.problem)
        self._section: Region | None = None
        self._held: tuple[HeldLines, HeldLines] | None = None
        self._has_streamed = False
        self._streamed: list[SurveyedLines | None] = [None, None]

    def plan(self, section: Region, exact: bool) -> tuple[SectionPlan, Tiling]:
        """Plan a section. Its lines are held if one job will do on every master, and else they are streamed."""
        lines: LinesOfBoth | None = self._hold(section)
        tiling = None
        if lines is not None:
            embedding = self._embed(section, lines, exact)
            tiling = self._sizing.one_job(embedding, section, is_held=True)
        if lines is None or tiling is None:
            lines = None  # The held windows are freed before others are read.
            lines = self.stream(section)
            embedding = self._embed(section, lines, exact)
            tiling = self._sizing.tiling(embedding, section)
        if self._group.others:
            own_sizes, tiling = tiling.sizes, self._smallest_tiling(tiling)
            if self._held is not None and tiling.sizes != own_sizes:
                lines = self.stream(section)
        # Whether a secret's product overflows must not decide whether the workers get their tasks.
        if self._held is not None and self._call.cache is None and not self._problem.scheme.is_secret:
            embedding.check_overflow_early(self._held[0].factor, self._held[1].factor)
        return SectionPlan(self._problem, embedding, lines), tiling

    def _embed(self, section: Region, lines: LinesOfBoth, exact: bool) -> Embedding:
        """Choose a section's primes. The choice depends on the processor, so all masters take master 0's."""
        if self._direct is not None:
            return self._direct
        return self._group.broadcast(self._own_embedding(section, lines, exact))

    def _own_embedding(self, section: Region, lines: LinesOfBoth, exact: bool) -> Embedding:
        if self._direct is not None:
            return self._direct
        (transport, session, _), options, scheme = self._call.context, self._call.options, self._problem.scheme
        deadline = self._statistics.began + (options.timeout or math.inf)
        session.await_kernels(scheme.workers, 1 if options.retries else scheme.min_results, deadline)
        selector = surveying.prime_selector(self._problem, section)._replace(
            allows_leading_bits=not exact,
            preferred=self._call.cache.primes if self._call.cache else (),
            for_any_right=self._sizing.only_stores,
            is_remote=transport.is_remote,
            kernels=tuple([name for name in transport.kernels()[: scheme.workers] if name is not None]),
        )
        return surveying.embed(self._problem, lines, selector)

    def _smallest_tiling(self, own: Tiling) -> Tiling:
        """Return the tiling that fits on every master."""
        tilings = self._group.allgather(own)
        sizes = Sizes(*map(min, zip(*(tiling.sizes for tiling in tilings), strict=True)))
        return own._replace(sizes=sizes, jobs_at_once=max(tiling.jobs_at_once for tiling in tilings))

    def check_all_sections(self, sizes: Sizes) -> None:
        """Raise before any work for an entry that is not valid, or for numbers too wide, in whatever section.

        A secret needs this, since a call that failed later would tell the workers where that entry is.
        """
        for section in self._problem.whole.split(sizes):
            self.refuse_if_too_wide(section, self.stream(section))

    def refuse_if_too_wide(self, section: Region, lines: LinesOfBoth) -> None:
        """Raise before any work if the budget has no room for all bits of a section's numbers."""
        self._sizing.smallest_job(self._own_embedding(section, lines, exact=True), section)

    def _hold(self, section: Region) -> tuple[HeldLines, HeldLines] | None:
        """Read a section's lines whole, unless that cannot pay."""
        surveyed = self._direct is None
        if section != self._section:
            self._section, self._held, self._has_streamed = section, None, False
        if self._has_streamed or (surveyed and self._group.others):
            return None
        if self._held is None and self._sizing.may_hold(section):
            with self._statistics.stage("convert"):
                left, right = (
                    reader.hold(section.stack, self._problem.window(side, section, range(0)).lines, surveyed)
                    for side, reader in enumerate(self._call.readers)
                )
            if not self._wants_balance((left, right)):
                self._held = left, right
        return self._held

    def stream(self, section: Region) -> LinesOfBoth:
        """Survey a section's lines a window at a time, and balance them if that narrows their product."""
        self._held, self._has_streamed = None, True
        with self._statistics.stage("convert"):
            lines = self._lines(0, section.stack, section.rows), self._lines(1, section.stack, section.columns)
            if not self._wants_balance(lines):
                return lines
            terms = len(section.stack) * sum(self._problem.layout.a.terms.sizes)
            if not all(self._group.allgather(self._sizing.has_room_for_lines(2 * terms))):
                return lines

            def survey_again(by_term: bool, shifts: Array | None) -> LinesOfBoth:
                left, right = (self._pass_over(side, *lines[side].span, by_term, shifts) for side in (0, 1))
                return left, right

            return surveying.balanced(self._problem.kind, lines, survey_again, self._group.broadcast)

    def _wants_balance(self, lines: LinesOfBoth) -> bool:
        """Tell whether to try balancing, which a stored operand cannot have, since its shares cannot change."""
        return self._call.cache is None and surveying.wants_balance(self._problem, lines)

    def _lines(self, side: int, stack: range, lines: range, digested: bool = False) -> SurveyedLines:
        """Return some streamed lines of one operand, which are read only if they are not the last ones."""
        found = self._streamed[side]
        if found is None or found.span != (stack, lines):
            self._streamed[side] = found = None  # The last ones are freed before the next are made.
            self._streamed[side] = found = self._pass_over(side, stack, lines, digested=digested)
        return found

    def _pass_over(
        self,
        side: int,
        stack: range,
        lines: range,
        by_term: bool = False,
        shifts: Array | None = None,
        digested: bool = False,
    ) -> SurveyedLines:
        reader, window_bytes, surveyed = self._call.readers[side], self._sizing.survey_bytes, self._direct is None
        own = reader.stream(
            stack, lines, window_bytes, surveyed=surveyed, digested=digested, by_term=by_term, shifts=shifts
        )
        return collectives.allgather_survey(self._group, own, by_term)

    def digests(self, section_sizes: Sizes) -> Iterator[int]:
        """Yield the digest of all that this master holds of a, and then of b. The first section is read last."""
        whole = self._problem.whole
        for side, span, size in ((0, whole.rows, section_sizes.rows), (1, whole.columns, section_sizes.columns)):
            sections = list(itertools.product(split_range(whole.stack, section_sizes.stack), split_range(span, size)))
            with self._statistics.stage("convert"):
                for stack, lines in reversed(sections):
                    self._lines(side, stack, lines, digested=True)
            totals = self._call.readers[side].digest_log.totals
            yield digest.sum_of_totals([totals[section] for section in sections])
