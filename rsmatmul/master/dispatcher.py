"""Taking jobs through the workers: a session's arrivals become a scheduler's events, and its attempts become tasks."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from ..adversary import NO_FAULT, Fault, plan_faults
from ..codes.acceptance import Acceptance, Receipts
from ..codes.agreement import Decision
from ..codes.encoding import Sketch
from ..codes.job import Job
from ..codes.matrix_product import left_sketch
from ..codes.scheduler import UNHEARD, Attempt, AttemptOutcome, Patience, Reputation, Scheduler
from ..display.words import workers_at
from ..engine.regions import Region
from ..field.kernels import memory
from ..report import Progress
from ..runtime.silence import Silence
from ..transports.interface import Arrival, Assignment, Session, polling_interval
from . import failures
from .call import Call

# After this much silence, the master puts its idle time to use.
IDLE_SECONDS = 0.05
# A correction of results that are already in hand, or another master, may take this long past the timeout.
OVERTIME_SECONDS = 1.0
# After this much silence, storing stops waiting. Whoever is left gets its share with the first product.
_STORING_SECONDS = 1.0
# Sketching so few entries takes about as long as two threads lose by taking turns at the GIL.
_SMALL_CHECK_ENTRIES = 1 << 17


@dataclass(eq=False)
class RunningJob:
    job: Job
    number: int
    scheduler: Scheduler
    injected: Mapping[int, Fault]
    assignments: dict[Attempt, Assignment] = field(default_factory=dict)
    heard: set[int] = field(default_factory=set)


class Dispatcher:
    """Jobs are collected in the order in which they were started. The next may be started before that."""

    #: Something other than an arrival may need an answer at any time.
    _is_alert = False

    def __init__(self, call: Call, progress: Callable[[Progress], object] | None = None) -> None:
        self._call, self._session, self._statistics, self._progress = call, call.session, call.statistics, progress
        self._reputation = Reputation()
        self._job_number = 0
        self._running: list[RunningJob] = []
        self._unread: dict[int, deque[Arrival]] = {}  # The keys are the numbers of the running jobs.
        self._last_event: Callable[[], Progress] | None = None
        self._silence: Silence | None = None

    # ---- Products ----

    def start(self, job: Job, tile: Region, is_ahead: bool) -> RunningJob:
        """Hand out a job, and prepare its check. One that `is_ahead` will not be collected for a while."""
        options, deadline = self._call.options, self._call.deadline + OVERTIME_SECONDS
        # The check passes over the inputs while the workers compute. A small one would only hold up their tasks then.
        is_checked_first = job.placement is None and job.entries_to_sketch <= _SMALL_CHECK_ENTRIES
        if options.verify and is_checked_first:
            self._prepare_check(job, tile)
        may_continue = partial(_may_keep_correcting, self._session, self._unread, self._job_number + 1, deadline)
        running = self._hand_out(job, Acceptance(job, options.rule, allows_retries=True, may_continue=may_continue))
        self._statistics.moduli |= dict.fromkeys(job.lanes.moduli)
        if is_ahead:
            self._session.push()
        if options.verify and not is_checked_first:
            self._prepare_check(job, tile)
        return running

    def _prepare_check(self, job: Job, tile: Region) -> None:
        self._statistics.enter("verify")
        _ = job.verifier

    def collect(self, running: RunningJob, is_last: bool) -> Acceptance:
        """Wait until the job's results are enough, or raise."""
        scheduler = running.scheduler
        # The timeout is the whole call's, so an audit that waited it out would leave no time for the next job.
        if self._call.options.timeout and not is_last:
            scheduler.patience = Patience(for_stragglers=False)
        while not scheduler.is_over:
            self._step(running)
        if scheduler.acceptance.decision is Decision.FAILED:
            self.show_progress()
            is_overdue = time.monotonic() >= self._call.deadline
            raise failures.of_product(self._call, scheduler.acceptance, self._outcomes(scheduler), is_overdue)
        self._release(running, is_last)
        return scheduler.acceptance

    def _release(self, running: RunningJob, is_last: bool) -> None:
        self._end(running)

    # ---- Storing ----

    def store(self, job: Job) -> None:
        """Have the workers cache their shares of a job that has only a's, or raise if too few can."""
        call, by_quorum = self._call, self._call.transport.stores_by_quorum
        running = self._hand_out(job, Receipts(job, audit=True))
        scheduler, has_timeout = running.scheduler, call.options.timeout is not None
        # With a timeout, the caller is promised that enough workers have their shares.
        scheduler.patience = Patience(not by_quorum, _STORING_SECONDS, for_needed=has_timeout)
        try:
            while not scheduler.is_over:
                self._step(running)
        finally:
            self._end(running)
        never_will = by_quorum and len(scheduler.failed) > job.scheme.workers - job.scheme.min_results
        if scheduler.acceptance.decision is Decision.FAILED and (has_timeout or never_will):
            raise failures.of_storing(call, scheduler.outcomes())

    def sketch(self, job: Job, tile: Region) -> Sketch:
        return left_sketch(job.encoders[0], job.operation.left.block[0])

    # ---- Any job ----

    def _hand_out(self, job: Job, acceptance: Acceptance) -> RunningJob:
        """Give each worker its own share. Those that misbehave go first: that is the hard case."""
        self._job_number += 1
        self._unread[self._job_number] = deque()
        scheduler = Scheduler(acceptance, self._reputation, self._call.options.retries)
        injected = plan_faults(self._call.adversaries, job) if self._call.adversaries else {}
        self._running.append(running := RunningJob(job, self._job_number, scheduler, injected))
        attempts = [Attempt(worker, worker) for worker in self._order_of_workers(job.scheme.workers)]
        scheduler.begin(attempts, time.monotonic())
        self._submit(running, sorted(attempts, key=lambda x: x.worker not in injected) if injected else attempts)
        return running

    def _order_of_workers(self, count: int) -> Sequence[int]:
        return range(count)

    def _submit(self, running: RunningJob, attempts: Sequence[Attempt]) -> None:
        job, first_workers = running.job, running.scheduler.first_workers
        for share, worker in attempts:
            fault, is_retry = running.injected.get(worker, NO_FAULT), first_workers[share] != worker
            running.assignments[Attempt(share, worker)] = Assignment(
                job, running.number, share, worker, fault, is_retry
            )
        self._session.submit([running.assignments[attempt] for attempt in attempts])

    def _retry(self, running: RunningJob, attempts: list[Attempt]) -> None:
        if attempts:
            self._submit(running, attempts)

    def _step(self, running: RunningJob) -> None:
        call, scheduler, unread = self._call, running.scheduler, self._unread[running.number]
        remaining, arrival = call.deadline - (now := time.monotonic()), None
        if not unread and remaining > 0:
            self._statistics.enter("wait")
            # Waking costs CPU time, so a long job is looked at less often.
            is_alert = self._is_alert or call.options.retries or scheduler.acceptance.audits
            wait = IDLE_SECONDS if is_alert or not call.destination else polling_interval(now - scheduler.active_at)
            arrival = self._session.poll(min(remaining, wait), scheduler.acceptance.wanted)
            _file_arrival(arrival, self._unread)
        self._statistics.enter("verify" if call.options.verify else "decode")
        if unread:
            self._silence = None
            self._record_arrival(running, unread.popleft())
        elif remaining <= 0:
            was_sent = running.injected or any(assignment.sent_at for assignment in running.assignments.values())
            what = "no answer" if was_sent or not call.destination else "its task was not even sent"
            scheduler.time_out(f"{what} within {call.options.timeout:g} s")
        elif arrival is None:
            self._record_silence(running)
        if call.options.retries:
            self._retry(running, scheduler.retries_due(time.monotonic()))

    def _record_silence(self, running: RunningJob) -> None:
        call, scheduler, is_busy = self._call, running.scheduler, self._session.busy
        if self._silence is None or (is_busy and not call.transport.is_remote):
            self._silence = Silence()
        awaited = sorted({attempt.worker for attempt in scheduler.open})
        limit = "" if call.options.timeout else ", for as long as it takes; timeout= sets a limit"
        purpose = limit if call.destination else " to store a share"
        self._silence.log_if_long(lambda: workers_at(awaited, self._session.addresses()) + purpose)
        if not call.destination and self._session.is_delivering():
            scheduler.active_at = time.monotonic()
        if not is_busy:
            scheduler.idle(time.monotonic())

    def _record_arrival(self, running: RunningJob, arrival: Arrival) -> None:
        statistics, scheduler = self._statistics, running.scheduler
        attempt = Attempt(arrival.assignment.share, arrival.assignment.worker)
        if attempt not in scheduler.open:  # The attempt has timed out.
            return
        statistics.arrivals[attempt.worker] = seconds = arrival.at - statistics.began
        if arrival.kind == "answered":
            statistics.bytes_received += arrival.result.nbytes if memory.is_array(arrival.result) else 0
            outcome = scheduler.answer(attempt, arrival.result, arrival.at)
        else:
            outcome = AttemptOutcome("wrong" if arrival.kind == "faulty" else "dead", arrival.reason)
            scheduler.fail(attempt, outcome)
        if self._progress is not None:
            self.show_progress()
            running.heard.add(attempt.worker)
            heard, workers = len(running.heard), running.job.scheme.workers
            self._last_event = partial(statistics.progress, attempt.worker, outcome, seconds, heard, workers)
            # The arrival that ends a job is told once its tile is written, so that the last one says that all are.
            if scheduler.acceptance.decision is Decision.WAITING:
                self.show_progress()

    def show_progress(self) -> None:
        make_event, self._last_event = self._last_event, None
        if make_event is not None and self._progress is not None:
            self._statistics.enter(None)
            self._progress(make_event())

    def _outcomes(self, scheduler: Scheduler) -> dict[Attempt, AttemptOutcome]:
        """Return what has become of each attempt. For a silent worker without a connection, the transport says why."""
        outcomes, unconnected = scheduler.outcomes(), self._call.transport.unconnected()
        for attempt, outcome in outcomes.items() if unconnected else ():
            if outcome.status == "late":
                outcomes[attempt] = unconnected.get(attempt.worker, outcome)
        return outcomes

    def _end(self, running: RunningJob) -> None:
        self._running.remove(running)
        del self._unread[running.number]
        self._silence = None
        self._session.withdraw(list(running.assignments.values()))
        statistics, outcomes = self._statistics, self._outcomes(running.scheduler)
        for attempt, assignment in running.assignments.items():
            if assignment.asked or outcomes[attempt] != UNHEARD:
                statistics.record_outcome(attempt.worker, outcomes[attempt])
            if assignment.is_retry:
                statistics.second_tries += 1
                self._call.transport.evict(assignment.cache_keys[0])
            if assignment.sent_at is not None:
                statistics.bytes_sent += assignment.bytes_sent
                statistics.times["encode"] += assignment.encode_seconds
                statistics.dispatches.setdefault(attempt.worker, assignment.sent_at - statistics.began)
        running.job.encoders = ()  # The output can take the blocks' memory.

    def end_all(self) -> None:
        for running in self._running.copy():
            self._end(running)


def _file_arrival(arrival: Arrival | None, unread: dict[int, deque[Arrival]]) -> None:
    if arrival is not None and arrival.assignment.job_number in unread:
        unread[arrival.assignment.job_number].append(arrival)


def _may_keep_correcting(
    session: Session, unread: dict[int, deque[Arrival]], job_number: int, deadline: float, more_may_come: bool
) -> bool:
    """Tell whether a long correction may go on. It gives way to any arrival for its job, which may make it needless."""
    if more_may_come and not unread[job_number]:
        _file_arrival(session.poll(0, 1), unread)
    return not (more_may_come and unread[job_number]) and time.monotonic() < deadline
