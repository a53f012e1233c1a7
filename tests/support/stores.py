"""This module makes stores of the real libraries in a folder, and reopens them as another process would."""

from contextlib import contextmanager

import h5netcdf
import h5py
import netCDF4
import numcodecs
import numpy as np
import zarr


class Wrapper:
    """A wrapper is a class of the caller's own around an array."""

    def __init__(self, inner):
        self.inner, self.shape, self.dtype = inner, inner.shape, inner.dtype

    def __getitem__(self, window):
        return self.inner[window]

    def __setitem__(self, window, values):
        self.inner[window] = values


def add_virtual(file, name, source_file, source_name, shape, dtype, window=...):
    layout = h5py.VirtualLayout(shape, dtype)
    layout[window] = h5py.VirtualSource(str(source_file), source_name, shape)[window]
    return file.create_virtual_dataset(name, layout)


@contextmanager
def _zarr(folder, shape, dtype, chunks, sharded=False, filters=None, **settings):
    if sharded:
        settings["shards"] = tuple(2 * length for length in chunks)
    if filters:
        settings |= {"zarr_format": 2, "filters": filters(np.dtype(dtype))}
    yield zarr.create_array(folder / "x.zarr", shape=shape, dtype=dtype, chunks=chunks, **settings)


@contextmanager
def _hdf5(folder, shape, dtype, chunks, wrapped=False, **settings):
    with h5py.File(folder / "x.h5", "w") as file:
        dataset = file.create_dataset("x", shape, dtype, **{"chunks": chunks} | settings)
        yield Wrapper(dataset) if wrapped else dataset


@contextmanager
def _virtual(folder, shape, dtype, chunks, narrowed=False, window=..., **settings):
    source_type = np.dtype(f"{np.dtype(dtype).kind}{np.dtype(dtype).itemsize // 2}") if narrowed else dtype
    with h5py.File(folder / "source.h5", "w") as file:
        file.create_dataset("source", shape, source_type, chunks=chunks, **settings)
    with h5py.File(folder / "x.h5", "w") as file:
        yield add_virtual(file, "x", "source.h5", "source", shape, dtype, window)


@contextmanager
def _netcdf(folder, shape, dtype, chunks, attributes=None, form="NETCDF4", **settings):
    with netCDF4.Dataset(folder / "x.nc", "w", format=form) as file:
        axes = [file.createDimension(f"axis{axis}", length) for axis, length in enumerate(shape)]
        variable = file.createVariable("x", dtype, axes, chunksizes=chunks, **settings)
        variable.setncatts(attributes or {})
        yield variable


@contextmanager
def _h5netcdf(folder, shape, dtype, chunks, reopened_by_netcdf4=False, **settings):
    with h5netcdf.File(folder / "x.nc", "w", invalid_netcdf="scaleoffset" in settings) as file:
        file.dimensions = {f"axis{axis}": length for axis, length in enumerate(shape)}
        variable = file.create_variable("x", tuple(file.dimensions), dtype, chunks=chunks, **settings)
        if not reopened_by_netcdf4:
            yield variable
            return
    with netCDF4.Dataset(folder / "x.nc", "r+") as file:
        yield file["x"]


@contextmanager
def _memory_map(folder, shape, dtype, chunks, mode="r+"):
    np.save(folder / "x.npy", np.zeros(shape, dtype))
    yield np.load(folder / "x.npy", mmap_mode=mode)


