"""A product with a secret is the same product, in every way of calling."""

import itertools
from contextlib import nullcontext

import galois
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Hang

from tests.secrecy.views import recorded_tasks
from tests.support.harness import peak_of
from tests.support.oracles import assert_same, exact_convolution, exact_product, seeds
from tests.support.stores import Wrapper
from tests.support.tiling import KINDS, cut_into, operands, true_product

SECRETS = ["a", "b", "both"]


def secret_operands(kind, *shape):
    """Return operands of a kind, the keywords that they need as secrets, and their product."""
    a, b, keywords = operands(kind, *shape)
    if a.dtype == object:
        keywords = {"modulus": 7**90}
    truth = true_product(a, b, **keywords)
    return a, b, keywords | ({"precision": 600} if a.dtype.kind in "fc" else {}), truth


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("secret", SECRETS)
def test_every_kind_of_number_whole_and_in_tiles(kind, secret):
    a, b, keywords, truth = secret_operands(kind, 7, 5, 6)
    keywords |= {"secret": secret, "inject": {0: Hang(), 1: Collude()}, "return_report": True}
    product, report = rs.matmul(a, b, colluders=2, **keywords)
    assert_same(product, truth)
    assert (report.secret, report.colluders, report.faulty, report.workers) == (secret, 2, (1,), report.threshold + 2)
    with cut_into(4, 3, 4, section=5):
        assert_same(rs.matmul(a, b, split=(2, 1), inner=2, **keywords)[0], truth)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", ">i2", "u4", "i8", "u8"])
