"""`PolynomialCode` decodes, corrects and detects as far as its bounds say."""

import contextlib
import ctypes
import itertools
import pickle
import platform

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.codes.acceptance import Acceptance
from rsmatmul.codes.schemes.polynomial import PolynomialScheme
from rsmatmul.runtime import scope

from tests.support.oracles import PRIMES, assert_same, evaluate, exact_product, residues, seeds

DECODERS = st.sampled_from(["gao", "berlekamp-welch"])


class Case:
    """A case has a job, its true results and its true product."""

    def __init__(self, code, shape=(4, 3, 4), seed=0, zero=False):
        self.code, self.p, self.rng = code, code.modulus, np.random.default_rng(seed)
        self.a, self.b = residues(self.rng, self.p, *shape[:2]) * (not zero), residues(self.rng, self.p, *shape[1:])
        self.job = code.encode(self.a, self.b)
        self.results = {i: task().astype(np.int64) for i, task in enumerate(self.job.tasks)}
        self.truth = exact_product(self.a, self.b, self.p)

    def some(self, count):
        return sorted(self.rng.permutation(self.code.workers)[:count].tolist())

    def add(self, worker, amount, at=(0, 0)):
        self.results[worker][at] = (int(self.results[worker][at]) + int(amount)) % self.p

    def spoil(self, workers):
        for worker in workers:
            self.add(worker, self.rng.integers(1, self.p), tuple(self.rng.integers(self.results[worker].shape)))

    def collude(self, workers):
        """Add a polynomial that vanishes at as many honest workers as it can."""
        points = self.code.points
        honest = [x for i, x in enumerate(points) if i not in workers][: self.code.threshold - 1]
        for worker in workers:
            self.add(worker, np.prod([points[worker] - x for x in honest], dtype=object))

    def check(self, faulty=(), among=None, **keywords):
        results = self.results if among is None else {i: self.results[i] for i in among}
        decoded = self.job.decode(results, **keywords)
        assert_same(decoded.value, self.truth)
        assert decoded.faulty == tuple(faulty)


@st.composite
def cases(draw):
    m, n, inner = draw(st.integers(1, 3)), draw(st.integers(1, 3)), draw(st.sampled_from([1, 1, 2, 3]))
    workers = inner * m * n + inner - 1 + draw(st.integers(0, 6))
    p = draw(st.sampled_from([p for p in PRIMES if p >= workers]))
    points = draw(st.none() | st.lists(st.integers(0, p - 1), min_size=workers, max_size=workers, unique=True))
    shape = draw(st.tuples(*[st.integers(0, 9) | st.just(40)] * 3))
    return Case(rs.PolynomialCode(m, n, workers, p, points, inner=inner), shape, draw(seeds))


@given(case=cases(), verify=st.booleans())
def test_any_threshold_of_results_decodes(case, verify):
    case.check(among=case.some(case.code.threshold), verify=verify)
    with pytest.raises(rs.NotEnoughResults):
        case.check(among=case.some(case.code.threshold - 1), verify=verify)


@given(case=cases(), decoder=DECODERS, collude=st.booleans())
def test_half_the_spare_workers_are_corrected_and_named(case, decoder, collude):
    liars = case.some(case.code.corrects)
    (case.collude if collude else case.spoil)(liars)
    case.check(liars, verify=False, decoder=decoder)


@given(case=cases(), decoder=DECODERS, data=st.data())
def test_all_the_spare_workers_are_detected(case, decoder, data):
    if case.code.detects:
        case.collude(case.some(data.draw(st.integers(1, case.code.detects))))
        with pytest.raises(rs.CorruptionDetected):
            case.check(verify=False, faults=case.code.detects, decoder=decoder)


@given(case=cases(), data=st.data())
def test_verification_survives_all_the_spare_workers_and_is_never_fooled(case, data):
    liars = case.some(data.draw(st.integers(0, case.code.workers)))
    case.collude(liars)
    if len(liars) <= case.code.detects:
        case.check(liars)
    else:
        with pytest.raises(rs.CorruptionDetected) as caught:
            case.check(liars)
        assert caught.value.report.faulty == tuple(liars)


@given(case=cases(), seed=seeds)
def test_scattered_errors_within_the_radius_are_repaired(case, seed):
    rng, liars = np.random.default_rng(seed), set()
    for at in itertools.islice(np.ndindex(case.results[0].shape), 12):
        for worker in case.some(case.code.corrects):
            case.add(worker, rng.integers(1, case.p), at)
            liars.add(worker)
    case.check(sorted(liars))


def test_the_papers_example():
    case = Case(rs.PolynomialCode(2, 2, 5, 7, points=range(5)))
    for i, task in enumerate(case.job.tasks):
        assert_same(task.a, (case.a[:2] + i * case.a[2:]) % 7)
        assert_same(task.b, (case.b[:, :2] + i**2 * case.b[:, 2:]) % 7)
    for subset in itertools.combinations(range(5), 4):
        case.check(among=subset)


