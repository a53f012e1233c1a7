"""The scheduler decides which worker gets which share, and when a job is over, with no workers and no clock."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import rsmatmul as rs
from rsmatmul.codes.acceptance import Acceptance, AcceptanceRule, Receipts
from rsmatmul.codes.agreement import Decision
from rsmatmul.codes.scheduler import Attempt, AttemptOutcome, Patience, Reputation, Scheduler

A, B = np.random.default_rng(1).integers(-99, 99, (2, 12, 12))
P = 65537


class AnyOrder(RuleBasedStateMachine):
    """Workers answer, lie, die, straggle and join in any order. The model only counts right shares."""

    @initialize(
        needed=st.integers(1, 4), spare=st.integers(0, 3), retries=st.integers(0, 2), workers=st.integers(1, 7),
        seated=st.booleans(), elsewhere=st.booleans(),
    )  # fmt: skip
    def start(self, needed, spare, retries, workers, seated, elsewhere):
        self.needed, self.shares, self.retries, self.elsewhere = needed, needed + spare, retries, elsewhere
        self.job = rs.PolynomialCode(needed, 1, self.shares, P).encode(A, B)
        job = self.job._job
        self.acceptance = Receipts(job) if elsewhere else Acceptance(job, AcceptanceRule(), allows_retries=True)
        self.scheduler = Scheduler(self.acceptance, Reputation(), retries)
        self.numbers = itertools.count(100)  # No worker has a share's number.
        self.usable = [next(self.numbers) for _ in range(workers)]
        self.running, self.late, self.right, self.tries, self.noise = (
            [],
            set(),
            set(),
            Counter(),
            np.random.default_rng(0),
        )
        if seated:
            first = list(map(Attempt, range(self.shares), self.usable))
            self.scheduler.begin(first, 0)
            self.take(first)
        self.assign()

    def idle(self):
        return [worker for worker in self.usable if worker not in {attempt.worker for attempt in self.running}]

    def take(self, attempts):
        for attempt in attempts:
            assert attempt.worker in self.idle()
            assert attempt.share not in self.right
            self.running.append(attempt)
            self.tries[attempt.share] += 1
            assert self.tries[attempt.share] <= 1 + self.retries

    def counted_on(self):
        return self.right | {attempt.share for attempt in self.running if attempt not in self.late}

    def assign(self):
        lacking = max(self.needed - len(self.counted_on()), 0)
        attempts = self.scheduler.assign(0, self.idle(), self.late)
        assert len(attempts) <= lacking
        self.take(attempts)

    def end(self, index, how):
        attempt = self.running.pop(index % len(self.running))
        true = self.job.tasks[attempt.share]()
        if how == "right":
            assert self.scheduler.answer(attempt, true, 0).status == "right"
            self.right.add(attempt.share)
        else:
            self.usable.remove(attempt.worker)
            if how == "dead" or self.elsewhere:
                self.scheduler.fail(attempt, AttemptOutcome(how, "so it is said"))
            else:
                lie = (true + self.noise.integers(1, P, true.shape)) % P
                assert self.scheduler.answer(attempt, lie, 0).status == "wrong"
        self.assign()

    def is_waiting(self):
        return not self.scheduler.is_over

    @precondition(is_waiting)
    @rule(index=st.integers(0, 9), how=st.sampled_from(["right", "right", "wrong", "dead"]))
    def an_attempt_ends(self, index, how):
        self.end(index, how)

    @precondition(is_waiting)
    @rule(index=st.integers(0, 9))
    def a_worker_straggles(self, index):
        self.late.add(self.running[index % len(self.running)])
        self.assign()

    @rule()
    def a_worker_joins(self):
        self.usable.append(next(self.numbers))
        self.assign()

    def untried_or_retriable(self):
        return {share for share in range(self.shares) if self.tries[share] <= self.retries} - self.counted_on()

    @invariant()
    def it_is_accepted_just_when_enough_are_right(self):
        assert (self.acceptance.decision is Decision.ACCEPTED) == (len(self.right) >= self.needed)

    @precondition(is_waiting)
    @invariant()
    def it_waits_for_somebody_and_for_no_straggler_that_another_could_replace(self):
        assert self.running
        assert len(self.counted_on()) >= self.needed or not (self.idle() and self.untried_or_retriable())

    @invariant()
    def it_fails_only_without_hope(self):
        if self.acceptance.decision is Decision.FAILED and self.running:
            possible = self.right | {attempt.share for attempt in self.running} | self.untried_or_retriable()
            assert len(possible) < self.needed

    def teardown(self):
        """It ends, after no more answers than there are tries, and with the true product."""
        if not hasattr(self, "scheduler"):
            return
        for _ in range(self.shares * (1 + self.retries)):
            if self.is_waiting():
                self.end(0, "right")
        assert self.scheduler.is_over
        if self.acceptance.decision is Decision.ACCEPTED and not self.elsewhere:
            assert np.array_equal(self.acceptance.confirm(self.acceptance.decode())[0], A @ B % P)


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=5 * settings().max_examples, stateful_step_count=25)


class Timed:
    """This is a scheduler of four shares that are all needed, on a clock that the test turns."""

    def __init__(self, retries, reputation=None):
        self.job = rs.PolynomialCode(2, 2, 4, P).encode(A, B)
        acceptance = Acceptance(self.job._job, AcceptanceRule(), allows_retries=True)
        self.scheduler = Scheduler(acceptance, reputation or Reputation(), retries)
        self.scheduler.begin([Attempt(share, share) for share in range(4)], 0)

    def answer(self, share, worker, now, error=0):
        self.scheduler.answer(Attempt(share, worker), (self.job.tasks[share]() + error) % P, now)

    def tries(self, now):
        self.scheduler.idle(now)
        return self.scheduler.retries_due(now)


def storing(patience, reputation=None):
    """Return the scheduler of three workers that are to store a share, of which the job needs two."""
    receipts = Receipts(rs.PolynomialCode(2, 1, 3, P).encode(A, B)._job, audit=True)
    scheduler = Scheduler(receipts, reputation or Reputation())
    scheduler.patience = patience
    scheduler.begin([Attempt(share, share) for share in range(3)], 0)
    return scheduler


def is_over_at(scheduler, now):
    scheduler.idle(now)
    return scheduler.is_over


def test_storing_waits_out_a_silence_once_and_then_no_more_for_that_worker():
    reputation = Reputation()
    for is_first in (True, False):
        scheduler = storing(Patience(silence=1), reputation)
        for worker in (0, 1):
            scheduler.answer(Attempt(worker, worker), None, 0.1)
        assert (scheduler.is_over, is_over_at(scheduler, 1), is_over_at(scheduler, 1.2)) == (*[not is_first] * 2, True)


@pytest.mark.parametrize("for_needed", [False, True])
def test_storing_waits_for_a_silent_worker_that_it_needs_only_if_asked_to(for_needed):
    scheduler = storing(Patience(silence=1, for_needed=for_needed))
    scheduler.answer(Attempt(0, 0), None, 0.1)
    assert is_over_at(scheduler, 1000) != for_needed


def test_storing_by_quorum_leaves_a_straggler_behind():
    scheduler = storing(Patience(for_stragglers=False, silence=100))
    scheduler.answer(Attempt(0, 0), None, 1)
    scheduler.answer(Attempt(1, 1), None, 1)
    assert (is_over_at(scheduler, 2.9), is_over_at(scheduler, 3.1)) == (False, True)


def test_a_worker_is_a_straggler_at_three_times_the_median():
    timed = Timed(retries=1)
    assert timed.tries(1000) == []
    for worker, now in enumerate([1, 2, 4]):
        timed.answer(worker, worker, now)
    assert (timed.tries(5.9), timed.tries(6.1), timed.tries(1000)) == ([], [(3, 0)], [])
    timed.answer(3, 3, 1001)  # the first try counts if it comes first
    assert timed.scheduler.acceptance.decision is Decision.ACCEPTED


@pytest.mark.parametrize(("retries", "decision"), [(1, Decision.FAILED), (2, Decision.ACCEPTED)])
def test_a_share_is_given_out_no_more_often_than_allowed_and_never_to_a_liar(retries, decision):
    timed = Timed(retries)
    for worker in range(3):
        timed.answer(worker, worker, 1)
    timed.scheduler.fail(Attempt(3, 3), AttemptOutcome("dead", "died"))
    assert timed.tries(1) == [(3, 0)]
    timed.answer(3, 0, 2, error=1)
    for share, worker in timed.tries(2):
        assert worker == 1
        timed.answer(share, worker, 3)
    assert timed.scheduler.acceptance.decision is decision
    assert timed.scheduler.outcomes()[3, 0].status == "wrong"


def test_a_worker_is_not_asked_twice_for_one_share_even_if_it_is_trusted_again():
    reputation = Reputation()
    timed = Timed(9, reputation)
    for worker in range(3):
        timed.answer(worker, worker, 1)
    timed.scheduler.fail(Attempt(3, 3), AttemptOutcome("dead", "raised"))
    assert timed.tries(1) == [(3, 0)]
    timed.scheduler.fail(Attempt(3, 0), AttemptOutcome("dead", "raised"))
    for worker in (1, 2):
        reputation.record(worker, "late")
    for worker in (0, 1):
        reputation.record(worker, "right")
    assert timed.tries(1) == [(3, 1)]


def test_a_slow_worker_is_not_blamed_for_a_lie_about_its_share():
    timed = Timed(retries=1)
    for worker in range(3):
        timed.answer(worker, worker, 1)
    assert timed.tries(9) == [(3, 0)]
    timed.answer(3, 0, 10, error=1)
    timed.scheduler.time_out("no answer")
    assert [timed.scheduler.outcomes()[3, worker].status for worker in (0, 3)] == ["wrong", "late"]
    assert isinstance(timed.scheduler.acceptance.failure(), rs.NotEnoughResults)


def test_a_worker_that_was_behind_in_the_last_job_is_not_waited_for_again():
    reputation = Reputation()
    reputation.record(3, "late")
    reputation.record(1, "wrong")
    timed = Timed(1, reputation)
    timed.answer(1, 1, 1)
    assert timed.tries(1) == []
    timed.answer(0, 0, 1)
    assert timed.tries(1) == [(3, 0)]
