"""Callers' data as arrays, without the silent losses of `numpy.asarray`."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..field.elementwise import Array
from .operand import Operand


def admit(name: str, data: Any) -> Operand:
    """What an operand is, or the reason that it is none."""
    array = as_numbers(name, data)
    galois = sys.modules.get("galois")
    field_class = type(data) if galois is not None and isinstance(data, galois.FieldArray) else None
    return Operand(name, array, array.shape, array.dtype, field_class)


def admit_pair(a: Any, b: Any, contracted: bool = True) -> tuple[Operand, Operand]:
    """Both operands of a call. They are `contracted` in a matrix product, and not in a convolution."""
    return admit("a", a), admit("b", b)


def as_numbers(name: str, data: Any) -> Array:
    """A plain array of booleans, integers, floats or complex numbers; object means Python ints.

    Arrays are not copied. Lists of integers give int64 if all fit, and Python integers if not.
    """
    is_list = isinstance(data, Sequence)
    rows = data if is_list and len(data) and isinstance(data[0], np.ndarray) else ()
    if any(hasattr(type(row), "characteristic") for row in rows):
        raise TypeError(f"{name} is a list of FieldArrays, which would lose their field; make it one FieldArray")
    masked = sys.modules.get("numpy.ma")
    if masked and any(map(masked.is_masked, (data, *rows))):
        raise TypeError(f"{name} has masked entries, which have no value; pass {name}.filled(0)")
    if hasattr(data, "toarray"):
        raise TypeError(f"{name} is sparse, and coded shares are dense; pass {name}.toarray()")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length") from error
    if is_list and array.size == 0:
        return array.astype(np.int64)
    # NumPy rounds the large integers of a list or a table to floats, if it also holds floats or negative numbers.
    is_table = hasattr(data, "columns") and hasattr(data, "astype") and array.size > 0
    if (is_list or is_table) and array.dtype.kind in "ufc" and np.abs(array).max() >= np.float64(2**53):
        exact = _from_objects(name, np.array(data.astype(object) if is_table else data, object))
        return exact if exact.dtype == object else array
    if array.dtype == object:
        return _from_objects(name, array)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise TypeError(f"{name} must hold integers, or floats of at most 64 bits, not {array.dtype}")
    return array


def as_integers(name: str, data: Any) -> Array:
    """As `as_numbers`, for places where only integers make sense."""
    array = as_numbers(name, data)
    if array.dtype.kind in "fc":
        raise TypeError(f"arithmetic with a modulus needs integers, but {name} is {array.dtype}; convert it")
    if getattr(type(data), "degree", 1) != 1:
        raise TypeError(f"{name} is over an extension field, whose elements are no residues; use matmul")
    return array


def _from_objects(name: str, array: Array) -> Array:
    kinds = set(map(type, array.flat))
    if kinds <= {int}:
        return array
    whole = (numbers.Integral, np.bool_)
    if all(issubclass(kind, whole) for kind in kinds):
        return np.array([int(value) for value in array.flat], object).reshape(array.shape)
    for position, value in np.ndenumerate(array):
        if not isinstance(value, (*whole, float, complex, np.float32, np.float16, np.complex64)):
            raise TypeError(f"{name}{list(position)} is a {type(value).__name__}, not an integer or a float")
        if isinstance(value, whole) and not (abs(int(value)) < 2**1023 and float(value) == int(value)):
            raise ValueError(
                f"{name} mixes floats with an integer that no float holds, at {list(position)}; "
                "make all its entries integers, or round that one"
            )
    return array.astype(complex if any(issubclass(kind, complex | np.complex64) for kind in kinds) else float)
