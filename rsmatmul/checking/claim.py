"""The claim that c is a @ b: what kind of number it is about, and where it fails."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import byte_count, shown, whole_number
from ..display.words import size
from ..field.elementwise import Array
from ..field.machine.memory import free_memory
from ..numbers.kinds import kind_of
from ..operands.door import admit, admit_pair
from ..operands.labels import ordered_like
from ..operands.operand import Operand
from ..operands.views import part, selected, with_axis
from ..operands.windows import Shape, cut, whole
from . import exact
from .floats import FloatProbe, FloatType, NoTolerance, magnitude, of_magnitudes
from .sweep import Probe, Sweep
from .verdict import Verdict

EVERYTHING = slice(None)


class Claim:
    """Its `a`, `b` and `c` are matrices: a vector a is one row, and a vector b is one column."""

    def __init__(self, a: Any, b: Any, c: Any, modulus: Any, memory: Any) -> None:
        self.modulus = None if modulus is None else whole_number("modulus", modulus, least=2)
        self._memory = None if memory is None else byte_count("memory", memory)
        #: The bytes to work in.
        self.budget = self._memory or free_memory() // 2
        left, right = admit_pair(a, b)
        given = admit("c", c)
        self.shape = _result_shape(left, right, given)
        self._lost_axes = [axis for axis, factor in enumerate((left, right)) if factor.ndim == 1]
        aligned = _aligned(left, right, given)
        self.is_c_reordered = aligned is not given
        left, right = replace(left, labels=None), replace(right, labels=None)  # they have done their work
        self.a = with_axis(left, 0) if left.ndim == 1 else left
        self.b = with_axis(right, 1) if right.ndim == 1 else right
        self.c = self.as_matrix(aligned)
        #: The type that `matmul` would give.
        self.natural_type = kind_of(left, right, modulus=self.modulus, precision=None, dtype=None).dtype
        self.field_class = left.field_class or right.field_class
        self._probe, self._arithmetic = self._choose_probe()

    @property
    def is_of_floats(self) -> bool:
        return isinstance(self._probe, FloatProbe)

    def reserve(self, result_bytes: int) -> None:
        """Leave room for a result in memory."""
        room = self._memory or free_memory()
        if result_bytes >= room:
            raise MemoryError(
                f"the result takes {size(result_bytes)}, but there is room for {size(room)}; "
                "pass out= a memory map or a Zarr array, or out=c to repair it in place"
            )
        self.budget = room - result_bytes if self._memory else (room - result_bytes) // 2
        self._probe, _ = self._choose_probe()

    def as_matrix(self, result: Operand) -> Operand:
        """An operand of the result's shape, with the axes that vectors lose."""
        for axis in self._lost_axes:
            result = with_axis(result, axis)
        return result

    def without_lost_axes(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        """A shape or a window of the matrix c, for the result as the caller has it."""
        return tuple(item for axis, item in enumerate(by_axis) if axis not in self._lost_axes)

    def verdict(self, c: Operand | None = None, rows: Array | None = None) -> Verdict:
        """On the claim, or on another matrix `c` of the same kind of number, or on only some of its rows."""
        a, c = self.a, c or self.c
        if rows is not None:
            a, c = selected(a, 0, rows), selected(c, 0, rows)
        wrong_rows, scales = self._wrong_rows(a, self.b, c)
        wrong_columns = wrong_rows
        if len(wrong_rows):
            a, c = selected(a, 0, wrong_rows), selected(c, 0, wrong_rows)
            wrong_columns, _ = self._wrong_rows(self.b.transposed(), a.transposed(), c.transposed())
            # Floats that are all slightly off can pass in each column, and yet fail together in a row.
            wrong_columns = wrong_columns if len(wrong_columns) else np.arange(c.shape[1])
        return Verdict(wrong_rows, wrong_columns, self._arithmetic, scales)

    def refuse_overflow(self, wrong_rows: Array) -> None:
        """An infinity or NaN in c is no fault of the computer's where a conventional product can overflow."""
        probe = self._probe
        if not isinstance(probe, FloatProbe):
            return
        place = self._first_not_finite(selected(self.c, 0, wrong_rows))
        if place is None:
            return
        i, j = int(wrong_rows[place[0]]), place[1]
        sweep = self._sweep()
        total = largest = 0.0
        row, column = part(self.a, (slice(i, i + 1), EVERYTHING)), part(self.b, (EVERYTHING, slice(j, j + 1)))
        for row_band, column_band in sweep.bands(row, column):
            x, y = magnitude(row_band.read_all()), magnitude(column_band.read_all())
            total += of_magnitudes(x, y).item()
            largest = max(largest, x.max(), y.max())
        if max(largest, total * (1 + probe.growth(self.a.shape[1]))) >= probe.float_type.largest:
            raise OverflowError(
                f"c{list(self.without_lost_axes((i, j)))} is not finite, and its terms can overflow "
                f"{probe.float_type.name}, so it is neither right nor a fault; use a wider type, or repair"
            )

    def _choose_probe(self) -> tuple[Probe, str]:
        types = [self.a.dtype, self.b.dtype, self.c.dtype]
        field_class = self.field_class
        is_extension = field_class is not None and field_class.degree > 1
        if self.c.field_class is not field_class and (self.c.field_class or is_extension):
            over = "no FieldArrays" if field_class is None else f"over {field_class.name}"
            raise TypeError(f"a and b are {over}, so c must be of the same kind")
        if (field_class or self.modulus) and self.c.dtype.kind in "fc":
            raise TypeError(f"arithmetic with a modulus needs integers, but c is {self.c.dtype}; convert it")
        if field_class is not None:
            return exact.for_field(field_class, self.budget), f"exact, in {field_class.name}"
        if self.modulus is not None:
            return exact.for_modulus(self.modulus, self.budget), f"exact, mod {shown(self.modulus)}"
        if self.c.dtype.kind in "fc":
            float_type = FloatType.of(self.c.dtype, self.c.narrow_type)
        elif self.natural_type.kind in "fc":
            float_type = FloatType.of(self.natural_type)
        else:
            return exact.for_integers(types), "exact, in the integers"
        is_complex = any(dtype.kind == "c" for dtype in types)
        probe = FloatProbe(float_type, is_complex, self.c.shape[1], self.budget)
        return probe, f"{float_type.name}, summed in any order"

    def _sweep(self) -> Sweep:
        longest_side = max(*self.a.shape, *self.b.shape)
        return Sweep(self._probe, self.budget, longest_side)

    def _wrong_rows(self, a: Operand, b: Operand, c: Operand) -> tuple[Array, tuple[Array, Array] | None]:
        """Their indices, and for floats the scales of what is caught. Each tile has a test of its own."""
        sweep = self._sweep()
        wrong = np.zeros(c.shape[0], bool)
        scales = _no_scales(c.shape) if self.is_of_floats else None
        for rows, columns in cut(whole(c.shape), (sweep.lines, sweep.lines)):
            tile = part(a, (rows, EVERYTHING)), part(b, (EVERYTHING, columns)), part(c, (rows, columns))
            try:
                findings = self._probe.wrong_rows(*tile, sweep)
            except NoTolerance:
                raise self._why_no_tolerance() from None
            wrong[rows] |= findings.wrong
            if scales is not None and findings.scales is not None:
                for so_far, span, found in zip(scales, (rows, columns), findings.scales, strict=True):
                    so_far[span] = np.maximum(so_far[span], found)
        return np.flatnonzero(wrong), scales

    def _why_no_tolerance(self) -> Exception:
        for factor, own_axis in ((self.a, 0), (self.b, 1)):
            place = self._first_not_finite(factor)
            if place is not None:
                position = [place[1 - own_axis]] if own_axis in self._lost_axes else list(place)
                return ValueError(f"{factor.name}{position} is not finite, so the product cannot be checked")
        return OverflowError("the terms of a @ b are far too large for any type of float")

    def _first_not_finite(self, matrix: Operand) -> tuple[int, int] | None:
        if matrix.dtype.kind not in "fc":
            return None
        sweep = self._sweep()
        for rows, columns in sweep.windows(matrix):
            values = matrix.read((rows, columns))
            height = max(1, sweep.lines // values.shape[1])
            for piece in cut(whole(values.shape), (height, sweep.lines)):
                finite = np.isfinite(values[piece])
                if not finite.all():
                    i, j = divmod(int(finite.argmin()), finite.shape[1])
                    return rows.start + piece[0].start + i, columns.start + piece[1].start + j
            del values
        return None


def _no_scales(shape: Shape) -> tuple[Array, Array]:
    # These are logarithms below 2^12, which float32 holds to 0.02%: well within the probe's margin.
    rows, columns = shape
    return np.full(rows, -math.inf, np.float32), np.full(columns, -math.inf, np.float32)


def _result_shape(a: Operand, b: Operand, c: Operand) -> Shape:
    for factor in (a, b):
        if factor.ndim not in (1, 2):
            advice = "; take the matrices of a stack one at a time" if factor.ndim else ""
            raise ValueError(f"{factor.name} must be a matrix or a vector, not of shape {factor.shape}{advice}")
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} of a and b have different inner dimensions")
    shape = (*a.shape[:-1], *b.shape[1:])
    if c.shape != shape:
        raise ValueError(f"c has the shape {c.shape}, but a @ b has {shape}")
    return shape


def _aligned(a: Operand, b: Operand, c: Operand) -> Operand:
    """c with its rows in the order of a's labels, and its columns in the order of b's."""
    if a.ndim == 2:
        c = ordered_like(a, 0, c, 0)
    if b.ndim == 2:
        c = ordered_like(b, 1, c, c.ndim - 1)
    return c
