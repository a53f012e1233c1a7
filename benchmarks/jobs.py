"""Whole jobs, and decoding by itself."""

import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import rsmatmul as rs
from rsmatmul.field.field import Field
from rsmatmul.field.kernels import dispatch
from rsmatmul.reedsolomon.points import Points, default_points

from common import float64_product, heading, race, rng, seconds, show

P = 65537
PAPER = {"split": (4, 4), "workers": 17}


def target(native, blas):
    return {"avx512-vnni": native, "blas": blas}.get(dispatch.current().name)


def stage_shares(report):
    times = dict(report.times)
    total = times.pop("total")
    return ", ".join(f"{'compute' if stage == 'wait' else stage} {x / total:.0%}" for stage, x in times.items())


def peak_bytes(work):
    """NumPy's allocations at their peak, with the output but not the inputs. The C loops' scratch is not seen."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def paper():
    heading("The paper's size: 4000 x 4000, split 4 x 4, N = 17; one thread, as multiples of NumPy's float64 product")
    residues, octets = rng.integers(0, P, (2, 4000, 4000)), rng.integers(0, 256, (2, 4000, 4000), np.uint8)
    modular, exact = partial(rs.matmul, *residues, modulus=P, **PAPER), partial(rs.matmul, *octets, **PAPER)
    job = rs.PolynomialCode(4, 4, 20, P).encode(*residues)
    results = {i: task() for i, task in enumerate(job.tasks)}
    lies = results | {3: (results[3] + 1) % P, 11: results[12]}
    contestants = {
        "numpy": float64_product(4000),
        "modular": modular,
        "exact": exact,
        "decode": partial(job.decode, {i: results[i] for i in range(1, 17)}, verify=False, faults=0),
        "correct": partial(job.decode, lies, verify=False),
    }
    times = race(contestants)
    unit = times["numpy"]
    show("verified job, p = 65537", times["modular"] / unit, target(1.2, 2.5), note=f"NumPy took {unit:.2f} s")
    show("verified job, exact product of 8-bit entries", times["exact"] / unit, target(1.0, None))
    show("decode from 16 results, unverified", times["decode"] / unit, target(0.05, 0.08))
    show("decode with N = 20 and two liars, by the code alone", times["correct"] / unit, target(0.1, 0.2))
    for name, work in (("p = 65537", modular), ("8-bit entries", exact)):
        report = min((work(return_report=True)[1] for _ in range(3)), key=lambda x: x.times["total"])
        print(f"stages, {name}: {stage_shares(report)}")
        checking = report.times["verify"]
        show(f"verification adds, per cent, {name}", 100 * checking / (report.times["total"] - checking), 8)
        show(f"peak memory beyond the inputs, MB, {name}", peak_bytes(work) / 1e6, 400)

        def with_threads(count, work=work):
            with threadpool_limits(count):
                work()

        times = race({count: partial(with_threads, count) for count in (1, 2)})
        show(f"speed on two threads over one, {name}", times[1] / times[2], at_least=target(1.7, None))


def scale():
    heading("Ten times the paper's entries (12648 x 12648) over the paper's size, p = 65537, one thread")
    per_unit = []
    for size in (4000, 12648):
        work = partial(rs.matmul, *rng.integers(0, P, (2, size, size)), modulus=P, **PAPER)
        per_unit.append((race({0: work}, 2)[0] / size**3, peak_bytes(work) / size**2))
    show("time per multiply-add", per_unit[1][0] / per_unit[0][0], 1.15)
    show("memory per entry", per_unit[1][1] / per_unit[0][1], 1.15)


def decoding():
    heading("Decoding with many workers, p = 65537, one thread")
    a, b = rng.integers(0, P, (4096, 2)), rng.integers(0, P, (2, 4096))
    decoders = {}
    for side in (8, 32):
        code = rs.PolynomialCode(side, side, side * side + 4, P)
        job = code.encode(a, b)
        results = {int(i): job.tasks[i]() for i in rng.permutation(code.workers)[4:]}
        decoders[side * side] = partial(job.decode, results, verify=False, faults=0)
    times = race(decoders)
    note = ", ".join(f"{1e9 * taken / 4096**2:.1f} ns at K = {k}" for k, taken in times.items())
    show("time per entry, K = 1024 over K = 64, four stragglers", times[1024] / times[64], 4, note=note)
    job = rs.PolynomialCode(20, 25, 1000, P).encode(a[:1000], b[:, :1000])
    results = {i: task() for i, task in enumerate(job.tasks)}
    for liar in rng.permutation(1000)[:250]:
        results[liar].flat[rng.integers(2000)] ^= 1
    for decoder in ("gao", "berlekamp-welch"):
        taken = seconds(partial(job.decode, results, verify=False, decoder=decoder))
        show(f"seconds to locate 250 liars among 1000 and decode, {decoder}", taken, 1)


def floats():
    heading("Floats: the largest error over the largest entry, 120 x 120, against integer arithmetic")
    whole_a, whole_b = rng.integers(-(2**52), 2**52, (2, 120, 120))
    truth = whole_a.astype(object) @ whole_b.astype(object)
    a, b = whole_a.astype(float), whole_b.astype(float)

    def error(product):
        return np.abs(np.frompyfunc(int, 1, 1)(product) - truth).max() / np.abs(truth).max()

    for m in (2, 4, 6):
        ours, direct = rs.matmul(a, b, split=(m, m)), polynomial_code_on_reals(a, b, m)
        print(f"  K = {m * m}: {error(ours):.1e} here, {error(direct):.1e} on reals, {error(a @ b):.1e} by NumPy")


def polynomial_code_on_reals(a, b, m):
    """The same code in float64, at equally spaced points in [-1, 1], with the last two of K + 2 workers missing."""
    powers = np.vander(np.linspace(-1, 1, m * m + 2)[:-2], increasing=True)
    lefts = np.tensordot(powers[:, :m], np.split(a, m), 1)
    rights = np.tensordot(powers[:, ::m], np.split(b, m, axis=1), 1)
    blocks = np.linalg.solve(powers, (lefts @ rights).reshape(m * m, -1)).reshape(m, m, len(a) // m, -1)
    return blocks.transpose(1, 2, 0, 3).reshape(len(a), -1)


def crossover():
    heading("Interpolating 2^22 entries with one root absent: the transform's time over the dense product's")
    for p in (65537, 998244353):
        field = Field(p)
        for k in (16, 32, 48, 64, 128, 256):
            points = Points(field, default_points(field, k + 1))
            values, subset = field.random(k, 1, (1 << 22) // k), list(range(1, k + 1))
            out, fill = np.empty_like(values), points.extrapolation(subset, [0])
            ways = {"dense": partial(field.combine, points.interpolation(subset), values, out)}
            if dispatch.current().name != "blas":
                times = race(
                    ways | {"transform": partial(field.interpolate_at_roots, values, fill, np.array(subset), out)}
                )
                show(f"p = {p}, K = {k}", times["transform"] / times["dense"])
