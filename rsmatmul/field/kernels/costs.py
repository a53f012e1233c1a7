"""Price a product on any kernel, since a master's workers may have kernels that it cannot run itself."""

from . import blas, planes

GPU_KERNEL = "cuda"

#: The packed product of each kernel but `blas` may use these dot products. The headers in `c/` say the same.
INSTRUCTIONS: dict[str, tuple[planes.DotProduct, ...]] = {
    "avx512-vnni": (planes.MIXED_BYTES, planes.SHORTS),
    "avx-vnni": (planes.MIXED_BYTES, planes.SHORTS),
    "avx2": (planes.SHORTS,),
    "neon": (planes.UNSIGNED_BYTES,),
    GPU_KERNEL: (planes.TENSOR_CORES,),
}
KERNELS = (*INSTRUCTIONS, blas.BlasKernel.name)

# A core does this many 8-bit multiply-adds in the time of a float64 one. A GPU is compared with all of a master's
# cores, which share its work on the bytes: by published rates, about 3 10^14 a second against 3 10^11.
_CPU_SPEED, _GPU_SPEED = 7.5, 1000
_TERMS = 2048


def product_cost(kernel: str, p: int) -> float:
    """Estimate the time of a large product mod p, as a multiple of a float64 product's."""
    if kernel not in INSTRUCTIONS:
        return blas.cost(p)
    is_gpu, instructions = kernel == GPU_KERNEL, INSTRUCTIONS[kernel]
    plan = planes.cheapest(p, _TERMS, instructions, outliers=not is_gpu)
    return plan.cost(_TERMS, instructions[0]) / _TERMS / (_GPU_SPEED if is_gpu else _CPU_SPEED)
