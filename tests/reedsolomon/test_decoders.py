"""Reed-Solomon words are encoded, checked and decoded as brute force and galois do it."""

import itertools

import galois
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.field.field import Field
from rsmatmul.field.kernels import dispatch
from rsmatmul.reedsolomon.locate import locate_shared
from rsmatmul.reedsolomon.points import Points, default_points

from tests.support.oracles import assert_same, evaluate, primes, seeds

DECODERS = ["gao", "berlekamp-welch", "collaborative"]


@st.composite
def codes(draw):
    p = draw(primes)
    points = draw(st.lists(st.integers(0, p - 1), min_size=1, max_size=min(p, 14), unique=True))
    return rs.ReedSolomon(points, draw(st.integers(1, len(points))), p)


def corrupt(rng, word, positions, p):
    """Make these rows wrong: each in at least one word, and by chance in the others."""
    word = word.astype(object)
    for position in positions:
        errors = rng.integers(0, p, word.shape[1]) * (rng.random(word.shape[1]) < 0.3)
        errors[rng.integers(word.shape[1])] = rng.integers(1, p)
        word[position] = (word[position] + errors.astype(object)) % p
    return word


def outcome(code, word, **keywords):
    try:
        decoded = code.decode(word, **keywords)
    except rs.CorruptionDetected:
        return None
    return tuple(decoded.value.tolist()), decoded.faulty


@given(code=codes(), seed=seeds)
def test_encoding_evaluates_the_polynomial(code, seed):
    message = np.random.default_rng(seed).integers(0, code.modulus, code.k)
    assert_same(code.encode(message), [evaluate(message, x, code.modulus) for x in code.points])


