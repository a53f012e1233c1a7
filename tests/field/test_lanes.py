"""Arithmetic on all lanes at once is right on every kernel."""

import os
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmatmul.field.field import Field
from rsmatmul.field.kernels import work_sharing
from rsmatmul.field.lanes import Lanes
from rsmatmul.runtime import scratch, threads

from tests.support.harness import peak_bytes
from tests.support.oracles import assert_same, exact_product, primes, residues, seeds

byte_moduli = st.sampled_from([2, 3, 127, 128, 129, 251, 255, 256]) | st.integers(2, 256)
moduli_lists = st.lists(byte_moduli, min_size=1, max_size=4) | st.lists(primes, min_size=1, max_size=3).map(
    lambda moduli: moduli + moduli[:1]
)
sizes = st.integers(1, 20) | st.sampled_from([31, 33, 63, 64, 65, 81, 130])


def in_a_frame(values):
    """Return the same values as a view with gaps between its rows and its lanes, and the array around them."""
    frame = np.ones([side + 2 for side in values.shape], values.dtype)
    frame[1:-1, 1:-1, 1:-1] = values
    return frame[1:-1, 1:-1, 1:-1], frame


def drawn(rng, lanes, *shape):
    return np.array([residues(rng, p, *shape) for p in lanes.moduli], lanes.dtype)


def products(lanes, a, b):
    """Return the true products. They are computed in float64 where that is exact, for speed."""
    if max(lanes.moduli) ** 2 * a.shape[2] < 2**53:
        return (a.astype(float) @ b.astype(float)).astype(np.int64) % np.array(lanes.moduli)[:, None, None]
    return np.array([exact_product(x, y, p) for x, y, p in zip(a, b, lanes.moduli, strict=True)], np.int64)


@given(moduli=moduli_lists, shape=st.tuples(sizes, sizes, sizes), seed=seeds, wide=st.booleans())
def test_products_of_views(kernel, moduli, shape, seed, wide):
    rng, lanes = np.random.default_rng(seed), Lanes(moduli)
    a, b = drawn(rng, lanes, *shape[:2]), drawn(rng, lanes, *shape[1:])
    out, frame = in_a_frame(np.ones((len(lanes), *shape[::2]), np.int64 if wide else lanes.dtype))
    lanes.matmul(in_a_frame(a)[0], in_a_frame(b)[0], out)
    assert np.array_equal(frame, np.pad(products(lanes, a, b), 1, constant_values=1))


@pytest.mark.parametrize("out_type", [np.uint8, np.uint16, np.int64])
@pytest.mark.parametrize(
    "shape", [(40, 4500, 600), (14, 4300, 1100), (5, 140_000, 1), (9, 70_000, 3), (3000, 5, 3), (7, 300, 2)]
)
@pytest.mark.exhaustive
def test_byte_products_across_blocks(kernel, rng, shape, out_type):
    lanes = Lanes([251, 256])
    a, b = (rng.integers(0, 251, (2, *sides), np.uint8) for sides in (shape[:2], shape[1:]))
    out = lanes.matmul(a, b, np.empty((2, *shape[::2]), out_type))
    assert np.array_equal(out, products(lanes, a, b))


@pytest.mark.parametrize("terms", [4, 32, 33, 256, 257, 2048, 70_000])
@pytest.mark.exhaustive
def test_the_largest_sums_of_bytes_mod_every_modulus(kernel, terms):
    lanes = Lanes(range(2, 257) if terms < 3000 else [255, 256])
    moduli = np.array(lanes.moduli)[:, None, None]
    extremes = np.concatenate([moduli - 1, np.minimum(127, moduli - 1), np.minimum(128, moduli - 1)], axis=1)
    for rows, columns in [(1, 1), (12, 2)]:
        xs, ys = np.tile(extremes, (1, rows, 1)), np.tile(extremes, (1, columns, 1)).swapaxes(1, 2)
        a, b = np.repeat(xs.astype(np.uint8), terms, axis=2), np.repeat(ys.astype(np.uint8), terms, axis=1)
        assert np.array_equal(lanes.matmul(a, b), terms * xs * ys % moduli)
        if terms < 3000:
            outs = np.empty((3 * rows, len(lanes), 1, 3 * columns), np.uint8)
            lanes.combine(a, b.swapaxes(0, 1)[:, :, None], outs)
            assert np.array_equal(outs[:, :, 0].swapaxes(0, 1), terms * xs * ys % moduli)


