from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rsmatmul as rs
from rsmatmul.adversary import Garbage, Hang

from support import assert_same, fractions, seeds


def nearest(value, dtype):
    """A Fraction rounded to the nearest float of the type, ties to even."""
    info = np.finfo(dtype)
    exponent = abs(value.numerator).bit_length() - value.denominator.bit_length()
    exponent -= abs(value) < Fraction(2) ** exponent
    step = Fraction(2) ** (max(exponent, info.minexp) - info.nmant)
    return round(value / step) * step


def exact(a, b, operation=np.matmul):
    """The real and imaginary parts, in Fractions."""
    (ar, ai), (br, bi) = ((fractions(np.real(x)), fractions(np.imag(x))) for x in (np.asarray(a), np.asarray(b)))
    return operation(ar, br) - operation(ai, bi), operation(ar, bi) + operation(ai, br)


def assert_correctly_rounded(result, parts):
    for got, truth in zip((result.real, result.imag), parts, strict=True):
        assert got.shape == truth.shape
        assert fractions(got).ravel().tolist() == [nearest(value, got.dtype) for value in truth.flat]


def assert_within(bound, result, parts):
    squares = (fractions(result.real) - parts[0]) ** 2 + (fractions(result.imag) - parts[1]) ** 2
    assert squares.max() <= Fraction(bound) ** 2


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
    a[0, -1] = 1e-20 / 3  # balancing this column would push it below the smallest float
    assert_correctly_rounded(rs.matmul(a, b), exact(a, b))
