"""Multiply arrays of `galois.FieldArray`, over any finite field.

An element of GF(p^d) is a polynomial over GF(p), and galois stores its coefficients as the digits
of an integer in base p. So the product is a product of polynomials with matrices mod p for
coefficients, reduced by the field's own irreducible polynomial. Workers never need galois.
"""

import importlib
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Piece
from ..caching import cached
from ..field.elementwise import MODULUS_LIMIT
from ..field.kernels.conversion.basis import Basis
from ..lazy import lazy
from . import crt
from .components import Components, Relation
from .embedding import OperandTypes
from .factor import Factor, readable
from .modular import Modular


@cached
def _powers_of_x(irreducible: int, p: int, degree: int) -> Relation:
    """Return the matrix whose entry (i, e) is the centred coefficient of x^i in x^e reduced, for e up to 2d - 2."""
    lower_terms = [irreducible // p**i % p for i in range(degree)]
    columns = [[1] + [0] * (degree - 1)]
    for _ in range(2 * degree - 2):
        *lower, top = columns[-1]
        times_x = [0, *lower]
        columns.append([(c - top * term) % p for c, term in zip(times_x, lower_terms, strict=True)])
    return tuple(tuple(c - p if c > p // 2 else c for c in row) for row in zip(*columns, strict=True))


class _Digits(Factor):
    def __init__(self, side: int, values: Array, axis: int, private: bool, p: int, degree: int) -> None:
        super().__init__(side, values, axis, private)
        self._p, self.component_count = p, degree
        digit_bytes = sys.getsizeof(p**degree) + 32 if values.dtype == object else values.itemsize
        self.reading_bytes = (degree + 3) * digit_bytes

    def components(self, piece: Piece) -> Sequence[Array]:
        rest, digits = self.values[piece].copy(), []
        for _ in range(self.component_count - 1):
            quotient = rest // self._p
            digits.append(readable(rest - quotient * self._p))
            rest = quotient
        return [*digits, readable(rest)]


class FiniteField(Modular):
    """This kind gives the product in the operands' field. A prime field also takes plain integers as one operand."""

    def __init__(self, types: OperandTypes, dtype: np.dtype[Any], field_class: Any) -> None:
        super().__init__(types, dtype, int(field_class.characteristic))
        self.field_class = field_class
        self._degree = degree = int(field_class.degree)
        self._irreducible = int(field_class.irreducible_poly) if degree > 1 else None
        self._primitive = int(field_class.primitive_element)
        if self._irreducible is not None:
            self.components = Components((degree, degree), _powers_of_x(self._irreducible, self.modulus, degree))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "field_class"}

    @lazy
    def field_class(self) -> Any:
        """Make the galois class again after a pickle, which leaves it out so that loading needs no galois."""
        keywords = {"irreducible_poly": self._irreducible, "primitive_element": self._primitive, "verify": False}
        return importlib.import_module("galois").GF(self.modulus, self._degree, **keywords)

    def factor(self, side: int, values: Array, axis: int, *, private: bool, shifts: Array | None = None) -> Factor:
        if self._degree == 1:
            return super().factor(side, values, axis, private=private)
        return _Digits(side, values, axis, private, self.modulus, self._degree)

    def _largest_integer(self, side: int) -> int:
        return super()._largest_integer(side) if self._degree == 1 else self.modulus - 1

    def write(self, outputs: Array, basis: Basis, out: Array) -> None:
        if self._degree == 1:
            super().write(outputs, basis, out)
            return
        digit = np.empty(out.shape, np.int64 if self.modulus**self._degree < MODULUS_LIMIT else object)
        total = np.zeros_like(digit)
        for residues in outputs[::-1]:
            crt.write_modulo(residues, basis, self.modulus, digit)
            total *= self.modulus
            total += digit
        out[...] = total
