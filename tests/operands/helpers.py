"""These are the arrays and the stand-ins for other libraries that the tests of operands share."""

import dask.array as da
import galois
import h5py
import numpy as np
import xarray
import zarr
from hypothesis import settings
from hypothesis import strategies as st

from tests.support.stores import Wrapper
from tests.support.tiling import operands, true_product

A, B = np.array([[10, 20], [30, 40]]), np.array([[50, 60], [70, 80]])
sizes = st.tuples(st.integers(2, 7), st.integers(2, 7))
a_few = settings(max_examples=max(settings().max_examples // 15, 1))

GF7 = galois.GF(7, compile="python-calculate")
WRITABLE = ["map", "zarr", "shards", "hdf5", "swapped", "own"]


def pair(dtype, rows, columns, seed=0):
    a, b, _ = operands({"i": "integers", "f": "floats", "c": "complex"}[np.dtype(dtype).kind], rows, 3, columns, seed)
    return a, b, true_product(a, b).astype(dtype)


class Producer(Wrapper):
    """A producer exports through DLPack whatever `export` makes of its array."""

    def __init__(self, inner, export=np.asarray, versioned=True):
        super().__init__(inner)
        self._export, self._versioned = export, versioned

    def __dlpack_device__(self):
        return 1, 0

    def __dlpack__(self, stream=None, **options):
        if options and not self._versioned:
            raise TypeError("unexpected keyword")
        return self._export(self.inner).__dlpack__(**options)


class Store:
    """This store has a shape, a dtype and slicing, and nothing else."""

    def __init__(self, array, spoil=np.copy):
        self.shape, self.dtype = array.shape, array.dtype
        self._array, self._spoil = array, spoil
        self.reads = 0

    def __getitem__(self, window):
        self.reads += 1
        return self._spoil(self._array[window])

    def __setitem__(self, window, values):
        self._array[window] = values


def stored(kind, x, folder, chunks):
    if kind == "map":
        np.save(folder / "x.npy", x)
        return np.load(folder / "x.npy", mmap_mode="r+")
    if kind == "hdf5":
        return h5py.File(folder / "x.h5", "w").create_dataset("x", data=x, chunks=chunks, compression="lzf")
    if kind in ("zarr", "shards"):
        shards = tuple(2 * length for length in chunks) if kind == "shards" else None
        store = zarr.create_array(folder / "x.zarr", shape=x.shape, dtype=x.dtype, chunks=chunks, shards=shards)
        store[...] = x  # not data=, with which early versions of Zarr 3 write a shard's chunks over each other
        return store
    if kind == "xarray on zarr":
        dataset = xarray.DataArray(x).to_dataset(name="x")
        dataset.to_zarr(folder / "x.zarr", encoding={"x": {"chunks": chunks}}, consolidated=False)
        return xarray.open_zarr(folder / "x.zarr", chunks=None, consolidated=False)["x"]
    if kind == "dask on zarr":
        return da.from_zarr(stored("zarr", x, folder, chunks))
    if kind == "xarray on dask":
        return xarray.DataArray(stored("dask", x, folder, chunks))
    if kind == "dask":
        return -da.from_array(-x, chunks)
    return x.astype(x.dtype.newbyteorder()) if kind == "swapped" else Store(x.copy())
