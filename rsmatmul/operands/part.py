from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

from ..arguments import whole_number
from .operand import Operand
from .validation import as_operand
from .views import transposed


@dataclass(frozen=True, eq=False)
class Part:
    """A part is this master's rows or columns of an operand, as `cluster.part` returns them.

    Its data are validated in the call, where an error reaches every master.
    """

    _data: Any
    axis: int
    _is_transposed: bool = False

    __array_ufunc__ = None  # This makes `array @ part` an error, and not an array of objects.

    @property
    def T(self) -> Part:
        """Return this part of the transposed operand. An operand that was cut by rows is then cut by columns."""
        return Part(self._data, self.axis, not self._is_transposed)

    def validated(self, name: str) -> tuple[Operand, int]:
        operand = as_operand(name, self._data)
        axis = whole_number("axis", self.axis)
        if operand.ndim not in (1, 2):
            raise ValueError(f"a part must be of a matrix or a vector, but {name}'s has the shape {operand.shape}")
        if not -operand.ndim <= axis < operand.ndim:
            raise ValueError(f"{name} cannot be cut along axis {axis}: its part has the shape {operand.shape}")
        axis %= operand.ndim
        return (transposed(operand), 1 - axis) if self._is_transposed and operand.ndim == 2 else (operand, axis)

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a part is no array; pass it to matmul, with its cluster")

    def __repr__(self) -> str:
        return f"<a master's part, cut along axis {self.axis}{' and transposed' * self._is_transposed}>"
