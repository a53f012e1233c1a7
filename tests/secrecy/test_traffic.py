"""The primes, the sizes and the number of messages are the same for all secrets of one shape and type."""

import itertools
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import Garbage
from rsmatmul.cli.main import main

from tests.secrecy.views import recorded_tasks, traffic
from tests.support.oracles import seeds
from tests.support.stores import Wrapper
from tests.support.tiling import cut_into

# Each case has a secret's type, and the keywords that it needs.
TYPES = [
    (bool, {}),
    (np.int8, {"dtype": np.int8}),
    (np.uint64, {}),
    (np.int64, {"modulus": 3}),
    (np.int32, {"modulus": 65537}),
    (np.int64, {"modulus": 2**64}),
    (object, {"modulus": 10**40}),
    (np.float16, {"precision": 60}),
    (np.float64, {"precision": 30}),
    (np.complex64, {"precision": 24, "nan_policy": "propagate"}),
]
STYLES = st.sampled_from(["zeros", "ones", "extreme", "scattered"])


def values(rng, style, shape, dtype, may_be_infinite=False):
    """Return zeros, ones, the type's largest numbers, or numbers of all sizes with many zeros among them."""
    dtype = np.dtype(dtype)
    if dtype.kind in "fc":
        info = np.finfo(dtype)
        choices = [info.max, -info.smallest_subnormal, 1 / 3] + [np.nan, np.inf] * may_be_infinite
    else:
        choices = {"b": [True], "O": [10**60, 7]}.get(dtype.kind) or [np.iinfo(dtype).max, np.iinfo(dtype).min, 5]
    choices = {"zeros": [0], "ones": [1], "extreme": choices[:1], "scattered": [*choices, 0, 0]}[style]
    return np.array(choices, dtype)[rng.integers(len(choices), size=shape)]


def assert_same_traffic(work, first, second):
    seen = traffic(partial(work, *first))
    assert seen
    assert traffic(partial(work, *second)) == seen


@given(
    st.sampled_from(TYPES),
    st.sampled_from(["a", "b", "both"]),
    st.sampled_from(["whole", "tiles", "stack", "convolution", "stored", "stored in strips"]),
    st.tuples(STYLES, STYLES),
    st.booleans(),
    seeds,
)
def test_two_secrets_give_the_same_traffic_on_processes(processes, case, secret, way, styles, has_liar, seed):
    (dtype, keywords), rng = case, np.random.default_rng(seed)
    shapes = {"stack": [(2, 5, 4), (2, 4, 3)], "convolution": [(9,), (4,)]}.get(way, [(5, 4), (4, 3)])
    make = partial(values, rng, dtype=dtype, may_be_infinite="nan_policy" in keywords)
    first = [make(styles[0], shape) for shape in shapes]
    second = [make(styles[1], x.shape) if secret in (name, "both") else x for name, x in zip("ab", first, strict=True)]
    storing = {name: value for name, value in keywords.items() if name != "dtype"} | {"secret": secret}
    running = {"dtype": keywords.get("dtype"), "inject": {1: Garbage()} if has_liar else {}, "audit": True}

    def work(a, b):
        if "stored" not in way:
            return (rs.convolve if way == "convolution" else rs.matmul)(a, b, cluster=processes, **storing, **running)
        with processes.store(a, split=(1, 1), **storing) as stored:
            return stored.matmul(b, **running)

    with cut_into(3, 2, 2, section=4, strip_rows=2) if way in ("tiles", "stored in strips") else nullcontext():
        assert_same_traffic(work, first, second)


def test_the_primes_do_not_follow_from_the_values():
    work = partial(rs.matmul, secret="a", audit=True)
    assert_same_traffic(work, ([[0, 1]], [1, 1]), ([[2**50, 1]], [1, 1]))


def test_a_list_has_the_same_primes_whether_or_not_its_residues_fit_int64():
    work = partial(rs.matmul, secret="a", modulus=2**127 - 1, audit=True)
    assert_same_traffic(work, ([[0, 1]], [1, 1]), ([[2**126, 1]], [1, 1]))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_budget_gives_the_same_tiles_to_zeros_and_skips_none(rng, form):
    a, b = rng.standard_normal((2, 150, 150))
    keywords = {"secret": "a", "precision": 53, "split": (1, 1), "workers": 2, "audit": True}
    work = partial(rs.matmul, memory="1.5MB" if form is np.asarray else "4MB", **keywords)
    assert work(form(a), b, return_report=True)[1].tiles > 1
    assert_same_traffic(work, (form(a), b), (form(0 * a), b))


