"""A checkpoint lets a call go on from where an earlier one stopped, and is believed only as far as it is true."""

import json
import shutil
import signal
import sys

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import Garbage

from tests.support.harness import SAMPLES, run
from tests.support.oracles import assert_same
from tests.support.tiling import Sliced, cut_into, operands, true_product

A, B, _ = operands("floats", 8, 5, 6)


class Stop(Exception):
    pass


class Counting(Sliced):
    """This `out` records which entries were written, and stops the call after so many tiles."""

    def __init__(self, values, tiles=None):
        super().__init__(values)
        self.written, self.tiles = np.zeros(values.shape, int), tiles

    def __setitem__(self, window, values):
        if self.tiles == 0:
            raise Stop
        self.tiles = self.tiles and self.tiles - 1
        self.written[window] += 1
        super().__setitem__(window, values)


def stopped(path, a=A, b=B, tiles=5, dtype=float, **keywords):
    """Five of eight tiles are done: rows 0 to 3, and the left half of rows 4 and 5."""
    out = np.zeros((len(a), b.shape[1]), dtype)
    with cut_into(2, 3, 3), pytest.raises(Stop):
        rs.matmul(a, b, out=Counting(out, tiles), checkpoint=path, **keywords)
    return out


@pytest.mark.parametrize("kind", ["floats", "complex", "prime", "huge"])
@pytest.mark.parametrize("tiling", [(2, 3, 3), (3, 5, 4), (8, 5, 6)])
def test_only_the_rest_is_computed_whatever_the_second_calls_tiles_and_workers(tmp_path, kind, tiling):
    a, b, keywords = operands(kind, 8, 5, 6)
    expected, first_report = rs.matmul(a, b, return_report=True, **keywords)
    out = Counting(stopped(tmp_path / "c", a, b, dtype=expected.dtype, **keywords))
    with cut_into(*tiling, section=tiling[0] * 2):
        result, report = rs.matmul(
            np.asfortranarray(a), b, out=out, checkpoint=tmp_path / "c", workers=9, return_report=True, **keywords
        )
    assert result is out
    assert_same(out.values, true_product(a, b, **keywords))
    assert out.written.tolist() == [[0] * 6] * 4 + [[0, 0, 0, 1, 1, 1]] * 2 + [[1] * 6] * 2
    assert (report.tiles_resumed, report.verified) == (5, True)
    assert report.error_bound == pytest.approx(first_report.error_bound, rel=1e-6, abs=0)
    assert list(tmp_path.iterdir()) == []


def test_a_damaged_tile_and_a_torn_line_are_computed_again(tmp_path):
    path = tmp_path / "c"
    out = Counting(stopped(path))
    out.values[3, 0] = np.nextafter(out.values[3, 0], 9)
    path.write_bytes(path.read_bytes()[:-9])
    with cut_into(2, 3, 3):
        with pytest.raises(Stop):
            rs.matmul(A, B, out=Counting(out.values, 1), checkpoint=path)
        assert rs.matmul(A, B, out=out, checkpoint=path, return_report=True)[1].tiles_resumed == 4
    assert_same(out.values, true_product(A, B))


def test_a_checkpoint_that_is_cut_off_anywhere_still_gives_the_product(tmp_path):
    path = tmp_path / "c"
    out = stopped(path, tiles=2)
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 47), whole.index(b"\n"), len(whole) - 1]:
        path.write_bytes(whole[:length])
        assert_same(rs.matmul(A, B, out=out.copy(), checkpoint=path), true_product(A, B))


@pytest.mark.parametrize(
    ("field", "value"),
    [("tile", [[0, 1], [2, 4], [0, 3]]), ("tile", [[0, 10**18], [0, 2], [0, 3]]), ("error_bound", 1.0)],
)
def test_a_record_that_was_changed_is_not_believed(tmp_path, field, value):
    path, zeros = tmp_path / "c", np.zeros((8, 5))
    out = stopped(path, zeros, tiles=1)
    header, record = map(json.loads, path.read_text().splitlines())
    record[field] = value
    path.write_text(f"{json.dumps(header)}\n{json.dumps(record)}\n[1]\n{{}}\n")
    assert rs.matmul(zeros, B, out=out, checkpoint=path, return_report=True)[1].tiles_resumed == 0


