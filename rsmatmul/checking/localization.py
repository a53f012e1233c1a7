"""This module runs an equation's row test over every matrix, to find the rows and the columns in which c fails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..arrays import Array, Shape, full_slices, split_by_chunks
from ..operands.operand import Operand
from ..operands.views import matrix_at, selected, transposed
from .equation import Equation, MatrixTriple
from .float_tolerance import SEPARATION, FloatRowTest, NoTolerance, magnitude, of_magnitudes
from .verdict import Verdict

# A row can seem to cancel by the chance of one draw of random columns. So an excused row gets this many more draws.
RETESTS = 3


class _RowFlags:
    """The row flags add up the `TileFlags` of a stack of matrices. The first axis of each array is the matrix."""

    def __init__(self, equation: Equation, shape: Shape) -> None:
        self._equation = equation
        count, rows, columns = shape
        self.wrong = np.zeros((count, rows), bool)
        self.uncertainty = (
            np.zeros((count, rows), np.float32) if equation.is_of_floats else np.broadcast_to(0, (count, rows))
        )
        self.contrast = 0.0
        self.scales = None
        if equation.is_of_floats:
            # These are logarithms below 2^12, which float32 holds to 0.02%: well within the test's margin.
            self.scales = tuple(np.full((count, length), -math.inf, np.float32) for length in (rows, columns))

    def add(self, number: int, triple: MatrixTriple) -> None:
        """Test one matrix. Each of its tiles has a test of its own."""
        multiplier = self._equation.multiplier
        for rows, columns in split_by_chunks(full_slices(triple.c.shape), (multiplier.lines, multiplier.lines)):
            tile_flags = self._equation.row_test.wrong_rows(*triple.tile(rows, columns), multiplier)
            self.wrong[number, rows] |= tile_flags.wrong
            if self.scales is not None and tile_flags.scales is not None:
                self.contrast = max(self.contrast, tile_flags.contrast)
                totals = self.uncertainty[number, rows], self.scales[0][number, rows], self.scales[1][number, columns]
                for so_far, found in zip(totals, (tile_flags.uncertainty, *tile_flags.scales), strict=True):
                    np.maximum(so_far, found, out=so_far)

    def failing(self, least_contrast: float = 0.0) -> Array:
        """Return a mask of the rows that are wrong, or that the test cannot tell from zeros."""
        return np.asarray(self.wrong | (self.uncertainty > np.float64(max(self.contrast, least_contrast) / SEPARATION)))

    def unconfirmed(self) -> Array:
        """Return a mask of the rows that are wrong, or that are not shown to be nearer to the product than zeros."""
        return np.asarray(self.wrong | (self.uncertainty > 0))

    def excused(self) -> Array:
        """Return a mask of the unconfirmed rows that pass because they seem to cancel, while other rows do not."""
        return np.asarray(self.unconfirmed() & ~self.failing())


class Localization:
    """A localization finds the errors of an equation's c, or of another `c` of the same shape and kind of number."""

    def __init__(self, equation: Equation, c: Operand | None = None) -> None:
        self.equation, self._c = equation, c or equation.c
        self._rows = _RowFlags(equation, (math.prod(equation.stack), *equation.c.shape[-2:]))
        for number in range(math.prod(equation.stack)):
            with self._explaining_no_tolerance(number):
                self._rows.add(number, self.triple(number))
        for number, rows in rows_by_matrix(self._rows.excused()):
            self._retest(number, rows)
        #: By matrix and row, `wrong` is what is surely wrong. `failing` adds what cannot be told from zeros.
        self.wrong, self.failing = self._rows.wrong, self._rows.failing()

    def triple(self, number: int) -> MatrixTriple:
        """Return the matrices of a, b and c at one place of the stack."""
        index = self.equation.index(number)
        return MatrixTriple(*(matrix_at(operand, index) for operand in (self.equation.a, self.equation.b, self._c)))

    def test_entry(self, number: int, row: int, column: int) -> None:
        """Test one entry by itself, and so against its own tolerance and not that of its whole group."""
        rows, columns = slice(row, row + 1), slice(column, column + 1)
        row_flags = _RowFlags(self.equation, (1, 1, 1))
        row_flags.add(0, self.triple(number).tile(rows, columns))
        self.wrong[number, row] |= row_flags.wrong.item()

    def verdict(self) -> Verdict:
        """Return the verdict on c. It says that c is right if no row is surely wrong, whatever else is `failing`."""
        rows = self.failing if self.wrong.any() else self.wrong
        columns = np.zeros(self._c.shape[-1], bool)
        for number, own_rows in rows_by_matrix(rows):
            columns |= _or_all(self._columns(number, own_rows).failing(self._rows.contrast)[0])
        matrices = (
            tuple(self.equation.index(number) for number, _ in rows_by_matrix(rows)) if self.equation.stack else None
        )
        indices = np.flatnonzero(rows.any(axis=0)), np.flatnonzero(columns)
        return Verdict(*indices, matrices, self.equation.arithmetic, self._rows.scales)

    def crossings(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield the number of each matrix that needs repair, with rows and columns that cover its suspect entries."""
        for number, rows in rows_by_matrix(self._rows.unconfirmed()) if self.failing.any() else ():
            yield number, rows, np.flatnonzero(_or_all(self._columns(number, rows).unconfirmed()[0]))

    def _retest(self, number: int, rows: Array) -> None:
        """Test some rows again with new random columns, and keep the worst outcome of each."""
        a, b, c = self.triple(number)
        triple = MatrixTriple(selected(a, 0, rows), b, selected(c, 0, rows))
        row_flags = self._test_part(number, triple, RETESTS)
        self._rows.wrong[number, rows] |= row_flags.wrong[0]
        uncertainty = self._rows.uncertainty[number]
        uncertainty[rows] = np.maximum(uncertainty[rows], row_flags.uncertainty[0])

    def _columns(self, number: int, rows: Array) -> _RowFlags:
        """Test the columns of some rows, as the rows of the transposed product."""
        a, b, c = self.triple(number)
        triple = MatrixTriple(transposed(b), transposed(selected(a, 0, rows)), transposed(selected(c, 0, rows)))
        return self._test_part(number, triple)

    def _test_part(self, number: int, part: MatrixTriple, draws: int = 1) -> _RowFlags:
        """Test a part of one matrix of the stack, and return each row's worst outcome over all draws."""
        row_flags = _RowFlags(self.equation, (1, *part.c.shape))
        with self._explaining_no_tolerance(number):
            for _ in range(draws):
                row_flags.add(0, part)
        return row_flags

    def refuse_overflow(self) -> None:
        """Raise for an infinity or NaN in c where a conventional product can overflow, since that is no fault."""
        row_test = self.equation.row_test
        if not isinstance(row_test, FloatRowTest):
            return
        for number, rows in rows_by_matrix(self.wrong):
            triple = self.triple(number)
            if (place := self._first_not_finite(selected(triple.c, 0, rows))) is None:
                continue
            i, j = int(rows[place[0]]), place[1]
            total = largest = 0.0
            row, column, _ = triple.tile(slice(i, i + 1), slice(j, j + 1))
            for row_terms, column_terms in self.equation.multiplier.term_spans(row, column):
                x, y = magnitude(row_terms.read_all()), magnitude(column_terms.read_all())
                total += of_magnitudes(x, y).item()
                largest = max(largest, x.max(), y.max())
            if max(largest, total * (1 + row_test.growth(row.shape[1]))) >= row_test.float_type.largest:
                position = self.equation.without_vector_axes((*self.equation.index(number), i, j))
                raise OverflowError(
                    f"c{list(position)} is not finite, and its terms can overflow {row_test.float_type.name}, "
                    "so it is neither right nor a fault; have repair compute it"
                )

    @contextmanager
    def _explaining_no_tolerance(self, number: int) -> Iterator[None]:
        """Turn `NoTolerance` into an error that names its cause in this matrix of the stack."""
        try:
            yield
        except NoTolerance:
            raise self._why_no_tolerance(number) from None

    def _why_no_tolerance(self, number: int) -> Exception:
        for side, matrix in enumerate(self.triple(number)[:2]):
            if (place := self._first_not_finite(matrix)) is not None:
                position = self.equation.position_in_operand(side, number, *place)
                return ValueError(f"{matrix.name}{position} is not finite, so the product cannot be checked")
        return OverflowError("the terms of a @ b are far too large for any type of float")

    def _first_not_finite(self, matrix: Operand) -> tuple[int, int] | None:
        if matrix.dtype.kind not in "fc":
            return None
        multiplier = self.equation.multiplier
        for rows, columns in multiplier.windows(matrix):
            values = matrix.read((rows, columns))
            height = max(1, multiplier.lines // values.shape[1])
            for piece in split_by_chunks(full_slices(values.shape), (height, multiplier.lines)):
                finite = np.isfinite(values[piece])
                if not finite.all():
                    i, j = divmod(int(finite.argmin()), finite.shape[1])
                    return rows.start + piece[0].start + i, columns.start + piece[1].start + j
            del values
        return None


def rows_by_matrix(flags: Array) -> Iterator[tuple[int, Array]]:
    """Yield the number of each matrix that has flagged rows, with those rows."""
    for number in np.flatnonzero(flags.any(axis=1)).tolist():
        yield number, np.flatnonzero(flags[number])


def _or_all(columns: Array) -> Array:
    """Return the flagged columns, or else all, since floats that are slightly off may fail only by row."""
    return columns if columns.any() else ~columns
