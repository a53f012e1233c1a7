"""Take Dask arrays as operands. Each window is computed when it is read.

Dask would join a window's chunks itself, and drop a mask or a field that only some of them have. So we join them.
"""

import itertools
import math
import sys
from typing import Any

import numpy as np

from ..arrays import Array, Shape, Slices, chunks_touched, consecutive, shape_of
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
    array = array.copy()  # Assignment changes a Dask array in place. This handle keeps the graph that it has now.
    dtype, field = array.dtype if array.dtype == object else plain_type(name, array.dtype), field_under(array._meta)
    shortest_chunks = tuple(max(1, min(lengths[:-1] or lengths)) for lengths in array.chunks)
    whole, task_bytes = tuple(map(int, array.shape)), CHUNKS_IN_A_TASK * _largest_chunk_bytes(array)

    def read(window: Slices) -> Array:
        sliced, values = array[window], np.empty(shape_of(window), dtype)
        parts = sys.modules["dask"].compute(*sliced.to_delayed().flat, scheduler=_chosen_scheduler() or "synchronous")
        for place, part in zip(itertools.product(*map(consecutive, sliced.chunks)), parts, strict=True):
            values[place] = as_declared(name, part, shape_of(place), array.dtype, field)
        return values

    def reading_bytes(shape: Shape) -> int:
        touched = chunks_touched(shape, shortest_chunks, whole)
        # All parts wait to be joined. Dask copies a part that is less than half of its chunk, and keeps a view if not.
        parts = 2 * math.prod(shape) * int(dtype.itemsize)
        return parts + min(touched, _threads()) * task_bytes + (touched + 8) * BOOKKEEPING_BYTES

    source = Source(read, reading_bytes, [array], tuple(max(1, int(length)) for length in array.chunksize))
    return Operand(name, source, whole, dtype, field, narrow_type=narrow_type(array.dtype))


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
