"""This module compares rows of floats that the row test cannot tell from zeros with the exact product."""

from __future__ import annotations

import numpy as np

from ..operands.views import selected
from .localization import Localization, rows_by_matrix
from .repair import patches, result_type
from .verdict import Verdict

# The rows are computed in patches of this size, so that the first difference ends the work.
_COMPARED_ENTRIES = 1 << 16


class CannotCheck(ValueError):
    """A product of floats is within its tolerance, and so would zeros be."""


def verdict_of(localization: Localization) -> Verdict:
    """Return the verdict, or raise `CannotCheck` if an undecided row is neither correctly rounded nor surely wrong."""
    equation = localization.equation
    if not localization.wrong.any() and (entry := _inexact_entry(localization)) is not None:
        localization.test_entry(*entry)
        if not localization.wrong.any():
            position = equation.without_vector_axes((*equation.index(entry[0]), *entry[1:]))
            raise CannotCheck(
                f"c cannot be checked: around c{list(position)}, rounding errors may be as large as a @ b itself, "
                "so that zeros would pass; have repair or matmul compute it exactly"
            )
    return localization.verdict()


def _inexact_entry(localization: Localization) -> tuple[int, int, int] | None:
    """Return the matrix, row and column of the worst entry in the first patch that differs from the exact product."""
    equation = localization.equation
    for number, rows in rows_by_matrix(localization.failing):
        triple, dtype = localization.triple(number), result_type(equation, None, None)
        columns = np.arange(triple.c.shape[1])
        for some_rows, some_columns, exact in patches(equation, triple, rows, columns, dtype, _COMPARED_ENTRIES):
            given = selected(selected(triple.c, 0, some_rows), 1, some_columns).read_all()
            if not np.array_equal(given, exact):
                i, j = np.unravel_index(np.abs(given - exact).argmax(), exact.shape)
                return number, int(some_rows[i]), int(some_columns[j])
    return None
