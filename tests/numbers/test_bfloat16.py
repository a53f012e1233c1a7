"""A result in bfloat16 is rounded once, from the exact product."""

import numpy as np
import pytest

import rsmatmul as rs

from tests.support.float_oracles import assert_correctly_rounded, exact

ml_dtypes = pytest.importorskip("ml_dtypes")
bfloat16 = ml_dtypes.bfloat16


def test_a_tie_in_float32_is_not_rounded_twice():
    a, ones = np.array([[1, 2**-8, 2**-30]], bfloat16), np.ones((3, 1), bfloat16)
    out = np.zeros((1, 1), bfloat16)
    for result in (rs.matmul(a, ones, dtype=bfloat16), rs.matmul(a, ones, out=out), rs.repair(a, ones, 7 * ones[:1])):
        assert (result.dtype, result.astype(float).item()) == (bfloat16, 1.0078125)
    assert out.astype(float).item() == 1.0078125


@pytest.mark.parametrize("exponents", [(0, 1), (-30, 30), (-72, -62)], ids=["plain", "wide", "subnormal"])
@pytest.mark.parametrize("dtype", [bfloat16, np.float64])
def test_products_and_convolutions_are_correctly_rounded(rng, kernel, exponents, dtype):
    a, b = np.ldexp(rng.standard_normal((2, 12, 12)), rng.integers(*exponents, (2, 12, 12))).astype(dtype)
    x, y = a.astype(float), b.astype(float)
    assert_correctly_rounded(rs.matmul(a, b, dtype=bfloat16), exact(x, y))
    assert_correctly_rounded(rs.convolve(a[0], b[0], dtype=bfloat16), exact(x[0], y[0], np.convolve))


def test_tiles_fill_a_bfloat16_array(rng, tmp_path):
    a, b = rng.integers(-99, 99, (2, 300, 300)).astype(bfloat16)
    out = np.zeros((300, 300), bfloat16)
    _, report = rs.matmul(a, b, out=out, memory="2MB", checkpoint=tmp_path / "state", return_report=True)
    assert report.tiles > 1
    # These sums are exact in float32, so one cast rounds them correctly.
    assert np.array_equal(out, (a.astype("f4") @ b.astype("f4")).astype(bfloat16))


def test_overflow_and_other_narrow_types_are_refused():
    large = np.full((1, 1), 2.0**64, bfloat16)
    with pytest.raises(OverflowError, match="bfloat16"):
        rs.matmul(large, large, dtype=bfloat16)
    with pytest.raises((TypeError, ValueError), match="float8_e5m2"):
        rs.matmul(large, large, dtype=ml_dtypes.float8_e5m2)
