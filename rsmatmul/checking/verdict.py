import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..display.table import Table, Tabular
from ..display.words import counted, runs
from ..lazy import lazy

MOST_RUNS_SHOWN = 12


class Sensitivity(NamedTuple):
    """A lone error at (i, j) is caught above 2^min(rows[i] + columns[j], ceilings[i]). Each matrix has such arrays."""

    rows: Array
    columns: Array
    ceilings: Array


@dataclass(eq=False, repr=False)
class Verdict(Tabular):
    """A verdict is true if c is the product. Otherwise every wrong entry lies in one of `rows` and one of `columns`."""

    _row_indices: Array
    _column_indices: Array
    _matrices: tuple[tuple[int, ...], ...] | None  # This is None unless c is a stack.
    _arithmetic: str
    _scales: Sensitivity | None

    def __bool__(self) -> bool:
        return len(self._row_indices) == 0

    @lazy
    def rows(self) -> tuple[int, ...]:
        """Return the wrong rows, in ascending order."""
        return tuple(self._row_indices.tolist())

    @lazy
    def columns(self) -> tuple[int, ...]:
        """Return the wrong columns, in ascending order."""
        return tuple(self._column_indices.tolist())

    @property
    def matrices(self) -> tuple[tuple[int, ...], ...]:
        """Return the index of each wrong matrix of a stack, in ascending order. A single matrix has the index ()."""
        if self._matrices is None:
            return () if self else ((),)
        return self._matrices

    def indices(self) -> tuple[Array, Array]:
        """Return `rows` and `columns` as arrays, such as `numpy.ix_` takes."""
        return self._row_indices, self._column_indices

    def sensitivity(self, row: int | None = None, column: int | None = None) -> float:
        """Return the size above which a lone error in this c is sure to be caught, in any matrix of a stack.

        Args:
            row: The error's row. Without it, the size holds for every row.
            column: The error's column. Without it, the size holds for every column.

        Returns:
            The size, which is 0 but for floats.

        Raises:
            IndexError: A product of floats has no such row or column.

        Examples:
            >>> 0 < rs.check([[0.5]], [[3.0]], [[1.5]]).sensitivity() < 1e-13
            True
        """
        if self._scales is None:
            return 0.0
        (rows, columns, ceilings), some = self._scales, slice(None) if row is None else [row]
        columns = columns.max(axis=1, initial=-np.inf) if column is None else columns[:, column]
        exponents = np.fmin(rows[:, some] + columns[:, None].astype(float), ceilings[:, some])
        return _power_of_two(float(exponents.max(initial=-np.inf)))

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict in JSON's own types. A sensitivity past the largest float is None."""
        stack = {} if self._matrices is None else {"matrices": [list(index) for index in self._matrices]}
        lines, size = {"rows": list(self.rows), "columns": list(self.columns)}, self.sensitivity()
        return {"right": bool(self), **stack, **lines, "sensitivity": size if math.isfinite(size) else None}

    def _table(self) -> Table:
        rows: list[tuple[str, str]] = []
        title = "c is a @ b"
        if not self:
            where = counted(len(self._row_indices), "row"), counted(len(self._column_indices), "column")
            title = "c is NOT a @ b: it is wrong in {} and {}".format(*where)
            if self._matrices is not None:
                shown = [str(list(index)) for index in self._matrices[:MOST_RUNS_SHOWN]]
                rows.append(("matrices", ", ".join(shown + ["..."] * (len(self._matrices) > len(shown)))))
            rows.append(("rows", runs(map(int, self._row_indices), MOST_RUNS_SHOWN)))
            rows.append(("columns", runs(map(int, self._column_indices), MOST_RUNS_SHOWN)))
        return Table(title, [*rows, ("arithmetic", self._arithmetic), ("catches", self._catches())])

    def _catches(self) -> str:
        if self._scales is None or self.sensitivity() == 0:
            return "any error, but for a chance of 2^-64"
        rows, columns, ceilings = self._scales
        least = _power_of_two(float(min((rows.min(axis=1) + columns.min(axis=1)).min(), ceilings.min())))
        return f"a lone error above {self.sensitivity():.2g} anywhere, and above {least:.2g} in the smallest entries"


def _power_of_two(exponent: float) -> float:
    if exponent == -math.inf:
        return 0.0
    return math.inf if exponent >= 1024 else 2.0**exponent + math.ulp(0.0)
