"""Convert by way of limbs that are held in int64. It takes any primes, and integers of any size.

It serves `numpy_converter` wherever the faster `float_limbs` cannot.
"""

import numpy as np

from ....arrays import Array, spans
from ....caching import cached
from ....float_formats import FloatFormat
from ....runtime.blas_threads import serial_product
from ...elementwise import MODULUS_LIMIT, multiply
from ...field import Field
from ...limbs import LIMB_MASK, carry, nearest_floats
from .basis import DIGIT_BITS, Basis

#: `write_residues` takes this many bytes for each entry.
SPLITTING_BYTES = 128
# A digit times a limb is below 2^48, so float64 sums this many exactly.
_EXACT_DIGITS = 32


def joining_bytes(basis: Basis) -> int:
    return 12 * basis.digits + 64 * basis.limbs + 256


def _integers(values: Array, exponents: Array, bits: int) -> tuple[Array, Array | None]:
    """Return the integers nearest to values / 2^exponents, as int64 and the left shifts that they still need."""
    if bits < 63:
        return np.rint(np.ldexp(values, -exponents)).astype(np.int64), None
    shifts = np.clip(np.frexp(values)[1] - 53 - exponents, 0, bits)
    return np.rint(np.ldexp(values, -exponents - shifts)).astype(np.int64), shifts


@cached
def _powers_of_two(p: int, count: int) -> Array:
    return np.asarray(Field(p).powers(np.array([2]), count)[0])


def write_residues(values: Array, exponents: Array | None, bits: int, primes: tuple[int, ...], out: Array) -> None:
    """Write the residues of the integers nearest to contiguous values / 2^exponents. The exponents broadcast."""
    values, shifts = (values, None) if exponents is None else _integers(values, exponents, bits)
    reduced = np.empty(values.shape, out.dtype if shifts is None else np.int64)
    for p, lane in zip(primes, out, strict=True):
        Field(p).reduce(values.reshape(1, -1), reduced.reshape(1, -1))
        if shifts is None:
            lane[...] = reduced
        else:
            lane[...] = multiply(reduced, _powers_of_two(p, 1 << bits.bit_length()).take(shifts), p)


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


def signed_limbs(residues: Array, basis: Basis) -> Array:
    """Return each integer as carried limbs, of which the last keeps the sign."""
    limbs = carry(_sums(residues, basis, basis.table[:, : 1 + basis.limbs]))
    limbs[-1] = limbs[-1].astype(np.int32)
    return limbs


def _interval_ends(limbs: Array, errors: Array) -> tuple[Array, Array]:
    """Return the lower and the upper ends of intervals that hold each integer, give or take its error."""
    rest = np.rint(errors + (errors > 0))
    steps = np.empty((len(limbs) + 2, len(errors)), np.int64)
    for step in steps:
        higher = np.floor(rest * 2.0**-32)
        step[...], rest = rest - higher * 2.0**32, higher
    wider = np.concatenate([limbs, np.zeros_like(steps[:2])])
    return carry(wider - steps), carry(wider + steps)


def decided_floats(
    residues: Array, basis: Basis, exponents: Array, errors: Array | None, info: FloatFormat
) -> tuple[Array, Array]:
    """Return the floats nearest to a row of integers times 2^exponents, and a mask of those that are undecided.

    An entry is undecided if its error could change its float, and is then zero.
    """
    limbs = signed_limbs(residues, basis)
    if errors is None:
        return nearest_floats(limbs, exponents, info), np.zeros(len(exponents), bool)
    floats, upper = (nearest_floats(end, exponents, info) for end in _interval_ends(limbs, errors))
    is_undecided = floats.view(np.int64) != upper.view(np.int64)
    floats[is_undecided] = 0
    return floats, is_undecided


def write_words(residues: Array, basis: Basis, out: Array) -> bool:
    """Write the integers as int64 or uint64, whichever `out` is, and return whether all fit."""
    limbs = signed_limbs(residues, basis)
    signs = limbs[-1] >> 63
    words = limbs[0] if len(limbs) == 1 else limbs[0] | (limbs[1] << 32)
    out.view(np.int64)[...] = words.reshape(out.shape)
    expected = words >> 63 if out.dtype.kind == "i" else 0
    return bool((signs == expected).all()) and not ((limbs[2:] ^ signs) & LIMB_MASK).any()


def write_modulo(residues: Array, basis: Basis, modulus: int, out: Array) -> None:
    """Write the integers mod a number of at most 2^64, as uint64."""
    low, high = _sums(residues, basis, basis.table_modulo(modulus)[:, :3])
    # The number is below 2^29 times the modulus, so the estimate leaves less than the modulus in size.
    quotients = np.rint((high * 2.0**32 + low) / float(modulus)).astype(np.int64)
    low -= quotients * (modulus & LIMB_MASK)
    high -= quotients * (modulus >> 32)
    high += low >> 32
    wrapped = (modulus + MODULUS_LIMIT) % (1 << 64) - MODULUS_LIMIT
    words = ((high << 32) | (low & LIMB_MASK)) + ((high >> 63) & wrapped)
    out.view(np.int64)[...] = words.reshape(out.shape)
