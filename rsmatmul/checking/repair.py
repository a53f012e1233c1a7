import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, full_slices, largest_shape, shape_of, split_by_chunks
from ..field.elementwise import MODULUS_LIMIT
from ..float_formats import WIDENED_BFLOAT16, narrow_type, type_name
from ..numbers.kinds import integer_type, kind_of
from ..operands.adapters.adapter import numpy_type
from ..operands.operand import Operand
from ..operands.output import Output, declared_dtype
from ..operands.validation import as_operand
from .equation import Equation
from .exact_products import exact_product
from .float_localization import localize
from .localization import Localization, rows_by_matrix
from .thin_products import MOST_WINDOW_ENTRIES, too_little_memory

# Each entry of a window takes its copy in the result's type, and the temporaries of reducing or narrowing it.
ENTRY_BYTES = 40


def result_type(equation: Equation, dtype: Any, out: Any) -> np.dtype[Any]:
    """Return the type of a repaired product. Floats keep c's. Integers get `matmul`'s, or c's where that holds more."""
    asked: np.dtype[Any] | None = declared_dtype(out) if dtype is None else np.dtype(dtype)
    own = equation.c.dtype
    if equation.field_class is not None:
        return kind_of(equation.a.form, equation.b.form, None, dtype=None if dtype is None else asked).dtype
    if equation.is_of_floats:
        kept = own if own.kind in "fc" else equation.natural_type
        kept = np.result_type(kept, np.complex64) if equation.natural_type.kind == "c" else kept
        if equation.c.narrow_type and kept.kind == "f":
            declared = numpy_type(equation.c.origin)
            kept = declared if declared is not None and narrow_type(declared) else WIDENED_BFLOAT16
            if asked is not None and type_name(asked) == "float32":  # It holds every bfloat16.
                return asked
        if asked is not None and type_name(asked) != type_name(kept):
            names = type_name(kept), type_name(asked)
            raise TypeError("the entries of c that are kept are {}, so the result must be too, not {}".format(*names))
        return np.dtype(kept if asked is None else asked)
    if asked is None:
        holds_more = own.kind == "O" or (own == np.uint64 and (equation.modulus or 0) <= 2**64)
        return own if holds_more else equation.natural_type
    return integer_type((), equation.modulus, asked)


