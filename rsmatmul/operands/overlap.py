"""Whether writing to one object would change another: the same memory, mapped file, Zarr array or HDF5 dataset."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterable, Iterator
from pathlib import PurePosixPath
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..field.elementwise import Array
from .libraries import is_dask_array, is_hdf5, is_instance, is_xarray, is_zarr

# Whether two strided arrays share an entry is NP-complete. Past this many steps we take it that they do.
MOST_STEPS = 100_000
# Under these names xarray's lazy arrays, and Dask's tasks and layers, keep what they stand on.
_INNER_NAMES = ("_data", "array", "_array", "args", "kwargs", "value")


def overlap(target: Any, holders: Iterable[Any]) -> bool:
    """Whether a target shares storage with any of these objects, or with any that they are seen to stand on."""
    return any(_same_storage(target, store) for store in _stores_under(holders))


def memory_map_under(array: Array) -> np.memmap[Any, Any] | None:
    """The whole memory map of which an array is a view."""
    view: Any = array
    while isinstance(view, np.ndarray):
        if isinstance(view, np.memmap) and isinstance(view.base, mmap.mmap):
            return view
        view = view.base
    return None


def _stores_under(holders: Iterable[Any]) -> Iterator[Any]:
    waiting = list(holders)
    seen = {}  # it keeps the objects alive, so that no id is used twice
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        if isinstance(thing, tuple | list):
            waiting += thing
        elif isinstance(thing, dict):
            waiting += thing.values()
        elif is_dask_array(thing):
            waiting += dict(thing.__dask_graph__()).values()
        elif is_xarray(thing) or type(thing).__module__.startswith(("xarray.", "dask.")):
            waiting += [getattr(thing, name, None) for name in _INNER_NAMES]
        elif hasattr(thing, "shape"):
            yield thing


def _same_storage(x: Any, y: Any) -> bool:
    if x is y:
        return True
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        return _share_entries(x, y) or _share_a_file(x, y)
    if is_zarr(x) and is_zarr(y):
        return _zarr_place(x) == _zarr_place(y)
    if is_hdf5(x) and is_hdf5(y):
        # HDF5 compares the objects in the file, whichever link or handle they were opened by.
        return bool(x.id == y.id) or _is_view_of(x, y) or _is_view_of(y, x)
    return _same_file(_file_of(x), _file_of(y))


def _share_entries(x: Array, y: Array) -> bool:
    try:
        return bool(np.shares_memory(np.asarray(x), np.asarray(y), max_work=MOST_STEPS))  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True


def _share_a_file(x: Array, y: Array) -> bool:
    """Two maps of one file have different addresses."""
    return _same_file(_file_of(x), _file_of(y)) and _share_entries(_at_file_offset(x), _at_file_offset(y))


def _at_file_offset(view: Array) -> Array:
    """An array whose addresses are a mapped view's places in its file. It is only compared, and never read."""
    mapped = memory_map_under(view)
    assert mapped is not None
    offset = mapped.offset + view.ctypes.data - mapped.ctypes.data
    address = mmap.PAGESIZE + offset  # NumPy takes the address 0 for none
    interface = {**view.__array_interface__, "data": (address, True)}
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def _file_of(store: Any) -> Any:
    if is_hdf5(store):
        return store.file.filename
    mapped = memory_map_under(store)
    return None if mapped is None else mapped.filename


def _same_file(path: Any, other: Any) -> bool:
    if path is None or other is None:
        return False
    try:
        return os.path.samefile(path, other)
    except OSError:
        return bool(path == other)


def _is_view_of(virtual: Any, dataset: Any) -> bool:
    """Whether a virtual HDF5 dataset takes entries from another dataset."""
    own_file = virtual.file.filename
    for source in virtual.virtual_sources() if virtual.is_virtual else ():
        file = own_file if source.file_name == "." else os.path.join(os.path.dirname(own_file), source.file_name)
        if _same_file(file, dataset.file.filename) and dataset.file.get(source.dset_name) == dataset:
            return True
    return False


def _zarr_place(array: Any) -> object:
    """Something that is equal for two handles of one Zarr array."""
    store = array.store
    while is_instance(store, "zarr.storage", "WrapperStore"):
        store = store._store
    if is_instance(store, "zarr.storage", "LocalStore"):
        return os.path.realpath(store.root / array.path)
    if is_instance(store, "zarr.storage", "MemoryStore"):
        return id(store._store_dict), array.path
    if is_instance(store, "zarr.storage", "FsspecStore"):
        path = PurePosixPath(store.path, array.path)
        return os.path.realpath(path) if "file" in store.fs.protocol else (store.fs.protocol, path)
    return str(store), array.path