# For each store: how it is made, with which settings, and the kinds of number that it can be made for.
LOSSLESS = {
    "map": (_memory_map, {}, "ifc"),
    "zarr": (_zarr, {}, "ifc"),
    "zarr 2": (_zarr, {"zarr_format": 2}, "ifc"),
    "zarr shards": (_zarr, {"sharded": True}, "ifc"),
    "zarr uncompressed": (_zarr, {"compressors": None}, "ifc"),
    "hdf5": (_hdf5, {"chunks": None}, "ifc"),
    "hdf5 gzip": (_hdf5, {"compression": "gzip", "shuffle": True}, "ifc"),
    "hdf5 fletcher": (_hdf5, {"fletcher32": True}, "ifc"),
    "netcdf": (_netcdf, {"zlib": True}, "if"),
    "netcdf 3": (_netcdf, {"form": "NETCDF3_64BIT_DATA"}, "if"),
    "h5netcdf": (_h5netcdf, {"compression": "gzip"}, "if"),
    "zarr delta": (_zarr, {"filters": lambda dtype: [numcodecs.Delta(dtype)]}, "i"),
    "hdf5 fitted offsets": (_hdf5, {"scaleoffset": 0}, "i"),
    "hdf5 wrapped": (_hdf5, {"wrapped": True, "compression": "lzf"}, "ifc"),
    "virtual": (_virtual, {}, "ifc"),
}
LOSSY = {
    "copy on write": (_memory_map, {"mode": "c"}, "ifc"),
    "zarr quantize": (_zarr, {"filters": lambda dtype: [numcodecs.Quantize(3, dtype)]}, "f"),
    "zarr bitround": (_zarr, {"filters": lambda dtype: [numcodecs.BitRound(40)]}, "f"),
    "zarr narrowed": (_zarr, {"filters": lambda dtype: [numcodecs.AsType(f"{dtype.kind}4", dtype)]}, "if"),
    "hdf5 offsets": (_hdf5, {"scaleoffset": 8}, "if"),
    "hdf5 wrapped offsets": (_hdf5, {"scaleoffset": 8, "wrapped": True}, "if"),
    "virtual narrowed": (_virtual, {"narrowed": True}, "if"),
    "virtual offsets": (_virtual, {"scaleoffset": 8}, "if"),
    "virtual with a gap": (_virtual, {"window": np.s_[:-1]}, "if"),
    "netcdf packed": (_netcdf, {"attributes": {"scale_factor": 0.3, "add_offset": 1e9}}, "if"),
    "netcdf digits": (_netcdf, {"significant_digits": 3}, "f"),
    "netcdf decimals": (_netcdf, {"least_significant_digit": 3}, "f"),
    "netcdf valid range": (_netcdf, {"attributes": {"valid_max": 0}}, "if"),
    "netcdf offsets": (_h5netcdf, {"scaleoffset": 8, "reopened_by_netcdf4": True}, "if"),
    "h5netcdf offsets": (_h5netcdf, {"scaleoffset": 8}, "if"),
}
STORES = LOSSLESS | LOSSY
TYPES = {"i": np.int64, "f": np.float64, "c": np.complex128}


def cases(stores):
    """List each store's name with each type that it can be made for."""
    return [(name, TYPES[kind]) for name in stores for kind in STORES[name][2]]


def made(name, folder, shape, dtype, chunks):
    """Return a context manager for an empty store in an empty folder."""
    make, settings, _ = STORES[name]
    settings = dict(settings)
    return make(folder, shape, dtype, settings.pop("chunks", tuple(map(min, chunks, shape))), **settings)


@contextmanager
def reopened(folder, writable=False):
    """Open the store that `made` left in a folder."""
    mode = "r+" if writable else "r"
    if (folder / "x.npy").exists():
        yield np.load(folder / "x.npy", mmap_mode=mode)
    elif (folder / "x.zarr").exists():
        yield zarr.open_array(folder / "x.zarr", mode=mode)
    elif (folder / "x.h5").exists():
        with h5py.File(folder / "x.h5", mode) as file:
            yield file["x"]
    else:
        with netCDF4.Dataset(folder / "x.nc", mode) as file:
            yield file["x"]


def holds_the_bits(folder, expected):
    with reopened(folder) as store:
        found = store[...]
    return not np.ma.is_masked(found) and np.asarray(found).tobytes() == expected.tobytes()


def tear(folder, corner, how):
    """Damage the stored chunk that holds an entry, if it was written. `how` changes its bytes."""
    if (folder / "x.zarr").exists():
        array = zarr.open_array(folder / "x.zarr", mode="r")
        index = tuple(position // length for position, length in zip(corner, array.shards or array.chunks, strict=True))
        path = folder / "x.zarr" / array.metadata.encode_chunk_key(index)
        if path.exists():
            path.write_bytes(how(path.read_bytes()))
        return
    with h5py.File(path := folder / "x.h5", "r") as file:
        start = tuple(position - position % length for position, length in zip(corner, file["x"].chunks, strict=True))
        stored = file["x"].id.get_chunk_info_by_coord(start)
    if stored.size:
        with path.open("r+b") as raw:
            raw.seek(stored.byte_offset)
            damaged = how(raw.read(stored.size))
            raw.seek(stored.byte_offset)
            raw.write(damaged.ljust(stored.size, b"\0"))
