"""The caller's operands, as the driver takes them."""

from __future__ import annotations

from numpy.typing import ArrayLike

from ..codes.operation import Operation
from ..numbers.embedding import Factor
from ..numbers.finite_fields import field_class
from ..operands.door import as_numbers


def factors(kind: type[Operation], a: ArrayLike, b: ArrayLike) -> tuple[Factor, Factor, tuple[int, ...]]:
    """Both operands, and the shape of their result."""
    left, right = as_numbers("a", a), as_numbers("b", b)
    left_matrix, right_matrix, shape = kind.as_matrices(left, right)
    return (
        Factor("a", left_matrix, 1, left.shape, field_class(a)),
        Factor("b", right_matrix, int(kind.overlapping), right.shape, field_class(b)),
        shape,
    )
