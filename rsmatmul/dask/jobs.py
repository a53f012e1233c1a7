"""This module schedules the shares of one job: which to compute, on whom, and which results are right.

A result is right if it has the fingerprint that two workers expect of it, each from its own reading of the operands.
A spare share is computed as soon as another is late. A share is tried again only if the spare ones do not suffice.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from distributed import Future

from ..adversary import NO_FAULT, Collude, Fault, plan_faults
from ..codes.acceptance import FAILED_THE_CHECK, Acceptance, AcceptanceRule
from ..codes.attempts import AttemptOutcome
from ..display.words import counted, printable
from .claims import Fingerprints, RemoteResult, StepReport
from .cluster_call import ClusterCall
from .pool import CannotContinue, StepAttempt
from .quorum import Quorum
from .worker_steps import MultiplyStep, SolvedJob

# A spare share costs no retry, so it is started after this fraction of the time that makes an attempt a straggler.
_SPARE_FRACTION = 0.5


class Replica(NamedTuple):
    """A replica is an array on one worker."""

    worker: int
    data: Future[Any]


class JobScheduler:
    """A job scheduler gets a `step` that has no share yet. `is_full` tells who has no room for another result."""

    def __init__(self, call: ClusterCall, step: MultiplyStep, is_full: Callable[[int], bool]) -> None:
        self._call, self._pool, self._connection = call, call.pool, call.pool.connection
        self._step, self._is_full = step, is_full
        self._job = step.job()
        self._shares_needed = Acceptance(self._job, AcceptanceRule()).shares_needed
        self._all_shares = range(self._job.scheme.workers)
        self._quorum = Quorum(self._pool, "reading, converting and sketching", call.options.retries)
        self._running: dict[StepAttempt, int] = {}
        self._unjudged: dict[StepAttempt, tuple[int, StepReport]] = {}
        self._right: dict[int, Replica] = {}
        self._attempts_by_share: Counter[int] = Counter()
        self.attempts_by_worker: Counter[int] = Counter()
        #: This says why each worker that has failed in this job did so.
        self._failed: dict[int, str] = {}
        self._shares_of_colluders: frozenset[int] = frozenset()
        self._is_closed = False

    def _reachable(self) -> list[int]:
        return sorted(share for share, replica in self._right.items() if self._pool.is_responsive(replica.worker))

    def solved(self) -> SolvedJob:
        """Return the job with the fewest right results that determine it, once `advance` has returned True."""
        assert isinstance(self._quorum.agreed, Fingerprints)
        results = []
        for share in self._shares_needed((), self._reachable()):
            worker, data = self._right[share]
            results.append(RemoteResult(share, worker, self._pool.addresses[worker], str(data.key)))
        windows = self._step.windows if self._step.plan.embedding.uses_leading_bits else ()
        return SolvedJob(self._quorum.agreed, tuple(results), windows)

    def advance(self) -> bool:
        """Start the attempts that are needed, and return whether enough right results can be fetched."""
        for share, replica in list(self._right.items()):
            if replica.worker not in self._pool.members or replica.data.status in ("cancelled", "error"):
                self._connection.release(self._right.pop(share).data)
        if not self._shares_needed(self._reachable(), self._all_shares):
            return True
        self._start_shares()
        self._quorum.advance(lambda worker: StepAttempt(self._step, worker, self._on_report))
        self._refuse_if_hopeless()
        return False

    # ---- Starting shares ----

    def _expected_shares(self, fraction: float) -> set[int]:
        on_time = (share for attempt, share in self._running.items() if not self._pool.is_straggling(attempt, fraction))
        return {*self._reachable(), *(share for share, _ in self._unjudged.values()), *on_time}

    def _start_shares(self) -> None:
        pool = self._pool
        untried = [share for share in self._all_shares if not self._attempts_by_share[share]]
        wanted = self._shares_needed(self._expected_shares(_SPARE_FRACTION), untried)
        expected = self._expected_shares(1.0).union(wanted)
        wanted += self._shares_needed(expected, [share for share in self._retriable() if share not in expected])
        for share in wanted:
            multiplying = {attempt.worker for attempt in pool.running if attempt.step.name == "multiply"}
            full = filter(self._is_full, pool.members)
            if (worker := pool.idle_worker({*multiplying, *self._failed, *full}, self._rank)) is None:
                break
            self._start(share, worker)

    def _retriable(self) -> list[int]:
        return [share for share in self._all_shares if self._attempts_by_share[share] <= self._call.options.retries]

    def _rank(self, worker: int) -> int:
        """Rank a worker so that shares are spread. One that is told to misbehave goes first: that is the hard case."""
        return 2 * self.attempts_by_worker[worker] + (worker not in self._call.adversaries)

    def _start(self, share: int, worker: int) -> None:
        statistics, adversaries = self._pool.statistics, self._call.adversaries
        fault = self._fault(share, adversaries[worker]) if worker in adversaries else NO_FAULT
        step = replace(self._step, share=share, fault=fault)
        attempt = self._pool.start(StepAttempt(step, worker, self._on_report, delay=fault.delay))
        self._running[attempt] = share
        self._quorum.expect(attempt)
        statistics.second_tries += self._attempts_by_share[share] > 0
        statistics.dispatches.setdefault(worker, attempt.began - statistics.began)
        self._attempts_by_share[share] += 1
        self.attempts_by_worker[worker] += 1

    def _fault(self, share: int, given: tuple[object, ...]) -> Fault:
        """Plan a worker's fault.

        The colluders' polynomial is fixed by the shares that they are first expected to get.
        """
        if Collude() in given and not self._shares_of_colluders:
            count = sum(Collude() in theirs for theirs in self._call.adversaries.values())
            untried = [other for other in self._all_shares if other != share and not self._attempts_by_share[other]]
            self._shares_of_colluders = frozenset([share, *untried][:count])
        return plan_faults({share: given}, self._job, self._shares_of_colluders)[share]

    def _refuse_if_hopeless(self) -> None:
        possible = {*self._right, *self._running.values(), *(share for share, _ in self._unjudged.values())}
        if self._pool.may_find_worker(self._failed):
            possible.update(self._retriable())
        if not self._shares_needed(possible, self._all_shares):
            return
        first = min(self._failed, default=None)
        cause = "their workers were lost" if first is None else f"worker {first} {printable(self._failed[first])}"
        raise CannotContinue(
            f"a job needs {counted(self._job.scheme.min_results, 'result')} that determine it, but too many shares "
            f"have failed ({cause}) for retries={self._call.options.retries}; add workers or raise retries=",
            is_corrupt=not self._pool.reputation.liars.isdisjoint(self._failed),
        )

    # ---- Judging results ----

    def _on_report(self, attempt: StepAttempt, report: StepReport | None) -> None:
        self._quorum.on_report(attempt, report)
        share, statistics = self._running.pop(attempt, None), self._pool.statistics
        if share is not None and report is not None:
            statistics.arrivals[attempt.worker] = time.monotonic() - statistics.began
            self._unjudged[attempt] = share, report
        for waiting, (share, its_report) in list(self._unjudged.items()):
            if (outcome := self._judge(share, its_report)) is not None:
                del self._unjudged[waiting]
                self._record(waiting, share, outcome)

    def _judge(self, share: int, report: StepReport) -> AttemptOutcome | None:
        """Return the outcome of an attempt at a share, or None if it cannot be told yet."""
        if report.outcome is not None:
            return report.outcome
        # A worker that could not read the operands has not failed its share, if nobody can read them.
        if not isinstance(self._quorum.agreed, Fingerprints):
            return None
        if report.fingerprint is None:
            return AttemptOutcome("dead", getattr(report.claim, "text", ""))
        is_right = report.fingerprint == self._quorum.agreed.shares[share]
        return AttemptOutcome("right") if is_right else AttemptOutcome("wrong", FAILED_THE_CHECK)

    def _record(self, attempt: StepAttempt, share: int, outcome: AttemptOutcome) -> None:
        self._pool.record(attempt.worker, outcome)
        if outcome.status != "right":
            self._failed[attempt.worker] = outcome.reason
        elif not self._is_closed and share not in self._reachable():
            assert attempt.data is not None
            if share in self._right:
                self._connection.release(self._right[share].data)
            self._right[share] = Replica(attempt.worker, attempt.data)
            return
        self._connection.release(attempt.data)

    def reject(self, result: RemoteResult) -> None:
        """Drop a result that two workers have found not to be what its own worker had said."""
        self._failed[result.worker] = FAILED_THE_CHECK
        self._pool.record(result.worker, AttemptOutcome("wrong", FAILED_THE_CHECK))
        if result.share in self._right and self._right[result.share].worker == result.worker:
            self._connection.release(self._right.pop(result.share).data)

    def close(self) -> None:
        """Free the job's results."""
        self._is_closed = True
        self._connection.release(*(replica.data for replica in self._right.values()))
        self._right.clear()
