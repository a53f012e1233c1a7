"""Products that are cut to fit a memory budget."""

import resource
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Garbage, Hang
from rsmatmul.engine.regions import Region, merged
from rsmatmul.operands import digest

from harness import run, until
from support import assert_same, exact_product, seeds
from tiling_support import KINDS, Sliced, cut_into, lazily, operands, true_product


@settings(max_examples=2 * settings().max_examples)
@given(
    kind=st.sampled_from(sorted(KINDS)),
    shape=st.tuples(*[st.integers(1, 7)] * 3),
    sizes=st.tuples(*[st.integers(2, 7)] * 3),
    section=st.sampled_from([3, 100]),
    keywords=st.sampled_from([{}, {"split": (2, 3)}, {"split": (1, 2), "inner": 2}, {"scheme": "mds"}]),
    seed=seeds,
)
def test_any_tiling_gives_the_true_product(kind, shape, sizes, section, keywords, seed):
    a, b, more = operands(kind, *shape, seed)
    with cut_into(*sizes, section=section):
        product, report = rs.matmul(lazily(a), np.asfortranarray(b), return_report=True, **keywords, **more)
    assert_same(product, true_product(a, b, **more))
    assert product.dtype == rs.matmul(a, b, **more).dtype
    assert report.tiles >= -(-shape[0] // sizes[0]) * -(-shape[2] // sizes[2])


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


def peak_of(work):
    tracemalloc.start()
    try:
        outcome = work()
        return outcome, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["floats", "complex", "integers", "prime", "wide modulus"])
