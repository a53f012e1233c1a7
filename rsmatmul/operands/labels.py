"""The one rule for labels: where two arguments label or name the same axis, the later is aligned, or the call raises.

Each axis has a *role* in the product: the rows, the terms, the columns, or a stack's axis, counted from the last.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import shown
from ..arrays import Array, with_item
from .libraries import is_columnar, is_instance, is_xarray
from .operand import AxisLabels, Labels, Operand
from .views import selected

#: An argument is given by its name and its labels. The first two are a and b, and the others have the result's shape.
Argument = tuple[str, Labels | None]

BY_POSITION = "pass .to_numpy() to go by position"
# R and Polars make these names up for the columns of a table that has none. Each counts from the given number.
_MADE_UP = {"V": 1, "column_": 0}


def labels_of(data: Any) -> Labels | None:
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return tuple(AxisLabels(keys, keys.name) for keys in data.axes)
    if is_xarray(data):
        indexes = getattr(data, "indexes", {})
        names = [None if re.fullmatch(r"dim_\d+", str(name)) else name for name in data.dims]
        return tuple(AxisLabels(indexes.get(x), name, True) for x, name in zip(data.dims, names, strict=True))
    if is_columnar(data):
        return AxisLabels(), AxisLabels(getattr(data, "column_names", None) or data.columns)
    return None


def aligned(operand: Operand, *earlier: Operand) -> Operand:
    """Return b in the order of a's labels, or a result in that of a's and b's. Without a change it is `operand`."""
    if not operand.labels:
        return operand
    a, b, *_ = arguments = *earlier, operand
    return _reordered(operand, orders((a.ndim, b.ndim), [(x.name, x.labels) for x in arguments]))


def aligned_item(item: Operand, first: Operand) -> Operand:
    for axis, (wanted, given) in enumerate(zip(first.labels or (), item.labels or (), strict=False)):
        order = _order(wanted.keys, given.keys, f"axis {axis} of the first item of {item.name}", "a later item")
        item = _reordered(item, {} if order is None else {axis: (order, wanted)})
    _refuse_misplaced_names(item.name, dict(enumerate(item.labels or ())), [*enumerate(first.labels or ())])
    return item


def refuse_other_order(ndims: tuple[int, int], arguments: Sequence[Argument], why: str) -> None:
    for axis in orders(ndims, arguments):
        name = arguments[-1][0]
        raise ValueError(f"axis {axis} of {name} has its labels in another order, and {why}; reindex {name} first")


def refuse_other_order_of_out(out: Any, *inputs: Operand) -> None:
    if labels := labels_of(out):
        arguments = [*((x.name, x.labels) for x in inputs), ("out=", labels)]
        refuse_other_order((inputs[0].ndim, inputs[1].ndim), arguments, "the result is written by position")


def orders(ndims: tuple[int, int], arguments: Sequence[Argument]) -> dict[int, tuple[Array, AxisLabels]]:
    """Return the positions to take along each axis of the last argument that needs aligning, and its new labels."""
    a, b = ndims
    roles: list[list[Hashable]] = [[*range(2 - a, 0), "rows", "terms"], [*range(2 - b, 0), "terms", "columns"]]
    result = [*range(2 - max(ndims), 0), *["rows"] * (a > 1), *["columns"] * (b > 1)]
    roles = [roles[0][-a:], roles[1][:b], *[result] * (len(arguments) - 2)]
    pairs = zip(arguments, roles, strict=True)
    *earlier, (name, own) = [(name, dict(zip(its, labels or (), strict=False))) for (name, labels), its in pairs]
    _refuse_misplaced_names(name, own, [axis for _, axes in earlier for axis in axes.items()])
    found: dict[int, tuple[Array, AxisLabels]] = {}
    for other, axes in earlier:
        for axis, role in enumerate(own):
            if role in axes and axis not in found:
                places = f"axis {[*axes].index(role)} of {other}", f"axis {axis} of {name}"
                if (order := _order(axes[role].keys, own[role].keys, *places)) is not None:
                    found[axis] = order, axes[role]
    return found


def _reordered(operand: Operand, by_axis: dict[int, tuple[Array, AxisLabels]]) -> Operand:
    for axis, (order, labels) in by_axis.items():
        operand = replace(selected(operand, axis, order), labels=with_item(operand.labels or (), axis, labels))
    return operand


