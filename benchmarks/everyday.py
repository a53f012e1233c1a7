"""Whole default calls on the numbers and shapes that people have, against NumPy's own products."""

import importlib.util
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs
from rsmatmul.field.kernels import dispatch

from common import heading, on_kernel, race, rng, show

GOLDILOCKS = 2**64 - 2**32 + 1
# These are the targets for float64 at 1024^3.
KERNEL_TARGETS = {"avx512-vnni": 3.2, "avx-vnni": 4.5, "avx2": 7.5, "blas": 14}


def normal(size, dtype=np.float64):
    return rng.standard_normal((2, size, size), dtype)


def gram():
    data = rng.standard_normal((200_000, 50))
    return data.T, data


def times_vector():
    return rng.standard_normal((4000, 4000)), rng.standard_normal(4000)


def kernel_matrix():
    """Its entries run from 1 down to the smallest floats."""
    points = 5 * rng.standard_normal((1024, 3))
    return np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 2)


def words(modulus):
    return rng.integers(0, modulus, (2, 1024, 1024), np.uint64)


def compensated(a, b):
    """NumKong's product, which is not exact. It wants contiguous rows of a and of b.T, which are made beforehand."""
    import numkong

    rows, columns = np.ascontiguousarray(a), np.ascontiguousarray(b.T)
    return lambda: numkong.dots_packed(rows, numkong.dots_pack(columns))


def compare(label, pair, at_most=None, peer=False, rounds=3, **keywords):
    a, b = pair
    # Separate arrays, so that NumPy takes no symmetric shortcut.
    contestants = {"numpy": partial(np.matmul, a.astype(float), b.astype(float))}
    contestants["ours"] = partial(rs.matmul, a, b, **keywords)
    if a.dtype == np.float32:
        contestants["NumPy's float32"] = partial(np.matmul, a, b)
    if peer and importlib.util.find_spec("numkong"):
        contestants["NumKong"] = compensated(a, b)
    moduli = rs.matmul(a, b, return_report=True, **keywords)[1].moduli
    times = race(contestants, rounds)
    note = f"{len(moduli)} primes of up to {max(moduli).bit_length()} bits"
    if "NumPy's float32" in times:
        note += "; {:.3g} times NumPy's float32".format(times["ours"] / times["NumPy's float32"])
    if "NumKong" in times:
        note += f"; NumKong takes {times['NumKong'] / times['numpy']:.3g}"
    show(label, times["ours"] / times["numpy"], target(at_most), note=note)


def target(at_most):
    """The targets are for the fastest kernel."""
    return at_most if dispatch.current().name == "avx512-vnni" else None


def kernels():
    heading("Default verified calls on each kernel, as multiples of NumPy's float64 product on as many threads")
    layer = rng.standard_normal((128, 768), np.float32), rng.standard_normal((768, 3072), np.float32)
    cases = {
        "float64": (normal(1024), 1),
        "float64, two threads": (normal(1024), 2),
        "float32": (normal(1024, np.float32), 1),
        "integers below 1000": (rng.integers(0, 1000, (2, 1024, 1024)), 1),
        "int8": (rng.integers(-128, 128, (2, 1024, 1024), np.int8), 1),
        "float32 layer, 128 x 768 x 3072": (layer, 1),
        "float64 Gram matrix of 200,000 x 50": (gram(), 1),
        "float64, 4000 x 4000 times a vector": (times_vector(), 1),
    }
    for label, (pair, threads) in cases.items():
        calls = {name: on_kernel(name, partial(rs.matmul, *pair, return_report=True)) for name in dispatch.available()}
        numpy = partial(np.matmul, *(x.astype(float) for x in pair))
        with threadpool_limits(threads):
            # OpenBLAS's threads spin after a product, and would take a core from whichever kernel comes next.
            pause = {"pause": partial(time.sleep, 0.3)} if threads > 1 else {}
            times = race({"numpy": numpy, **pause, **calls}, 9)
        for name, call in calls.items():
            moduli = call()[1].moduli
            note = f"{len(moduli)} primes of {np.log2(max(moduli)):.1f} bits; NumPy took {times['numpy'] * 1e3:.0f} ms"
            at_most = KERNEL_TARGETS.get(name) if label == "float64" else None
            show(f"{label}, {name}", times[name] / times["numpy"], at_most, note=note)


def everyday():
    heading("Default verified calls, one thread, as multiples of NumPy's float64 product of the same shape")
    compare("float64, 2048^3", normal(2048), 4, rounds=2)
    compare("float64, 1024^3", normal(1024), 5.5, peer=True)
    compare("float64, 512^3", normal(512), 8, peer=True, rounds=7)
    compare("float64 with precision=53, 2048^3", normal(2048), 3, rounds=2, precision=53)
    compare("float32, 2048^3", normal(2048, np.float32), 2.3, rounds=2)
    compare("float64 Gram matrix of 200,000 x 50", gram(), 20, peer=True)
    compare("Gaussian kernel matrix times normal data, 1024^3", (kernel_matrix(), normal(1024)[0]), 10)
    for name, modulus in (("2^64", 2**64), ("2^64 - 2^32 + 1", GOLDILOCKS)):
        compare(f"uint64 mod {name}, 1024^3, as Python integers", words(modulus), 4.5, modulus=modulus)
        compare("the same with dtype=uint64", words(modulus), 4.5, modulus=modulus, dtype=np.uint64)
    compare("integers below 1000, 1024^3", rng.integers(0, 1000, (2, 1024, 1024)), 0.9, rounds=5)


def worst_cases():
    heading("The least favourable default calls, one thread, as multiples of NumPy's float64 product")
    compare("float64, 4000 x 4000 times a vector", times_vector(), 15, rounds=7)
    compare("a Gaussian kernel matrix squared, 1024^3", [kernel_matrix()] * 2, 25)
    compare("float64, 1024^3, for comparison", normal(1024))


def small():
    heading("Small products of integers below 1000, one thread, as multiples of NumPy's int64 product")
    for label, shape, at_most, rounds in (("64^3", (64, 64), 4, 200), ("a stack of 1,000", (1000, 64, 64), 1, 3)):
        a, b = rng.integers(0, 1000, (2, *shape))
        times = race({"numpy": partial(np.matmul, a, b), "ours": partial(rs.matmul, a, b)}, rounds)
        show(label, times["ours"] / times["numpy"], target(at_most), note=f"{times['ours'] * 1e3:.3g} ms")
