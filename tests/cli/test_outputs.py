"""The command line keeps to budgets, checkpoints and full disks, on files that it does not load."""

import json
import os
import signal
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from rsmatmul.cli import outputs
from rsmatmul.cli.files import atomic, size_limits, writing
from rsmatmul.cli.files.npy_file import NpyFile
from rsmatmul.cli.main import main

from tests.support.harness import on_a_small_disk, rsmatmul_under, run
from tests.support.oracles import assert_same

zarr = pytest.importorskip("zarr")

A, B = np.random.default_rng(1).integers(-999, 999, (2, 500, 40))
PRODUCT = A @ B.T
TILED = "multiply a.npy b.zarr --transpose-b --memory 3MB -q"
INPUTS = ["a.npy", "b.zarr"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *ignored: None)
    np.save("a.npy", A)
    zarr.create_array("b.zarr", data=B, chunks=(128, 16))


def command(line):
    return main(line.split())


def load(name):
    if name.endswith(".zarr"):
        return zarr.open_array(name)[...]
    return np.loadtxt(name, int, delimiter=",") if name.endswith(".csv") else np.load(name)


def report():
    return json.loads(Path("r.json").read_text())


@given(data=st.data(), shape=arrays.array_shapes(min_dims=0, min_side=0), order=st.sampled_from("CF"))
def test_a_npy_file_takes_windows_as_an_array_does(data, shape, order):
    expected = np.array(np.arange(np.prod(shape), dtype=">i4").reshape(shape), order=order)
    np.save("m.npy", expected)
    key = tuple(slice(data.draw(st.integers(0, n)), data.draw(st.integers(0, n))) for n in shape)
    key = (0, *key[1:]) if shape and shape[0] and data.draw(st.booleans()) else key
    assert_same(NpyFile("m.npy")[key], expected[key])
    NpyFile("m.npy")[key] = expected[key] = -1 - expected[key]
    assert_same(np.load("m.npy"), expected)


@pytest.mark.parametrize("name", ["c.npy", "c.zarr", "c.csv"])
def test_tiles_go_from_disk_to_disk(name):
    assert command(f"{TILED} -o {name} --report r.json") == 0
    assert_same(load(name), PRODUCT)
    assert report()["tiles"] > 1
    assert sorted(os.listdir()) == [*INPUTS, name, "r.json"]


@pytest.mark.parametrize("name", ["c.npy", "c.zarr"])
def test_neither_an_operand_nor_the_result_is_loaded(name):
    tall = np.resize(A, (60_000, 40))
    zarr.create_array("tall.zarr", data=tall, chunks=(2000, 40))
    np.save("eye.npy", np.eye(40, dtype=int))
    tracemalloc.start()
    try:
        assert command(f"multiply tall.zarr eye.npy -o {name} --memory 8MB -q") == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 9e6 < tall.nbytes / 2
    assert np.array_equal(load(name), tall)


def test_a_npy_file_may_be_larger_than_memory_and_than_the_address_space(monkeypatch):
    def refuse_to_map(*arguments, **keywords):
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr(size_limits, "usable_memory", lambda: 1000)
    with monkeypatch.context() as patch:
        patch.setattr(np, "load", refuse_to_map)
        assert command("multiply a.npy a.npy --transpose-a -o c.npy -q") == 0
    assert_same(load("c.npy"), A.T @ A)


def test_sparse_operands_stacks_and_vectors(capsys):
    scipy.sparse.save_npz("s.npz", scipy.sparse.csr_array(A))
    np.save("stack.npy", A.reshape(5, 100, 40))
    np.save("v.npy", B[0])
    assert command("multiply stack.npy s.npz --transpose-b -o c.zarr -q") == 0
    assert_same(load("c.zarr"), (A @ A.T).reshape(5, 100, 500))
    assert command("multiply stack.npy s.npz --transpose-b") == 2
    assert "text holds one matrix" in capsys.readouterr().err
    for name in ("c.npy", "c.zarr", "c.csv"):
        assert command(f"multiply v.npy v.npy -o {name} -q") == 0
        assert load(name) == B[0] @ B[0]


def test_text_gets_large_integers_from_files_on_disk(capsys):
    zarr.create_array("big.zarr", data=np.array([[1, 0], [0, -(2**62)]]), chunks=(1, 1))
    assert command("multiply big.zarr big.zarr -q") == 0
    assert capsys.readouterr().out == f"1,0\n0,{2**124}\n"
    for flags in ("--checkpoint k", "--memory 100"):
        assert command(f"multiply big.zarr big.zarr {flags}") == 2
        assert "--dtype int64" in capsys.readouterr().err


