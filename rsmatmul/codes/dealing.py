"""Deal the shares of jobs that need more results than there are workers, as each worker has room for one.

Any results will do, so nothing need be known of a worker in advance. Its pace so far only decides which job gets its
next share, and whether that is worth sending before the worker is free.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .agreement import Decision
from .holdings import Holdings
from .scheduler import STRAGGLER_SECONDS, Attempt, Reputation, Scheduler
from .schemes import SHARES_IN_HAND

# A worker that has not been timed is taken to be this quick, so that all such workers take turns.
_UNTIMED_SECONDS = 1e-6
# A share that is cut from another has at least so many multiply-adds of bytes, beside which its task costs little.
_LEAST_CUT_WORK = 1 << 31
# More shares than this for each worker gain less than they cost the master.
_MOST_CUT_SHARES = 32

_Steps: TypeAlias = list[list[Scheduler]]


def jobs_per_step(lanes: int, work: float, needed: Any, workers: int) -> Any:
    """Return into how many jobs to cut the lanes of a product of so many multiply-adds of bytes.

    Lanes have nothing in common. So workers that keep to their own need not all be sent all of a side.
    """
    return np.clip(min(work / _LEAST_CUT_WORK, _MOST_CUT_SHARES * workers) // needed, 1, lanes)


class Dealt(NamedTuple):
    job: Scheduler
    attempt: Attempt


@dataclass
class _Hand:
    """A worker's open attempts, in the order in which it gets them, each with its job's work."""

    queue: dict[Dealt, float] = field(default_factory=dict)
    #: It began the first of them at this time.
    since: float = 0.0
    #: It takes so many seconds for a unit of work. Until it has answered, that is only a guess from its silence.
    pace: float = 0.0
    has_answered: bool = False


class _Forecast(NamedTuple):
    """When a worker would finish one more share, if it began that at `free_at`. Equal ones go by their `rank`."""

    done_at: float
    rank: int
    worker: int
    free_at: float


class Dealer:
    """A dealer serves all jobs of one call. Like their schedulers, it has no I/O and no clock."""

    def __init__(self, reputation: Reputation, holdings: Holdings | None = None) -> None:
        self._reputation, self._holdings = reputation, holdings
        self._hands: defaultdict[int, _Hand] = defaultdict(_Hand)

    def record_answer(self, dealt: Dealt, now: float) -> None:
        hand = self._hands[dealt.attempt.worker]
        pace = max(now - hand.since, _UNTIMED_SECONDS) / hand.queue.pop(dealt)
        hand.pace = (pace + hand.pace) / 2 if hand.has_answered else pace
        hand.since, hand.has_answered = max(now, hand.since), True

    def deal(
        self, steps: Sequence[Mapping[Scheduler, float]], workers: Sequence[int], now: float, away: float = 0
    ) -> list[Dealt]:
        """Begin and return the attempts that are due.

        Each step has jobs that are needed together, with the work of a share in each. The oldest step comes first.
        Workers get enough to stay busy while the owner is `away` for so many seconds.
        """
        jobs = {job: work for step in steps for job, work in step.items()}
        waiting = [job for job in jobs if job.acceptance.decision is Decision.WAITING]
        if not waiting:
            return []
        honest = [worker for worker in workers if worker not in self._reputation.liars]
        sound = [worker for worker in honest if worker not in self._reputation.strikes]
        # The liars of earlier calls are asked only if the others get nowhere.
        usable = honest if waiting[0].failed.keys() >= set(sound) or waiting[0].is_stalled(now) else sound
        due = self._due_times(jobs, now)
        forecasts = {x: self._forecast(x, rank, due, jobs[waiting[0]], now) for rank, x in enumerate(usable)}
        heap, dealt = sorted(forecasts.values()), []
        while heap:
            done_at, _, worker, free_at = forecast = heapq.heappop(heap)
            hand = self._hands[worker]
            if len(hand.queue) >= SHARES_IN_HAND and not (hand.has_answered and free_at < now + away):
                continue
            choices = [[job for job in waiting if job in step and worker not in job.failed] for step in steps]
            if one := self._choose(forecast, choices, due, self._sooner(forecast, forecasts), len(workers), now):
                one.job.begin([one.attempt], now)
                hand.since = hand.since if hand.queue else now
                hand.queue[one], due[one] = jobs[one.job], done_at
                forecasts[worker] = forecast._replace(done_at=2 * done_at - free_at, free_at=done_at)
                heapq.heappush(heap, forecasts[worker])
                dealt.append(one)
        for job in waiting:
            job.settle(has_workers=not job.failed.keys() >= set(honest))
        return dealt

    def _due_times(self, jobs: Mapping[Scheduler, float], now: float) -> dict[Dealt, float]:
        """Forget the attempts that have ended without a right answer, and return when each of the others should."""
        due = {}
        for hand in self._hands.values():
            for position, (dealt, work) in reversed([*enumerate(hand.queue.items())]):
                if dealt.job not in jobs or dealt.attempt not in dealt.job.open:
                    del hand.queue[dealt]
                    if not position:  # A worker that never finishes in time must still be known as slow.
                        hand.since, hand.pace = now, self._pace(hand, work, now)
            at, pace = hand.since, self._pace(hand, next(iter(hand.queue.values()), math.inf), now)
            for dealt, work in hand.queue.items():
                due[dealt] = at = at + max(pace * work, _UNTIMED_SECONDS)
        return due

    @staticmethod
    def _pace(hand: _Hand, work: float, now: float) -> float:
        """A share that is overdue is expected to take as long again as it is overdue, so a frozen worker fades out."""
        return max(hand.pace, 2 * (now - hand.since) / work - hand.pace)

    def _forecast(self, worker: int, rank: int, due: Mapping[Dealt, float], work: float, now: float) -> _Forecast:
        hand = self._hands[worker]
        free_at = max([now, *map(due.__getitem__, hand.queue)])
        pace = self._pace(hand, next(iter(hand.queue.values()), math.inf), now)
        return _Forecast(free_at + max(pace * work, _UNTIMED_SECONDS), rank, worker, free_at)

    def _sooner(self, own: _Forecast, forecasts: Mapping[int, _Forecast]) -> int:
        """Return how many shares that are yet to be dealt the others would finish before this worker's next."""
        return sum(
            math.ceil((own.done_at - other.done_at) / (other.done_at - other.free_at))
            for other in forecasts.values()
            if other.done_at < own.done_at and self._hands[other.worker].has_answered
        )

    def _choose(
        self, own: _Forecast, steps: _Steps, due: Mapping[Dealt, float], sooner: int, workers: int, now: float
    ) -> Dealt | None:
        """Return a share of the oldest step that it would end sooner. A worker with nothing to do gets one anyway."""
        is_idle, last_in_need = not self._hands[own.worker].queue, list[Scheduler]()
        for step in steps:
            step.sort(key=partial(_reluctance, own.worker))
            late = {job: {x for x in job.open if due[Dealt(job, x)] > own.done_at} for job in step}
            lacking = {job: len(job.shares_wanted(late[job])) for job in step}
            in_need, total = [job for job in step if lacking[job]], sum(lacking.values())
            for job in in_need if total > sooner else ():
                if dealt := self._share_for(own.worker, job, late[job], workers, now):
                    return dealt
            sooner, last_in_need = max(sooner - total, 0), in_need or last_in_need
        # No forecast is sure. It takes a share of the job for which it is likeliest to be in time.
        for job in itertools.chain(last_in_need, *steps) if is_idle else ():
            if dealt := self._share_for(own.worker, job, set(job.open), workers, now):
                return dealt
        return None

    def _share_for(self, worker: int, job: Scheduler, late: set[Attempt], workers: int, now: float) -> Dealt | None:
        if self._holdings is None:
            wanted = job.shares_wanted(late)
            return Dealt(job, Attempt(wanted[0], worker)) if wanted else None
        held, shares = self._holdings.of(worker), job.acceptance.scheme.shares
        wanted, fair_count = job.shares_wanted(late, among=held), shares // max(workers, job.acceptance.scheme.workers)
        # Sending a stored share may take longer than many queries, so a short wait is no reason for it.
        is_worth_sending = len(held) < fair_count or not job.open or now > job.began_at + STRAGGLER_SECONDS
        if not wanted and is_worth_sending and not self._hands[worker].queue:
            wanted = job.shares_wanted(late, among=range(shares)[::-1])  # Their holders would come to these last.
        if not wanted:
            return None
        self._holdings.use(worker, wanted[0], fair_count)
        return Dealt(job, Attempt(wanted[0], worker))


def _reluctance(worker: int, job: Scheduler) -> tuple[bool, bool, int]:
    """A job's unsplit side travels to each worker that joins it. So a worker keeps to its own, or takes the longest."""
    undealt = job.acceptance.wanted - len(job.open)
    return undealt <= 0, worker not in job.first_workers.values(), -undealt
