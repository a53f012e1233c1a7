"""This converter is written in NumPy, runs anywhere, and is the reference for the others.

It works on a few thousand entries at a time, so that they stay in cache from one NumPy call to the next. The arithmetic
is in `float_limbs` and `integer_limbs`.
"""

import numpy as np

from ....arrays import Array, Piece, Primes, Shape, spans
from ....float_formats import FloatFormat
from ....runtime import scratch
from ...limbs import carry
from ..work_sharing import no_larger_than
from . import float_limbs, integer_limbs
from .basis import Basis, as_limbs
from .converter import LARGEST, SQUARES, SUM_EXPONENT, SUM_LIMBS, UNIT, Pair, RoundingTest, lines_of

# The temporary arrays of one piece take this many bytes, and those of its exactly rounded entries as many again.
_PIECE_BYTES = 1 << 20
_MEASURING_BYTES = 48
# No entry takes more than this beside `integer_limbs.joining_bytes`: the widest floats are cut into about 90 limbs.
_MOST_OTHER_BYTES = 1024
_MANTISSA_MASK = (1 << 52) - 1
_EXACT_BITS = 53


def _entries(entry_bytes: int) -> int:
    return scratch.fitted(_PIECE_BYTES // entry_bytes)


def _pieces(shape: Shape, entry_bytes: int) -> list[Piece]:
    return no_larger_than(shape, _entries(entry_bytes))


def _snapshot(values: Array) -> Array:
    if values.dtype.kind == "b":
        return values.astype(np.uint8)  # Any byte but 0 is True.
    return np.array(values, np.float64 if values.dtype.kind == "f" else values.dtype, order="C")


def _lowest_bits(sizes: Array, axis: int) -> Array:
    """Return the value of the lowest set bit in each line of magnitudes, which is infinite for zeros."""
    bits = sizes.view(np.int64)
    without_lowest = bits - 1
    without_lowest &= bits
    # The only set bit of a power of two is the hidden one. There the step above has spoilt the exponent instead.
    without_lowest *= (bits & _MANTISSA_MASK) != 0
    below_units = (sizes - without_lowest.view(np.float64)).view(np.uint64)
    below_units -= 1  # A zero wraps round to the largest value, and so does not count.
    least = (below_units.min(axis) + 1).view(np.float64)
    return np.where(least == 0, np.inf, least)


def _measure(values: Array, axis: int, facts: Array) -> None:
    sizes = np.abs(values.astype(np.float64, copy=False))
    np.maximum(facts[LARGEST], sizes.max(axis), out=facts[LARGEST])
    facts[SQUARES] += np.einsum("sij,sij->si" if axis == 2 else "sij,sij->sj", sizes, sizes)
    if values.dtype.kind == "f":
        np.fmin(facts[UNIT], _lowest_bits(sizes, axis), out=facts[UNIT])


def _errors(test: RoundingTest, piece: Piece) -> Array:
    rows, columns = test.rows[:, piece[0], piece[1], None], test.columns[:, piece[0], None, piece[2]]
    return np.asarray(rows[0] * columns[1] + rows[1] * columns[0])


def _nearest_floats(
    residues: Array, basis: Basis, rows: Array, columns: Array, errors: Array | None, info: FloatFormat
) -> tuple[Array, Array]:
    """Return a piece's floats, and a mask of those that their errors leave undecided.

    Estimates settle nearly all. Ties, subnormal numbers and overflows are left to exact arithmetic.
    """
    if joiner := float_limbs.joiner_of(basis):
        scales = np.ldexp(1.0, rows)[:, :, None] * np.ldexp(1.0, columns)[:, None]
        floats, is_certain = joiner.nearest_floats(residues, scales, errors, info)
    else:
        floats, is_certain = np.empty(residues.shape[1:]), np.zeros(residues.shape[1:], bool)
    is_undecided, remaining = ~is_certain, np.flatnonzero(~is_certain)
    if len(remaining):
        floats = floats.astype(np.float64, copy=False)
    for span in spans(len(remaining), _entries(integer_limbs.joining_bytes(basis))):
        matrix, row, column = at = np.unravel_index(remaining[span], floats.shape)
        exponents = rows[matrix, row] + columns[matrix, column]
        some_errors = None if errors is None else errors[at]
        some = residues[:, matrix, row, column]
        floats[at], is_undecided[at] = integer_limbs.decided_floats(some, basis, exponents, some_errors, info)
    return floats, is_undecided


class NumpyConverter:
    estimating_cost = np.inf

    def scratch_bytes(self, basis: Basis, entries: int) -> int:
        tables = 512 * len(basis.primes) * basis.limbs
        entry_bytes = 2 * integer_limbs.joining_bytes(basis) + _MOST_OTHER_BYTES
        return min(entries * entry_bytes, 2 * scratch.fitted(_PIECE_BYTES) + entry_bytes) + tables

    @np.errstate(all="ignore")
    def measure(self, values: Array, axis: int, facts: Array) -> None:
        for piece in _pieces(values.shape, _MEASURING_BYTES):
            _measure(_snapshot(values[piece]), axis, facts[:, *lines_of(piece, axis)])

    @np.errstate(all="ignore")
    def residues(
        self, values: Array, axis: int, powers: Array | None, bits: int, primes: Primes, out: Array, facts: Array | None
    ) -> None:
        are_exact_floats = powers is not None or bits <= _EXACT_BITS
        splitter = float_limbs.splitter_of(primes, bits) if are_exact_floats else None
        entry_bytes = splitter.entry_bytes if splitter else integer_limbs.SPLITTING_BYTES
        for piece in _pieces(values.shape, max(entry_bytes, _MEASURING_BYTES)):
            numbers, lines = _snapshot(values[piece]), lines_of(piece, axis)
            if facts is not None:
                _measure(numbers, axis, facts[:, *lines])
            line_exponents = None if powers is None else np.expand_dims(powers[lines], axis)
            if splitter:
                splitter.write_residues(numbers, line_exponents, out[:, *piece])
            else:
                integer_limbs.write_residues(numbers, line_exponents, bits, primes, out[:, *piece])

    @np.errstate(all="ignore")
    def to_floats(
        self, residues: Array, basis: Basis, exponents: Pair, info: FloatFormat, out: Array, test: RoundingTest | None
    ) -> float:
        joiner, largest = float_limbs.joiner_of(basis), 0.0
        for piece in _pieces(out.shape, joiner.entry_bytes if joiner else integer_limbs.joining_bytes(basis)):
            rows, columns = exponents[0][lines_of(piece, 2)], exponents[1][lines_of(piece, 1)]
            errors = None if test is None else _errors(test, piece)
            floats, is_undecided = _nearest_floats(residues[:, *piece], basis, rows, columns, errors, info)
            out[piece] = floats
            if test is not None:
                test.flags[piece] = is_undecided
            largest = max(largest, float(np.abs(floats).max()))
        return largest

    def to_words(self, residues: Array, basis: Basis, out: Array) -> bool:
        joiner, all_fit = float_limbs.joiner_of(basis), True
        if joiner and basis.range < 1 << 63:
            for piece in _pieces(out.shape, joiner.entry_bytes):
                out.view(np.int64)[piece] = words = joiner.words(residues[:, *piece])
                all_fit &= out.dtype.kind == "i" or int(words.min()) >= 0
        else:
            for piece in _pieces(out.shape, integer_limbs.joining_bytes(basis)):
                all_fit &= integer_limbs.write_words(residues[:, *piece], basis, out[piece])
        return all_fit

    def modulo(self, residues: Array, basis: Basis, modulus: int, out: Array) -> None:
        for piece in _pieces(out.shape, integer_limbs.joining_bytes(basis)):
            integer_limbs.write_modulo(residues[:, *piece], basis, modulus, out[piece])

    def to_limbs(self, residues: Array, basis: Basis) -> Array:
        limbs = np.empty((*residues.shape[1:], basis.limbs), np.uint32)
        for piece in _pieces(residues.shape[1:], integer_limbs.joining_bytes(basis)):
            limbs[piece] = integer_limbs.signed_limbs(residues[:, *piece], basis).T.reshape(limbs[piece].shape)
        return limbs.reshape(-1, basis.limbs)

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
        fractions, exponents = np.frexp(line)
        mantissas, exponents = (fractions * 2.0**53).astype(np.int64), exponents - 53
    lifts = np.maximum(-1074 - exponents, 0)
    return (mantissas >> lifts).astype(object), exponents + lifts
