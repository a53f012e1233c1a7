"""When a call returns, `out=` holds the result's bits, also once it is reopened. And no operand is overwritten."""

import errno
import functools
import mmap
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.operands.read_back import ReadBack

from harness import on_a_small_disk
from store_support import (
    FAITHFUL,
    LOSSLESS,
    LOSSY,
    Wrapper,
    add_virtual,
    cases,
    h5netcdf,
    h5py,
    holds_the_bits,
    made,
    netCDF4,
    reopened,
    zarr,
)
from support import assert_same, seeds
from tiling_support import cut_into, operands, refused_before_any_work, true_product

da = pytest.importorskip("dask.array")
pandas = pytest.importorskip("pandas")
xarray = pytest.importorskip("xarray")

A, B = np.array([[10, 20], [30, 40]]), np.array([[50, 60], [70, 80]])
sizes = st.tuples(st.integers(2, 7), st.integers(2, 7))
a_few = settings(max_examples=max(settings().max_examples // 15, 1))


def pair(dtype, rows, columns, seed=0):
    a, b, _ = operands({"i": "integers", "f": "floats", "c": "complex"}[np.dtype(dtype).kind], rows, 3, columns, seed)
    return a, b, true_product(a, b).astype(dtype)


# ---- The bits ----


@pytest.mark.parametrize(("name", "dtype"), cases(LOSSLESS | FAITHFUL | LOSSY))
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


@pytest.mark.parametrize(("name", "dtype"), cases(LOSSLESS | FAITHFUL))
@given(shape=sizes, chunks=sizes, tile=sizes, seed=seeds)
@a_few
def test_the_same_stores_serve_as_operands(name, dtype, shape, chunks, tile, seed):
    a, b, product = pair(dtype, *shape, seed)
    with tempfile.TemporaryDirectory() as folder:
        with made(name, Path(folder), a.shape, dtype, chunks) as store:
            store[...] = a
        with reopened(Path(folder)) as store, cut_into(tile[0], 2, tile[1]):
            assert_same(rs.matmul(store, b), product)


@pytest.mark.parametrize("name", [name for name in LOSSY if name not in ("virtual with a gap", "netcdf valid range")])
def test_a_store_that_rounds_floats_is_refused_before_any_work(name, tmp_path):
    a, b, _ = pair(float, 4, 4)
    with made(name, tmp_path, (4, 4), float, (2, 2)) as out, refused_before_any_work(ValueError, "out= "):
        rs.matmul(a, b, out=out)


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


@pytest.mark.parametrize(("name", "dtype"), cases(LOSSLESS))
def test_a_lossless_store_is_not_read_back(name, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(ReadBack, "__init__", None)
    a, b, product = pair(dtype, 4, 4)
    with made(name, tmp_path, (4, 4), dtype, (2, 2)) as out:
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


class Producer(Wrapper):
    """It exports through DLPack whatever `export` makes of its array."""

    def __init__(self, inner, export=np.asarray, versioned=True):
        super().__init__(inner)
        self._export, self._versioned = export, versioned

    def __dlpack_device__(self):
        return 1, 0

    def __dlpack__(self, stream=None, **options):
        if options and not self._versioned:
            raise TypeError("unexpected keyword")
        return self._export(self.inner).__dlpack__(**options)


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


# ---- Overlap ----


def refuses_overlap(operand, out):
    before = np.array(out[...])
    with cut_into(1, 2, 2), refused_before_any_work(ValueError, "out= overlaps a"):
        rs.matmul(operand, np.ones((2, 2), int), out=out)
    assert_same(out[...], before)
    return True


@pytest.fixture
def netcdf_path(tmp_path):
    values = (("i", "j"), A * 1.0)
    xarray.Dataset({"x": values, "y": values}).to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    return tmp_path / "x.nc"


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


def test_two_libraries_that_have_one_file_open_are_seen_to(netcdf_path, monkeypatch):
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
