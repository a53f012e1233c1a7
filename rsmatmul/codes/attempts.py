"""This module decides which worker gets which share of a job. It is a state machine that is told the time.

Worker i gets share i first. With retries, a share whose worker died, lied or straggles
goes to a worker that has answered rightly, but only if the job cannot do without it.
"""

from __future__ import annotations

import statistics
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from ..health import Outcome
from .acceptance import Acceptance

#: A straggler has taken this many times as long as the median of the workers that answered rightly.
_STRAGGLER_FACTOR = 3.0
#: A straggler has also taken this many seconds, since shorter waits say nothing about a worker.
_STRAGGLER_SECONDS = 0.05

NOT_WAITED_FOR = "not waited for"


class Attempt(NamedTuple):
    """An attempt is a share together with the worker that is asked for it."""

    share: int
    worker: int

    @property
    def is_first(self) -> bool:
        return self.share == self.worker


class AttemptOutcome(NamedTuple):
    """An attempt ended right, wrong, late or dead, for a reason."""

    status: Outcome
    reason: str = ""


@dataclass
class Reputation:
    """A reputation holds what the jobs of one call have shown of its workers so far."""

    # The keys are in the order in which the workers were first right.
    trusted: dict[int, None] = field(default_factory=dict)
    liars: set[int] = field(default_factory=set)
    # These workers have not been right of late, so no job counts on them.
    suspected: set[int] = field(default_factory=set)

    def record(self, worker: int, outcome: Outcome) -> None:
        if outcome == "wrong":
            self.liars.add(worker)
        if outcome == "right" and worker not in self.liars:
            self.trusted[worker] = None
            self.suspected.discard(worker)
        else:
            self.trusted.pop(worker, None)
            self.suspected.add(worker)


def straggler_timeout(durations: list[float]) -> float:
    """Return the seconds after which a task is a straggler, given the durations of others."""
    return max(_STRAGGLER_FACTOR * statistics.median(durations), _STRAGGLER_SECONDS) if durations else float("inf")


class AttemptTracker:
    """An attempt tracker passes what workers send on to `acceptance`, and remembers who sent it.

    `acceptance` hears of a share's failure only from its first worker, so that its reasons are that worker's.
    """

    def __init__(self, acceptance: Acceptance, retries: int, reputation: Reputation, now: float) -> None:
        self.acceptance = acceptance
        self._retries = retries
        self._reputation = reputation
        #: This maps each attempt that has not been heard of to the time at which it began.
        self.open = {Attempt(share, share): now for share in sorted(acceptance.pending)}
        self._outcomes: dict[Attempt, AttemptOutcome] = {}
        self._retried: Counter[int] = Counter()
        self._durations: list[float] = []

    def answer(self, attempt: Attempt, result: object, now: float) -> AttemptOutcome:
        """Record what a worker sent, and return whether it was right."""
        is_pending = attempt.share in self.acceptance.pending
        if is_pending and attempt.is_first:
            flaw = self.acceptance.answer(attempt.share, result)
        else:  # Even where another attempt has closed the share, a liar is worth naming.
            _, flaw = self.acceptance.examine(attempt.share, result)
            if is_pending and flaw is None:
                self.acceptance.answer(attempt.share, result)
        if flaw is None:
            self._durations.append(now - self.open[attempt])
        return self._close(attempt, AttemptOutcome("right") if flaw is None else AttemptOutcome("wrong", flaw))

    def fail(self, attempt: Attempt, outcome: AttemptOutcome) -> AttemptOutcome:
        """Record that a worker died, raised, or sent what is no result."""
        if attempt.is_first and attempt.share in self.acceptance.pending:
            if outcome.status == "wrong":
                self.acceptance.reject(attempt.share, outcome.reason)
            else:
                self.acceptance.erase([attempt.share], outcome.reason)
        return self._close(attempt, outcome)

    def time_out(self, reason: str) -> None:
        """End all open attempts as late."""
        self._outcomes |= dict.fromkeys(self.open, AttemptOutcome("late", reason))
        self.open.clear()
        self.acceptance.erase(self.acceptance.pending, reason)
        self.acceptance.give_up(self.acceptance.pending)

    def _close(self, attempt: Attempt, outcome: AttemptOutcome) -> AttemptOutcome:
        del self.open[attempt]
        self._outcomes[attempt] = outcome
        self._reputation.record(attempt.worker, outcome.status)
        return outcome

    def begin(self, attempt: Attempt, now: float) -> None:
        """Record that a retry is under way. Another master may have asked for it."""
        if attempt not in self._outcomes:
            self.open.setdefault(attempt, now)

    def stragglers(self, now: float) -> list[Attempt]:
        """Return the open attempts that have taken far longer than the others."""
        timeout = straggler_timeout(self._durations)
        return [attempt for attempt, began in self.open.items() if now - began > timeout]

    def retries_due(self, now: float, is_idle: bool) -> list[Attempt]:
        """Begin and return the retries that the job needs by now, and give up the shares that can have no more."""
        if not self._retries:
            return []
        for attempt in self.stragglers(now) if is_idle else ():
            self._reputation.record(attempt.worker, "late")
        pending = self.acceptance.pending
        expected = {attempt.share for attempt in self.open if attempt.worker not in self._reputation.suspected}
        spent = {share for share, count in self._retried.items() if count >= self._retries}
        attempts = self._assign(
            self.acceptance.shares_needed(expected, self._by_urgency(pending - expected - spent)), now
        )
        beyond_help = pending - {attempt.share for attempt in self.open}
        if self.open:
            beyond_help &= spent
        if beyond_help:
            self.acceptance.give_up(beyond_help)
        return attempts

    def _by_urgency(self, shares: set[int]) -> list[int]:
        """Sort shares so that those that no worker has come first, since a share that is only late may yet arrive."""
        under_way = {attempt.share for attempt in self.open}
        return sorted(shares, key=lambda share: (share in under_way, share))

    def _assign(self, shares: list[int], now: float) -> list[Attempt]:
        """Give each idle trusted worker one of the shares, so that over time the fastest workers get the most."""
        busy = {attempt.worker for attempt in self.open}
        idle = [worker for worker in self._reputation.trusted if worker not in busy]
        attempts = []
        for share in shares:
            worker = next((worker for worker in idle if Attempt(share, worker) not in self._outcomes), None)
            if worker is not None:
                idle.remove(worker)
                self._retried[share] += 1
                attempts.append(Attempt(share, worker))
                self.begin(attempts[-1], now)
        return attempts

    def outcomes(self) -> dict[Attempt, AttemptOutcome]:
        """Return what became of every attempt, now that the job is over."""
        outcomes = self._outcomes | dict.fromkeys(self.open, AttemptOutcome("late", NOT_WAITED_FOR))
        for share, reason in self.acceptance.faulty.items():  # The code alone finds liars only at the end.
            outcomes[Attempt(share, share)] = AttemptOutcome("wrong", reason)
        return outcomes
