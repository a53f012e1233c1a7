"""Any T workers' shares have one distribution whatever the secret, and any threshold of results still decodes."""

import math
import os
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import Crash, Hang
from rsmatmul.field import keystream
from rsmatmul.field.keystream import Keystream

from tests.secrecy.views import all_views, shares_sent, who_can_tell
from tests.support.oracles import assert_same, exact_product, residues, seeds
from tests.support.tiling import cut_into

SECRETS = st.sampled_from(["a", "b", "both"])


def assert_hidden_from_just(colluders, p, secret, shapes, get_shares):
    """Compare 1, 2, 3 and so on with zeros, in whichever operands are secret."""
    counting = [1 + np.arange(math.prod(shape)).reshape(shape) for shape in shapes]
    zeros = [x * (secret not in (name, "both")) for name, x in zip("ab", counting, strict=True)]
    views = [all_views(p, partial(get_shares, *operands)) for operands in (counting, zeros)]
    assert who_can_tell(*views, colluders) == []
    assert who_can_tell(*views, colluders + 1) != []


@pytest.mark.parametrize(
    ("m", "n", "inner", "workers", "p", "secret", "colluders", "more"),
    [
        (1, 1, 1, 4, 5, "both", 1, {}),
        (2, 1, 1, 6, 7, "a", 2, {}),
        (1, 2, 1, 6, 7, "a", 2, {}),
        (2, 1, 1, 6, 7, "b", 2, {"points": [3, -1, 5, 8, 2, 4]}),
        (1, 1, 1, 4, 5, "a", 3, {}),
        (1, 1, 2, 6, 7, "both", 1, {}),
        (2, 2, 1, 8, 11, "both", 1, {}),
        (2, 2, 1, 10, 11, "both", 1, {"alpha": 2, "beta": 1}),
        (1, 1, 1, 6, 7, "both", 2, {}),
    ],
)
def test_a_code_hides_from_its_colluders_and_no_more(m, n, inner, workers, p, secret, colluders, more):
    code = rs.PolynomialCode(m, n, workers, p, inner=inner, secret=secret, colluders=colluders, **more)
    shapes = (m, inner), (inner, n)
    assert_hidden_from_just(colluders, p, secret, shapes, lambda a, b: [(x.a, x.b) for x in code.encode(a, b).tasks])


def on_threads(p, workers, secret, call=rs.matmul, **more):
    keywords = {"modulus": p, "split": (1, 1), "workers": workers, "secret": secret, "audit": True} | more
    return lambda a, b: shares_sent(partial(call, a, b, **keywords))


def test_a_call_hides_from_its_colluders_and_no_more():
    # Seven points are no roots of unity, so a plain code would have the point 0.
    assert_hidden_from_just(2, 11, "a", [(2, 1), (1, 1)], on_threads(11, 7, "a", split=(2, 1), colluders=2))


def test_each_window_has_its_own_masks():
    with cut_into(1, 1, 1):
        assert_hidden_from_just(1, 3, "a", [(2, 2), (2, 1)], on_threads(3, 2, "a"))


def test_each_matrix_of_a_stack_has_its_own_masks():
    assert_hidden_from_just(1, 3, "b", [(2, 1, 1), (2, 1, 1)], on_threads(3, 2, "b"))


def test_a_convolution_hides_from_its_colluders_and_no_more():
    assert_hidden_from_just(1, 17, "a", [(1,), (1,)], on_threads(17, 3, "a", rs.convolve))


@pytest.mark.parametrize("secret", ["a", "b", "both"])
def test_each_query_has_its_own_masks(secret):
    def store_and_query(a, b):
        with rs.ThreadCluster(3) as cluster, cluster.store(a, modulus=5, split=(1, 1), secret=secret) as stored:
            for query in (b, 2 * b):
                stored.matmul(query, audit=True)

    assert_hidden_from_just(1, 5, secret, [(1, 1), (1,)], lambda *x: shares_sent(partial(store_and_query, *x)))


