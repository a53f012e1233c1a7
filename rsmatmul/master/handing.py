"""Which worker is sent which share of the running jobs, and when: each its own, or whichever is next."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ..adversary import NO_FAULT, Fault
from ..codes.acceptance import Acceptance
from ..codes.dealing import Dealer, Dealt
from ..codes.job import Job
from ..codes.scheduler import Attempt, Reputation, Scheduler
from ..report import Progress
from ..transports.interface import Assignment
from .call import Call
from .seats import Seats

# A job that is stalled turns to the workers that have lied after this fraction of the call's timeout, if not before.
_RESERVE_FRACTION = 1 / 4


@dataclass(eq=False)
class RunningJob:
    job: Job
    number: int
    #: All jobs of one step share this list of their schedulers.
    step: list[Scheduler]
    scheduler: Scheduler
    injected: Mapping[int, Fault]
    #: Each share has its own worker here, unless the shares are dealt.
    seats: Sequence[int | None] = ()
    assignments: dict[Attempt, Assignment] = field(default_factory=dict)
    heard: set[int] = field(default_factory=set)
    #: The arrival that ends a step is told once its tile is written, so that the last one says that all are.
    last_event: Callable[[], Progress] | None = None

    def results_of_step(self) -> tuple[int, int]:
        return sum(other.acceptance.right_count for other in self.step), len(self.step) * self.job.scheme.min_results


class Handing:
    """Each worker is sent its own share of a job at once, and another only as a retry."""

    #: A worker that has answered any of the running jobs needs another share at once.
    deals = False

    def __init__(self, call: Call) -> None:
        self._call, options, transport = call, call.options, call.transport
        # An audit hears everyone, the code counts on all its spares, and several masters must send the same tasks.
        asks_all = options.audit or options.rule.counts_on_the_code or transport.masters > 1 or not call.destination
        longest_wait = (options.timeout or math.inf) * _RESERVE_FRACTION
        self._reputation = Reputation(None if asks_all else transport.health.benched(), longest_wait)
        #: These workers have lied, and are asked only if a job cannot do without them.
        self.benched = {} if asks_all else self._reputation.strikes
        #: These are in the order in which they were started.
        self.running: list[RunningJob] = []
        self.workers: Sequence[int | None] = range(call.problem.scheme.workers)
        self._seats = call.sources[0].seats or Seats()
        self._members: tuple[int, ...] | None = None
        self.muster()

    def muster(self) -> None:
        """Follow the workers that have joined or left. A running job's share goes from one that left to its heir."""
        call, scheme, members = self._call, self._call.problem.scheme, self._call.transport.members
        if members is None or members is self._members:
            return
        self._members = members
        if scheme.dealt_to:
            self.workers = members[: call.options.workers]
        else:
            self.workers = self._seats.workers(scheme, members, call.transport.host_of)
        call.statistics.workers.update(worker for worker in self.workers if worker is not None)
        # A liar that comes back must not add a second error to one job's count.
        for running in () if scheme.dealt_to or call.options.rule.counts_on_the_code else self.running:
            running.seats, scheduler = self.workers, running.scheduler
            orphans = [share for share, worker in scheduler.open if worker not in members]
            heirs = [Attempt(share, heir) for share in orphans if (heir := running.seats[share]) is not None]
            heirs = [heir for heir in heirs if heir not in running.assignments]
            scheduler.begin(heirs, time.monotonic())
            self.submit(running, heirs)

    def scheduler(self, acceptance: Acceptance) -> Scheduler:
        return Scheduler(acceptance, self._reputation, math.inf if self.deals else self._call.options.retries)

    def begin(self, running: RunningJob) -> None:
        """Workers that misbehave go first: that is the hard case. Shares that are to be dealt are stored in turn."""
        scheduler, scheme, injected, seats = running.scheduler, running.job.scheme, running.injected, self.workers
        if scheme.dealt_to and (holdings := self._call.sources[0].holdings):
            seats = holdings.first_holders(seats, scheme.shares)
        running.seats, attempts, vacant = seats, [], []
        for share in self._order_of_shares(scheme.shares):
            if (worker := seats[share]) is None:
                vacant.append(share)
            elif worker in self.benched:
                scheduler.reserve.append(Attempt(share, worker))
            else:
                attempts.append(Attempt(share, worker))
        scheduler.begin(attempts, time.monotonic())
        self.submit(running, sorted(attempts, key=lambda x: x.worker not in injected) if injected else attempts)
        if vacant:
            scheduler.vacate(vacant, "a share's worker was removed from the cluster")
        if vacant or scheduler.reserve:
            self.top_up(running)

    def _order_of_shares(self, count: int) -> Sequence[int]:
        return range(count)

    def top_up(self, running: RunningJob) -> None:
        scheduler = running.scheduler
        if self._call.options.retries:
            self.retry(running, scheduler.retries_due(time.monotonic()))
        if scheduler.reserve:
            self.retry(running, scheduler.reserves_due(time.monotonic()))

    def leave(self) -> None:
        """Note that the caller goes to convert or to decode."""

    def record_answer(self, running: RunningJob, attempt: Attempt, now: float) -> None:
        """Note that an attempt has been answered rightly."""

    def retry(self, running: RunningJob, attempts: list[Attempt]) -> None:
        if attempts:
            self.submit(running, attempts)

    def submit(self, running: RunningJob, attempts: Sequence[Attempt]) -> None:
        for attempt in attempts:
            fault, caching = running.injected.get(attempt.worker, NO_FAULT), self._caching(running, attempt)
            running.assignments[attempt] = Assignment(running.job, running.number, *attempt, fault, *caching)
        self._call.session.submit([running.assignments[attempt] for attempt in attempts])

    def _caching(self, running: RunningJob, attempt: Attempt) -> tuple[bool, bool]:
        """Return whether an attempt is a retry, and whether its share is borrowed."""
        return running.seats[attempt.share] != attempt.worker, False


