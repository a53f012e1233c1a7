"""Running a claim's probe over every matrix, to find the rows and the columns in which c fails."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Shape, full_slices, split_by_chunks
from ..operands.operand import Operand
from ..operands.views import matrix_at, selected
from .claim import Claim, Triple
from .floats import CLEARANCE, FloatProbe, NoTolerance, magnitude, of_magnitudes
from .verdict import Verdict


class _Tally:
    """The probe's `Findings` for all tiles of a stack of matrices. The first axis of each array is the matrix."""

    def __init__(self, claim: Claim, shape: Shape) -> None:
        self._claim = claim
        count, rows, columns = shape
        self.wrong = np.zeros((count, rows), bool)
        self.doubt = np.zeros((count, rows), np.float32) if claim.is_of_floats else np.broadcast_to(0, (count, rows))
        self.contrast = 0.0
        self.scales = None
        if claim.is_of_floats:
            # These are logarithms below 2^12, which float32 holds to 0.02%: well within the probe's margin.
            self.scales = tuple(np.full((count, length), -math.inf, np.float32) for length in (rows, columns))

    def add(self, number: int, triple: Triple) -> None:
        """Test one matrix. Each of its tiles has a test of its own."""
        sweep = self._claim.sweep
        for rows, columns in split_by_chunks(full_slices(triple.c.shape), (sweep.lines, sweep.lines)):
            findings = self._claim.probe.wrong_rows(*triple.tile(rows, columns), sweep)
            self.wrong[number, rows] |= findings.wrong
            if self.scales is not None and findings.scales is not None:
                self.contrast = max(self.contrast, findings.contrast)
                totals = self.doubt[number, rows], self.scales[0][number, rows], self.scales[1][number, columns]
                for so_far, found in zip(totals, (findings.doubt, *findings.scales), strict=True):
                    np.maximum(so_far, found, out=so_far)

    def failing(self, least_contrast: float = 0.0) -> Array:
        """The rows that are wrong, or that the test cannot tell from zeros."""
        return np.asarray(self.wrong | (self.doubt > np.float64(max(self.contrast, least_contrast) / CLEARANCE)))

    def unconfirmed(self) -> Array:
        """The rows that are failing, or that pass only because others show the test to be sharp."""
        return np.asarray(self.wrong | (self.doubt > 0))


