"""Set up the equation c = a @ b: its shapes, its kind of number, and the row test for that."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..arguments import byte_count, shown, whole_number
from ..arrays import Array
from ..display.words import size
from ..engine.shapes import product_shapes
from ..float_formats import BFLOAT16, FloatFormat
from ..lazy import lazy
from ..numbers.kinds import kind_of
from ..operands.labels import aligned, refuse_other_order_of_out
from ..operands.operand import Operand
from ..operands.validation import as_operand, as_operands
from ..operands.views import selected, subarray, with_axis
from ..runtime.memory import free_memory
from . import exact_numbers
from .screen import Screen
from .thin_products import RowTest, ThinMultiplier
from .tolerance import Tolerance


class MatrixTriple(NamedTuple):
    a: Operand
    b: Operand
    c: Operand

    def tile(self, rows: slice, columns: slice) -> MatrixTriple:
        a, b = subarray(self.a, (rows, slice(None))), subarray(self.b, (slice(None), columns))
        return MatrixTriple(a, b, subarray(self.c, (rows, columns)))

    def crossing(self, rows: Array, columns: Array) -> MatrixTriple:
        """Return the same for any rows and columns."""
        c = selected(selected(self.c, 0, rows), 1, columns)
        return MatrixTriple(selected(self.a, 0, rows), selected(self.b, 1, columns), c)


class Equation:
    """An equation holds `a`, `b` and `c` as matrices or stacks: a vector a is one row, and a vector b one column."""

    def __init__(self, a: Any, b: Any, c: Any, modulus: Any, memory: Any, out: Any = None) -> None:
        self.modulus = None if modulus is None else whole_number("modulus", modulus, least=2)
        self._memory = None if memory is None else byte_count("memory", memory)
        #: The call works in this many bytes.
        self.budget = self._memory or free_memory() // 2
        (left, right), given = as_operands(a, b), as_operand("c", c)
        if left.ndim and right.ndim and left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
            raise ValueError(f"the shapes {left.shape} and {right.shape} of a and b have different inner dimensions")
        self.shapes = product_shapes(left.shape, right.shape)
        self.shape, self.stack = self.shapes.result.shape, self.shapes.result.stack
        if given.shape != self.shape:
            raise ValueError(f"c has the shape {given.shape}, but a @ b has {self.shape}")
        self._vector_axes = [len(self.stack) + axis for axis, factor in enumerate((left, right)) if factor.ndim == 1]
        result = aligned(given, left, right)
        refuse_other_order_of_out(out, left, right, result)
        left, right = replace(left, labels=None), replace(right, labels=None)  # The labels are needed no more.
        self.a = with_axis(left, 0) if left.ndim == 1 else left
        self.b = with_axis(right, 1) if right.ndim == 1 else right
        self.c = self.as_matrices(result)
        #: `matmul` would give this type.
        self.natural_type = kind_of(left.form, right.form, self.modulus).dtype
        self.field_class = left.field_class or right.field_class
        self.row_test, self.arithmetic = self._choose_row_test()
        self.is_of_floats = isinstance(self.row_test, Screen)

    @lazy
    def multiplier(self) -> ThinMultiplier:
        """Return what multiplies within the budget. Any `reserve` comes before its first use."""
        return ThinMultiplier(self.row_test, self.budget, longest_side=max(*self.a.shape[-2:], self.b.shape[-1]))

    def reserve(self, result_bytes: int) -> None:
        available = self._memory or free_memory()
        if result_bytes >= available:
            cause = f"the result takes {size(result_bytes)}, but there is room for {size(available)}"
            raise MemoryError(f"{cause}; pass out= a memory map or a Zarr array, or out=c to repair it in place")
        self.budget = available - result_bytes if self._memory else (available - result_bytes) // 2
        self.row_test, _ = self._choose_row_test()

    def index(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.stack)))

    def as_matrices(self, result: Operand) -> Operand:
        """Return an operand of the result's shape with the axes that vectors lack."""
        return reduce(with_axis, self._vector_axes, result)

    def without_vector_axes(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        """Turn a shape or a window of `c` into one of the result as the caller has it."""
        return tuple(item for axis, item in enumerate(by_axis) if axis not in self._vector_axes)

    def _choose_row_test(self) -> tuple[RowTest, str]:
        types, field_class = [self.a.dtype, self.b.dtype, self.c.dtype], self.field_class
        is_extension = field_class is not None and field_class.degree > 1
        if self.c.field_class is not field_class and (self.c.field_class or is_extension):
            over = "no FieldArrays" if field_class is None else f"over {field_class.name}"
            raise TypeError(f"a and b are {over}, so c must be of the same kind")
        if (field_class or self.modulus) and self.c.dtype.kind in "fc":
            raise TypeError(f"arithmetic with a modulus needs integers, but c is {self.c.dtype}; convert it")
        if field_class is not None:
            return exact_numbers.for_field(field_class, self.budget), f"exact, in {field_class.name}"
        if self.modulus is not None:
            return exact_numbers.for_modulus(self.modulus, self.budget), f"exact, mod {shown(self.modulus)}"
        if self.c.dtype.kind not in "fc" and self.natural_type.kind not in "fc":
            return exact_numbers.for_integers(types), "exact, in the integers"
        if self.c.narrow_type not in (None, BFLOAT16.name):
            raise TypeError(f"c is {self.c.narrow_type}, whose rounding errors are too large for any check")
        result = FloatFormat.of(self.c.dtype if self.c.dtype.kind in "fc" else self.natural_type)
        is_complex = any(dtype.kind == "c" for dtype in types)
        tolerance = Tolerance(BFLOAT16 if self.c.narrow_type else result, (self.a, self.b), is_complex)
        return Screen(tolerance, self.c.shape[-1], self.budget), str(tolerance)
