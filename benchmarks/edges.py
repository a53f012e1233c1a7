"""What reading `out=` back costs, and what a small memory budget does."""

import tempfile
from functools import partial

import h5py
import numpy as np
import zarr

import rsmatmul as rs
from rsmatmul.field.kernels import dispatch

from common import heading, on_kernel, race, rng, show

SIDE, CHUNKS = 1024, (256, 256)


def read_back():
    heading(f"A {SIDE} x {SIDE} float64 result: a call that reads out= back, over one into an array; one thread")
    with tempfile.TemporaryDirectory() as folder, h5py.File(f"{folder}/c.h5", "w") as file:
        stores = {
            "HDF5, uncompressed": file.create_dataset("c", (SIDE, SIDE), float, chunks=CHUNKS),
            "Zarr with Zstandard": zarr.create_array(
                f"{folder}/c.zarr", shape=(SIDE, SIDE), dtype=float, chunks=CHUNKS
            ),
        }
        for terms in (SIDE, 8):
            a, b = rng.standard_normal((SIDE, terms)), rng.standard_normal((terms, SIDE))
            for name, store in stores.items():
                outs = {"store": store, "array": np.zeros((SIDE, SIDE))}
                calls = {how: partial(rs.matmul, a, b, out=out) for how, out in outs.items()}
                times = race(calls | {"reading": partial(store.__getitem__, ...)}, 15)
                note = f"{times['store']:.2f} s, of which reading alone is {times['reading'] / times['store']:.0%}"
                show(f"{terms} terms, {name}", times["store"] / times["array"], note=note)


def budgets():
    heading("float64, 200^3: a call with memory=, over one without; one thread")
    a, b = rng.standard_normal((2, 200, 200))
    for kernel in dispatch.available():
        sizes = None, "24MB", "12MB", "6MB", "3MB", "1.5MB"
        times = race({size: on_kernel(kernel, partial(rs.matmul, a, b, memory=size)) for size in sizes}, 7)
        for size in sizes[1:]:
            note = f"{times[size]:.3f} s"
            show(f"{kernel}, {size}", times[size] / times[None], 3 if size == "6MB" else None, note=note)