def test_a_fresh_out_is_filled_whole(tmp_path):
    stopped(tmp_path / "c")
    assert_same(rs.matmul(A, B, out=np.zeros((8, 6)), checkpoint=tmp_path / "c"), true_product(A, B))


def test_a_tile_that_cannot_be_read_back_is_computed_again(tmp_path):
    zarr = pytest.importorskip("zarr")
    out = zarr.create_array(tmp_path / "out", shape=(8, 6), chunks=(2, 3), dtype=float)
    out[...] = stopped(tmp_path / "c")
    (tmp_path / "out" / "c" / "0" / "1").write_bytes(b"torn")
    with cut_into(2, 3, 3):
        assert rs.matmul(A, B, out=out, checkpoint=tmp_path / "c", return_report=True)[1].tiles_resumed == 4
    assert_same(out[...], true_product(A, B))


def changed_at(x, position):
    x = x.copy()
    x[position] = np.nextafter(x[position], 9)
    return x


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"a": changed_at(A, (7, 4))}, "a's entries have changed"),
        ({"a": A[::-1]}, "a's entries have changed"),
        ({"b": -B}, "b's entries have changed"),
        ({"b": B.astype("f4")}, "type of b was float64, and is now float32"),
        ({"a": A[:, :4], "b": B[:4]}, "shape of a"),
        ({"a": A[:0], "out": np.zeros((0, 6))}, "shape of a"),
        ({"precision": 20}, "precision= was None, and is now 20"),
        ({"verify": False}, "verify="),
        ({"nan_policy": "propagate"}, "nan_policy="),
        ({"out": np.zeros((8, 6), "f4")}, "result's type"),
    ],
)
def test_another_product_is_refused_and_nothing_is_lost(tmp_path, change, words):
    path = tmp_path / "c"
    out = stopped(path)
    before = path.read_bytes(), out.tobytes()
    with pytest.raises(ValueError, match=words):
        rs.matmul(**{"a": A, "b": B, "out": out, "checkpoint": path} | change)
    assert (path.read_bytes(), out.tobytes()) == before


@pytest.mark.parametrize("dtype", ["i1", "f4", "i8"])
def test_the_same_entries_in_other_places_are_refused(tmp_path, rng, dtype):
    a = rng.permutation(64).reshape(8, 8).astype(dtype)
    out = stopped(tmp_path / "c", a, a, dtype=rs.matmul(a, a).dtype)
    swapped = a.copy()
    swapped[2, 3], swapped[6, 1] = a[6, 1], a[2, 3]
    for other in (a.T, swapped):
        with pytest.raises(ValueError, match="a's entries have changed"):
            rs.matmul(other, a, out=out, checkpoint=tmp_path / "c")


