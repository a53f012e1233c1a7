"""Write to `out=`, which ends up holding the result's bits, or else the call raises.

What can be known is checked before any work. All but a plain array is also read back.
"""

import errno
import math
import os
import shutil
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, bounded, full_slices, relative, shape_of, split_by_chunks
from ..float_formats import type_name
from .adapters.adapter import Adapter
from .adapters.lookup import adapter_for, adapters_under, refuse_unreadable
from .entries import field_under, refuse_collection, unmasked
from .libraries import declares, is_dask_array, is_hdf5, is_pandas, is_scipy_sparse, is_xarray, is_zarr
from .operand import Operand
from .overlap import Storage
from .read_back import ReadBack
from .sliced import Chunking, as_declared

# A disk with less room than this is taken to be the cause of a write that failed.
_FULL_DISK_BYTES = 1 << 16


def declared_dtype(out: Any) -> np.dtype[Any] | None:
    """Return the type that `out` asks the result to have. A FieldArray asks for a field instead, and gives None."""
    if out is None or field_under(out) is not None:
        return None
    dtype = _writable_adapter(out).dtype
    return dtype if dtype is None or dtype.isnative else dtype.newbyteorder()


class Output:
    """An output is a dense, writable array of the result's shape and type, which overlaps none of `operands`.

    If they are over a field, it is a FieldArray of that field, and `dtype` does not matter. Each entry is given to
    `write` or to `keep` once, and then `finish` is called. Any thread may write. Unless the output `fails_early`, only
    `finish` finds that it has lost values.
    """

    def __init__(
        self, out: Any, shape: Shape, dtype: np.dtype[Any] | None, operands: Iterable[Operand], fails_early: bool = True
    ) -> None:
        operands, self._fails_early = list(operands), fails_early
        self._adapter = adapter = _writable_adapter(out)
        self.shape = tuple(shape)
        if tuple(adapter.data.shape) != self.shape:
            raise ValueError(f"out= has the shape {tuple(adapter.data.shape)}, but the result has {self.shape}")
        field_class = next((operand.field_class for operand in operands if operand.field_class), None)
        _refuse_other_numbers(out, dtype, field_class)
        self.dtype: np.dtype[Any] = np.dtype(dtype) if (declared := adapter.dtype) is None else declared
        self._chunking = Chunking(adapter.data, self.dtype.itemsize)
        self.chunks = self._chunking.chunks  # A chunk that is written in parts is written often.
        self._storage = Storage(adapter.data)
        for operand in operands:
            if self._storage.overlaps(operand.holders()):
                remedy = f"give out= a place of its own, or pass a copy of {operand.name}"
                raise ValueError(f"out= overlaps {operand.name}, which would change while it is read; {remedy}")
        # Plain memory, and this package's own plain files, need not be read back.
        self._is_lossless = isinstance(adapter.data, np.ndarray) or declares(adapter.data, "keeps_every_bit")
        for inner in self._adapters():
            inner.reserve_space()
        self._read_back = None
        if not self._is_lossless and hasattr(adapter.data, "__getitem__"):
            self._read_back = ReadBack(self.shape, self.dtype.newbyteorder("="), self.chunks, self.read)
        self._is_blank = True  # The output is blank until something is written or kept.
        self._is_confirmed = False
        # This says for each chunk whether it holds entries of the result.
        grid = [-(-length // chunk) for length, chunk in zip(self.shape, self.chunks or (), strict=False)]
        self._is_in_use = np.zeros(grid, bool)
        # Two tiles may share a chunk, which a store reads, changes and writes back.
        self._writing = threading.RLock()

    def _adapters(self, or_reachable: bool = False) -> Iterable[Adapter]:
        return [self._adapter] if self._is_lossless else adapters_under([self._adapter.data], or_reachable)

    @property
    def array(self) -> Array | None:
        target = self._adapter.data
        return target if isinstance(target, np.ndarray) and self.dtype.isnative else None

    # ---- Writing ----

    def write(self, window: Slices, values: Array) -> None:
        window, values = bounded(window, self.shape), np.asarray(values)
        if values.shape != shape_of(window):
            raise ValueError(f"values of shape {values.shape} do not fit a window of shape {shape_of(window)}")
        if not values.size:
            return
        with self._writing:
            for part in self._chunking.requests(window):
                self._write_part(part, values[relative(part, window) or ...])
            is_first, self._is_blank, self._is_confirmed = self._is_blank, False, False
            if self._read_back is not None:
                self._read_back.add(window, values)
                # A store that loses values nearly always shows it at once, which saves the rest of the work.
                if is_first and self._fails_early:
                    self._confirm(window, self._read_back.working_bytes(values.shape))

    def rewrite(self, window: Slices, values: Array) -> None:
        if self._read_back is not None:
            self._read_back.add_stored(window, self._read_back.working_bytes(values.shape), sign=-1)
        self.write(window, values)

    def keep(self, window: Slices, read_bytes: int) -> None:
        """Take what a window holds already as a part of the result. Reading it may take `read_bytes` bytes."""
        self._is_blank = False
        self._is_in_use[self._chunks_in(window)] = True
        if self._read_back is not None:
            self._read_back.add_stored(window, read_bytes)

    def _write_part(self, part: Slices, values: Array) -> None:
        try:
            self._adapter.write(part, values)
        except Exception as error:  # Each library has its own errors for a full disk and for a damaged chunk.
            self._raise_if_out_of_space(error)
            if not self._clear_damaged_chunks(part, error):
                raise
            self._write_part(part, values)
        self._is_in_use[self._chunks_in(part)] = True

    def _clear_damaged_chunks(self, window: Slices, error: Exception) -> bool:
        """Clear the chunks that an earlier call tore, which cannot be written in part. Tell whether there were any."""
        damaged = [chunk for chunk in self._whole_chunks(window) if not self._is_readable(chunk)]
        for chunk in damaged:
            where = f"the chunk of out= at {[span.start for span in chunk]}"
            if self._is_in_use[self._chunks_in(chunk)].any():
                raise OSError(f"{where} was damaged during the call; call again") from error
            with suppress(Exception):
                self._adapter.clear(chunk)
            if not self._is_readable(chunk):
                raise OSError(f"{where} is damaged, and cannot be replaced ({error}); make out= anew") from error
        return bool(damaged)

    def _raise_if_out_of_space(self, error: Exception) -> None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise error
        for path in (location.path for location in self._storage.locations):
            if path and os.path.exists(path) and shutil.disk_usage(path).free < _FULL_DISK_BYTES:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path) from error

    def flush(self) -> None:
        with self._writing:
            try:
                for adapter in self._adapters(or_reachable=True):
                    adapter.flush()
            except Exception as error:
                self._raise_if_out_of_space(error)
                raise

    def finish(self, read_bytes: int) -> None:
        """Flush, and raise unless the store holds all that it was given. Reading it may take `read_bytes` bytes."""
        if self._read_back is None or self._is_confirmed:
            self.flush()
        else:
            self._confirm(full_slices(self.shape), read_bytes)

    def _confirm(self, window: Slices, read_bytes: int) -> None:
        assert self._read_back is not None
        self.flush()
        for adapter in self._adapters(or_reachable=True):
            adapter.drop_cache()
        self._read_back.confirm(window, read_bytes)
        self._is_confirmed = shape_of(window) == self.shape

    def writing_bytes(self, shape: Shape) -> int:
        target = self._adapter.data
        if isinstance(target, np.ndarray) or 0 in shape:
            return 0
        # HDF5 writes only from contiguous memory, so h5py may copy the values first.
        # To change part of a chunk, some versions of Zarr hold up to two more copies of it.
        entries = is_hdf5(target) * math.prod(shape) + is_zarr(target) * 2 * math.prod(self.chunks or [0])
        copy = entries * self.dtype.itemsize
        reading_back = 0 if self._read_back is None else self._read_back.working_bytes(shape)
        return self._chunking.working_bytes(shape) + max(copy, reading_back) + self._is_in_use.nbytes

    # ---- Reading ----

    def read(self, window: Slices) -> Array:
        """Return what a window holds now, in this machine's byte order. It may be a view."""
        window = bounded(window, self.shape)
        if self.array is not None:
            return self.array[window or ...]
        values = np.empty(shape_of(window), self.dtype.newbyteorder("="))
        with self._writing:
            for part in self._chunking.requests(window) if values.size else ():
                values[relative(part, window)] = self._read_part(part)
        return values

    def _read_part(self, part: Slices) -> Array:
        # A store need not declare its type, and may give the same numbers in another.
        stored = as_declared("out=", self._adapter.read(part), shape_of(part), None)
        with np.errstate(all="ignore"):
            values = stored.astype(self.dtype, copy=False)
        if values is not stored and not np.array_equal(values, stored, equal_nan=stored.dtype.kind in "fcV"):
            raise ValueError(f"out= gave numbers that {self.dtype} does not hold")
        return values

    def is_intact(self, window: Slices) -> bool:
        return all(map(self._is_readable, self._whole_chunks(window)))

    def _is_readable(self, chunk: Slices) -> bool:
        try:
            self._adapter.read(chunk)
        except MemoryError:
            raise
        except Exception:  # Each codec has its own errors.
            return False
        return True

    def _chunks_in(self, window: Slices) -> Slices:
        pairs = zip(window, self.chunks or (), strict=False)
        return tuple(slice(span.start // chunk, -(-span.stop // chunk)) for span, chunk in pairs)

    def _whole_chunks(self, window: Slices) -> Iterable[Slices]:
        if self.chunks is None or not hasattr(self._adapter.data, "__getitem__"):
            return ()
        pairs = zip(self._chunks_in(window), self.chunks, strict=True)
        around = tuple(slice(span.start * chunk, span.stop * chunk) for span, chunk in pairs)
        return split_by_chunks(bounded(around, self.shape), self.chunks)


def _writable_adapter(out: Any) -> Adapter:
    if is_xarray(out):
        if not getattr(out, "_in_memory", True):
            raise TypeError("out= is an xarray that is not in memory, so writes would miss its file; pass the store")
        return _writable_adapter(out.data)
    if isinstance(out, np.ndarray):
        out = unmasked("out=", out)
    elif is_scipy_sparse(out) or declares(out, "todense"):
        raise TypeError("out= is sparse, but the product is dense; pass an array, a memory map, Zarr or HDF5")
    elif is_dask_array(out):
        raise TypeError("out= is a Dask array, which stores nothing; pass the Zarr or HDF5 array to write to")
    elif is_pandas(out):
        raise TypeError("out= is a pandas object, which takes no slice assignment by position; pass a NumPy array")
    refuse_unreadable("out=", out)
    refuse_collection("out=", out)
    if not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        raise TypeError(f"out= must have a shape and take slice assignment, as an array does; not {type(out).__name__}")
    adapter = adapter_for(out)
    adapter.refuse_unwritable()
    return adapter


def _refuse_other_numbers(out: Any, dtype: np.dtype[Any] | None, field_class: Any) -> None:
    own_field = field_under(out)
    if field_class is not None and own_field is not field_class:
        raise TypeError(f"the result is over {field_class.name}, so out= must be a FieldArray of the operands' class")
    if field_class is None and own_field is not None:
        raise TypeError(f"out= is over {own_field.name}, but the operands are no FieldArrays")
    declared = declared_dtype(out)
    if declared is not None and dtype is not None and type_name(declared) != type_name(np.dtype(dtype)):
        types = f"out= holds {type_name(declared)}, but the result is {type_name(np.dtype(dtype))}"
        raise TypeError(f"{types}; make them the same, or leave out dtype=")
