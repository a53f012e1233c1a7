"""This converter is written in NumPy, runs anywhere, and is the reference for the others."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ....arrays import Array, spans
from ....runtime import scratch
from ....runtime.blas_threads import serial_product
from ...elementwise import MODULUS_LIMIT, multiply
from ...field import Field
from ...limbs import LIMB_MASK, carry, nearest_floats
from .basis import DIGIT_BITS, Basis, as_limbs
from .converter import LARGEST, SQUARES, SUM_EXPONENT, SUM_LIMBS, UNIT, RoundingTest

# A digit times a limb is below 2^48, so float64 sums this many exactly.
_EXACT_DIGITS = 32


def _snapshot(values: Array) -> Array:
    if values.dtype.kind == "b":
        return values.astype(np.uint8)  # Any byte but 0 is True.
    return np.array(values, np.float64 if values.dtype.kind == "f" else values.dtype, order="C")


def _split(values: Array) -> tuple[Array, Array]:
    """Split float64 values into int64 mantissas, and the exponents of their last places."""
    fractions, exponents = np.frexp(values)
    return (fractions * 2.0**53).astype(np.int64), exponents - 53


def _measure(values: Array, axis: int, facts: Array) -> None:
    sizes = np.abs(values.astype(np.float64, copy=False))
    np.maximum(facts[LARGEST], sizes.max(axis), out=facts[LARGEST])
    facts[SQUARES] += np.einsum("sij,sij->si" if axis == 2 else "sij,sij->sj", sizes, sizes)
    if values.dtype.kind == "f":
        mantissas, exponents = _split(sizes)
        units = np.ldexp((mantissas & -mantissas).astype(np.float64), exponents)
        units[mantissas == 0] = np.inf
        np.minimum(facts[UNIT], units.min(axis), out=facts[UNIT])


def _integers(values: Array, exponents: Array, bits: int) -> tuple[Array, Array | None]:
    """Return the integers nearest to values / 2^exponents, as int64 and the left shifts that they still need."""
    if bits < 63:
        return np.rint(np.ldexp(values, -exponents)).astype(np.int64), None
    shifts = np.clip(np.frexp(values)[1] - 53 - exponents, 0, bits)
    return np.rint(np.ldexp(values, -exponents - shifts)).astype(np.int64), shifts


@lru_cache(maxsize=256)
def _powers_of_two(p: int, count: int) -> Array:
    return np.asarray(Field(p).powers(np.array([2]), count)[0])


def _sums(residues: Array, basis: Basis, table: Array) -> Array:
    """Return each integer by the table, as limbs below 2^61 that are not yet carried."""
    flat = residues.reshape(len(residues), 1, -1)
    if basis.digits_per_prime > 1:
        shifts = DIGIT_BITS * np.arange(basis.digits_per_prime, dtype=flat.dtype)
        flat = (flat >> shifts[:, None]).astype(np.uint16)
    digits = flat.reshape(basis.digits, -1).astype(np.float64)
    quotients = np.rint(serial_product(table[:-1, :1].T, digits)).astype(np.int64)
    limbs: Array = table[-1, 1:, None].astype(np.int64) * quotients
    for span in spans(basis.digits, _EXACT_DIGITS):
        limbs += serial_product(table[span, 1:].T, digits[span]).astype(np.int64)
    return limbs


def _signed_limbs(residues: Array, basis: Basis) -> Array:
    """Return each integer as carried limbs, of which the last keeps the sign."""
    limbs = carry(_sums(residues, basis, basis.table[:, : 1 + basis.limbs]))
    limbs[-1] = limbs[-1].astype(np.int32)
    return limbs


def _ends(limbs: Array, rounding_test: RoundingTest) -> tuple[Array, Array]:
    """Return the integers less, and plus, whole numbers that are at least their errors."""
    rows, columns = rounding_test.rows[..., None], rounding_test.columns[:, :, None]
    errors = (rows[0] * columns[1] + rows[1] * columns[0]).ravel()
    rest = np.rint(errors + (errors > 0))
    steps = np.empty((len(limbs) + 2, len(errors)), np.int64)
    for step in steps:
        higher = np.floor(rest * 2.0**-32)
        step[...], rest = rest - higher * 2.0**32, higher
    wider = np.concatenate([limbs, np.zeros_like(steps[:2])])
    return carry(wider - steps), carry(wider + steps)


class NumpyConverter:
    """This converter follows the `Converter` contract with NumPy alone."""

    piece_entries = 1 << 14
    estimating_cost = np.inf

    def scratch_bytes(self, basis: Basis, entries: int) -> int:
        powers_of_two = 512 * len(basis.primes) * basis.limbs
        return 128 * min(entries, scratch.fitted(self.piece_entries)) + powers_of_two

    def crt_bytes(self, basis: Basis) -> int:
        return 12 * basis.digits + 64 * basis.limbs + 256

    def measure(self, values: Array, axis: int, facts: Array) -> None:
        with np.errstate(all="ignore"):
            _measure(_snapshot(values), axis, facts)

    def residues(
        self,
        values: Array,
        axis: int,
        exponents: Array | None,
        bits: int,
        primes: tuple[int, ...],
        out: Array,
        facts: Array | None,
    ) -> None:
        values, shifts = _snapshot(values), None
        with np.errstate(all="ignore"):
            if facts is not None:
                _measure(values, axis, facts)
            if exponents is not None:
                values, shifts = _integers(values, np.expand_dims(exponents, axis), bits)
        reduced = np.empty(values.shape, out.dtype if shifts is None else np.int64)
        for p, lane in zip(primes, out, strict=True):
            Field(p).reduce(values.reshape(1, -1), reduced.reshape(1, -1))
            if shifts is None:
                lane[...] = reduced
            else:
                lane[...] = multiply(reduced, _powers_of_two(p, 1 << bits.bit_length()).take(shifts), p)

    def to_floats(
        self,
        residues: Array,
        basis: Basis,
        exponents: tuple[Array, Array],
        info: np.finfo[Any],
        out: Array,
        rounding_test: RoundingTest | None,
    ) -> float:
        both = (exponents[0][:, :, None] + exponents[1][:, None, :]).ravel()
        limbs = _signed_limbs(residues, basis)
        if rounding_test is None:
            floats = nearest_floats(limbs, both, info).reshape(out.shape)
        else:
            floats, upper = (nearest_floats(end, both, info).reshape(out.shape) for end in _ends(limbs, rounding_test))
            rounding_test.flags[...] = floats.view(np.int64) != upper.view(np.int64)
            floats[rounding_test.flags] = 0
        with np.errstate(all="ignore"):
            out[...] = floats
        return float(np.abs(floats).max())

    def to_words(self, residues: Array, basis: Basis, out: Array) -> bool:
        limbs = _signed_limbs(residues, basis)
        signs = limbs[-1] >> 63
        words = limbs[0] if len(limbs) == 1 else limbs[0] | (limbs[1] << 32)
        out.view(np.int64)[...] = words.reshape(out.shape)
        expected = words >> 63 if out.dtype.kind == "i" else 0
        return bool((signs == expected).all()) and not ((limbs[2:] ^ signs) & LIMB_MASK).any()

    def modulo(self, residues: Array, basis: Basis, modulus: int, out: Array) -> None:
        low, high = _sums(residues, basis, basis.table_modulo(modulus)[:, :3])
        # The number is below 2^29 times the modulus, so the estimate leaves less than the modulus in size.
        quotients = np.rint((high * 2.0**32 + low) / float(modulus)).astype(np.int64)
        low -= quotients * (modulus & LIMB_MASK)
        high -= quotients * (modulus >> 32)
        high += low >> 32
        wrapped = (modulus + MODULUS_LIMIT) % (1 << 64) - MODULUS_LIMIT
        words = ((high << 32) | (low & LIMB_MASK)) + ((high >> 63) & wrapped)
        out.view(np.int64)[...] = words.reshape(out.shape)

    def to_limbs(self, residues: Array, basis: Basis) -> Array:
        return _signed_limbs(residues, basis).T.astype(np.uint32, order="C")

    def add_products(self, a: Array, b: Array, indices: Array, sign: int, sums: Array) -> None:
        for (matrix, row, column), limbs in zip(indices, sums, strict=True):
            total = 0
            for terms in spans(a.shape[2], 1 << 12):
                left, left_exponents = _exactly(a[matrix, row, terms])
                right, right_exponents = _exactly(b[matrix, terms, column])
                shifts = left_exponents + right_exponents - SUM_EXPONENT
                total += ((left * right) << shifts.astype(object)).sum()
            limbs += as_limbs([sign * total % (1 << 32 * SUM_LIMBS)], SUM_LIMBS)[0]
        carry(sums.T)
        sums[:, -1] = sums[:, -1].astype(np.int32)

    def estimate_products(self, a: Array, b: Array, flags: Array, sign: int, estimates: Array) -> None:
        estimates[:, 2] = np.inf  # NumPy has no fused multiply-add, without which estimates do not pay.


def _exactly(line: Array) -> tuple[Array, Array]:
    """Return a line as Python integers, and their exponents of at least -1074."""
    line = _snapshot(line)
    if line.dtype.kind != "f":
        return line.astype(object), np.zeros(len(line), np.int32)
    with np.errstate(all="ignore"):
        mantissas, exponents = _split(line)
    lifts = np.maximum(-1074 - exponents, 0)
    return (mantissas >> lifts).astype(object), exponents + lifts
