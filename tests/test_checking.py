"""`check` and `repair`, against Python integers, `Fraction` and galois."""

import functools
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.checking import exact_numbers, repair
from rsmatmul.runtime import threads

from support import assert_same, exact_product, fractions, seeds

MODULI = [2, 6, 251, 2**32, 2**61 - 1, 2**63 - 1, 2**64, 2**64 - 2**32 + 1, 2**255 - 19]
sides = st.integers(1, 9)


def wrong_at(verdict):
    assert bool(verdict) == (verdict.rows == ()) == (verdict.columns == ())
    return verdict.rows, verdict.columns


def scattered(rng, shape, count):
    """Some places, and the rows and columns that they lie in."""
    places = np.unravel_index(rng.permutation(np.prod(shape))[:count], shape)
    return places, tuple(tuple(sorted(set(axis.tolist()))) for axis in places)


def with_peak(work, *arguments, **keywords):
    tracemalloc.start()
    try:
        return work(*arguments, **keywords), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def recomputed(monkeypatch):
    """The shape of each product that `repair` asks for."""
    shapes = []

    def matmul(a, b, **keywords):
        shapes.append((a.shape[0], b.shape[1]))
        return rs.matmul(a, b, **keywords)

    monkeypatch.setattr(repair, "matmul", matmul)
    return shapes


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
    draw = exact_numbers._secret_prime
    monkeypatch.setattr(exact_numbers, "_secret_prime", lambda: primes.append(draw()) or primes[-1])
    for _ in range(3):
        error = functools.reduce(int.__mul__, primes)
        assert wrong_at(rs.check([[0]], [[0, 0]], [[error, -error]])) == ((0,), (0, 1))
    assert len(set(primes)) == len(primes) == 2 + 3 * 3
    assert all(2**61 < prime < 2**62 and pow(2, prime - 1, prime) == 1 for prime in primes[2:])


@pytest.mark.parametrize(
    ("modulus", "least_factor"), [(2, 2), (3 * 2**40, 2), (35, 5), (257, 257), (65537**2, 65537), (3**50, 3)]
)
def test_the_probe_is_wide_enough_for_the_least_factor_of_the_modulus(modulus, least_factor):
    probe = exact_numbers.for_modulus(modulus, 10**8)
    assert probe._choices <= least_factor
    assert probe._choices ** probe._thin_shape[-1] >= 2**64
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


def summed(terms, order):
    """Conventional sums along axis 1, rounded to the terms' type at each step."""
    if order == "tree" and terms.shape[1] > 1:
        half = terms.shape[1] // 2
        return summed(terms[:, :half], order) + summed(terms[:, half:], order)
    if order == "falling":
        terms = np.take_along_axis(terms, np.argsort(-np.abs(terms), axis=1), axis=1)
    return functools.reduce(np.add, terms.transpose(1, 0, 2))


