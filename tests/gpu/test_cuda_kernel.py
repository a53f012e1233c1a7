"""The GPU's kernel gives the products of Python's integers, for every modulus, shape and size of the card."""

import gc
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.field.elementwise import narrowest
from rsmatmul.field.kernels.contract import Moduli
from rsmatmul.field.kernels.cuda import integer_plan, staging, workspace
from rsmatmul.field.kernels.cuda.packed_share import PackedShare
from rsmatmul.field.kernels.devices import Device
from rsmatmul.runtime import threads
from rsmatmul.transports import task

from tests.support.oracles import PRIMES, assert_same, exact_product, primes, residues, seeds

MODULI = [*PRIMES, 4, 255, 256, 65535, 65536, 2**32, 2**63 - 1]
moduli = primes | st.integers(2, 63).flatmap(lambda bits: st.integers(2 ** (bits - 1), 2**bits - 1))
sizes = st.integers(1, 40) | st.sampled_from([47, 48, 49, 65])


def operands(rng, each, rows, terms, columns):
    shapes = (rows, terms), (terms, columns)
    return [np.array([residues(rng, p, *shape) for p in each], narrowest(max(each))) for shape in shapes]


def product(kernel, a, b, each):
    out = np.ones((len(each), a.shape[1], b.shape[2]), narrowest(max(each)))
    kernel.matmul(a, b, Moduli(each), out)
    return out


def truth(a, b, each):
    return np.array([exact_product(x, y, p) for x, y, p in zip(a, b, each, strict=False)])


def small_truth(a, b, each):
    """Return the product by NumPy, where float64 holds every sum."""
    assert a.shape[2] * max(each) ** 2 < 2**53
    return (a.astype(np.float64) @ b.astype(np.float64)).astype(np.int64) % np.reshape(each, (-1, 1, 1))


@given(
    each=st.lists(moduli, min_size=1, max_size=3),
    shape=st.tuples(sizes, sizes, sizes),
    seed=seeds,
    narrow=st.tuples(*[st.booleans()] * 3),
    prepared=st.tuples(st.booleans(), st.booleans()),
)
def test_any_moduli_shape_and_type(card_kernel, each, shape, seed, narrow, prepared):
    a_type, b_type, out_type = (narrowest(max(each)) if flag else np.int64 for flag in narrow)
    a, b = operands(np.random.default_rng(seed), each, *shape)
    given_to_kernel = [np.pad(x.astype(dtype), 1)[1:-1, 1:-1, 1:-1] for x, dtype in ((a, a_type), (b, b_type))]
    left, right = (
        card_kernel.prepared(x, Moduli(each), side) if prepared[side] else x for side, x in enumerate(given_to_kernel)
    )
    frame = np.ones((len(each) + 2, shape[0] + 2, shape[2] + 2), out_type)
    card_kernel.matmul(left, right, Moduli(each), frame[1:-1, 1:-1, 1:-1])
    assert_same(frame, np.pad(truth(a, b, each), 1, constant_values=1))


@pytest.mark.parametrize("each", [[251], [251, 241, 239], [65521], [1048573, 7]])
def test_a_sweep_of_odd_shapes(gpu, card_kernel, rng, each):
    """cuBLAS chooses among many kernels by the shape, so a real card gets many more."""
    sides = [1, 15, 16, 17, 35] if gpu else [1, 2, 3, 8, 15, 16, 17, 31, 33, 48, 63, 65, 127, 129, 255, 257, 513, 1025]
    whole_a, whole_b = operands(rng, each, sides[-1], sides[-1], sides[-1])
    for terms in sides:
        a, b = whole_a[:, :, :terms], whole_b[:, :terms]
        expected = small_truth(a, b, each)
        for rows, columns in itertools.product(sides, sides):
            found = product(card_kernel, a[:, :rows], b[:, :, :columns], each)
            assert np.array_equal(found, expected[:, :rows, :columns]), (rows, terms, columns)


