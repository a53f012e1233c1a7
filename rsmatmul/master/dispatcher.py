"""Taking jobs through the workers: a session's arrivals become their schedulers' events."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from ..adversary import plan_faults
from ..codes.acceptance import Acceptance, Receipts
from ..codes.agreement import Decision
from ..codes.encoding import Sketch
from ..codes.job import Job
from ..codes.matrix_product import left_sketch
from ..codes.scheduler import UNHEARD, Attempt, AttemptOutcome, Patience, Scheduler
from ..display.words import workers_at
from ..engine.regions import Region
from ..field.kernels import memory
from ..report import Progress
from ..runtime.silence import Silence
from ..transports.interface import Arrival, Session, polling_interval
from . import failures
from .call import Call
from .handing import Handing, RunningJob

# After this much silence, the master puts its idle time to use.
IDLE_SECONDS = 0.05
# A correction of results that are already in hand, or another master, may take this long past the timeout.
OVERTIME_SECONDS = 1.0
# After this much silence, storing stops waiting. Whoever is left gets its share with the first product.
_STORING_SECONDS = 1.0
# Sketching so few entries takes about as long as two threads lose by taking turns at the GIL.
_SMALL_CHECK_ENTRIES = 1 << 17


class Dispatcher:
    """Jobs are collected in the order in which they were started. The next may be started before that."""

    #: Something other than an arrival may need an answer at any time.
    _is_alert = False

    def __init__(self, call: Call, handing: Handing, progress: Callable[[Progress], object] | None = None) -> None:
        self._call, self._session, self._statistics, self._progress = call, call.session, call.statistics, progress
        self._handing, self._running, self._job_number = handing, handing.running, 0
        self._unread: dict[int, deque[Arrival]] = {}  # The keys are the numbers of the running jobs.
        self._last_event: Callable[[], Progress] | None = None
        self._silence: Silence | None = None

    # ---- Products ----

    def start(self, jobs: list[Job], tile: Region, is_ahead: bool) -> list[RunningJob]:
        """Hand out a step's jobs, and prepare their checks. One that `is_ahead` will not be collected for a while."""
        options, deadline = self._call.options, self._call.deadline + OVERTIME_SECONDS
        step, started, unchecked = list[Scheduler](), [], []
        for job in jobs:
            # The check passes over the inputs while the workers compute. A small one would only hold up their tasks.
            if options.verify and job.placement is None and job.entries_to_sketch <= _SMALL_CHECK_ENTRIES:
                self._prepare_check(job, tile)
            elif options.verify:
                unchecked.append(job)
            acceptance, number = Acceptance(job, options.rule, allows_retries=True), self._job_number + 1
            acceptance.may_continue = partial(_may_keep_correcting, self._session, self._unread, number, deadline)
            started.append(self._hand_out(job, acceptance, step))
            self._statistics.moduli |= dict.fromkeys(job.lanes.moduli)
        self._handing.leave()
        if is_ahead:
            self._session.push()
        for job in unchecked:
            self._prepare_check(job, tile)
        return started

    def _prepare_check(self, job: Job, tile: Region) -> None:
        self._statistics.enter("verify")
        _ = job.verifier

    def collect(self, running: RunningJob, is_last: bool, chores: Iterator[bool]) -> Acceptance:
        """Wait until the job's results are enough, or raise. Idle time goes into the short steps of `chores`."""
        scheduler, transport = running.scheduler, self._call.transport
        # Threads leave no core idle. Several masters are there to save memory, which chores would take earlier.
        chores_from = time.monotonic() + IDLE_SECONDS if transport.is_remote and transport.masters == 1 else math.inf
        # The timeout is the whole call's, so an audit that waited it out would leave no time for the next job.
        if self._call.options.timeout and not is_last:
            scheduler.patience = Patience(for_stragglers=False)
        while not scheduler.is_over:
            if is_idle := time.monotonic() > chores_from:
                self._statistics.enter("wait")
            self._step(running, may_wait=not (is_idle and next(chores, False)))
        if running.last_event:
            self.show_progress()
            self._last_event = running.last_event
        if scheduler.acceptance.decision is Decision.FAILED:
            self.show_progress()
            is_overdue, outcomes = time.monotonic() >= self._call.deadline, self._outcomes(scheduler)
            raise failures.of_product(self._call, running, outcomes, is_overdue)
        self._release(running, is_last)
        self._handing.leave()
        return scheduler.acceptance

    def _release(self, running: RunningJob, is_last: bool) -> None:
        self._end(running)

    # ---- Storing ----

    def store(self, job: Job) -> None:
        """Have the workers cache their shares of a job that has only a's, or raise if too few can."""
        call, by_quorum = self._call, self._call.transport.stores_by_quorum
        running, needed = self._hand_out(job, receipts := Receipts(job, audit=True), []), job.scheme.min_results
        if job.scheme.dealt_to:  # One worker that has all its shares is enough, since it can borrow the others.
            seats, needed = running.seats, 1
            receipts.enough = [{share for share, x in enumerate(seats) if x == worker} for worker in {*seats} - {None}]
        scheduler, has_timeout = running.scheduler, call.options.timeout is not None
        # With a timeout, the caller is promised that enough workers have their shares.
        scheduler.patience = Patience(not by_quorum, _STORING_SECONDS, for_needed=has_timeout)
        try:
            while not scheduler.is_over:
                self._step(running)
        finally:
            self._end(running)
        never_will = by_quorum and len({*running.seats} - {None, *scheduler.failed}) < needed
        if receipts.decision is Decision.FAILED and (has_timeout or never_will):
            raise failures.of_storing(call, scheduler.outcomes(), needed)

    def sketch(self, job: Job, tile: Region) -> Sketch:
        return left_sketch(job.encoders[0], job.operation.left.block[0])

    # ---- Any job ----

    def _hand_out(self, job: Job, acceptance: Acceptance, step: list[Scheduler]) -> RunningJob:
        self._handing.muster()
        self._job_number += 1
        self._unread[self._job_number] = deque()
        injected = plan_faults(self._call.adversaries, job) if self._call.adversaries else {}
        step.append(self._handing.scheduler(acceptance))
        self._running.append(running := RunningJob(job, self._job_number, step, step[-1], injected))
        self._handing.begin(running)
        return running

    def _step(self, running: RunningJob, may_wait: bool = True) -> None:
        call, scheduler, handing = self._call, running.scheduler, self._handing
        heard = self._running if handing.deals else [running]
        remaining, arrival = call.deadline - (now := time.monotonic()), None
        if remaining > 0 and not any(self._unread[other.number] for other in heard):
            self._statistics.enter("wait")
            # Waking costs CPU time, so a long job is looked at less often.
            is_alert = self._is_alert or handing.deals or call.options.retries or scheduler.acceptance.audits
            wait = IDLE_SECONDS if is_alert or not call.destination else polling_interval(now - scheduler.active_at)
            wanted = sum([other.scheduler.acceptance.wanted for other in heard])
            arrival = self._session.poll(min(remaining, wait) if may_wait else 0, wanted)
            _file_arrival(arrival, self._unread)
        handing.muster()  # This comes before the news that a worker has left, which might end the job.
        self._statistics.enter("verify" if call.options.verify else "decode")
        if answered := [other for other in heard if self._unread[other.number]]:
            self._silence = None
            self._record_arrival(answered[0], self._unread[answered[0].number].popleft())
        elif remaining <= 0:
            was_sent = running.injected or any(assignment.sent_at for assignment in running.assignments.values())
            what = "no answer" if was_sent or not call.destination else "its task was not even sent"
            scheduler.time_out(f"{what} within {call.options.timeout:g} s")
        elif arrival is None and may_wait:
            self._record_silence(running)
        handing.top_up(running)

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
        if arrival.kind == "answered":
            statistics.bytes_received += arrival.result.nbytes if memory.is_array(arrival.result) else 0
            outcome = scheduler.answer(attempt, arrival.result, arrival.at)
        else:
            outcome = AttemptOutcome("wrong" if arrival.kind == "faulty" else "dead", arrival.reason)
            scheduler.fail(attempt, outcome)
        statistics.record_arrival(attempt.worker, arrival.at, outcome)
        if outcome.status == "right":
            self._handing.record_answer(running, attempt, arrival.at)
        if self._progress is not None:
            self.show_progress()
            running.heard.add(attempt.worker)
            counts = len(running.heard), len(running.heard.union(self._handing.workers) - {None})
            results = running.results_of_step() if self._handing.deals else ()
            seconds = arrival.at - statistics.began
            event = partial(statistics.progress, attempt.worker, outcome, seconds, *counts, *results)
            if any(other.acceptance.decision is Decision.WAITING for other in running.step):
                self._last_event = event
                self.show_progress()
            else:
                running.last_event = event

    def show_progress(self) -> None:
        make_event, self._last_event = self._last_event, None
        if make_event is not None and self._progress is not None:
            self._statistics.enter(None)
            self._progress(make_event())

    def _outcomes(self, scheduler: Scheduler) -> dict[Attempt, AttemptOutcome]:
        """Return what has become of each attempt. For a silent worker without a connection, the transport says why."""
        outcomes, unconnected = scheduler.outcomes(), self._call.transport.unconnected()
        return {x: unconnected.get(x.worker, own) if own.status == "late" else own for x, own in outcomes.items()}

    def _end(self, running: RunningJob) -> None:
        self._running.remove(running)
        del self._unread[running.number]
        self._silence = None
        self._session.withdraw(list(running.assignments.values()))
        statistics, outcomes = self._statistics, self._outcomes(running.scheduler)
        for worker in self._handing.benched:
            if all(attempt.worker != worker for attempt in running.assignments):
                statistics.reasons.setdefault((worker, "late"), "not asked, since it has lied of late")
        for attempt, assignment in running.assignments.items():
            was_asked = assignment.sent_at is not None if self._handing.deals else assignment.asked
            if was_asked or outcomes[attempt] != UNHEARD:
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
