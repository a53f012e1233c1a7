"""From an object to its `Store`, and to all the stores that it is seen to stand on."""

from __future__ import annotations

import functools
import types
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..libraries import declares, is_dask_array, is_hdf5, is_instance, is_pandas, is_xarray, is_zarr
from ..tensors import is_tensor
from .base import Store, Wrapper
from .hdf5 import Hdf5Dataset
from .in_memory import InMemory
from .netcdf import H5NetCdfVariable, NetCdfVariable
from .tensors import Tensor, TorchTensor
from .zarr_arrays import ZarrArray

# Under these names xarray's lazy arrays, Dask's tasks and layers, and partial functions keep what they stand on.
_INNER_NAMES = ("_variable", "_data", "array", "_array", "args", "kwargs", "keywords", "value", "func")
# These methods of xarray's back ends give the variable in the file.
_OPENERS = ("get_array", "get_variable")
_SCALARS = (bool, int, float, complex, str, slice, type(None), np.generic)


def store_of(data: Any) -> Store:
    """The `Store` that knows most about an array."""
    if isinstance(data, Store):
        return data
    if isinstance(data, np.ndarray):
        return InMemory(data)
    if is_zarr(data):
        return ZarrArray(data)
    if is_hdf5(data):
        return Hdf5Dataset(data)
    if is_instance(data, "netCDF4", "Variable"):
        return NetCdfVariable(data)
    if is_instance(data, "h5netcdf.core", "BaseVariable"):
        return H5NetCdfVariable(data)
    if is_instance(data, "torch", "Tensor"):
        return TorchTensor(data)
    return Tensor(data) if is_tensor(data) else Wrapper(data)


def stores_under(things: Iterable[Any], or_reachable: bool = False) -> Iterator[Store]:
    """The stores among these objects and beneath them. Each is usable only until the next is asked for.

    With `or_reachable`, so are those that a wrapper holds without being known to stand on them.
    """
    return _walk(list(things), {}, or_reachable)


def refuse_unreadable(name: str, data: Any) -> None:
    """Raise if any store beneath an array is closed, or lacks some of its entries."""
    for store in stores_under([data]):
        store.refuse_unreadable(name)


def _walk(waiting: list[Any], seen: dict[Hashable, Any], or_reachable: bool) -> Iterator[Store]:
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, _SCALARS) or (key := _key(thing)) in seen:
            continue
        seen[key] = thing  # this keeps the object alive, so that no id is used twice
        if (contents := _contents(thing)) is not None:
            waiting += contents
            continue
        yield (store := store_of(thing))
        for inner in store.reachable() if or_reachable else store.underlying():
            yield from _walk([inner], seen, or_reachable)


def _key(thing: Any) -> Hashable:
    """Virtual datasets may stand on each other in a circle, and each opening gives a new object."""
    dataset = thing.data if isinstance(thing, Hdf5Dataset) else thing
    return (dataset.file.filename, dataset.name) if is_hdf5(dataset) and dataset and dataset.is_virtual else id(thing)


def _contents(thing: Any) -> Iterable[Any] | None:
    """The objects within a container, a graph or a function; None for an array that may have storage of its own."""
    if isinstance(thing, Store):
        return None
    if isinstance(thing, tuple | list):
        return thing
    if isinstance(thing, dict):
        return thing.values()
    if is_dask_array(thing):
        return dict(thing.__dask_graph__()).values()
    if is_pandas(thing):
        return [column.to_numpy() for _, column in thing.items()] if thing.ndim == 2 else [thing.to_numpy()]
    if isinstance(thing, types.MethodType | types.MethodWrapperType | types.BuiltinMethodType):
        return [thing.__self__]
    if isinstance(thing, types.FunctionType):
        return list(_captured(thing))
    if isinstance(thing, type | types.ModuleType):
        return ()
    package = type(thing).__module__.partition(".")[0]
    if is_xarray(thing) or package in ("xarray", "dask") or isinstance(thing, functools.partial):
        opened = [getattr(thing, name)() for name in _OPENERS if declares(thing, name)]
        return opened + [getattr(thing, name, None) for name in _INNER_NAMES if declares(thing, name)]
    return None if declares(thing, "shape") or is_tensor(thing) or hasattr(thing, "shape") else ()


def _captured(function: types.FunctionType) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            yield cell.cell_contents
