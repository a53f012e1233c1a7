"""No result depends on the caller's floating-point environment, and no call changes it."""

import multiprocessing
import os
import subprocess
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.runtime import scope

from tests.support.oracles import exact_product, fractions, residues
from tests.support.process_state import MODES, WITHOUT_C, compile_library, floating_mode, python

needs_c = pytest.mark.skipif(scope.DEFAULT_ENVIRONMENT is None, reason="needs the C extension")
SPLIT = {"split": (2, 2), "workers": 5, "timeout": 60}


def rounded_product(a, b):
    exact = fractions(a) @ fractions(b)
    return np.array([float(entry) for entry in exact.ravel()]).reshape(exact.shape)


def make_cases():
    """Return operands, keywords and their product. All are made here, in the standard environment."""
    rng = np.random.default_rng(9)
    cases = []
    for p in (3, 65521, 2**31 - 1, 2**61 - 1):
        a, b = residues(rng, p, 34, 40), residues(rng, p, 40, 36)
        cases.append((a, b, {"modulus": p}, exact_product(a, b, p).astype(np.int64)))
    a, b = rng.integers(-(2**28), 2**28, (2, 12, 12))
    cases.append((a, b, {}, exact_product(a, b).astype(np.int64)))
    a, b = rng.normal(size=(2, 8, 8))
    for left, right in ((a, b), (a * 1e-310, b * 1e300), (a * 1e-160, b * 1e-155)):
        cases.append((left, right, {}, rounded_product(left, right)))
    # Subnormal float32 operands, whose products and sums are exact.
    tiny = np.array([[3, 5], [7, 11]], np.uint32).view(np.float32)
    cases.append((tiny, np.ones((2, 2), np.float32), {}, np.array([[8, 8], [18, 18]], np.uint32).view(np.float32)))
    return cases


CASES = make_cases()


def assert_same_bits(actual, expected):
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    assert actual.tobytes() == expected.tobytes()


def check_products(**settings):
    for a, b, keywords, expected in CASES:
        product, report = rs.matmul(a, b, **keywords, **SPLIT, **settings, audit=True, return_report=True)
        assert_same_bits(product, expected)
        assert (report.faulty, report.missing) == ((), ())


def check_the_other_entries():
    assert rs.modmatmul([[1, 2]], [[1], [1]], 3).tolist() == [[0]]
    for a, b, keywords, expected in CASES[:4]:
        p = keywords["modulus"]
        assert_same_bits(rs.modmatmul(a, b, p), expected)
        assert rs.convolve(a[0], b[0], modulus=p).tolist() == (np.convolve(a[0].astype(object), b[0]) % p).tolist()
        if p == 3:
            continue  # too few points for the codes below
        job = rs.PolynomialCode(2, 2, 6, p).encode(a, b)
        results = {worker: task() for worker, task in enumerate(job.tasks)}
        assert job.decode(results).value.tolist() == expected.tolist()
        code = rs.ReedSolomon(range(9), 3, p)
        word = np.array(code.encode(a[0, :3]))
        assert word.tolist() == [sum(int(c) * x**i for i, c in enumerate(a[0, :3])) % p for x in range(9)]
        word[4] = (int(word[4]) + 1) % p
        assert code.decode(word).value.tolist() == a[0, :3].tolist()


@needs_c
@pytest.mark.parametrize("mode", MODES)
def test_every_entry_on_every_kernel(kernel, modes_library, mode):
    with floating_mode(modes_library, mode) as is_in_mode:
        check_products()
        check_the_other_entries()
        assert is_in_mode()


@needs_c
@pytest.mark.parametrize("call", [rs.matmul, lambda a, b: rs.repair(a, b, [[1.0]])], ids=["matmul", "repair"])
def test_operands_that_are_converted_in_validation(modes_library, call):
    pandas = pytest.importorskip("pandas")
    tiny = np.uint32(3).view(np.float32)
    operands = [[[tiny, 0.0]], pandas.DataFrame({0: [tiny], 1: [0.0]}), np.array([[tiny, 0.0]], object)]
    with floating_mode(modes_library, "denormals-are-zero"):
        products = [call(a, [[1.0], [1.0]]).item() for a in operands]
    assert products == [3 * 2.0**-149] * 3


@needs_c
def test_helper_threads(kernel, modes_library, rng):
    a, b = rng.integers(0, 65521, (2, 400, 400))
    expected = (a.astype(float) @ b.astype(float)).astype(np.int64) % 65521  # the sums stay below 2^53
    with floating_mode(modes_library, "downward"):
        assert_same_bits(rs.modmatmul(a, b, 65521, threads=4), expected)


def set_modes(library_path):
    """Set the modes for good, in the calling thread."""
    import ctypes

    for mode in ("downward", "flush-to-zero", "denormals-are-zero"):
        ctypes.CDLL(library_path).set_mode(MODES.index(mode))


