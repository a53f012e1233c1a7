"""Run the benchmarks: python benchmarks/run.py [NAME ...]. Without names, all but the long ones."""

import importlib
import sys

from threadpoolctl import threadpool_limits

from common import describe_machine

MODULES = {
    "kernel": ["products", "threads", "shapes", "stages"],
    "jobs": ["paper", "scale", "decoding", "crossover", "floats"],
    "checking": ["checking"],
    "layers": ["layers"],
    "on_torch": ["minilm", "minilm_on_clusters"],
    "everyday": ["kernels", "everyday", "worst_cases", "small"],
    "others": ["convolution", "fields", "start_up"],
    "text": ["text"],
    "tiles": ["tiles"],
    "edges": ["read_back", "budgets"],
    "clusters": ["overhead", "pacing", "chaos", "remote", "remote_chaos"],
    "unequal": ["unequal", "unequal_large_tiles", "unequal_stored", "liar"],
    "handing_out": ["master", "kinds_on_processes", "kinds_on_mpi", "kinds_on_remote_workers"],
    "secrecy": ["masks", "mpyc"],
    "small_jobs": ["small_jobs", "small_calls"],
    "on_gpu": ["scaling", "gpu_workers", "gpu_calls"],
    "on_dask": ["dask_arrays", "dask_chaos"],
}
LONG = {"layers", "dask_chaos", "scale", "chaos", "remote_chaos", "masks", "mpyc", *MODULES["handing_out"][1:]}
LONG |= {"gpu_workers", "gpu_calls", "unequal", "unequal_large_tiles", *MODULES["on_torch"]}

if __name__ == "__main__":
    homes = {name: module for module, names in MODULES.items() for name in names}
    chosen = sys.argv[1:] or [name for name in homes if name not in LONG]
    if not set(chosen) <= homes.keys():
        sys.exit(f"choose from: {' '.join(homes)}")
    describe_machine()
    for name in chosen:
        benchmark = getattr(importlib.import_module(homes[name]), name)
        with threadpool_limits(1):
            benchmark()
