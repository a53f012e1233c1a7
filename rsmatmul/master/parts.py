"""This module handles operands of which each master holds a part, and finds the layout that the masters agree on."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

from ..arguments import whole_number
from ..arrays import Shape
from ..engine.layout import Axis, Layout, OperandLayout, common_segments
from ..engine.options import Options
from ..engine.problem import kind_for
from ..engine.shapes import Matrices, Shapes
from ..float_formats import type_name
from ..operands.labels import labels_of, refuse_other_order
from ..operands.operand import AxisLabels, Labels, Operand
from ..operands.validation import as_operand
from ..operands.views import transposed
from .cache import ShareCache
from .group import MasterGroup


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
        """Return the data as a validated operand, and the axis along which it is split."""
        operand = as_operand(name, self._data)
        axis = whole_number("axis", self.axis)
        if operand.ndim not in (1, 2):
            raise ValueError(
                f"a part must be of a matrix or a vector, but that of {name} has the shape {operand.shape}"
            )
        if not -operand.ndim <= axis < operand.ndim:
            raise ValueError(f"{name} cannot be cut along axis {axis}: its part has the shape {operand.shape}")
        axis %= operand.ndim
        return (transposed(operand), 1 - axis) if self._is_transposed and operand.ndim == 2 else (operand, axis)

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a part is no array; pass it to matmul, with its cluster")

    def __repr__(self) -> str:
        return f"<a master's part, cut along axis {self.axis}{' and transposed' * self._is_transposed}>"


def number_type(operand: Operand) -> str:
    """Name the type of an operand's entries, with their finite field if they have one."""
    field = operand.field_class
    return f"{field.name} mod {field.irreducible_poly}" if field else operand.dtype.name


class _PartSummary(NamedTuple):
    """A summary is what a master tells the others of its part."""

    shape: Shape
    axis: int
    number_type: str
    has_labels: bool

    @classmethod
    def of(cls, operand: Operand, axis: int) -> _PartSummary:
        return cls(operand.shape, axis, number_type(operand), operand.labels is not None)

    @property
    def common(self) -> dict[str, object]:
        """Return what must be the same in all parts of an operand."""
        uncut = tuple("*" if axis == self.axis else size for axis, size in enumerate(self.shape))
        return {
            "shape and cut": str(uncut).replace("'", ""),
            "type": self.number_type,
            "having labels": self.has_labels,
        }


def agree_on_parts(
    group: MasterGroup, a: Any, b: Any, options: Options, cache: ShareCache | None
) -> tuple[tuple[Operand, Operand], Shapes, tuple[Layout, ...]]:
    """Validate this master's parts, and return them with their shapes and with every master's layout."""
    for name, data in (("a", a), ("b", b)):
        if not isinstance(data, Part):
            raise TypeError(f"with several masters, {name} must be this master's part: pass cluster.part(its rows)")
    (left, left_axis), (right, right_axis) = a.validated("a"), b.validated("b")
    settings = {f"{name}=": value for name, value in options.comparable().items()}
    settings["the stored operand"] = "none" if cache is None else f"that of call {cache.call_number}"
    settings["the result's type"] = type_name(kind_for(left, right, options).result_type)  # Each out= has a say.
    layouts = _agree_on_layouts(group, _PartSummary.of(left, left_axis), _PartSummary.of(right, right_axis), settings)
    if left.labels or right.labels:
        parts = [("a", left.labels, left_axis), ("b", right.labels, right_axis), ("out=", labels_of(options.out), 0)]
        _refuse_other_order(group, (left.ndim, right.ndim), parts)
    own, has_columns = layouts[group.rank], right.ndim == 2
    result = (own.band.sizes[group.rank], *[sum(own.b.lines.sizes)] * has_columns)
    shapes = Shapes(
        Matrices(left.shape, ()),
        Matrices(right.shape, (), has_columns=has_columns),
        Matrices(result, (), has_columns=has_columns),
    )
    return (left, right), shapes, tuple(layouts)


