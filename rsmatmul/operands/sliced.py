from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, chunks_touched, relative, shape_of, split_by_chunks
from ..float_formats import narrow_type
from .adapters.adapter import numpy_type
from .adapters.lookup import adapter_for
from .entries import field_under, plain_type, unmasked
from .libraries import is_hdf5, is_scipy_sparse, is_xarray, is_zarr
from .operand import Operand, Source
from .sparse import Sparse

# A codec holds a chunk as it is stored, as it is decoded, and once more between two filters.
COPIES_OF_A_CHUNK = 3
# Zarr works on many chunks at once. Those above this size we ask for one at a time, to hold less memory.
LARGE_CHUNK_BYTES = 2**18
# A library keeps about this much for each chunk of a request, in Python objects or in HDF5's selections.
BOOKKEEPING_BYTES = 8192


def is_sliceable(data: Any) -> bool:
    shape = getattr(data, "shape", None)
    has_shape = isinstance(shape, tuple | list) and all(hasattr(length, "__index__") for length in shape)
    return has_shape and hasattr(data, "__getitem__") and numpy_type(data) is not None


class Chunking:
    def __init__(self, store: Any, itemsize: int) -> None:
        self._store = store
        self.shape: Shape = tuple(map(int, store.shape))
        self.chunks = _chunks_of(store, len(self.shape))
        self._itemsize = itemsize
        self._chunk_bytes = math.prod(self.chunks) * itemsize if self.chunks else 0
        self._singly = is_zarr(store) and self._chunk_bytes > LARGE_CHUNK_BYTES

    def requests(self, window: Slices) -> Iterator[Slices]:
        return split_by_chunks(window, self.chunks) if self.chunks and self._singly else iter([window])

    def working_bytes(self, shape: Shape) -> int:
        """Return the most bytes that the store takes for a window of this shape, beside the window's array."""
        window_bytes = math.prod(shape) * self._itemsize
        one_chunk = COPIES_OF_A_CHUNK * self._chunk_bytes
        if is_zarr(self._store) and self._store.shards:
            inner_chunks = math.prod(self._store.shards) // math.prod(self._store.chunks)
            one_chunk += self._chunk_bytes + inner_chunks * BOOKKEEPING_BYTES
        if self._singly:
            return one_chunk + self._chunk_bytes + BOOKKEEPING_BYTES
        touched = chunks_touched(shape, self.chunks, self.shape) if self.chunks else 0
        bookkeeping = (touched + 1) * BOOKKEEPING_BYTES
        if is_zarr(self._store):
            at_once = sys.modules["zarr"].config.get("async.concurrency") or touched
            return min(touched, at_once) * one_chunk + bookkeeping
        if is_hdf5(self._store):
            _, cache_bytes, _ = self._store.id.get_access_plist().get_chunk_cache()
            return one_chunk + min(int(cache_bytes), touched * self._chunk_bytes) + bookkeeping
        # Of any other store we know nothing. Allow for a copy of the window, and for all its chunks at once.
        return window_bytes + touched * one_chunk + bookkeeping


def _chunks_of(store: Any, ndim: int) -> Shape | None:
    if is_xarray(store):
        encoding = store.encoding
        chunks = encoding.get("shards") or encoding.get("chunks") or encoding.get("chunksizes")
    else:
        chunks = adapter_for(store).chunks
    if not isinstance(chunks, tuple | list) or len(chunks) != ndim:
        return None
    if not all(hasattr(length, "__index__") and length > 0 for length in chunks):
        return None
    return tuple(map(int, chunks))


def from_sliceable(name: str, store: Any) -> Operand:
    source = _SlicedSource(name, store)
    return Operand(name, source, source.shape, source.dtype, narrow_type=narrow_type(np.dtype(store.dtype)))


class _SlicedSource(Source):
    def __init__(self, name: str, store: Any) -> None:
        self._name = name
        self._store = store
        self._declared = np.dtype(adapter_for(store).dtype)
        self.dtype = plain_type(name, self._declared)
        self._chunking = Chunking(store, self._declared.itemsize)
        self.shape = self._chunking.shape
        self.chunks = self._chunking.chunks

    def read(self, window: Slices) -> Array:
        # A store cuts a slice short, or fills it up, if it was resized.
        if tuple(self._store.shape) != self.shape:
            raise ValueError(f"{self._name} changed its shape from {self.shape} to {tuple(self._store.shape)}")
        requests = list(self._chunking.requests(window))
        if len(requests) == 1:
            return self._read_part(window).astype(self.dtype, copy=False)
        values = np.empty(shape_of(window), self.dtype)
        for part in requests:
            values[relative(part, window)] = self._read_part(part)
        return values

    def _read_part(self, part: Slices) -> Array:
        return as_declared(self._name, self._store[part], shape_of(part), self._declared)

    def reading_bytes(self, shape: Shape) -> int:
        before_conversion = 0 if self.dtype == self._declared else math.prod(shape) * self._declared.itemsize
        return self._chunking.working_bytes(shape) + before_conversion

    def holders(self) -> Iterable[Any]:
        return [self._store]


def as_declared(name: str, part: Any, shape: Shape, dtype: np.dtype[Any] | None, field_class: Any = None) -> Array:
    """Return a store's window as a plain array, or raise if it is not as declared. A `dtype` of None allows any."""
    if is_xarray(part):
        part = part.data
    if is_scipy_sparse(part):
        part = Sparse(name, part).read_in_own_type()
    elif hasattr(part, "todense"):
        part = part.todense()
    part = np.asanyarray(part)
    array = unmasked(name, part)
    if array.shape != shape:
        raise ValueError(f"{name} gave an array of shape {array.shape} for a window of shape {shape}")
    found_field = field_under(part)
    if found_field is not field_class:
        raise TypeError(
            f"{name} declares {_numbers_of(field_class)}, but holds {_numbers_of(found_field)}; "
            "pass one FieldArray, or a Dask array whose meta is one"
        )
    if dtype is not None and not np.can_cast(array.dtype, dtype, "equiv"):
        raise TypeError(f"{name} declares the type {dtype}, but holds {array.dtype}; declare that, or convert it")
    return array


def _numbers_of(field_class: Any) -> str:
    return "ordinary numbers" if field_class is None else f"elements of {field_class.name}"
