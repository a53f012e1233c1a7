"""`galois.FieldArray` in and out, over any finite field.

An element of GF(p^d) is a polynomial over GF(p), and galois stores its coefficients as the digits
of an integer in base p. So the product is a product of polynomials with matrices mod p for
coefficients, reduced by the field's own irreducible polynomial. Workers never need galois.
"""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np

from ..field.elementwise import MODULUS_LIMIT, Array
from .embedding import Embedding, Factor
from .integers import Reduced
from .remainders import Remainders
from .whole import Whole


def field_class(data: object) -> Any:
    """The FieldArray subclass of an operand, or None. Whoever has one has imported galois."""
    galois = sys.modules.get("galois")
    return type(data) if galois is not None and isinstance(data, galois.FieldArray) else None


def _digits(factor: Factor, p: int, degree: int) -> list[Whole]:
    rest, parts = factor.values, []
    for _ in range(degree - 1):
        quotient = rest // p
        parts.append(rest - quotient * p)
        rest = quotient
    return [Reduced(part, factor.axis, p) for part in (*parts, rest)]


def _powers_of_x(irreducible: list[int], p: int) -> list[list[int]]:
    """Entry (i, e) is the coefficient of x^i in x^e, reduced and centred, for e up to 2d - 2."""
    degree = len(irreducible) - 1
    columns = [[1] + [0] * (degree - 1)]
    for _ in range(2 * degree - 2):
        *lower, top = columns[-1]
        columns.append([(shifted - top * c) % p for shifted, c in zip([0, *lower], irreducible, strict=False)])
    return [[c - p if c > p // 2 else c for c in row] for row in zip(*columns, strict=True)]


class FiniteField(Embedding):
    """The product in the operands' field. A prime field also takes plain integers as one operand."""

    modulus: int

    def __init__(self, a: Factor, b: Factor, modulus: int | None) -> None:
        self._field = field = a.field_class or b.field_class
        self.modulus, degree = int(field.characteristic), int(field.degree)
        for factor in (a, b):
            if factor.field_class is not field and (factor.field_class or degree > 1):
                raise TypeError(f"a and b must be over the same field, but {factor.name} is not over {field.name}")
        if modulus is not None and (modulus != self.modulus or degree > 1):
            raise ValueError(f"modulus={modulus} contradicts the operands' field, {field.name}; leave it out")
        self.left, self.right = (x.remember(field, partial(_digits, x, self.modulus, degree)) for x in (a, b))
        if degree > 1:
            self.relation = _powers_of_x([int(c) for c in field.irreducible_poly.coeffs[::-1]], self.modulus)
        self._dtype = (a if a.field_class else b).values.dtype

    def finish(self, outputs: list[Remainders]) -> Array:
        kind = np.int64 if self._field.order < MODULUS_LIMIT else object
        values = outputs[-1].modulo(self.modulus).astype(kind, copy=False)
        for digit in reversed(outputs[:-1]):
            values *= self.modulus
            values += digit.modulo(self.modulus).astype(kind, copy=False)
        result: Array = self._field(values, dtype=self._dtype)
        return result
