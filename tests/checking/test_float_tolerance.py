"""The tolerance for floats passes every conventional product, and catches the errors that it says it does."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs

from tests.checking.helpers import sides, wrong_at
from tests.support.float_oracles import nearest
from tests.support.oracles import assert_same, fractions, seeds


def summed(terms, order):
    """Return conventional sums along axis 1, rounded to the terms' type at each step."""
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
    # The test is random, but what it is sure to catch is not.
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
    least, most = (8, 12) if dtype == "f8" else (2, 2.6)
    assert least < verdict.sensitivity() / (k * u) < most


def test_inputs_may_underflow_on_their_way_into_the_type_of_c():
    for a, b in ((6e-46, 1e30), (1e30, 6e-46)):
        c = np.float32([[a]]) @ np.float32([[b]])
        assert c == 0
        assert rs.check([[a]], [[b]], c)


def test_scales_that_cancel_between_a_and_b_do_not_blunt_the_check():
    a, b = np.array([[1e-12, 1]] * 3), np.array([[1e12, 0], [1, 1]])
    assert rs.check(a, b, a @ b).sensitivity() < 1e-12


def test_small_errors_in_one_column_of_many_rows_name_that_column():
    a, b = np.ones((4000, 1)), np.ones((1, 2))
    c = a @ b
    c[:, 0] += 2 * rs.check(a, b, c).sensitivity()
    assert wrong_at(rs.check(a, b, c)) == (tuple(range(4000)), (0,))


def test_errors_that_all_lean_one_way_pass(rng):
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
    assert repaired.dtype == bfloat16
    assert repaired[1, 2] == nearest((fractions(a[1].astype(float)) @ fractions(b[:, 2].astype(float))), bfloat16)
    assert rs.check(a, b, repaired)
    assert (repaired != c).sum() == 1


def test_real_data_with_columns_of_very_different_sizes():
    """The data are Google's daily share prices, as Matplotlib ships them: changes near 0.01, turnovers near 10^9."""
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


def test_a_small_error_is_found_beside_a_column_of_large_ones():
    a, b = np.ones((400, 3), np.float32), np.ones((3, 2), np.float32)
    c = a @ b
    c[1:, 0] = 4
    c[0, 1] += 2 * rs.check(a, b, a @ b).sensitivity()
    assert wrong_at(rs.check(a, b, c)) == (tuple(range(400)), (0, 1))
    assert_same(rs.repair(a, b, c), a @ b)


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
