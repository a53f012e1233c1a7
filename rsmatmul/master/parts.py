"""Operands of which each master holds a part, and the layout that the masters agree on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..arguments import whole_number
from ..engine.layout import Axis, Holding, Layout, common_segments
from ..engine.shapes import Shape
from ..operands.labels import align
from ..operands.operand import Operand
from ..operands.validation import admit
from .group import Peers


@dataclass(frozen=True, eq=False)
class Part:
    """What `cluster.part` returns: this master's rows or columns of an operand.

    Its data pass the door in the call, where an error reaches every master.
    """

    _data: Any
    axis: int
    _is_turned: bool = False

    __array_ufunc__ = None  # so that `array @ part` is an error, not an array of objects

    @property
    def T(self) -> Part:
        """Return this part of the transposed operand. An operand that was cut by rows is then cut by columns."""
        return Part(self._data, self.axis, not self._is_turned)

    def admitted(self, name: str) -> tuple[Operand, int]:
        """The data as an operand, and the axis along which it is cut."""
        operand = admit(name, self._data)
        axis = whole_number("axis", self.axis)
        if operand.ndim not in (1, 2):
            raise ValueError(
                f"a part must be of a matrix or a vector, but that of {name} has the shape {operand.shape}"
            )
        if not -operand.ndim <= axis < operand.ndim:
            raise ValueError(f"{name} cannot be cut along axis {axis}: its part has the shape {operand.shape}")
        axis %= operand.ndim
        return (operand.transposed(), 1 - axis) if self._is_turned and operand.ndim == 2 else (operand, axis)

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a part is no array; pass it to matmul, with its cluster")

    def __repr__(self) -> str:
        return f"<a master's part, cut along axis {self.axis}{' and transposed' * self._is_turned}>"


class Description(NamedTuple):
    """What a master tells the others of its part."""

    shape: Shape
    axis: int
    number_type: str
    has_labels: bool

    @classmethod
    def of(cls, operand: Operand, axis: int) -> Description:
        field = operand.field_class
        number_type = f"{field.name} mod {field.irreducible_poly}" if field else operand.dtype.name
        return cls(operand.shape, axis, number_type, operand.labels is not None)

    @property
    def common(self) -> dict[str, object]:
        """What is the same in all parts of an operand."""
        uncut = tuple("*" if axis == self.axis else size for axis, size in enumerate(self.shape))
        return {
            "shape and cut": str(uncut).replace("'", ""),
            "type": self.number_type,
            "having labels": self.has_labels,
        }


def agree_on_layout(peers: Peers, a: Description, b: Description, others: dict[str, object]) -> list[Layout]:
    """Every master's layout, or the error that says what disagrees, among the parts or the other settings."""
    settings: dict[str, object] = {}
    for name, part in (("a", a), ("b", b)):
        settings |= {f"the {what} of {name}": value for what, value in part.common.items()}
    everyones = peers.exchange((settings | others, a.shape[a.axis], b.shape[b.axis]))
    first = everyones[0][0]
    for master, (theirs, _, _) in enumerate(everyones):
        for what in first:
            if theirs[what] != first[what]:
                raise ValueError(
                    f"the masters disagree on {what}: master 0 has {first[what]}, "
                    f"but master {master} has {theirs[what]}"
                )
    if len(a.shape) == 1:
        raise ValueError("the result is cut by the rows of a, so a must be a matrix; for a vector, compute b.T @ a")
    return _layouts(a, b, [sizes[1] for sizes in everyones], [sizes[2] for sizes in everyones])


def refuse_other_order(peers: Peers, a: Operand, a_axis: int, b: Operand, b_axis: int) -> None:
    """Labels along the terms are compared over all masters. Aligning them would move data between masters."""
    everyones: list[tuple[Any, Any]] = peers.exchange((a.labels and a.labels[-1], b.labels and b.labels[0]))
    stand_ins = []
    for side, (operand, terms_are_cut) in enumerate(((a, a_axis == 1), (b, b_axis == 0))):
        first, *others = (labels[side] for labels in everyones)
        if any(labels is None for labels in (first, *others)):
            return
        if not terms_are_cut and not all(first.equals(labels) for labels in others):
            raise ValueError(f"the parts of {operand.name} have different labels along the inner dimension")
        labels = first.append(others) if terms_are_cut else first
        zeros = np.broadcast_to(0, len(labels))
        stand_ins.append(Operand(operand.name, zeros, zeros.shape, zeros.dtype, labels=(labels,)))
    if align(*stand_ins)[1] is not stand_ins[1]:
        raise ValueError(
            "a and b have the same labels along the inner dimension in another order, and parts cannot be aligned; "
            "reindex b before it is cut, or pass .to_numpy() to go by position"
        )


def _layouts(a: Description, b: Description, a_sizes: list[int], b_sizes: list[int]) -> list[Layout]:
    masters = len(a_sizes)
    a_by_rows, b_by_rows = a.axis == 0, b.axis == 0
    a_terms = [a.shape[1]] if a_by_rows else a_sizes
    b_terms = b_sizes if b_by_rows else [b.shape[0]]
    if sum(a_terms) != sum(b_terms):
        raise ValueError(
            "a must have as many columns as b has rows, "
            f"but over all masters they have {sum(a_terms)} and {sum(b_terms)}"
        )
    term_sizes, a_runs, b_runs = common_segments(a_terms, b_terms)
    terms = Axis.of(*term_sizes)
    even, longer = divmod(a.shape[0], masters)  # as numpy.array_split cuts
    rows = Axis.of(*(a_sizes if a_by_rows else [even + (master < longer) for master in range(masters)]))
    columns = Axis.of(b.shape[1] if len(b.shape) == 2 else 1) if b_by_rows else Axis.of(*b_sizes)
    layouts = []
    for master in range(masters):
        own = range(master, master + 1)
        left = Holding(rows.only(own), terms) if a_by_rows else Holding(rows, terms.only(a_runs[master]))
        right = Holding(columns, terms.only(b_runs[master])) if b_by_rows else Holding(columns.only(own), terms)
        layouts.append(Layout(left, right, rows.only(own)))
    return layouts
