"""A cheap step is done by two workers, and by more until two of them agree."""

from __future__ import annotations

from collections.abc import Callable

from ..codes.attempts import Finding
from ..display.words import printable
from .crew import Crew, Stuck, Try
from .steps import Failure, Note, Spoiled


class Ballot:
    """The claims about one step. `what` says what the workers do, as in "surveying a"."""

    def __init__(self, crew: Crew, what: str, retries: int) -> None:
        self._crew, self._what = crew, what
        self._tries_left = crew.quorum + 1 + retries
        self._claims: dict[int, object] = {}
        self._open: list[Try] = []
        #: The claim that enough workers have made.
        self.agreed: object = None

    def expect(self, attempt: Try) -> None:
        """This try will make a claim, and go to `hear` with it."""
        self._open.append(attempt)

    def hear(self, attempt: Try, note: Note | None) -> None:
        """A try has ended. One that comes after the agreement may still show a liar."""
        self._open.remove(attempt)
        if note is None:
            # It is not to blame if the results that it waited for were lost.
            self._tries_left += bool(attempt.sources) and attempt.worker in self._crew.members
            return
        if self.agreed is not None:
            if not isinstance(note.claim, Failure):  # what it was to fetch may have been freed by now
                self._judge(attempt.worker, note.claim)
            return
        self._claims[attempt.worker] = note.claim
        if self._votes(note.claim) >= self._crew.quorum:
            self.agreed = note.claim
            for worker, claim in self._claims.items():
                self._judge(worker, claim)

    def _votes(self, claim: object) -> int:
        return sum(type(other) is type(claim) and other == claim for other in self._claims.values())

    def _judge(self, worker: int, claim: object) -> None:
        if type(claim) is type(self.agreed) and claim == self.agreed:
            return
        if isinstance(claim, Failure):
            self._crew.record(worker, Finding("dead", claim.text))
        elif isinstance(claim, Spoiled) and claim.results:  # they may have been spoiled on the way
            self._crew.record(worker, Finding("dead", "could not decode the results that it fetched"))
        elif not isinstance(self.agreed, Failure | Spoiled):
            self._crew.record(worker, Finding("wrong", f"disagrees with two others in {self._what}"))

    def advance(self, make_try: Callable[[int], Try], rank: Callable[[int], int] = lambda worker: 0) -> bool:
        """Start the tries that it lacks. True once there is agreement, unless that is on an error, which is raised."""
        if isinstance(self.agreed, Failure):
            raise self.agreed.error
        if self.agreed is not None:
            return True
        crew = self._crew
        counted_on = {attempt.worker for attempt in self._open if not crew.is_behind(attempt)} - self._claims.keys()
        lacking = crew.quorum - max(map(self._votes, self._claims.values()), default=0) - len(counted_on)
        asked = {*self._claims, *(attempt.worker for attempt in self._open if attempt.sent)}
        for _ in range(min(lacking, self._tries_left)):
            if (worker := crew.idle(asked, rank)) is None:
                break
            asked.add(worker)
            self._tries_left -= 1
            self.expect(crew.start(make_try(worker)))
        if not self._open and not (self._tries_left and crew.may_find(asked)):
            raise self._deadlock()
        return False

    def _deadlock(self) -> Stuck:
        failures = {worker: claim for worker, claim in self._claims.items() if isinstance(claim, Failure)}
        for worker, failure in failures.items():
            self._crew.record(worker, Finding("dead", failure.text))
        answered = sorted(self._claims.keys() - failures.keys())
        if len(answered) > 1:
            return Stuck(
                f"workers {answered} all disagree in {self._what}; add workers, and see that the operands "
                "are the same each time they are computed",
                is_corrupt=True,
            )
        liars = sorted(self._crew.standing.liars)
        causes = [f"worker {worker} {printable(failure.text)}" for worker, failure in failures.items()][:1]
        causes += [f"workers {liars} are wrong"] * bool(liars)
        return Stuck(
            f"too few workers are left for {self._what}, which {self._crew.quorum} must agree in "
            f"({'; '.join(causes) or 'the others were lost'}); add workers or raise retries=",
            is_corrupt=bool(liars),
        )
