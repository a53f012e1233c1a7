"""Take lists, tables and arrays of objects as operands. Each of their items has a type of its own.

NumPy would find one type for them all, and on the way drop masks and fields, and turn integers into floats.
So every item is validated first, and NumPy's choice is checked against what the items were.
"""

import array as buffers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from .entries import field_under, from_array, from_scalars, masked_error, unmasked
from .labels import aligned_item
from .libraries import is_instance
from .operand import AxisLabels, Operand

AsOperand = Callable[[str, Any], Operand]

MOST_AXES = 64  # This is NumPy's own limit. It also stops a list that contains itself.
FLOAT_LIMIT = np.float64(2**53)  # Every smaller integer is a float64.
_KIND_OF_SCALAR = {bool: "b", int: "i", float: "f", complex: "c"} | {
    np.dtype(code).type: np.dtype(code).kind for code in "?bBhHiIlLqQefdFD"
}
_TEXT_AND_BUFFERS = (str, bytes, bytearray, memoryview, buffers.array)


def is_list(data: Any) -> bool:
    """Tell whether NumPy would go through an object item by item."""
    if isinstance(data, list | tuple):
        return True
    if isinstance(data, (*_TEXT_AND_BUFFERS, Mapping)) or hasattr(data, "shape") or hasattr(data, "__array__"):
        return False
    return hasattr(data, "__len__") and hasattr(data, "__getitem__")


def from_list(name: str, data: Any, as_operand: AsOperand) -> Operand:
    """Return nested lists as an operand. Integers give int64, or Python integers if they are too large."""
    walk = _ItemWalk(name, as_operand)
    plain = walk.plain(data)
    try:
        array = np.asarray(plain)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length") from error
    array, kinds = array if array.size else array.astype(np.int64), {kind for kind, _ in walk.found}
    array = _without_rounding(name, array, kinds, lambda: np.array(plain, object))
    operand = _operand(name, array, walk.field_class())
    if walk.labelled is None or walk.labelled.labels is None:
        return operand
    return replace(operand, labels=(AxisLabels(),) * (array.ndim - walk.labelled.ndim) + walk.labelled.labels)


def from_objects(name: str, data: Array, as_operand: AsOperand) -> Operand:
    """Return an array of the type `object` as an operand. Its items may be arrays without axes, as in a field."""
    array = unmasked(name, data)
    if set(map(type, array.flat)) <= {int}:
        return Operand(name, array, array.shape, array.dtype, field_under(data))
    walk = _ItemWalk(name, as_operand)
    items = np.fromiter(walk.plain(array.ravel().tolist()), object, array.size)
    return _operand(name, items.reshape(array.shape), walk.field_class())


def from_table(name: str, table: Any, as_operand: AsOperand) -> Operand:
    if is_instance(table, "pandas", "DataFrame"):
        types = set(table.dtypes)
        if len(types) <= 1 and all(isinstance(kind, np.dtype) for kind in types):
            return as_operand(name, np.asarray(table))
        columns = [column for _, column in table.items()]
    else:
        columns = table.get_columns() if hasattr(table, "get_columns") else table.columns
    for column in columns:
        refuse_nulls(name, column)
    array = np.asarray(table)
    if array.dtype.kind in "fc":
        arrays = [np.asarray(column) for column in columns]
        kinds: set[str] = {column.dtype.kind for column in arrays}
        array = _without_rounding(name, array, kinds, lambda: np.array(arrays, object).T)
    return as_operand(name, array)


def refuse_nulls(name: str, column: Any) -> None:
    """Refuse a column of pandas, Polars or Arrow that has missing values. NumPy would get floats and NaN."""
    has_a_mask = hasattr(column, "isna") and not isinstance(getattr(column, "dtype", None), np.dtype)
    if has_a_mask and np.any(column.isna()):
        raise masked_error(name, ".fillna(0)")
    nulls = getattr(column, "null_count", 0)
    if nulls() if callable(nulls) else nulls:
        raise masked_error(name, ".fill_null(0)")


def _without_rounding(name: str, array: Array, kinds: set[str], as_objects: Callable[[], Array]) -> Array:
    """Return NumPy's `array` of items of these kinds, made again from the items if it may have rounded an integer."""
    if array.dtype.kind not in "ufc" or kinds.isdisjoint("iu"):
        return array
    all_whole = kinds <= set("biu")
    if np.any(np.abs(array) >= FLOAT_LIMIT):
        exact = from_scalars(name, as_objects())
        return exact if all_whole else array
    return array.astype(np.int64) if all_whole and array.dtype.kind == "f" else array


def _operand(name: str, array: Array, field_class: Any) -> Operand:
    if array.dtype == object:
        array = from_scalars(name, array)
    if array.dtype != object:
        array = from_array(name, array).read_all()
    return Operand(name, array, array.shape, array.dtype, field_class)


class _ItemWalk:
    def __init__(self, name: str, as_operand: AsOperand) -> None:
        self._name, self._as_operand = name, as_operand
        self.found: set[tuple[str, Any]] = set()  # Each kind of item comes with its field, or with None.
        #: This is the first item with labels. The others are aligned with it.
        self.labelled: Operand | None = None

    def plain(self, items: Any, depth: int = 1) -> Any:
        if depth > MOST_AXES:
            raise ValueError(f"{self._name} is nested more than {MOST_AXES} deep")
        if (types := set(map(type, items))) <= _KIND_OF_SCALAR.keys():
            self.found.update((_KIND_OF_SCALAR[kind], None) for kind in types)
            return items
        return [self._plain_item(item, depth) for item in items]

    def _plain_item(self, item: Any, depth: int) -> Any:
        if isinstance(item, int) and not isinstance(item, bool):
            item = int(item)  # The item may be of a subclass.
        if type(item) not in _KIND_OF_SCALAR and is_list(item):
            return self.plain(item, depth + 1)
        if is_instance(item, "pandas.api.typing", "NAType"):
            raise masked_error(self._name, ".fillna(0)")
        is_array = isinstance(item, float | complex) or hasattr(item, "shape") or hasattr(item, "__array__")
        if type(item) in _KIND_OF_SCALAR or not is_array:
            self.found.add((_KIND_OF_SCALAR.get(type(item), "O"), None))
            return item
        part = self._as_operand(self._name, item)
        self.found.add((part.dtype.kind, part.field_class))
        if part.labels:
            self.labelled = self.labelled or part
            part = aligned_item(part, self.labelled)
        return part.read_all() if part.ndim else part.read_all()[()]

    def field_class(self) -> Any:
        if len(fields := {field for _, field in self.found}) > 1:
            others = "ordinary numbers" if None in fields else "those of another"
            raise TypeError(f"{self._name} mixes elements of a finite field with {others}; make it one FieldArray")
        return next(iter(fields), None)