def _agree_on_layouts(group: MasterGroup, a: _PartSummary, b: _PartSummary, others: dict[str, object]) -> list[Layout]:
    """Return every master's layout, or raise an error that says what disagrees among the parts or the `others`."""
    settings: dict[str, object] = {}
    for name, part in (("a", a), ("b", b)):
        settings |= {f"the {what} of {name}": value for what, value in part.common.items()}
    by_master = group.allgather((settings | others, a.shape[a.axis], b.shape[b.axis]))
    first = by_master[0][0]
    for master, (theirs, _, _) in enumerate(by_master):
        for what in first:
            if theirs[what] != first[what]:
                raise ValueError(
                    f"the masters disagree on {what}: master 0 has {first[what]}, "
                    f"but master {master} has {theirs[what]}"
                )
    if len(a.shape) == 1:
        raise ValueError("the result is cut by the rows of a, so a must be a matrix; for a vector, compute b.T @ a")
    return _layouts(a, b, [sizes[1] for sizes in by_master], [sizes[2] for sizes in by_master])


def _refuse_other_order(
    group: MasterGroup, ndims: tuple[int, int], parts: list[tuple[str, Labels | None, int]]
) -> None:
    """Apply the rule for labels to whole arguments. Each part has a name, labels and the axis of its cut."""
    by_master = group.allgather([labels for _, labels, _ in parts])
    arguments = [
        (name, _whole_labels(name, [labels[index] for labels in by_master], cut))
        for index, (name, _, cut) in enumerate(parts)
    ]
    for count in (2, 3):
        refuse_other_order(ndims, arguments[:count], "aligning it would move data between the masters")


def _whole_labels(name: str, by_master: list[Any], cut: int) -> Labels | None:
    if not any(by_master):
        return None
    if not all(by_master):
        raise ValueError(f"only some parts of {name} have labels; give them to all, or to none")
    whole: list[AxisLabels] = []
    for axis, parts in enumerate(zip(*by_master, strict=False)):
        keys = [None if part.keys is None else list(part.keys) for part in parts]
        levels = {tuple(getattr(part.keys, "names", ())[1:]) for part in parts}
        if len({(part.name, part.keys is None) for part in parts if part.is_dimension}) > 1 or len(levels) > 1:
            raise ValueError(f"the parts of {name} name axis {axis} differently; transpose or rename them alike")
        if axis != cut and any(own != keys[0] for own in keys):
            raise ValueError(f"the parts of {name} have different labels along axis {axis}; reindex them alike")
        first, *others = (part.keys for part in parts)
        if axis == cut and first is not None:
            if all(own == list(range(len(own or ()))) for own in keys):  # Each part numbers its own positions.
                first = range(sum(len(part.keys) for part in parts))
            else:
                first = first.append(others) if hasattr(first, "equals") else [*itertools.chain(first, *others)]
        whole.append(replace(parts[0], keys=first))
    return tuple(whole)


def _layouts(a: _PartSummary, b: _PartSummary, a_sizes: list[int], b_sizes: list[int]) -> list[Layout]:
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
    even, longer = divmod(a.shape[0], masters)  # The rows are split as numpy.array_split does it.
    rows = Axis.of(*(a_sizes if a_by_rows else [even + (master < longer) for master in range(masters)]))
    columns = Axis.of(b.shape[1] if len(b.shape) == 2 else 1) if b_by_rows else Axis.of(*b_sizes)
    layouts = []
    for master in range(masters):
        own = range(master, master + 1)
        left = OperandLayout(rows.only(own), terms) if a_by_rows else OperandLayout(rows, terms.only(a_runs[master]))
        right = (
            OperandLayout(columns, terms.only(b_runs[master])) if b_by_rows else OperandLayout(columns.only(own), terms)
        )
        layouts.append(Layout(left, right, rows.only(own)))
    return layouts
