"""A secret reaches nobody through the other operand, or through a checkpoint."""

import json
import shutil
import stat

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

import rsmatmul as rs

from tests.support.harness import SAMPLES, rsmatmul
from tests.support.oracles import assert_same

X = np.arange(16, dtype=np.int8).reshape(4, 4)


def mapped_twice(folder):
    np.save(folder / "x.npy", X)
    return np.load(folder / "x.npy", mmap_mode="r").T, np.load(folder / "x.npy", mmap_mode="r")


def opened_twice(folder):
    zarr.create_array(folder / "x.zarr", shape=X.shape, dtype=X.dtype)[:] = X
    return zarr.open_array(folder / "x.zarr"), zarr.open_array(folder / "x.zarr")


SHARING = {
    "transpose": lambda _: (X.T, X),
    "one row": lambda _: (X, X[0]),
    "list": lambda _: (rows := X.tolist(), rows),
    "rows of a list": lambda _: (rows := X.tolist(), rows[::-1]),
    "pandas": lambda _: ((frame := pd.DataFrame(X)).T, frame),
    "sparse": lambda _: ((matrix := scipy.sparse.csr_array(X)).T, matrix),
    "dask": lambda _: ((array := da.arange(16, dtype="i1").reshape(4, 4)).T, array),
    "file": mapped_twice,
    "zarr": opened_twice,
}


@pytest.mark.parametrize("secret", ["a", "b"])
@pytest.mark.parametrize("how", SHARING)
def test_an_operand_that_shares_storage_with_a_secret_is_hidden_too(how, secret, tmp_path):
    a, b = SHARING[how](tmp_path)
    product, report = rs.matmul(a, b, secret=secret, return_report=True)
    assert report.secret == "both"
    assert_same(product, rs.matmul(a, b))


def test_no_worker_sees_the_other_operand_in_the_clear(tmp_path):
    x, spies = np.zeros((60, 60), np.int8), dict.fromkeys(range(4), rs.adversary.Spy(tmp_path))
    rs.matmul(x.T, x, modulus=251, secret="a", split=(1, 1), workers=4, inject=spies, audit=True)
    assert [len(np.unique(np.load(path)["b"])) > 200 for path in tmp_path.iterdir()] == [True] * 4
    assert rs.convolve(x[0], x[0], secret="b", return_report=True)[1].secret == "both"


def test_separate_entries_of_one_array_are_not_hidden():
    assert rs.matmul(X[:2], X[2:].T, secret="a", return_report=True)[1].secret == "a"


def test_where_both_cannot_be_hidden_the_call_is_refused():
    with pytest.raises(ValueError, match=r"share their storage.* at least 3 workers"):
        rs.matmul(X.T, X, secret="a", workers=2)
    with pytest.raises(ValueError, match="secret='both'"):
        rs.PolynomialCode(1, 1, 4, 251, secret="a").encode(X.T, X)
    with rs.ThreadCluster(4) as cluster, cluster.store(X, secret="a") as stored:
        for query in (lambda: stored @ X.T, lambda: stored.T @ X[0], lambda: X[1] @ stored):
            with pytest.raises(ValueError, match="secret='both'"):
                query()
        assert_same(stored @ np.ones(4, int), X.sum(axis=1))


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_one_file_that_is_given_twice_is_hidden_twice(tmp_path, backend):
    (tmp_path / "x.csv").write_text("1,2\n3,4\n")
    flags = f"--transpose-a --secret a --backend {backend} --report r.json".split()
    done = rsmatmul("multiply", "x.csv", "./x.csv", *flags, cwd=tmp_path)
    assert done.stdout == "10,14\n14,20\n", done.stderr
    assert json.loads((tmp_path / "r.json").read_text())["secret"] == "both"


def interrupted(a, b, path, **keywords):
    def stop(event):
        if event.tiles_done == 2:
            raise KeyboardInterrupt

    out = np.zeros((len(a), b.shape[1]))
    with pytest.raises(KeyboardInterrupt):
        rs.matmul(a, b, out=out, checkpoint=path, memory="2MB", precision=30, progress=stop, **keywords)
    return out


def test_a_checkpoint_holds_nothing_that_follows_from_the_secret_alone(tmp_path, rng):
    a, b = rng.standard_normal((2, 200, 200))
    out = interrupted(a, b, tmp_path / "first", secret="a")
    interrupted(a, b, tmp_path / "second", secret="a")
    interrupted(3 * b, b, tmp_path / "other", secret="a")
    assert stat.S_IMODE((tmp_path / "first").stat().st_mode) == 0o600
    first, second, other = (
        [json.loads(line) for line in (tmp_path / name).read_text().splitlines()]
        for name in ("first", "second", "other")
    )
    # Whatever two calls with this secret have in common, a call with another secret has too.
    for own, again, others in zip(first, second, other, strict=True):
        assert {name: value for name, value in own.items() if again[name] == value}.items() <= others.items()
        assert len(json.dumps(own)) == len(json.dumps(others))

    keywords = {"out": out, "checkpoint": tmp_path / "first", "precision": 30, "secret": "a"}
    with pytest.raises(ValueError, match="entries have changed"):
        rs.matmul(a + np.eye(200), b, **keywords)
    assert rs.matmul(a, b, return_report=True, **keywords)[1].tiles_resumed == 2
    assert_same(out, rs.matmul(a, b, precision=30))


@pytest.mark.parametrize("version", [2, 3])
def test_a_secret_calls_checkpoint_of_every_version_is_resumed(tmp_path, version):
    out = np.zeros((4, 4), int)
    out[:2] = (X.T.astype(int) @ X)[:2]
    shutil.copy(SAMPLES / f"checkpoint-{version}-secret.jsonl", tmp_path / "c")
    _, report = rs.matmul(X.T, X, out=out, secret="a", checkpoint=tmp_path / "c", return_report=True)
    assert report.tiles_resumed == 1
    assert_same(out, X.T.astype(int) @ X)
