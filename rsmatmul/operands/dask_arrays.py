"""Take Dask arrays as operands. Each window is computed when it is read.

Dask would join a window's chunks itself, and drop a mask or a field that only some of them have. So we join them.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, chunks_touched, shape_of
from ..float_formats import narrow_type
from .entries import field_under, plain_type
from .libraries import is_dask_array
from .operand import Operand, Source
from .sliced import BOOKKEEPING_BYTES, as_declared

# A task holds two inputs, its result and a temporary. A graph that keeps more alive takes more than we can foresee.
CHUNKS_IN_A_TASK = 4


def refuse_query_planning(name: str, array: Any) -> None:
    """Refuse Dask's new kind of array, which cannot yet give a window's chunks one by one."""
    if is_dask_array(array) and hasattr(array, "expr"):
        raise TypeError(
            f"{name} is a Dask array under the setting array.query-planning, which is not supported; set that to "
            f"False before dask.array is imported, as with DASK_ARRAY__QUERY_PLANNING=False, or pass {name}.compute()"
        )


def from_dask(name: str, array: Any) -> Operand:
    refuse_query_planning(name, array)
    if any(math.isnan(length) for length in array.shape):
        raise ValueError(f"{name} is a Dask array of unknown shape; call {name}.compute_chunk_sizes() first")
    source = _Computed(name, array)
    return Operand(name, source, source.shape, source.dtype, source.field_class, narrow_type=narrow_type(array.dtype))


class _Computed(Source):
    def __init__(self, name: str, array: Any) -> None:
        self._name = name
        # Assignment changes a Dask array in place. This handle keeps the graph that it has now.
        self._array = array.copy()
        self.shape = tuple(map(int, array.shape))
        self.dtype = array.dtype if array.dtype == object else plain_type(name, array.dtype)
        self.chunks = tuple(max(1, int(length)) for length in array.chunksize)
        self.field_class = field_under(array._meta)
        self._shortest_chunks = tuple(max(1, min(lengths[:-1] or lengths)) for lengths in array.chunks)
        self._chunk_bytes = _largest_chunk_bytes(array)

    def read(self, window: Slices) -> Array:
        sliced = self._array[window]
        delayed = sliced.to_delayed().ravel()
        parts = sys.modules["dask"].compute(*delayed, scheduler=_chosen_scheduler() or "synchronous")
        values = np.empty(shape_of(window), self.dtype)
        places = itertools.product(*map(_spans, sliced.chunks))
        for place, part in zip(places, parts, strict=True):
            values[place] = as_declared(self._name, part, shape_of(place), self._array.dtype, self.field_class)
        return values

    def reading_bytes(self, shape: Shape) -> int:
        touched = chunks_touched(shape, self._shortest_chunks, self.shape)
        running = min(touched, _threads())
        # All parts wait to be joined. Dask copies a part that is less than half of its chunk, and keeps a view if not.
        parts = 2 * math.prod(shape) * self.dtype.itemsize
        return parts + running * CHUNKS_IN_A_TASK * self._chunk_bytes + (touched + 8) * BOOKKEEPING_BYTES

    def holders(self) -> Iterable[Any]:
        return [self._array]


def _chosen_scheduler() -> Any:
    """Return the caller's client or scheduler. Without one, the calling thread computes, in the least memory."""
    return sys.modules["dask.base"].get_scheduler()


def _threads() -> int:
    if _chosen_scheduler() in (None, sys.modules["dask.local"].get_sync):
        return 1
    return int(sys.modules["dask"].config.get("num_workers", None) or sys.modules["dask.system"].CPU_COUNT)


def _largest_chunk_bytes(array: Any) -> int:
    sizes = [math.prod(array.chunksize) * array.dtype.itemsize]
    for layer in getattr(array.__dask_graph__(), "layers", {}).values():
        described = layer.collection_annotations or {}
        if "chunksize" in described and "dtype" in described:
            sizes.append(math.prod(described["chunksize"]) * described["dtype"].itemsize)
    return int(max(size for size in sizes if not math.isnan(size)))


def _spans(lengths: Shape) -> list[slice]:
    bounds = itertools.accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(bounds)]
