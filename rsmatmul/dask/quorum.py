"""Have a cheap step done by two workers, and by more until two of them agree."""

from collections.abc import Callable

from ..codes.scheduler import AttemptOutcome
from ..display.words import printable
from ..errors import CorruptionDetected, DecodingError, NotEnoughResults
from .claims import CheckFailed, Raised, StepReport
from .pool import StepAttempt, WorkerPool


class Quorum:
    """A quorum collects the claims about one step. `activity` says what the workers do, as in "surveying a"."""

    def __init__(self, pool: WorkerPool, activity: str, retries: int) -> None:
        self._pool, self._activity = pool, activity
        self._attempts_left = pool.quorum_size + 1 + retries
        self._claims: dict[int, object] = {}
        self.running: list[StepAttempt] = []  # These are counted on for a claim, which is passed to `on_report`.
        #: This is the claim that enough workers have made, once there is one.
        self.agreed: object = None

    def on_report(self, attempt: StepAttempt, report: StepReport | None) -> None:
        """Take the claim of an attempt that has ended. One that comes after the agreement may still show a liar."""
        self.running.remove(attempt)
        if report is None:
            # The attempt is not to blame if the results that it waited for were lost.
            self._attempts_left += bool(attempt.sources) and attempt.worker in self._pool.members
            return
        if self.agreed is not None:
            if not isinstance(report.claim, Raised):  # What it was to fetch may have been freed by now.
                self._judge(attempt.worker, report.claim)
            return
        self._claims[attempt.worker] = report.claim
        if self._votes(report.claim) >= self._pool.quorum_size:
            self.agreed = report.claim
            for worker, claim in self._claims.items():
                self._judge(worker, claim)

    def _votes(self, claim: object) -> int:
        return sum(type(other) is type(claim) and other == claim for other in self._claims.values())

    def _judge(self, worker: int, claim: object) -> None:
        if type(claim) is type(self.agreed) and claim == self.agreed:
            return
        if isinstance(claim, Raised):
            self._pool.record(worker, AttemptOutcome("dead", claim.text))
        elif isinstance(claim, CheckFailed) and claim.results:  # The results may have been damaged on the way.
            self._pool.record(worker, AttemptOutcome("dead", "could not decode the results that it fetched"))
        elif not isinstance(self.agreed, Raised | CheckFailed):
            self._pool.record(worker, AttemptOutcome("wrong", f"disagrees with two others in {self._activity}"))

    def advance(self, make_attempt: Callable[[int], StepAttempt], rank: Callable[[int], int] = lambda _: 0) -> bool:
        """Start the attempts that are lacking, and return whether there is agreement. An agreed error is raised."""
        if isinstance(self.agreed, Raised):
            raise self.agreed.error
        if self.agreed is not None:
            return True
        pool = self._pool
        on_time = {attempt.worker for attempt in self.running if not pool.is_straggling(attempt)}
        most_votes = max(map(self._votes, self._claims.values()), default=0)
        lacking = pool.quorum_size - most_votes - len(on_time - self._claims.keys())
        asked = {*self._claims, *(attempt.worker for attempt in self.running if attempt.futures)}
        for worker in pool.idle_workers(asked, rank)[: max(min(lacking, self._attempts_left), 0)]:
            asked.add(worker)
            self._attempts_left -= 1
            self.running.append(pool.start(make_attempt(worker)))
        if not self.running and not (self._attempts_left and pool.may_find_worker(asked)):
            raise self._no_agreement()
        return False

    def _no_agreement(self) -> DecodingError:
        failures = {worker: claim for worker, claim in self._claims.items() if isinstance(claim, Raised)}
        for worker, failure in failures.items():
            self._pool.record(worker, AttemptOutcome("dead", failure.text))
        answered = sorted(self._claims.keys() - failures.keys())
        if len(answered) > 1:
            remedy = "add workers, and see that the operands are the same each time they are computed"
            return CorruptionDetected(f"workers {answered} all disagree in {self._activity}; {remedy}")
        liars = sorted(self._pool.reputation.liars)
        causes = [f"worker {worker} {printable(failure.text)}" for worker, failure in failures.items()][:1]
        causes += [f"workers {liars} are wrong"] * bool(liars)
        return (CorruptionDetected if liars else NotEnoughResults)(
            f"too few workers are left for {self._activity}, which {self._pool.quorum_size} must agree in "
            f"({'; '.join(causes) or 'the others were lost'}); add workers or raise retries="
        )