def test_an_input_may_be_replaced_by_the_result():
    assert command(f"{TILED} -o b.zarr") == 0
    assert_same(load("b.zarr"), PRODUCT)
    assert sorted(os.listdir()) == INPUTS


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_zarr_array_is_replaced_whole_or_not_at_all(monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda one, other: False)
    assert command(f"{TILED} -o b.zarr --workers 3 --inject 0,1,2:garbage") == 3
    with pytest.raises(KeyboardInterrupt), writing.replacing_zarr("b.zarr", (1,), np.dtype(int)):
        raise KeyboardInterrupt
    assert_same(load("b.zarr"), B)
    writing.write_matrix("b.zarr", np.array([-0.0]))
    assert (str(load("b.zarr")), sorted(os.listdir())) == ("[-0.]", INPUTS)


def test_no_other_directory_is_replaced(capsys):
    zarr.open_group("group.zarr").create_array("x", shape=B.shape, dtype=B.dtype)[...] = B
    assert command(f"{TILED} -o group.zarr") == 2
    assert "no Zarr array" in capsys.readouterr().err
    assert_same(zarr.open_array("group.zarr/x")[...], B)
    with pytest.raises(ValueError, match="no Zarr array"), writing.replacing_zarr("c.zarr", (1,), np.dtype(int)):
        os.makedirs("c.zarr/precious")
    assert os.listdir("c.zarr") == ["precious"]


def test_a_damaged_chunk_is_bad_input(capsys):
    Path("b.zarr/c/0/0").write_bytes(b"torn")
    assert command(f"{TILED} -o c.npy") == 2
    assert "b.zarr" in capsys.readouterr().err


KILLED_AT_THE_THIRD_TILE = """
import os, sys
from rsmatmul.master.checkpoint import Checkpoint
from rsmatmul.cli.main import main
add, tiles = Checkpoint.add, []
def add_or_die(self, *tile):
    tiles.append(None)
    if len(tiles) == 3 and os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "1")) == "1":
        os.kill(os.getpid(), 9)
    add(self, *tile)
Checkpoint.add = add_or_die
sys.exit(main())
"""


@pytest.mark.parametrize("name", ["c.npy", "c.zarr"])
def test_the_same_command_goes_on_after_a_kill(name, capsys):
    line = f"{TILED} -o {name} --checkpoint k --report r.json"
    assert run(sys.executable, "-c", KILLED_AT_THE_THIRD_TILE, *line.split()).returncode == -9
    assert not os.path.exists(name)
    for change in ("--modulus 7", "--dtype int32", "--modulus 7 -o other.npy"):
        assert command(f"{line} {change}") == 2
        assert "of another product" in capsys.readouterr().err
    assert command(line) == 0
    assert_same(load(name), PRODUCT)
    assert report()["tiles_resumed"] == 2
    assert sorted(os.listdir()) == [*INPUTS, name, "r.json"]


def test_the_checkpoint_lasts_until_the_output_is_in_its_place(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    line = f"{TILED} -o c.csv --checkpoint k --report r.json"
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_matrix", interrupt)
        assert command(line) == 130
    assert command(line) == 0
    assert report()["tiles_resumed"] == report()["tiles"] > 1
    assert_same(load("c.csv"), PRODUCT)


def test_a_checkpoint_of_several_masters_is_not_started_afresh_by_one(capsys):
    Path("k.0").touch()
    assert command(f"{TILED} -o c.npy --checkpoint k") == 2
    assert "another number of masters" in capsys.readouterr().err


def test_runs_with_different_checkpoints_do_not_share_a_draft():
    form = "c.npy", (1,), np.dtype(int)
    with outputs.draft_file(*form, "one") as one, outputs.draft_file(*form, "other") as other:
        assert one != other


def test_a_private_output_stays_private():
    Path("c.npy").touch(0o600)
    assert command("multiply a.npy a.npy --transpose-a -o c.npy -q") == 0
    assert Path("c.npy").stat().st_mode & 0o777 == 0o600


def test_a_file_that_is_no_checkpoint_is_left_alone():
    Path("k").write_text("notes")
    assert command(f"{TILED} -o c.npy --checkpoint k") == 2
    assert (Path("k").read_text(), sorted(os.listdir())) == ("notes", [*INPUTS, "k"])


def test_a_limit_on_file_size_is_a_plain_error():
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}  # Python would leave cut-off .pyc files otherwise.
    done = rsmatmul_under({"fsize": 999}, *TILED.split(), "-o", "c.npy", env=environment)
    assert (done.returncode, done.stderr) == (2, "rsmatmul: cannot write c.npy: File too large\n")
    assert sorted(os.listdir()) == INPUTS


def test_a_full_disk_is_a_plain_error():
    os.mkdir("small")
    listing_what_is_left = ["sh", "-c", 'cd .. && "$@"; echo $? $(ls -A small)', "sh"]
    command = [sys.executable, "-m", "rsmatmul", *TILED.split(), "-o", "small/c.npy"]
    done = on_a_small_disk("small", *listing_what_is_left, *command)
    assert (done.stdout, done.stderr) == ("2\n", "rsmatmul: cannot write small/c.npy: No space left on device\n")
