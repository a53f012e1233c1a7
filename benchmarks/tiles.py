"""Products from disk within a memory budget. As a script, it is one such call in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

import rsmatmul as rs

from common import heading, rng, show

SIDE = 3500


def anonymous_bytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0]) * 1024


def write(path, rows, columns):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (rows, columns)})
        for start in range(0, rows, step := max(10**6 // columns, 1)):
            file.write(rng.standard_normal((min(step, rows - start), columns)).tobytes())


def call(folder, **keywords):
    """The call's seconds and tiles, and its growth in anonymous resident memory, sampled every millisecond."""
    command = [sys.executable, __file__, json.dumps(keywords)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as child:
        before = peak = int(child.stdout.readline())
        while child.poll() is None:
            try:
                peak = max(peak, anonymous_bytes(child.pid))
            except IndexError:  # it has just ended
                break
            time.sleep(0.001)
        return json.loads(child.stdout.read() or "{}") | {"growth": (peak - before) / 1e6}


def best(calls):
    return min(calls, key=lambda figures: figures["seconds"]) | {"growth": max(x["growth"] for x in calls)}


def tiles():
    heading("float64 from .npy to .npy, one thread")
    with tempfile.TemporaryDirectory() as folder:
        for name in "ab":
            write(f"{folder}/{name}.npy", SIDE, SIDE)
        rounds = [(call(folder, memory="200MB"), call(folder)) for _ in range(2)]
        tiled, untiled = map(best, zip(*rounds, strict=True))
        show(f'{SIDE}^3, memory="200MB": growth, MB', tiled["growth"], 220, note=f"untiled {untiled['growth']:.0f}")
        note = f"{tiled['seconds']:.2f} s in {tiled['tiles']} tiles"
        show("its time, over the same call untiled", tiled["seconds"] / untiled["seconds"], 1.4, note=note)

        kill_at = tiled["tiles"] // 2
        call(folder, memory="200MB", checkpoint="checkpoint", kill_at=kill_at)
        resumed = call(folder, memory="200MB", checkpoint="checkpoint")
        show("finished tiles that are computed again after SIGKILL", kill_at - resumed["resumed"], 0)

        side = round(SIDE * 10**0.5)
        for name in "ab":
            write(f"{folder}/{name}.npy", side, side)
        large = call(folder, memory="200MB")
        show(
            f"{side}^3: growth, over the above",
            large["growth"] / tiled["growth"],
            1.1,
            note=f"{large['growth']:.0f} MB",
        )
        slowing = large["seconds"] / side**3 / (tiled["seconds"] / SIDE**3)
        show("its time for a multiply-add, likewise", slowing, 1.1, note=f"{large['seconds']:.0f} s")

        os.remove(f"{folder}/b.npy")
        write(f"{folder}/a.npy", 20_000_000, 16)
        gram = call(folder, memory="50MB")
        show(
            'Gram matrix of 20,000,000 x 16, memory="50MB": growth, MB',
            gram["growth"],
            60,
            note=f"{gram['seconds']:.1f} s",
        )


def one_call(kill_at=None, **keywords):
    def progress(event):
        if event.tiles_done == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)

    a = np.load("a.npy", mmap_mode="r")
    a, b = (a, np.load("b.npy", mmap_mode="r")) if os.path.exists("b.npy") else (a.T, a)
    print(anonymous_bytes(os.getpid()), flush=True)
    start = time.perf_counter()
    out = open_memmap("c.npy", "r+" if os.path.exists("checkpoint") else "w+", float, (len(a), b.shape[1]))
    report = rs.matmul(a, b, out=out, progress=progress, return_report=True, **keywords)[1]
    seconds = time.perf_counter() - start
    if not rs.check(a[:2], b, out[:2], memory="10MB"):
        raise SystemExit("the product is wrong")
    print(json.dumps({"seconds": seconds, "tiles": report.tiles, "resumed": report.tiles_resumed}))


if __name__ == "__main__":
    one_call(**json.loads(sys.argv[1]))
