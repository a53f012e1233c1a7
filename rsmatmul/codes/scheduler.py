"""Who gets which share of a job, and when the job is over: a state machine without I/O and without a clock.

Its owner tells it what has happened, and sends the attempts that `assign` returns. Products, storing and
`rsmatmul.dask` all go by it.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ..health import MOST_STRIKES, Outcome
from .acceptance import NOT_WAITED_FOR, Acceptance
from .agreement import Decision

#: A straggler has taken this many times as long as the median of the workers that answered rightly.
_STRAGGLER_FACTOR = 3.0
#: A straggler has also taken this many seconds, since shorter waits say nothing about a worker.
STRAGGLER_SECONDS = 0.05
# A job waits this long for the others before it turns to a worker with one strike, and twice that for each more.
_RESERVE_SECONDS = 1.0


class Attempt(NamedTuple):
    share: int
    worker: int


class AttemptOutcome(NamedTuple):
    status: Outcome
    reason: str = ""


_Attempts = Collection[Attempt]
FAILURES = "wrong", "dead"
RIGHT, UNHEARD = AttemptOutcome("right"), AttemptOutcome("late", NOT_WAITED_FOR)


class Reputation:
    """What the jobs of one call have shown of its workers so far, and which of them have lied in earlier calls."""

    def __init__(self, strikes: Mapping[int, int] | None = None, longest_wait: float = math.inf) -> None:
        #: These workers have lied so often of late. They are kept in reserve, but no job does so past `longest_wait`.
        self.strikes, self._longest_wait = dict(strikes or ()), longest_wait
        # The keys are in the order in which the workers were first right.
        self.trusted: dict[int, None] = {}
        self.liars: set[int] = set()
        # These workers have not been right of late, so no job counts on them.
        self.suspected: set[int] = set()

    def record(self, worker: int, outcome: Outcome) -> None:
        if outcome == "wrong":
            self.liars.add(worker)
            self.strikes[worker] = min(self.strikes.get(worker, 0) + 1, MOST_STRIKES)
        if outcome == "right" and worker not in self.liars:
            self.trusted[worker] = None
            self.suspected.discard(worker)
            self.strikes.pop(worker, None)
        else:
            self.trusted.pop(worker, None)
            self.suspected.add(worker)

    @property
    def reserve_seconds(self) -> float:
        return min(_RESERVE_SECONDS * 2.0 ** (min(self.strikes.values(), default=1) - 1), self._longest_wait)


class Patience(NamedTuple):
    """How long an audit waits for the workers that are left. By default it waits for all, for ever."""

    #: Without this, it ends once all of them are stragglers.
    for_stragglers: bool = True
    #: It ends after so many seconds in which nothing was heard or on its way, or at once if all of them are suspected.
    silence: float = math.inf
    #: Without this, such a silence ends the job too, even if that needs more results.
    for_needed: bool = True


def straggler_timeout(durations: list[float]) -> float:
    return max(_STRAGGLER_FACTOR * statistics.median(durations), STRAGGLER_SECONDS) if durations else math.inf


class Scheduler:
    """The attempts of one job. Their results go to `acceptance`, which must leave a share pending when it fails.

    Each share may be tried 1 + `retries` times. `acceptance` hears of its failure only from the first try, so that its
    reasons are those of the share's first worker.
    """

    def __init__(self, acceptance: Acceptance, reputation: Reputation, retries: float = 0) -> None:
        self.acceptance, self._reputation, self._retries = acceptance, reputation, retries
        #: Each attempt that has not been heard of, with the time at which it began.
        self.open: dict[Attempt, float] = {}
        #: The worker that each share went to first.
        self.first_workers: dict[int, int] = {}
        #: Why each worker that has died, raised or lied in this job did so. It gets no other share.
        self.failed: dict[int, str] = {}
        #: These attempts are for workers that have lied, and begin only if the job cannot do without them.
        self.reserve: list[Attempt] = []
        self._outcomes: dict[Attempt, AttemptOutcome] = {}
        self._retried: defaultdict[int, int] = defaultdict(int)
        self._durations: list[float] = []
        #: A worker was last heard, or a task was last known to be on its way, at this time.
        self.active_at = -math.inf
        self.began_at, self.patience = math.inf, Patience()

    @property
    def is_over(self) -> bool:
        return self.acceptance.decision is not Decision.WAITING and not (self.acceptance.audits and self.open)

    def is_stalled(self, now: float) -> bool:
        """Tell whether the job has heard nothing for so long that even a liar is worth asking."""
        usual = straggler_timeout(self._durations) if self._durations else 0
        return bool(self.open) and now - self.active_at > max(usual, self._reputation.reserve_seconds)

    # ---- Events ----

    def begin(self, attempts: Iterable[Attempt], now: float) -> None:
        """Count on attempts that the owner has chosen itself, or that are to be heard of once more."""
        for attempt in attempts:
            self.active_at, self.began_at = max(self.active_at, now), min(self.began_at, now)
            self.first_workers.setdefault(*attempt)
            self.open.setdefault(attempt, now)

    def answer(self, attempt: Attempt, result: object, now: float) -> AttemptOutcome:
        share, self.active_at = attempt.share, max(self.active_at, now)
        is_pending = share in self.acceptance.pending
        if is_pending and self.first_workers[share] == attempt.worker:
            flaw = self.acceptance.answer(share, result)
        else:  # Even where another attempt has closed the share, a liar is worth naming.
            _, flaw = self.acceptance.examine(share, result)
            if is_pending and flaw is None:
                self.acceptance.answer(share, result)
        if flaw is None:
            self._durations.append(now - self.open[attempt])
        return self._close(attempt, RIGHT if flaw is None else AttemptOutcome("wrong", flaw))

    def fail(self, attempt: Attempt, outcome: AttemptOutcome) -> AttemptOutcome:
        """Record that a worker died, raised, or sent what is no result. A late attempt was lost, and blames nobody."""
        if self.first_workers[attempt.share] == attempt.worker and attempt.share in self.acceptance.pending:
            if outcome.status == "wrong":
                self.acceptance.reject(attempt.share, outcome.reason)
            else:
                self.acceptance.erase([attempt.share], outcome.reason)
        return self._close(attempt, outcome)

    def _close(self, attempt: Attempt, outcome: AttemptOutcome) -> AttemptOutcome:
        del self.open[attempt]
        self._outcomes[attempt] = outcome
        if outcome.status != "late":
            self._reputation.record(attempt.worker, outcome.status)
        if outcome.status in FAILURES:
            self.failed[attempt.worker] = outcome.reason
        is_spent = (share := attempt.share) in self.acceptance.pending and self._retried[share] >= self._retries
        if is_spent and not any(other.share == share for other in self.open):
            self.acceptance.give_up([share])
        if self.patience.silence < math.inf and all(other.worker in self._reputation.suspected for other in self.open):
            self._stop_waiting(self.patience.for_needed)
        return outcome

    def vacate(self, shares: Collection[int], reason: str) -> None:
        self.acceptance.erase(shares, reason)
        if not self._retries:
            self.acceptance.give_up(shares)

    def settle(self, has_workers: bool) -> None:
        """Expect no shares but those under way, if the job needs no more, or has nobody left to take them."""
        if not has_workers or (self.acceptance.audits and not self.shares_wanted(self.open)):
            self.acceptance.give_up(self.acceptance.pending - {attempt.share for attempt in self.open})

    def time_out(self, reason: str) -> None:
        self._outcomes |= dict.fromkeys(self.open, AttemptOutcome("late", reason))
        self.open.clear()
        self.acceptance.erase(self.acceptance.pending, reason)
        self.acceptance.give_up(self.acceptance.pending)

    def idle(self, now: float) -> None:
        timeout = straggler_timeout(self._durations)
        stragglers = [attempt for attempt, began in self.open.items() if now - began > timeout]
        for attempt in stragglers if self._retries else ():
            self._reputation.record(attempt.worker, "late")
        if now - self.active_at >= self.patience.silence:
            self._stop_waiting(self.patience.for_needed)
        elif self.acceptance.audits and not self.patience.for_stragglers and len(stragglers) == len(self.open):
            self._stop_waiting(but_for_needed=True)
        self.acceptance.correct_while_idle()

    def _stop_waiting(self, but_for_needed: bool) -> None:
        for attempt in self.open:
            self._reputation.record(attempt.worker, "late")
        if but_for_needed:
            self.acceptance.end_audit()
        else:
            self.time_out(NOT_WAITED_FOR)

    # ---- Commands ----

    def shares_wanted(self, late: _Attempts, lagging: _Attempts = (), among: Iterable[int] | None = None) -> list[int]:
        """Return the first shares `among` these that the job needs, if it no longer counts on `late` attempts.

        A share that was never tried costs no retry, so it also stands in for one that is only `lagging`.
        """
        acceptance = self.acceptance
        pending = sorted(acceptance.pending) if among is None else [x for x in among if x in acceptance.pending]
        on_time = [attempt for attempt in self.open if attempt not in late]
        untried = [share for share in pending if share not in self.first_workers]
        wanted = acceptance.shares_needed({attempt.share for attempt in on_time if attempt not in lagging}, untried)
        expected, under_way = {*wanted, *(x.share for x in on_time)}, {x.share for x in self.open}
        retriable = [share for share in pending if share not in expected and self._retried[share] < self._retries]
        # A share that is only late may yet arrive, so those that no worker has come first.
        return wanted + acceptance.shares_needed(expected, sorted(retriable, key=under_way.__contains__))

    def assign(
        self, now: float, idle: Iterable[int], late: _Attempts, lagging: _Attempts = (), may_be_joined: bool = False
    ) -> list[Attempt]:
        """Begin and return attempts at the `shares_wanted`, one for each of the first `idle` workers.

        With nothing under way the job ends, unless a worker may yet become idle.
        """
        if self.acceptance.decision is not Decision.WAITING:
            return []
        wanted = self.shares_wanted(late, lagging)
        workers = (worker for worker in idle if worker not in self.failed and worker not in self._reputation.liars)
        attempts = [attempt for attempt in map(Attempt, wanted, workers) if attempt not in self.open]
        for share, _ in attempts:
            self._retried[share] += share in self.first_workers
        self.begin(attempts, now)
        if not self.open and not (wanted and may_be_joined):
            self.acceptance.give_up(self.acceptance.pending)
        return attempts

    def take_back(self) -> list[Attempt]:
        """End and return the attempts of workers that have failed or lied meanwhile, or all if the job is over."""
        unfit, is_over = self._reputation.liars.union(self.failed), self.is_over
        attempts = [attempt for attempt in self.open if is_over or attempt.worker in unfit]
        for attempt in attempts:
            self.fail(attempt, UNHEARD)
        return attempts

    def retries_due(self, now: float) -> list[Attempt]:
        """`assign` among the workers that have been right, so that over time the fastest get the most."""
        busy, reputation = {attempt.worker for attempt in self.open}, self._reputation
        late = {attempt for attempt in self.open if attempt.worker in reputation.suspected}
        idle = [worker for worker in reputation.trusted if worker not in busy]
        return self.assign(now, idle, late, may_be_joined=bool(self.reserve))

    def reserves_due(self, now: float) -> list[Attempt]:
        """Begin and return the attempts of the reserve that the job needs by now. Retries come before them."""
        acceptance = self.acceptance
        counted_on = () if self.is_stalled(now) else {attempt.share for attempt in self.open}
        if acceptance.decision is not Decision.WAITING or (self._retries and counted_on):
            return []
        workers = {share: worker for share, worker in self.reserve if share in acceptance.pending}
        attempts = [Attempt(share, workers.pop(share)) for share in acceptance.shares_needed(counted_on, [*workers])]
        self.reserve = list(map(Attempt._make, workers.items()))
        self.begin(attempts, now)
        if not self.open:
            acceptance.give_up(acceptance.pending)
        return attempts

    def outcomes(self) -> dict[Attempt, AttemptOutcome]:
        outcomes = self._outcomes | dict.fromkeys(self.open, UNHEARD)
        for share, reason in self.acceptance.faulty.items():  # The code alone finds liars only at the end.
            outcomes[Attempt(share, self.first_workers[share])] = AttemptOutcome("wrong", reason)
        return outcomes
