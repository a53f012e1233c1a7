"""`out=`: the caller's place for a result, checked before any work is done."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..field.elementwise import Array
from .entries import field_under, unmasked
from .libraries import is_dask_array, is_hdf5, is_pandas, is_scipy_sparse, is_xarray, is_zarr
from .operand import Operand
from .overlap import memory_map_under, overlap
from .sliced import Chunking, as_declared, numpy_type
from .tensors import from_tensor, is_tensor
from .windows import Shape, Window, bounded, relative, shape_of


def declared_dtype(out: Any) -> np.dtype[Any] | None:
    """The type that `out` asks the result to have. A FieldArray asks for a field instead, and gives None."""
    if out is None or field_under(out) is not None:
        return None
    dtype = numpy_type(_target(out))
    return dtype if dtype is None or dtype.isnative else dtype.newbyteorder()


class Output:
    """A dense, writable place of the result's shape and type, which overlaps none of `operands`.

    If they are over a field, it is a FieldArray of that field, and `dtype` does not matter. Any thread may write.
    """

    def __init__(self, out: Any, shape: Shape, dtype: np.dtype[Any] | None, operands: Iterable[Operand]) -> None:
        operands = list(operands)
        self._target = _target(out)
        self.shape = tuple(shape)
        if tuple(self._target.shape) != self.shape:
            raise ValueError(f"out= has the shape {tuple(self._target.shape)}, but the result has {self.shape}")
        _refuse_read_only(self._target)
        field_class = next((operand.field_class for operand in operands if operand.field_class), None)
        _refuse_other_numbers(out, dtype, field_class)
        declared = numpy_type(self._target)
        self.dtype: np.dtype[Any] = np.dtype(dtype) if declared is None else declared
        self._chunking = Chunking(self._target, self.dtype.itemsize)
        # Two tiles may share a chunk, which a store reads, changes and writes back.
        self._writing = threading.Lock()
        for operand in operands:
            if self.overlaps(operand):
                raise ValueError(
                    f"out= overlaps {operand.name}, which would change while it is read; "
                    f"give out= a place of its own, or pass a copy of {operand.name}"
                )

    @property
    def array(self) -> Array | None:
        """All of it as a plain writable array in this machine's byte order, if it is one."""
        return self._target if isinstance(self._target, np.ndarray) and self.dtype.isnative else None

    @property
    def chunks(self) -> Shape | None:
        """The shape of the chunks that it is stored in, if any. A chunk that is written in parts is written often."""
        return self._chunking.chunks

    def overlaps(self, operand: Operand) -> bool:
        """Whether a write could change the operand, as far as can be seen."""
        return overlap(self._target, operand.holders())

    def write(self, window: Window, values: Array) -> None:
        """Store the values of a window: an array of the window's shape, and of the result's type."""
        window = bounded(window, self.shape)
        values = np.asarray(values)
        if values.shape != shape_of(window):
            raise ValueError(f"values of shape {values.shape} do not fit a window of shape {shape_of(window)}")
        if isinstance(self._target, np.ndarray):
            self._target[window or ...] = values
        elif values.size:
            with self._writing:
                for part in self._chunking.requests(window):
                    self._target[part] = values[relative(part, window)]

    def read(self, window: Window) -> Array:
        """What a window holds now, in this machine's byte order. It may be a view."""
        window = bounded(window, self.shape)
        if self.array is not None:
            return self.array[window or ...]
        values = np.empty(shape_of(window), self.dtype.newbyteorder("="))
        with self._writing:
            for part in self._chunking.requests(window) if values.size else ():
                values[relative(part, window)] = as_declared("out=", self._target[part], shape_of(part), self.dtype)
        return values

    def flush(self) -> None:
        """Hand all that was written to the operating system, so that it outlives this process."""
        mapped = memory_map_under(self._target)
        buffered: Any = self._target if mapped is None else mapped
        if is_hdf5(buffered):
            buffered = buffered.file  # a dataset's own flush leaves out what is needed to open the file
        if hasattr(buffered, "flush"):
            with self._writing:
                buffered.flush()

    def writing_bytes(self, shape: Shape) -> int:
        """The most memory that `write` or `read` takes for a window of this shape, beside the window's array."""
        if isinstance(self._target, np.ndarray) or 0 in shape:
            return 0
        # HDF5 writes only from contiguous memory, so h5py may copy the values first.
        copy = int(np.prod(shape)) * self.dtype.itemsize if is_hdf5(self._target) else 0
        if is_zarr(self._target):
            # To change part of a chunk, some versions of Zarr hold up to two more copies of it.
            copy = 2 * int(np.prod(self._chunking.chunks or 0)) * self.dtype.itemsize
        return self._chunking.working_bytes(shape) + copy


def _target(out: Any) -> Any:
    """The object to assign slices to: a plain view of `out`, where it has one."""
    if is_xarray(out):
        if not getattr(out, "_in_memory", True):
            raise TypeError(
                "out= is an xarray that is not in memory, so writes would not reach its file; pass the store"
            )
        return _target(out.data)
    if isinstance(out, np.ndarray):
        return unmasked("out=", out)
    if is_scipy_sparse(out) or hasattr(out, "todense"):
        raise TypeError(
            "out= is sparse, but the product is dense; pass an array, a memory map, or a Zarr or HDF5 array"
        )
    if is_dask_array(out):
        raise TypeError("out= is a Dask array, which stores nothing; pass the Zarr or HDF5 array to write to")
    if is_pandas(out):
        raise TypeError("out= is a pandas object, which takes no slice assignment by position; pass a NumPy array")
    if not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        raise TypeError(f"out= must have a shape and take slice assignment, as an array does; not {type(out).__name__}")
    if is_tensor(out):
        return _view_of_tensor(out)
    return out


def _view_of_tensor(tensor: Any) -> Array:
    operand = from_tensor("out", tensor)
    if operand.array is None:
        raise TypeError(f"out= holds {operand.narrow_type}, which no result has; pass a tensor of float32")
    if operand.array.flags.owndata:
        raise TypeError("out= is a tensor whose memory cannot be reached; pass one on the CPU, or a NumPy array")
    return operand.array


def _refuse_read_only(target: Any) -> None:
    if isinstance(target, np.ndarray):
        read_only = not target.flags.writeable
        if not read_only and _repeats_entries(target):
            raise ValueError("out= has entries that share their memory, as a broadcast array has; pass a copy")
    elif is_hdf5(target):
        read_only = target.file.mode == "r"
    else:
        read_only = is_zarr(target) and target.read_only
    if read_only:
        raise ValueError("out= is read-only; pass a writable array, or open its file with mode 'r+'")


def _repeats_entries(array: Array) -> bool:
    """Whether some stride fails to step over all that the shorter strides cover."""
    axes = sorted((abs(stride), length) for stride, length in zip(array.strides, array.shape, strict=True))
    covered = array.itemsize
    for stride, length in axes:
        if length > 1 and stride < covered:
            return array.size > 0
        covered += stride * (length - 1)
    return False


def _refuse_other_numbers(out: Any, dtype: np.dtype[Any] | None, field_class: Any) -> None:
    own_field = field_under(out)
    if field_class is not None and own_field is not field_class:
        raise TypeError(f"the result is over {field_class.name}, so out= must be a FieldArray of the operands' class")
    if field_class is None and own_field is not None:
        raise TypeError(f"out= is over {own_field.name}, but the operands are no FieldArrays")
    declared = declared_dtype(out)
    if declared is not None and dtype is not None and not np.can_cast(dtype, declared, "equiv"):
        raise TypeError(f"out= holds {declared}, but the result is {dtype}; make them the same, or leave out dtype=")
