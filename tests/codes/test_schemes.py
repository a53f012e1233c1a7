"""Every scheme has the threshold that it states, and its shares are what its weights say."""

import itertools
import os
import signal
import threading

import flint
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Garbage, Hang
from rsmatmul.codes.encoding import Encoder
from rsmatmul.codes.schemes import SCHEMES, make_scheme
from rsmatmul.codes.schemes.base import weights
from rsmatmul.field.field import Field
from rsmatmul.field.lanes import Lanes

from tests.support.oracles import assert_same, exact_convolution, exact_product, seeds

A, B = np.random.default_rng(3).integers(0, 99, (2, 6, 6))


def decodes_from(answering, workers, modulus=65537, **keywords):
    inject = {worker: Crash() for worker in range(workers) if worker not in answering}
    try:
        product = rs.matmul(A, B, modulus=modulus, workers=workers, inject=inject, verify=False, faults=0, **keywords)
    except rs.NotEnoughResults:
        return False
    assert_same(product, A @ B % modulus)
    return True


@pytest.mark.parametrize(
    ("name", "keywords", "small", "large"),
    [
        ("mds", {}, 10, 370),
        ("product", {}, 8, 280),
        ("polynomial", {}, 4, 100),
        ("polynomial", {"is_convolution": True}, 3, 19),
        ("polynomial", {"inner": 2}, 9, 201),
    ],
)
def test_known_thresholds(name, keywords, small, large):
    assert make_scheme(name, (2, 2), 16, **keywords).threshold == small
    assert make_scheme(name, (10, 10), 400, **keywords).threshold == large


@pytest.mark.parametrize(
    ("scheme", "split", "workers", "inner"),
    [
        ("polynomial", (2, 2), 6, 1),
        ("polynomial", (1, 1), 7, 3),
        ("polynomial", (2, 1), 7, 2),
        ("uncoded", (2, 2), 4, 1),
        ("replication", (2, 1), 7, 1),
        ("mds", (2, 2), 7, 1),
        ("product", (2, 2), 9, 1),
        ("product", (1, 2), 9, 1),
    ],
)
@pytest.mark.exhaustive
def test_each_threshold_is_enough_and_tight(scheme, split, workers, inner):
    keywords = {"scheme": scheme, "split": split, "inner": inner}
    threshold = rs.matmul(A, B, workers=workers, return_report=True, **keywords)[1].threshold
    subsets = [s for size in range(workers + 1) for s in itertools.combinations(range(workers), size)]
    assert max(len(s) for s in subsets if not decodes_from(s, workers, **keywords)) == threshold - 1


def test_the_random_code_waits_exactly_while_its_results_are_dependent():
    left, right = weights(make_scheme("random", (2, 2), 8), Field(5))
    outcomes = set()
    for subset in (s for size in (4, 5) for s in itertools.combinations(range(8), size)):
        rank = flint.nmod_mat([np.outer(left[i], right[i]).ravel().tolist() for i in subset], 5).rank()
        assert decodes_from(subset, 8, modulus=5, scheme="random", split=(2, 2)) == (rank == 4)
        outcomes.add((len(subset), rank == 4))
    assert {(4, True), (4, False), (5, True)} <= outcomes


@pytest.mark.parametrize(
    ("scheme", "workers", "answering"),
    [("replication", 12, [0, 5, 6, 11]), ("mds", 8, [0, 1, 6, 7]), ("product", 9, [1, 4, 5, 6, 8])],
)
def test_a_lucky_set_below_the_threshold_finishes_at_once(scheme, workers, answering):
    inject = {worker: Hang() for worker in range(workers) if worker not in answering}
    product, report = rs.matmul(A, B, scheme=scheme, split=(2, 2), workers=workers, inject=inject, return_report=True)
    assert_same(product, A @ B)
    assert len(report.used) < report.threshold


