"""This module aligns operands from pandas and xarray, whose labels say which entries belong together."""

from __future__ import annotations

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, with_item
from .libraries import is_instance
from .operand import Operand
from .views import selected


def labels_of(data: Any) -> tuple[Any, ...] | None:
    """Return a pandas Index or None for each axis of labelled data, and None for other data."""
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return tuple(data.axes)
    if is_instance(data, "xarray", "DataArray"):
        return tuple(data.indexes.get(dimension) for dimension in data.dims)
    return None


def align(a: Operand, b: Operand) -> tuple[Operand, Operand]:
    """Return the operands of a @ b, with b's inner axis in the order of a's labels. `a` is never changed."""
    if a.labels and b.labels:
        b = ordered_like(a, a.ndim - 1, b, max(0, b.ndim - 2))
    return a, b


def ordered_like(model: Operand, model_axis: int, operand: Operand, axis: int) -> Operand:
    """Return an operand with one axis in the order of the model's labels, if it has the same ones."""
    wanted = model.labels[model_axis] if model.labels else None
    given = operand.labels[axis] if operand.labels else None
    # Lengths that differ are the caller's to refuse, with both shapes.
    if wanted is None or given is None or len(wanted) != len(given) or wanted.equals(given):
        return operand
    names = f"axis {model_axis} of {model.name} and axis {axis} of {operand.name}"
    order = _positions(wanted.unique(), given.unique())
    if order is None:
        if not _is_default(wanted) and not _is_default(given):
            _warn(f"{names} have different labels, so they are matched by position; pass .to_numpy() to say so")
        return operand
    if len(order) < len(given):
        raise ValueError(
            f"{names} have the same labels in another order, but some of them twice, so they cannot be aligned; "
            "make the labels unique, or pass .to_numpy() to go by position"
        )
    labels = with_item(operand.labels or (), axis, wanted)
    return replace(selected(operand, axis, order), labels=labels)


def _positions(wanted: Any, given: Any) -> Array | None:
    """Return where each wanted label is among the given ones, if both are the same set. Neither has duplicates."""
    if len(wanted) != len(given):
        return None
    # As objects, labels match only if they are equal: pandas would also find a number in an interval.
    wanted, given = (labels.to_flat_index().astype(object) for labels in (wanted, given))
    positions: Array = given.get_indexer(wanted)
    return positions if np.all(positions >= 0) else None


def _is_default(labels: Any) -> bool:
    """Return whether the labels are the 0, 1, 2, ... that pandas gives an axis without labels."""
    return is_instance(labels, "pandas", "RangeIndex") and labels.start == 0 and labels.step == 1


def _warn(message: str) -> None:
    """Warn at the first line outside this package: Python shows a warning only once for each line."""
    package = __name__.partition(".")[0]
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