@pytest.mark.parametrize("modulus", [None, 2, 6, 256, 1000, 2**32, 2**63 - 1, 2**63 + 9, 2**64, 2**65 + 3, 3**99])
def test_the_largest_integers_of_a_type_have_enough_primes(dtype, modulus):
    least, most = (0, 1) if dtype == "?" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    entries = [least, most, *(min(x, most) for x in ([modulus // 2, modulus - 1] if modulus else []))]
    # With each of these lengths, the product falls elsewhere between two counts of primes.
    for terms in (1, 4, 16, 64):
        a = np.array([[entry] * terms for entry in entries], dtype)
        product = rs.matmul(a, a.T, modulus=modulus, dtype=object, secret="both", split=(1, 1))
        assert_same(product, exact_product(a, a.T, modulus))


@given(
    st.sampled_from(["f2", "f4", "f8", "c8", "c16"]),
    st.sampled_from(["i1", "u8", "f4", "c16"]),
    st.sampled_from([1, 2, 11, 24, 53, 70, 5000]),
    st.sampled_from(SECRETS),
    st.sampled_from(["ordinary", "all bits set", "the whole range", "not finite"]),
    seeds,
)
def test_floats_have_the_bits_that_the_same_precision_gives_without_a_secret(
    a_type, b_type, precision, secret, style, seed
):
    rng = np.random.default_rng(seed)

    def make(shape, dtype):
        if dtype[0] in "iu":
            return rng.choice(np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype), shape)
        info = np.finfo(dtype)
        choices = {
            "ordinary": rng.standard_normal(50),
            "all bits set": [1 - info.epsneg] * 20 + [info.smallest_subnormal],
            "the whole range": [info.max] * 5 + [info.smallest_subnormal, 0],
            "not finite": [np.inf, -np.inf, np.nan, 0, *range(60)],
        }[style]
        values = rng.choice(np.array(choices, info.dtype), (*shape, 1 + (dtype[0] == "c")))
        return values.view(dtype)[..., 0]

    a, b, keywords = make((4, 16), a_type), make((16, 3), b_type), {"precision": precision, "nan_policy": "propagate"}
    keywords |= {"dtype": complex, "return_report": True}
    (hidden, report), (plain, plain_report) = rs.matmul(a, b, secret=secret, **keywords), rs.matmul(a, b, **keywords)
    assert (hidden.tobytes(), report.error_bound) == (plain.tobytes(), plain_report.error_bound)


def test_only_floats_that_are_secret_need_a_precision():
    a, b = operands("integers", 4, 5, 3)[0], operands("scattered floats", 4, 5, 3)[1]
    assert_same(rs.matmul(a, b, secret="a"), true_product(a, b))
    assert_same(rs.matmul(a, a.T, secret="both", dtype=float), a @ a.T)
    assert_same(rs.matmul(a, a.T.astype(object) ** 9, secret="a"), a @ a.T.astype(object) ** 9)


@pytest.mark.parametrize("order", [2, 7, 2**8, 7**2])
def test_finite_fields(order):
    field = galois.GF(order, compile="python-calculate")
    a = field.Random((3, 500), seed=1)
    a[0] = order - 1
    product = rs.matmul(a, a.T, secret="both")
    assert (type(product), product.tolist()) == (field, (a[:, None] * a).sum(axis=2).tolist())


@pytest.mark.parametrize(
    "shapes", [((3, 4, 5), (3, 5, 2)), ((3, 4, 5), (5,)), ((2, 1, 4, 5), (3, 5, 2)), ((0, 5), (5, 2)), ((2, 0), (0, 2))]
)
def test_stacks_vectors_and_empty_operands(rng, shapes):
    a, b = (rng.integers(-99, 99, shape) for shape in shapes)
    assert_same(rs.matmul(a, b, secret="both"), a @ b)


@pytest.mark.parametrize(("secret", "threshold"), [("a", 7), ("b", 8), ("both", 11)])
@pytest.mark.parametrize("modulus", [None, 998244353])
def test_convolution(rng, secret, threshold, modulus):
    a, b = rng.integers(-(2**20), 2**20, 50), rng.integers(-(2**20), 2**20, 31)
    keywords = {"modulus": modulus, "secret": secret, "colluders": 2, "return_report": True}
    result, report = rs.convolve(a, b, split=(3, 2), inject={0: BitFlip()}, **keywords)
    assert_same(result, exact_convolution(a, b, modulus))
    assert (report.threshold, report.faulty) == (threshold, (0,))


@pytest.mark.parametrize(("secret", "colluders", "fewest"), [("a", 1, 2), ("b", 3, 4), ("both", 1, 3), ("both", 2, 5)])
@pytest.mark.parametrize("call", [rs.matmul, rs.convolve])
def test_the_default_split_fits_the_threshold_and_keeps_spares(secret, colluders, fewest, call):
    a = np.ones((300, 300) if call is rs.matmul else 300, np.int8)
    for workers, spare in [(fewest, 0), (fewest + 1, 1), (fewest + 2, 2), (24, 8)]:
        _, report = call(a, a.copy(), secret=secret, colluders=colluders, workers=workers, return_report=True)
        assert report.threshold <= workers - spare
    assert report.split != (1, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_stored_operands(processes, kind):
    a, b, keywords, truth = secret_operands(kind, 9, 6, 2)
    for secret, in_strips in itertools.product(SECRETS, (False, True)):
        tiling = cut_into(5, 4, 2, strip_rows=2) if in_strips else nullcontext()
        with tiling, processes.store(a, secret=secret, **keywords) as stored:
            product, report = stored.matmul(b, inject={0: BitFlip()}, audit=True, return_report=True)
            assert_same(product, truth)
            assert (report.secret, report.faulty) == (secret, (0,))
            assert_same(b.T @ stored.T, truth.T)


def test_a_stored_secret_is_sent_once_and_again_only_for_wider_queries_or_smaller_strips(processes):
    a, b, _ = operands("integers", 300, 8, 1)
    with cut_into(300, 4, 1), processes.store(a, secret="both") as stored:
        assert stored.matmul(b, audit=True, return_report=True)[1].bytes_sent < a.size
        with cut_into(300, 4, 1, strip_rows=50):
            assert_same(stored @ b, a @ b)
    with cut_into(300, 4, 1), processes.store(a, secret="a") as stored:
        for query in (b.astype(object) ** 20, b):
            assert_same(stored @ query, a @ query)


def test_python_integers_that_are_no_secret_may_be_stored_for_secret_queries(processes):
    a = np.full((2, 2), 10**30)
    with processes.store(a, secret="b") as stored:
        assert_same(stored @ [1, 2], a @ [1, 2])
        with pytest.raises(ValueError, match=r"b holds Python integers(?s:.*)store a again with modulus="):
            stored @ a


@pytest.mark.parametrize("kind", ["floats", "complex"])
def test_floats_that_are_no_secret_are_stored_with_all_bits_for_secret_integers(processes, kind):
    a, query = operands(kind, 300, 8, 1)[0], np.arange(8, dtype=np.int8)
    with processes.store(a, secret="b") as stored:
        product, report = stored.matmul(query, audit=True, return_report=True)
    assert_same(product, rs.matmul(a, query))
    assert report.bytes_sent < a.size


def test_an_error_of_out_ends_the_call_at_once():
    class Closed(Wrapper):
        def __setitem__(self, window, values):
            raise ValueError("the file is closed")

    a, b, _ = operands("integers", 6, 4, 6)
    with cut_into(3, 4, 3), recorded_tasks() as tasks, pytest.raises(ValueError, match="the file is closed"):
        rs.matmul(a, b, secret="a", out=Closed(np.zeros((6, 6), int)), audit=True)
    assert len(tasks[0]) == 1


def test_a_checkpoint_is_resumed_with_its_own_secrecy_alone(tmp_path):
    def interrupt(event):
        if event.tiles_done:
            raise KeyboardInterrupt

    a, b, _ = operands("integers", 6, 4, 6)
    keywords = {"out": np.zeros((6, 6), int), "checkpoint": tmp_path / "checkpoint", "return_report": True}
    secrecies = [{"secret": "a"}, {}, {"secret": "a", "colluders": 2}]
    with cut_into(3, 4, 3):
        for begun in secrecies[:2]:
            with pytest.raises(KeyboardInterrupt):
                rs.matmul(a, b, progress=interrupt, **begun, **keywords)
            for other in [other for other in secrecies if other != begun]:
                with pytest.raises(ValueError, match="is of another product: the secrecy was"):
                    rs.matmul(a, b, **other, **keywords)
            out, report = rs.matmul(a, b, **begun, **keywords)
            assert_same(out, a @ b)
            assert report.tiles_resumed == 1


@pytest.mark.parametrize(("shape", "colluders"), [((260, 260, 260), 1), ((40, 2000, 40), 9), ((4, 20_000, 4), 3)])
def test_the_budget_counts_the_masks(shape, colluders):
    a, b, _ = operands("integers", *shape)
    keywords = {"secret": "both", "colluders": colluders, "split": (1, 1), "out": np.empty_like(a @ b)}
    rs.matmul([1], [1], secret="a")  # What is imported for the first secret is no part of a budget.
    out, peak = peak_of(rs.matmul, a, b, memory=8e6, **keywords)
    assert peak <= 8e6
    assert np.array_equal(out, a @ b)


def test_reports_plans_and_codes_say_what_is_hidden_from_how_many():
    plan = rs.plan((500, 500), (500, 500), 14, stragglers=1, liars=2, secret="both", colluders=2)
    _, report = rs.matmul([[2]], [[3]], split=plan.split, workers=14, secret="both", colluders=2, return_report=True)
    assert report.threshold == plan.threshold <= 11
    for told in (plan, report):
        assert (told.to_dict()["secret"], told.to_dict()["colluders"]) == ("both", 2)
        assert "a and b from any 2 workers together" in str(told)
    code = rs.PolynomialCode(1, 1, 2, 7, secret="b")
    assert (code.secret, code.colluders, "hides b from any one worker" in repr(code)) == ("b", 1, True)
    plain = rs.matmul([[2]], [[3]], return_report=True)[1]
    assert (plain.secret, plain.colluders, "hidden" in str(plain)) == (None, 0, False)


def test_a_plan_with_a_secret_costs_more_and_does_not_advise_the_uncoded_job():
    shapes, keywords = [(9000, 9000)] * 2, {"stragglers": 0, "liars": 0, "modulus": 65521, "tail": 0}
    plain, hidden = rs.plan(*shapes, 9, **keywords), rs.plan(*shapes, 9, secret="both", **keywords)
    assert hidden.alone_seconds > hidden.expected_seconds > plain.expected_seconds >= hidden.uncoded_seconds
    assert (hidden.pays, "uncoded" in hidden.verdict) == (True, False)
    assert rs.plan(*shapes, 3, secret="both").threshold == 3