@given(
    scheme=st.sampled_from([name for name in SCHEMES if name != "uncoded"]),
    split=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    modulus=st.sampled_from([None, 4, 65537]),
    liar=st.sampled_from([Garbage(), Collude()]),
    seed=seeds,
)
def test_every_scheme_survives_a_liar(scheme, split, modulus, liar, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(-999, 999, (7, 5)), rng.integers(-999, 999, (5, 4))
    keywords = {"scheme": scheme, "split": split, "modulus": modulus, "inject": {seed % 3: liar}, "return_report": True}
    keywords["verify"] = scheme in ("product", "random") or seed % 2 == 0
    for call, x, y, truth in ((rs.matmul, a, b, exact_product), (rs.convolve, a.ravel(), b.ravel(), exact_convolution)):
        result, report = call(x, y, **keywords)
        assert_same(result, truth(x, y, modulus))
        assert report.faulty == (seed % 3,)


def test_the_uncoded_scheme_detects_but_cannot_survive():
    assert rs.matmul(A, B, scheme="uncoded", split=(2, 2), workers=7, return_report=True)[1].used == (0, 1, 2, 3)
    with pytest.raises(rs.CorruptionDetected):
        rs.matmul(A, B, scheme="uncoded", inject={2: Garbage()})


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("workers", [1, 2, 5, 9, 30])
def test_the_default_split_fits_the_workers(scheme, workers):
    assert_same(rs.matmul(A, B, scheme=scheme, workers=workers), A @ B)
    assert_same(rs.convolve(A.ravel(), B[0], scheme=scheme, workers=workers), np.convolve(A.ravel(), B[0]))


@pytest.mark.parametrize(
    "keywords",
    [
        {"scheme": "mds", "inner": 2},
        {"scheme": "product", "verify": False},
        {"scheme": "random", "faults": 1},
        {"scheme": "uncoded", "faults": 1},
        {"scheme": "product", "split": (3, 2), "workers": 8},
    ],
)
def test_what_a_scheme_cannot_serve_is_refused_by_name(keywords):
    with pytest.raises(ValueError, match=f"the {keywords['scheme']} scheme"):
        rs.matmul(A, B, **keywords)


@pytest.mark.parametrize(("scheme", "workers"), [("polynomial", 6), ("product", 9), ("random", 6), ("replication", 4)])
@pytest.mark.parametrize("split", [(1, 1), (2, 2)])
def test_a_share_is_its_blocks_weighted_in_every_lane(rng, scheme, workers, split):
    # Mod 2 every weight of the random scheme that is not 0 is 1, which says nothing of the other lanes.
    code, lanes = make_scheme(scheme, split, workers), Lanes([2 if scheme == "random" else 7, 251, 251])
    blocks = rng.integers(0, 2, (split[0], 3, 4, 5), np.uint8)
    encoder = Encoder(code, 0, lanes, lambda allocate: blocks)
    for share in [*range(workers), 1]:
        for lane, p in enumerate(lanes.moduli):
            left, _ = weights(code, Field(p))
            assert_same(encoder.share(share)[lane], np.tensordot(left[share], blocks[:, lane].astype(int), 1) % p)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_while_another_thread_encodes_leaves_the_child_its_encoder():
    inside, forked, parent = threading.Event(), threading.Event(), os.getpid()

    def make_blocks(allocate):
        inside.set()
        if os.getpid() == parent:
            forked.wait()
        return np.ones((2, 1, 3, 3), np.uint8)

    encoder = Encoder(make_scheme("polynomial", (2, 2), 6), 0, Lanes([251]), make_blocks)
    other = threading.Thread(target=encoder.share, args=(1,))
    other.start()
    inside.wait()
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            os._exit(int(encoder.share(2)[0, 0, 0]))
        finally:
            os._exit(99)
    forked.set()
    other.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1 + 2  # the blocks are ones, and the point is 2


@pytest.mark.parametrize(
    ("inject", "verify"), [({1: BitFlip(), 6: Garbage()}, False), ({i: BitFlip() for i in range(8)}, True)]
)
def test_the_lanes_of_a_stack_are_corrected_together(rng, inject, verify):
    a, b = rng.integers(0, 1000, (2, 30, 12, 12))
    keywords = {"split": (2, 2), "workers": 8, "audit": True, "return_report": True}
    product, report = rs.matmul(a, b, inject=inject, verify=verify, **keywords)
    assert_same(product, a @ b)
    assert report.faulty == tuple(inject)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_without_a_split_any_one_result_gives_the_product(rng, scheme, memory):
    a, b = rng.integers(-999, 999, (20, 3000)), rng.integers(-999, 999, (3000, 20))
    inject = {} if scheme == "uncoded" else {0: Garbage()}
    keywords = {"scheme": scheme, "split": (1, 1), "inject": inject, "memory": memory}
    assert_same(rs.matmul(a, b, **keywords), a @ b)
