"""One job on Dask's workers: its scheduler's attempts become steps, and their reports become its events.

A result is right if it has the fingerprint that two workers expect of it, each from its own reading of the operands.
"""

from __future__ import annotations  # Early versions of Dask have no generic Future.

import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from distributed import Future

from ..adversary import NO_FAULT, Collude, Fault, plan_faults
from ..codes.acceptance import FAILED_THE_CHECK, Receipts
from ..codes.agreement import Decision
from ..codes.scheduler import RIGHT, UNHEARD, Attempt, AttemptOutcome, Scheduler
from ..display.words import counted, printable
from ..errors import CorruptionDetected, DecodingError, NotEnoughResults
from .call import ClusterCall
from .claims import Fingerprints, RemoteResult, StepReport
from .pool import StepAttempt
from .quorum import Quorum
from .worker_steps import MultiplyStep, SketchStep, SolvedJob

# A spare share costs no retry, so it is started after this fraction of the time that makes an attempt a straggler.
_SPARE_FRACTION = 0.5


class Replica(NamedTuple):
    worker: int
    data: Future[Any]


class ClusterJob:
    def __init__(self, call: ClusterCall, step: SketchStep, is_full: Callable[[int], bool]) -> None:
        """`is_full` tells who has no room for another result."""
        self._call, self._pool, self._connection = call, call.pool, call.pool.connection
        self._step, self._is_full, self._job = step, is_full, step.job()
        self._receipts = Receipts(self._job)
        self._scheduler = Scheduler(self._receipts, call.pool.reputation, call.options.retries)
        self._quorum = Quorum(self._pool, "reading, converting and sketching", call.options.retries)
        self._running: dict[StepAttempt, Attempt] = {}
        self._unjudged: dict[StepAttempt, tuple[Attempt, StepReport]] = {}
        self._right: dict[int, Replica] = {}
        self._started: set[int] = set()
        self.attempts_by_worker: Counter[int] = Counter()
        self._shares_of_colluders: frozenset[int] = frozenset()
        self._is_closed = False

    def solved(self) -> SolvedJob:
        """Return the job with the fewest right results that determine it, once `advance` has returned True."""
        assert isinstance(self._quorum.agreed, Fingerprints)
        held = {share: self._right[share] for share in self._receipts.fewest()}
        results = [RemoteResult(i, x.worker, self._pool.addresses[x.worker], str(x.data.key)) for i, x in held.items()]
        windows = self._step.windows if self._step.section.embedding.uses_leading_bits else ()
        return SolvedJob(self._quorum.agreed, tuple(results), windows)

    def advance(self) -> bool:
        pool, scheduler, now = self._pool, self._scheduler, time.monotonic()
        silent = self._review_results(now)
        if self._receipts.decision is Decision.ACCEPTED:
            return True
        late = {attempt for step, attempt in self._running.items() if pool.is_straggling(step)}
        lagging = {attempt for step, attempt in self._running.items() if pool.is_straggling(step, _SPARE_FRACTION)}
        multiplying = {attempt.worker for attempt in pool.running if attempt.step.name == "multiply"}
        idle = pool.idle_workers({*multiplying, *scheduler.failed, *filter(self._is_full, pool.members)}, self._rank)
        for attempt in scheduler.assign(now, idle, late | silent, lagging, pool.may_find_worker(scheduler.failed)):
            self._start(attempt)
        self._quorum.advance(lambda worker: StepAttempt(self._step, worker, self._on_report))
        if self._receipts.decision is Decision.FAILED:
            raise self._failure()
        return False

    def _review_results(self, now: float) -> set[Attempt]:
        """Drop the results that are lost. One on a silent worker is an open attempt again, and those are returned."""
        silent = set()
        for share, (worker, data) in list(self._right.items()):
            attempt = Attempt(share, worker)
            if worker not in self._pool.members or data.status in ("cancelled", "error"):
                self._drop(share, UNHEARD)
            elif not self._pool.is_responsive(worker):
                self._reopen(attempt)
                silent.add(attempt)
            elif attempt in self._scheduler.open:
                self._scheduler.answer(attempt, None, now)
        return silent

    def _reopen(self, attempt: Attempt) -> None:
        if attempt not in self._scheduler.open:
            self._receipts.revoke(attempt.share)
            self._scheduler.begin([attempt], time.monotonic())

    def _drop(self, share: int, outcome: AttemptOutcome) -> None:
        worker, data = self._right.pop(share)
        self._reopen(Attempt(share, worker))
        self._scheduler.fail(Attempt(share, worker), outcome)
        self._connection.release(data)

    # ---- Starting shares ----

    def _rank(self, worker: int) -> int:
        """Rank a worker so that shares are spread. One that is told to misbehave goes first: that is the hard case."""
        return 2 * self.attempts_by_worker[worker] + (worker not in self._call.adversaries)

    def _start(self, attempt: Attempt) -> None:
        (share, worker), statistics, adversaries = attempt, self._pool.statistics, self._call.adversaries
        fault = self._fault(share, adversaries[worker]) if worker in adversaries else NO_FAULT
        step = MultiplyStep(self._step.windows, self._step.section, self._step.tile, self._step.seed, share, fault)
        started = self._pool.start(StepAttempt(step, worker, self._on_report, delay=fault.delay))
        self._running[started] = attempt
        self._quorum.running.append(started)
        statistics.second_tries += share in self._started
        statistics.dispatches.setdefault(worker, started.began - statistics.began)
        self._started.add(share)
        self.attempts_by_worker[worker] += 1

    def _fault(self, share: int, given: tuple[object, ...]) -> Fault:
        """Plan a worker's fault. The colluders' polynomial is fixed by the shares that they should get first."""
        if Collude() in given and not self._shares_of_colluders:
            count = sum(Collude() in theirs for theirs in self._call.adversaries.values())
            untried = sorted(self._receipts.pending - self._started - {share})
            self._shares_of_colluders = frozenset([share, *untried][:count])
        return plan_faults({share: given}, self._job, self._shares_of_colluders)[share]

    def _failure(self) -> DecodingError:
        first = min(failed := self._scheduler.failed, default=None)
        cause = "their workers were lost" if first is None else f"worker {first} {printable(failed[first])}"
        return (NotEnoughResults if self._pool.reputation.liars.isdisjoint(failed) else CorruptionDetected)(
            f"a job needs {counted(self._job.scheme.min_results, 'result')} that determine it, but too many shares "
            f"have failed ({cause}) for retries={self._call.options.retries}; add workers or raise retries="
        )

    # ---- Judging results ----

    def _on_report(self, step: StepAttempt, report: StepReport | None) -> None:
        self._quorum.on_report(step, report)
        attempt, statistics = self._running.pop(step, None), self._pool.statistics
        if attempt and report is None:
            self._scheduler.fail(attempt, UNHEARD)
        elif attempt and report:
            statistics.arrivals[step.worker] = time.monotonic() - statistics.began
            self._unjudged[step] = attempt, report
        for waiting, (attempt, its_report) in list(self._unjudged.items()):
            if (outcome := self._judge(attempt.share, its_report)) is not None:
                del self._unjudged[waiting]
                self._record(attempt, waiting.data, outcome)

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
        return RIGHT if is_right else AttemptOutcome("wrong", FAILED_THE_CHECK)

    def _record(self, attempt: Attempt, data: Future[Any] | None, outcome: AttemptOutcome) -> None:
        self._pool.record(attempt.worker, outcome)
        is_wanted = outcome == RIGHT and not self._is_closed and attempt.share in self._receipts.pending
        if is_wanted and attempt.share in self._right:  # This replaces a result on a silent worker.
            self._drop(attempt.share, UNHEARD)
        if outcome == RIGHT:
            self._scheduler.answer(attempt, None, time.monotonic())
        else:
            self._scheduler.fail(attempt, outcome)
        if is_wanted and data is not None:
            self._right[attempt.share] = Replica(attempt.worker, data)
        else:
            self._connection.release(data)

    def reject(self, result: RemoteResult) -> None:
        self._pool.record(result.worker, lie := AttemptOutcome("wrong", FAILED_THE_CHECK))
        if result.share in self._right and self._right[result.share].worker == result.worker:
            self._drop(result.share, lie)

    def close(self) -> None:
        self._is_closed = True
        self._connection.release(*(replica.data for replica in self._right.values()))
        self._right.clear()
