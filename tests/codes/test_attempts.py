"""The tracker of attempts decides which worker gets which share, with no workers and no clock."""

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.codes.acceptance import Acceptance, AcceptanceRule
from rsmatmul.codes.agreement import Decision
from rsmatmul.codes.attempts import Attempt, AttemptOutcome, AttemptTracker, Reputation

A, B = np.random.default_rng(1).integers(-99, 99, (2, 12, 12))


class Timed:
    """This is a tracker for four shares that are all needed, on a clock that the test turns."""

    def __init__(self, retries, reputation=None):
        self.job = rs.PolynomialCode(2, 2, 4, 65537).encode(A, B)
        acceptance = Acceptance(self.job._job, AcceptanceRule(), allows_retries=True)
        self.tracker = AttemptTracker(acceptance, retries, reputation or Reputation(), 0.0)

    def answer(self, share, worker, now, error=0):
        self.tracker.answer(Attempt(share, worker), (self.job.tasks[share]() + error) % 65537, now)

    def tries(self, now):
        return self.tracker.retries_due(now, is_idle=True)


def test_a_worker_is_a_straggler_at_three_times_the_median():
    timed = Timed(retries=1)
    assert timed.tries(1000) == []
    for worker, now in enumerate([1, 2, 4]):
        timed.answer(worker, worker, now)
    assert (timed.tries(5.9), timed.tries(6.1), timed.tries(1000)) == ([], [(3, 0)], [])
    timed.answer(3, 3, 1001)  # the first try counts if it comes first
    assert timed.tracker.acceptance.decision is Decision.ACCEPTED


@pytest.mark.parametrize(("retries", "decision"), [(1, Decision.FAILED), (2, Decision.ACCEPTED)])
def test_a_share_is_given_out_no_more_often_than_allowed_and_never_to_a_liar(retries, decision):
    timed = Timed(retries)
    for worker in range(3):
        timed.answer(worker, worker, 1)
    timed.tracker.fail(Attempt(3, 3), AttemptOutcome("dead", "died"))
    assert timed.tries(1) == [(3, 0)]
    timed.answer(3, 0, 2, error=1)
    for share, worker in timed.tries(2):
        assert worker == 1
        timed.answer(share, worker, 3)
    assert timed.tracker.acceptance.decision is decision
    assert timed.tracker.outcomes()[3, 0].status == "wrong"


def test_a_worker_is_not_asked_twice_for_one_share_even_if_it_is_trusted_again():
    reputation = Reputation()
    timed = Timed(9, reputation)
    for worker in range(3):
        timed.answer(worker, worker, 1)
    timed.tracker.fail(Attempt(3, 3), AttemptOutcome("dead", "raised"))
    assert timed.tries(1) == [(3, 0)]
    timed.tracker.fail(Attempt(3, 0), AttemptOutcome("dead", "raised"))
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
    timed.tracker.time_out("no answer")
    assert [timed.tracker.outcomes()[3, worker].status for worker in (0, 3)] == ["wrong", "late"]
    assert isinstance(timed.tracker.acceptance.failure(), rs.NotEnoughResults)


def test_a_worker_that_was_behind_in_the_last_job_is_not_waited_for_again():
    reputation = Reputation()
    reputation.record(3, "late")
    reputation.record(1, "wrong")
    timed = Timed(1, reputation)
    timed.answer(1, 1, 1)
    assert timed.tries(1) == []
    timed.answer(0, 0, 1)
    assert timed.tries(1) == [(3, 0)]
