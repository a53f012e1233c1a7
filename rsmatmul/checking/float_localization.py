"""Finding the errors in a product of floats: the screen says where to look, and the judge decides."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, full_slices, spans, split_by_chunks
from ..lazy import lazy
from ..operands.operand import Operand
from ..operands.views import selected
from .equation import Equation, MatrixTriple
from .judge import Flaws, Judge, NoTolerance
from .localization import Localization, rows_by_matrix
from .screen import Screen, Screened
from .tolerance import NEARNESS, magnitude
from .verdict import Sensitivity, Verdict

# The judge first gets this many lines, and then twice as many each time. What it finds often spares it the rest.
_FIRST_LINES = 128
# An error is caught if it exceeds what the judge accepts on either side, even after it has raised the largest entry.
_BOTH_SIDES = 2.2


class CannotCheck(ValueError):
    """A product of floats is within its tolerance, and so would zeros be."""


def localize(equation: Equation, c: Operand | None = None) -> Localization:
    return (_FloatLocalization if equation.is_of_floats else Localization)(equation, c)


class _FloatLocalization(Localization):
    def _locate(self) -> None:
        screen = self.equation.row_test
        assert isinstance(screen, Screen)
        self._screen, self._judge = screen, Judge(screen.tolerance, self.equation.budget // 2, lambda: self._largest)
        self._columns = np.zeros((len(self.failing), self._c.shape[-1]), bool)
        self._is_surely_wrong, self._doubt = False, (0, 0, 0)
        # These are logarithms below 2^12, which float32 holds to 0.02%: well within the bounds' margins.
        rows, ceilings, usual = (np.full(self.failing.shape, -np.inf, np.float32) for _ in range(3))
        self.sensitivity = Sensitivity(rows, np.full(self._columns.shape, -np.inf, np.float32), ceilings)
        largest = 0.0
        for number in range(len(self.failing)):
            triple = self.triple(number)
            for window in self._tiles(triple, screen.most_columns):
                try:
                    screened = self._search(number, triple.tile(*window), *window)
                except NoTolerance:
                    raise self._why_no_tolerance(number) from None
                largest = max(largest, screened.largest.max())
                hidden = np.where(self.failing[number, window[0]], 0, screened.hidden)
                _raise_to(rows[number, window[0]], np.maximum(hidden, _BOTH_SIDES * screened.worst))
                _raise_to(ceilings[number, window[0]], np.maximum(hidden, _BOTH_SIDES * screened.near))
                _raise_to(usual[number, window[0]], _BOTH_SIDES * screened.usual)
                _raise_to(self.sensitivity.columns[number, window[1]], 1 / screened.weights)
        np.minimum(usual, np.log2(_BOTH_SIDES * NEARNESS * largest), out=usual)
        # An excused error may have underflows on top, which a ceiling counts already.
        np.logaddexp2(ceilings, usual, out=ceilings)

    def _search(self, number: int, tile: MatrixTriple, row_span: slice, column_span: slice) -> Screened:
        """Judge each row of a tile that the screen does not pass, and each column in which that finds a flaw."""
        multiplier = self.equation.multiplier
        bad_rows, bad_columns = self.failing[number, row_span], self._columns[number, column_span]

        def record(flaws: Flaws) -> None:
            bad = flaws.wrong | flaws.doubtful
            bad_rows[flaws.rows] |= bad.any(axis=1)
            is_new[flaws.columns] |= bad.any(axis=0)
            self._is_surely_wrong |= bool(flaws.wrong.any())
            for i, j in np.argwhere(flaws.doubtful)[:1].tolist():
                self._doubt = number, row_span.start + flaws.rows[i], column_span.start + flaws.columns[j]

        screened = self._screen.run(*tile, multiplier)
        suspects, columns, count = np.flatnonzero(~screened.passes), np.arange(len(bad_columns)), _FIRST_LINES
        while len(suspects) and len(columns):
            is_new = np.zeros_like(bad_columns)
            for flaws in self._judge.flaws(tile, suspects[:count], columns):
                record(flaws)
            suspects, count, found = suspects[count:], 2 * count, np.flatnonzero(is_new)
            for some in spans(len(found), _FIRST_LINES):
                for flaws in self._judge.flaws(tile, np.flatnonzero(~bad_rows), found[some]):
                    record(flaws)
            bad_columns |= is_new
            columns = columns[~is_new[columns]]
            if len(found) and len(suspects) and len(columns):  # Those columns may be all that is wrong with the others.
                suspects = suspects[~self._screen.run(*tile.crossing(suspects, columns), multiplier).passes]

        # Where many small errors lean one way, an error as large as the entries could cancel them in the screen.
        unguarded = ~bad_rows & (screened.hidden > screened.largest + screened.underflow)
        if unguarded.any() and (unguarded := unguarded & (screened.hidden > self._largest)).any():
            bad_rows |= unguarded
            bad_columns[:] = True
            self._doubt = number, row_span.start + unguarded.argmax(), column_span.start
        return screened

    @lazy
    def _largest(self) -> float:
        matrices = (self.triple(number).c for number in range(len(self.failing)))
        pieces = (magnitude(values) for c in matrices for *_, values in self._pieces(c))
        return max(float(sizes.max(where=np.isfinite(sizes), initial=0)) for sizes in pieces)

    def _failing_columns(self, number: int, rows: Array) -> Array:
        return np.asarray(self._columns[number])

    def verdict(self) -> Verdict:
        """Return the verdict, which lists doubtful entries beside wrong ones. Raise if there are only the former."""
        self._refuse_overflow()
        if self.failing.any() and not self._is_surely_wrong:
            raise CannotCheck(
                f"c cannot be checked: around c{self._position(*self._doubt)}, rounding errors may be as large as "
                "a @ b itself, so that zeros would pass; have repair or matmul compute it exactly"
            )
        return super().verdict()

    def _position(self, number: int, row: int, column: int) -> list[int]:
        return list(self.equation.without_vector_axes((*self.equation.index(number), int(row), int(column))))

    def _refuse_overflow(self) -> None:
        """Raise for an infinity or NaN in c where a conventional product can overflow, since that is no fault."""
        tolerance = self._screen.tolerance
        for number, rows in rows_by_matrix(self.failing):
            triple = self.triple(number)
            if (place := self._first_not_finite(selected(triple.c, 0, rows))) is None:
                continue
            i, j = int(rows[place[0]]), place[1]
            total = largest = 0.0
            row, column, _ = triple.tile(slice(i, i + 1), slice(j, j + 1))
            for row_terms, column_terms in self.equation.multiplier.term_spans(row, column):
                x, y = magnitude(row_terms.read_all()), magnitude(column_terms.read_all())
                total += (x @ y).item()
                largest = max(largest, x.max(), y.max())
            if max(largest, total * (1 + sum(tolerance.worst))) >= tolerance.result.max:
                cause = f"is not finite, and its terms can overflow {tolerance.result.name}"
                verdict = "so it is neither right nor a fault; have repair compute it"
                raise OverflowError(f"c{self._position(number, i, j)} {cause}, {verdict}")

    def _why_no_tolerance(self, number: int) -> Exception:
        for side, matrix in enumerate(self.triple(number)[:2]):
            if (place := self._first_not_finite(matrix)) is not None:
                position = self.equation.shapes[side].position(number, *place)
                return ValueError(f"{matrix.name}{position} is not finite, so the product cannot be checked")
        return OverflowError("the terms of a @ b are far too large for any type of float")

    def _first_not_finite(self, matrix: Operand) -> tuple[int, int] | None:
        for top, left, values in self._pieces(matrix) if matrix.dtype.kind in "fc" else ():
            if not (finite := np.isfinite(values)).all():
                i, j = divmod(int(finite.argmin()), finite.shape[1])
                return top + i, left + j
        return None

    def _pieces(self, matrix: Operand) -> Iterator[tuple[int, int, Array]]:
        """Yield small pieces of a matrix, each after its first row and column."""
        multiplier = self.equation.multiplier
        for rows, columns in multiplier.windows(matrix):
            values = matrix.read((rows, columns))
            height = max(1, multiplier.lines // values.shape[1])
            for piece in split_by_chunks(full_slices(values.shape), (height, multiplier.lines)):
                yield rows.start + piece[0].start, columns.start + piece[1].start, values[piece].copy()
            del values


def _raise_to(logarithms: Array, values: Array) -> None:
    np.maximum(logarithms, np.log2(np.nan_to_num(values, nan=math.inf, posinf=math.inf)), out=logarithms)
