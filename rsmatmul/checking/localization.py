import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Slices, full_slices, split_by_chunks
from ..operands.operand import Operand
from ..operands.views import matrix_at, selected, transposed
from .equation import Equation, MatrixTriple
from .exact_numbers import ExactRowTest
from .verdict import Sensitivity, Verdict


class Localization:
    sensitivity: Sensitivity | None = None

    def __init__(self, equation: Equation, c: Operand | None = None) -> None:
        self.equation, self._c = equation, c or equation.c
        #: This says by matrix and row whether c is not right.
        self.failing = np.zeros((math.prod(equation.stack), self._c.shape[-2]), bool)
        self._locate()

    def triple(self, number: int) -> MatrixTriple:
        index = self.equation.index(number)
        return MatrixTriple(*(matrix_at(operand, index) for operand in (self.equation.a, self.equation.b, self._c)))

    def verdict(self) -> Verdict:
        columns, numbers = np.zeros(self._c.shape[-1], bool), []
        for number, _, own_columns in self.crossings():
            columns[own_columns] = True
            numbers.append(number)
        matrices = tuple(map(self.equation.index, numbers)) if self.equation.stack else None
        indices = np.flatnonzero(self.failing.any(axis=0)), np.flatnonzero(columns)
        return Verdict(*indices, matrices, self.equation.arithmetic, self.sensitivity)

    def crossings(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield the number of each matrix that fails, with rows and columns that cover its failing entries."""
        for number, rows in rows_by_matrix(self.failing):
            yield number, rows, np.flatnonzero(self._failing_columns(number, rows))

    def _tiles(self, triple: MatrixTriple, most_columns: float = math.inf) -> Iterator[Slices]:
        lines = self.equation.multiplier.lines
        return split_by_chunks(full_slices(triple.c.shape), (lines, int(min(lines, most_columns))))

    def _locate(self) -> None:
        for number, rows in enumerate(self.failing):
            rows |= self._wrong_rows(self.triple(number))

    def _failing_columns(self, number: int, rows: Array) -> Array:
        """Test the columns of some rows, as the rows of the transposed product."""
        a, b, c = self.triple(number)
        a, c = selected(a, 0, rows), selected(c, 0, rows)
        return self._wrong_rows(MatrixTriple(transposed(b), transposed(a), transposed(c)))

    def _wrong_rows(self, triple: MatrixTriple) -> Array:
        row_test, wrong = self.equation.row_test, np.zeros(triple.c.shape[0], bool)
        assert isinstance(row_test, ExactRowTest)
        for rows, columns in self._tiles(triple):
            wrong[rows] |= row_test.wrong_rows(*triple.tile(rows, columns), self.equation.multiplier)
        return wrong


def rows_by_matrix(flags: Array) -> Iterator[tuple[int, Array]]:
    for number in np.flatnonzero(flags.any(axis=1)).tolist():
        yield number, np.flatnonzero(flags[number])
