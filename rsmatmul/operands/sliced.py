import math
import sys
from collections.abc import Iterator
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


def _is_shape(lengths: Any) -> bool:
    return isinstance(lengths, tuple | list) and all(hasattr(length, "__index__") for length in lengths)


def is_sliceable(data: Any) -> bool:
    return _is_shape(getattr(data, "shape", None)) and hasattr(data, "__getitem__") and numpy_type(data) is not None


class Chunking:
    def __init__(self, store: Any, itemsize: int) -> None:
        self._store, self._itemsize, self.shape = store, itemsize, tuple(map(int, store.shape))
        self.chunks = _chunks_of(store, len(self.shape))
        self._chunk_bytes = math.prod(self.chunks) * itemsize if self.chunks else 0
        self._singly = is_zarr(store) and self._chunk_bytes > LARGE_CHUNK_BYTES

    def requests(self, window: Slices) -> Iterator[Slices]:
        return split_by_chunks(window, self.chunks) if self.chunks and self._singly else iter([window])

    def working_bytes(self, shape: Shape) -> int:
        """Return the most bytes that the store takes for a window of this shape, beside the window's array."""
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
        return math.prod(shape) * self._itemsize + touched * one_chunk + bookkeeping


def _chunks_of(store: Any, ndim: int) -> Shape | None:
    if is_xarray(store):
        chunks = store.encoding.get("shards") or store.encoding.get("chunks") or store.encoding.get("chunksizes")
    else:
        chunks = adapter_for(store).chunks
    return tuple(map(int, chunks)) if _is_shape(chunks) and len(chunks) == ndim and all(x > 0 for x in chunks) else None


def from_sliceable(name: str, store: Any) -> Operand:
    declared = np.dtype(adapter_for(store).dtype)
    dtype, chunking = plain_type(name, declared), Chunking(store, declared.itemsize)

    def read(window: Slices) -> Array:
        if tuple(store.shape) != chunking.shape:  # A store cuts a slice short, or fills it up, if it was resized.
            raise ValueError(f"{name} changed its shape from {chunking.shape} to {tuple(store.shape)}")
        if len(requests := list(chunking.requests(window))) == 1:
            return as_declared(name, store[window], shape_of(window), declared).astype(dtype, copy=False)
        values = np.empty(shape_of(window), dtype)
        for part in requests:
            values[relative(part, window)] = as_declared(name, store[part], shape_of(part), declared)
        return values

    def reading_bytes(shape: Shape) -> int:
        return chunking.working_bytes(shape) + (dtype != declared) * math.prod(shape) * declared.itemsize

    source = Source(read, reading_bytes, [store], chunking.chunks)
    return Operand(name, source, chunking.shape, dtype, narrow_type=narrow_type(np.dtype(store.dtype)))


def as_declared(name: str, part: Any, shape: Shape, dtype: np.dtype[Any] | None, field_class: Any = None) -> Array:
    """Return a store's window as a plain array, or raise if it is not as declared. A `dtype` of None allows any."""
    if is_xarray(part):
        part = part.data
    if is_scipy_sparse(part):
        part = Sparse(name, part).read_in_own_type()
    elif hasattr(part, "todense"):
        part = part.todense()
    array = unmasked(name, part := np.asanyarray(part))
    if array.shape != shape:
        raise ValueError(f"{name} gave an array of shape {array.shape} for a window of shape {shape}")
    if (found_field := field_under(part)) is not field_class:
        wanted, found = (f"elements of {x.name}" if x else "ordinary numbers" for x in (field_class, found_field))
        remedy = "pass one FieldArray, or a Dask array whose meta is one"
        raise TypeError(f"{name} declares {wanted}, but holds {found}; {remedy}")
    if dtype is not None and not np.can_cast(array.dtype, dtype, "equiv"):
        raise TypeError(f"{name} declares the type {dtype}, but holds {array.dtype}; declare that, or convert it")
    return array
