"""The shares of one job: which to compute, on whom, and which results are right.

A result is right if it has the fingerprint that two workers expect of it, each from its own reading
of the operands. A spare share is computed as soon as another is behind. A share gets a second try
only if the spare ones do not suffice.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from dask.typing import Key
from distributed import Future

from ..adversary import Collude, plan_conducts
from ..codes.acceptance import FAILED_THE_CHECK, Acceptance, Rule
from ..codes.attempts import Finding
from ..display.words import counted, printable
from ..transports.faults import HONEST, Conduct
from .ballot import Ballot
from .crew import Stuck, Try
from .fetching import Result
from .setting import Setting
from .steps import Expected, Multiplying, Note

# A spare share costs no retry, so it is started after this part of the time that makes a try far behind.
_SPARE_PATIENCE = 0.5


class Holding(NamedTuple):
    """An array on a worker."""

    worker: int
    data: Future[Any]


def share_of(attempt: Try) -> int | None:
    return attempt.step.share if isinstance(attempt.step, Multiplying) else None


class Shares:
    """`step` has no share yet. `is_full` tells the workers that have no room for another result."""

    def __init__(self, setting: Setting, step: Multiplying, needs: list[Key], is_full: Callable[[int], bool]) -> None:
        self._setting, self._crew = setting, setting.crew
        self._step, self._needs, self._is_full = step, needs, is_full
        self._job = step.tile.job(len(step.windows[0].terms))
        self._lacking = Acceptance(self._job, Rule()).lacking
        self._all = range(setting.scheme.workers)
        self._ballot = Ballot(self._crew, "reading, converting and sketching", setting.options.retries)
        self._open: dict[Try, int] = {}
        self._unjudged: dict[Try, tuple[int, Note]] = {}
        self._right: dict[int, Holding] = {}
        self._tries: Counter[int] = Counter()
        #: How many shares each worker was asked for.
        self.asked: Counter[int] = Counter()
        self._failed: dict[int, str] = {}  # by worker
        self._shares_of_colluders: frozenset[int] = frozenset()
        self._is_closed = False

    @property
    def expected(self) -> Expected:
        assert isinstance(self._ballot.agreed, Expected)
        return self._ballot.agreed

    def _within_reach(self) -> list[int]:
        return sorted(share for share, holding in self._right.items() if self._crew.is_awake(holding.worker))

    def enough(self) -> tuple[Result, ...]:
        """The fewest right results that determine the product, once `advance` has said that there are such."""
        chosen = {share: self._right[share] for share in self._lacking((), self._within_reach())}
        addresses = self._crew.addresses
        return tuple(
            Result(share, worker, addresses[worker], str(data.key)) for share, (worker, data) in chosen.items()
        )

    def advance(self) -> bool:
        """Start what is needed. True while enough right results are within reach."""
        for share, holding in list(self._right.items()):
            if holding.worker not in self._crew.members or holding.data.status in ("cancelled", "error"):
                self._crew.link.release(self._right.pop(share).data)
        if not self._lacking(self._within_reach(), self._all):
            return True
        self._start_shares()
        self._ballot.advance(lambda worker: Try(self._step, worker, self._needs, self._hear))
        self._refuse_if_hopeless()
        return False

    # ---- Giving out ----

    def _counted_on(self, patience: float) -> set[int]:
        on_time = (share for attempt, share in self._open.items() if not self._crew.is_behind(attempt, patience))
        return {*self._within_reach(), *(share for share, _ in self._unjudged.values()), *on_time}

    def _start_shares(self) -> None:
        untried = [share for share in self._all if not self._tries[share]]
        wanted = self._lacking(self._counted_on(_SPARE_PATIENCE), untried)
        counted_on = self._counted_on(1.0).union(wanted)
        wanted += self._lacking(counted_on, [share for share in self._unspent() if share not in counted_on])
        for share in wanted:
            at_work = {attempt.worker for attempt in self._crew.open if share_of(attempt) is not None}
            full = filter(self._is_full, self._crew.members)
            if (worker := self._crew.idle({*at_work, *self._failed, *full}, self._rank)) is None:
                break
            self._start(share, worker)

    def _unspent(self) -> list[int]:
        return [share for share in self._all if self._tries[share] <= self._setting.options.retries]

    def _rank(self, worker: int) -> int:
        """Shares are spread over the workers. Those that were told to misbehave go first: that is the hard case."""
        return 2 * self.asked[worker] + (worker not in self._setting.adversaries)

    def _start(self, share: int, worker: int) -> None:
        ledger, conduct = self._crew.ledger, HONEST
        if worker in self._setting.adversaries:
            conduct = self._conduct(share, self._setting.adversaries[worker])
        step = replace(self._step, share=share, conduct=conduct)
        attempt = self._crew.start(Try(step, worker, self._needs, self._hear, delay=conduct.delay))
        self._open[attempt] = share
        self._ballot.expect(attempt)
        ledger.second_tries += self._tries[share] > 0
        ledger.dispatches.setdefault(worker, attempt.began - ledger.began)
        self._tries[share] += 1
        self.asked[worker] += 1

    def _conduct(self, share: int, given: tuple[object, ...]) -> Conduct:
        """Colluders answer from one polynomial, which is fixed by the shares that they are first expected to get."""
        if Collude() in given and not self._shares_of_colluders:
            count = sum(Collude() in theirs for theirs in self._setting.adversaries.values())
            untried = [other for other in self._all if other != share and not self._tries[other]]
            self._shares_of_colluders = frozenset([share, *untried][:count])
        return plan_conducts({share: given}, self._job, self._shares_of_colluders)[share]

    def _refuse_if_hopeless(self) -> None:
        crew, scheme, retries = self._crew, self._setting.scheme, self._setting.options.retries
        possible = {*self._right, *self._open.values(), *(share for share, _ in self._unjudged.values())}
        if crew.may_find(self._failed):
            possible.update(self._unspent())
        if not self._lacking(possible, self._all):
            return
        liars = sorted(crew.standing.liars.intersection(self._failed))
        first = min(self._failed, default=None)
        cause = "their workers were lost" if first is None else f"worker {first} {printable(self._failed[first])}"
        raise Stuck(
            f"a job needs {counted(scheme.fewest, 'result')} that determine it, but too many shares have failed "
            f"({cause}) for retries={retries}; add workers or raise retries=",
            is_corrupt=bool(liars),
        )

    # ---- Taking in ----

    def _hear(self, attempt: Try, note: Note | None) -> None:
        self._ballot.hear(attempt, note)
        share = self._open.pop(attempt, None)
        if share is not None and note is not None:
            self._crew.ledger.arrivals[attempt.worker] = time.monotonic() - self._crew.ledger.began
            self._unjudged[attempt] = share, note
        for waiting, (share, heard) in list(self._unjudged.items()):
            if (finding := self._judge(share, heard)) is not None:
                del self._unjudged[waiting]
                self._enter(waiting, share, finding)

    def _judge(self, share: int, note: Note) -> Finding | None:
        """None until it can be told."""
        if note.flaw is not None:
            return Finding("wrong", note.flaw)
        if note.failure is not None:
            return Finding("dead", note.failure.text)
        # A worker that could not read the operands has not failed its share, if nobody can.
        if not isinstance(self._ballot.agreed, Expected):
            return None
        if note.fingerprint is None:
            return Finding("dead", getattr(note.claim, "text", ""))
        is_right = note.fingerprint == self._ballot.agreed.shares[share]
        return Finding("right") if is_right else Finding("wrong", FAILED_THE_CHECK)

    def _enter(self, attempt: Try, share: int, finding: Finding) -> None:
        self._crew.record(attempt.worker, finding)
        if finding.outcome != "right":
            self._failed[attempt.worker] = finding.reason
        elif not self._is_closed and share not in self._within_reach():
            assert attempt.data is not None
            if share in self._right:
                self._crew.link.release(self._right[share].data)
            self._right[share] = Holding(attempt.worker, attempt.data)
            return
        self._crew.link.release(attempt.data)

    def disown(self, share: int, worker: int) -> None:
        """Two workers have found that this result is not what its worker had said."""
        self._failed[worker] = FAILED_THE_CHECK
        self._crew.record(worker, Finding("wrong", FAILED_THE_CHECK))
        if share in self._right and self._right[share].worker == worker:
            self._crew.link.release(self._right.pop(share).data)

    def close(self) -> None:
        """Free the results."""
        self._is_closed = True
        self._crew.link.release(*(holding.data for holding in self._right.values()))
        self._right.clear()
