"""Operands that are not in memory are read by the window, within a stated memory."""

import tempfile
from pathlib import Path

import dask
import dask.array as da
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import rsmatmul as rs
from rsmatmul.operands import sparse as sparse_reader
from rsmatmul.operands.validation import as_operand, as_operands
from rsmatmul.operands.views import transposed

from tests.operands.helpers import GF7, WRITABLE, A, B, Store, a_few, pair, sizes, stored
from tests.support.harness import peak_bytes
from tests.support.oracles import assert_same, seeds
from tests.support.stores import LOSSLESS, Wrapper, add_virtual, cases, made, reopened
from tests.support.tiling import cut_into, refused_before_any_work

FORMATS = ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"]
STORES = [*WRITABLE, "dask", "dask on zarr", "xarray on dask", "xarray on zarr"]


def some_window(rng, shape):
    return tuple(slice(*sorted(rng.integers(0, length + 2, 2).tolist())) for length in shape)


@pytest.mark.parametrize("shape", [(9,), (9, 7), (3, 5, 4)])
@pytest.mark.parametrize("kind", STORES)
def test_windows_of_a_store(kind, shape, rng, tmp_path):
    x = rng.integers(-99, 99, shape, np.int16)
    chunks = (2, 4, 3)[-len(shape) :]
    operand = as_operand("a", stored(kind, x, tmp_path, chunks))
    assert (operand.shape, operand.dtype) == (shape, np.int16)
    assert (operand.array is not None) == (kind == "map")
    expected_chunks = {"map": None, "swapped": None, "own": None, "shards": tuple(2 * length for length in chunks)}
    assert operand.chunks == expected_chunks.get(kind, chunks)
    for source, model in ((operand, x), (transposed(operand), x.mT if x.ndim > 1 else x)):
        for window in [(slice(None),) * x.ndim, *(some_window(rng, model.shape) for _ in range(3))]:
            values = source.read(window)
            assert type(values) is np.ndarray
            np.testing.assert_array_equal(values, model[window], strict=True)


@pytest.mark.parametrize("chunks", [(300, 300), (50, 60)])
@pytest.mark.parametrize("kind", [*STORES, "coo", "csr", "bsr", "lil"])
def test_reading_takes_no_more_memory_than_stated(kind, chunks, rng, tmp_path):
    x = rng.standard_normal((600, 600))
    data = sparse.coo_array(x * (x > 1)).asformat(kind) if kind in FORMATS else stored(kind, x, tmp_path, chunks)
    operand = as_operand("a", data)
    operand.read(np.s_[:1, :1])  # libraries import and set up on first use
    for rows, columns in ((4, 4), (200, 340)):
        peak = peak_bytes(lambda: operand.read(np.s_[298 : 298 + rows, 250 : 250 + columns]))  # noqa: B023
        assert peak <= operand.window_bytes((rows, columns)) + 4096


def test_nothing_is_loaded_whole():
    side = 10**6
    one = sparse.coo_array(([5], ([side - 1], [side - 1])), (side, side))
    five = zarr.create_array({}, shape=(side, side), chunks=(100, 100), dtype=int, fill_value=5)
    for data in (one, one.tocsr(), five, Store(np.broadcast_to(5, (side, side))), da.full((side, 300), 5, chunks=999)):
        operand = as_operand("a", data)
        assert operand.read(np.s_[-2:, -2:])[1, 1] == 5
        assert operand.reading_bytes((2, 2)) < 5e7


def test_the_threads_and_the_earlier_chunks_of_dask_are_counted():
    operand = as_operand("a", da.ones((4000, 4000), chunks=1000)[::100, ::100])
    assert 8e6 < operand.reading_bytes((40, 40)) < 4e7
    with dask.config.set(scheduler="threads", num_workers=8):
        assert operand.reading_bytes((40, 40)) > 8 * 8e6
        assert operand.read(np.s_[:2, :2]).sum() == 4


@pytest.mark.parametrize("form", FORMATS)
@given(seed=seeds, dtype=st.sampled_from(["?", "i1", "u8", "f4", "c16"]), legacy=st.booleans())
def test_windows_of_every_sparse_format(form, seed, dtype, legacy):
    rng = np.random.default_rng(seed)
    x = (rng.integers(1, 99, (6, 8)) * (rng.random((6, 8)) < rng.random())).astype(dtype)
    matrix = (sparse.coo_matrix if legacy else sparse.coo_array)(x)
    matrix = matrix.tobsr((3, 2)) if form == "bsr" else matrix.asformat(form)
    window = some_window(rng, x.shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse_reader, "RUN_LENGTH", 5)
        assert_same(as_operand("a", matrix).read(window), x[window])


