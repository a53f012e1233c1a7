"""No operand is overwritten through `out=`, however the two are wrapped."""

import functools
import mmap
import sys
import tempfile

import dask.array as da
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import xarray
import zarr
from scipy import sparse

import rsmatmul as rs
from rsmatmul.operands.output import Output
from rsmatmul.operands.validation import as_operand, as_operands
from rsmatmul.operands.views import transposed

from tests.operands.helpers import A, B, Producer, Store, stored
from tests.support.oracles import assert_same
from tests.support.stores import Wrapper, add_virtual
from tests.support.tiling import cut_into, refused_before_any_work


def overlaps(out, data):
    try:
        Output(out, out.shape, None, as_operands([1], data, contracted=False))
    except ValueError as error:
        assert "out= overlaps b" in str(error)  # noqa: PT017
        return True
    return False


def test_overlap_in_memory():
    x = np.ones((4, 4))
    matrix = sparse.csr_array(x)
    own = Store(x)
    for data in (x, x.T[1:], pandas.DataFrame(x, copy=False), xarray.DataArray(x), x.view(">f8"), memoryview(x)):
        assert overlaps(x, data)
    assert overlaps(matrix.data, matrix)
    assert overlaps(own, own)
    assert overlaps(own, transposed(as_operand("b", own)))
    assert not overlaps(x[:, :2], x[:, 2:])
    assert not overlaps(x, x.copy())


def test_overlap_in_a_mapped_file(tmp_path):
    out = stored("map", np.ones((600, 4)), tmp_path, None)
    (tmp_path / "link.npy").hardlink_to(tmp_path / "x.npy")
    again = np.load(tmp_path / "link.npy", mmap_mode="r")
    last_row = np.memmap(tmp_path / "x.npy", float, "r", offset=out.offset + 599 * 32)
    assert overlaps(out, np.asarray(again).T)
    assert overlaps(out[599:], last_row)
    assert not overlaps(out[:599], last_row)
    assert not overlaps(out[:, :2], again[:, 2:])
    np.save(tmp_path / "other.npy", again)
    assert not overlaps(out, np.load(tmp_path / "other.npy", mmap_mode="r"))


def test_overlap_in_zarr(tmp_path):
    lazy = stored("xarray on zarr", np.ones((4, 4)), tmp_path, (2, 2))
    (tmp_path / "link").symlink_to(tmp_path / "x.zarr")
    group = zarr.open_group(tmp_path / "link")
    other = group.create_array("y", shape=(4, 4), dtype=float, dimension_names=["i", "j"])
    again = zarr.open_array(tmp_path / "x.zarr" / "x", mode="r")
    by_url = zarr.open_array(zarr.storage.FsspecStore.from_url(f"file://{tmp_path}/x.zarr/x", read_only=True), mode="r")
    on_dask = xarray.open_zarr(tmp_path / "x.zarr", consolidated=False)["x"]
    for data in (again, by_url, lazy, on_dask, (da.from_zarr(again) + 1).T, da.from_array(again, 2, inline_array=True)):
        assert overlaps(group["x"], data)
        assert not overlaps(other, data)
    memory = {}
    out = zarr.create_array(memory, data=np.ones(2))
    assert overlaps(out, zarr.open_array(memory))
    assert not overlaps(out, zarr.create_array({}, data=np.ones(2)))


def test_overlap_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file, h5py.File(tmp_path / "x.h5", "r+") as again:
        file["x"] = file["y"] = np.ones((4, 4))
        file["link"] = file["x"]
        layout = h5py.VirtualLayout((4, 4), float)
        layout[:] = h5py.VirtualSource(file["x"])
        view = file.create_virtual_dataset("view", layout)
        for data in (again["x"], file["link"], view, da.from_array(file["x"], 2) * 2):
            assert overlaps(file["x"], data)
            assert not overlaps(file["y"], data)
        assert overlaps(file["x"], np.memmap(tmp_path / "x.h5", float, "r", file["x"].id.get_offset(), (4, 4)))


# ---- Overlap ----


