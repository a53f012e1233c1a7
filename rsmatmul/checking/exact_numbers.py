"""These row tests are for exact numbers. Each misses a wrong row with a chance of at most 2^-64, however it is wrong.

Let d be a row of c - a b with an entry d_j that is not zero. Fix all of v but v_j, which is drawn from s numbers
whose differences can be inverted. Then at most one of them makes d v zero, so t columns all miss with a chance s^-t.
"""

import math
import secrets
import sys
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..api.calls import matmul
from ..arrays import Array, Shape
from ..field.elementwise import MODULUS_LIMIT
from ..field.entropy import uniform_residues
from ..field.field import Field
from ..field.lanes import Lanes
from ..field.primes import is_prime
from ..operands.operand import Operand
from ..runtime import threads
from .thin_products import RowTest, ThinMultiplier, is_column_major

MISS_BITS = 64
# This many thin arrays are alive at once: v, b v, both sides of the equation, and the temporaries of a sum.
THIN_COPIES = 8


def for_integers(types: Sequence[np.dtype[Any]]) -> RowTest:
    """Return a test mod random primes. A fixed prime would miss every error that is a multiple of it.

    There are more than 2^55 primes between 2^61 and 2^62, and an error of B bits has fewer than B / 61 of them as
    factors. So one prime and one column miss with a chance below B / 2^60 + 2^-61. With 64-bit entries and fewer than
    2^63 terms, B is below 2^8, and two primes give 2^-102. Three give 2^-66 for errors of up to 2^38 bits, or 32 GB.
    """
    primes = [_random_prime() for _ in range(3 if np.dtype(object) in types else 2)]
    return _SmallModuliTest(primes, choices=min(primes), columns=1)


def for_modulus(modulus: int, memory: int) -> RowTest:
    """Return a test mod a number. It draws from below the least prime factor, where differences can be inverted."""
    is_field = modulus < MODULUS_LIMIT and is_prime(modulus)
    choices = modulus if is_field else next((factor for factor in range(2, 2**16) if modulus % factor == 0), 2**16)
    if modulus < MODULUS_LIMIT:
        return _SmallModuliTest([modulus], choices, _columns_for(choices))
    return _MatmulRowTest(choices, modulus, memory, None)


def for_field(field_class: Any, memory: int) -> RowTest:
    if field_class.degree == 1:
        return for_modulus(int(field_class.order), memory)
    return _MatmulRowTest(min(int(field_class.order), 2**62), int(field_class.order), memory, field_class)


def _random_prime() -> int:
    while True:
        candidate = 2**61 + 2 * secrets.randbits(60) + 1
        if is_prime(candidate):
            return candidate


def _columns_for(choices: int) -> int:
    return next(columns for columns in range(1, MISS_BITS + 1) if choices**columns >= 2**MISS_BITS)


class ExactRowTest(RowTest):
    def __init__(self, choices: int, thin_shape: Shape, dtype: np.dtype[Any], number_bytes: int) -> None:
        self._choices, self._thin_shape, self._dtype = choices, thin_shape, dtype
        self.line_bytes = THIN_COPIES * math.prod(thin_shape) * number_bytes

    @abstractmethod
    def _multiply(self, values: Array, thin: Array) -> Array: ...

    @abstractmethod
    def _add(self, x: Array, y: Array) -> Array: ...

    def wrong_rows(self, a: Operand, b: Operand, c: Operand, multiplier: ThinMultiplier) -> Array:
        """Test one tile c, whose sides are at most `multiplier.lines` long, against its rows a and columns b."""

        times = partial(multiplier.times, multiply=self._multiply, add=self._add)
        shape = c.shape[1], *self._thin_shape
        v = uniform_residues([self._choices], math.prod(shape)).reshape(shape).astype(self._dtype)
        claimed = times(c, v)
        true = np.zeros_like(claimed)
        for a_terms, b_terms in multiplier.term_spans(a, b):
            true = self._add(true, times(a_terms, times(b_terms, v)))
        return np.asarray((claimed != true).reshape(len(true), -1).any(axis=1))


class _SmallModuliTest(ExactRowTest):
    """This test works on the kernels, mod numbers below 2^63. A thin array has the axes line, modulus and column."""

    def __init__(self, moduli: Sequence[int], choices: int, columns: int) -> None:
        super().__init__(choices, (len(moduli), columns), np.dtype(np.int64), 8)
        self._fields, self._lanes, self._columns = [Field(modulus) for modulus in moduli], Lanes(moduli[:1]), columns

    def piece_bytes(self, shape: Shape) -> int:
        rows, terms = shape
        with threads.limited(1):
            upright = self._lanes.scratch_bytes(rows, terms, self._columns, blocks=2)
            transposed = self._lanes.scratch_bytes(self._columns, terms, rows, blocks=2)
        # Each entry takes a contiguous copy and its residue, which for Python integers is first an object too.
        return max(upright, transposed) + 56 * rows * terms + (rows + terms) * self.line_bytes // 2

    def _multiply(self, values: Array, thin: Array) -> Array:
        product = np.empty((len(values), *self._thin_shape), np.int64)
        with threads.limited(1):
            for index, field in enumerate(self._fields):
                own = thin[:, index]
                if is_column_major(values):  # Transposing the piece would cost more than multiplying it.
                    product[:, index] = field.matmul(own.T.astype(field.dtype, "C"), field.reduce(values.T)).T
                else:
                    product[:, index] = field.matmul(field.reduce(values), own.astype(field.dtype, "C"))
        return product

    def _add(self, x: Array, y: Array) -> Array:
        return np.stack([field.add(x[:, index], y[:, index]) for index, field in enumerate(self._fields)], axis=1)


class _MatmulRowTest(ExactRowTest):
    """This test has `matmul` multiply numbers that no kernel takes. That has a fixed cost, so pieces are large."""

    piece_entries = 2**22

    def __init__(self, choices: int, order: int, memory: int, field_class: Any) -> None:
        is_small = order < MODULUS_LIMIT
        number_bytes = 8 if is_small else 8 + sys.getsizeof(order)
        super().__init__(choices, (_columns_for(choices),), np.dtype(np.int64 if is_small else object), number_bytes)
        self._memory, self._order, self._field = memory // 4, order, field_class

    def piece_bytes(self, shape: Shape) -> int:
        return self._memory + 16 * math.prod(shape) + sum(shape) * self.line_bytes // 2

    def _multiply(self, values: Array, thin: Array) -> Array:
        multiply = partial(matmul, split=(1, 1), workers=1, memory=self._memory)
        if self._field is None:
            return np.asarray(multiply(values, thin, modulus=self._order, dtype=object))
        return np.asarray(multiply(self._field(values), self._field(thin)), self._dtype)

    def _add(self, x: Array, y: Array) -> Array:
        return np.asarray(self._field(x) + self._field(y) if self._field else (x + y) % self._order, self._dtype)
