"""Making the product from a c that is wrong in places."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..api.calls import matmul
from ..field.elementwise import MODULUS_LIMIT, Array
from ..operands.door import admit
from ..operands.operand import Operand
from ..operands.output import Output, declared_dtype
from ..operands.views import selected
from ..operands.windows import Shape, Window, cut, largest_shape, shape_of, whole
from .claim import Claim
from .sweep import MOST_WINDOW_ENTRIES, too_little_memory
from .verdict import Verdict

# For each entry of a window: its copy in the result's type, and the temporaries of reducing or narrowing it.
ENTRY_BYTES = 40


def result_type(claim: Claim, dtype: Any, out: Any) -> np.dtype[Any]:
    """Floats keep c's type. Integers get `matmul`'s, or c's where that holds more."""
    asked: np.dtype[Any] | None = declared_dtype(out) if dtype is None else np.dtype(dtype)
    own = claim.c.dtype
    if claim.field_class is not None:
        if dtype is not None:
            raise ValueError("the product of FieldArrays comes back in their field; leave out dtype=")
        return np.dtype(claim.natural_type)
    if claim.is_of_floats:
        kept = own if own.kind in "fc" else claim.natural_type
        kept = np.result_type(kept, np.complex64) if claim.natural_type.kind == "c" else kept
        if asked not in (None, kept):
            raise TypeError(f"the entries of c that are kept are {kept}, so the result must be that too, not {asked}")
        return np.dtype(kept)
    if asked is None:
        holds_more = own.kind == "O" or (own == np.uint64 and (claim.modulus or 0) <= 2**64)
        return own if holds_more else claim.natural_type
    if asked.kind not in "iuO":
        raise TypeError(f"dtype={asked} cannot hold this product; use an integer type or object")
    if claim.modulus is not None and asked.kind != "O" and claim.modulus - 1 > np.iinfo(asked).max:
        raise OverflowError(f"the residues do not fit {asked}; pass dtype=object or a wider type")
    return asked


class Mending:
    """Fills `out` with the product. If it is `in_place`, it holds c already."""

    def __init__(self, claim: Claim, out: Any, dtype: np.dtype[Any], in_place: bool) -> None:
        if not hasattr(out, "__getitem__"):
            raise TypeError("out= must take slicing too, since the repaired product is checked again")
        self._claim = claim
        self._out = out
        self._in_place = in_place
        inputs = [claim.a, claim.b] if in_place else [claim.a, claim.b, claim.c]
        self._output = Output(out, claim.shape, dtype, inputs)
        self._dtype = self._output.dtype.newbyteorder("=")
        self._modulus = claim.modulus
        if claim.field_class is not None and claim.c.field_class is None:
            self._modulus = int(claim.field_class.order)

    def run(self) -> Verdict:
        """Gives the verdict on c as it was."""
        claim = self._claim
        verdict = claim.verdict()
        if not self._in_place or self._modulus is not None:
            self._copy()
        rows, columns = verdict.indices()
        self._recompute(rows, columns)
        # A narrower type may have lost a right entry, which the check then finds.
        if not verdict or not np.can_cast(claim.c.dtype, self._dtype):
            self._check_again()
        self._output.flush()
        return verdict

    def _check_again(self) -> None:
        """A float that is only just wrong may show in its row and not in its column. Such rows are done in full."""
        rows, _ = self._claim.verdict(self._result()).indices()
        if len(rows) == 0:
            return
        self._recompute(rows, np.arange(self._claim.c.shape[1]))
        if not self._claim.verdict(self._result(), rows):
            raise ValueError(
                "the repaired product fails the check: a or b changed during the call, "
                "or out= does not keep what is written to it, or this machine computes wrongly"
            )

    def _result(self) -> Operand:
        return self._claim.as_matrix(admit("c", self._out))

    def _copy(self) -> None:
        c = self._claim.c
        for window in self._windows(whole(c.shape), c, self._claim.budget):
            given = c.read(window)
            values = _fitted(_reduced(given, self._modulus), self._dtype)
            if values is not given or not self._in_place:
                self._write(window, values)
            del given, values

    def _recompute(self, rows: Array, columns: Array) -> None:
        """A quarter of the budget holds a patch, and the rest computes it and then writes it."""
        claim = self._claim
        side = max(1, math.isqrt(claim.budget // 4 // ENTRY_BYTES))
        height = max(side, side * side // max(1, len(columns)))
        width = max(side, side * side // max(1, min(height, len(rows))))
        memory = claim.budget * 3 // 4
        dtype = None if claim.field_class else self._dtype
        for some_rows, some_columns in cut(whole((len(rows), len(columns))), (height, width)):
            a, b = selected(claim.a, 0, rows[some_rows]), selected(claim.b, 1, columns[some_columns])
            patch = np.asarray(matmul(a, b, modulus=claim.modulus, dtype=dtype, memory=memory))
            self._write_patch(rows[some_rows], columns[some_columns], patch, memory)
            del patch

    def _write_patch(self, rows: Array, columns: Array, patch: Array, memory: int) -> None:
        if self._output.array is not None:
            matrix = self._output.array.reshape(self._claim.c.shape)  # only axes of length 1 are new: it is a view
            matrix[np.ix_(rows, columns)] = patch
            return
        around = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
        result = self._result()
        for window in self._windows(around, result, memory):
            own_rows, own_columns = _within(rows, window[0]), _within(columns, window[1])
            if patch[own_rows, own_columns].size:
                values = np.array(result.read(window))
                places = np.ix_(rows[own_rows] - window[0].start, columns[own_columns] - window[1].start)
                values[places] = patch[own_rows, own_columns]
                self._write(window, values)
                del values

    def _write(self, window: Window, values: Array) -> None:
        own = self._claim.without_lost_axes
        self._output.write(own(window), values.reshape(own(shape_of(window))))

    def _windows(self, around: Window, matrix: Operand, memory: int) -> Iterator[Window]:
        """Windows to read from a matrix and write to the output."""

        def needed(shape: Shape) -> int:
            writing = self._output.writing_bytes(self._claim.without_lost_axes(shape))
            return matrix.window_bytes(shape) + math.prod(shape) * ENTRY_BYTES + writing

        chunks = self._output.chunks if len(self._claim.shape) == 2 else None
        most_entries = max(MOST_WINDOW_ENTRIES, math.prod(chunks or ()))

        def fits(shape: Shape) -> bool:
            return math.prod(shape) <= most_entries and needed(shape) <= memory

        shape = largest_shape(matrix.shape, chunks or matrix.chunks, fits)
        if shape is None:
            raise too_little_memory(self._claim.budget, "write to out=", 2 * needed((1, 1)))
        return cut(around, shape)


def _within(ascending: Array, span: slice) -> slice:
    first, last = np.searchsorted(ascending, [span.start, span.stop])
    return slice(int(first), int(last))


def _reduced(values: Array, modulus: int | None) -> Array:
    if modulus is None or (values.min() >= 0 and int(values.max()) < modulus):
        return values
    fits_int64 = modulus < MODULUS_LIMIT and np.can_cast(values.dtype, np.int64)
    return np.asarray(values.astype(np.int64 if fits_int64 else object) % modulus)


def _fitted(values: Array, dtype: np.dtype[Any]) -> Array:
    """In another type. Integers that it cannot hold become 0."""
    if values.dtype == bool:
        values = values.astype(np.uint8)
    if dtype.kind in "iu" and not np.can_cast(values.dtype, dtype):
        limits = np.iinfo(dtype)
        values = np.where((limits.min <= values) & (values <= limits.max), values, 0)
    return values.astype(dtype, copy=False)
