"""Which kernel runs: the fastest that the build and the CPU allow, or `RSMATMUL_KERNEL`."""

from __future__ import annotations

import os
from functools import cache

from .blas import BlasKernel
from .contract import Kernel

VARIABLE = "RSMATMUL_KERNEL"


@cache
def available() -> dict[str, Kernel]:
    """The kernels that can run here, by name, fastest first."""
    found: list[Kernel] = []
    try:
        from . import native
    except ImportError:  # installed without a compiler
        pass
    else:
        found += native.kernels()
    return {kernel.name: kernel for kernel in [*found, BlasKernel()]}


@cache
def current() -> Kernel:
    """The kernel to use. The variable is read once."""
    kernels = available()
    name = os.environ.get(VARIABLE) or next(iter(kernels))
    if name not in kernels:
        raise ValueError(f"{VARIABLE}={name} cannot run here; unset it or choose from {', '.join(kernels)}")
    return kernels[name]
