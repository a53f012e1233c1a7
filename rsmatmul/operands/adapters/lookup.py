import functools
import types
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..libraries import declares, is_dask_array, is_hdf5, is_instance, is_pandas, is_xarray
from ..tensors import is_tensor
from .adapter import Adapter, UnknownAdapter
from .dlpack import DlpackAdapter, TorchAdapter
from .hdf5 import Hdf5Adapter
from .in_memory import NumpyAdapter
from .netcdf import H5NetCdfAdapter, NetCdfAdapter
from .zarr_arrays import ZarrAdapter

# Under these names xarray's lazy arrays, Dask's tasks and layers, and partial functions keep what they stand on.
_INNER_NAMES = ("_variable", "_data", "array", "_array", "args", "kwargs", "keywords", "value", "func")
# These methods of xarray's back ends give the variable in the file.
_OPENERS = ("get_array", "get_variable")
_SCALARS = (bool, int, float, complex, str, slice, type(None), np.generic)
_ADAPTERS: list[tuple[str, str, type[Adapter]]] = [
    ("numpy", "ndarray", NumpyAdapter),
    ("zarr", "Array", ZarrAdapter),
    ("h5py", "Dataset", Hdf5Adapter),
    ("netCDF4", "Variable", NetCdfAdapter),
    ("h5netcdf.core", "BaseVariable", H5NetCdfAdapter),
    ("torch", "Tensor", TorchAdapter),
]


def adapter_for(data: Any) -> Adapter:
    if isinstance(data, Adapter):
        return data
    for module, class_name, adapter in _ADAPTERS:
        if is_instance(data, module, class_name):
            return adapter(data)
    return DlpackAdapter(data) if is_tensor(data) else UnknownAdapter(data)


def adapters_under(things: Iterable[Any], or_reachable: bool = False) -> Iterator[Adapter]:
    """Yield an adapter for each store among these objects and beneath them. Each is usable only until the next.

    With `or_reachable`, so are those that a wrapper holds without being known to stand on them.
    """
    return _walk(list(things), {}, or_reachable)


def refuse_unreadable(name: str, data: Any) -> None:
    for adapter in adapters_under([data]):
        adapter.refuse_unreadable(name)


def _walk(waiting: list[Any], seen: dict[Hashable, Any], or_reachable: bool) -> Iterator[Adapter]:
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, _SCALARS) or (key := _key(thing)) in seen:
            continue
        seen[key] = thing  # The entry keeps the object alive, so that no id is used twice.
        if (contents := _contents(thing)) is not None:
            waiting += contents
            continue
        yield (adapter := adapter_for(thing))
        for inner in adapter.reachable() if or_reachable else adapter.underlying():
            yield from _walk([inner], seen, or_reachable)


def _key(thing: Any) -> Hashable:
    """Return an object's identity. Virtual datasets may form a cycle, and each opening gives a new object."""
    dataset = thing.data if isinstance(thing, Hdf5Adapter) else thing
    return (dataset.file.filename, dataset.name) if is_hdf5(dataset) and dataset and dataset.is_virtual else id(thing)


def _contents(thing: Any) -> Iterable[Any] | None:
    """Return the objects within a container, a graph or a function, or None for an array with its own storage."""
    if isinstance(thing, Adapter):
        return None
    if isinstance(thing, tuple | list | dict):
        return thing.values() if isinstance(thing, dict) else thing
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
        with suppress(ValueError):  # The cell is empty.
            yield cell.cell_contents
