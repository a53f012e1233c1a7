import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from ...arrays import Array, Slices
from .adapter import Adapter, Location, closed_error, file_identity, numpy_type, read_only_error
from .hdf5 import Hdf5Adapter, open_to_inspect

# With these attributes netCDF4 gives other numbers than it stores.
_UNPACKING = frozenset({"scale_factor", "add_offset", "_Unsigned"})


class NetCdfAdapter(Adapter):
    @property
    def dtype(self) -> np.dtype[Any] | None:
        is_plain = _UNPACKING.isdisjoint(self.data.ncattrs())
        return numpy_type(self.data if is_plain else self.data[(slice(0, 1),) * self.data.ndim])

    @property
    def chunks(self) -> Any:
        return self.data.chunking()

    @property
    def _file(self) -> Any:
        group = self.data.group()
        while group.parent is not None:
            group = group.parent
        return group

    @property
    def _name(self) -> str:
        return f"{self.data.group().path.rstrip('/')}/{self.data.name}"

    @contextmanager
    def _as_hdf5(self) -> Iterator[Hdf5Adapter | None]:
        with ExitStack() as stack:
            found = None
            with suppress(ImportError, OSError, RuntimeError):
                if self.data.group().disk_format == "HDF5":
                    h5py = importlib.import_module("h5py")
                    self.flush()
                    file = stack.enter_context(open_to_inspect(self.data.group().filepath()))
                    # A variable that has the name of a dimension, but is not its coordinate, is stored under a prefix.
                    group, _, name = self._name.rpartition("/")
                    found = file.get(f"{group}/_nc4_non_coord_{name}") or file.get(self._name)
            yield Hdf5Adapter(found) if found and isinstance(found, h5py.Dataset) else None

    def locations(self) -> Iterator[Location]:
        path = self.data.group().filepath()
        # Two files that exist only in memory may have the same name.
        yield Location(file_identity(path) if os.path.exists(path) else id(self._file), path, self._name)
        with self._as_hdf5() as dataset:
            yield from dataset.locations() if dataset else ()

    def underlying(self) -> Iterator[Any]:
        with self._as_hdf5() as dataset:
            yield from dataset.underlying() if dataset else ()

    def refuse_unreadable(self, name: str) -> None:
        if not self._file.isopen():
            raise closed_error(name)
        with self._as_hdf5() as dataset:
            if dataset is not None:
                dataset.refuse_unreadable(name)

    def refuse_unwritable(self) -> None:
        variable = self.data
        if self.dtype != variable.dtype and self.dtype is not None and self.dtype.kind == "f":
            remedy = "pass a variable without scale_factor and add_offset"
            raise TypeError(f"out= packs its values into {variable.dtype}, and would round them; {remedy}")
        # netCDF4 does not tell a file's mode, and skips a slice assignment of no entries before it could fail.
        nothing = [0] * variable.ndim
        try:
            if variable.ndim:
                variable._put(np.empty(nothing, variable.dtype), nothing, nothing, [1] * variable.ndim)
        except RuntimeError:
            raise read_only_error() from None

    def read(self, window: Slices) -> Any:
        values = self.data[window]
        # A NaN that is read as missing has lost nothing.
        is_only_nan = self.data.dtype.kind == "f" and np.isnan(np.ma.getdata(values)[np.ma.getmaskarray(values)]).all()
        return np.ma.getdata(values) if is_only_nan else values

    def write(self, window: Slices, values: Array) -> None:
        variable = self.data
        variable[window] = values
        default = sys.modules["netCDF4"].default_fillvals.get(variable.dtype.str[1:])
        fill = getattr(variable, "_FillValue", default)
        if fill is not None and np.any(values == fill) and np.ma.is_masked(variable[window]):
            cause = f"the result holds {fill}, which is the fill value of out= and would be read as missing"
            raise ValueError(f"{cause}; pass a variable with another fill_value")

    def flush(self) -> None:
        self.data.group().sync()

    def drop_cache(self) -> None:
        if self.data.group().disk_format == "HDF5":  # Setting the cache's size makes netCDF open the dataset anew.
            self.data.set_var_chunk_cache(*self.data.get_var_chunk_cache())


class H5NetCdfAdapter(Adapter):
    @property
    def _dataset(self) -> Hdf5Adapter:
        return Hdf5Adapter(self.data._h5ds)

    def underlying(self) -> Iterator[Any]:
        yield self._dataset.data

    def refuse_unreadable(self, name: str) -> None:
        try:
            _ = self._dataset
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):
            raise closed_error(name) from None

    def refuse_unwritable(self) -> None:
        self._dataset.refuse_unwritable()

    def clear(self, chunk: Slices) -> None:
        self._dataset.clear(chunk)

    def flush(self) -> None:
        self._dataset.flush()
