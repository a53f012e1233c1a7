"""Recover integers from their residues by the Chinese remainder theorem, in any type that is wanted.

Residues are (primes, stack, rows, columns), and each `out` is (stack, rows, columns) in any layout.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..field.kernels.conversion import current_converter
from ..field.kernels.conversion.basis import MOST_DIGITS, Basis

WORD = 1 << 64
USE_OBJECTS = "for Python integers, pass dtype=object and no out="


def overflow(dtype: np.dtype[Any]) -> OverflowError:
    return OverflowError(f"an entry of the result does not fit {dtype.name}; {USE_OBJECTS}")


def check_range(least: int, most: int, dtype: np.dtype[Any]) -> None:
    if dtype.kind != "O" and (least < np.iinfo(dtype).min or most > np.iinfo(dtype).max):
        raise overflow(dtype)


def to_objects(residues: Array, basis: Basis) -> Array:
    shape = residues.shape[1:]
    if basis.digits > MOST_DIGITS:
        total: Any = basis.range // 2
        for lane, p in zip(residues, basis.primes, strict=True):
            total = total + lane.astype(object) * basis.idempotent(p)
        return np.asarray(total % basis.range - basis.range // 2)
    if basis.limbs <= 2:
        current_converter().to_words(residues, basis, words := np.empty(shape, np.int64))
        return words.astype(object)
    limbs = current_converter().to_limbs(residues, basis)
    raw, step = limbs.astype("<u4", copy=False).tobytes(), 4 * basis.limbs
    values = (int.from_bytes(raw[at : at + step], "little", signed=True) for at in range(0, len(raw), step))
    return np.fromiter(values, object, len(limbs)).reshape(shape)


def write_integers(residues: Array, basis: Basis, out: Array) -> None:
    if out.dtype == object or basis.digits > MOST_DIGITS:
        values = to_objects(residues, basis)
    else:
        word = np.dtype(np.uint64 if out.dtype.kind == "u" else np.int64)
        values = out if out.dtype == word else np.empty(out.shape, word)
        if not current_converter().to_words(residues, basis, values):
            raise overflow(out.dtype)
    if values is not out:
        if out.dtype != object:
            check_range(int(values.min()), int(values.max()), out.dtype)
        out[...] = values


def write_modulo(residues: Array, basis: Basis, modulus: int, out: Array) -> None:
    """Write the integers with these residues to `out`, mod any number whose residues `out` can hold."""
    if basis.primes == (modulus,):
        out[...] = residues[0]
    elif modulus > WORD or basis.digits > MOST_DIGITS:
        out[...] = to_objects(residues, basis) % modulus
    elif out.dtype in (np.int64, np.uint64):
        current_converter().modulo(residues, basis, modulus, out.view(np.uint64))
    else:
        current_converter().modulo(residues, basis, modulus, words := np.empty(out.shape, np.uint64))
        out[...] = words
