from rsmatmul.arrays import Array

from .contract import Blocks
from .planes import PackedProduct

def instruction_sets() -> list[str]: ...
def reduce(isa: int, p: int, values: Array, out: Array, /) -> None: ...
def multiply(isa: int, moduli: Array, a: Array, b: Array, out: Array, scratch: Array, /) -> None: ...
def multiply_packed(
    isa: int,
    moduli: Array,
    a: Array,
    b: Array,
    out: Array,
    scratch: Array,
    p: int,
    plan: PackedProduct,
    fallback: PackedProduct,
    /,
) -> None: ...
def combine(isa: int, moduli: Array, weights: Array, blocks: Blocks, outs: Blocks, scratch: Array, /) -> None: ...
def convolve(isa: int, p: int, roots: Array, scale: int, a: Array, b: Array, scratch: Array, out: Array, /) -> None: ...
def interpolate(
    isa: int, p: int, roots: Array, fill: Array, indices: Array, values: Blocks, outs: Blocks, /
) -> None: ...
