"""The dispatcher takes a job through the workers, for every transport, scheme and kind of number."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..adversary import NO_FAULT, Fault, plan_faults
from ..codes.acceptance import Acceptance
from ..codes.agreement import Decision
from ..codes.attempts import NOT_WAITED_FOR, Attempt, AttemptOutcome, AttemptTracker, Reputation
from ..codes.job import Job
from ..display.words import printable, workers_at
from ..engine.statistics import Statistics
from ..errors import DecodingError, NotEnoughResults
from ..report import Progress
from ..runtime.silence import Silence
from ..transports.interface import Arrival, Assignment, Session, polling_interval
from .call import Call

# After this much silence, the master puts its idle time to use.
IDLE_SECONDS = 0.05
# A correction of results that are already in hand, or another master, may take this long past the timeout.
OVERTIME_SECONDS = 1.0
# An error lists at most this many workers.
_MOST_WORKERS_LISTED = 100


@dataclass(eq=False)
class RunningJob:
    """A running job is one that the workers have, and whose results are not collected yet."""

    job: Job
    number: int
    tracker: AttemptTracker
    injected: Mapping[int, Fault]
    assignments: dict[Attempt, Assignment] = field(default_factory=dict)
    heard: set[int] = field(default_factory=set)
    last_heard_at: float = field(default_factory=time.monotonic)


class Dispatcher:
    """A dispatcher collects jobs in the order in which they were started. The next may be started before that."""

    def __init__(self, call: Call, statistics: Statistics, progress: Callable[[Progress], object] | None) -> None:
        self._transport, self._session, self._group = call.context
        self._options, self._adversaries = call.options, call.adversaries
        self._statistics, self._progress = statistics, progress
        self._deadline = statistics.began + (call.options.timeout or math.inf)
        self._reputation = Reputation()
        self._jobs = 0
        self._running: list[RunningJob] = []
        self._unread: dict[int, deque[Arrival]] = {}  # The keys are the numbers of the running jobs.
        self._last_event: Callable[[], Progress] | None = None
        self._silence = Silence()

    def _next_number(self) -> int:
        """Return a job number that is equal on all masters, and is never repeated on one cluster."""
        self._jobs += 1
        return self._group.call_number << 40 | self._jobs

    def start(self, job: Job) -> RunningJob:
        """Give every share to its first worker. Those that misbehave go first: that is the hard case."""
        number, options = self._next_number(), self._options
        self._unread[number] = deque()
        may_continue = partial(
            _may_keep_correcting, self._session, self._unread, number, self._deadline + OVERTIME_SECONDS
        )
        acceptance = Acceptance(job, options.rule, allows_retries=options.retries > 0, may_continue=may_continue)
        tracker = AttemptTracker(acceptance, options.retries, self._reputation, time.monotonic())
        running = RunningJob(job, number, tracker, plan_faults(self._adversaries, job))
        self._running.append(running)
        self._statistics.moduli |= dict.fromkeys(job.lanes.moduli)
        # Each master begins with another worker, so that no worker's link has all their fragments at once.
        attempts = list(tracker.open)
        first = self._group.rank * len(attempts) // self._group.size
        attempts = attempts[first:] + attempts[:first]
        self._submit(running, sorted(attempts, key=lambda attempt: attempt.worker not in running.injected))
        return running

    def _submit(self, running: RunningJob, attempts: Sequence[Attempt]) -> None:
        for share, worker in attempts:
            fault = running.injected.get(worker, NO_FAULT)
            running.assignments[Attempt(share, worker)] = Assignment(running.job, running.number, share, worker, fault)
        self._session.submit([running.assignments[attempt] for attempt in attempts])

    def collect(self, running: RunningJob, is_last: bool) -> Acceptance:
        """Wait until the job's results are enough for every master, or raise."""
        tracker, acceptance = running.tracker, running.tracker.acceptance
        self._silence.end()
        while acceptance.decision is Decision.WAITING or (acceptance.audits and tracker.open):
            is_silent = self._step(running)
            # The timeout is the whole call's, so an audit that waited it out would leave no time for the next job.
            may_move_on = is_silent and acceptance.audits and self._options.timeout and not is_last
            if may_move_on and len(tracker.stragglers(time.monotonic())) == len(tracker.open):
                acceptance.end_audit()
            self._group.refuse_if_gone(self._group.others)
        if acceptance.decision is Decision.FAILED:
            self.show_progress()
            raise self._failure(running)
        # Another master may still need this one's fragments.
        tag = "accepted", running.number
        self._group.send(self._group.others, tag)
        while self._group.awaited(tag, self._group.others):
            with self._statistics.stage("wait"):
                self._group.receive(IDLE_SECONDS)
            self._start_retries(running, [])
        self._group.pop_messages(tag)
        self._end(running)
        return acceptance

    def _failure(self, running: RunningJob) -> DecodingError:
        """Return the error of a job that has failed, with only the advice that fits what its workers did."""
        options, statistics, acceptance = self._options, self._statistics, running.tracker.acceptance
        outcomes, scheme, listing = self._outcomes(running), running.job.scheme, self._list_of_failures(running)
        statuses = {outcome.status for outcome in outcomes.values()}
        late = [attempt.worker for attempt, outcome in outcomes.items() if outcome.status == "late"]
        is_overdue = options.timeout is not None and bool(late) and time.monotonic() >= self._deadline
        more_time = "allow more time" if options.checkpoint is None else "allow more time, or call again to go on"
        if is_overdue and statuses <= {"right", "late"} and all(statistics.outcomes[x, "right"] for x in late):
            message = f"{statistics.deadline_passed(options.timeout or 0)}; the workers were answering, so {more_time}"
            return NotEnoughResults(message, acceptance.report())
        advice = [f"{statistics.deadline_passed(options.timeout or 0)}, so {more_time}"] * is_overdue
        if any("--memory" in outcome.reason for outcome in outcomes.values()):
            advice.append("make the tasks smaller, by a larger split or a lower memory=")
        elif "dead" in statuses or not advice:
            advice.append("mend what keeps them from answering")
        remedy = ""
        if options.retries:
            remedy = f"; retries={options.retries} did not help"
        elif options.verify and not scheme.is_secret and ("right" in statuses or (late and not is_overdue)):
            remedy = "; or pass retries=1 to have the others take over"
        return acceptance.failure(", or ".join(advice), remedy + listing)

    def _awaited(self, running: RunningJob) -> str:
        workers = sorted({attempt.worker for attempt in running.tracker.open})
        limit = "" if self._options.timeout else ", for as long as it takes; timeout= sets a limit"
        return workers_at(workers, self._session.addresses()) + limit

    def _list_of_failures(self, running: RunningJob) -> str:
        """Return a line for each worker that failed in a job, if several did. The error itself names the first."""
        outcomes = self._outcomes(running).items()
        failed = {attempt.worker: why for attempt, (status, why) in outcomes if status != "right"}
        reasons = {worker: reason for worker, reason in failed.items() if reason != NOT_WAITED_FOR}
        return lines_by_worker(reasons, self._session.addresses()) if len(reasons) > 1 else ""

    def _outcomes(self, running: RunningJob) -> dict[Attempt, AttemptOutcome]:
        """Return what has become of each attempt. For a silent worker without a connection, the transport says why."""
        unconnected = self._transport.unconnected()
        return {
            attempt: unconnected.get(attempt.worker, outcome) if outcome.status == "late" else outcome
            for attempt, outcome in running.tracker.outcomes().items()
        }

    def _step(self, running: RunningJob) -> bool:
        """Deal with one arrival, or with its absence. Return whether all was silent."""
        tracker, unread = running.tracker, self._unread[running.number]
        remaining = self._deadline - time.monotonic()
        is_silent = False
        if not unread and remaining > 0:
            with self._statistics.stage("wait"):
                arrival = self._session.poll(min(remaining, self._patience(running)), tracker.acceptance.wanted)
            is_silent = arrival is None and not self._session.busy
            _file_arrival(arrival, self._unread)
        self._group.receive()
        if unread or not (is_silent or self._transport.is_remote):
            self._silence.end()
        self._silence.log_if_long(partial(self._awaited, running))
        with self._statistics.stage("verify" if self._options.verify else "decode"):
            if unread:
                self._record_arrival(running, unread.popleft())
            elif remaining <= 0:
                was_sent = running.injected or any(assignment.sent_at for assignment in running.assignments.values())
                what = "no answer" if was_sent else "its task was not even sent"
                tracker.time_out(f"{what} within {self._options.timeout:g} s")
            elif is_silent:
                tracker.acceptance.correct_while_idle()
            if self._options.retries:
                self._start_retries(running, tracker.retries_due(time.monotonic(), is_silent))
        return is_silent

    def _patience(self, running: RunningJob) -> float:
        """Return how long to wait for an arrival. Waking costs CPU time, so a long job is looked at less often."""
        if self._group.others or self._options.retries or self._options.audit:
            return IDLE_SECONDS  # Another master, or a straggler, may need an answer at any time.
        return polling_interval(time.monotonic() - running.last_heard_at)

    def _start_retries(self, running: RunningJob, wanted: list[Attempt]) -> None:
        """Route retries through master 0, so that all masters send a worker their fragments in the same order."""
        group, tag = self._group, ("retries", running.number)
        received = [attempt for _, attempts in group.pop_messages(tag) for attempt in attempts]
        if group.rank == 0:
            granted = [attempt for attempt in dict.fromkeys(wanted + received) if attempt not in running.assignments]
            if granted:
                group.send(group.others, tag, granted)
        else:
            granted = received
            if wanted:
                group.send([0], tag, wanted)
        for attempt in granted:
            running.tracker.begin(attempt, time.monotonic())
        if granted:
            self._submit(running, granted)

    def _record_arrival(self, running: RunningJob, arrival: Arrival) -> None:
        statistics, tracker = self._statistics, running.tracker
        attempt = Attempt(arrival.assignment.share, arrival.assignment.worker)
        if attempt not in tracker.open:  # The attempt has timed out.
            return
        statistics.arrivals[attempt.worker] = seconds = arrival.at - statistics.began
        if arrival.kind == "answered":
            statistics.bytes_received += arrival.result.nbytes if isinstance(arrival.result, np.ndarray) else 0
            outcome = tracker.answer(attempt, arrival.result, arrival.at)
        else:
            outcome = tracker.fail(
                attempt, AttemptOutcome("wrong" if arrival.kind == "faulty" else "dead", arrival.reason)
            )
        running.heard.add(attempt.worker)
        running.last_heard_at = arrival.at
        if self._progress is not None:
            self.show_progress()
            heard, workers = len(running.heard), running.job.scheme.workers
            self._last_event = partial(statistics.progress, attempt.worker, outcome, seconds, heard, workers)
            # The arrival that ends a job is told once its tile is written, so that the last one says that all are.
            if tracker.acceptance.decision is Decision.WAITING:
                self.show_progress()

    def show_progress(self) -> None:
        """Tell the caller of the last arrival, if that is still to do."""
        make_event, self._last_event = self._last_event, None
        if make_event is not None and self._progress is not None:
            self._progress(make_event())

    def _end(self, running: RunningJob) -> None:
        self._running.remove(running)
        del self._unread[running.number]
        self._session.withdraw(list(running.assignments.values()))
        statistics, outcomes = self._statistics, self._outcomes(running)
        for attempt, assignment in running.assignments.items():
            if assignment.asked or outcomes[attempt].reason != NOT_WAITED_FOR:
                statistics.record_outcome(attempt.worker, outcomes[attempt])
            if assignment.retry_keys:
                self._transport.evict(assignment.retry_keys)
            statistics.second_tries += not attempt.is_first
            statistics.bytes_sent += assignment.bytes_sent
            statistics.times["encode"] += assignment.encode_seconds
            if assignment.sent_at is not None:
                statistics.dispatches.setdefault(attempt.worker, assignment.sent_at - statistics.began)
        running.job.drop_inputs()

    def end_all(self) -> None:
        """Withdraw every task, and record what is known of them, since the call has failed."""
        for running in self._running.copy():
            self._end(running)