def test_every_error_in_a_tiny_field():
    """The test tries all 625 ways to change four results over GF(5), by the code alone and against the inputs."""
    code = rs.PolynomialCode(2, 1, 4, 5)
    for errors in itertools.product(range(5), repeat=4):
        case, liars = Case(code, (2, 2, 1)), [i for i in range(4) if errors[i]]
        for worker in liars:
            case.add(worker, errors[worker])
        if len(liars) <= 1:
            case.check(liars, verify=False)
        if len(liars) <= 2:
            case.check(liars)
        if len(liars) > 0:
            with pytest.raises(rs.CorruptionDetected):
                case.check(**({"verify": False, "faults": 2} if len(liars) <= 2 else {}))


def test_a_word_that_is_nearer_to_a_wrong_codeword():
    case = Case(rs.PolynomialCode(2, 2, 6, 65537, points=range(1, 7)))
    case.add(4, 24)
    case.add(5, 60)
    case.check((4, 5))
    assert case.job.decode(case.results, verify=False).faulty == (3,)
    with pytest.raises(rs.CorruptionDetected) as caught:
        case.job.decode(case.results, verify=False, faults=2)
    assert caught.value.report.faulty == ()


def test_everyone_adds_one_to_the_same_entry():
    case = Case(rs.PolynomialCode(2, 2, 8, 65537))
    for worker in range(8):
        case.add(worker, 1)
    with pytest.raises(rs.CorruptionDetected):
        case.check()


def test_all_seventy_sets_of_four():
    case = Case(rs.PolynomialCode(2, 2, 8, 65537))
    assert (case.code.threshold, case.code.detects, case.code.corrects) == (4, 4, 2)
    for subset in itertools.combinations(range(8), 4):
        case.check(among=subset)
    for subset, verify in itertools.product([(0, 1, 2), ()], [True, False]):
        with pytest.raises(rs.NotEnoughResults):
            case.check(among=subset, verify=verify)


@pytest.mark.parametrize(("worker", "zero", "verify"), list(itertools.product([0, 5], [False, True], [False, True])))
def test_the_first_and_last_workers_are_like_any_other(worker, zero, verify):
    case = Case(rs.PolynomialCode(2, 2, 6, 65537, points=range(6)), zero=zero)
    case.check(among=set(range(6)) - {worker}, verify=verify)
    case.spoil([worker])
    case.check([worker], verify=verify)


@pytest.mark.parametrize("verify", [True, False])
@pytest.mark.parametrize(
    "spoil",
    [lambda x: x[:1], lambda x: x * 1.0, lambda x: x + 7, lambda x: x - 7, lambda x: None, lambda x: x.tolist()],
)
def test_the_wrong_shape_type_or_range_is_faulty(spoil, verify):
    case = Case(rs.PolynomialCode(2, 2, 7, 7))
    case.results[2] = spoil(case.results[2])
    case.check([2], verify=verify)


def test_a_stated_number_of_faults_holds_with_verification_too():
    case = Case(rs.PolynomialCode(2, 2, 8, 65537))
    case.check(among=range(6), faults=2)
    with pytest.raises(rs.NotEnoughResults):
        case.check(among=range(5), faults=2)


def test_a_wrong_result_is_caught_every_time_in_the_smallest_field():
    case = Case(rs.PolynomialCode(1, 1, 2, 2), (70, 3, 70))
    case.add(0, 1, (5, 9))
    for _ in range(100):
        case.job = case.code.encode(case.a, case.b)  # new challenges
        case.check([0])


def test_a_slip_in_the_masters_own_arithmetic_is_caught(monkeypatch):
    recover = PolynomialScheme.recover

    def slip(self, lanes, results, outs):
        recover(self, lanes, results, outs)
        outs[-1][0, -1, -1] ^= 1

    monkeypatch.setattr(PolynomialScheme, "recover", slip)
    with pytest.raises(rs.CorruptionDetected, match="this machine"):
        Case(rs.PolynomialCode(2, 2, 4, 65537), (40, 40, 40)).check()


@pytest.mark.parametrize(("alpha", "beta", "threshold"), [(1, 2, 6), (3, 1, 6), (2, 3, 9)])
def test_other_exponents(alpha, beta, threshold):
    case = Case(rs.PolynomialCode(2, 3, 10, 65537, alpha=alpha, beta=beta), (2, 1, 3))
    assert case.code.threshold == threshold
    x = case.code.points[7]
    assert case.job.tasks[7].a[0, 0] == evaluate(case.a[:, 0], pow(x, alpha), 65537)
    assert case.job.tasks[7].b[0, 0] == evaluate(case.b[0], pow(x, beta), 65537)
    case.check(among=case.some(threshold))