@given(
    sides,
    st.integers(1, 40),
    sides,
    seeds,
    st.sampled_from(["f2", "f4", "f8", "c8", "c16"]),
    st.sampled_from(["blas", "forward", "tree", "falling"]),
    st.sampled_from(["normal", "scaled", "wild", "underflow", "sparse"]),
    st.booleans(),
)
def test_floats_pass_in_any_order_and_the_stated_error_is_caught(m, k, n, seed, dtype, order, data, wider_inputs):
    rng = np.random.default_rng(seed)
    limits = np.finfo(dtype)
    top = limits.maxexp // 4

    def matrix(*shape):
        x = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype[0] == "c" else 0)
        exponents = {
            "normal": 0,
            "scaled": rng.integers(-top, 0, (shape[0], 1)) + rng.integers(0, top, shape[1]),
            "wild": rng.integers(limits.minexp - limits.nmant, top, shape),
            "underflow": (limits.minexp - limits.nmant) // 2,
            "sparse": np.where(rng.random(shape) < 0.7, -5000, 0),
        }
        return x * 2.0 ** exponents[data]

    a, b = matrix(m, k), matrix(k, n)
    own_a, own_b = a.astype(dtype), b.astype(dtype)
    terms = own_a[:, :, None].astype(np.promote_types(dtype, "f4")) * own_b  # 16-bit terms are added in float32
    c = own_a @ own_b if order == "blas" else summed(terms, order).astype(dtype)
    a, b = (a, b) if wider_inputs else (own_a, own_b)
    verdict = rs.check(a, b, c)
    assert verdict
    i, j = int(rng.integers(m)), int(rng.integers(n))
    # The probe is random, but what it is sure to catch is not.
    error = verdict.sensitivity(i, j)
    assert error <= verdict.sensitivity(i) <= verdict.sensitivity()
    if error < limits.max / 4:
        c[i, j] += error
        c.real[i, j] = np.nextafter(c.real[i, j], np.inf)
        assert wrong_at(rs.check(a, b, c))[0] == (i,)
        assert rs.check(a, b, rs.repair(a, b, c))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_worst_sum_passes_and_the_tolerance_is_near_it(dtype):
    """Each small term is lost in full, so the error is (k - 1) u."""
    k, u = 200, float(np.finfo(dtype).eps) / 2
    a, b = np.array([[1] + [u] * (k - 1)], dtype), np.ones((k, 1), dtype)
    c = summed(a[:, :, None] * b, "forward")
    assert c[0, 0] == 1
    verdict = rs.check(a, b, c)
    assert verdict
    # In float64 the checker's own rounding counts as much as the product's.
    least, most = (10, 12) if dtype == "f8" else (2, 2.6)
    assert least < verdict.sensitivity() / (k * u) < most


def test_inputs_may_underflow_on_their_way_into_the_type_of_c():
    for a, b in ((6e-46, 1e30), (1e30, 6e-46)):
        c = np.float32([[a]]) @ np.float32([[b]])
        assert c == 0
        assert rs.check([[a]], [[b]], c)


def test_scales_that_cancel_between_a_and_b_do_not_blunt_the_check():
    a, b = np.array([[1e-12, 1]] * 3), np.array([[1e12, 0], [1, 1]])
    assert rs.check(a, b, a @ b).sensitivity() < 1e-12


def test_errors_that_show_in_rows_and_in_no_column_list_all_columns():
    a, b = np.ones((4000, 1)), np.ones((1, 2))
    c = a @ b
    c[:, 0] += 2 * rs.check(a, b, c).sensitivity()
    assert wrong_at(rs.check(a, b, c)) == (tuple(range(4000)), (0, 1))


def test_narrow_floats_are_tested_in_groups_of_columns(rng):
    """All entries are off to the same side, by nearly the worst case."""
    k, n, u = 100, 1000, 2.0**-24
    a, b = np.float32([[1] + [u] * (k - 1)] * 2), np.ones((k, n), np.float32)
    c = np.ones((2, n), np.float32)
    verdict = rs.check(a, b, c)
    assert verdict
    assert verdict.sensitivity() < 2.2 * 67 * k * u
    c[1, 777] += 1.001 * verdict.sensitivity()
    assert wrong_at(rs.check(a, b, c)) == ((1,), (777,))


def test_fused_products_pass(rng):
    a, b = rng.standard_normal((3, 30)), rng.standard_normal((30, 2))
    c = np.zeros((3, 2))
    for terms in (fractions(a)[:, :, None] * fractions(b)).transpose(1, 0, 2):
        c = (fractions(c) + terms).astype(float)
    assert rs.check(a, b, c)


def test_bfloat16_is_judged_as_such(rng):
    bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
    a, b = rng.random((2, 8, 8)).astype(bfloat16)
    c = summed(a[:, :, None].astype(np.float32) * b, "forward").astype(bfloat16)
    assert rs.check(a, b, c)
    assert not rs.check(a, b, c.astype(np.float32))
    c[1, 2] = 99
    repaired = rs.repair(a, b, c)
    assert repaired[1, 2] == np.float32(a[1].astype(float) @ b[:, 2].astype(float))
    assert (repaired != c).sum() == 1