class Examination:
    """The test of the claim, or of another `c` of the same shape and kind of number."""

    def __init__(self, claim: Claim, c: Operand | None = None) -> None:
        self.claim, self._c = claim, c or claim.c
        self._rows = _Tally(claim, (math.prod(claim.stack), *claim.c.shape[-2:]))
        for number in range(math.prod(claim.stack)):
            try:
                self._rows.add(number, self.triple(number))
            except NoTolerance:
                raise self._why_no_tolerance(number) from None
        #: For each matrix and row, whether it is surely wrong; and whether it is that or cannot be told from zeros.
        self.wrong, self.failing = self._rows.wrong, self._rows.failing()

    def triple(self, number: int) -> Triple:
        """The matrices of a, b and c at one place of the stack."""
        index = self.claim.index(number)
        return Triple(*(matrix_at(operand, index) for operand in (self.claim.a, self.claim.b, self._c)))

    def test_entry(self, number: int, row: int, column: int) -> None:
        """Test one entry by itself, and so against its own tolerance and not that of its whole group."""
        rows, columns = slice(row, row + 1), slice(column, column + 1)
        tally = _Tally(self.claim, (1, 1, 1))
        tally.add(0, self.triple(number).tile(rows, columns))
        self.wrong[number, row] |= tally.wrong.item()

    def verdict(self) -> Verdict:
        """The verdict on c. It says that c is right if no row is surely wrong, whatever else is `failing`."""
        rows = self.failing if self.wrong.any() else self.wrong
        columns = np.zeros(self._c.shape[-1], bool)
        for number, own_rows in rows_by_matrix(rows):
            columns |= _or_all(self._columns(number, own_rows).failing(self._rows.contrast)[0])
        matrices = tuple(self.claim.index(number) for number, _ in rows_by_matrix(rows)) if self.claim.stack else None
        indices = np.flatnonzero(rows.any(axis=0)), np.flatnonzero(columns)
        return Verdict(*indices, matrices, self.claim.arithmetic, self._rows.scales)

    def crossings(self) -> Iterator[tuple[int, Array, Array]]:
        """For each matrix that needs repair: its number, and rows and columns that cross at every entry in doubt."""
        for number, rows in rows_by_matrix(self._rows.unconfirmed()) if self.failing.any() else ():
            yield number, rows, np.flatnonzero(_or_all(self._columns(number, rows).unconfirmed()[0]))

    def _columns(self, number: int, rows: Array) -> _Tally:
        """The test of the columns of some rows, as the rows of the transposed product."""
        a, b, c = self.triple(number)
        transposed = Triple(b.transposed(), selected(a, 0, rows).transposed(), selected(c, 0, rows).transposed())
        tally = _Tally(self.claim, (1, *transposed.c.shape))
        try:
            tally.add(0, transposed)
        except NoTolerance:
            raise self._why_no_tolerance(number) from None
        return tally

    def refuse_overflow(self) -> None:
        """An infinity or NaN in c is no fault of the computer's where a conventional product can overflow."""
        probe = self.claim.probe
        if not isinstance(probe, FloatProbe):
            return
        for number, rows in rows_by_matrix(self.wrong):
            triple = self.triple(number)
            if (place := self._first_not_finite(selected(triple.c, 0, rows))) is None:
                continue
            i, j = int(rows[place[0]]), place[1]
            total = largest = 0.0
            row, column, _ = triple.tile(slice(i, i + 1), slice(j, j + 1))
            for row_band, column_band in self.claim.sweep.bands(row, column):
                x, y = magnitude(row_band.read_all()), magnitude(column_band.read_all())
                total += of_magnitudes(x, y).item()
                largest = max(largest, x.max(), y.max())
            if max(largest, total * (1 + probe.growth(row.shape[1]))) >= probe.float_type.largest:
                position = self.claim.without_lost_axes((*self.claim.index(number), i, j))
                raise OverflowError(
                    f"c{list(position)} is not finite, and its terms can overflow {probe.float_type.name}, "
                    "so it is neither right nor a fault; have repair compute it"
                )

    def _why_no_tolerance(self, number: int) -> Exception:
        for side, matrix in enumerate(self.triple(number)[:2]):
            if (place := self._first_not_finite(matrix)) is not None:
                position = self.claim.position_in_operand(side, number, *place)
                return ValueError(f"{matrix.name}{position} is not finite, so the product cannot be checked")
        return OverflowError("the terms of a @ b are far too large for any type of float")

    def _first_not_finite(self, matrix: Operand) -> tuple[int, int] | None:
        if matrix.dtype.kind not in "fc":
            return None
        sweep = self.claim.sweep
        for rows, columns in sweep.windows(matrix):
            values = matrix.read((rows, columns))
            height = max(1, sweep.lines // values.shape[1])
            for piece in split_by_chunks(full_slices(values.shape), (height, sweep.lines)):
                finite = np.isfinite(values[piece])
                if not finite.all():
                    i, j = divmod(int(finite.argmin()), finite.shape[1])
                    return rows.start + piece[0].start + i, columns.start + piece[1].start + j
            del values
        return None


def rows_by_matrix(flags: Array) -> Iterator[tuple[int, Array]]:
    """From a flag for each matrix and row: the number of each matrix that has any, and its flagged rows."""
    for number in np.flatnonzero(flags.any(axis=1)).tolist():
        yield number, np.flatnonzero(flags[number])


def _or_all(columns: Array) -> Array:
    """Floats that are all slightly off can pass in each column, and yet fail together in a row."""
    return columns if columns.any() else ~columns
