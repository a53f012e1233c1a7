"""`check` sees damage in products like a language model's, whose few large features dwarf the others."""

import numpy as np
import pytest

import rsmatmul as rs

from tests.checking.helpers import wrong_at

bfloat16 = pytest.importorskip("ml_dtypes").bfloat16


def layer(rng, dtype, terms, kind):
    """Return activations, weights, and their product as an accelerator rounds it."""
    a, b = rng.standard_t(5, (64, terms)), rng.standard_t(5, (terms, 384)) / np.sqrt(terms)
    if kind != "plain":
        a = np.maximum(a, -0.17)
        a[:, rng.choice(terms, 4)] *= 30
        a[0] *= 50
    if kind == "large columns":
        b[:, rng.choice(384, 2)] *= 25
    a, b = a.astype(dtype), b.astype(dtype)
    return a, b, (a.astype("f4") @ b.astype("f4")).astype(dtype)


@pytest.mark.parametrize("kind", ["plain", "large features", "large columns"])
@pytest.mark.parametrize("terms", [384, 3072])
@pytest.mark.parametrize(("dtype", "fraction"), [(np.float32, 0.03), (bfloat16, 0.5)])
def test_lone_errors_and_zeroed_tiles_are_found(rng, dtype, fraction, terms, kind):
    a, b, c = layer(rng, dtype, terms, kind)
    true = a.astype(float) @ b.astype(float)
    sizes = np.sqrt((true**2).mean(axis=1))
    verdict = rs.check(a, b, c)
    assert verdict
    assert all(verdict.sensitivity(i) < size for i, size in enumerate(sizes))
    for i, j in rng.integers((60, 380), size=(3, 2)).tolist():
        for error in (fraction * sizes[i], -fraction * sizes[i], verdict.sensitivity(i, j) + abs(true[i, j]) / 128):
            wrong = c.copy()
            wrong[i, j] = float(c[i, j]) + error
            assert wrong_at(rs.check(a, b, wrong)) == ((i,), (j,))
        wrong = c.copy()
        wrong[i : i + 4, j : j + 4] = 0
        assert not rs.check(a, b, wrong)
        errors = abs(rs.repair(a, b, wrong).astype(float) - true)
        assert (errors <= abs(true) / 256 + sizes[:, None] / 500).all()


@pytest.mark.parametrize("dtype", [np.float32, bfloat16, np.float64])
@pytest.mark.parametrize("term", [0.1, 1 / 3, 0.7, 1.3])
def test_naive_sums_of_equal_terms_are_right(dtype, term):
    a, b = np.full((2, 200_000), term).astype(dtype), np.ones((200_000, 3), dtype)
    total = np.cumsum(a[0].astype("f8" if dtype is np.float64 else "f4"))[-1]
    c = np.full((2, 3), total).astype(dtype)
    assert rs.check(a, b, c)
    c[1, 2] *= dtype(1.25)
    assert wrong_at(rs.check(a, b, c)) == ((1,), (2,))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_one_wrong_entry_among_extreme_floats_names_only_its_column(rng, dtype):
    top = np.finfo(dtype).maxexp // 2 - 6
    for _ in range(20):
        a, b = (np.ldexp(rng.random((6, 6)) + 1, rng.integers(-top, top, (6, 6))).astype(dtype) for _ in range(2))
        c, (i, j) = a @ b, rng.integers(6, size=2).tolist()
        c[i, j] = 3 * c[i].max()
        assert wrong_at(rs.check(a, b, c)) == ((i,), (j,))
