"""Making the product from a c that is wrong in places."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..api.calls import matmul
from ..arrays import Array, Shape, Slices, full_slices, largest_shape, shape_of, split_by_chunks
from ..errors import reworded_advice
from ..field.elementwise import MODULUS_LIMIT
from ..numbers.floats import TooWide
from ..numbers.scaling import ALL_BITS
from ..operands.operand import Operand
from ..operands.output import Output, declared_dtype
from ..operands.validation import admit
from ..operands.views import selected
from .claim import Claim, Triple
from .examination import Examination, rows_by_matrix
from .sweep import MOST_WINDOW_ENTRIES, too_little_memory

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


def patches(
    claim: Claim, triple: Triple, rows: Array, columns: Array, dtype: np.dtype[Any], most_entries: float = math.inf
) -> Iterator[tuple[Array, Array, Array]]:
    """The exact product where these rows and columns cross, a few of each at a time and with those indices.

    A quarter of the budget holds a patch, and the rest computes it.
    """
    side = max(1, math.isqrt(int(min(claim.budget // 4 // ENTRY_BYTES, most_entries))))
    height = max(side, side * side // max(1, len(columns)))
    width = max(side, side * side // max(1, min(height, len(rows))))
    keywords = {
        "modulus": claim.modulus,
        "dtype": None if claim.field_class else dtype,
        "memory": claim.budget * 3 // 4,
    }
    for some_rows, some_columns in split_by_chunks(full_slices((len(rows), len(columns))), (height, width)):
        a, b = selected(triple.a, 0, rows[some_rows]), selected(triple.b, 1, columns[some_columns])
        yield rows[some_rows], columns[some_columns], _exact_product(a, b, keywords)


def _exact_product(a: Operand, b: Operand, keywords: dict[str, Any]) -> Array:
    """`matmul`, without the advice of its errors where that names keywords which the caller does not have."""
    try:
        with reworded_advice({"widen dtype=": "pass c in a wider type"}):
            try:
                return np.asarray(matmul(a, b, **keywords))
            except TooWide:  # this precision cuts nothing off any float, and has a higher limit
                return np.asarray(matmul(a, b, precision=ALL_BITS, **keywords))
    except MemoryError as error:
        raise MemoryError("there is too little memory to compute entries of a @ b again; raise memory=") from error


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

    def run(self) -> Examination:
        """Write the repaired product to `out`, and return the examination of the original c."""
        claim = self._claim
        examination = Examination(claim)
        if self._in_place:
            self._output.keep(full_slices(claim.shape), claim.budget // 2)
        if not self._in_place or self._modulus is not None:
            self._copy()
        is_recomputed = np.zeros_like(examination.failing)  # for each matrix and row, in all its columns
        for number, rows, columns in examination.crossings():
            self._recompute(examination, number, rows, columns)
            is_recomputed[number, rows] = len(columns) == claim.c.shape[-1]
        self._output.finish(claim.budget // 2)
        # A narrower type may have lost a right entry, which the check then finds.
        if examination.failing.any() or not np.can_cast(claim.c.dtype, self._dtype):
            self._check_again(is_recomputed)
        return examination

    def _check_again(self, is_recomputed: Array) -> None:
        """A float that is only just wrong may show in its row and not in its column. Such rows are done in full."""
        claim = self._claim
        examination = Examination(claim, self._result())
        left_over = examination.wrong | (examination.failing & ~is_recomputed)
        if not left_over.any():
            return
        for number, rows in rows_by_matrix(left_over):
            self._recompute(examination, number, rows, np.arange(claim.c.shape[-1]))
        self._output.finish(claim.budget // 2)
        if (Examination(claim, self._result()).wrong & left_over).any():
            raise ValueError(
                "the repaired product fails the check: a or b changed during the call, or this machine computes wrongly"
            )

    def _result(self) -> Operand:
        return self._claim.as_matrices(admit("c", self._out))

    def _copy(self) -> None:
        c = self._claim.c
        write = self._output.rewrite if self._in_place else self._output.write
        for window in self._windows(full_slices(c.shape), c, self._claim.budget):
            given = c.read(window)
            values = _fitted(_reduced(given, self._modulus), self._dtype)
            if values is not given or not self._in_place:
                write(*self._for_output(window, values))
            del given, values

    def _recompute(self, examination: Examination, number: int, rows: Array, columns: Array) -> None:
        for patch in patches(self._claim, examination.triple(number), rows, columns, self._dtype):
            self._write_patch(self._claim.index(number), *patch)
            del patch

    def _write_patch(self, index: tuple[int, ...], rows: Array, columns: Array, patch: Array) -> None:
        if self._output.array is not None:
            matrices = self._output.array.reshape(self._claim.c.shape)  # only axes of length 1 are new: it is a view
            matrices[index][np.ix_(rows, columns)] = patch
            return
        corners = *((position, position) for position in index), (rows[0], rows[-1]), (columns[0], columns[-1])
        around = tuple(slice(int(first), int(last) + 1) for first, last in corners)
        result = self._result()
        for window in self._windows(around, result, self._claim.budget * 3 // 4):
            own_rows, own_columns = _within(rows, window[-2]), _within(columns, window[-1])
            if patch[own_rows, own_columns].size:
                values = np.array(result.read(window), order="C")
                places = np.ix_(rows[own_rows] - window[-2].start, columns[own_columns] - window[-1].start)
                values.reshape(values.shape[-2:])[places] = patch[own_rows, own_columns]
                self._output.rewrite(*self._for_output(window, values))
                del values

    def _for_output(self, window: Slices, values: Array) -> tuple[Slices, Array]:
        own = self._claim.without_lost_axes
        return own(window), values.reshape(own(shape_of(window)))

    def _windows(self, around: Slices, matrix: Operand, memory: int) -> Iterator[Slices]:
        """Windows to read from a matrix and write to the output."""

        def needed(shape: Shape) -> int:
            writing = self._output.writing_bytes(self._claim.without_lost_axes(shape))
            return matrix.window_bytes(shape) + math.prod(shape) * ENTRY_BYTES + writing

        chunks = self._output.chunks if self._claim.shape == matrix.shape else None
        most_entries = max(MOST_WINDOW_ENTRIES, math.prod(chunks or ()))

        def fits(shape: Shape) -> bool:
            return math.prod(shape) <= most_entries and needed(shape) <= memory

        shape = largest_shape(matrix.shape, chunks or matrix.chunks, fits)
        if shape is None:
            raise too_little_memory(self._claim.budget, "write to out=", 2 * needed((1, 1)))
        return split_by_chunks(around, shape)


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
