"""`check` and `repair` agree with Python integers, `Fraction` and galois."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.checking import exact_numbers, exact_products
from rsmatmul.runtime import threads

from tests.checking.helpers import sides, wrong_at
from tests.support.harness import peak_of
from tests.support.oracles import assert_same, exact_product, fractions, seeds

MODULI = [2, 6, 251, 2**32, 2**61 - 1, 2**63 - 1, 2**64, 2**64 - 2**32 + 1, 2**255 - 19]


def scattered(rng, shape, count):
    """Return some places, and the rows and columns that they lie in."""
    places = np.unravel_index(rng.permutation(np.prod(shape))[:count], shape)
    return places, tuple(tuple(sorted(set(axis.tolist()))) for axis in places)


@given(sides, sides, sides, seeds, st.sampled_from(["?", "i1", "u1", "i8", "u8", "O"]), st.sampled_from("CF"))
def test_integers(m, k, n, seed, dtype, order):
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(-(2**63), 2**63, shape).astype(dtype, order) for shape in ((m, k), (k, n)))
    if dtype == "O":
        a = a * 3**200
    product = exact_product(a + 0, b + 0)
    places, lines = scattered(rng, (m, n), rng.integers(4))
    c = product.copy(order)
    c[places] += int(rng.choice([1, -1])) << int(rng.integers(300))
    assert wrong_at(rs.check(a, b, c)) == lines
    assert_same(rs.repair(a, b, c), product)


def test_every_kernel_and_several_threads(kernel, rng):
    a, b = rng.integers(-(2**25), 2**25, (700, 3)), rng.integers(-(2**25), 2**25, (3, 900))
    c = a @ b
    with threads.limited(3):
        assert rs.check(a, b, c)
        c[699, 5] ^= 1 << 62
        assert wrong_at(rs.check(a, b, c)) == ((699,), (5,))
        assert wrong_at(rs.check(b.T, a.T, c.T, 65537)) == ((5,), (699,))
        assert wrong_at(rs.check(a * 1.0, b * 1.0, c * 1.0)) == ((699,), (5,))


def test_a_product_that_wrapped_round_is_wrong():
    a, b = np.array([[2**62, 2**62], [1, 2]]), np.array([[4, 0], [4, 1]])
    assert wrong_at(rs.check(a, b, a @ b)) == ((0,), (0,))
    assert rs.check(a, b, a @ b, 2**64)
    with pytest.raises(OverflowError):
        rs.repair(a, b, a @ b)
    assert_same(rs.repair(a, b, a @ b, dtype=object), exact_product(a, b))
    small = np.int8([[100, 100]])
    assert_same(rs.repair(small, small.T, small @ small.T), [[20000]])


def test_errors_that_are_multiples_of_earlier_primes_or_that_cancel_are_caught(monkeypatch):
    primes = [2**61 - 1, 2**64]
    draw = exact_numbers._random_prime
    monkeypatch.setattr(exact_numbers, "_random_prime", lambda: primes.append(draw()) or primes[-1])
    for _ in range(3):
        error = functools.reduce(int.__mul__, primes)
        assert wrong_at(rs.check([[0]], [[0, 0]], [[error, -error]])) == ((0,), (0, 1))
    assert len(set(primes)) == len(primes) == 2 + 3 * 3
    assert all(2**61 < prime < 2**62 and pow(2, prime - 1, prime) == 1 for prime in primes[2:])


@pytest.mark.parametrize(
    ("modulus", "least_factor"), [(2, 2), (3 * 2**40, 2), (35, 5), (257, 257), (65537**2, 65537), (3**50, 3)]
)
def test_the_random_vector_is_wide_enough_for_the_least_factor_of_the_modulus(modulus, least_factor):
    row_test = exact_numbers.for_modulus(modulus, 10**8)
    assert row_test._choices <= least_factor
    assert row_test._choices ** row_test._thin_shape[-1] >= 2**64
    # One column would miss a row with this error once in `least_factor` times, but all rows together.
    c = np.diag([modulus // least_factor] * 40).astype(object)
    assert wrong_at(rs.check(np.zeros((40, 1), int), np.zeros((1, 40), int), c, modulus)) == (tuple(range(40)),) * 2


@pytest.mark.parametrize("modulus", MODULI)
def test_any_modulus(modulus, rng):
    a, b = rng.integers(-(2**63), 2**63, (5, 7)), rng.integers(0, 2**64, (7, 4), np.uint64)
    product = exact_product(a, b, modulus)
    c = product.copy()
    c[0, 0] -= modulus  # another member of the same class is right, and is reduced
    assert rs.check(a, b, c, modulus)
    assert_same(rs.repair(a, b, c, modulus), product)
    c[[1, 4], [3, 2]] += modulus // 2
    assert wrong_at(rs.check(a, b, c, modulus)) == ((1, 4), (2, 3))
    assert rs.repair(a, b, c, modulus, out=c) is c
    assert_same(c, product)


@pytest.mark.parametrize("order", [7, 3**2, 2**70])
def test_finite_fields(order):
    field = pytest.importorskip("galois").GF(order, compile="python-calculate")
    a, b = field.Random((3, 4), seed=1), field.Random((4, 2), seed=2)
    product = (a[:, :, None] * b).sum(axis=1)
    c = product.copy()
    assert rs.check(a, b, c)
    c[2, 1] += field(1)
    assert wrong_at(rs.check(a, b, c)) == ((2,), (1,))
    repaired = rs.repair(a, b, c)
    assert type(repaired) is field
    assert_same(repaired, product)
    if field.degree == 1:
        assert_same(rs.repair(a, b, np.asarray(c) + order), product)
    else:
        with pytest.raises(TypeError, match="same kind"):
            rs.check(a, b, np.asarray(c))


@pytest.mark.parametrize("dtype", [int, float, complex])
@pytest.mark.parametrize(
    ("a_shape", "b_shape"), [((3,), (3, 4)), ((2, 3), (3,)), ((3,), (3,)), ((2, 0), (0, 3)), ((0, 2), (2, 3))]
)
def test_vectors_and_empty_matrices(a_shape, b_shape, dtype, rng):
    a, b = (rng.integers(1, 9, shape).astype(dtype) for shape in (a_shape, b_shape))
    assert "c is a @ b" in repr(rs.check(a, b, a @ b))
    assert bool(rs.check(a, b, a @ b + 1)) == ((a @ b).size == 0)
    repaired = rs.repair(a, b, a @ b + 1)
    assert type(repaired) is type(a @ b)
    assert_same(repaired, a @ b)


def test_integers_and_floats_may_meet():
    a = np.array([[2**53 + 1, 1]])
    assert rs.check(a, a.T, a.astype(float) @ a.T)
    assert rs.check([[0.5]], [[4]], [[2]])
    assert_same(rs.repair([[0.5]], [[5]], [[2]]), [[2.5]])
    assert_same(rs.repair([[1j]], [[1, 1j]], [[0.0, -1.0]]), [[1j, -1]])


def test_labels_of_all_three_are_aligned():
    pandas = pytest.importorskip("pandas")
    a = pandas.DataFrame([[1, 2], [3, 4]], ["x", "y"], ["p", "q"])
    b = pandas.DataFrame([[100, 7], [1, 9]], ["q", "p"], ["u", "v"])
    assert rs.check(a, b, (a @ b).iloc[::-1, ::-1])
    assert not rs.check(a, b, a.to_numpy() @ b.to_numpy())
    c = (a @ b).iloc[::-1].stack().to_xarray().sel(level_0=["y", "x"]).copy()
    with pytest.raises(ValueError, match="another order"):
        rs.repair(a, b, c, out=c)


def test_repair_recomputes_only_the_crossings_and_leaves_c_alone(rng, recomputed):
    a, b = rng.standard_normal((2, 30, 30))
    c = a @ b
    assert_same(rs.repair(a, b, c), c)
    assert recomputed == []
    c[[3, 20, 20], [7, 7, 11]] = 0
    c.flags.writeable = False
    repaired = rs.repair(a, b, c)
    assert recomputed == [(2, 2)]
    expected = c.copy()
    expected[np.ix_([3, 20], [7, 11])] = fractions(a[[3, 20]]) @ fractions(b[:, [7, 11]])
    assert_same(repaired, expected)


def test_repair_checks_again(monkeypatch):
    monkeypatch.setattr(exact_products, "matmul", lambda a, b, **keywords: rs.matmul(a, b, **keywords) + 1)
    with pytest.raises(ValueError, match="fails the check"):
        rs.repair([[2]], [[3]], [[7]])


def test_a_narrower_result_loses_nothing():
    assert_same(rs.repair([[2]], [[3, 4]], [[6, 2**70]], dtype=np.int8), [[6, 8]])
    with pytest.raises(OverflowError):
        rs.repair([[2]], [[3, 400]], [[6, 800]], dtype=np.int8)


@pytest.mark.parametrize(("dtype", "modulus"), [(float, None), (int, 65521)])
def test_operands_on_disk_within_a_budget(dtype, modulus, rng, tmp_path):
    h5py, zarr, sparse = map(pytest.importorskip, ["h5py", "zarr", "scipy.sparse"])
    a, b = rng.integers(-9, 9, (2, 800, 800)).astype(float)
    product = (a @ b).astype(dtype) if modulus is None else (a @ b).astype(dtype) % modulus
    places, lines = scattered(rng, product.shape, 5)
    wrong = product.copy()
    wrong[places] += 1
    np.save(tmp_path / "a.npy", a.astype(dtype))
    a = np.load(tmp_path / "a.npy", mmap_mode="r")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        b = file.create_dataset("b", data=b.astype(dtype))
        c = file.create_dataset("c", data=wrong)
        rs.repair(a[:2], b, c[:2] + 1, modulus)  # imports and tables are made on first use
        for work in (functools.partial(rs.check, a, b, c), functools.partial(rs.repair, a, b, c, out=c)):
            outcome, peak = peak_of(work, modulus=modulus, memory="4MB")
            assert peak < 4_000_000 < product.nbytes
            assert outcome is c or wrong_at(outcome) == lines
        assert_same(c[:], product)
        out = zarr.create_array(tmp_path / "out.zarr", shape=(40, 800), chunks=(30, 300), dtype=dtype)
        assert rs.repair(sparse.csc_array(a[:40]), b, wrong[:40] + np.eye(40, 800, 280, dtype), modulus, out=out) is out
        assert_same(out[:], product[:40])


@pytest.mark.parametrize("dtype", [int, float])
def test_sides_longer_than_the_budget_allows_a_vector_to_be(dtype, rng):
    for m, k, n in ((40_000, 1, 1), (1, 40_000, 1), (1, 1, 40_000)):
        a, b = rng.integers(-9, 9, (m, k)).astype(dtype), rng.integers(-9, 9, (k, n)).astype(dtype)
        c = a @ b
        c[-1, n // 2] += 1
        verdict, peak = peak_of(rs.check, a, b, c, memory="2MB")
        assert peak < 2 * 10**6
        assert wrong_at(verdict) == ((m - 1,), (n // 2,))


def test_a_verdict_prints_and_pickles():
    c = np.zeros((100, 100), int)
    c[::2, 3:6] = 1
    verdict = pickle.loads(pickle.dumps(rs.check(c * 0, c, c)))
    assert str(verdict).splitlines() == [
        "c is NOT a @ b: it is wrong in 50 rows and 3 columns",
        "  rows        0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, ...",
        "  columns     3-5",
        "  arithmetic  exact, in the integers",
        "  catches     any error, but for a chance of 2^-64",
    ]
    assert verdict.sensitivity() == 0
    assert "<td" in verdict._repr_html_()


X = np.ones((2, 2), int)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"c": X[0]}, ValueError, r"shape \(2,\), but a @ b has \(2, 2\)"),
        ({"b": X[:1]}, ValueError, "inner dimensions"),
        ({"a": X[None]}, ValueError, r"a @ b has \(1, 2, 2\)"),
        ({"c": np.ma.masked_equal(X, 1)}, TypeError, "c has masked"),
        ({"c": X * 2.0, "modulus": 7}, TypeError, "but c is float64"),
        ({"a": X * 2.0, "modulus": 7}, TypeError, "but a is float64"),
        ({"modulus": 1}, ValueError, "at least 2"),
        ({"memory": "much"}, ValueError, "memory must be"),
        ({"memory": 1000}, MemoryError, "pass memory="),
        ({"memory": 32}, MemoryError, "the result takes 32 B"),
        ({"a": [[2**2000, 1]] * 2, "c": X * 1.0}, OverflowError, "too large"),
        ({"out": X}, ValueError, "overlaps a"),
        ({"c": X * 1.0, "dtype": "f4"}, TypeError, "kept are float64"),
        ({"dtype": float}, TypeError, "cannot hold"),
        ({"dtype": "u1", "modulus": 257}, OverflowError, "do not fit"),
    ],
)
def test_mistakes_are_named(keywords, error, words):
    with pytest.raises(error, match=words):
        rs.repair(**{"a": X, "b": X, "c": X @ X, **keywords})


@pytest.mark.parametrize("modulus", [None, 2**64])
def test_the_memory_that_a_refusal_asks_for_is_enough(modulus):
    with pytest.raises(MemoryError) as refusal:
        rs.check(X, X, X @ X, modulus, memory=1000)
    enough = int(str(refusal.value).partition("memory=")[2].split()[0])
    assert rs.check(X, X, X @ X, modulus, memory=enough)
