"""`multiply --masters` computes and resumes a product under a real mpiexec."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from tests.support.harness import has_ulfm, mpi_flags, on_mpi, rsmatmul
from tests.support.oracles import assert_same

pytestmark = pytest.mark.cluster
zarr = pytest.importorskip("zarr")

A, B = np.random.default_rng(1).integers(-999, 999, (2, 701, 30))
ON_TWO = ["--backend", "mpi", "--masters", 2, "--split", "1x1", "--workers", 1, "-q"]

# The command, watched: each rank notes the windows of Zarr arrays that it touches. Master 1 may be made to fail.
WATCHED = """
import errno, os, sys
from rsmatmul.master.checkpoint import Checkpoint
from rsmatmul.cli.main import main
from rsmatmul.cli.rank import launcher_rank

def watch(name):
    original = getattr(zarr.Array, name)
    def watched(self, key, *values):
        with open(f"{name.strip('_')}.{launcher_rank()}", "a") as log:
            print(key[0].start, key[0].stop, file=log)
        return original(self, key, *values)
    setattr(zarr.Array, name, watched)

add, tiles = Checkpoint.add, []
def add_or_fail(self, *tile):
    tiles.append(None)
    if len(tiles) == 3 and launcher_rank() == 1:
        if os.environ.get("FATE") == "killed":
            os.kill(os.getpid(), 9)
        if os.environ.get("FATE") == "error":
            raise OSError(errno.EIO, "the disk is on fire")
    add(self, *tile)

if launcher_rank() < 2:
    import zarr
    watch("__getitem__"), watch("__setitem__")
Checkpoint.add = add_or_fail
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    mpi_flags()
    monkeypatch.chdir(tmp_path)
    Path("watched.py").write_text(WATCHED)
    zarr.create_array("a.zarr", data=A, chunks=(100, 30))
    np.save("b.npy", B)


def spans(name):
    return {tuple(map(int, line.split())) for line in Path(name).read_text().splitlines()}


def test_the_command_starts_its_masters():
    done = rsmatmul("multiply", "b.npy", "b.npy", "--transpose-a", "-o", "c.npy", *ON_TWO, isolated=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert_same(np.load("c.npy"), B.T @ B)


@pytest.mark.parametrize("fate", ["error", "killed"])
def test_a_masters_failure_is_told_once_and_the_same_command_goes_on(fate):
    zarr.create_array("c.zarr", data=np.array([7]))
    words = ["multiply", "a.zarr", "b.npy", "--transpose-b", "-o", "c.zarr", "--memory", "4MB", *ON_TWO]
    words += ["--checkpoint", "k", "--report", "r.json"]
    done = on_mpi("launch", 3, "watched.py", *words, env=os.environ | {"FATE": fate})
    assert done.returncode != 0
    if fate == "error" or has_ulfm():  # without fault tolerance, mpiexec ends all ranks before any can tell
        told = [line for line in done.stderr.splitlines() if line.startswith("rsmatmul: ")]
        assert (done.returncode > 0, len(told), "Traceback" in done.stderr) == (True, 1, False), done.stderr
        assert "master 1" in told[0]
    assert zarr.open_array("c.zarr")[...].tolist() == [7]
    if fate == "killed":
        return

    done = on_mpi("launch", 3, "watched.py", *words)
    assert done.returncode == 0, done.stderr
    assert_same(zarr.open_array("c.zarr")[...], A @ B.T)
    assert json.loads(Path("r.json").read_text())["tiles_resumed"] == 2
    assert max(stop for _, stop in spans("getitem.0")) == 351 == min(spans("getitem.1"))[0]
    assert (spans("setitem.0"), spans("setitem.1")) == ({(0, 351)}, {(351, 701)})
    assert [name for name in os.listdir() if name.startswith(("k", "."))] == []