def test_real_data_with_columns_of_very_different_sizes():
    """Google's daily share prices, as Matplotlib ships them: changes near 0.01 beside turnovers near 10^9."""
    prices = pytest.importorskip("matplotlib.cbook").get_sample_data("goog.npz")["price_data"]
    change = prices["close"] / prices["open"] - 1
    x = np.column_stack([change, prices["high"], prices["low"], prices["volume"], prices["volume"] * prices["close"]])
    inverse = np.linalg.pinv(x / x.std(axis=0)) / x.std(axis=0)[:, None]
    for a, b in ((x.T, x), (x, x.T @ x), (x, inverse[:, :50])):
        for dtype, relative in ((np.float64, 1e-9), (np.float32, 1e-2)):
            c = a.astype(dtype) @ b.astype(dtype)
            verdict = rs.check(a, b, c)
            assert verdict
            magnitudes = np.abs(a) @ np.abs(b)
            for place in (magnitudes.argmin(), magnitudes.argmax()):
                i, j = np.unravel_index(place, c.shape)
                assert verdict.sensitivity(i, j) < relative * magnitudes[i, j]
                wrong = c.copy()
                wrong[i, j] += relative * magnitudes[i, j]
                assert wrong_at(rs.check(a, b, wrong)) == ((i,), (j,))


def test_errors_of_floats_that_cancel_are_caught():
    c = np.full((2, 4), 3.0)
    c[1, 1:3] += 1e-6, -1e-6
    for _ in range(20):  # random signs alone would miss them every other time
        assert wrong_at(rs.check(np.ones((2, 3)), np.ones((3, 4)), c)) == ((1,), (1, 2))


def test_a_row_that_is_just_wrong_is_repaired_though_its_column_does_not_show_it(recomputed):
    a, b = np.ones((400, 3), np.float32), np.ones((3, 2), np.float32)
    c = a @ b
    c[1:, 0] = 4
    c[0, 1] += 2 * rs.check(a, b, a @ b).sensitivity()
    assert wrong_at(rs.check(a, b, c)) == (tuple(range(400)), (0,))
    assert_same(rs.repair(a, b, c), a @ b)
    assert recomputed == [(400, 1), (1, 2)]


def test_the_ends_of_the_range_of_floats():
    for a, b in [
        ([[1.5e308, -1.5e308], [1e-300, 0]], [[0.5, 1e-9], [0.25, 1e-9]]),
        ([[1e-308, 3e-310]], [[1e308, 1.0], [1.7e308, 1.0]]),
        ([[1e308] * 4], [[1e-308] * 40] * 4),
    ]:
        c = np.array(a) @ np.array(b)
        assert rs.check(a, b, c)
        c[0, 0] *= 1 + 1e-9
        assert wrong_at(rs.check(a, b, c)) == ((0,), (0,))
    with pytest.raises(OverflowError, match="far too large"):
        rs.check([[1e308]], [[1e308] * 9], np.zeros((1, 9)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite(bad):
    a, b = np.ones((3, 2)), np.zeros((2, 4))
    c = a @ b
    c[2, 1] = bad
    assert wrong_at(rs.check(a, b, c)) == ((2,), (1,))
    assert_same(rs.repair(a, b, c), a @ b)
    with pytest.raises(ValueError, match=r"a\[2, 1\] is not finite"):
        rs.check(c, np.zeros((4, 1)), np.zeros((3, 1)))
    with pytest.raises(ValueError, match=r"b\[1\] is not finite"):
        rs.check(np.zeros((3, 4)), c[2], np.zeros(3))


def test_an_overflow_that_a_conventional_product_has_is_no_fault():
    a, b = np.float16([[1, 1], [300, -300]]), np.float16([[300], [299]])
    c = np.float16([[599], [np.nan]])
    with pytest.raises(OverflowError, match=r"c\[1, 0\] is not finite, and its terms can overflow float16"):
        rs.check(a, b, c)
    assert_same(rs.repair(a, b, c), [[599], [300]])


def test_a_tolerance_that_allows_anything_is_refused():
    ones = np.broadcast_to(np.float32(1), 2**31)
    with pytest.raises(ValueError, match="almost anything"):
        rs.check(ones, ones, np.float32(0))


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
    with pytest.raises(ValueError, match="overlaps c"):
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
    monkeypatch.setattr(repair, "matmul", lambda a, b, **keywords: rs.matmul(a, b, **keywords) + 1)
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
            outcome, peak = with_peak(work, modulus=modulus, memory="4MB")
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
        verdict, peak = with_peak(rs.check, a, b, c, memory="2MB")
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