def test_every_product_of_two_bytes_mod_every_modulus(kernel):
    lanes = Lanes(range(2, 257))
    moduli = np.array(lanes.moduli, np.int32)[:, None, None]
    values = np.arange(256, dtype=np.int32) % moduli
    product = lanes.matmul(values.astype(np.uint8).swapaxes(1, 2), values.astype(np.uint8))
    assert np.array_equal(product, values.swapaxes(1, 2) * values % moduli)


@given(moduli=moduli_lists, counts=st.tuples(sizes, sizes), shape=st.tuples(st.integers(1, 3), sizes), seed=seeds)
def test_combinations_of_views(kernel, moduli, counts, shape, seed):
    rng, lanes = np.random.default_rng(seed), Lanes(moduli)
    weights, blocks = drawn(rng, lanes, *counts), drawn(rng, lanes, counts[1], *shape)
    out_type = [lanes.dtype, np.int64][seed % 2]
    outs, frames = zip(*(in_a_frame(np.ones((len(lanes), *shape), out_type)) for _ in range(counts[0])), strict=True)
    lanes.combine(weights, blocks.swapaxes(0, 1), outs)
    expected = products(lanes, weights, blocks.reshape(len(lanes), counts[1], -1)).reshape(len(lanes), -1, *shape)
    for index, frame in enumerate(frames):
        assert np.array_equal(frame, np.pad(expected[:, index], 1, constant_values=1))


@given(moduli=moduli_lists, shape=st.tuples(sizes, sizes), seed=seeds)
def test_adding_in_place(kernel, moduli, shape, seed):
    rng, lanes = np.random.default_rng(seed), Lanes(moduli)
    x, y = drawn(rng, lanes, *shape), drawn(rng, lanes, *shape)
    total, _ = in_a_frame(x)
    lanes.add_to(total, y.astype(np.int64))
    assert_same(total, (x.astype(object) + y.astype(object)) % np.array(moduli, object)[:, None, None])


@pytest.mark.parametrize("moduli", [[251], [251, 241, 239], [65537, 65521], [251, 241] * 9])
def test_threads_share_out_lanes_rows_and_columns(kernel, rng, monkeypatch, moduli):
    monkeypatch.setattr(threads, "useful_count", lambda nanoseconds: threads.budget())
    lanes = Lanes(moduli)
    a, b = drawn(rng, lanes, 70, 40), drawn(rng, lanes, 40, 150)
    outs = np.empty((70, len(lanes), 5, 30), lanes.dtype)
    with threads.limited(4):
        product = lanes.matmul(a, b)
        lanes.combine(a[:, :, :9], b[:, :9].reshape(-1, 9, 5, 30).swapaxes(0, 1), outs)
    assert np.array_equal(product, products(lanes, a, b))
    assert np.array_equal(outs.swapaxes(0, 1).reshape(-1, 70, 150), products(lanes, a[:, :, :9], b[:, :9]))


@given(shape=st.tuples(st.integers(1, 40), sizes, sizes), parts=st.integers(1, 12), cut_columns=st.booleans())
def test_pieces_cover_each_entry_once(shape, parts, cut_columns):
    for cover in (
        work_sharing.split_for_threads(shape, parts, cut_columns),
        work_sharing.no_larger_than(shape, 50 * parts),
    ):
        counts = np.zeros(shape, int)
        for piece in cover:
            counts[piece] += 1
        assert (counts == 1).all()


@pytest.mark.parametrize("dtype", ["u1", "i2", "u8", "i8"])
def test_each_lane_holds_only_its_own_residues(dtype):
    lanes, x = Lanes([251, 7]), np.array([[[250, 0]], [[0, 6]]], dtype)
    assert lanes.holds(x)
    for wrong in (7, np.iinfo(dtype).max, np.iinfo(dtype).min or 8):
        x[1, 0, 0] = wrong
        assert not lanes.holds(x)
        assert_same(lanes.reduce(x), [[[250, 0]], [[int(wrong) % 7, 6]]])
    assert not Lanes([2**63 - 25]).holds(np.array([[[2**63 - 25]]], np.uint64))
    assert Lanes([2**63 - 25]).holds(np.array([[[2**63 - 26]]], np.uint64))


def test_random_residues_are_fresh_and_uniform_in_every_lane():
    draws = Field(251).random(251_000)
    assert np.abs(np.bincount(draws, minlength=251) - 1000).max() < 250  # eight standard deviations
    assert not np.array_equal(draws, Field(251).random(251_000))
    residues = Lanes([251, 3, 251]).random(753, 200)
    for values, p in zip(residues, [251, 3, 251], strict=True):
        mean = values.size / p
        assert np.abs(np.bincount(values.ravel(), minlength=p) - mean).max() < 8 * mean**0.5


