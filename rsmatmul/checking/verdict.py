"""What `check` found."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..display.table import Table, Tabular
from ..display.words import counted, runs
from ..field.elementwise import Array
from ..lazy import lazy

MOST_RUNS_SHOWN = 12


class Verdict(Tabular):
    """True if c is the product. Otherwise every wrong entry lies in one of `rows` and one of `columns`."""

    def __init__(
        self, row_indices: Array, column_indices: Array, arithmetic: str, scales: tuple[Array, Array] | None
    ) -> None:
        self._row_indices = row_indices
        self._column_indices = column_indices
        self._arithmetic = arithmetic
        self._scales = scales

    def __bool__(self) -> bool:
        return len(self._row_indices) == 0

    @lazy
    def rows(self) -> tuple[int, ...]:
        """The wrong rows, in ascending order."""
        return tuple(self._row_indices.tolist())

    @lazy
    def columns(self) -> tuple[int, ...]:
        """The wrong columns, in ascending order."""
        return tuple(self._column_indices.tolist())

    def indices(self) -> tuple[Array, Array]:
        """`rows` and `columns` as arrays, such as `numpy.ix_` takes."""
        return self._row_indices, self._column_indices

    def sensitivity(self, row: int | None = None, column: int | None = None) -> float:
        """The size above which a lone error in this entry is sure to be caught: 0 but for floats.

        Without a row it holds for every row, and likewise without a column.
        """
        if self._scales is None:
            return 0.0
        row_scales, column_scales = self._scales
        exponent = _scale_at(row_scales, row) + _scale_at(column_scales, column)
        return _power_of_two(exponent)

    def to_dict(self) -> dict[str, Any]:
        """The verdict in JSON's own types. A sensitivity past the largest float is None."""
        sensitivity = self.sensitivity()
        return {
            "right": bool(self),
            "rows": self._row_indices.tolist(),
            "columns": self._column_indices.tolist(),
            "sensitivity": sensitivity if math.isfinite(sensitivity) else None,
        }

    def _table(self) -> Table:
        rows: list[tuple[str, str]] = []
        title = "c is a @ b"
        if not self:
            where = counted(len(self._row_indices), "row"), counted(len(self._column_indices), "column")
            title = "c is NOT a @ b: it is wrong in {} and {}".format(*where)
            rows.append(("rows", runs(map(int, self._row_indices), MOST_RUNS_SHOWN)))
            rows.append(("columns", runs(map(int, self._column_indices), MOST_RUNS_SHOWN)))
        rows.append(("arithmetic", self._arithmetic))
        rows.append(("catches", self._catches()))
        return Table(title, rows)

    def _catches(self) -> str:
        if self._scales is None or self.sensitivity() == 0:
            return "any error, but for a chance of 2^-64"
        least = _power_of_two(sum(float(scales.min()) for scales in self._scales))
        return f"a lone error above {self.sensitivity():.2g} anywhere, and above {least:.2g} in the smallest entries"


def _scale_at(scales: Array, index: int | None) -> float:
    return float(scales.max(initial=-np.inf) if index is None else scales[index])


def _power_of_two(exponent: float) -> float:
    if exponent == -math.inf:
        return 0.0
    return math.inf if exponent >= 1024 else 2.0**exponent + math.ulp(0.0)
