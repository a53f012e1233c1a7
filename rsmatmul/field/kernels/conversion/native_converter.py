from typing import Any

import numpy as np

from ....arrays import Array, Primes
from ....float_formats import FloatFormat
from .. import _conversion
from .basis import Basis
from .converter import Pair, RoundingTest


class NativeConverter:
    estimating_cost = 7.0

    def __init__(self, isa: int) -> None:
        self._isa = isa

    def scratch_bytes(self, basis: Basis, entries: int) -> int:
        buffers = 70_000
        weights = (64 + 66 * 16) * len(basis.primes)  # The widest floats need this many weights.
        return buffers + weights + 512 * basis.digits + 768 * (basis.limbs + 4)

    def measure(self, values: Array, axis: int, facts: Array) -> None:
        _, height, width = values.shape
        if width == 1 or (height > 1 and abs(values.strides[1]) < abs(values.strides[2])):
            values, axis = values.swapaxes(1, 2), 3 - axis  # The loop follows the rows.
        _conversion.measure(self._isa, values, axis, facts)

    def residues(
        self, values: Array, axis: int, powers: Array | None, bits: int, primes: Primes, out: Array, facts: Array | None
    ) -> None:
        exponents = None if powers is None else np.ascontiguousarray(powers)
        _conversion.residues(self._isa, values, axis, exponents, bits, np.array(primes, np.int64), out, facts)

    def to_floats(
        self, residues: Array, basis: Basis, exponents: Pair, info: FloatFormat, out: Array, test: RoundingTest | None
    ) -> float:
        digits, least_exponent = info.nmant + 1, info.minexp - info.nmant
        exponents = np.ascontiguousarray(exponents[0]), np.ascontiguousarray(exponents[1])
        errors: Any = None, None, None
        if test is not None:
            errors = np.ascontiguousarray(test.rows), np.ascontiguousarray(test.columns), test.flags
        table, limbs = basis.table, basis.limbs
        return _conversion.to_floats(self._isa, residues, table, limbs, out, exponents, digits, least_exponent, errors)

    def to_words(self, residues: Array, basis: Basis, out: Array) -> bool:
        return _conversion.to_words(self._isa, residues, basis.table, basis.limbs, out)

    def modulo(self, residues: Array, basis: Basis, modulus: int, out: Array) -> None:
        _conversion.modulo(self._isa, residues, basis.table_modulo(modulus), modulus % (1 << 64), out)

    def to_limbs(self, residues: Array, basis: Basis) -> Array:
        limbs = np.empty((residues[0].size, basis.limbs), np.uint32)
        _conversion.to_limbs(self._isa, residues, basis.table, basis.limbs, limbs)
        return limbs

    def add_products(self, a: Array, b: Array, indices: Array, sign: int, sums: Array) -> None:
        _conversion.add_products(a, b, indices, sign, sums)

    def estimate_products(self, a: Array, b: Array, flags: Array, sign: int, estimates: Array) -> None:
        _conversion.estimate_products(self._isa, a, b, flags, sign, estimates)


def converters() -> dict[str, NativeConverter]:
    return {name: NativeConverter(isa) for isa, name in enumerate(_conversion.instruction_sets())}