def _refuse_misplaced_names(name: str, own: dict[Any, AxisLabels], earlier: list[tuple[Any, AxisLabels]]) -> None:
    """Refuse a dimension that an earlier argument has in another role. pandas itself gives its names no meaning."""

    def roles_of(axis: AxisLabels) -> set[Hashable]:
        alike = ((role, other) for role, other in earlier if axis.name is not None and other.name == axis.name)
        return {role for role, other in alike if axis.is_dimension or other.is_dimension}

    has_right_terms = "terms" in own and "terms" in roles_of(own["terms"])
    for number, (role, axis) in enumerate(own.items()):
        roles = roles_of(axis)
        is_like_gram_matrix = has_right_terms and (role, roles) == ("columns", {"rows"})
        if roles and role not in roles and not is_like_gram_matrix:
            expected = next((other.name for its, other in earlier if its == role and other.name is not None), None)
            match = "" if expected is None else f", where it meets {shown(expected)}"
            raise ValueError(
                f"the dimension {shown(axis.name)} is axis {number} of {name}{match}, so the names show another "
                f"product than the positions; transpose {'a or b' if name == 'b' else name} to give "
                f"{shown(axis.name)} one place in the product, as in (i, k) @ (k, j) = (i, j), or {BY_POSITION}"
            )


def _order(wanted: Any, given: Any, first: str, second: str) -> Array | None:
    """Return where each wanted key is among the given ones, or None if they go by position."""
    # Lengths that differ are the caller's to refuse, with both shapes, unless one is broadcast.
    if wanted is None or given is None or (len(wanted) != len(given) and 1 not in (len(wanted), len(given))):
        return None
    given = _with_levels_of(wanted, given, f"{first} and {second}")
    if hasattr(wanted, "equals") and wanted.equals(given):
        return None
    ours, theirs = _as_list(wanted), _as_list(given)
    if ours == theirs or _only_count(wanted, ours, theirs) or _only_count(given, theirs, ours):
        return None
    positions, wanted_keys = {key: position for position, key in enumerate(theirs)}, set(ours)
    for keys, others, place, other_place in ((ours, positions, first, second), (theirs, wanted_keys, second, first)):
        for key in keys:
            if key not in others:
                cause = f"{place} has the label {shown(key)}, but {other_place} does not"
                raise ValueError(f"{cause}; give both the same labels, or {BY_POSITION}")
    if len(positions) < max(len(ours), len(theirs)):
        cause = "have the same labels in another order, but some of them twice, so they cannot be aligned"
        raise ValueError(f"{first} and {second} {cause}; make the labels unique, or {BY_POSITION}")
    return np.array([positions[key] for key in ours])


def _with_levels_of(wanted: Any, given: Any, places: str) -> Any:
    """Return a MultiIndex with its named levels in the order that the wanted one has."""
    ours, theirs = (list(getattr(keys, "names", ())) for keys in (wanted, given))
    shared = set(ours) & set(theirs) - {None}
    if len(ours) != len(theirs) or all(ours.index(level) == theirs.index(level) for level in shared):
        return given
    if len(shared) < len(ours):
        raise ValueError(f"{places} have the levels {ours} and {theirs}; name them alike, or {BY_POSITION}")
    return given.reorder_levels([theirs.index(level) for level in ours])


def _as_list(keys: Any) -> list[Hashable]:
    """Return keys that match only if they are equal. pandas would also find a number in an interval."""
    if not hasattr(keys, "to_flat_index"):
        return list(keys)
    flat = keys.to_flat_index()
    return [None if is_missing else key for key, is_missing in zip(flat, flat.isna(), strict=True)]


def _only_count(keys: Any, listed: list[Hashable], others: list[Hashable]) -> bool:
    """Tell whether keys merely number the positions, and no other key could be one of their sort."""
    if isinstance(keys, range) or listed == list(range(len(listed))):
        return not any(isinstance(key, numbers.Real) and key % 1 == 0 for key in others)
    return any(
        all(key == f"{stem}{number}" for number, key in enumerate(listed, start))
        and not any(re.fullmatch(rf"{stem}\d+", str(key)) for key in others)
        for stem, start in _MADE_UP.items()
    )