class Dealing(Handing):
    """Each worker is sent shares of any running job, as it has room for them."""

    deals = True

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._dealer = Dealer(self._reputation, call.sources[0].holdings)
        # The caller has left at this time, and has never been away for longer than that.
        self._left_at, self._away_seconds = math.inf, 0.0

    def begin(self, running: RunningJob) -> None:
        """Deal nothing yet, since the step may have more jobs. A worker that fails one gets none of the others."""
        running.scheduler.failed = running.step[0].failed

    def top_up(self, running: RunningJob) -> None:
        self._left_at, self._away_seconds = math.inf, max(self._away_seconds, time.monotonic() - self._left_at)
        self._deal(away=0)

    def leave(self) -> None:
        self._left_at = min(self._left_at, time.monotonic())
        self._deal(self._away_seconds)

    def record_answer(self, running: RunningJob, attempt: Attempt, now: float) -> None:
        self._dealer.record_answer(Dealt(running.scheduler, attempt), now)

    def _caching(self, running: RunningJob, attempt: Attempt) -> tuple[bool, bool]:
        holdings = self._call.sources[0].holdings
        return False, holdings is not None and not holdings.is_own(attempt.worker, attempt.share)

    def _deal(self, away: float) -> None:
        jobs, adversaries = {running.scheduler: running for running in self.running}, self._call.adversaries
        for scheduler, running in jobs.items():
            if needless := scheduler.take_back():
                self._call.session.withdraw([running.assignments[attempt] for attempt in needless])
        workers = sorted([x for x in self.workers if x is not None], key=lambda worker: worker not in adversaries)
        by_step = itertools.groupby(self.running, lambda running: id(running.step))
        steps = [{running.scheduler: max(running.job.share_work, 1) for running in step} for _, step in by_step]
        for scheduler, attempt in self._dealer.deal(steps, workers, time.monotonic(), away):
            self.submit(jobs[scheduler], [attempt])