class Repair:
    """A repair fills `out` with the product. If it is `in_place`, `out` holds c already."""

    def __init__(self, equation: Equation, out: Any, dtype: np.dtype[Any], in_place: bool) -> None:
        if not hasattr(out, "__getitem__"):
            raise TypeError("out= must take slicing too, since the repaired product is checked again")
        self._equation, self._out, self._in_place = equation, out, in_place
        inputs = [equation.a, equation.b] if in_place else [equation.a, equation.b, equation.c]
        self._output = Output(out, equation.shape, dtype, inputs)
        self._dtype = dtype if narrow_type(dtype) else self._output.dtype.newbyteorder("=")
        self._modulus = equation.modulus
        if equation.field_class is not None and equation.c.field_class is None:
            self._modulus = int(equation.field_class.order)

    def run(self) -> Localization:
        """Write the repaired product to `out`, and return the localization of the original c's errors."""
        localization = localize(equation := self._equation)
        if self._in_place:
            self._output.keep(full_slices(equation.shape), equation.budget // 2)
        if not self._in_place or self._modulus is not None:
            self._copy()
        for number, rows, columns in localization.crossings():
            self._recompute(localization, number, rows, columns)
        self._output.finish(equation.budget // 2)
        # A narrower type may have lost a right entry, which the check then finds.
        if localization.failing.any() or not (equation.is_of_floats or np.can_cast(equation.c.dtype, self._dtype)):
            self._check_again()
        return localization

    def _check_again(self) -> None:
        localization = localize(equation := self._equation, self._result())
        if not (left_over := localization.failing).any():
            return
        for number, rows in rows_by_matrix(left_over):
            self._recompute(localization, number, rows, np.arange(equation.c.shape[-1]))
        self._output.finish(equation.budget // 2)
        if (localize(equation, self._result()).failing & left_over).any():
            cause = "a or b changed during the call, or this machine computes wrongly"
            raise ValueError(f"the repaired product fails the check: {cause}")

    def _result(self) -> Operand:
        return self._equation.as_matrices(as_operand("c", self._out))

    def _copy(self) -> None:
        c = self._equation.c
        write = self._output.rewrite if self._in_place else self._output.write
        for window in self._windows(full_slices(c.shape), c, self._equation.budget):
            given = c.read(window)
            values = _fitted(_reduced(given, self._modulus), self._dtype)
            if values is not given or not self._in_place:
                write(*self._for_output(window, values))
            del given, values

    def _recompute(self, localization: Localization, number: int, rows: Array, columns: Array) -> None:
        """Compute the crossing by patches. A quarter of the budget holds a patch, and the rest computes it."""
        equation, triple = self._equation, localization.triple(number)
        side = max(1, math.isqrt(equation.budget // 4 // ENTRY_BYTES))
        height = max(side, side * side // max(1, len(columns)))
        width = max(side, side * side // max(1, min(height, len(rows))))
        own_type = None if equation.field_class else self._dtype
        keywords = {"modulus": equation.modulus, "dtype": own_type, "memory": equation.budget * 3 // 4}
        for i, j in split_by_chunks(full_slices((len(rows), len(columns))), (height, width)):
            a, b, _ = triple.crossing(rows[i], columns[j])
            self._write_patch(equation.index(number), rows[i], columns[j], exact_product(a, b, **keywords))

    def _write_patch(self, index: tuple[int, ...], rows: Array, columns: Array, patch: Array) -> None:
        if self._output.array is not None:
            # Only axes of length 1 are new, so this is a view.
            self._output.array.reshape(self._equation.c.shape)[index][np.ix_(rows, columns)] = patch
            return
        corners = *((position, position) for position in index), (rows[0], rows[-1]), (columns[0], columns[-1])
        around = tuple(slice(int(first), int(last) + 1) for first, last in corners)
        result = self._result()
        for window in self._windows(around, result, self._equation.budget * 3 // 4):
            own_rows, own_columns = _within(rows, window[-2]), _within(columns, window[-1])
            if patch[own_rows, own_columns].size:
                values = np.array(result.read(window), order="C")
                places = np.ix_(rows[own_rows] - window[-2].start, columns[own_columns] - window[-1].start)
                values.reshape(values.shape[-2:])[places] = patch[own_rows, own_columns]
                self._output.rewrite(*self._for_output(window, values))
                del values

    def _for_output(self, window: Slices, values: Array) -> tuple[Slices, Array]:
        own = self._equation.without_vector_axes
        return own(window), values.reshape(own(shape_of(window)))

    def _windows(self, around: Slices, matrix: Operand, memory: int) -> Iterator[Slices]:
        def needed(shape: Shape) -> int:
            writing = self._output.writing_bytes(self._equation.without_vector_axes(shape))
            return matrix.window_bytes(shape) + math.prod(shape) * ENTRY_BYTES + writing

        chunks = self._output.chunks if self._equation.shape == matrix.shape else None
        most, chunks = max(MOST_WINDOW_ENTRIES, math.prod(chunks or ())), chunks or matrix.chunks
        shape = largest_shape(matrix.shape, chunks, lambda shape: math.prod(shape) <= most and needed(shape) <= memory)
        if shape is None:
            raise too_little_memory(self._equation.budget, "write to out=", 2 * needed((1, 1)))
        return split_by_chunks(around, shape)


def _within(ascending: Array, span: slice) -> slice:
    return slice(*np.searchsorted(ascending, [span.start, span.stop]).tolist())


def _reduced(values: Array, modulus: int | None) -> Array:
    if modulus is None or (values.min() >= 0 and int(values.max()) < modulus):
        return values
    fits_int64 = modulus < MODULUS_LIMIT and np.can_cast(values.dtype, np.int64)
    return np.asarray(values.astype(np.int64 if fits_int64 else object) % modulus)


def _fitted(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert values to another type. Integers that it cannot hold become 0."""
    if values.dtype == bool:
        values = values.astype(np.uint8)
    if dtype.kind in "iu" and not np.can_cast(values.dtype, dtype):
        limits = np.iinfo(dtype)
        values = np.where((limits.min <= values) & (values <= limits.max), values, 0)
    return values.astype(dtype, copy=False)
