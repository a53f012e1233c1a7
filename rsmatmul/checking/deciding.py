"""The verdict on rows of floats that the probe cannot tell from zeros. They are compared with the exact product."""

from __future__ import annotations

import numpy as np

from ..operands.views import selected
from .examination import Examination, rows_by_matrix
from .repair import patches, result_type
from .verdict import Verdict

# The rows are computed in patches of this size, so that the first difference ends the work.
_COMPARED_ENTRIES = 1 << 16


class Undecided(ValueError):
    """A product of floats is within its tolerance, and so would zeros be."""


def verdict_of(examination: Examination) -> Verdict:
    """The verdict, or `Undecided` if an undecided row is neither correctly rounded nor surely wrong."""
    claim = examination.claim
    if not examination.wrong.any() and (entry := _inexact_entry(examination)) is not None:
        examination.test_entry(*entry)
        if not examination.wrong.any():
            position = claim.without_lost_axes((*claim.index(entry[0]), *entry[1:]))
            raise Undecided(
                f"c cannot be checked: around c{list(position)}, rounding errors may be as large as a @ b itself, "
                "so that zeros would pass; have repair or matmul compute it exactly"
            )
    return examination.verdict()


def _inexact_entry(examination: Examination) -> tuple[int, int, int] | None:
    """The matrix, row and column of the worst entry in the first patch that differs from the exact product."""
    claim = examination.claim
    for number, rows in rows_by_matrix(examination.failing):
        triple, dtype = examination.triple(number), result_type(claim, None, None)
        columns = np.arange(triple.c.shape[1])
        for some_rows, some_columns, exact in patches(claim, triple, rows, columns, dtype, _COMPARED_ENTRIES):
            given = selected(selected(triple.c, 0, some_rows), 1, some_columns).read_all()
            if not np.array_equal(given, exact):
                i, j = np.unravel_index(np.abs(given - exact).argmax(), exact.shape)
                return number, int(some_rows[i]), int(some_columns[j])
    return None
