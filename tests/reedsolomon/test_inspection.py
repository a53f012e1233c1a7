"""A code's matrices, and the syndromes, errors and locators of its words, are those that galois works out."""

import pickle
from functools import cache

import galois
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.api import reed_solomon
from rsmatmul.codes.polynomial_code import Task
from rsmatmul.field.field import Field
from rsmatmul.reedsolomon import berlekamp_welch, gao
from rsmatmul.reedsolomon.points import Points

from tests.reedsolomon.test_decoders import DECODERS
from tests.support.oracles import seeds

primes = st.sampled_from([2, 7, 251, 65537, 2**31 - 1, 2**61 - 1])
word_shapes = st.sampled_from([(), (0,), (1,), (5,)])


@cache
def field_of(p):
    return galois.GF(p, compile="python-calculate")


@st.composite
def codes(draw):
    p = draw(primes)
    points = draw(st.lists(st.integers(0, p - 1), min_size=1, max_size=min(p, 10), unique=True))
    return rs.ReedSolomon(points, draw(st.integers(1, len(points))), p)


def values_of(code, message):
    """Return the codeword of each column, as galois evaluates it."""
    field = field_of(code.modulus)
    columns = [galois.Poly(field(x.tolist()), order="asc")(field(code.points)) for x in message.reshape(code.k, -1).T]
    return np.array(columns, np.int64).T.reshape(len(code.points), *message.shape[1:])


def with_roots(p, roots):
    return galois.Poly.Roots(list(roots), field=field_of(p)).coefficients(order="asc").tolist()


@given(code=codes(), seed=seeds, shape=word_shapes)
def test_the_matrices_and_the_syndrome(code, seed, shape):
    field, n = field_of(code.modulus), len(code.points)
    generator = field([(field(code.points) ** degree).tolist() for degree in range(code.k)])
    assert code.generator_matrix.tolist() == generator.tolist()
    checks = code.parity_check_matrix
    assert checks.shape == (n - code.k, n)
    if n > code.k:
        assert field(checks.tolist()).row_space().tolist() == generator.null_space().tolist()
    word = np.random.default_rng(seed).integers(-(2**62), 2**62, (n, *shape))
    syndrome = code.syndrome(word)
    assert (syndrome.dtype, syndrome.shape) == (np.int64, (n - code.k, *shape))
    assert syndrome.tolist() == (checks.astype(object) @ word.astype(object) % code.modulus).tolist()


@pytest.mark.parametrize("decoder", DECODERS)
@given(code=codes(), seed=seeds, shape=word_shapes, share_positions=st.booleans(), data=st.data())
def test_errors_and_locator(decoder, code, seed, shape, share_positions, data):
    rng, p, n = np.random.default_rng(seed), code.modulus, len(code.points)
    erasures = data.draw(st.lists(st.integers(0, n - 1), max_size=n - code.k, unique=True))
    count, kept = data.draw(st.integers(0, (n - code.k - len(erasures)) // 2)), sorted({*range(n)} - {*erasures})
    message, errors = rng.integers(0, p, (code.k, *shape)), np.zeros((n, *shape), np.int64)
    for column in errors.reshape(n, errors.size // n).T:
        column[kept[:count] if share_positions else rng.permutation(kept)[:count]] = rng.integers(1, p, count)
    word = values_of(code, message) + errors
    word[erasures] += 1
    decoded = code.decode(word, erasures, decoder)
    word[...] = decoded.value[...] = 0  # Neither is the caller's to keep unchanged.
    assert (decoded.errors.dtype, decoded.errors.tolist()) == (np.int64, errors.tolist())
    assert decoded.locator.tolist() == with_roots(p, [x for x, e in zip(code.points, errors, strict=True) if e.any()])


@given(code=codes(), seed=seeds)
def test_the_steps_of_both_decoders(code, seed):
    field, n = field_of(code.modulus), len(code.points)
    word, x = np.random.default_rng(seed).integers(0, code.modulus, n), field(code.points)
    arguments = Points(Field(code.modulus), code.points), range(n), word, code.k

    def poly(coefficients):
        return galois.Poly(field(coefficients.tolist() or [0]), order="asc")

    q, e = map(poly, berlekamp_welch.solve(*arguments))
    assert (e.is_monic, q.degree < e.degree + code.k) == (True, True)
    assert q(x).tolist() == (field(word.tolist()) * e(x)).tolist()
    steps = [(poly(r), poly(v)) for r, v in gao.remainders(*arguments)]
    assert (steps[0][0], steps[1][0](x).tolist()) == (galois.Poly.Roots(x), word.tolist())
    for (first, _), (second, _), (r, v) in zip(steps, steps[1:], steps[2:], strict=False):
        assert r == first % second == v * steps[1][0] % steps[0][0]
    assert [2 * r.degree < n + code.k for r, _ in steps] == [False] * (len(steps) - 1) + [True]


@given(p=st.sampled_from([13, 65537, 2**61 - 1]), seed=seeds, verify=st.booleans(), data=st.data())
def test_each_liars_error_in_a_job(p, seed, verify, data):
    rng, keywords = np.random.default_rng(seed), data.draw(st.sampled_from([{}, {"inner": 2}, {"secret": "both"}]))
    code = rs.PolynomialCode(2, 1, 12, p, **keywords)
    job = code.encode(rng.integers(0, p, (5, 4)), rng.integers(0, p, (4, 3)))
    liars = data.draw(st.lists(st.integers(0, 11), max_size=code.corrects, unique=True))
    results = {worker: task().astype(np.int64) for worker, task in enumerate(job.tasks)}
    errors = {worker: rng.integers(1, p, results[worker].shape) for worker in liars}
    results |= {worker: (results[worker] + error) % p for worker, error in errors.items()}
    decoded = job.decode(results, verify=verify)
    for result in results.values():
        result[...] = 0
    for found in (decoded, pickle.loads(pickle.dumps(decoded))):
        assert {worker: x.tolist() for worker, x in found.errors.items()} == {w: x.tolist() for w, x in errors.items()}
        assert found.locator.tolist() == with_roots(p, [code.points[worker] for worker in liars])


def test_a_result_that_is_no_array_of_residues():
    job = rs.PolynomialCode(1, 1, 4, 7).encode([[2]], [[3]])
    decoded = job.decode({0: "six", 1: np.array([[6, 6]]), 2: np.array([[-4]]), 3: np.array([[6]])})
    assert decoded.faulty == (0, 1, 2)
    assert {worker: error.tolist() for worker, error in decoded.errors.items()} == {2: [[4]]}


def test_nothing_is_worked_out_until_it_is_asked_for(monkeypatch):
    job = rs.PolynomialCode(1, 1, 3, 7).encode([[2]], [[3]])
    for owner, name in ((reed_solomon, "vanishing"), (rs.ReedSolomon, "encode"), (Task, "__call__")):
        monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    of_job = job.decode({worker: np.array([[value]]) for worker, value in enumerate([6, 6, 1])})
    for decoded in (of_job, rs.ReedSolomon(range(3), 1, 7).decode([6, 6, 1])):
        assert decoded.faulty == (2,)
        for name in ("errors", "locator"):
            with pytest.raises(ZeroDivisionError):
                getattr(decoded, name)