@needs_c
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_whose_workers_have_modes_of_their_own(modes_library, kind):
    settings = {"initializer": set_modes, "initargs": [modes_library]}
    if kind == "threads":
        pool = ThreadPoolExecutor(1, **settings)
    else:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **settings)
    with pool:
        check_products(cluster=pool)
        assert pool.submit(float.__sub__, -1.0, 1e-30).result() < -1  # still downward


@needs_c
def test_worker_processes_and_stored_operands(modes_library, tmp_path, monkeypatch):
    code = f"import ctypes\nfor mode in (0, 3, 4): ctypes.CDLL({modes_library!r}).set_mode(mode)\n"
    (tmp_path / "sitecustomize.py").write_text(code + f"open({str(tmp_path / 'ran')!r}, 'w').close()\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with rs.ProcessCluster(2) as cluster, floating_mode(modes_library, "upward") as is_in_mode:
        for a, b, keywords, expected in CASES:
            assert_same_bits(rs.matmul(a, b, **keywords, cluster=cluster, split=(1, 1), timeout=60), expected)
            with cluster.store(a, **keywords) as stored:
                assert_same_bits(stored.matmul(b, timeout=60), expected)
        assert is_in_mode()
    assert (tmp_path / "ran").exists()


@needs_c
def test_callbacks_and_failures_find_the_callers_environment(modes_library):
    seen = []
    with floating_mode(modes_library, "toward zero") as is_in_mode, np.errstate(over="raise"):
        rs.matmul([[2.0]], [[3.0]], progress=lambda event: seen.append((is_in_mode(), np.geterr()["over"])))
        with pytest.raises(rs.DecodingError):
            rs.matmul([[2.0]], [[3.0]], split=(1, 1), workers=1, inject={0: rs.adversary.Crash()})
        assert (is_in_mode(), np.geterr()["over"]) == (True, "raise")
    assert set(seen) == {(True, "raise")}


def test_numpys_error_state_and_filters_of_warnings(kernel):
    with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        check_products()
        check_the_other_entries()


@pytest.fixture(scope="module")
def fast_math_library(tmp_path_factory, modes_library):
    # Newer compilers leave this object, which sets the flags, out of a library unless they are told.
    start = subprocess.run(["cc", "-print-file-name=crtfastmath.o"], capture_output=True, text=True).stdout.strip()
    if not os.path.exists(start):
        pytest.skip("-ffast-math sets no flags here")
    return compile_library(tmp_path_factory.mktemp("fast") / "libfast.so", "int nothing;", "-ffast-math", start)


AFTER_FAST_MATH = """
import ctypes, numpy as np
a, b = np.array([[3e-310, 1e-310]]), np.array([[1e300], [1e300]])
ctypes.CDLL(sys.argv[1])
assert (a @ b).item() == 0
import rsmatmul as rs
print(rs.matmul([[1, 2]], [[3], [4]]).item(), rs.modmatmul([[1, 2]], [[1], [1]], 3).item())
try:
    print(rs.matmul(a, b).item().hex())
except FloatingPointError as error:
    print(error)
assert (a @ b).item() == 0
"""


@needs_c
def test_after_loading_a_library_built_with_fast_math(fast_math_library):
    expected = float((Fraction(3e-310) + Fraction(1e-310)) * Fraction(1e300))
    assert python(AFTER_FAST_MATH, fast_math_library).splitlines() == ["11 0", expected.hex()]


def test_without_c_fast_math_is_refused_for_floats_only(fast_math_library):
    integers, floats = python(WITHOUT_C + AFTER_FAST_MATH, fast_math_library).splitlines()
    assert (integers, "flush-to-zero" in floats) == ("11 0", True)


def test_without_c_a_rounding_mode_is_refused(modes_library):
    code = """
import pytest, rsmatmul as rs
from tests.api import test_floating_point_environment as products
from tests.support.process_state import floating_mode
products.check_products()
task = rs.PolynomialCode(1, 1, 1, 3).encode([[1, 2]], [[1], [1]]).tasks[0]
with floating_mode(sys.argv[1], "downward"):
    for call in (task, lambda: rs.matmul([[1.0]], [[0.1]]), lambda: rs.modmatmul([[1, 2]], [[1], [1]], 3)):
        pytest.raises(FloatingPointError, call).match("downward")
"""
    python(WITHOUT_C + code, modes_library)


@needs_c
def test_a_package_that_was_compiled_and_imported_in_other_modes(modes_library, tmp_path):
    """Python folds constants as it compiles, and keeps them in its cache for later programs."""
    code = """
import ctypes, numpy, pkgutil, importlib
library = ctypes.CDLL(sys.argv[1])
sys.pycache_prefix = sys.argv[2]
for mode in (0, 3, 4):
    library.set_mode(mode)
import rsmatmul
for module in pkgutil.walk_packages(rsmatmul.__path__, "rsmatmul."):
    if module.name.split(".")[1] in ("field", "numbers", "codes", "reedsolomon"):
        importlib.import_module(module.name)
library.reset()
sys.pycache_prefix = None
from tests.api import test_floating_point_environment as products
products.check_products()
products.check_the_other_entries()
"""
    python(code, modes_library, tmp_path)