@pytest.mark.parametrize(("form", "shape"), [("coo", (9,)), ("csr", (9,)), ("dok", (9,)), ("coo", (3, 4, 5))])
def test_sparse_vectors_and_stacks(form, shape, rng):
    x = rng.integers(0, 3, shape)
    try:
        matrix = sparse.coo_array(x).asformat(form)
    except (TypeError, ValueError):
        pytest.skip("this SciPy has no such array")
    window = (slice(1, 3),) * x.ndim
    assert_same(as_operand("a", matrix).read(window), x[window])


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("values", "dtype", "result_type"),
    [
        (np.int8([100, 100, 1]), "i1", "i8"),
        ([2**62, 2**62, 1], "i8", "u8"),
        ([2**62, 2**62, -1], "i8", "O"),
        ([-(2**63), -1, 1], "i8", "O"),
        ([2**62, -(2**62), 2**63 - 1], "i8", "i8"),
        ([2**64 - 1, 2**64 - 1, 0], "u8", "O"),
    ],
)
def test_duplicates_are_added_without_wrapping(form, values, dtype, result_type):
    data = np.array(values, dtype)[[0, 2, 1]]
    if form == "coo":
        matrix = sparse.coo_array((data, ([0, 0, 0], [0, 1, 0])), (1, 2))
    elif form == "bsr":
        matrix = sparse.bsr_array((data.reshape(3, 1, 1), [0, 1, 0], [0, 3]), (1, 2))
    else:
        matrix = sparse.csr_array((data, [0, 1, 0], [0, 3]), (1, 2))
    operand = transposed(as_operand("a", matrix.T)) if form == "csc" else as_operand("a", matrix)
    assert operand.dtype == operand.read_all().dtype == result_type
    assert operand.read_all().tolist() == [[int(values[0]) + int(values[1]), values[2]]]
    assert matrix.data.ravel().tolist() == data.tolist()


def test_a_damaged_sparse_array_is_refused():
    for indices, pointers in (([0, 2], [0, 1, 2]), ([0, -1], [0, 1, 2]), ([0, 1], [0, 3, 2])):
        with pytest.raises(ValueError, match="damaged"):
            as_operand("a", sparse.csr_array(([1, 1], indices, pointers), (2, 2)))


def chunked(*chunks, **keywords):
    """Return a Dask vector that declares chunks of two int64s, whatever they turn out to be."""
    return da.concatenate([da.from_delayed(dask.delayed(lambda x=x: x)(), (2,), np.int64, **keywords) for x in chunks])


@pytest.mark.parametrize("wrap", [lambda x: x, xarray.DataArray, lambda x: [x]])
@pytest.mark.parametrize(
    ("second", "error", "words"),
    [
        (np.ma.array([3, 4], mask=[0, 1]), TypeError, "masked"),
        (GF7([3, 4], dtype=np.int64), TypeError, r"holds elements of GF\(7\)"),
        (np.array([3.5, 4]), TypeError, "declares the type int64, but holds float64"),
        (np.array([3]), ValueError, r"shape \(1,\) for a window of shape \(2,\)"),
    ],
)
def test_a_part_that_is_not_as_declared_is_refused(wrap, second, error, words):
    for data in (wrap(chunked(np.array([1, 2]), second)), Store(np.array([1, 2]), lambda _: second)):
        with pytest.raises(error, match=words):
            as_operand("a", data).read_all()


def test_fields_objects_and_sparse_chunks_behind_dask():
    in_field = da.from_array(GF7([1, 2, 3]), 2)
    for data in (in_field, xarray.DataArray(in_field)):
        operand = as_operand("a", data)
        assert (operand.field_class, operand.read_all().tolist()) == (GF7, [1, 2, 3])
    huge = as_operand("a", da.from_array(np.array([2**70, np.int8(1)], object), 1))
    assert [(type(value), value) for value in huge.array] == [(int, 2**70), (int, 1)]
    assert as_operand("a", Store(huge.array)).array.tolist() == [2**70, 1]
    eye = da.eye(4, chunks=2, dtype=np.int8).map_blocks(sparse.csr_matrix)
    assert_same(as_operand("a", eye).read(np.s_[1:, :3]), np.eye(4)[1:, :3])
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        as_operand("a", da.arange(4)[da.arange(4) > 1])


def test_a_store_that_is_resized_is_refused():
    store = zarr.create_array({}, data=np.ones((4, 4)))
    operand = as_operand("a", store)
    store.resize((8, 4))
    with pytest.raises(ValueError, match="changed its shape"):
        operand.read(np.s_[:2, :2])


@given(order=st.permutations(range(9)), seed=seeds)
def test_a_lazy_operand_is_aligned_by_the_window(order, seed):
    x = np.arange(27).reshape(9, 3)
    b = xarray.DataArray(da.from_array(x[order], 4), dims=["k", "j"], coords={"k": order})
    _, aligned = as_operands(pandas.DataFrame(np.ones((1, 9))), b)
    window = some_window(np.random.default_rng(seed), x.shape)
    assert_same(aligned.read(window), x[window])


