"""Convolution, galois's fields, and the import."""

import subprocess
import sys
from functools import partial

import flint
import galois
import numba
import numpy as np

import rsmatmul as rs
from rsmatmul.field.field import Field

from common import heading, median_race, race, rng, seconds, show


def convolution():
    heading("Convolution of two vectors of 10^6 entries, one thread, as multiples of python-flint's nmod_poly product")
    numba.set_num_threads(1)
    for p in (998244353, 65537):
        a, b = rng.integers(0, p, (2, 10**6))
        x, y = flint.nmod_poly(a.tolist(), p), flint.nmod_poly(b.tolist(), p)
        whole = partial(rs.convolve, a, b, modulus=p)
        # Where p has too few roots of unity, a worker convolves over each of the job's primes.
        fields = [Field(q) for q in whole(return_report=True)[1].moduli]
        shares = [(field, field.random(1, 10**6), field.random(1, 10**6)) for field in fields]
        contestants = {"flint": partial(x.__mul__, y), "job": whole}
        times = race(contestants | {"kernel": lambda shares=shares: [f.convolve(u, v) for f, u, v in shares]})
        unit = times["flint"]
        show(f"p = {p}: the worker's kernel", times["kernel"] / unit, 2, note=f"python-flint took {unit:.3f} s")
        show(f"p = {p}: the whole verified job", times["job"] / unit)
        u, v = galois.GF(p)(a[:50_000]), galois.GF(p)(b[:50_000])
        np.convolve(u[:9], v[:9])
        show(f"p = {p}: galois, on vectors a twentieth as long", seconds(partial(np.convolve, u, v)) / unit)


def fields():
    heading("FieldArrays: the whole verified job over galois's own product, one thread")
    numba.set_num_threads(1)
    for order, sizes in ((2**8, (64, 256, 1024)), (3**5, (256,)), (2**16, (256, 1024)), (2**127 - 1, (128,))):
        field = galois.GF(order)
        for size in sizes:
            a, b = field.Random((size, size), seed=1), field.Random((size, size), seed=2)
            a[:2] @ b
            times = race({"galois": partial(np.matmul, a, b), "ours": partial(rs.matmul, a, b)}, 2)
            name = "GF(2^127 - 1)" if order > 2**64 else field.name
            show(f"{name}, {size}^3", times["ours"] / times["galois"], 1, note=f"galois took {times['galois']:.3f} s")


def start_up():
    heading("Start-up of a new interpreter, over one that imports NumPy; medians")
    commands = {"numpy": ["-c", "import numpy"], "import rsmatmul": ["-c", "import rsmatmul"]}
    commands["first use"] = ["-c", "from rsmatmul import matmul"]
    commands["rsmatmul --help"] = ["-m", "rsmatmul", "--help"]
    times = median_race({k: partial(subprocess.check_output, [sys.executable, *v]) for k, v in commands.items()}, 15)
    show("import rsmatmul", times["import rsmatmul"] / times["numpy"], 1.6, note=f"NumPy took {times['numpy']:.3f} s")
    show("from rsmatmul import matmul", times["first use"] / times["numpy"])
    show("rsmatmul --help", times["rsmatmul --help"] / times["numpy"])