def test_each_strip_has_its_own_masks(processes):
    def store(a, b):
        with cut_into(2, 1, 1, strip_rows=1):
            processes.store(a, modulus=5, split=(1, 1), secret="a").release()

    assert_hidden_from_just(1, 5, "a", [(2, 1), (1,)], lambda *x: shares_sent(partial(store, *x)))


def test_each_prime_has_its_own_masks():
    """One draw, reduced mod each prime, would be small beside the primes' product."""
    zeros, reports = np.zeros((40, 40), np.int64), []
    keywords = {"split": (1, 1), "workers": 2, "secret": "a", "audit": True, "return_report": True}
    (share, _), _ = shares_sent(lambda: reports.append(rs.matmul(zeros, zeros + 2**62, **keywords)[1]))
    primes = reports[0].moduli
    product = math.prod(primes)
    joined = sum(
        lane.astype(object) * (product // p) * pow(product // p, -1, p) for lane, p in zip(share, primes, strict=True)
    )
    assert_uniform((joined % product * 8 // product).astype(int).ravel(), 8)


def assert_uniform(values, count):
    """Require each value's count to be within seven standard deviations, which fails less than once in 10^9."""
    mean = len(values) / count
    assert np.abs(np.bincount(values, minlength=count) - mean).max() < 7 * math.sqrt(mean)


def test_a_new_worker_gets_the_very_share_that_the_lost_one_had(processes):
    a, b = np.arange(24).reshape(6, 4), np.ones(4, int)
    with cut_into(6, 2, 1, strip_rows=2):
        stored = []
        first = shares_sent(lambda: stored.append(processes.store(a, split=(2, 1), secret="a")))[0]
        stored[0].matmul(b, inject={0: Crash()}, audit=True)
        again = shares_sent(lambda: assert_same(stored[0].matmul(b, inject={1: Hang()}), a @ b))[0]
    assert [x.tolist() for x in again if x.shape[1:] == first[0].shape[1:]] == [x.tolist() for x in first]
    stored[0].release()


@pytest.mark.parametrize(("p", "word"), [(3, "u1"), (127, "u1"), (131, "u2"), (251, "u2"), (65521, "u2")])
def test_every_residue_comes_from_equally_many_words(monkeypatch, p, word):
    """All words of the type come once each. Those that are rejected are drawn again, as 0 here."""
    every_word = np.arange(np.iinfo(word).max + 1, dtype=word)
    draws = iter([every_word])

    def draw_into(stream, words):
        words[:] = next(draws, 0)
        return words

    monkeypatch.setattr(Keystream, "_draw_into", draw_into)
    Keystream(bytes(32), 0).fill(out := np.empty_like(every_word), p)
    each, rejected = divmod(len(every_word), p)
    assert np.bincount(out).tolist() == [each + rejected] + [each] * (p - 1)


@pytest.mark.parametrize("p", [2, 173, 257, 43691, 65537, 2863311551, 2**61 - 1, 2**64 * 2 // 5 - 9])
def test_masks_are_uniform_where_reducing_a_word_would_be_most_biased(p):
    Keystream(keystream.new_key(), 0).fill(out := np.empty(200_000, np.min_scalar_type(p - 1)), p)
    assert out.max() < p
    assert abs(np.mean(out < p // 2) - p // 2 / p) < 7 * 0.5 / math.sqrt(len(out))
    assert len(np.unique(out[: 1 << 16])) > 0.6 * min(p, 1 << 15)


def test_the_keystream_is_aes_256_in_counter_mode():
    """With a key of zeros, the first block is AES-256's known answer for a block of zeros."""
    Keystream(bytes(32), 0).fill(out := np.empty(16, np.uint8), 256)
    assert out.tobytes().hex() == "dc95c078a2408989ad48a21492842087"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_masks_are_fresh_after_a_fork_and_after_seeding():
    def share():
        np.random.seed(0)
        return code.encode(np.zeros((8, 1), int), [1]).tasks[0].a.tobytes()

    code, (reader, writer) = rs.PolynomialCode(1, 1, 2, 65537, secret="a"), os.pipe()
    shares = {share()}
    for _ in range(2):
        if (child := os.fork()) == 0:
            try:
                os.write(writer, share())
            finally:
                os._exit(0)
        os.waitpid(child, 0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        shares |= {pipe.read(32), pipe.read(32), share()}
    assert [len(x) for x in shares] == [32] * 4


@pytest.mark.parametrize(
    ("m", "n", "colluders", "thresholds"),
    [(2, 2, 1, [6, 6, 8]), (2, 2, 2, [7, 7, 11]), (4, 1, 1, [5, 8, 9]), (4, 4, 1, [20, 20, 24])],
)
def test_known_thresholds(m, n, colluders, thresholds):
    codes = [rs.PolynomialCode(m, n, 30, 31, secret=secret, colluders=colluders) for secret in ("a", "b", "both")]
    assert [code.threshold for code in codes] == thresholds


@st.composite
def jobs(draw):
    """Draw a secret job with its code, its true product, every worker's result, and a generator."""
    m, n, k, t, spare = (draw(st.integers(least, most)) for least, most in [(1, 4), (1, 4), (1, 3), (1, 4), (0, 6)])
    secret, p, rng = (
        draw(SECRETS),
        draw(st.sampled_from([127, 257, 65521, 2**61 - 1])),
        np.random.default_rng(draw(seeds)),
    )
    threshold = {
        "a": k * m * n + min(k * n + t, n * t + k) - 1,
        "b": k * m * n + min(k * m + t, m * t + k) - 1,
        "both": min((k * m + t) * (n + 1), (k * n + t) * (m + 1), 2 * k * m * n + 2 * t) - 1,
    }[secret]
    code = rs.PolynomialCode(m, n, threshold + spare, p, inner=k, secret=secret, colluders=t)
    assert (code.threshold, code.detects, code.corrects) == (threshold, spare, spare // 2)
    a, b = residues(rng, p, 5, 4), residues(rng, p, 4, 7)
    job = code.encode(a, b)
    return (
        code,
        job,
        exact_product(a, b, p),
        {i: exact_product(x.a, x.b, p).astype(int) for i, x in enumerate(job.tasks)},
        rng,
    )


@given(jobs(), st.booleans())
def test_any_threshold_of_results_decodes_and_fewer_do_not(case, verify):
    code, job, truth, results, rng = case
    chosen = [(worker, results[worker]) for worker in rng.permutation(code.workers)[: code.threshold]]
    assert_same(job.decode(chosen, verify=verify).value, truth)
    with pytest.raises(rs.NotEnoughResults):
        job.decode(chosen[1:], verify=verify)


@given(jobs(), st.sampled_from(["gao", "berlekamp-welch"]))
def test_liars_are_corrected_and_detected_up_to_the_bounds(case, decoder):
    code, job, truth, results, rng = case
    order = rng.permutation(code.workers).tolist()

    def with_liars(count):
        errors = {liar: rng.integers(1, code.modulus, results[0].shape) for liar in order[:count]}
        return {worker: (result + errors.get(worker, 0)) % code.modulus for worker, result in results.items()}

    for count, verify in [(code.corrects, False), (code.detects, True)]:
        decoded = job.decode(with_liars(count), verify=verify, decoder=decoder)
        assert_same(decoded.value, truth)
        assert decoded.faulty == tuple(sorted(order[:count]))
    for count, verify in [(code.detects, False)] * (code.detects > 0) + [(code.detects + 1, True)]:
        with pytest.raises(rs.CorruptionDetected):
            job.decode(with_liars(count), verify=verify, faults=None if verify else code.detects, decoder=decoder)
