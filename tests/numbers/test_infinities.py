"""NaN and infinities go where IEEE arithmetic puts them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import Garbage

from tests.support.oracles import assert_same, seeds
from tests.support.tiling import with_traffic

SPECIALS = [0.0, -0.0, 1.0, -1.0, 2.0, -3.0, 0.5, np.inf, -np.inf, np.nan]


def with_specials(rng, shape, dtype):
    """Finite entries are so small that IEEE arithmetic on them is exact."""
    parts = rng.choice(SPECIALS[: rng.choice([7, 8, 9, 10])], (*shape, 2))
    parts = np.where(rng.random(parts.shape) < rng.random(), parts, rng.choice([1.0, 2.0], parts.shape))
    parts[..., 0][np.isinf(parts[..., 0]) & (rng.random() < 0.2)] = np.nan
    if dtype == "i8":
        return np.nan_to_num(parts[..., 0], posinf=0, neginf=0).astype(dtype)
    return parts.view("c16")[..., 0] if dtype == "c16" else parts[..., 0].astype(dtype)


def by_ieee(a, b, operation):
    if not (np.iscomplexobj(a) or np.iscomplexobj(b)):
        return [operation(a.astype(object), b.astype(object)), 0]
    ar, ai, br, bi = (part.astype(object) for x in (a, b) for part in (x.real, x.imag))
    return [operation(ar, br) - operation(ai, bi), operation(ar, bi) + operation(ai, br)]


@given(seeds, st.sampled_from(["f8", "f2", "c16"]), st.sampled_from(["f8", "f4", "c16", "i8"]), st.booleans())
def test_nan_and_infinities_go_where_ieee_arithmetic_puts_them(seed, left, right, turned):
    rng = np.random.default_rng(seed)
    left, right = (right, left) if turned else (left, right)
    a, b = with_specials(rng, (2, 4, 3), left), with_specials(rng, (3, 5), right)
    for ours, theirs, pair in ((rs.matmul, np.matmul, (a, b)), (rs.convolve, np.convolve, (a.ravel(), b[0, :2]))):
        result, report = ours(*pair, nan_policy="propagate", inject={0: Garbage()}, return_report=True)
        with np.errstate(invalid="ignore"):
            truth = by_ieee(*pair, theirs)
        for got, part in zip((result.real, result.imag), truth, strict=True):
            np.testing.assert_array_equal(got, np.asarray(part, float))
        assert report.error_bound < 0.1


def test_infinities_are_counted_over_many_terms_and_tiles(rng):
    a, b = rng.uniform(1, 2, (40, 3000)), rng.uniform(1, 2, (3000, 30))
    a[4, 7] = 0
    finite = rs.matmul(a, b)
    a[0], a[1], a[2, 5], b[:, 3] = np.inf, -np.inf, np.nan, np.inf
    a[1, -1] = np.inf
    with np.errstate(invalid="ignore"):
        truth = np.where(np.isfinite(a @ b), finite, a @ b)
    for memory in (None, "16MB"):
        np.testing.assert_array_equal(rs.matmul(a, b, nan_policy="propagate", memory=memory), truth)


def test_only_infinities_cost_more_lanes(rng):
    sent = {}
    for value in (0.0, np.nan, np.inf):
        a = np.array([[value, 1 / 3]])
        sent[str(value)] = with_traffic(a, a.T, nan_policy="propagate")[1]
    assert sent["0.0"] == sent["nan"] < sent["inf"]


def test_propagation_turns_an_overflow_into_infinity_but_only_of_the_whole_sum():
    a = [[1e308, 1e308, -1e308], [-1e308, -1e308, 0]]
    assert_same(rs.matmul(a, np.ones(3), nan_policy="propagate"), [1e308, -np.inf])


def test_undecided_entries_are_not_written_over_nan(rng):
    a, b = rng.standard_normal((2, 40, 40))
    a[:, 0] *= 1e-300
    a[7], b[:3, 9] = 0, 1
    a[7, :4] = 1, 2.0**-53, 5e-324, np.nan
    assert np.isnan(rs.matmul(a, b, nan_policy="propagate")[7]).all()


def test_a_stored_operand_meets_infinities():
    with rs.ThreadCluster(4) as cluster:
        stored = cluster.store(np.array([[1.0, 0.0], [-2.0, 1.0]]), nan_policy="propagate")
        for b, truth in (([np.inf, 1], [np.inf, -np.inf]), ([1, 1.5], [1, -0.5]), ([1, np.inf], [np.nan, np.inf])):
            np.testing.assert_array_equal(stored @ b, truth)