@pytest.mark.parametrize("decoder", DECODERS)
@given(code=codes(), seed=seeds, words=st.sampled_from([1, 3, 9000]), data=st.data())
def test_errors_and_erasures_within_the_distance(decoder, code, seed, words, data):
    rng, spare = np.random.default_rng(seed), len(code.points) - code.k
    erased = data.draw(st.integers(0, spare))
    wrong = data.draw(st.integers(0, (spare - erased) // 2))
    positions = rng.permutation(len(code.points))[: erased + wrong].tolist()
    message = rng.integers(0, code.modulus, (code.k, words))
    word = corrupt(rng, code.encode(message), positions, code.modulus)
    decoded = code.decode(word, erasures=positions[:erased], decoder=decoder)
    assert_same(decoded.value, message)
    assert decoded.faulty == tuple(sorted(positions[erased:]))


@given(code=codes(), seed=seeds, data=st.data())
def test_every_pattern_below_the_distance_is_detected(code, seed, data):
    rng, spare = np.random.default_rng(seed), len(code.points) - code.k
    erased = data.draw(st.integers(0, spare))
    wrong = data.draw(st.integers(0, spare - erased))
    positions = rng.permutation(len(code.points))[: erased + wrong].tolist()
    word = corrupt(rng, code.encode(rng.integers(0, code.modulus, (code.k, 5))), positions, code.modulus)
    assert code.detect(word, erasures=positions[:erased]) == (wrong > 0)


@pytest.mark.parametrize(("p", "n", "k"), [(5, 4, 1), (5, 5, 2), (3, 3, 1)])
@pytest.mark.parametrize("decoder", DECODERS[:2])
@pytest.mark.exhaustive
def test_every_word_of_a_tiny_code(p, n, k, decoder):
    code = rs.ReedSolomon(range(n), k, p)
    codewords = {m: [evaluate(m, x, p) for x in range(n)] for m in itertools.product(range(p), repeat=k)}
    for word in itertools.product(range(p), repeat=n):
        misses = {m: tuple(i for i in range(n) if c[i] != word[i]) for m, c in codewords.items()}
        near = [(m, wrong) for m, wrong in misses.items() if 2 * len(wrong) <= n - k]
        assert outcome(code, word, decoder=decoder) == (near[0] if near else None)


@given(code=codes(), seed=seeds)
def test_the_decoders_agree_past_the_radius_too(code, seed):
    word = np.random.default_rng(seed).integers(0, code.modulus, len(code.points))
    assert outcome(code, word, decoder="gao") == outcome(code, word, decoder="berlekamp-welch")


def test_the_decoders_agree_with_galois(rng):
    field = galois.GF(13, compile="python-calculate")
    theirs = galois.ReedSolomon(12, 6, field=field)
    # Their words list the coefficients from the top, and vanish at alpha^1..6: values at falling powers.
    ours = rs.ReedSolomon([int(theirs.alpha**i) for i in range(11, -1, -1)], 6, 13)
    for wrong in [0, 1, 2, 3, 4, 5] * 6:
        word = np.array(theirs.encode(field(rng.integers(0, 13, 6))), np.int64)[:, None]
        word = corrupt(rng, word, rng.permutation(12)[:wrong], 13)[:, 0].astype(int)
        try:
            codeword = theirs.decode(field(word), output="codeword")
            count = -1 if theirs.detect(codeword) else np.count_nonzero(codeword != field(word))
        except OverflowError:  # galois 0.4.0 writes its -1, for a word that it cannot decode, into a uint8
            codeword, count = None, -1
        for decoder in DECODERS[:2]:
            found = outcome(ours, word, decoder=decoder)
            assert (found is None) == (count == -1)
            assert found is None or (ours.encode(found[0]).tolist(), len(found[1])) == (codeword.tolist(), count)


@pytest.mark.parametrize("decoder", DECODERS)
def test_words_with_errors_of_their_own(rng, decoder):
    code, message = rs.ReedSolomon(range(9), 3, 65537), rng.integers(0, 65537, (3, 50_000))
    word = code.encode(message)
    for column in rng.permutation(50_000)[:30]:
        word[rng.permutation(9)[:3], column] += 1
    decoded = code.decode(word, decoder=decoder)
    assert_same(decoded.value, message)
    assert decoded.faulty == tuple(range(9))


def test_an_error_that_the_random_combinations_miss_is_still_found(rng, monkeypatch):
    monkeypatch.setattr(Field, "random", lambda self, *shape: np.zeros(shape, self.dtype))
    code, message = rs.ReedSolomon(range(8), 4, 251), rng.integers(0, 251, (4, 300_000))
    word = code.encode(message)
    word[1, 5] += 1
    word[2, -1] += 1
    decoded = code.decode(word)
    assert decoded.faulty == (1, 2)
    assert np.array_equal(decoded.value, message)


@given(seed=seeds, wrong=st.integers(0, 6))
def test_collaborative_decoding_reaches_one_short_of_the_spare_positions(seed, wrong):
    rng, p = np.random.default_rng(seed), 2**31 - 1
    code, message = rs.ReedSolomon(range(10), 3, p), rng.integers(0, p, (3, 12))
    word, positions = code.encode(message), sorted(rng.permutation(10)[:wrong].tolist())
    word[positions] = rng.integers(0, p, (wrong, 12))
    decoded = code.decode(word, decoder="collaborative")
    assert_same(decoded.value, message)
    assert decoded.faulty == tuple(positions)
    assert (outcome(code, word, decoder="gao") is None) == (wrong > 3)


@given(p=st.sampled_from([257, 65537, 998244353, 562949948178433]), k=st.integers(16, 200), seed=seeds, data=st.data())
def test_interpolation_at_roots_of_unity(kernel, p, k, seed, data):
    rng, field = np.random.default_rng(seed), Field(p)
    gaps = data.draw(st.integers(0, k // 8))
    points = Points(field, default_points(field, k + gaps))
    message = rng.integers(0, p, (k, 1, data.draw(st.integers(1, 70))))
    word = rs.ReedSolomon(points.x, k, p).encode(message[:, 0])
    out = np.empty_like(message)
    points.interpolate({int(i): word[i, None] for i in rng.permutation(k + gaps)[:k]}, k, range(k), out)
    assert np.array_equal(out, message)


def test_the_transform_is_what_decodes_many_workers(monkeypatch):
    if not dispatch.current().prefers_transform(65537, 256):
        pytest.skip("this kernel has no transform")
    monkeypatch.delattr(Points, "interpolation")
    code = rs.PolynomialCode(16, 16, 260, 65537)
    a = np.arange(32 * 32).reshape(32, 32)
    job = code.encode(a, a)
    assert_same(job.decode({i: job.tasks[i]() for i in range(4, 260)}).value, a @ a % 65537)


@pytest.mark.parametrize("decoder", DECODERS[:2])
def test_a_thousand_positions(rng, decoder):
    code, message = rs.ReedSolomon(range(1000), 500, 65537), rng.integers(0, 65537, (500, 4))
    positions = sorted(rng.permutation(1000)[:250].tolist())
    decoded = code.decode(corrupt(rng, code.encode(message), positions, 65537), decoder=decoder)
    assert_same(decoded.value, message)
    assert decoded.faulty == tuple(positions)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: rs.ReedSolomon([1, 8], 1, 7), ValueError, "1 and 8"),
        (lambda: rs.ReedSolomon([1, 2], 1, 9), ValueError, "prime"),
        (lambda: rs.ReedSolomon([1, 2], 3, 7), ValueError, "points"),
        (lambda: rs.ReedSolomon(range(10**4), 3, 65537), ValueError, "at most 8192"),
        (lambda: rs.ReedSolomon([1, 2.5], 1, 7), TypeError, "integer"),
        (lambda: rs.ReedSolomon([1, 2], 1, 7).decode([1]), ValueError, "shape"),
        (lambda: rs.ReedSolomon([1, 2], 1, 7).decode([1, 1], erasures=[2]), ValueError, "below 2"),
        (lambda: rs.ReedSolomon([1, 2], 1, 7).decode([1, 1], erasures=[-1]), ValueError, "at least 0"),
        (lambda: rs.ReedSolomon([1, 2], 1, 7).decode([1, 1], erasures=[0, 1]), rs.NotEnoughResults, "0 are not"),
        (lambda: rs.ReedSolomon([1, 2], 1, 7).decode([1, 1], decoder="x"), ValueError, "gao"),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_collaborative_decoder_is_not_misled_by_dependent_errors(rng):
    code, message = rs.ReedSolomon(range(10), 3, 65537), rng.integers(0, 65537, (3, 12))
    word = code.encode(message)
    word[[1, 2]] += 1
    word[7] = rng.integers(0, 65537, 12)
    decoded = code.decode(word, decoder="collaborative")
    assert_same(decoded.value, message)
    assert decoded.faulty == (1, 2, 7)


def test_shared_positions_are_located_only_within_the_radius(monkeypatch):
    """Word by word, each error found would use up one spare position, and the last could be miscorrected."""
    monkeypatch.setattr(Field, "random", lambda self, *shape: np.zeros(shape, self.dtype))
    words = {position: np.array([[position == 0, position == 1, position == 2]], np.uint8) for position in range(8)}
    assert locate_shared(Points(Field(251), range(8)), 4, words, "gao") is None


@pytest.mark.parametrize("decoder", DECODERS)
def test_errors_of_their_own_that_look_shared(decoder):
    """The first word is also three errors from a codeword that is right at positions 3 to 5."""
    words = np.array([(0, 0, 0, -2, -1, 0), (1, 0, 0, 0, 0, 0), (0, 1, 0, 0, 0, 0)]).T
    decoded = rs.ReedSolomon(range(6), 2, 65537).decode(words, decoder=decoder)
    assert_same(decoded.value, np.zeros((2, 3)))
    assert decoded.faulty == (0, 1, 3, 4)


@given(seed=seeds, p=st.sampled_from([7, 11]), count=st.integers(3, 5))
def test_the_collaborative_decoder_corrects_all_words_within_the_radius(seed, p, count):
    rng, code = np.random.default_rng(seed), rs.ReedSolomon(range(6), 2, p)
    message = rng.integers(0, p, (2, count))
    # One word's errors are two entries of a codeword of least weight, and the others' are where it has the rest.
    order = rng.permutation(6)
    errors = np.zeros((6, count), np.int64)
    errors[order[1:3], 0] = order[1:3] - order[0]
    errors[rng.choice(order[3:], count - 1), range(1, count)] = rng.integers(1, p, count - 1)
    assert_same(code.decode(code.encode(message) + errors, decoder="collaborative").value, message)


@pytest.mark.parametrize(
    "call",
    [
        lambda huge: rs.ReedSolomon([1, 2], 1, huge),
        lambda huge: rs.ReedSolomon([1, 2], huge, 7),
        lambda huge: rs.ReedSolomon([huge, huge + 7], 1, 7),
        lambda huge: rs.ReedSolomon([1, 2], 1, 7).decode([1, 1], erasures=[huge]),
        lambda huge: rs.PolynomialCode(1, 1, 2, huge),
        lambda huge: rs.PolynomialCode(1, 1, huge, 7),
        lambda huge: rs.PolynomialCode(huge, 1, 2, 7),
        lambda huge: rs.PolynomialCode(2, 2, 4, 7, alpha=huge),
        lambda huge: rs.PolynomialCode(1, 1, 2, 7).encode([[1]], [[1]]).decode({huge: None}),
    ],
)
def test_a_number_of_5000_digits_is_named_by_its_size(call):
    with pytest.raises(ValueError, match=r"a number of [\d,]+ bits"):
        call(10**5000)