def refuses_overlap(operand, out):
    before = np.array(out[...])
    with cut_into(1, 2, 2), refused_before_any_work(ValueError, "out= overlaps a"):
        rs.matmul(operand, np.ones((2, 2), int), out=out)
    assert_same(out[...], before)
    return True


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize(
    ("library", "engine"), [(h5py.File, "h5netcdf"), (h5netcdf.File, "h5netcdf"), (netCDF4.Dataset, "netcdf4")]
)
def test_a_variable_behind_xarray_is_not_overwritten(netcdf_path, library, engine, chunks):
    with library(netcdf_path, "r+") as file:
        opened = {"netcdf4": xarray.backends.NetCDF4DataStore}.get(engine, lambda _: netcdf_path)(file)
        settings = {"engine": engine} if engine == "h5netcdf" else {}
        dataset = xarray.open_dataset(opened, chunks=chunks, **settings)
        assert refuses_overlap(dataset["x"].T, file["x"])
        assert_same(rs.matmul(dataset["x"], B, out=file["y"])[...], A @ B)
        if engine == "h5netcdf":
            dataset.close()


def test_two_libraries_that_have_one_file_open_are_seen_to_share_it(netcdf_path, monkeypatch):
    monkeypatch.chdir(netcdf_path.parent)
    with h5py.File("x.nc", "r+", locking=False) as file, xarray.open_dataset("x.nc", engine="netcdf4") as dataset:
        file["link"] = file["x"]
        monkeypatch.chdir("..")
        assert refuses_overlap(dataset["x"], file["link"])
        assert_same(rs.matmul(dataset["x"], B, out=file["y"])[...], A @ B)
        with netcdf_path.open("rb") as raw, h5py.File(raw) as from_object:
            assert refuses_overlap(from_object["x"], file["x"])


def test_virtual_and_external_datasets_are_followed_both_ways(tmp_path):
    (A * 1.0).tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "source.h5", "w") as sources, h5py.File(tmp_path / "x.h5", "w") as file:
        source = sources.create_dataset("source", (2, 2), float, external=[(tmp_path / "raw", 0, 32)])
        first = add_virtual(file, "first", "source.h5", "source", (2, 2), float)
        second = add_virtual(file, "second", ".", "first", (2, 2), float)
        sibling = add_virtual(file, "sibling", "source.h5", "source", (2, 2), float)
        mapped = np.memmap(tmp_path / "raw", float, "r+", shape=(2, 2))
        for one, other in ((source, second), (first, sibling), (mapped, second), (source, Wrapper(source))):
            assert refuses_overlap(one, other)
            assert refuses_overlap(other, one)


def test_neighbours_that_share_no_entry_are_not_refused(tmp_path):
    operand, out = Wrapper(A.copy()), Wrapper(0 * A)
    operand.mask = out.mask = np.ones((2, 2), bool)
    out.source = operand.inner
    pairs = [(operand, out)]
    np.tile(A, (2, 1)).tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        source = h5py.VirtualSource(file.create_dataset("source", data=np.tile(A, (2, 1))))
        for half in (0, 1):
            layout = h5py.VirtualLayout((2, 2), int)
            layout[...] = source[2 * half : 2 * half + 2]
            file.create_virtual_dataset(f"virtual {half}", layout)
            file.create_dataset(f"external {half}", (2, 2), int, external=[(tmp_path / "raw", 32 * half, 32)])
        pairs += [(file[f"{kind} 0"], file[f"{kind} 1"]) for kind in ("virtual", "external")]
        for a, out in pairs:
            assert_same(rs.matmul(a, B, out=out)[...], A @ B)
        assert refuses_overlap(file["virtual 1"], Wrapper(file["virtual 1"]))


def test_an_operand_that_was_converted_or_wrapped_is_not_overwritten():
    x = A * 1.0
    frame = pandas.DataFrame({"p": x[:, 0], "q": A[:, 1]}, copy=False)
    lazy = da.map_blocks(lambda: x[...], chunks=((2,), (2,)), meta=x[:0, :0].copy())
    bound = da.map_blocks(functools.partial(x.__getitem__, ...), chunks=((2,), (2,)), meta=x[:0, :0].copy())
    for operand in (list(x), frame, Wrapper(x), lazy, bound):
        assert refuses_overlap(operand, x)
    copying = Producer(x, np.copy)
    assert refuses_overlap(copying, copying)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells which file is mapped where")
def test_maps_of_one_file_are_recognised_whoever_made_them():
    with tempfile.TemporaryFile() as file:
        file.truncate(64)
        first, second = (np.frombuffer(mmap.mmap(file.fileno(), 64)).reshape(4, 2) for _ in range(2))
        assert refuses_overlap(first[1:3], second[:2])
        rs.matmul(first[2:], B, out=second[:2])
