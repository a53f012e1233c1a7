"""The worker's kernel: large products beside the peers, threads, awkward shapes, and a job's stages."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import flint
import galois
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import rsmatmul as rs
from rsmatmul.field.kernels import dispatch, planes
from rsmatmul.field.lanes import Lanes

from common import float64_product, heading, on_kernel, race, rng, seconds, show

SIZE = 2048
# modulus -> (name, target for the native kernels, target for the BLAS kernel)
MODULI = {
    251: ("251", 0.3, None),
    65521: ("65521", 0.65, None),
    65537: ("65537", 0.9, 1.3),
    2**31 - 1: ("2^31 - 1", 1.8, 4.5),
    2**61 - 1: ("2^61 - 1", 4, 11),
}


def build(folder, command, source):
    """The compiled program, or None where its compiler or libraries are not installed."""
    program = Path(folder, Path(source).stem)
    line = command.format(f"'{Path(__file__).with_name(source)}' -o '{program}'")
    return program if subprocess.run(line, shell=True, capture_output=True).returncode == 0 else None


def output_of(*command):
    # The system's BLAS may be too old to know this CPU, so it is told to use the kernel that NumPy's chose.
    settings = {"OPENBLAS_NUM_THREADS": "1", "OPENBLAS_CORETYPE": threadpool_info()[0].get("architecture", "")}
    return subprocess.check_output(list(map(str, command)), text=True, env=os.environ | settings)


def galois_seconds(a, b, p):
    field, side = galois.GF(p), SIZE if p < 2**20 else 128  # past 20 bits it takes many minutes
    x, y = field(a[:side, :side]), field(b[:side, :side])
    x[:2] @ y
    return seconds(lambda: x @ y) * (SIZE / side) ** 3, "" if side == SIZE else f"scaled from {side}^3"


def products():
    heading(f"modmatmul, {SIZE}^3, one thread, as multiples of NumPy's float64 product")
    with tempfile.TemporaryDirectory() as folder:
        peak = build(folder, "cc -O2 {}", "peak.c")
        peaks = {name: float(rate) for name, rate in map(str.split, output_of(peak).splitlines())} if peak else {}
        print("instruction peaks, 10^9 multiply-adds a second:", {name: round(x / 1e9) for name, x in peaks.items()})
        fflas = build(folder, "c++ -O2 -march=native {} $(pkg-config --cflags --libs fflas-ffpack)", "fflas.cpp")
        for p, (name, native_target, blas_target) in MODULI.items():
            a, b = rng.integers(0, p, (2, SIZE, SIZE))
            ours = {kernel: on_kernel(kernel, partial(rs.modmatmul, a, b, p)) for kernel in dispatch.available()}
            times = race({"numpy": float64_product(SIZE), **ours}, 4)
            unit = times.pop("numpy")
            for kernel, taken in times.items():
                note = f"NumPy took {unit:.3f} s" if kernel == "blas" else ""
                # peak.c times only the CPU's widest dot products, and has no loop for avx-vnni.
                has_peak = kernel in ("avx512-vnni", "avx2") and kernel == dispatch.current().name
                if has_peak and "16-bit" in peaks:
                    plan = planes.cheapest(p, SIZE, dispatch.current().instructions)
                    least = len(plan.products) * SIZE**3 / peaks[f"{8 * plan.element_bytes}-bit"]
                    note = f"{len(plan.products)} products at {least / taken:.0%} of the instruction peak"
                target = {"avx512-vnni": native_target, "blas": blas_target}.get(kernel)
                show(f"p = {name}: {kernel}", taken / unit, target, note=note)
            taken, note = galois_seconds(a, b, p)
            show(f"p = {name}: galois {galois.__version__}", taken / unit, note=note)
            x, y = flint.nmod_mat(a.tolist(), p), flint.nmod_mat(b.tolist(), p)
            show(f"p = {name}: python-flint {flint.__version__}", seconds(partial(x.__mul__, y)) / unit)
            if fflas and p < 2**32:
                show(f"p = {name}: FFLAS-FFPACK", float(output_of(fflas, p, SIZE)) / unit)


def threads():
    heading(f"modmatmul, {SIZE}^3: speed on two threads over one")
    for p in (251, 65537, 2**61 - 1):
        a, b = rng.integers(0, p, (2, SIZE, SIZE))
        with threadpool_limits(2):
            times = race({count: partial(rs.modmatmul, a, b, p, threads=count) for count in (1, 2)}, 7)
        show(f"p = {MODULI[p][0]}", times[1] / times[2], at_least=1.7)


def shapes():
    heading("modmatmul, one thread: the default kernel's time over the BLAS kernel's, worst of five moduli")
    thin = [(1, 1, 1), (8, 8, 8), (33, 33, 33), (64, 64, 64), (200, 200, 200), (3000, 3000, 1), (1, 3000, 3000)]
    thin += [(2000, 2000, 8), (8, 2000, 2000), (2000, 2000, 20), (20, 2000, 2000), (2000, 1, 2000), (2000, 8, 2000)]
    thin += [
        (2000, 30, 2000),
        (1, 10**6, 1),
        (4, 10**5, 4),
        (30, 10**5, 30),
        (10**5, 3, 3),
        (3, 3, 10**5),
        (10**5, 8, 1),
    ]
    for rows, terms, columns in thin:
        ratios = {}
        for p, (name, _, _) in MODULI.items():
            work = partial(rs.modmatmul, rng.integers(0, p, (rows, terms)), rng.integers(0, p, (terms, columns)), p)
            times = race({kernel: on_kernel(kernel, work) for kernel in (dispatch.current().name, "blas")}, 7)
            ratios[name] = times[dispatch.current().name] / times["blas"]
        worst = max(ratios, key=ratios.get)
        show(f"({rows} x {terms})({terms} x {columns})", ratios[worst], 1, note=f"p = {worst}")


def stages():
    heading("A job's stages on 21 byte-sized primes, 1024^3 split 2 x 2, one thread, over NumPy's float64 product")
    lanes = Lanes([p for p in range(139, 252) if flint.fmpz(p).is_prime()])
    blocks, shares, results = (
        rng.integers(0, 139, (count, len(lanes), 512, width), np.uint8)
        for count, width in [(2, 1024), (4, 1024), (4, 512)]
    )
    right, outputs = np.ascontiguousarray(shares[0].swapaxes(1, 2)), results.copy()
    weights, u, v = lanes.random(4, 4), lanes.random(9, 512), lanes.random(512, 9)
    work = {
        "encoding both operands": lambda: [lanes.combine(weights[:, :, :2], blocks, shares) for _ in range(2)],
        "the workers' products": lambda: [lanes.matmul(x, right, out) for x, out in zip(shares, results, strict=True)],
        "the check's pass over the operands": lambda: [(lanes.matmul(u, x), lanes.matmul(right, v)) for x in blocks],
        "checking results and outputs": lambda: [lanes.matmul(lanes.matmul(u, x), v) for x in (*results, *outputs)],
        "decoding": lambda: lanes.combine(weights, results, outputs),
    }
    times = race({"numpy": float64_product(1024), **work})
    for name in work:
        show(name, times[name] / times["numpy"])