@pytest.mark.parametrize(("name", "dtype"), cases(LOSSLESS))
@given(shape=sizes, chunks=sizes, tile=sizes, seed=seeds)
@a_few
def test_the_same_stores_serve_as_operands(name, dtype, shape, chunks, tile, seed):
    a, b, product = pair(dtype, *shape, seed)
    with tempfile.TemporaryDirectory() as folder:
        with made(name, Path(folder), a.shape, dtype, chunks) as store:
            store[...] = a
        with reopened(Path(folder)) as store, cut_into(tile[0], 2, tile[1]):
            assert_same(rs.matmul(store, b), product)


# ---- Operands that are not what they seem ----


@pytest.mark.parametrize("view", ["itself", "nested", "wrapped", "dask", "h5netcdf", "netcdf4", "out"])
@pytest.mark.parametrize(
    ("damage", "words"),
    [("file", "that file is missing"), ("dataset", "has no such dataset"), ("shape", r"its shape is \(1, 2\)")],
)
def test_a_virtual_dataset_that_lacks_a_source_names_it(tmp_path, view, damage, words):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        add_virtual(file, "x", "source.h5", "source", (3, 2), float, np.s_[:2])
        add_virtual(file, "nested", ".", "x", (3, 2), float)
    if damage != "file":
        with h5py.File(tmp_path / "source.h5", "w") as file:
            file["source" if damage == "shape" else "other"] = np.ones((1, 2))
    if view in ("h5netcdf", "netcdf4"):
        settings = {"phony_dims": "sort"} if view == "h5netcdf" else {}
        opened = xarray.open_dataset(tmp_path / "x.h5", engine=view, **settings)
    else:
        opened = h5py.File(tmp_path / "x.h5", "r+")
    with opened as file:
        x = {"wrapped": Wrapper, "dask": lambda x: da.from_array(x, 2) + 1}.get(view, lambda x: x)(file["x"])
        arguments = (
            {"a": np.ones((3, 2)), "out": x} if view == "out" else {"a": file["nested"] if view == "nested" else x}
        )
        with pytest.raises(OSError, match=rf"source\.h5.*{words}"):
            rs.matmul(b=B, **arguments)


def test_a_source_is_found_where_hdf5_finds_it(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "100%.h5", "w") as file:
        file["source"] = A
    monkeypatch.chdir(tmp_path)
    with h5py.File("x.h5", "w") as file:
        moved = add_virtual(file, "x", tmp_path / "gone" / "100%%.h5", "source", (2, 2), int)
        monkeypatch.chdir("..")
        assert_same(rs.matmul(moved, B), A @ B)


def test_a_packed_netcdf_variable_gives_its_unpacked_values(tmp_path):
    with made("netcdf", tmp_path, (2, 2), "i2", (1, 2)) as variable:
        variable[...] = A
        variable.scale_factor = 0.25
        assert_same(rs.matmul(variable, B), A @ B / 4)
        with pytest.raises(TypeError, match="out= packs its values into int16"):
            rs.matmul(A, B, out=variable)
        variable.delncattr("scale_factor")
        variable[...], variable._Unsigned = -1, "true"
        assert_same(rs.matmul(variable, [1, 0]), [65535, 65535])


@pytest.mark.parametrize("library", [h5py.File, h5netcdf.File, netCDF4.Dataset])
def test_files_and_closed_or_read_only_variables_are_named(netcdf_path, library):
    with library(netcdf_path, "r") as file:
        variable = file["x"]
        for arguments in ({"a": file}, {"a": A, "out": file}):
            with pytest.raises(TypeError, match="not an array; pass one of the arrays in it"):
                rs.matmul(b=B, **arguments)
        with refused_before_any_work(ValueError, "out= is read-only"):
            rs.matmul(A, B, out=variable)
    for arguments in ({"a": variable}, {"a": A, "out": variable}):
        with pytest.raises(ValueError, match="belongs to a file that is closed"):
            rs.matmul(b=B, **arguments)


def test_groups_and_shapeless_datasets_are_named(tmp_path):
    np.savez(tmp_path / "x.npz", A)
    for group in (zarr.group(), np.load(tmp_path / "x.npz")):
        with pytest.raises(TypeError, match="pass one of the arrays in it"):
            rs.matmul(group, B)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        shapeless = file.create_dataset("x", dtype=float)
        for arguments in ({"a": shapeless}, {"a": A, "out": shapeless}):
            with pytest.raises(TypeError, match="without a shape"):
                rs.matmul(b=B, **arguments)
