from rsmatmul.arrays import Array

def instruction_sets() -> list[str]: ...
def measure(isa: int, values: Array, axis: int, facts: Array, /) -> None: ...
def residues(
    isa: int,
    values: Array,
    axis: int,
    exponents: Array | None,
    bits: int,
    primes: Array,
    out: Array,
    facts: Array | None,
    /,
) -> None: ...
def to_floats(
    isa: int,
    residues: Array,
    table: Array,
    limbs: int,
    out: Array,
    exponents: tuple[Array, Array],
    digits: int,
    least_exponent: int,
    rounding_test: tuple[Array | None, Array | None, Array | None],
    /,
) -> float: ...
def to_words(isa: int, residues: Array, table: Array, limbs: int, out: Array, /) -> bool: ...
def modulo(isa: int, residues: Array, table: Array, modulus: int, out: Array, /) -> None: ...
def to_limbs(isa: int, residues: Array, table: Array, limbs: int, out: Array, /) -> None: ...
def add_products(a: Array, b: Array, indices: Array, sign: int, sums: Array, /) -> None: ...
def estimate_products(isa: int, a: Array, b: Array, flags: Array, sign: int, estimates: Array, /) -> None: ...