def extremes(p):
    """Return the residues whose centred values, digits or small residues are largest."""
    return sorted({x % p for x in (-1, p // 2, p // 2 + 1, 127, -128, 0x7F7F, -0x8080, -0x8000, 0x7F80)})


@pytest.mark.parametrize("p", MODULI)
def test_the_worst_operands_on_each_side_of_the_longest_sum(card_kernel, p):
    values = np.array(extremes(p), narrowest(p))
    # The first limit is the most terms for the fewest planes. Each later one is that of the next plan.
    limits = {integer_plan.plan_for(p, terms).depth for terms in (1, 300, 5000)}
    for terms in sorted({limit + step for limit in limits for step in (0, 1) if limit < 20_000 or p <= 65536}):
        a, b = np.repeat(values[None, :, None], terms, axis=2), np.repeat(values[None, None], terms, axis=1)
        assert_same(product(card_kernel, a, b, [p])[0], [[terms * x * y % p for y in extremes(p)] for x in extremes(p)])


@pytest.mark.parametrize("p", [256, 65537, 2**63 - 25])
@pytest.mark.exhaustive
def test_sums_of_several_stretches_with_busy_low_bits(card_kernel, rng, p):
    a, b = (p // 2 + rng.integers(-2, 2, shape) for shape in ((1, 2, 270_001), (1, 270_001, 1)))
    assert_same(product(card_kernel, a, b, [p]), truth(a, b, [p]))


def test_a_sum_is_never_cut_into_stretches_shorter_than_the_alignment():
    for p, terms in itertools.product([2**bits - 1 for bits in range(2, 64)] + MODULI, [*range(1, 40), 10**3, 10**9]):
        plan = integer_plan.plan_for(p, terms)
        assert plan.depth >= min(terms, 1024)
        assert len(plan.products) < 2**5


@pytest.mark.parametrize(("distinct", "lanes"), [([251, 241, 3], 70_001), ([2**61 - 1, 65537], 401)])
def test_more_lanes_than_one_launch_takes(card_kernel, rng, distinct, lanes):
    each = np.resize(distinct, lanes)[:, None, None]
    a, b = (rng.integers(0, each, (lanes, *shape)).astype(narrowest(distinct[0])) for shape in ((2, 3), (3, 1)))
    assert_same(product(card_kernel, a, b, each.ravel().tolist()), exact_product(a, b, each.astype(object)))


@pytest.fixture
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(workspace, "_MOST_BYTES", 20_000)
    monkeypatch.setattr(staging, "_BYTES_PER_THREAD", 300)


@pytest.mark.parametrize("prepared", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("each", [[251, 241, 239, 233, 229], [65521, 257], [2**40 - 87]])
def test_a_product_in_many_pieces(card_kernel, rng, tiny_pieces, each, prepared):
    for shape in [(70, 83, 51), (1, 700, 1), (20, 9, 20)]:
        a, b = operands(rng, each, *shape)
        left, right = (card_kernel.prepared(x, Moduli(each), i) if i in prepared else x for i, x in enumerate((a, b)))
        assert [isinstance(x, PackedShare) for x in (left, right)] == [0 in prepared, 1 in prepared]
        assert_same(product(card_kernel, left, right, each), truth(a, b, each))


@pytest.mark.parametrize("others_run", ["first", "behind"])
@pytest.mark.parametrize("prepared", [(), (0,), (1,)])
def test_the_streams_may_run_in_any_order(emulator, rng, monkeypatch, others_run, prepared):
    kernel, each = Device("cuda").kernel(), [65521, 65519]
    emulator.set(others_run=others_run)
    monkeypatch.setattr(workspace, "_MOST_BYTES", 20_000)
    a, b = operands(rng, each, 100, 30, 40)
    left, right = (kernel.prepared(x, Moduli(each), i) if i in prepared else x for i, x in enumerate((a, b)))
    assert not any(stream._work for stream in emulator.cupy._streams)
    assert_same(product(kernel, left, right, each), truth(a, b, each))


def test_work_that_an_error_left_behind_does_not_reach_the_next_product(emulator, rng, monkeypatch):
    kernel, each = Device("cuda").kernel(), [65521, 65519]
    a, b = operands(rng, each, 50, 50, 50)
    product(kernel, a, b, each)
    with monkeypatch.context() as patch:
        patch.setattr(workspace, "_MOST_BYTES", 20_000)
        patch.setattr(staging.Staging, "download", lambda *arguments: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            product(kernel, a, b, each)
    kernel._streams[0].synchronize()
    emulator.set(others_run="behind")
    assert_same(product(kernel, b, a, each), truth(b, a, each))


def test_transfers_on_several_threads(card_kernel, rng):
    a, b = (rng.integers(0, 251, shape, np.uint8) for shape in ((2, 2100, 2100), (2, 2100, 3)))
    with threads.limited(3):
        assert np.array_equal(product(card_kernel, a, b, [251, 251]), small_truth(a, b, [251, 251]))
        assert np.array_equal(product(card_kernel, b, a[:, :3], [251, 251]), small_truth(b, a[:, :3], [251, 251]))


def test_a_product_that_is_large_enough_for_all_of_a_real_card(gpu, card_kernel, rng):
    size = 300 if gpu else 9000
    for each in ([251, 241, 239], [65521]):
        a, b = rng.integers(0, each[-1], (2, len(each), size, size), narrowest(each[0]))
        vectors = rng.integers(0, each[-1], (len(each), size, 8))
        expected = small_truth(a, small_truth(b, vectors, each), each)
        for left in (a, card_kernel.prepared(a, Moduli(each), 0)):
            assert np.array_equal(small_truth(product(card_kernel, left, b, each), vectors, each), expected)


def test_a_task_slices_shares_that_are_on_the_card(card_kernel, rng, monkeypatch):
    monkeypatch.setattr(task, "_WORK_BETWEEN_CHECKS", 1)
    monkeypatch.setattr(task, "_MOST_WORK_IN_A_LANE", 1)
    each, checks = (65521, 65519), []
    a, b = operands(rng, (*each, 65497), 45, 50, 39)
    whole = task.WorkerTask(MatrixProduct, each, (a, b), (1, 2)).with_cached_shares({})
    assert_same(whole.compute(lambda: checks.append(None), Device("cuda")), np.concatenate(truth(a, b, each)))
    assert len(checks) == 2 * 3 * 3 - 1


def test_a_share_is_packed_again_for_another_side_or_other_moduli(card_kernel, rng):
    share, other = operands(rng, [199] * 3, 21, 21, 21)
    for each, side in [([251, 241], 0), ([251], 0), ([251, 241, 239], 0), ([251, 199], 0), ([251], 1), ([65521], 1)]:
        pair = [card_kernel.prepared(share, Moduli(each), side)[: len(each), :], other[: len(each)]]
        order = slice(None, None, -1 if side else 1)
        assert_same(product(card_kernel, *pair[order], each), truth(*[share, other][order], each))


@pytest.mark.parametrize("each", [[251, 241], [65521, 65519]])
def test_a_prepared_share_is_uploaded_once_read_once_and_freed_with_its_array(emulator, rng, each):
    kernel, cupy = Device("cuda").kernel(), emulator.cupy
    a, b = operands(rng, each, 600, 800, 1)
    product(kernel, a, b, each)
    workspace_bytes = cupy.used_bytes()
    kernel.prepared(a, Moduli(each), 0)
    assert a.nbytes <= cupy.used_bytes() - workspace_bytes < 1.02 * a.nbytes
    cupy.traffic.clear()
    assert np.array_equal(product(kernel, kernel.prepared(a, Moduli(each), 0), b, each), small_truth(a, b, each))
    assert cupy.traffic["up"] < 2 * b.nbytes
    assert (cupy.traffic["down"], cupy.traffic["products"]) == (2 * 600 * a.itemsize, a.itemsize)
    del a
    gc.collect()
    assert cupy.used_bytes() == workspace_bytes


@pytest.mark.parametrize("lanes", [1, 4])
def test_transfers_overlap_with_products_and_nothing_is_sent_twice(emulator, rng, monkeypatch, lanes):
    monkeypatch.setattr(workspace, "_OVERLAPPING_BYTES", 60_000)
    monkeypatch.setattr(workspace, "_FEWEST_ROWS", 16)
    kernel, traffic, each = Device("cuda").kernel(), emulator.cupy.traffic, [251] * lanes
    a, b = operands(rng, each, 256, 100, 100)
    traffic.clear()
    assert np.array_equal(product(kernel, a, b, each), small_truth(a, b, each))
    assert traffic["products"] == 4 * lanes
    assert traffic["beside"] >= 2 * (traffic["products"] - 1)
    assert traffic["up"] == a.nbytes + b.nbytes + 64 * lanes


def test_a_task_larger_than_the_card_takes_at_most_half_of_what_is_free(emulator, rng, monkeypatch, caplog):
    monkeypatch.setattr(workspace, "_LEAST_BYTES", 10_000)
    kernel, each = Device("cuda").kernel(), [65521, 65519]
    emulator.set(memory=1_000_000, taken=200_000)
    a, b = operands(rng, each, 500, 600, 300)
    for _ in range(2):
        assert kernel.prepared(a, Moduli(each), 0) is a
    assert [record.getMessage().count("has no room for a share") for record in caplog.records] == [1]
    assert np.array_equal(product(kernel, a, b, each), small_truth(a, b, each))
    assert 0 < emulator.cupy.used_bytes() <= 400_000
    emulator.set()
    assert isinstance(kernel.prepared(a, Moduli(each), 0), PackedShare)


def test_the_pinned_memory_is_within_what_the_kernel_says(emulator, rng):
    kernel = Device("cuda").kernel()
    a = rng.integers(0, 251, (1, 3000, 3000), np.uint8)
    for count in (1, 2):
        with threads.limited(count):
            product(kernel, a, a[:, :, :1], [251])
            assert kernel.held_bytes() / 2 < emulator.cupy.used_bytes(None) <= kernel.held_bytes()
