"""Operands and results that are not in memory: read and written by the window, within a stated memory."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmatmul.operands import sparse as sparse_reader
from rsmatmul.operands.output import Output, declared_dtype
from rsmatmul.operands.validation import as_operand, as_operands
from rsmatmul.operands.views import transposed

from support import assert_same, seeds

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
galois = pytest.importorskip("galois")
h5py = pytest.importorskip("h5py")
pandas = pytest.importorskip("pandas")
sparse = pytest.importorskip("scipy.sparse")
xarray = pytest.importorskip("xarray")
zarr = pytest.importorskip("zarr")

GF7 = galois.GF(7, compile="python-calculate")
FORMATS = ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"]
WRITABLE = ["map", "zarr", "shards", "hdf5", "swapped", "own"]
STORES = [*WRITABLE, "dask", "dask on zarr", "xarray on dask", "xarray on zarr"]


class Store:
    """Has a shape, a dtype and slicing, and nothing else."""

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


def some_window(rng, shape):
    return tuple(slice(*sorted(rng.integers(0, length + 2, 2).tolist())) for length in shape)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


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
    """A Dask vector that declares chunks of two int64s, whatever they turn out to be."""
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