def lines_by_worker(reasons: Mapping[int, str], addresses: Mapping[int, str]) -> str:
    """Return a line with the address and the reason for each of the workers that has an address."""
    workers, lines = sorted(reasons.keys() & addresses.keys()), []
    for worker in workers[:_MOST_WORKERS_LISTED]:
        reason, address = reasons[worker], addresses[worker]
        lines.append(f"worker {worker}: {reason if reason.startswith(address) else f'{address}: {reason}'}")
    if len(workers) > len(lines):
        lines.append(f"and {len(workers) - len(lines):,} more, which the report has")
    return "".join(f"\n  {printable(line)}" for line in lines)


def _file_arrival(arrival: Arrival | None, unread: dict[int, deque[Arrival]]) -> None:
    """Put an arrival with those of its job, unless that is over."""
    if arrival is not None and arrival.assignment.job_number in unread:
        unread[arrival.assignment.job_number].append(arrival)


def _may_keep_correcting(
    session: Session, unread: dict[int, deque[Arrival]], job_number: int, deadline: float, more_may_come: bool
) -> bool:
    """Tell whether a long correction may go on. It gives way to any arrival for its job, which may make it needless."""
    if more_may_come and not unread[job_number]:
        _file_arrival(session.poll(0, 1), unread)
    return not (more_may_come and unread[job_number]) and time.monotonic() < deadline
