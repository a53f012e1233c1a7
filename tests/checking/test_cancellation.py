"""`check` never says "right" where its test could not have told, and `repair` gives the product there."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs

from tests.support.oracles import assert_same, exact_product, fractions, seeds
from tests.support.tiling import Sliced, true_product


def float_type(name):
    return np.dtype(pytest.importorskip("ml_dtypes").bfloat16 if name == "bfloat16" else name)


def conventional(a, b, dtype):
    """Return the product as NumPy and accelerators compute it."""
    wide = dtype if dtype.itemsize > 2 else np.float32
    return (a.astype(dtype).astype(wide) @ b.astype(dtype).astype(wide)).astype(dtype)


def says_right(a, b, c):
    try:
        return bool(rs.check(a, b, c))
    except ValueError as error:
        assert "zeros would pass" in str(error)  # noqa: PT017
        return False


@pytest.mark.parametrize("scale", [1, 0.003])
def test_zeros_are_no_product_of_float16(rng, scale):
    a, b = (scale * rng.standard_normal((2, 256, 256))).astype(np.float16)
    zeros = np.zeros((256, 256), np.float16)
    verdict = rs.check(a, b, zeros)
    assert not verdict
    assert min(len(verdict.rows), len(verdict.columns)) > 250
    # These sums are exact in float64, so the cast rounds once.
    assert_same(rs.repair(a, b, zeros), (a.astype(float) @ b.astype(float)).astype(np.float16))


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("float16", (200, 2000, 1)),
        ("float16", (3, 50_000, 70)),
        ("bfloat16", (256, 256, 256)),
        ("bfloat16", (4, 30_000, 64)),
        ("bfloat16", (3000, 500, 1)),
        ("float32", (1, 10**6, 1)),
        ("float32", (3, 200_000, 5)),
        ("complex64", (2, 200_000, 3)),
    ],
)
@pytest.mark.parametrize("has_wider_inputs", [False, True])
@pytest.mark.exhaustive
def test_where_the_tolerance_exceeds_the_product_only_a_near_c_is_right(rng, name, shape, has_wider_inputs):
    (m, k, n), dtype = shape, float_type(name)
    a, b = rng.standard_normal((m, k)), rng.standard_normal((k, n))
    a = a + 1j * rng.standard_normal((m, k)) if dtype.kind == "c" else a
    a, b = (a, b) if has_wider_inputs else (a.astype(dtype), b.astype(dtype))
    c = conventional(a, b, dtype)
    assert rs.check(a, b, c)
    without_largest_row = c.copy()
    without_largest_row[np.abs(c.astype(complex)).sum(axis=1).argmax()] = 0
    for wrong in (np.zeros_like(c), -c, c + c, without_largest_row):
        assert not says_right(a, b, wrong)
    repaired = rs.repair(a, b, np.zeros_like(c))
    assert repaired.dtype == dtype
    error = repaired.astype(complex) - (product := a.astype(complex) @ b.astype(complex))
    assert (abs(error) <= (2**-8 if name == "bfloat16" else 1e-3) * abs(product) + 1e-6).all()


@pytest.mark.parametrize("factor", [0, 2])
def test_no_row_is_excused_by_the_luck_of_one_draw(rng, factor):
    """To one draw of random columns, about one of these rows in a thousand seems to cancel."""
    dtype = float_type("bfloat16")
    a, b = rng.standard_normal((20_000, 256)).astype(dtype), rng.standard_normal((256, 256)).astype(dtype)
    assert len(rs.check(a, b, conventional(a, factor * b, dtype)).rows) == len(a)


def test_a_row_that_tells_does_not_vouch_for_one_that_cannot(rng):
    a, b = np.float32(rng.standard_normal((2, 10**6))), np.float32(rng.random((10**6, 1)))
    a[0] = np.abs(a[0])
    c = a @ b
    assert rs.check(a, b, c)
    c[1] = 2000
    assert not says_right(a, b, c)


def test_where_all_terms_cancel_only_the_correctly_rounded_product_is_right():
    a, b = np.array([[1e20, 1, -1e20]]), np.ones((3, 1))
    assert rs.check(a, b, [[1.0]])
    with pytest.raises(ValueError, match=r"around c\[0, 0\].*zeros would pass; have repair or matmul"):
        rs.check(a, b, [[0.0]])
    assert_same(rs.repair(a, b, [[0.0]]), [[1.0]])
    assert rs.check([[0.1, -0.1]], [[0.3, 0.7], [0.3, 0.7]], np.zeros((1, 2)))


def test_rows_that_cancel_among_others_pass_and_are_not_listed(rng):
    a, b = rng.standard_normal((50, 40)), np.ones((40, 3))
    a[::2] -= a[::2].mean(axis=1, keepdims=True)
    c = a @ b
    assert rs.check(a, b, c)
    assert_same(rs.repair(a, b, c), c)
    c[7, 1] += 1e-6
    verdict = rs.check(a, b, c)
    assert (verdict.rows, verdict.columns) == ((7,), (1,))


@pytest.mark.parametrize(
    ("x", "y"), [*itertools.permutations([1e-160, 5e-323]), *itertools.product([5e-323, 1e-310], [5e-323, 1, 1e300])]
)
@pytest.mark.parametrize("error", [1e-300, 1e-40, 1e200])
def test_one_error_among_subnormal_numbers_names_one_column(x, y, error):
    a, b = np.full((1, 6), x), np.full((6, 5), y)
    c = a @ b
    assert rs.check(a, b, c)
    c[0, 2] += max(error, c[0, 2] / 10)
    verdict = rs.check(a, b, c)
    assert (verdict.rows, verdict.columns) == ((0,), (2,))


def test_repair_takes_floats_of_any_span():
    a = np.array([[1e150, 1e-300, 1]])
    assert_same(rs.repair(a, a.T, [[0.0]]), true_product(a, a.T))
    # The least term decides a tie, so a repair that cut the lines would round the other way.
    a, b = np.array([[2.0**500, 2.0**473, 5e-324]]), np.array([[2.0**500], [2.0**474], [5e-324]])
    assert rs.repair(a, b, [[0.0]]).item() == float((fractions(a) @ fractions(b)).item()) > 2.0**1000


def test_the_advice_on_an_overflow_can_be_followed():
    a, c = np.float16([[300]]), np.float16([[1]])
    with pytest.raises(OverflowError, match="give the result a wider type"):
        rs.repair(a, a, c)
    assert_same(rs.repair(a, a, c.astype(np.float32)), [[90000]])


STACKS = [((2, 3, 4), (2, 4, 2)), ((3, 1, 2, 4), (2, 4, 3)), ((2, 3, 4), (4, 2)), ((3, 4), (2, 4, 2))]
STACKS += [((4,), (2, 4, 3)), ((2, 3, 4), (4,)), ((1, 2, 4), (4, 2))]


@given(st.sampled_from(STACKS), st.sampled_from([int, float]), st.booleans(), st.booleans(), seeds)
def test_stacks(shapes, dtype, is_in_memory, is_in_place, seed):
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(1, 99, shape).astype(dtype) for shape in shapes)
    product = exact_product(a, b).astype(dtype)
    wrap = np.array if is_in_memory else Sliced
    assert rs.check(wrap(a), wrap(b), wrap(product)).matrices == ()
    wrong = product.copy()
    as_matrices = wrong.reshape(*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), (1, *a.shape)[-2], -1)
    *matrix, row, column = place = tuple(int(rng.integers(length)) for length in as_matrices.shape)
    as_matrices[place] += 1
    c = wrap(wrong)
    verdict = rs.check(wrap(a), wrap(b), c)
    assert (verdict.matrices, verdict.rows, verdict.columns) == ((tuple(matrix),), (row,), (column,))
    assert verdict.to_dict()["matrices"] == [matrix]
    assert f"matrices    {matrix}" in str(verdict)
    assert_same(rs.repair(wrap(a), wrap(b), c, out=c if is_in_place else None)[...], product)


def test_an_empty_stack_and_one_with_nan():
    assert "c is a @ b" in str(rs.check(np.ones((0, 2, 2)), np.ones((2, 2)), np.ones((0, 2, 2))))
    b = np.ones((2, 2, 2))
    b[1, 0, 1] = np.nan
    with pytest.raises(ValueError, match=r"b\[1, 0, 1\] is not finite"):
        rs.check(np.ones((3, 1, 2, 2)), b, np.ones((3, 2, 2, 2)))
