"""Exact integers, and integers mod any number."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..codes.operation import Window
from ..field.elementwise import MODULUS_LIMIT, Array
from ..field.field import Field
from ..lazy import lazy
from .embedding import Embedding, Factor
from .remainders import Remainders
from .whole import MachineIntegers, Whole, whole


def integer_part(factor: Factor) -> Whole:
    """An integer operand as it is."""
    return factor.remember("integers", lambda: whole(factor.values, factor.axis))


def _overflow(dtype: np.dtype[Any]) -> OverflowError:
    return OverflowError(f"an entry of the result does not fit {dtype.name}; pass dtype=object for Python integers")


def as_dtype(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert integers, but never wrap."""
    if dtype.kind != "O" and dtype != values.dtype and values.size:
        limits = np.iinfo(dtype)
        if int(values.min()) < limits.min or int(values.max()) > limits.max:
            raise _overflow(dtype)
    return values.astype(dtype, copy=False)


class Integers(Embedding):
    """The product over the integers."""

    def __init__(self, a: Factor, b: Factor, dtype: np.dtype[Any]) -> None:
        self.left, self.right, self._dtype = [integer_part(a)], [integer_part(b)], dtype
        x, y = self.left[0], self.right[0]
        may_overflow = dtype.kind != "O" and self.bound > np.iinfo(dtype).max
        if may_overflow and a.axis != b.axis and isinstance(x, MachineIntegers) and isinstance(y, MachineIntegers):
            # The entry of the longest row and column is the likeliest to overflow, and cheap to try.
            row, column = x.values[x.line_squares.argmax()], y.values[:, y.line_squares.argmax()]
            as_dtype(np.array([row.astype(object) @ column.astype(object)], object), dtype)

    def finish(self, outputs: list[Remainders]) -> Array:
        values = outputs[0].to_objects() if self._dtype.kind == "O" else outputs[0].to_int64()
        if values is None and self._dtype != np.uint64:
            raise _overflow(self._dtype)
        return as_dtype(outputs[0].to_objects() if values is None else values, self._dtype)


class Reduced:
    """An operand mod m. Over GF(m) itself it is read directly; else it is first made as small as can be."""

    def __init__(self, values: Array, axis: int, modulus: int) -> None:
        self._values, self._axis, self._modulus = values, axis, modulus

    @lazy
    def _smallest(self) -> Whole:
        values, modulus = self._values, self._modulus
        if values.dtype == object:
            values = values % modulus
        elif values.size and max(-int(values.min()), int(values.max())) > modulus // 2 and modulus < MODULUS_LIMIT:
            values = Field(modulus).reduce(values, np.empty(values.shape, np.int64))
        else:
            return whole(values, self._axis)
        return whole(np.where(values > modulus // 2, values - modulus, values), self._axis)

    @property
    def norm(self) -> int:
        return self._smallest.norm

    def residues(self, field: Field, window: Window, out: Array) -> None:
        if field.p == self._modulus:
            field.reduce(self._values[window], out)
        else:
            self._smallest.residues(field, window, out)


class Modular(Embedding):
    """The product mod a number. Unless the job can run over that field, it goes through the integers."""

    modulus: int

    def __init__(self, a: Factor, b: Factor, modulus: int, dtype: np.dtype[Any]) -> None:
        if dtype.kind != "O" and modulus - 1 > np.iinfo(dtype).max:
            raise OverflowError(f"residues mod {modulus} do not fit {dtype.name}; pass dtype=object or a wider type")
        self.modulus, self._dtype = modulus, dtype
        self.left, self.right = (
            [x.remember(("mod", modulus), partial(Reduced, x.values, x.axis, modulus))] for x in (a, b)
        )

    def finish(self, outputs: list[Remainders]) -> Array:
        return outputs[0].modulo(self.modulus).astype(self._dtype, copy=False)
