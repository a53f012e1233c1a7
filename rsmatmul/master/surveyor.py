"""Finding out from the data what a plan needs to know: the surveys of a section's lines, and from those its primes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..arrays import Array, Shape, split_range
from ..engine import surveying
from ..engine.plan import Outline, Plan, make_outline, make_plan
from ..engine.regions import Region
from ..engine.steps import Section
from ..engine.surveying import LinesOfBoth, SurveyedLines
from ..numbers.embedding import Embedding
from ..numbers.prime_selection import PrimeSelector
from ..operands import digest
from .call import Call
from .sources import Pass, ShareSource


class PlannedSection(NamedTuple):
    section: Section
    plan: Plan
    sources: tuple[ShareSource, ShareSource]
    #: Each group of lanes takes a job of its own. Nearly always all lanes are one group.
    groups: Sequence[Section]


class Surveyor:
    """It keeps each operand's last lines, since the next section or round may need the same ones."""

    def __init__(self, call: Call) -> None:
        self._call, self._problem, self._direct = call, call.problem, surveying.direct_embedding(call.problem)
        self.outline = self.make_outline()
        self._pass = Pass(self.outline.survey_bytes, surveys=self._direct is None)
        self._last_lines: list[SurveyedLines | None] = [None, None]
        self._held: tuple[tuple[ShareSource, ShareSource], LinesOfBoth] | None = None
        self._last_section: Region | None = None

    def make_outline(self) -> Outline:
        return make_outline(self._problem, self._call.resources())

    def plan(self, region: Region, exact: bool) -> PlannedSection:
        """Plan a section. Its lines are held if one job will do, and else they are streamed."""
        self._call.statistics.enter("convert")
        if region != self._last_section:
            self._last_section, self._held = region, None
            if self.outline.may_hold:
                self._hold(region)
        planned = self._held and self._planned(region, *self._held, exact, is_held=True)
        if not planned:
            self._held = None  # The held windows are freed before others are read.
            planned = self._planned(region, self._call.sources, self._stream(region), exact, is_held=False)
            assert planned is not None
        embedding, (a, b) = planned.section.embedding, planned.sources
        # Whether a secret's product overflows must not decide whether the workers get their tasks.
        if a.factor and b.factor and not self._problem.scheme.is_secret:
            embedding.check_overflow_early(a.factor, b.factor)
        if embedding.uses_leading_bits and self.outline.is_tight:
            self._refuse_if_too_wide(region, planned.section.lines)
        return planned

    def _hold(self, region: Region) -> None:
        a, b = self._call.sources[0].held(), self._call.sources[1].held()
        rows, columns = self._problem.lines(region)
        lines = a.survey(region.stack, rows, self._pass), b.survey(region.stack, columns, self._pass)
        if a.is_fixed or not surveying.wants_balance(self._problem, lines):
            self._held = (a, b), lines

    def _planned(
        self, region: Region, sources: tuple[ShareSource, ShareSource], lines: LinesOfBoth, exact: bool, is_held: bool
    ) -> PlannedSection | None:
        problem, selector = self._problem, self._selector(region, exact)
        embedding = self._direct or self._embed(lines, selector)
        groups, stored_lanes = sources[0].lane_groups(embedding, selector)
        plan = self._make_plan(region, embedding, stored_lanes, is_held)
        sections = [Section(problem, group, lines) for group in groups]
        return None if plan is None else PlannedSection(Section(problem, embedding, lines), plan, sources, sections)

    def _selector(self, region: Region, exact: bool) -> PrimeSelector:
        call, scheme = self._call, self._problem.scheme
        needed = 1 if call.options.retries or scheme.dealt_to else scheme.min_results
        kernels = () if self._direct else call.session.kernels(scheme.workers, needed, call.deadline)
        _, operation, *_ = surveying.prime_selector(self._problem, region)
        usual = PrimeSelector(scheme, operation, not exact, (), 0, call.transport.is_remote, kernels, len(region.stack))
        return call.sources[0].selector(call.sources[1].selector(usual))

    def _embed(self, lines: LinesOfBoth, selector: PrimeSelector) -> Embedding:
        return surveying.embed(self._problem, lines, selector)

    def _make_plan(self, region: Region, embedding: Embedding, stored_lanes: Shape, is_held: bool) -> Plan | None:
        return make_plan(self.outline, region, embedding, stored_lanes, is_held)

    def check_all_sections(self) -> None:
        """Raise before any work for an entry that is not valid, or for numbers too wide, in whatever section.

        A secret needs this, since a call that failed later would tell the workers where that entry is.
        """
        if self.outline.section_count > 1 and (self._problem.scheme.is_secret or self.outline.is_tight):
            for region in self.outline.sections():
                self._refuse_if_too_wide(region, self._stream(region))

    def _refuse_if_too_wide(self, region: Region, lines: LinesOfBoth) -> None:
        embedding = self._direct or surveying.embed(self._problem, lines, self._selector(region, exact=True))
        make_plan(self.outline, region, embedding, (), is_held=False)

    def _stream(self, region: Region) -> LinesOfBoth:
        """Survey a section's lines a window at a time, and balance them if that narrows their product."""
        rows, columns = self._problem.lines(region)
        lines = self._lines(0, region.stack, rows, self._pass), self._lines(1, region.stack, columns, self._pass)
        may_balance = self.outline.may_balance and not self._call.sources[0].is_fixed
        if not (may_balance and surveying.wants_balance(self._problem, lines)):
            return lines

        def survey_again(by_term: bool, shifts: Array | None) -> LinesOfBoth:
            how = self._pass._replace(by_term=by_term, shifts=shifts)
            return self._survey(0, region.stack, rows, how), self._survey(1, region.stack, columns, how)

        return surveying.balanced(self._problem.kind, lines, survey_again, self._agreed)

    def _agreed(self, decision: object) -> object:
        return decision

    def _lines(self, side: int, stack: range, lines: range, how: Pass) -> SurveyedLines:
        found = self._last_lines[side]
        if found is None or (found.stack, found.lines) != (stack, lines):
            self._last_lines[side] = found = None  # The last ones are freed before the next are made.
            self._last_lines[side] = found = self._survey(side, stack, lines, how)
        return found

    def _survey(self, side: int, stack: range, lines: range, how: Pass) -> SurveyedLines:
        return self._call.sources[side].survey(stack, lines, how)

    def digests(self) -> list[int]:
        """Return the digest of all that this master holds of a, and that of b. The first section is read last."""
        whole, sizes, totals = self._problem.whole, self.outline.section_sizes, []
        self._call.statistics.enter("convert")
        for side, span, size in ((0, whole.rows, sizes.rows), (1, whole.columns, sizes.columns)):
            sections = reversed([*itertools.product(split_range(whole.stack, sizes.stack), split_range(span, size))])
            how = self._pass._replace(digests=True)
            totals.append(digest.sum_of_totals([self._lines(side, *lines, how).digest for lines in sections]))
        return totals
