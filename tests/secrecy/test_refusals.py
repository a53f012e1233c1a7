"""Whatever would give a secret away is refused with its reason, before anything is sent."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import rsmatmul as rs

from tests.support.harness import dask_client
from tests.support.tiling import refused_before_any_work

A = np.ones((2, 2), int)


@pytest.mark.parametrize(
    ("a", "keywords", "words"),
    [
        (A * 0.5, {}, "a holds floats.*pass precision=53"),
        (A.astype(np.complex64), {}, "a holds floats.*pass precision=24"),
        (A.astype(object), {}, "a holds Python integers.*pass modulus=, or give it a type"),
        ([[2**70, 1]], {"dtype": float}, "a holds Python integers.*for a secret, give it a type"),
        (scipy.sparse.coo_array(([1], ([0], [0])), (2, 2), np.int8), {}, r"a may have duplicate entries.*a.tocsr"),
        (scipy.sparse.coo_array(([], ([], [])), (2, 2), np.int8), {}, "a may have duplicate entries"),
        (scipy.sparse.csr_array(([1, 1], [1, 0], [0, 2, 2]), (2, 2), np.int8), {}, "a may have duplicate entries"),
        (A, {"scheme": "mds"}, "the mds scheme has no masks.*scheme='polynomial'"),
        (A, {"scheme": "uncoded", "workers": 9}, "the uncoded scheme has no masks"),
        (A, {"scheme": "replication"}, "the replication scheme has no masks"),
        (A, {"scheme": "product"}, "the product scheme has no masks"),
        (A, {"scheme": "random"}, "the random scheme has no masks"),
        (
            A,
            {"workers": 1},
            "at least 2 workers for the split 1 x 1 with secret='a' and colluders=1, but has 1; add workers or hide",
        ),
        (A, {"workers": 10, "split": (2, 2), "secret": "both", "colluders": 2}, "at least 11 workers"),
        (A, {"secret": "A"}, "secret must be one of a, b, both"),
        (A, {"secret": True}, "secret must be one of a, b, both"),
        (A, {"secret": None, "colluders": 1}, "colluders= alone hides nothing; also pass secret="),
        (A, {"colluders": 0}, "colluders must be at least 1"),
        (A, {"colluders": 1.0}, "colluders must be an integer"),
        (A, {"colluders": 10**99}, "colluders must be fewer than the 8192 workers"),
        (A, {"colluders": 8191}, "at most 8192 workers"),
    ],
)
def test_calls(a, keywords, words):
    with refused_before_any_work((ValueError, TypeError), words):
        rs.matmul(a, A.copy(), **{"secret": "a"} | keywords)


def test_retries():
    with refused_before_any_work(ValueError, "retries= gives a worker a second share"):
        rs.matmul(A, A, secret="b", retries=1)


def test_a_failure_does_not_advise_retries():
    with pytest.raises(rs.CorruptionDetected) as failure:
        rs.matmul(A, A, secret="a", inject=dict.fromkeys(range(8), rs.adversary.Malformed()))
    assert "retries" not in str(failure.value)


def test_an_executor():
    with ThreadPoolExecutor(1) as pool, refused_before_any_work(ValueError, "handles all workers' shares"):
        rs.matmul(A, A, secret="a", cluster=pool)


@pytest.mark.cluster
def test_dask():
    import dask.array

    import rsmatmul.dask

    with dask_client(2) as client, mock.patch.multiple(client, submit=None, scatter=None):
        with pytest.raises(ValueError, match="handles all workers' shares"):
            rs.matmul(A, A, secret="a", cluster=client)
        with pytest.raises(ValueError, match="handles all workers' shares"):
            rs.DaskCluster(client).store(A, secret="b")
        with pytest.raises(TypeError, match="does not take secret=: Dask's workers read the operands"):
            rsmatmul.dask.matmul(dask.array.from_array(A), A, client, secret="a")


def test_a_stored_operand_keeps_its_secrecy():
    with rs.ThreadCluster(3) as cluster, cluster.store(A, secret="b") as stored:
        with refused_before_any_work(TypeError, "secret= decides what the workers hold"):
            stored.matmul(A, secret=None)
        with refused_before_any_work(ValueError, "retries= gives a worker a second share"):
            stored.matmul(A, retries=1)
        with refused_before_any_work(ValueError, "a may have duplicate entries"):
            cluster.store(scipy.sparse.coo_array(([1], ([0], [0]))), secret="a")
        with refused_before_any_work(ValueError, "b holds floats(?s:.*)store a again with precision="):
            stored @ (A / 2)


@pytest.mark.parametrize(
    ("workers", "modulus", "points", "words"),
    [
        (3, 7, [1, 0, 2], "worker 1 has the point 0 mod 7"),
        (3, 7, [1, 2, -14], "worker 2 has the point 0 mod 7"),
        (7, 7, None, "use a prime above 7"),
        (2, 7, None, "needs at least 3 workers"),
    ],
)
def test_codes(workers, modulus, points, words):
    with pytest.raises(ValueError, match=words):
        rs.PolynomialCode(1, 1, workers, modulus, points, secret="both")


def test_plans():
    with pytest.raises(ValueError, match="with secret='both' and colluders=2, take at least 6 workers, not 5"):
        rs.plan(9, 9, 5, stragglers=1, secret="both", colluders=2)
    with pytest.raises(ValueError, match="each needs at least 1,600,008 bytes"):
        rs.plan(10**5, 10**5, 5, memory=1000, secret="both")