@pytest.mark.parametrize("shape", [(300, 300, 300), (4, 40_000, 4), (12_000, 4, 4)], ids=["square", "long", "tall"])
def test_the_budget_is_kept(kind, shape):
    a, b, keywords = operands(kind, *shape)
    expected, untiled = peak_of(lambda: rs.matmul(a, b, split=(2, 2), **keywords))
    budget, out = max(untiled // 3, 2_000_000), np.empty_like(expected)
    _, peak = peak_of(lambda: rs.matmul(a, b, split=(2, 2), memory=budget, out=out, **keywords))
    assert peak <= budget
    assert np.array_equal(out, expected)


@pytest.mark.parametrize("backend", [lambda: rs.ProcessCluster(3), lambda: ThreadPoolExecutor(2)])
def test_the_budget_is_kept_with_remote_workers_and_a_result_in_memory(backend):
    a, b, _ = operands("floats", 400, 400, 400)
    keywords = {"split": (2, 1), "workers": 3, "inject": {0: Garbage()}, "return_report": True}
    with backend() as cluster:
        rs.matmul(a[:9], b[:, :9], cluster=cluster, **keywords)
        (product, report), peak = peak_of(lambda: rs.matmul(a, b, cluster=cluster, memory="12MB", **keywords))
    assert peak <= 12e6
    assert np.array_equal(product, rs.matmul(a, b))
    assert (report.used, report.tiles > 1) == ((1, 2), True)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_large_job_simply_runs_under_a_limit_on_the_process():
    """The limit counts all that the C loops allocate too. Untiled, the job would take over 100 MB."""
    code = f"""
import resource, numpy as np, rsmatmul as rs
from threadpoolctl import threadpool_limits
threadpool_limits(1)
x = np.random.default_rng(0).standard_normal((200_000, 16))
rs.matmul(x[:99].T, x[:99])
rough = x.T @ x
used = int(open("/proc/self/status").read().split("VmData:")[1].split()[0]) * 1024
resource.setrlimit({resource.RLIMIT_DATA}, (used + 40_000_000,) * 2)
print(np.allclose(rs.matmul(x.T, x), rough, rtol=1e-12, atol=1e-9))
"""
    done = run(sys.executable, "-c", code)
    assert done.stdout.strip() == "True", done.stderr


def test_what_cannot_fit_is_refused_before_any_work():
    a = np.ones((400, 400))
    with pytest.raises(MemoryError, match=r"400 x 400 result takes 1,280 kB.*out="):
        rs.matmul(a, a, memory="1MB")
    with pytest.raises(MemoryError, match=r"smallest tile.*raise memory="):
        rs.matmul(a[:9], a[:, :9], memory="5kB")
    with pytest.raises(MemoryError, match="convolution is not cut"):
        rs.convolve(a.ravel(), a.ravel(), memory="5MB")


@pytest.mark.parametrize("kind", ["floats", "integers"])
def test_a_large_matrix_times_a_vector_goes_by_rows_and_reads_the_vector_once(kind):
    class Changing(Sliced):
        def __getitem__(self, window):
            values = self.values[window]
            self.values = -self.values if values.size else self.values
            return values

    a, b, _ = operands(kind, 2200, 2000, 1)
    product, report = rs.matmul(a, Changing(b[:, 0]), return_report=True)
    assert report.tiles == 5
    assert_same(product[::500], true_product(a[::500], b[:, 0]))


def test_no_operand_is_read_whole():
    a, b = (Sliced(x) for x in operands("floats", 300, 300, 300)[:2])
    rs.matmul(a, b, memory="2MB", out=np.empty((300, 300)))
    assert 0 < max(a.largest, b.largest) <= 300 * 300 // 2


@pytest.fixture(scope="module")
def processes():
    with rs.ProcessCluster(3) as cluster:
        yield cluster


def test_shares_that_the_next_tile_needs_stay_on_the_workers(processes):
    a, b, keywords = operands("prime", 40, 30, 50)
    with cut_into(20, 30, 10):
        product, report = rs.matmul(a, b, cluster=processes, split=(2, 1), audit=True, return_report=True, **keywords)
    assert_same(product, true_product(a, b, **keywords))
    assert report.bytes_sent == 3 * 4 * (a.size // 2 + 2 * b.size)  # a once, and b for each of two rows of tiles
    until(lambda: not any(link.cached for link in processes._transport.links) or processes._transport.evict([]))


def test_workers_go_on_while_the_master_reads_and_writes(processes, tmp_path):
    def leave_word(result):
        with open(tmp_path / "answers", "a") as file:
            file.write(".")
        return result

    class Waiting(Sliced):
        def __setitem__(self, window, values):
            if window[0].start == 0:  # the first tile is not written until the second has been computed
                until(lambda: len((tmp_path / "answers").read_text()) == 2)
            super().__setitem__(window, values)

    a, b, _ = operands("integers", 4, 4, 4)
    out = Waiting(np.zeros((4, 4), int))
    with cut_into(2, 4, 4):
        rs.matmul(a, b, cluster=processes, workers=1, inject={0: leave_word}, out=out)
    assert_same(out.values, exact_product(a, b))


def test_an_audit_with_a_silent_worker_leaves_time_for_every_tile():
    class Done(Exception):
        pass

    def stop_in_the_last(event):
        if event.tiles_done == 2 and event.heard == 4:
            raise Done

    a, b, _ = operands("floats", 6, 4, 4)
    with cut_into(2, 4, 4), pytest.raises(Done):
        rs.matmul(a, b, inject={1: Hang()}, audit=True, timeout=1000, progress=stop_in_the_last)


def test_an_audit_needs_no_second_round(rng):
    half = rng.standard_normal((100, 40)) * np.ldexp(1.0, -rng.integers(0, 200, (100, 40)))
    a, b = np.hstack([half, half]), np.vstack([half.T, -half.T])
    events = []
    assert not rs.matmul(a, b, audit=True, progress=events.append).any()
    assert len(events) == 6


def test_one_report_and_progress_cover_all_tiles():
    a, b, _ = operands("floats", 6, 4, 4)
    lies = iter([lambda result: result, lambda result: result ^ 1])
    inject = {1: Hang(), 2: lambda result: next(lies, lambda result: result)(result)}
    events = []
    with cut_into(2, 2, 4):
        _, report = rs.matmul(a, b, inject=inject, progress=events.append, return_report=True)
    assert (report.tiles, report.faulty, report.missing, report.verified) == (3, (2,), (1,), True)
    assert report.error_bound > 0
    done = [event.tiles_done for event in events]
    assert (done == sorted(done), done[0], done[-1], {event.tiles for event in events}) == (True, 0, 3, {3})
    assert (events[0].seconds_left, events[-1].seconds_left) == (None, 0)
    assert events[len(events) // 2].seconds_left > 0


@pytest.mark.parametrize("kind", ["integers", "floats", "prime"])
@pytest.mark.parametrize("section", [2, 100])
@pytest.mark.parametrize("for_how_long", [1, 100])
def test_an_operand_that_changes_between_two_readings_is_refused(kind, section, for_how_long):
    a, b, keywords = operands(kind, 6, 4, 2)

    class Changing(Sliced):
        readings = 0

        def __getitem__(self, window):
            values = super().__getitem__(window).copy()
            self.readings += 1
            if 3 < self.readings <= 3 + for_how_long:
                values[0, 0] = -values[0, 0]
            return values

    with cut_into(2, 2, 2, section=section), pytest.raises(ValueError, match="b changed while it was read"):
        rs.matmul(a, Changing(b), **keywords)


def test_an_operand_that_changes_between_two_sections_is_refused():
    a, b, _ = operands("floats", 6, 4, 6)

    def change(event):
        if event.tiles_done:
            b[0, 0] = 0.125

    with cut_into(2, 2, 4, section=2), pytest.raises(ValueError, match="b changed while it was read"):
        rs.matmul(a, Sliced(b), progress=change)


@pytest.mark.parametrize("memory", [None, "2MB"])
def test_an_entry_that_another_thread_flips_has_one_value_in_the_product(memory):
    a, b = np.full((200, 60), 2**20), np.full((60, 400), 2**20)
    stop = threading.Event()

    def flip():
        while not stop.is_set():
            b[7, 9] ^= 3

    flipper = threading.Thread(target=flip)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    flipper.start()
    try:
        for _ in range(15):
            try:
                product = rs.matmul(a, b, memory=memory)
            except ValueError as error:
                assert "changed" in str(error)  # noqa: PT017
            else:
                assert set(product[:, 9].tolist()) in ({60 << 40}, {(60 << 40) + (3 << 20)})
    finally:
        stop.set()
        flipper.join()
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "f2", "f4", "i8", "f8", "c8", "c16", "O"])
def test_digests_add_up_in_any_layout_and_see_every_entry(rng, dtype):
    values = rng.integers(0, 2, (1, 3, 5000)).astype(dtype)
    whole = digest.line_digests(values, 2, 0)
    turned = np.ascontiguousarray(values.swapaxes(1, 2))
    halves = digest.line_digests(turned[:, :77], 1, 0), digest.line_digests(turned[:, 77:], 1, 77)
    assert_same(digest.add(*halves), whole)
    values[0, 1, 4999] = not values[0, 1, 4999]
    assert (digest.line_digests(values, 2, 0) == whole).tolist() == [[True, False, True]]
    assert not np.array_equal(digest.line_digests(values[:, :, ::-1], 2, 0)[0, 0], whole[0, 0])


@given(st.sets(st.tuples(*[st.integers(0, 2)] * 3)))
def test_what_is_left_of_a_region_is_covered_once(cells):
    def entries(regions):
        return sorted((s, r, c) for stack, rows, columns in regions for s in stack for r in rows for c in columns)

    left = [Region(range(3), range(3), range(3))]
    everything = entries(left)
    for box in merged([Region(*(range(x, x + 1) for x in cell)) for cell in cells]):
        left = [rest for region in left for rest in region.without(box)]
    assert entries(left) == [cell for cell in everything if cell not in cells]


def test_floats_that_need_balancing_are_balanced_in_tiles_too(rng):
    scales = np.ldexp(1.0, rng.integers(-1000, 1000, 9))
    scales[:2] = 2.0**1000, 2.0**-1000
    a, b = rng.standard_normal((5, 9)) * scales, rng.standard_normal((9, 4)) / scales[:, None]
    with cut_into(2, 4, 3):
        assert_same(rs.matmul(a, b), true_product(a, b))


@pytest.mark.parametrize("terms", [20, 64])
def test_tiles_whose_roundings_are_open_are_settled_or_done_again(rng, terms):
    a = rng.standard_normal((128, 32)) * np.ldexp(1.0, -rng.integers(0, 200, (128, 32)))
    b = rng.standard_normal((32, 128))
    a, b = np.hstack([a, a]), np.vstack([b, b])
    b[32:, 100:] *= -1  # whole columns cancel
    b[32:, 0] *= -1
    with cut_into(128, terms, 50):
        product, report = rs.matmul(a, b, return_report=True)
    assert report.tiles == 3
    assert_same(product[:4], true_product(a[:4], b))
    assert np.array_equal(product, rs.matmul(a, b))


def test_finite_fields_in_tiles():
    field = pytest.importorskip("galois").GF(2**8, compile="python-calculate")
    a, b = field.Random((5, 4), seed=1), field.Random((4, 3), seed=2)
    out = field.Zeros((5, 3))
    with cut_into(2, 3, 2):
        product = rs.matmul(a, b)
        rs.matmul(a, b, out=out)
    assert type(product) is field
    assert_same(product, a @ b)
    assert_same(out, a @ b)


@pytest.mark.parametrize("kind", ["floats", "integers"])
def test_a_stored_operand_keeps_the_budget(processes, kind):
    a, b, _ = operands(kind, 1500, 700, 2)
    given, budget = a.copy(), 8_000_000
    stored, peak = peak_of(lambda: processes.store(given, memory=budget, split=(2, 1)))
    assert peak <= budget < a.nbytes
    given[...] = 0
    with stored:
        stored.matmul(b[:, 0], audit=True)
        (product, report), peak = peak_of(lambda: stored.matmul(b, return_report=True))
    assert peak <= budget
    assert np.array_equal(product, rs.matmul(a, b))
    assert report.bytes_sent < a.size  # and so no share of a


def test_python_integers_that_cannot_be_stored_are_refused_by_name():
    with rs.ThreadCluster(3) as cluster, pytest.raises(MemoryError, match="Python integers cannot go to a file"):
        cluster.store(np.ones((400, 400), object), memory="1MB")


def test_a_stored_operand_that_does_not_fit_its_threads_is_still_exact():
    a, b, _ = operands("floats", 500, 500, 2)
    with rs.ThreadCluster(3) as cluster:
        stored, peak = peak_of(lambda: cluster.store(a, memory="3MB"))
        assert peak <= 3e6
        assert np.array_equal(stored @ b, rs.matmul(a, b))