def test_a_fork_does_not_keep_the_checkpoint_in_use_and_another_process_does(tmp_path):
    code = """
import os, sys, numpy as np, rsmatmul as rs
keywords = dict(out=np.zeros((2, 2)), checkpoint="c")
def again():
    try:
        return rs.matmul(np.eye(2), np.eye(2), **keywords).trace()
    except ValueError as error:
        return "in use" in str(error) and "in use"
def fork_and_die(event):
    tried, has_tried = os.pipe()
    if os.fork():
        os.read(tried, 1)
        os.kill(os.getpid(), 9)
    print(again(), flush=True)
    parent = os.getppid()
    os.write(has_tried, b"!")
    while os.getppid() == parent:
        os.sched_yield()
    if os.fork() == 0:  # and the first fork lives on, with the file open
        print(again(), flush=True)
    else:
        os.wait()
    os._exit(0)
rs.matmul(np.eye(2), np.eye(2), progress=fork_and_die, **keywords)
"""
    assert run(sys.executable, "-c", code, cwd=tmp_path).stdout.splitlines() == ["in use", "2.0"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"my thesis\n", "is no checkpoint"),
        (b"x", "is no checkpoint"),
        (b'{"format": "rsmatmul checkpoint", "version": 4, "product": {}}\n', "version 4"),
        (b'{"format": "rsmatmul checkpoint", "versio\n', "damaged"),
    ],
)
def test_another_file_is_left_alone(tmp_path, content, words):
    (tmp_path / "c").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        rs.matmul(A, B, out=np.zeros((8, 6)), checkpoint=tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == content


def test_mistakes(tmp_path):
    class WriteOnly:
        shape, dtype = (8, 6), np.dtype(float)

        def __setitem__(self, window, values):
            pass

    def again(event):
        rs.matmul(A, B, **keywords)

    keywords = {"out": np.zeros((8, 6)), "checkpoint": tmp_path / "c"}
    with pytest.raises(ValueError, match="needs out="):
        rs.matmul(A, B, checkpoint=tmp_path / "c")
    with pytest.raises(TypeError, match="read back"):
        rs.matmul(A, B, **keywords | {"out": WriteOnly()})
    with pytest.raises(ValueError, match="regular file"):
        rs.matmul(A, B, **keywords | {"checkpoint": tmp_path})
    with pytest.raises(ValueError, match="is nan"):
        rs.matmul(A * np.nan, B, **keywords)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ValueError, match="in use"):
        rs.matmul(A, B, progress=again, **keywords)


def test_a_failed_call_keeps_its_tiles(tmp_path):
    answers = iter(range(4))
    keywords = {"out": np.zeros((8, 6)), "checkpoint": tmp_path / "c", "split": (1, 1), "workers": 1}
    with cut_into(2, 5, 3):
        with pytest.raises(rs.NotEnoughResults):
            rs.matmul(A, B, inject={0: lambda result: (next(answers), result)[1]}, **keywords)
        keywords |= {"workers": 2, "inject": {0: Garbage()}}
        assert rs.matmul(A, B, return_report=True, **keywords)[1].tiles_resumed == 4


@pytest.mark.parametrize("store", ["npy", "hdf5"])
def test_after_sigkill_another_back_end_does_only_the_rest(tmp_path, store):
    if store == "hdf5":
        pytest.importorskip("h5py")
    opening = {
        "npy": "np.lib.format.open_memmap('c.npy', 'r+' if os.path.exists('c.npy') else 'w+', float, (200, 200))",
        "hdf5": "__import__('h5py').File('c.h5', 'a').require_dataset('c', (200, 200), float)",
    }[store]
    code = f"""
import os, sys, numpy as np, rsmatmul as rs
a = np.random.default_rng(0).standard_normal((200, 200))
keywords = dict(out={opening}, checkpoint="c.checkpoint", return_report=True)
if sys.argv[1] == "first":
    rs.matmul(a, a, memory="1MB", progress=lambda x: x.tiles_done == 3 and os.kill(os.getpid(), 9), **keywords)
with rs.ProcessCluster(1) as cluster:
    c, report = rs.matmul(a, a, cluster=cluster, **keywords)
print(np.array_equal(c, rs.matmul(a, a)), report.tiles_resumed, os.path.exists("c.checkpoint"))
"""
    assert run(sys.executable, "-c", code, "first", cwd=tmp_path).returncode == -signal.SIGKILL
    done = run(sys.executable, "-c", code, "second", cwd=tmp_path)
    assert done.stdout.strip() == "True 3 False", done.stderr


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_every_format_version_is_resumed(tmp_path, version):
    a = np.arange(16.0).reshape(4, 4) / 8
    out = np.zeros((4, 4))
    out[:2] = (a @ a)[:2]
    shutil.copy(SAMPLES / f"checkpoint-{version}.jsonl", tmp_path / "c")
    assert rs.matmul(a, a, out=out, checkpoint=tmp_path / "c", return_report=True)[1].tiles_resumed == 1
    assert_same(out, a @ a)
