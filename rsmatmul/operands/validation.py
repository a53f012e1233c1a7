"""Decide, here alone, what an operand is, without the silent losses of `numpy.asarray`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, Shape, full_slices
from .adapters.adapter import numpy_type
from .adapters.lookup import refuse_unreadable
from .dask_arrays import from_dask
from .entries import PLAIN_TYPES, from_array, refuse_collection
from .labels import aligned, labels_of
from .libraries import is_columnar, is_dask_array, is_dask_table, is_instance, is_pandas, is_scipy_sparse, is_xarray
from .nested import from_list, from_objects, from_table, is_list, refuse_nulls
from .operand import Operand
from .sliced import from_sliceable, is_sliceable
from .sparse import from_sparse
from .tensors import from_tensor, is_tensor


def as_operand(name: str, data: Any) -> Operand:
    """Validate data as an operand, or raise an error that says why it is none. Nothing is copied or read."""
    if type(data) is np.ndarray and data.dtype in PLAIN_TYPES:
        return Operand(name, data, data.shape, data.dtype)
    if isinstance(data, Operand):
        return data if data.name == name else replace(data, name=name)
    if is_dask_table(data):
        data = data.compute()  # A Dask table has no known length until it is computed.
    if not isinstance(data, list | tuple | np.ndarray) and not is_pandas(data):  # A list's items are validated in turn.
        refuse_unreadable(name, data)
    operand = _by_library(name, data)
    return replace(operand, labels=labels_of(data) or operand.labels, origin=data)


def as_operands(a: Any, b: Any, contracted: bool = True) -> tuple[Operand, Operand]:
    """Validate both operands of a call. They are `contracted` in a matrix product, and not in a convolution."""
    left, right = as_operand("a", a), as_operand("b", b)
    return left, aligned(right, left) if contracted else right


def mismatch(a: Shape, b: Shape) -> str:
    return f"a must have as many columns as b has rows, but their shapes are {a} and {b}"


def as_integers(name: str, data: Any, modulus: int) -> Array:
    operand = as_operand(name, data)
    if operand.dtype.kind in "fc":
        raise TypeError(f"arithmetic with a modulus needs integers, but {name} is {operand.dtype}; convert it")
    if operand.field_class is not None and operand.field_class.degree != 1:
        raise TypeError(f"{name} is over an extension field, whose elements are no residues; use matmul")
    if operand.field_class is not None and operand.field_class.order != modulus:
        raise ValueError(f"the modulus {modulus} contradicts the field of {name}, {operand.field_class.name}")
    return operand.read_all()


def _by_library(name: str, data: Any) -> Operand:
    if isinstance(data, np.ndarray):
        return from_objects(name, data, as_operand) if data.dtype == object else from_array(name, data)
    if isinstance(data, str | os.PathLike):
        advice = "for a file, pass numpy.load(path, mmap_mode='r')"
        raise TypeError(f"{name} must hold integers or floats, not text; {advice}")
    if is_scipy_sparse(data):
        return from_sparse(name, data)
    if is_instance(data, "pandas", "DataFrame") or is_columnar(data):
        return from_table(name, data, as_operand)
    if is_instance(data, "xarray", "Dataset"):
        raise TypeError(f"{name} is an xarray Dataset; pass one of its variables, or {name}.to_dataarray()")
    if is_xarray(data):
        variable = getattr(data, "variable", data)  # Asking for `.data` would load one that is still in its file.
        in_a_file = not getattr(variable, "_in_memory", True) and variable.chunks is None and variable.dtype != object
        return from_sliceable(name, variable) if in_a_file else _by_library(name, variable.data)
    if is_dask_array(data):
        if (operand := from_dask(name, data)).dtype != object:
            return operand
        in_memory = from_objects(name, operand.read_all(), as_operand)  # The objects may be integers or floats.
        return replace(in_memory, field_class=in_memory.field_class or operand.field_class)
    refuse_collection(name, data)
    if is_list(data):
        return from_list(name, data, as_operand)
    refuse_nulls(name, data)
    if is_tensor(data):
        return from_tensor(name, data)
    if is_sliceable(data) and data.shape and not is_pandas(data):
        if numpy_type(data) != np.dtype(object):
            return from_sliceable(name, data)
        data = data[full_slices(data.shape)]  # Only the objects themselves tell what numbers they are.
    array = np.asanyarray(data)
    if array.dtype == object and array.ndim == 0 and array.item() is data and not isinstance(data, int):
        raise TypeError(f"{name} is a {type(data).__name__}, not an array or a list of numbers")
    return _by_library(name, array)


def integer_matrices(a: Any, b: Any, modulus: int) -> tuple[Array, Array, Shape]:
    aligned_a, aligned_b = as_operands(a, b)
    left, right = as_integers("a", aligned_a, modulus), as_integers("b", aligned_b, modulus)
    for name, values in (("a", left), ("b", right)):
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must be a matrix or a vector, but its shape is {values.shape}")
    if left.shape[-1] != right.shape[0]:
        raise ValueError(mismatch(left.shape, right.shape))
    return np.atleast_2d(left), right[:, None] if right.ndim == 1 else right, left.shape[:-1] + right.shape[1:]
