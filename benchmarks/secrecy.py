"""What a secret costs the master, and a secret product beside MPyC's.

As a script it is one of MPyC's parties, the first of which starts the others.
"""

import subprocess
import sys
import time
from functools import partial
from importlib.util import find_spec

import numpy as np

import rsmatmul as rs

from clusters import NAMESPACE
from common import heading, median_race, rng, show

# Each case has a split, a secret, the number of colluders, and the number of workers.
CASES = [
    ((4, 1), "a", 1, 7),
    ((2, 2), "a", 1, 8),
    ((2, 2), "both", 1, 10),
    ((2, 2), "both", 2, 13),
    ((2, 2), "both", 1, 8),
    ((1, 1), "both", 1, 3),
]
ROUNDS = 15
MPYC_SIZE, MPYC_MODULUS = 512, 65537


def least_cpu_seconds(*contestants):
    """Return each one's least CPU time. They take turns, each with a first call that refills the buffers."""
    times = np.empty((ROUNDS, len(contestants)))
    for row in times:
        for index, work in enumerate(contestants):
            work()
            start = time.process_time()
            work()
            row[index] = time.process_time() - start
    return times.min(axis=0)


def masks():
    heading("The master's CPU with a secret, over a plain job with as many shares of the same size: 2048^3 mod 65521")
    a, b = rng.integers(0, 65521, (2, 2048, 2048), np.uint16)
    for split, secret, colluders, workers in CASES:
        with rs.ProcessCluster(workers) as cluster:
            plain = partial(rs.matmul, a, b, modulus=65521, split=split, cluster=cluster)
            ours, theirs = least_cpu_seconds(partial(plain, secret=secret, colluders=colluders), plain)
        label = f"{split[0]} x {split[1]} on {workers} processes, secret={secret!r}, colluders={colluders}"
        show(label, ours / theirs, 1.3, note=f"{1e3 * ours:.0f} ms over {1e3 * theirs:.0f} ms")

    heading("The master's CPU with a secret, over the same call without: 12 processes, and each call's default split")
    with rs.ProcessCluster(12) as cluster:
        for label, (x, y), keywords in [
            ("1024^3 mod 65521", (a[:1024, :1024], b[:1024, :1024]), {"modulus": 65521}),
            ("1024^3, float32 with precision=24", rng.standard_normal((2, 1024, 1024), np.float32), {"precision": 24}),
            ("1024^3, integers below 100 as int8", rng.integers(0, 100, (2, 1024, 1024), np.int8), {}),
            ("the same as int64", rng.integers(0, 100, (2, 1024, 1024)), {}),
        ]:
            plain = partial(rs.matmul, x, y, cluster=cluster, **keywords)
            ours, theirs = least_cpu_seconds(partial(plain, secret="both"), plain)
            show(f"{label}, secret='both'", ours / theirs, note=f"{1e3 * ours:.0f} ms over {1e3 * theirs:.0f} ms")


def mpyc_operands():
    return np.random.default_rng(1).integers(0, MPYC_MODULUS, (2, MPYC_SIZE, MPYC_SIZE))


def mpyc():
    heading(f"MPyC's 3 parties over 3 processes with secret='both': {MPYC_SIZE}^3 mod {MPYC_MODULUS}, wall clock")
    if not find_spec("mpyc"):
        print("This needs MPyC: pip install mpyc==0.11 gmpy2")
        return
    # The parties listen on every interface.
    printed = subprocess.check_output([*NAMESPACE, sys.executable, __file__, "-M3", "--no-log"], text=True)
    theirs = min(map(float, printed.split()))
    a, b = mpyc_operands()
    with rs.ProcessCluster(3) as cluster:
        plain = partial(rs.matmul, a, b, modulus=MPYC_MODULUS, split=(1, 1), cluster=cluster, audit=True)
        assert np.array_equal(plain(secret="both"), a @ b % MPYC_MODULUS)
        times = median_race({"secret": partial(plain, secret="both"), "plain": plain}, 31)
    note = f"MPyC's best of two {theirs:.3g} s, our median {1e3 * times['secret']:.3g} ms"
    note += f", and without a secret {1e3 * times['plain']:.3g} ms"
    show("times as fast", theirs / times["secret"], at_least=500, note=note)


async def party(mpc):
    """The first party gives both operands and gets the product. It prints the seconds of each of two products."""
    a, b = mpyc_operands()
    secure = mpc.SecFld(MPYC_MODULUS)
    await mpc.start()
    for _ in range(2):
        await mpc.transfer(None)  # All parties are ready.
        start = time.perf_counter()
        left, right = (mpc.input(secure.array(x * (mpc.pid == 0)), senders=0) for x in (a, b))
        product = await mpc.output(left @ right, receivers=0)
        if mpc.pid == 0:
            print(time.perf_counter() - start)
            assert np.array_equal(product.value, a @ b % MPYC_MODULUS)
    await mpc.shutdown()


if __name__ == "__main__":
    from mpyc.runtime import mpc

    mpc.run(party(mpc))
