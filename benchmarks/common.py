"""Timing and printing for the benchmarks."""

import platform
import re
import statistics
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import rsmatmul as rs
from rsmatmul.field.kernels import dispatch

rng = np.random.default_rng(0)


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    facts = [re.search(rf"^{key}\s*: (.*)", cpuinfo, re.MULTILINE) for key in ("model name", "cpu family", "model")]
    cpu = "{}, family {}, model {}".format(*(x[1] for x in facts)) if all(facts) else platform.processor()
    blas = next((x for x in threadpool_info() if x["user_api"] == "blas"), {})
    print(f"rsmatmul {rs.__version__}, kernel {dispatch.current().name}; {cpu}; NumPy {np.__version__}")
    print(f"BLAS: {blas.get('internal_api')} {blas.get('version')}, kernel {blas.get('architecture')}")


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(contestants, rounds=5, pick=min):
    """Each one's time, by name. They take turns, so that a slow spell of the machine hits them all."""
    times = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, work in contestants.items():
            times[name].append(seconds(work))
    return {name: pick(taken) for name, taken in times.items()}


def median_race(contestants, rounds):
    return race(contestants, rounds, statistics.median)


def on_kernel(name, work):
    kernel = dispatch.available()[name]

    def forced():
        usual, dispatch.current = dispatch.current, lambda: kernel
        try:
            return work()
        finally:
            dispatch.current = usual

    return forced


def float64_product(size):
    """NumPy's product, the unit of most figures."""
    a, b = rng.random((2, size, size))
    return lambda: a @ b


def heading(text):
    print(f"\n## {text}", flush=True)


def show(label, value, at_most=None, at_least=None, note=""):
    target = ""
    if at_most is not None or at_least is not None:
        met = value <= at_most if at_most is not None else value >= at_least
        target = f"at most {at_most}" if at_most is not None else f"at least {at_least}"
        target += "" if met else ": MISSED"
    print(f"{label:<62}{value:>9.3g}  {target:<14} {note}".rstrip(), flush=True)
