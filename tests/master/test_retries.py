"""Retries make up for failed shares, and each worker has a record. `transports/suite.py` has them on every back end."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Garbage, Hang, Malformed

from tests.support.oracles import assert_same, seeds
from tests.support.tiling import cut_into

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
    assert counts == [(0, 2, 0, 0), (0, 0, 0, 3), (0, 0, 2, 0), (2, 0, 0, 0), (0, 0, 0, 0)]
