"""The first look at the operands, from which the primes are chosen."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.typing import Key

from ..engine.shapes import as_slice
from ..engine.tiling import cut
from ..field.elementwise import Array
from ..numbers.survey import Survey
from ..operands import digest
from .ballot import Ballot
from .crew import Try
from .setting import Setting
from .sizing import Sizing
from .steps import Surveyed, Surveying


@dataclass
class Lines:
    """All that the client knows of an operand: for each matrix and line, a digest and perhaps a survey."""

    digests: Array
    survey: Survey | None = None

    def survey_of(self, stack: range, lines: range) -> Survey | None:
        return self.survey and self.survey.select(as_slice(stack), as_slice(lines))


class _WindowSurvey:
    def __init__(
        self, setting: Setting, step: Surveying, needs: list[Key], deliver: Callable[[Surveyed], None]
    ) -> None:
        self._ballot = Ballot(setting.crew, f"surveying {'ab'[step.window.side]}", setting.options.retries)
        self._step, self._needs, self._deliver = step, needs, deliver

    def advance(self) -> bool:
        ballot = self._ballot
        if not ballot.advance(lambda worker: Try(self._step, worker, self._needs, ballot.hear)):
            return False
        assert isinstance(ballot.agreed, Surveyed)
        self._deliver(ballot.agreed)
        return True


class Surveyor:
    def __init__(self, setting: Setting, sizing: Sizing) -> None:
        self._setting, self._sizing = setting, sizing

    def digests(self) -> list[Lines]:
        """For an embedding that needs no survey."""
        return self._pass_over(surveyed=False)

    def balanced(self) -> tuple[list[Lines], Array | None]:
        """Both operands' surveys, and the shifts of the terms that they were made with, if those narrow the product."""
        kind, plain = self._setting.kind, self._pass_over()
        if not kind.wants_balance(*surveys_of(plain)):
            return plain, None
        shifts = kind.shifts(*surveys_of(self._pass_over(by_lines=False)))
        if shifts is None:
            return plain, None
        shifted = self._pass_over(shifts=shifts)
        is_narrower = kind.width(*surveys_of(shifted)) < kind.width(*surveys_of(plain))
        return (shifted, shifts) if is_narrower else (plain, None)

    def _pass_over(self, surveyed: bool = True, by_lines: bool = True, shifts: Array | None = None) -> list[Lines]:
        setting, whole = self._setting, self._setting.whole
        found = [Lines(np.zeros((setting.shapes.stack, count), np.int64)) for count in (whole.rows, whole.columns)]
        # For each operand, by the first matrix and then the first line of each piece.
        pieces: list[dict[int, dict[int, Survey]]] = [{}, {}]

        def take_in(side: int, stack: range, lines: range, terms: range, claim: Surveyed) -> None:
            digests = found[side].digests[as_slice(stack), as_slice(lines)]
            digests[...] = digest.add(digests, claim.digests)
            if claim.survey is not None:
                row, start = pieces[side].setdefault(stack.start, {}), (lines if by_lines else terms).start
                row[start] = row[start].merged(claim.survey) if start in row else claim.survey

        def works(side: int) -> Iterator[_WindowSurvey]:
            matrices, line_count, term_count = self._sizing.survey_window(side)
            line_spans = cut(range(found[side].digests.shape[1]), line_count)
            for box in itertools.product(setting.stacks(matrices), line_spans, cut(range(whole.terms), term_count)):
                window, needs = setting.window(side, *box)
                own_shifts = shifts_of(shifts, window.stack, window.terms)
                step = Surveying(window, setting.kind if surveyed else None, by_lines, own_shifts)
                yield _WindowSurvey(setting, step, needs, partial(take_in, side, *box))

        setting.crew.see_through(itertools.chain(works(0), works(1)), lambda: len(setting.crew.members) + 1)
        for name, matrices, lines in zip("ab", setting.shapes, found, strict=False):
            repeats = matrices.next_repeats(range(setting.shapes.stack)) if matrices.is_repeated else slice(None)
            if not np.array_equal(lines.digests, lines.digests[repeats]):  # a broadcast matrix is read for each place
                raise changed(name)
        for lines, by_stack in zip(found, pieces, strict=True) if surveyed else ():
            rows = [Survey.joined([row[start] for start in sorted(row)], 1) for _, row in sorted(by_stack.items())]
            lines.survey = Survey.joined(rows, 0)
        return found


def changed(name: str) -> ValueError:
    """The error for two readings of an operand that differ."""
    return ValueError(f"{name} changed while it was read; persist it, or keep others from writing to {name}")


def shifts_of(shifts: Array | None, stack: range, terms: range) -> Array | None:
    return None if shifts is None else shifts[as_slice(stack), as_slice(terms)]


def surveys_of(both: list[Lines]) -> tuple[Survey, Survey]:
    left, right = both[0].survey, both[1].survey
    assert left is not None
    assert right is not None
    return left, right
