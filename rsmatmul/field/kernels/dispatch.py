"""Choose the kernel: the fastest that the build and the CPU allow, or that of `RSMATMUL_KERNEL`."""

import os
from contextlib import suppress
from functools import cache, partial

from . import self_test
from .blas import BlasKernel
from .contract import Kernel

VARIABLE = "RSMATMUL_KERNEL"


@cache
def available() -> dict[str, Kernel]:
    with suppress(ImportError):  # The package may have been installed without a compiler.
        from . import native

        return {kernel.name: kernel for kernel in [*native.kernels(), BlasKernel()]}
    return {BlasKernel.name: BlasKernel()}


@cache
def current() -> Kernel:
    """Return the kernel to use. The environment variable is read only once.

    A native kernel that fails its test gives way to the next, even if the variable names it.
    """
    names = list(kernels := available())
    if (name := os.environ.get(VARIABLE) or names[0]) not in kernels:
        raise ValueError(f"{VARIABLE}={name} cannot run here; unset it or choose from {', '.join(kernels)}")
    for native in names[names.index(name) : -1]:
        if self_test.passes_or_warns(f"the {native} kernel", partial(self_test.computes_rightly, kernels[native])):
            return kernels[native]
    return kernels[BlasKernel.name]
