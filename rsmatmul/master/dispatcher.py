"""The one loop that sees a job through the workers, for every transport, scheme and kind of number."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from ..adversary import plan_conducts
from ..codes.acceptance import Acceptance
from ..codes.agreement import Verdict
from ..codes.attempts import Finding, Roster, Standing, Try
from ..codes.job import Job
from ..engine.options import Options
from ..engine.statistics import Ledger
from ..report import Progress
from ..transports.base import Arrival, Assignment, Session
from ..transports.faults import HONEST, Conduct
from .group import Peers

# Seconds of silence after which the master puts its idle time to use.
_LULL = 0.05
# Seconds past the timeout that a correction of results already in hand may take, or another master.
OVERTIME = 1.0
# Seconds of silence after which storing stops waiting. Whoever is left gets its share with the first product.
_QUIET = 1.0

STATUS: dict[str, Literal["answered", "faulty", "missing"]] = {
    "right": "answered",
    "wrong": "faulty",
    "dead": "missing",
}


@dataclass(eq=False)
class Flight:
    """A job that is with the workers."""

    job: Job
    number: int
    roster: Roster
    conducts: Mapping[int, Conduct]
    assignments: dict[Try, Assignment] = field(default_factory=dict)
    heard: set[int] = field(default_factory=set)


class Dispatcher:
    """Jobs are gathered in the order in which they were started. The next may be started before that."""

    def __init__(
        self,
        session: Session,
        peers: Peers,
        options: Options,
        adversaries: Mapping[int, tuple[object, ...]],
        ledger: Ledger,
        progress: Callable[[Progress], object] | None,
    ) -> None:
        self._session, self._peers = session, peers
        self._options, self._adversaries = options, adversaries
        self._ledger, self._progress = ledger, progress
        self._deadline = ledger.began + (options.timeout or math.inf)
        self._standing = Standing()
        self._jobs = 0
        self._flights: list[Flight] = []
        self._unread: dict[int, deque[Arrival]] = {}  # by the number of a job in flight
        self._held_back: Progress | None = None

    def _next_number(self) -> int:
        """Return a job number that is equal on all masters, and is never repeated on one cluster."""
        self._jobs += 1
        return self._peers.call << 40 | self._jobs

    def start(self, job: Job) -> Flight:
        """Give every share to its first worker. Those that misbehave go first: that is the hard case."""
        number, options = self._next_number(), self._options
        self._unread[number] = deque()
        keep_going = partial(_may_keep_correcting, self._session, self._unread, number, self._deadline + OVERTIME)
        acceptance = Acceptance(job, options.rule, second_tries=options.retries > 0, keep_going=keep_going)
        roster = Roster(acceptance, options.retries, self._standing, time.monotonic())
        flight = Flight(job, number, roster, plan_conducts(self._adversaries, job))
        self._flights.append(flight)
        self._ledger.moduli |= dict.fromkeys(job.lanes.moduli)
        # Each master begins with another worker, so that no worker's link has all their fragments at once.
        tries = list(roster.open)
        first = self._peers.rank * len(tries) // self._peers.count
        tries = tries[first:] + tries[:first]
        self._submit(flight, sorted(tries, key=lambda attempt: attempt.worker not in flight.conducts))
        return flight

    def _submit(self, flight: Flight, tries: Sequence[Try]) -> None:
        for share, worker in tries:
            conduct = flight.conducts.get(worker, HONEST)
            flight.assignments[Try(share, worker)] = Assignment(flight.job, flight.number, share, worker, conduct)
        self._session.submit([flight.assignments[attempt] for attempt in tries])

    def push(self) -> None:
        """Have the jobs go on while the master does other work."""
        self._session.push()

    def gather(self, flight: Flight, is_last: bool) -> Acceptance:
        """Wait until the job's results are enough for every master, or raise."""
        roster, acceptance = flight.roster, flight.roster.acceptance
        while acceptance.verdict is Verdict.WAITING or (acceptance.audits and roster.open):
            is_silent = self._step(flight)
            # The timeout is the whole call's, so an audit that waited it out would leave no time for the next job.
            may_move_on = is_silent and acceptance.audits and self._options.timeout and not is_last
            if may_move_on and len(roster.far_behind(time.monotonic())) == len(roster.open):
                acceptance.end_audit()
            self._peers.refuse_if_gone(self._peers.others)
        if acceptance.verdict is Verdict.FAILED:
            self.show_progress()
            raise acceptance.failure(self._remedy())
        # Another master may still need this one's fragments.
        topic = "accepted", flight.number
        self._peers.tell(self._peers.others, topic)
        while self._peers.silent_on(topic, self._peers.others):
            with self._ledger.stage("wait"):
                self._peers.listen(_LULL)
            self._pass_on_second_tries(flight, [])
        self._peers.collect(topic)
        self._end(flight)
        return acceptance

    def _remedy(self) -> str:
        if self._options.retries:
            return f"; retries={self._options.retries} did not help"
        return "; or pass retries=1 to have the others take over" if self._options.verify else ""

    def _step(self, flight: Flight) -> bool:
        """Deal with one arrival, or with its absence. True if all was silent."""
        roster, unread = flight.roster, self._unread[flight.number]
        remaining = self._deadline - time.monotonic()
        is_silent = False
        if not unread and remaining > 0:
            with self._ledger.stage("wait"):
                arrival = self._session.poll(min(remaining, _LULL), roster.acceptance.wanted)
            is_silent = arrival is None and not self._session.busy
            _file(arrival, self._unread)
        self._peers.listen()
        with self._ledger.stage("verify" if self._options.verify else "decode"):
            if unread:
                self._hear(flight, unread.popleft())
            elif remaining <= 0:
                was_sent = flight.conducts or any(assignment.sent_at for assignment in flight.assignments.values())
                what = "no answer" if was_sent else "its task was not even sent"
                roster.time_out(f"{what} within {self._options.timeout:g} s")
            elif is_silent:
                roster.acceptance.lull()
            if self._options.retries:
                self._pass_on_second_tries(flight, roster.second_tries(time.monotonic(), is_silent))
        return is_silent

    def _pass_on_second_tries(self, flight: Flight, wishes: list[Try]) -> None:
        """Route retries through master 0, so that all masters send a worker their fragments in the same order."""
        peers, topic = self._peers, ("second tries", flight.number)
        told = [attempt for _, tries in peers.collect(topic) for attempt in tries]
        if peers.rank == 0:
            granted = [attempt for attempt in dict.fromkeys(wishes + told) if attempt not in flight.assignments]
            if granted:
                peers.tell(peers.others, topic, granted)
        else:
            granted = told
            if wishes:
                peers.tell([0], topic, wishes)
        for attempt in granted:
            flight.roster.begin(attempt, time.monotonic())
        if granted:
            self._submit(flight, granted)

    def _hear(self, flight: Flight, arrival: Arrival) -> None:
        ledger, roster = self._ledger, flight.roster
        attempt = Try(arrival.assignment.share, arrival.assignment.worker)
        if attempt not in roster.open:  # it timed out
            return
        ledger.arrivals[attempt.worker] = seconds = arrival.at - ledger.began
        if arrival.kind == "answered":
            ledger.bytes_received += arrival.result.nbytes if isinstance(arrival.result, np.ndarray) else 0
            finding = roster.answer(attempt, arrival.result, arrival.at)
        else:
            finding = roster.fail(attempt, Finding("wrong" if arrival.kind == "faulty" else "dead", arrival.reason))
        flight.heard.add(attempt.worker)
        if self._progress is not None:
            self.show_progress()
            status = STATUS[finding.outcome]
            heard, workers = len(flight.heard), flight.job.scheme.workers
            self._held_back = Progress(attempt.worker, status, finding.reason, seconds, heard, workers)
            # The arrival that ends a job is told once its tile is written, so that the last one says that all are.
            if roster.acceptance.verdict is Verdict.WAITING:
                self.show_progress()

    def show_progress(self) -> None:
        """Tell the caller of the last arrival, if that is still to do."""
        event, self._held_back = self._held_back, None
        if event is not None and self._progress is not None:
            ledger = self._ledger
            self._progress(
                replace(event, tiles_done=ledger.tiles_done, tiles=ledger.tiles, seconds_left=ledger.seconds_left)
            )

    def _end(self, flight: Flight) -> None:
        self._flights.remove(flight)
        del self._unread[flight.number]
        self._session.withdraw(list(flight.assignments.values()))
        self._ledger.add_job(flight.roster.findings(), flight.assignments)
        flight.job.drop_inputs()

    def end_all(self) -> None:
        """The call has failed: take back every task, and enter what is known of them."""
        for flight in self._flights.copy():
            self._end(flight)

    def store(self, job: Job) -> None:
        """Have the workers keep their shares of a job that has only a's."""
        number = self._next_number()
        self._peers.exchange(None)  # so that the silence below is the workers', and not a slower master's
        assignments = [Assignment(job, number, worker, worker) for worker in range(job.scheme.workers)]
        self._session.submit(assignments)
        unheard = {assignment for assignment in assignments if assignment.worker not in self._standing.doubted}
        while unheard and ((arrival := self._session.poll(_QUIET, len(unheard))) or self._session.is_delivering()):
            unheard.discard(arrival and arrival.assignment)
        self._standing.doubted.update(assignment.worker for assignment in unheard)  # so the next window does not wait
        self._peers.exchange(None)  # a worker answers only once it has every master's fragment
        self._session.withdraw(assignments)
        job.drop_inputs()


def _file(arrival: Arrival | None, unread: dict[int, deque[Arrival]]) -> None:
    """Put an arrival with those of its job, unless that is over."""
    if arrival is not None and arrival.assignment.job_number in unread:
        unread[arrival.assignment.job_number].append(arrival)


def _may_keep_correcting(
    session: Session, unread: dict[int, deque[Arrival]], job_number: int, deadline: float, more_may_come: bool
) -> bool:
    """A long correction gives way to any arrival for its job, which may make it needless."""
    if more_may_come and not unread[job_number]:
        _file(session.poll(0, 1), unread)
    return not (more_may_come and unread[job_number]) and time.monotonic() < deadline
