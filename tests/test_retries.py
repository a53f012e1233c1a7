"""Second tries, and the record of each worker. `cluster_suite.py` has them on every back end."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Garbage, Hang, Malformed
from rsmatmul.codes.acceptance import Acceptance, AcceptanceRule
from rsmatmul.codes.agreement import Decision
from rsmatmul.codes.attempts import Attempt, AttemptOutcome, AttemptTracker, Reputation

from support import assert_same, seeds
from tiling_support import cut_into

A, B = np.random.default_rng(1).integers(-99, 99, (2, 12, 12))
LIES = [BitFlip(), Garbage(), Malformed(), Collude()]
SCHEMES = {"polynomial": 6, "uncoded": 4, "replication": 8, "mds": 6, "product": 9, "random": 6}


@given(scheme=st.sampled_from(sorted(SCHEMES)), honest=st.integers(1, 3), seed=seeds)
def test_one_honest_worker_is_enough(scheme, honest, seed):
    rng, workers = np.random.default_rng(seed), SCHEMES[scheme]
    troubles = [*LIES, Crash(), Hang()]
    inject = {int(worker): troubles[rng.integers(6)] for worker in rng.permutation(workers)[honest:]}
    keywords = {"scheme": scheme, "split": (2, 2), "workers": workers, "inject": inject}
    product, report = rs.matmul(A, B, retries=1, return_report=True, **keywords)
    assert_same(product, A @ B)
    assert set(report.faulty) <= {worker for worker, trouble in inject.items() if trouble in LIES}
    assert all(inject.get(worker, Collude()) == Collude() for worker in report.used)  # a decoy is right somewhere


@pytest.mark.parametrize(("trouble", "error"), [(Garbage(), rs.CorruptionDetected), (Crash(), rs.NotEnoughResults)])
def test_without_an_honest_worker_it_raises_and_without_retries_it_names_them(trouble, error):
    with pytest.raises(error, match="retries=5 did not help"):
        rs.matmul(A, B, retries=5, inject=dict.fromkeys(range(6), trouble))
    with pytest.raises(error, match="pass retries=1"):
        rs.matmul(A, B, inject=dict.fromkeys(range(3), trouble))


def test_scattered_corruption_is_still_corrected():
    inject = dict.fromkeys(range(6), BitFlip()) | {6: Hang(), 7: Hang()}
    assert_same(rs.matmul(A, B, retries=1, split=(2, 2), workers=8, inject=inject), A @ B)


def test_only_the_shares_that_are_needed_are_tried_again():
    for failures, second_tries in [(2, 0), (3, 1), (5, 3)]:
        inject = dict.fromkeys(range(failures), Crash())
        assert rs.matmul(A, B, retries=1, inject=inject, return_report=True)[1].second_tries == second_tries


def test_a_spare_thread_is_told_apart_from_a_silent_one():
    reasons = rs.matmul(A, B, inject={0: Hang()}, return_report=True)[1].reasons
    assert reasons == {0: "not waited for", 5: "not needed"}


def test_faults_and_audit_still_hold():
    inject = dict.fromkeys(range(5), Garbage())
    assert rs.matmul(A, B, retries=1, faults=2, inject=inject, return_report=True)[1].second_tries == 5
    report = rs.matmul(A, B, retries=1, audit=True, inject=inject, return_report=True)[1]
    assert (report.faulty, report.used) == ((0, 1, 2, 3, 4), (5,))


def test_mistakes():
    with pytest.raises(ValueError, match="needs verify=True"):
        rs.matmul(A, B, retries=1, verify=False)
    with pytest.raises(ValueError, match="at least 0"):
        rs.matmul(A, B, retries=-1)
    inject = dict.fromkeys(range(3), Collude())
    assert_same(rs.matmul(A, B, verify=None, split=(2, 2), workers=8, inject=inject), A @ B)


def test_health_counts_over_jobs_and_outlasts_the_cluster():
    with rs.ThreadCluster(5) as cluster:
        assert [record.right for record in cluster.health.values()] == [0] * 5
        keywords = {"cluster": cluster, "split": (1, 1), "inject": {0: Garbage(), 1: Crash(), 2: Hang()}}
        with cut_into(6, 12, 12):
            rs.matmul(A, B, **keywords)
        with pytest.raises(rs.DecodingError):
            rs.matmul(A, B, workers=2, **keywords | {"inject": {0: Garbage(), 1: Crash()}})
    counts = [(record.right, record.wrong, record.late, record.dead) for record in cluster.health.values()]
    assert counts == [(0, 3, 0, 0), (0, 0, 0, 3), (0, 0, 2, 0), (2, 0, 0, 0), (0, 0, 0, 0)]


class Timed:
    """A roster for four shares that are all needed, on a clock that the test turns."""

    def __init__(self, retries, reputation=None):
        self.job = rs.PolynomialCode(2, 2, 4, 65537).encode(A, B)
        acceptance = Acceptance(self.job._job, AcceptanceRule(), allows_retries=True)
        self.tracker = AttemptTracker(acceptance, retries, reputation or Reputation(), 0.0)

    def answer(self, share, worker, now, error=0):
        self.tracker.answer(Attempt(share, worker), (self.job.tasks[share]() + error) % 65537, now)

    def tries(self, now):
        return self.tracker.retries_due(now, is_idle=True)


def test_a_worker_is_far_behind_at_three_times_the_median():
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
