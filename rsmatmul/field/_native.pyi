from .elementwise import Array
from .kernel import Blocks

def instruction_sets() -> dict[str, tuple[int, int, int, bool]]: ...
def reduce(isa: int, p: int, values: Array, out: Array, picks: Array | None, factors: Array | None, /) -> None: ...
def combine(isa: int, p: int, weights: Array, blocks: Blocks, outs: Blocks, /) -> None: ...
def dots(isa: int, p: int, a: Array, columns: Array, out: Array, /) -> None: ...
def pack(isa: int, p: int, lane_bytes: int, top: int, planes: Array, b: Array, panels: Array, /) -> None: ...
def multiply(
    isa: int,
    p: int,
    lane_bytes: int,
    top: int,
    planes: Array,
    a: Array,
    b_planes: int,
    panels: Array,
    products: Array,
    residue_range: int,
    out: Array,
    accumulate: bool,
    /,
) -> None: ...
def convolve(isa: int, p: int, roots: Array, scale: int, a: Array, b: Array, scratch: Array, out: Array, /) -> None: ...
def interpolate(
    isa: int, p: int, roots: Array, fill: Array, places: Array, values: Blocks, outs: Blocks, /
) -> None: ...
