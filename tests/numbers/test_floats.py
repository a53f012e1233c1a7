"""Floats are correctly rounded through the public calls, however wide the data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rsmatmul as rs
from rsmatmul.adversary import Garbage, Hang

from tests.support.float_oracles import assert_correctly_rounded, assert_within, exact
from tests.support.oracles import assert_same, seeds
from tests.support.tiling import with_traffic


@st.composite
def matrices(draw, shape):
    dtype = np.dtype(draw(st.sampled_from(["f2", "f4", "f8", "f8", "c8", "c16", "i2", "i8"])))
    if dtype.kind == "i":
        return draw(arrays.arrays(dtype, shape))
    width = np.finfo(dtype).bits
    limit = {16: 8.0, 32: 2.0**60, 64: 2.0**100}[width]
    values = draw(arrays.arrays(f"f{width // 8}", (*shape, 2), elements=st.floats(-limit, limit, width=width)))
    return values.view(dtype)[..., 0]


@st.composite
def pairs(draw):
    rows, terms, columns = (draw(st.integers(1, 4)) for _ in range(3))
    a, b = draw(matrices((rows, terms))), draw(matrices((terms, columns)))
    return (a.astype(float), b) if a.dtype.kind == b.dtype.kind == "i" else (a, b)


@given(pairs())
def test_the_product_is_correctly_rounded(kernel, pair):
    product, report = rs.matmul(*pair, return_report=True)
    assert product.dtype == np.result_type(*pair)
    assert_correctly_rounded(product, exact(*pair))
    assert_within(report.error_bound, product, exact(*pair))


@given(pair=pairs(), precision=st.integers(1, 70))
def test_the_error_bound_is_true_at_any_precision(pair, precision):
    product, report = rs.matmul(*pair, precision=precision, return_report=True)
    assert_within(report.error_bound, product, exact(*pair))


@given(pair=pairs(), precision=st.none() | st.integers(1, 70))
def test_convolution(pair, precision):
    a, b = (x.ravel() for x in pair)
    result, report = rs.convolve(a, b, precision=precision, return_report=True)
    assert_within(report.error_bound, result, exact(a, b, np.convolve))
    if precision is None:
        assert_correctly_rounded(result, exact(a, b, np.convolve))


@given(seed=seeds, precision=st.sampled_from([None, 20]), split=st.tuples(st.integers(1, 3), st.integers(1, 3)))
def test_the_bits_do_not_depend_on_who_answers(seed, precision, split):
    a, b = np.random.default_rng(seed).standard_normal((2, 9, 9))
    other = rs.matmul(a, b, precision=precision, split=split, inner=2, inject={0: Hang(), 2: Garbage()})
    with rs.ThreadCluster(5) as cluster:
        stored = cluster.store(a, precision=precision) @ b
    assert rs.matmul(a, b, precision=precision).tobytes() == other.tobytes() == stored.tobytes()


def kernel_matrix():
    x = np.linspace(0, 26.3, 24)
    return np.exp(-((x[:, None] - x) ** 2))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([[0.1, 0.2]], [[0.1], [0.2]]),
        ([[0.0, 0.0], [1.0, 2.0]], [[0.3, 0.0], [0.7, 0.0]]),
        ([[0.1e-150, 0.7e-150], [0.3e150, 0.9e150]], [[0.1], [0.2]]),
        ([[1e20, 1]], [[1e-20], [1]]),
        ([[1e300, 1e-300]], [[0.0], [1.0]]),
        ([[1.0, 2.0**-53, 2.0**-200], [1.0, 2.0**-53, 0], [1.0, 3 * 2.0**-53, 0]], [[1.0, -1]] * 3),  # ties
        ([[5e-324, 1e-320]], [[0.5, 1.5], [0.3, 0]]),
        (np.array([[3**90, 1]], object), [[0.1], [0.3]]),
        (np.array([[2**62 + 1, -(2**62)]]), [[1.0], [1.0]]),
        (kernel_matrix(), kernel_matrix()),
        (np.triu(kernel_matrix()), np.tril(kernel_matrix()) * 1j),
    ],
)
def test_hard_cases(kernel, a, b):
    assert_correctly_rounded(rs.matmul(a, b), exact(a, b))


def test_more_entries_than_one_tile(kernel, rng):
    a, b = rng.integers(-(2**20), 2**20, (2, 400, 400)) * 2.0 ** rng.integers(-300, 300, (2, 400, 1))
    assert np.array_equal(rs.matmul(a, b.T), a @ b.T)  # float64 is exact on these
    long = rng.integers(-99, 99, 100_000) / 8
    assert np.array_equal(rs.convolve(long, long[:50]), np.convolve(long, long[:50]))


def test_less_precision_takes_fewer_bytes(rng):
    a = rng.standard_normal((40, 40))
    full, short = (rs.matmul(a, a, precision=bits, return_report=True)[1] for bits in (None, 16))
    assert short.bytes_sent < full.bytes_sent / 2
    assert full.error_bound < 1e-14 < short.error_bound < 0.05


def test_the_result_type_can_be_chosen():
    assert_same(rs.matmul(np.float32([[1 + 2**-23]]), np.float32([[1 + 2**-23]]), dtype=float), [[(1 + 2**-23) ** 2]])
    with pytest.raises(TypeError, match="complex128"):
        rs.matmul([[1j]], [[1.0]], dtype=float)


def test_refusals():
    for bad in (np.nan, np.inf, complex(0, -np.inf)):
        with pytest.raises(ValueError, match=r"b\[1, 0\] is"):
            rs.matmul(np.eye(2), [[1, 1], [bad, 1]])
    with pytest.raises(ValueError, match=r"a\[1\] is nan"):
        rs.convolve([1, np.nan], [1.0])
    wide = np.array([[1e150, 1e-300]])
    with pytest.raises(ValueError, match="precision="):
        rs.matmul(wide, wide.T)
    assert rs.matmul(wide, wide.T, precision=60)[0, 0] == 1e150 * 1e150
    with pytest.raises(OverflowError, match="float32"):
        rs.matmul(np.float32([[1e30]]), np.float32([[1e30]]))


def test_complex_products_that_meet_their_bound():
    for value in (float(int(2 ** (step / 4))) for step in range(0, 200, 3)):
        a = np.array([[complex(value, value)]])
        assert_correctly_rounded(rs.matmul(a, a.conj()), exact(a, a.conj()))
        assert_correctly_rounded(rs.matmul(a.imag * 1j, a.imag * 1j), exact(a.imag * 1j, a.imag * 1j))


@pytest.mark.parametrize("unit", [1, 1 + 0.3j])
def test_scales_that_cancel_along_the_inner_dimension_are_balanced(rng, unit):
    scales = np.logspace(-280, 280, 7)
    a, b = rng.standard_normal((3, 7)) * scales * unit, rng.standard_normal((7, 3)) / scales[:, None]
    product, report = rs.matmul(a, b, return_report=True)
    assert_correctly_rounded(product, exact(a, b))
    assert len(report.moduli) < 4
    a[0, -1] = 1e-40 / 3  # balancing this column would push it below the smallest float
    assert_correctly_rounded(rs.matmul(a, b), exact(a, b))


def test_cases_at_the_edge_of_what_is_taken():
    assert rs.matmul(np.zeros((0, 2)), [[1e100], [1e-100]]).shape == (0, 1)
    assert_same(rs.matmul([[0.0]], [[2**3000]]), [[0]])
    assert_same(rs.matmul([[2**2700, 1]], [[0.0], [1.0]], precision=20), [[1]])
    wide = np.array([[1e150, 1e-300]])
    assert rs.matmul(wide, wide.T, precision=1400)[0, 0] == 1e150 * 1e150
    with pytest.raises(ValueError, match="make both operands integers"):
        rs.matmul([[2**40000, 1]], [[0.0], [1.0]], precision=20)


@pytest.mark.parametrize("dtype", [">f8", ">c8", "f2", "c16"])
def test_every_part_of_any_result_type_is_written(dtype):
    out = np.full((1, 2), np.nan * (1 + 1j) if "c" in dtype else np.nan, dtype)
    rs.matmul([[0.5, 1]], [[1, 3], [2, -4]], dtype=dtype, out=out)
    assert_same(out, [[2.5, -2.5]])


def test_precision_rounds_each_line_to_even_and_leaves_integers_alone():
    a = np.array([[7.5, 2.5, 1.5, -0.5, 0.51]])
    assert_same(rs.matmul(a, np.eye(5, dtype=int) * 1001, precision=3), [[8008, 2002, 2002, 0, 1001]])


@pytest.mark.parametrize("precision", [31, 32, 63])
def test_precision_may_round_up_to_a_power_of_two(kernel, precision):
    assert rs.matmul([1 - 2.0**-53, 2.0**-99], [1, 0], precision=precision) == (1 if precision < 53 else 1 - 2.0**-53)


def test_the_error_bound_is_nearly_met():
    for a, precision in (([1 + 1j, 2.0**-53 * (1 + 1j)], None), ([1] + [0.49] * 100, 1)):
        a, b = np.array([a]), np.ones((len(a), 1), int)
        for pair in ((a, b), (b.T, a.T)):
            product, report = rs.matmul(*pair, precision=precision, return_report=True)
            assert_within(report.error_bound, product, exact(*pair))
            with pytest.raises(AssertionError):
                assert_within(report.error_bound * 0.9, product, exact(*pair))


def test_the_callers_error_state_is_not_felt():
    with np.errstate(all="raise"):
        assert_same(rs.matmul([[1e-300, 1e300], [0, 0]], [[1e-300], [0.0]]), [[0], [0]])


@pytest.mark.parametrize("memory", [None, "12MB"])
def test_leading_bits_give_the_bits_of_the_exact_product(rng, memory):
    points = 5 * rng.standard_normal((200, 3))
    a, b = np.exp(-((points[:, None] - points) ** 2).sum(axis=2)), rng.standard_normal((200, 150))
    a[7], b[:3, 9] = 0, 1
    a[7, :3] = 1, 2.0**-53, 5e-324
    (product, sent), (truth, all_sent) = (with_traffic(a, b, memory=memory, precision=bits) for bits in (None, 3000))
    assert product.tobytes() == truth.tobytes()
    assert product[7, 9] == 1 + 2.0**-52
    assert sent < all_sent / 3


def test_where_the_leading_bits_cancel_the_workers_do_it_again(rng):
    half, b = rng.standard_normal((30, 20)), rng.standard_normal((20, 30))
    a, b = np.hstack([half, -half, half * 1e-200]), np.vstack([b, b, b])
    (product, sent), (truth, once) = (with_traffic(a, b, precision=bits) for bits in (None, 3000))
    assert product.tobytes() == truth.tobytes()
    assert_correctly_rounded(product[:2], exact(a[:2], b))
    assert once < sent < 1.5 * once
