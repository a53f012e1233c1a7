"""Which worker gets which share of a job: a state machine that is told the time, and does no I/O.

Worker i gets share i first. With retries, a share whose worker died, lied or is far behind the
others goes to a worker that has answered rightly, but only if the job cannot do without it.
"""

from __future__ import annotations

import statistics
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from ..health import Outcome
from .acceptance import Acceptance

#: A worker is far behind once it has taken this many times as long as the median of those that answered rightly,
BEHIND_FACTOR = 3.0
#: and at least this many seconds, since shorter waits say nothing about a worker.
BEHIND_SECONDS = 0.05

NOT_WAITED_FOR = "not waited for"


class Try(NamedTuple):
    """A share and a worker that is asked for it."""

    share: int
    worker: int

    @property
    def is_first(self) -> bool:
        return self.share == self.worker


class Finding(NamedTuple):
    """What became of a try."""

    outcome: Outcome
    reason: str = ""


@dataclass
class Standing:
    """What the jobs of one call have shown of its workers so far."""

    trusted: dict[int, None] = field(default_factory=dict)  # in the order in which they were first right
    liars: set[int] = field(default_factory=set)
    doubted: set[int] = field(default_factory=set)  # not right of late, so not counted on

    def note(self, worker: int, outcome: Outcome) -> None:
        if outcome == "wrong":
            self.liars.add(worker)
        if outcome == "right" and worker not in self.liars:
            self.trusted[worker] = None
            self.doubted.discard(worker)
        else:
            self.trusted.pop(worker, None)
            self.doubted.add(worker)


def far_behind_after(durations: list[float]) -> float:
    """The seconds after which a task is far behind others that took so long."""
    return max(BEHIND_FACTOR * statistics.median(durations), BEHIND_SECONDS) if durations else float("inf")


class Roster:
    """Passes what workers send on to `acceptance`, and remembers who sent it.

    It is told of a share's failure only by the share's first worker, so that its reasons are that worker's.
    """

    def __init__(self, acceptance: Acceptance, retries: int, standing: Standing, now: float) -> None:
        self.acceptance = acceptance
        self._retries = retries
        self._standing = standing
        #: The tries that have not been heard of, and when each began.
        self.open = {Try(share, share): now for share in sorted(acceptance.pending)}
        self._findings: dict[Try, Finding] = {}
        self._retried: Counter[int] = Counter()
        self._durations: list[float] = []

    def answer(self, attempt: Try, result: object, now: float) -> Finding:
        """A worker sent something."""
        is_pending = attempt.share in self.acceptance.pending
        if is_pending and attempt.is_first:
            flaw = self.acceptance.answer(attempt.share, result)
        else:  # even where another try has settled the share, a liar is worth naming
            _, flaw = self.acceptance.examine(attempt.share, result)
            if is_pending and flaw is None:
                self.acceptance.answer(attempt.share, result)
        if flaw is None:
            self._durations.append(now - self.open[attempt])
        return self._close(attempt, Finding("right") if flaw is None else Finding("wrong", flaw))

    def fail(self, attempt: Try, finding: Finding) -> Finding:
        """A worker died, raised, or sent what is no result."""
        if attempt.is_first and attempt.share in self.acceptance.pending:
            if finding.outcome == "wrong":
                self.acceptance.accuse(attempt.share, finding.reason)
            else:
                self.acceptance.lose([attempt.share], finding.reason)
        return self._close(attempt, finding)

    def time_out(self, reason: str) -> None:
        """Nobody else will be heard."""
        self._findings |= dict.fromkeys(self.open, Finding("late", reason))
        self.open.clear()
        self.acceptance.lose(self.acceptance.pending, reason)
        self.acceptance.give_up(self.acceptance.pending)

    def _close(self, attempt: Try, finding: Finding) -> Finding:
        del self.open[attempt]
        self._findings[attempt] = finding
        self._standing.note(attempt.worker, finding.outcome)
        return finding

    def begin(self, attempt: Try, now: float) -> None:
        """A second try is under way. Another master may have asked for it."""
        if attempt not in self._findings:
            self.open.setdefault(attempt, now)

    def far_behind(self, now: float) -> list[Try]:
        """The open tries that have taken far longer than the others."""
        patience = far_behind_after(self._durations)
        return [attempt for attempt, began in self.open.items() if now - began > patience]

    def second_tries(self, now: float, may_be_behind: bool) -> list[Try]:
        """Begin the second tries that the job needs by now, and give up the shares that can have no more."""
        if not self._retries:
            return []
        for attempt in self.far_behind(now) if may_be_behind else ():
            self._standing.note(attempt.worker, "late")
        pending = self.acceptance.pending
        expected = {attempt.share for attempt in self.open if attempt.worker not in self._standing.doubted}
        spent = {share for share, count in self._retried.items() if count >= self._retries}
        tries = self._give_out(self.acceptance.lacking(expected, self._by_urgency(pending - expected - spent)), now)
        beyond_help = pending - {attempt.share for attempt in self.open}
        if self.open:
            beyond_help &= spent
        if beyond_help:
            self.acceptance.give_up(beyond_help)
        return tries

    def _by_urgency(self, shares: set[int]) -> list[int]:
        """Sort shares so that those that no worker has come first, since a share that is only late may yet arrive."""
        under_way = {attempt.share for attempt in self.open}
        return sorted(shares, key=lambda share: (share in under_way, share))

    def _give_out(self, shares: list[int], now: float) -> list[Try]:
        """Each trusted worker gets one at a time, so the fastest ones get the most."""
        busy = {attempt.worker for attempt in self.open}
        idle = [worker for worker in self._standing.trusted if worker not in busy]
        tries = []
        for share in shares:
            worker = next((worker for worker in idle if Try(share, worker) not in self._findings), None)
            if worker is not None:
                idle.remove(worker)
                self._retried[share] += 1
                tries.append(Try(share, worker))
                self.begin(tries[-1], now)
        return tries

    def findings(self) -> dict[Try, Finding]:
        """What became of every try, now that the job is over."""
        findings = self._findings | dict.fromkeys(self.open, Finding("late", NOT_WAITED_FOR))
        for share, reason in self.acceptance.faulty.items():  # the code alone finds liars only at the end
            findings[Try(share, share)] = Finding("wrong", reason)
        return findings
