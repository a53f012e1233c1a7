"""One tile, from its jobs to two copies of its values."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from .. import arrays
from ..engine.shapes import as_slice
from ..engine.tiling import Region, Sizes, cut
from ..field.elementwise import Array
from ..numbers.embedding import Embedding
from ..operands import digest
from .ballot import Ballot
from .crew import Stuck, Try
from .setting import Setting
from .shares import Holding, Shares
from .sizing import Sizing
from .steps import Finished, Finishing, Multiplying, Note, Spoiled, TileFacts, total_of
from .surveying import Lines, changed, shifts_of


@dataclass(frozen=True)
class Plan:
    """What the survey has settled."""

    lines: list[Lines]
    shifts: Array | None
    embedding: Embedding
    sizes: Sizes


def place_of(setting: Setting, region: Region) -> arrays.Window:
    """Where a tile lies in the result."""
    ((_, window),) = setting.shapes.result.windows(region)
    return window


class Tile:
    """`deliver` gets the region, its copies and their error bound. `in_flight` has all unfinished tiles, in order."""

    def __init__(
        self,
        setting: Setting,
        plan: Plan,
        region: Region,
        in_flight: list[Tile],
        deliver: Callable[[Region, list[Holding], float], None],
    ) -> None:
        self._setting, self._crew, self._plan = setting, setting.crew, plan
        self._region, self._in_flight, self._deliver = region, in_flight, deliver
        stack, rows, columns = region
        surveys = plan.lines[0].survey_of(stack, rows), plan.lines[1].survey_of(stack, columns)
        size = len(stack), len(rows), len(columns)
        self._facts = TileFacts(setting.scheme, plan.embedding, size, surveys, secrets.randbits(128))
        self._jobs = [self._job(terms) for terms in cut(range(setting.whole.terms), plan.sizes.terms)]
        self._ballot = self._new_ballot()
        self._copies: list[tuple[Holding, object]] = []  # each with its worker's claim
        self._is_done = False
        in_flight.append(self)

    def _job(self, terms: range) -> Shares:
        stack, rows, columns = self._region
        left, left_needs = self._setting.window(0, stack, rows, terms)
        right, right_needs = self._setting.window(1, stack, columns, terms)
        step = Multiplying(self._facts, (left, right), shifts_of(self._plan.shifts, stack, terms))
        needs = list(dict.fromkeys(left_needs + right_needs))
        return Shares(self._setting, step, needs, self._is_full)

    def _new_ballot(self) -> Ballot:
        return Ballot(self._crew, "decoding and rounding", self._setting.options.retries)

    def _is_full(self, worker: int) -> bool:
        """The oldest tile is never held up, since finishing it makes room."""
        if self is self._in_flight[0]:
            return False
        held = sum(job.asked[worker] for tile in self._in_flight[1:] for job in tile._jobs)
        return held >= Sizing.RESULTS_HELD * len(self._jobs)

    def advance(self) -> bool:
        if isinstance(self._ballot.agreed, Spoiled):
            self._disown(self._ballot.agreed)
        if self._ballot.agreed is None and not all([job.advance() for job in self._jobs]):  # noqa: C419 - all advance
            return False
        if not self._ballot.advance(self._finishing, lambda worker: -sum(job.asked[worker] for job in self._jobs)):
            return False
        self._finish()
        return True

    def _finishing(self, worker: int) -> Try:
        self._confirm_inputs()
        jobs = tuple((job.expected, job.enough()) for job in self._jobs)
        step = Finishing(self._facts, jobs, arrays.shape_of(place_of(self._setting, self._region)))
        ballot = self._ballot

        def hear(attempt: Try, note: Note | None) -> None:
            ballot.hear(attempt, note)
            if note is None or attempt.data is None:
                return
            if ballot is self._ballot and not self._is_done:
                self._copies.append((Holding(attempt.worker, attempt.data), note.claim))
            else:
                self._crew.link.release(attempt.data)

        return Try(step, worker, (), hear, sources={result.worker for _, results in jobs for result in results})

    def _confirm_inputs(self) -> None:
        """The primes are enough only for the values that were surveyed."""
        stack, *spans = self._region
        for side, (name, lines) in enumerate(zip("ab", spans, strict=True)):
            surveyed = total_of(self._plan.lines[side].digests[as_slice(stack), as_slice(lines)])
            if digest.sum_of_totals([job.expected.totals[side] for job in self._jobs]) != surveyed:
                raise changed(name)

    def _disown(self, spoiled: Spoiled) -> None:
        if not spoiled.results:
            raise Stuck(
                "the decoded product fails the check against the inputs although the results passed it, "
                "so the memory or arithmetic of the workers that decoded it is at fault; run the job again",
                is_corrupt=True,
            )
        for result in spoiled.results:
            self._jobs[spoiled.job].disown(result.share, result.worker)
        self._crew.link.release(*(holding.data for holding, _ in self._copies))
        self._ballot, self._copies = self._new_ballot(), []

    def _finish(self) -> None:
        link, agreed = self._crew.link, self._ballot.agreed
        assert isinstance(agreed, Finished)
        right = [holding for holding, claim in self._copies if claim == agreed]
        link.release(*(holding.data for holding, claim in self._copies if claim != agreed))
        link.detach([holding.data for holding in right])
        for job in self._jobs:
            job.close()
        self._is_done = True
        self._in_flight.remove(self)
        self._deliver(self._region, right, agreed.error_bound)