def test_a_task_travels_alone():
    case = Case(rs.PolynomialCode(4, 4, 17, 65537), (200, 100, 200))
    task = case.job.tasks[3]
    sent = pickle.dumps(task)
    assert task.a.dtype == task.b.dtype == task().dtype == np.uint32
    assert len(sent) < task.a.nbytes + task.b.nbytes + 500
    assert_same(pickle.loads(sent)(), case.results[3])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"workers": 8, "modulus": 7}, "at least 8"),
        ({"workers": 4, "modulus": 7, "points": [1, 2, 3, 8]}, "1 and 8"),
        ({"workers": 4, "modulus": 65536}, "prime"),
        ({"workers": 3, "modulus": 7}, "at least 4 workers"),
        ({"workers": 5, "modulus": 7, "points": [1, 2]}, "one point"),
        ({"workers": 5, "modulus": 7, "beta": 1}, "both get x"),
    ],
)
def test_impossible_codes_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        rs.PolynomialCode(2, 2, **arguments)


def test_results_under_a_wrong_or_repeated_index_are_refused():
    case = Case(rs.PolynomialCode(2, 2, 7, 7))
    for index in (-1, 7):
        with pytest.raises(ValueError, match="from 0 to 6"):
            case.job.decode(case.results | {index: case.results[0]})
    with pytest.raises(ValueError, match="two results"):
        case.job.decode([(i, case.results[i]) for i in (0, 1, 2, 2)])


def test_scattered_errors_that_look_like_three_liars_are_refused():
    case = Case(rs.PolynomialCode(2, 1, 6, 65537, points=range(6)), (2, 3, 3))
    for worker, amount, column in [(3, -2, 0), (4, -1, 0), (0, 1, 1), (1, 1, 2)]:
        case.add(worker, amount, (0, column))
    with pytest.raises(rs.CorruptionDetected) as caught:
        case.check(verify=False, faults=1, decoder="collaborative")
    assert caught.value.report.faulty == ()
    case.check((0, 1, 3, 4), decoder="collaborative")


@pytest.mark.parametrize("verify", ["", "no"])
def test_verification_is_not_turned_off_by_what_is_no_flag(verify):
    with pytest.raises(TypeError, match="verify must be True or False"):
        Case(rs.PolynomialCode(2, 2, 6, 65537)).check(verify=verify)


@pytest.mark.parametrize(("verify", "dtype"), [(True, np.uint32), (False, np.uint32), (False, np.int64)])
def test_a_result_that_changes_once_it_is_accepted_does_not_reach_the_product(monkeypatch, verify, dtype):
    case, decode = Case(rs.PolynomialCode(2, 2, 6, 65537)), Acceptance.decode
    case.results = {worker: result.astype(dtype) for worker, result in case.results.items()}

    def change_then_decode(self, dtype):
        case.add(0, 1)
        return decode(self, dtype)

    monkeypatch.setattr(Acceptance, "decode", change_then_decode)
    with pytest.raises(rs.CorruptionDetected) if verify else contextlib.nullcontext():
        case.check(verify=verify)


@pytest.mark.parametrize("split", [(1, 1), (2, 2)])
def test_a_job_shares_no_memory_with_its_operands_or_its_tasks(split):
    a = np.arange(16, dtype=np.uint8).reshape(4, 4)
    truth, job = exact_product(a, a, 251), rs.PolynomialCode(*split, 5, 251, points=range(5)).encode(a, a)
    a[...] = 1
    for task in job.tasks:
        task.a[...] = task.b[...] = 2
    assert_same(job.decode({i: task() for i, task in enumerate(job.tasks)}).value, truth)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the numbers of the modes are those of x86-64")
@pytest.mark.skipif(scope.DEFAULT_ENVIRONMENT is None, reason="without C, another mode is refused")
@pytest.mark.parametrize("mode", [0x400, 0x800, 0xC00], ids=["downward", "upward", "toward zero"])
@pytest.mark.parametrize("p", [257, 2**61 - 1])
def test_the_public_codes_ignore_the_rounding_mode(kernel, rng, mode, p):
    a, b = rng.integers(0, p, (2, 40, 40))
    a[0] = b[0] = 0  # whole multiples of p are what another mode reduces wrongly
    libc = ctypes.CDLL(None)
    libc.fesetround(mode)
    try:
        job = rs.PolynomialCode(2, 2, 6, p, points=range(6)).encode(a - p, b + p)
        tasks = list(job.tasks)
        product = job.decode({i: task() for i, task in enumerate(tasks)})
        code = rs.ReedSolomon(range(120), 40, p)
        words = code.encode(a)
        is_wrong = code.detect(words)
        words[3] = 0
        decoded = code.decode(words)
        assert libc.fegetround() == mode
    finally:
        libc.fesetround(0)
    assert all(task.a.max() < p and task.b.max() < p for task in tasks)
    assert_same(product.value, exact_product(a, b, p))
    assert_same(decoded.value, a)
    assert (product.faulty, is_wrong, decoded.faulty) == ((), False, (3,))


def test_verify_none_is_the_default_as_in_matmul():
    job = rs.PolynomialCode(1, 1, 2, 65537).encode([[2]], [[3]])
    assert job.decode({0: np.array([[5]]), 1: job.tasks[1]()}, verify=None).faulty == (0,)
