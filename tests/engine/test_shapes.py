"""Shapes are taken, broadcast and refused as NumPy does it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rsmatmul as rs
from rsmatmul.adversary import BitFlip
from rsmatmul.engine.regions import Region, merged

from tests.support.oracles import assert_same, seeds
from tests.support.tiling import Sliced, cut_into


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((5, 7), (7, 3)),
        ((1, 1), (1, 1)),
        ((3, 0), (0, 2)),
        ((0, 3), (3, 2)),
        ((4, 3), (3,)),
        ((3,), (3, 4)),
        ((3,), (3,)),
    ],
)
@pytest.mark.parametrize("dtype", [np.int64, np.float64, object])
def test_shapes_are_numpys(rng, left, right, dtype):
    a, b = rng.integers(-9, 9, left).astype(dtype), rng.integers(-9, 9, right).astype(dtype)
    product, expected = rs.matmul(a, b), a @ b
    assert_same(product, expected)
    assert type(product) is type(expected)
    assert np.asarray(product).flags.c_contiguous
    if dtype is not np.float64:
        assert_same(rs.matmul(a, b, modulus=7), expected % 7)
        assert_same(rs.modmatmul(a, b, 7), expected % 7)


@given(shapes=arrays.mutually_broadcastable_shapes(signature=np.matmul.signature, min_side=0, max_side=3), seed=seeds)
def test_stacks_broadcast_as_numpys_do(shapes, seed):
    a, b = (np.random.default_rng(seed).integers(-99, 99, shape) for shape in shapes.input_shapes)
    expected = a @ b
    assert_same(rs.matmul(a, b), expected)
    assert_same(rs.matmul(a / 4, b), expected / 4)
    out = Sliced(np.zeros(shapes.result_shape, int))
    with cut_into(2, 2, 2, stack=2):
        assert rs.matmul(Sliced(a), Sliced(b), out=out) is out
        assert_same(rs.matmul(a, b, modulus=101), expected % 101)
    assert_same(out.values, expected)


@settings(max_examples=3 * settings().max_examples)
@given(*[arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=2)] * 2)
def test_shapes_are_refused_just_where_numpy_refuses_them(left, right):
    a, b = np.ones(left, int), np.ones(right, int)
    try:
        expected = np.matmul(a, b)
    except ValueError:
        with pytest.raises(ValueError, match="shape"):
            rs.matmul(a, b)
    else:
        product = rs.matmul(a, b)
        assert (type(product), product.shape, product.dtype) == (type(expected), expected.shape, expected.dtype)


def test_a_stack_is_one_job(rng):
    a, b = rng.integers(-99, 99, (2, 50, 4, 4))
    events = []
    product = rs.matmul(a, b, split=(2, 2), inject={0: BitFlip()}, progress=events.append)
    assert_same(product, a @ b)
    assert sorted(event.status for event in events) == ["answered"] * 4 + ["faulty"]


def test_one_matrix_beside_a_stack_is_sent_once(rng):
    stack, matrix = rng.integers(0, 251, (30, 40, 1)), rng.integers(0, 251, (40, 40))
    for a, b in [(matrix, stack), (stack.mT, matrix)]:
        product, report = rs.matmul(a, b, modulus=251, return_report=True)
        assert_same(product, a @ b % 251)
        assert report.bytes_sent == a.size + b.size


@pytest.mark.parametrize("shapes", [((3, 4, 5), (5, 2)), ((3, 1, 4, 5), (2, 5, 2)), ((4, 5), (3, 5, 2))])
@pytest.mark.parametrize("side", [0, 1])
def test_a_nan_is_named_by_its_own_position(shapes, side):
    pair = [np.ones(shape) for shape in shapes]
    position = [size - 1 for size in shapes[side]]
    pair[side][tuple(position)] = np.nan
    with cut_into(2, 2, 1), pytest.raises(ValueError) as caught:  # noqa: PT011
        rs.matmul(*pair, memory="1MB")
    assert str(caught.value).startswith(f"{'ab'[side]}{position} is nan")


@given(st.sets(st.tuples(*[st.integers(0, 2)] * 3)))
def test_what_is_left_of_a_region_is_covered_once(cells):
    def entries(regions):
        return sorted((s, r, c) for stack, rows, columns in regions for s in stack for r in rows for c in columns)

    left = [Region(range(3), range(3), range(3))]
    everything = entries(left)
    for box in merged([Region(*(range(x, x + 1) for x in cell)) for cell in cells]):
        left = [rest for region in left for rest in region.without(box)]
    assert entries(left) == [cell for cell in everything if cell not in cells]
