"""When a call returns, `out=` holds the result's bits, also once it is reopened."""

import errno
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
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
from rsmatmul.operands.output import Output, declared_dtype
from rsmatmul.operands.read_back import ReadBack
from rsmatmul.operands.validation import as_operands

from tests.operands.helpers import GF7, WRITABLE, A, B, Producer, a_few, pair, sizes, stored
from tests.support.harness import on_a_small_disk, peak_bytes
from tests.support.oracles import assert_same, seeds
from tests.support.stores import LOSSLESS, LOSSY, Wrapper, cases, holds_the_bits, made
from tests.support.tiling import cut_into, refused_before_any_work

FILLING_THE_DISK = """
import tempfile, h5py, netCDF4, numpy as np, zarr, rsmatmul as rs
def variable():
    file = netCDF4.Dataset("x.nc", "w")
    return file.createVariable("x", float, [file.createDimension("i", 600)] * 2, chunksizes=(100, 100))
out, events, a = OUT, [], np.random.default_rng(0).random((600, 2))
try:
    rs.matmul(a, a.T, out=out, progress=events.append)
except OSError as error:
    print(error.errno, len(events), flush=True)
__import__("os")._exit(0)  # the libraries could not close their files
"""


# ---- The bits ----


@pytest.mark.parametrize(("name", "dtype"), cases(LOSSLESS | LOSSY))
@given(shape=sizes, chunks=sizes, tile=sizes, seed=seeds, repairs=st.booleans())
@a_few
def test_out_holds_the_bits_or_the_call_raises(name, dtype, shape, chunks, tile, seed, repairs):
    a, b, product = pair(dtype, *shape, seed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            with made(name, Path(folder), shape, dtype, chunks) as out, cut_into(tile[0], 2, tile[1]):
                if repairs:
                    rs.repair(a, b, np.where(np.eye(*shape), 0, product), out=out)
                else:
                    rs.matmul(a, b, out=out)
        except (OSError, TypeError, ValueError) as error:
            assert name in LOSSY
            assert str(error).startswith("out= ") or "unmapped portion" in str(error)  # noqa: PT017
        else:
            assert holds_the_bits(Path(folder), product)


@pytest.mark.parametrize("name", [name for name in LOSSY if name not in ("virtual with a gap", "netcdf valid range")])
def test_a_store_that_rounds_floats_is_refused_by_its_first_tile(name, tmp_path):
    (a, b, _), events = pair(float, 4, 4), []
    with made(name, tmp_path, (4, 4), float, (2, 2)) as out, cut_into(2, 9, 2):  # noqa: SIM117
        with pytest.raises(ValueError, match="out= "):
            rs.matmul(a, b, out=out, progress=events.append)
    assert not any(event.tiles_done for event in events)


def test_integers_may_go_to_a_narrow_store_only_if_they_fit(tmp_path):
    with made("hdf5 offsets", tmp_path, (2, 2), int, (2, 2)) as out:
        assert_same(rs.matmul(A, B, out=out, modulus=251)[...], A @ B % 251)
        with pytest.raises(ValueError, match="does not keep what is written"):
            rs.matmul(A, B, out=out)


def test_a_later_tile_that_spoils_an_earlier_one_is_found(tmp_path):
    """The filter keeps 8 bits above a chunk's least entry, so each row fits alone, and the second lowers that entry."""
    with made("hdf5 offsets", tmp_path, (2, 2), int, (2, 2)) as out, cut_into(1, 2, 2):
        with pytest.raises(ValueError, match="does not keep"):
            rs.matmul([[1000, 1001], [1, 2]], np.eye(2, dtype=int), out=out)
        assert out[1].tolist() == [1, 2]


def test_a_store_that_loses_its_first_tile_gets_no_more():
    written = []

    class Forgetful(Wrapper):
        def __setitem__(self, window, values):
            written.append(window)

    with cut_into(1, 2, 1), pytest.raises(ValueError, match="does not keep"):
        rs.matmul(A, B, out=Forgetful(np.zeros((2, 2), int)))
    assert len(written) == 1


def test_a_memory_map_is_not_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr(ReadBack, "__init__", None)
    a, b, product = pair(float, 4, 4)
    with made("map", tmp_path, (4, 4), float, (2, 2)) as out:
        rs.matmul(a, b, out=out)
    assert holds_the_bits(tmp_path, product)


@pytest.mark.parametrize("name", ["zarr", "zarr 2", "zarr shards"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_chunks_of_negative_zeros_keep_their_signs(name, dtype, tmp_path):
    a, b = np.full((4, 1), -1e-300, dtype), np.full((1, 4), 1e-300, dtype)
    product = rs.matmul(a, b)
    assert np.signbit(product.real).all()
    with made(name, tmp_path, (4, 4), dtype, (2, 2)) as out, cut_into(3, 1, 3):
        rs.matmul(a, b, out=out)
    assert holds_the_bits(tmp_path, product)


def test_a_result_that_netcdf_would_read_as_missing_is_refused(tmp_path):
    with (
        made("netcdf", tmp_path, (1, 1), "i2", (1, 1)) as out,
        pytest.raises(ValueError, match="-32767, which is the fill"),
    ):
        rs.matmul([[-151]], [[217]], out=out)


def test_nan_may_go_to_a_netcdf_variable_whose_fill_value_it_is(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        out = file.createVariable("x", float, [file.createDimension("i", 2)], fill_value=np.nan)
        rs.matmul([[np.nan], [2]], [3], out=out, nan_policy="propagate")
        np.testing.assert_array_equal(np.ma.getdata(out[:]), [np.nan, 6])


def test_stacks_vectors_and_classes_that_declare_or_give_nothing():
    class WithoutType:
        def __init__(self, inner):
            self.shape, self._write, self._read = inner.shape, inner.__setitem__, inner.__getitem__

        def __setitem__(self, window, values):
            self._write(window, values)

    class Readable(WithoutType):
        def __getitem__(self, window):
            return self._read(window).tolist()

    stack = np.arange(48).reshape(2, 3, 4, 2) / 7
    for a, b in ((stack, B), (A, stack.mT), (stack, stack[0].mT), (stack, B[0]), (A[0] / 7, B[0])):
        for kind in (WithoutType, Readable):
            product = rs.matmul(a, b)
            with cut_into(3, 2, 1):
                rs.matmul(a, b, out=kind(inner := np.zeros_like(product)))
            assert_same(inner, product)
        with pytest.raises(ValueError, match="does not keep"):
            rs.matmul(a, b, out=Readable(np.zeros_like(product, np.float32)))


@pytest.mark.parametrize("versioned", [False, True])
@pytest.mark.parametrize("export", [np.asarray, np.copy])
@pytest.mark.parametrize("rows", [0, 2])
def test_a_tensor_gets_the_product_whatever_it_exports(export, versioned, rows):
    out = Producer(np.zeros((rows, 2), int), export, versioned)
    assert rs.matmul(A[:rows], B, out=out) is out
    assert_same(out.inner, A[:rows] @ B)


def test_a_tensor_that_exports_one_stale_copy_or_takes_no_writes_is_not_taken_for_written():
    stale = np.zeros((2, 2), int)
    out = Producer(stale.copy(), lambda inner: stale)
    try:
        assert_same(rs.matmul(A, B, out=out).inner, A @ B)  # where NumPy takes the export as read-only
    except ValueError as error:
        assert "does not keep" in str(error)  # noqa: PT017
    with refused_before_any_work(ValueError, "refuses slice assignment"):
        rs.matmul(A, B, out=Producer(np.broadcast_to(stale, (2, 2)), np.copy))


@pytest.mark.parametrize(
    ("out", "is_known_early"),
    [
        ("np.lib.format.open_memmap('x.npy', 'w+', float, (600, 600))", True),
        ("np.memmap(tempfile.TemporaryFile(dir='.'), float, 'w+', shape=(600, 600)).T", True),
        ("zarr.create_array('x.zarr', shape=(600, 600), dtype=float, chunks=(100, 100))", False),
        ("h5py.File('x.h5', 'w').create_dataset('x', (600, 600), float, chunks=(100, 100))", False),
        ("variable()", False),
    ],
)
def test_a_full_disk_is_named(out, is_known_early, tmp_path):
    done = on_a_small_disk(tmp_path, sys.executable, "-c", FILLING_THE_DISK.replace("OUT", out))
    number, events = map(int, done.stdout.split())
    assert number == errno.ENOSPC
    assert events == 0 or not is_known_early


def test_a_narrow_view_of_a_sparse_map_takes_only_its_own_space(tmp_path):
    wide = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", int, (2, 10**7))
    assert_same(rs.matmul(A, B, out=wide[:, :2]), A @ B)
    assert os.stat(tmp_path / "x.npy").st_blocks * 512 < wide.nbytes // 10


def test_a_lossy_dataset_is_read_past_its_cache_however_it_is_wrapped(tmp_path):
    class Plane:
        __slots__ = ("dtype", "shape", "stack")

        def __init__(self, stack):
            self.stack, self.shape, self.dtype = stack, stack.shape[1:], stack.dtype

        def __getitem__(self, window):
            return self.stack[1, *window]

        def __setitem__(self, window, values):
            self.stack[1, *window] = values

    with made("hdf5 offsets", tmp_path, (2, 2, 2), int, (1, 2, 2)) as stack:  # noqa: SIM117
        with pytest.raises(ValueError, match="does not keep"):
            rs.matmul(A, B, out=Plane(stack))


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_zip_archive_takes_zeros_and_is_not_emptied_once_it_is_closed(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "x.zip", mode="w") as archive:
        out = zarr.create_array(archive, data=A)
        rs.matmul(A, 0 * B, out=out)
    with pytest.raises(ValueError, match="closed"):
        rs.matmul(A, B, out=out)
    with zarr.storage.ZipStore(tmp_path / "x.zip", mode="r") as archive:
        assert_same(zarr.open_array(archive, mode="r")[...], 0 * A)


def test_a_netcdf_variable_of_complex_numbers_that_is_read_back(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", auto_complex=True) as file:
        out = file.createVariable("x", complex, [file.createDimension("i", 2)] * 2)
        out.missing_value = -1.0
        assert_same(rs.matmul(A * 1j, B, out=out)[...], A @ B * 1j)


@pytest.mark.parametrize("kind", [*WRITABLE, "xarray"])
def test_threads_write_windows_that_share_chunks(kind, rng, tmp_path):
    x = rng.standard_normal((6, 8))
    blank = np.zeros_like(x)
    out = xarray.DataArray(blank) if kind == "xarray" else stored(kind, blank, tmp_path, (3, 4))
    assert declared_dtype(out) == np.float64
    output = Output(out, x.shape, x.dtype, as_operands(x, x))
    assert (output.array is not None) == (kind in ("map", "xarray"))
    windows = [np.s_[row : row + 2, column : column + 3] for row in (0, 2, 4) for column in (0, 3, 6)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda window: output.write(window, x[window]), windows))
    output.flush()
    assert_same(out[:, :], x)
    np.testing.assert_array_equal(output.read(np.s_[1:5, 2:]), x[1:5, 2:], strict=True)
    with pytest.raises(ValueError, match="do not fit"):
        output.write(np.s_[:2, :2], x[:1, :2])


@pytest.mark.parametrize("chunks", [(300, 300), (50, 60)])
@pytest.mark.parametrize("kind", WRITABLE)
def test_writing_takes_no_more_memory_than_stated(kind, chunks, rng, tmp_path):
    x = rng.standard_normal((600, 600))
    output = Output(stored(kind, x, tmp_path, chunks), x.shape, x.dtype, [])
    output.write(np.s_[:1, :1], x[:1, :1])
    for shape in ((4, 4), (200, 340)):
        window = np.s_[298 : 298 + shape[0], 250 : 250 + shape[1]]
        assert peak_bytes(lambda: output.write(window, x[window])) <= output.writing_bytes(shape) + 4096  # noqa: B023


def test_a_result_without_axes_and_one_in_a_field():
    for out in (np.zeros((), int), zarr.create_array({}, shape=(), dtype=int)):
        output = Output(out, (), np.dtype(int), [])
        output.write((), np.array(7))
        assert out[()] == output.read(()) == 7
    out = GF7.Zeros(2, np.uint8)
    assert declared_dtype(out) is None
    Output(out, (2,), np.dtype(int), as_operands(GF7([1]), [1])).write(np.s_[:,], np.array([3, 4]))
    assert out.tolist() == [3, 4]
    with pytest.raises(TypeError, match=r"over GF\(7\), so out= must be a FieldArray"):
        Output(np.zeros(2, int), (2,), np.dtype(int), as_operands(GF7([1]), [1]))


def test_what_is_no_place_for_a_result(tmp_path):
    x = np.zeros((2, 2))
    stored("map", x, tmp_path, None)
    stored("zarr", x, tmp_path, (2, 2))
    stored("hdf5", x, tmp_path, (2, 2)).file.close()
    for out, error, words in [
        (np.zeros((2, 3)), ValueError, r"\(2, 3\), but the result has \(2, 2\)"),
        (np.zeros((2, 2), np.float32), TypeError, "holds float32, but the result is float64"),
        (np.load(tmp_path / "x.npy", mmap_mode="r"), ValueError, "read-only"),
        (zarr.open_array(tmp_path / "x.zarr", mode="r"), ValueError, "read-only"),
        (h5py.File(tmp_path / "x.h5")["x"], ValueError, "read-only"),
        (np.lib.stride_tricks.as_strided(x, strides=(8, 8)), ValueError, "share their memory"),
        (sparse.lil_array(x), TypeError, "sparse"),
        (da.zeros((2, 2)), TypeError, "Dask"),
        (xarray.DataArray(da.zeros((2, 2))), TypeError, "not in memory"),
        (pandas.DataFrame(x), TypeError, "pandas"),
        (np.ma.masked_all((2, 2)), TypeError, "masked"),
        (GF7.Zeros((2, 2)), TypeError, "no FieldArrays"),
        (x.tolist(), TypeError, "must have a shape"),
    ]:
        with pytest.raises(error, match=words):
            Output(out, (2, 2), x.dtype, [])