def test_a_query_that_overflows_leaves_the_same_shares_as_one_that_does_not(processes):
    b, sent = np.float32([1e30, 1e30]), []
    for value in (1, 2**40):
        with processes.store(np.full((50, 2), value), secret="a", split=(1, 1)) as stored:
            with pytest.raises(OverflowError) if value > 1 else nullcontext():
                stored.matmul(b, dtype="f4", audit=True)
            sent.append(stored.matmul(b, audit=True, return_report=True)[1].bytes_sent)
    assert sent[0] == sent[1]


def test_no_second_round_tells_that_terms_cancel(rng):
    """Without a secret, leading bits would decide all entries of the one product, and none of the other."""
    b = rng.standard_normal((40, 130))
    b[0] *= 1e-300
    b[2] = b[1]
    cancelling = np.zeros((120, 40), np.int8)
    cancelling[:, :3] = 1, 1, -1
    assert_same_traffic(partial(rs.matmul, secret="a", split=(1, 1), workers=2), (cancelling, b), (cancelling | 3, b))


@pytest.mark.parametrize("tiling", [nullcontext, partial(cut_into, 1, 2, 1)])
def test_an_overflow_is_raised_only_once_the_workers_have_had_everything(tiling):
    large, small, work = (
        np.array([[2**62, 2**62], [1, 1]]),
        np.ones((2, 2), int),
        partial(rs.matmul, secret="a", audit=True),
    )
    with tiling():
        with pytest.raises(OverflowError, match="does not fit int64"):
            work(large, small)
        assert_same_traffic(work, (large, small), (small.copy(), small))


def test_a_second_call_does_not_repeat_the_tiles_that_overflowed(tmp_path):
    """A liar ends the first call after two tiles, of which the first may overflow."""

    def traffic_of_second_call(entry, outcome):
        a, out = np.array([[entry], [1], [1], [1]]), np.zeros((4, 1), int)
        keywords = {"secret": "a", "split": (1, 1), "workers": 2, "out": out, "checkpoint": tmp_path / str(entry)}
        tasks = itertools.count()
        with pytest.raises(rs.CorruptionDetected):
            rs.matmul(a, [[4]], inject={0: lambda result: result if next(tasks) < 2 else None}, **keywords)
        with recorded_tasks() as sent, outcome:
            rs.matmul(a, [[4]], **keywords)
        return len(sent[0]), len(sent[1])

    with cut_into(1, 1, 1):
        assert traffic_of_second_call(1, nullcontext()) == (2, 2)
        assert traffic_of_second_call(2**62, pytest.raises(OverflowError, match="does not fit int64")) == (2, 2)


def test_an_out_that_loses_values_is_found_only_once_the_workers_have_had_everything():
    def tasks_sent(a, outcome):
        out = Wrapper(np.zeros((2, 1), np.int8))
        out.dtype = np.dtype(int)
        with cut_into(1, 1, 1), recorded_tasks() as sent, outcome:
            rs.matmul(a, [[1]], secret="a", out=out, audit=True)
        return len(sent[0])

    assert tasks_sent([[1], [1]], nullcontext()) == tasks_sent([[1000], [1]], pytest.raises(ValueError, match="out="))


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_nan_in_the_last_section_is_refused_before_anything_is_sent(processes, is_stored):
    a, keywords = np.array([[1.0], [2], [3], [np.nan]]), {"secret": "a", "precision": 53}
    work = partial(processes.store, a) if is_stored else partial(rs.matmul, a, [1.0], cluster=processes)
    with cut_into(2, 1, 1, section=2), recorded_tasks() as tasks, pytest.raises(ValueError, match=r"a\[3, 0\] is nan"):
        work(**keywords)
    assert not tasks


def test_the_command_does_not_size_its_tiles_by_the_values(tmp_path, monkeypatch):
    """A text file gets Python integers only if the product may need them, and those take more of the budget."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    monkeypatch.setattr("sys.set_int_max_str_digits", lambda digits: None)
    np.save("b.npy", np.ones((3, 120), np.int64))

    def multiply(entry):
        np.save("a.npy", np.full((120, 3), entry))
        assert (
            main(["multiply", "a.npy", "b.npy", "-o", "c.csv", "-q", "--secret", "a", "--audit", "--memory", "3MB"])
            == 0
        )

    assert_same_traffic(multiply, [1], [2**62])