def test_words_that_would_favour_small_residues_are_drawn_again(monkeypatch):
    # The only such word mod 3 is 2^32 - 1, and the least mod 251 is 2^32 - 123.
    top = 2**32
    draws = iter([[top - 124, top - 123, top - 1], [top - 2], [top - 123, 8], [7]])
    monkeypatch.setattr(os, "urandom", lambda size: np.array(next(draws), np.uint32).tobytes())
    assert_same(Lanes([3, 251]).random(3), [[(top - 124) % 3, (top - 123) % 3, (top - 2) % 3], [250, 7, 8]])


def calls_in(work):
    """Count the functions that some work calls from Python."""
    events = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        work()
    finally:
        sys.setprofile(None)
    return events.count("call") + events.count("c_call")


@pytest.mark.parametrize("moduli", [[251, 241], [65537], [2**61 - 1, 2**31 - 1]])
def test_a_lane_costs_no_call_of_its_own(kernel, moduli):
    lanes = Lanes(moduli * 2000)

    def work():
        x = lanes.random(2, 2)
        lanes.add_to(lanes.matmul(x, x), x)
        assert lanes.holds(x)

    with threads.limited(1):
        work()
        assert calls_in(work) < len(lanes)


@pytest.mark.parametrize("moduli", [[251, 241], [65537], [2**61 - 1]])
@pytest.mark.parametrize(("budget", "memory"), [(1, None), (2, None), (1, 3 << 20)])
def test_the_scratch_stays_within_its_bound(kernel, moduli, budget, memory):
    shapes = [(1, 400, 1100, 500), (1, 2, 10**5, 3), (1, 10**5, 2, 9), (1, 20, 9000, 32), (1, 3, 4, 5), (1, 40, 50, 60)]
    with threads.limited(budget), scratch.limited(memory):
        for copies, height, inner, width in [*shapes, (200, 9, 30, 40), (3000, 2, 2, 2)]:
            lanes = Lanes(moduli * copies)
            sides = (height, inner), (inner, width), (height, width)
            a, b, out = (np.ones((len(lanes), *shape), lanes.dtype) for shape in sides)
            bound = lanes.scratch_bytes(height, inner, width, blocks=1)
            assert peak_bytes(lanes.matmul, a, b, out) <= bound
        lanes = Lanes(moduli)
        for count, width in [(2, 5), (30, 5), (2, 20_000), (32, 500), (60, 900)]:
            weights = np.ones((len(lanes), count, count), lanes.dtype)
            blocks, outs = np.ones((2, count, len(lanes), 10, width), lanes.dtype)
            bound = lanes.scratch_bytes(10, width, 1, 2 * count)
            assert peak_bytes(lanes.combine, weights, blocks, outs) <= bound


@pytest.mark.parametrize(("p", "most"), [(251, 6e6), (65537, 10e6), (2**61 - 1, 55e6)])
def test_native_scratch_does_not_grow_with_the_product(kernel, p, most):
    if kernel.name == "blas":
        pytest.skip("its blocks are large, so that BLAS is fast")
    with threads.limited(1):
        assert Lanes([p]).scratch_bytes(10**6, 10**6, 10**6) < most


@pytest.mark.parametrize("sides", [(9, 10**6, 10**6), (10**6, 10**6, 9)])
def test_the_scratch_of_a_thin_product_does_not_grow_with_its_operand(kernel, sides):
    with threads.limited(1):
        assert Lanes([251, 241]).scratch_bytes(*sides, blocks=4) < 3e6


def test_a_small_product_needs_little_scratch(kernel):
    with threads.limited(1):
        assert Lanes([251, 241]).scratch_bytes(8, 8, 8, blocks=4) < 200_000


@pytest.mark.parametrize("dtype", [np.uint16, np.int16])
def test_an_entry_that_is_no_residue_is_found_on_any_thread(rng, dtype):
    lanes, x = Lanes([257, 251, 241]), np.full((3, 2500, 2000), 240, dtype)
    with threads.limited(3):
        assert lanes.holds(x)
        for lane, p in enumerate(lanes.moduli):
            for place, value in [((0, 0), p), ((-1, -1), np.array(-1).astype(dtype)), (rng.integers(0, 2000, 2), p)]:
                x[lane, *place] = value
                assert not lanes.holds(x)
                x[lane, *place] = p - 1
        assert lanes.holds(x)
