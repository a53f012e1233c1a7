"""An interrupted call is finished by another, under other keywords and after damage to `out=`."""

import asyncio
import json
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.adversary import Garbage

from tests.support.harness import SAMPLES, on_a_small_disk
from tests.support.oracles import assert_same, exact_product
from tests.support.stores import holds_the_bits, made, reopened, tear
from tests.support.tiling import cut_into, operands, true_product

P = 65537
A, B, _ = operands("prime", 8, 5, 6)
PRODUCT = exact_product(A, B, P).astype(np.int64)
sizes = st.tuples(st.integers(1, 8), st.integers(1, 6))


def interrupted(after_tiles, tile, a=A, b=B, **keywords):
    """Make a call that stops once so many tiles are done, unless it ends or fails first. Return any report."""

    def stop(event):
        if event.tiles_done >= after_tiles:
            raise KeyboardInterrupt

    with cut_into(tile[0], 5, tile[1]), suppress(KeyboardInterrupt, rs.DecodingError):
        return rs.matmul(a, b, progress=stop, return_report=True, **keywords)[1]


def test_tiles_that_nothing_checked_do_not_count_for_a_call_that_checks(tmp_path):
    keywords = {"modulus": P, "split": (2, 2), "verify": False, "checkpoint": tmp_path / "c", "out": 0 * PRODUCT}
    interrupted(2, (4, 2), workers=4, inject={0: Garbage()}, **keywords)
    assert keywords["out"].any()
    report = interrupted(99, (4, 2), workers=8, **keywords)
    assert (report.verified, report.tiles_resumed) == (True, 0)
    assert_same(keywords["out"], PRODUCT)


@pytest.mark.parametrize(
    ("first", "second", "resumed"),
    [
        ({"verify": False, "workers": 6}, {"verify": False, "workers": 8}, 0),
        ({"verify": False, "workers": 8}, {"verify": False, "workers": 6}, 2),
        ({"verify": False, "workers": 6, "faults": 1}, {"verify": False, "workers": 8, "faults": 1}, 2),
        ({}, {"faults": 2}, 0),
        ({"faults": 2}, {}, 2),
    ],
)
def test_tiles_count_only_under_a_rule_that_is_at_least_as_strong(tmp_path, first, second, resumed):
    keywords = {"modulus": P, "split": (2, 2), "checkpoint": tmp_path / "c", "out": 0 * PRODUCT}
    interrupted(2, (4, 2), **keywords, **first)
    assert interrupted(99, (4, 2), **keywords, **second).tiles_resumed == resumed


calls = st.tuples(st.integers(1, 4), sizes, st.integers(4, 8), st.sampled_from([None, None, 0, 1]), st.booleans())


@given(st.booleans(), st.lists(calls, min_size=2, max_size=4))
def test_a_verified_product_is_right_whatever_calls_came_before(verify, history):
    """One liar is within what any rule that verifies can stand."""
    with tempfile.TemporaryDirectory() as folder:
        keywords = {"modulus": P, "split": (2, 2), "verify": verify, "out": 0 * PRODUCT}
        keywords["checkpoint"] = Path(folder, "c")
        for call, (after_tiles, tile, workers, faults, lies) in enumerate(history, 1):
            own = {
                "workers": max(workers, 4 + (faults or 0)),
                "faults": faults,
                "inject": {0: Garbage()} if lies else {},
            }
            try:
                report = interrupted(99 if call == len(history) else after_tiles, tile, **keywords, **own)
            except ValueError as error:
                assert "faults= was" in str(error)  # noqa: PT017
                continue
            if report and report.verified:
                assert_same(keywords["out"], PRODUCT)


def test_a_record_whose_faults_were_raised_is_not_believed(tmp_path):
    keywords = {"modulus": P, "split": (2, 2), "verify": False, "checkpoint": tmp_path / "c", "out": 0 * PRODUCT}
    interrupted(1, (4, 2), workers=4, **keywords)
    header, record = (tmp_path / "c").read_text().splitlines()
    (tmp_path / "c").write_text(f"{header}\n{json.dumps(json.loads(record) | {'faults': 2})}\n")
    assert interrupted(99, (4, 2), workers=8, **keywords).tiles_resumed == 0


def test_unchecked_tiles_in_a_checkpoint_of_version_1_are_computed_again_for_a_call_that_checks(tmp_path):
    """Release 0.2.0 wrote the sample for a tile of which one worker had sent garbage."""
    shutil.copy(SAMPLES / "checkpoint-1-unverified.jsonl", tmp_path / "c")
    out = np.loadtxt(SAMPLES / "checkpoint-1-unverified.txt", np.int64)
    a = np.arange(16).reshape(4, 4)
    keywords = {"modulus": P, "split": (2, 2), "verify": False, "checkpoint": tmp_path / "c", "out": out}
    assert interrupted(2, (1, 4), a, a, workers=4, **keywords) is None
    assert out[:2].tolist() != (a @ a)[:2].tolist()  # the old tile was believed, and the file added to
    assert interrupted(99, (1, 4), a, a, workers=8, **keywords).verified
    assert_same(out, a @ a)


DAMAGES = [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: bytes(9) + data[9:]]
CHUNKED = ["zarr", "zarr 2", "zarr shards", "zarr delta", "hdf5 gzip", "hdf5 fletcher"]


@pytest.mark.parametrize("name", CHUNKED)
@given(sizes, sizes, sizes, st.integers(1, 6), st.lists(sizes, max_size=3), st.sampled_from(DAMAGES), st.booleans())
@settings(max_examples=max(settings().max_examples // 6, 1))
def test_after_any_torn_chunks_the_same_call_finishes(name, chunks, first, second, after_tiles, torn, how, resumes):
    chunks, first, second = ((rows + 1, columns + 1) for rows, columns in (chunks, first, second))
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        keywords = {"modulus": P, "checkpoint": folder / "c" if resumes else None}
        with made(name, folder, PRODUCT.shape, np.int64, chunks) as out:
            out[...] = 7
            interrupted(after_tiles, first, out=out, **keywords)
        for row, column in torn:
            tear(folder, (row - 1, column - 1), how)
        with reopened(folder, writable=True) as out:
            assert interrupted(99, second, out=out, **keywords).verified
        assert holds_the_bits(folder, PRODUCT)


def test_a_slow_write_beside_a_torn_chunk_does_not_overwrite_a_later_tile(tmp_path, monkeypatch):
    store_class = pytest.importorskip("zarr.storage").LocalStore
    plain_set, is_written = store_class.set, threading.Event()

    async def slow_once(*arguments):
        monkeypatch.setattr(store_class, "set", plain_set)
        await asyncio.sleep(0.5)  # Unless the call waits for this write, it most likely ends after the last tile's.
        await plain_set(*arguments)
        is_written.set()

    with made("zarr", tmp_path, PRODUCT.shape, np.int64, (8, 3)) as out, cut_into(4, 5, 6):
        out[...] = 7
        tear(tmp_path, (0, 3), DAMAGES[0])
        monkeypatch.setattr(store_class, "set", slow_once)
        rs.matmul(A, B, modulus=P, out=out)
        assert is_written.wait(60)
    assert holds_the_bits(tmp_path, PRODUCT)


def test_a_chunk_that_is_torn_during_a_call_is_named_and_the_next_call_finishes(tmp_path):
    def tear_the_first(event):
        if event.tiles_done == 1:
            tear(tmp_path, (0, 0), DAMAGES[0])

    keywords = {"modulus": P, "checkpoint": tmp_path / "c"}
    with made("zarr", tmp_path, PRODUCT.shape, np.int64, (8, 6)) as out, cut_into(4, 5, 6):
        with pytest.raises(OSError, match=r"chunk of out= at \[0, 0\] was damaged during the call; call again"):
            rs.matmul(A, B, out=out, progress=tear_the_first, **keywords)
        rs.matmul(A, B, out=out, **keywords)
    assert holds_the_bits(tmp_path, PRODUCT)


@pytest.mark.parametrize("stack", [(), (3,)])
def test_resumed_tiles_are_read_back_with_the_rest(tmp_path, stack):
    a, b, _ = operands("floats", 6, 5, 4)
    a, product = np.broadcast_to(a, (*stack, 6, 5)), np.broadcast_to(true_product(a, b), (*stack, 6, 4))
    with made("hdf5 wrapped", tmp_path, product.shape, float, (3,) * product.ndim) as out:
        interrupted(3, (4, 3), a, b, out=out, checkpoint=tmp_path / "c")
        assert interrupted(99, (5, 2), a, b, out=out, checkpoint=tmp_path / "c").tiles_resumed == 3
    assert holds_the_bits(tmp_path, product)


def test_a_checkpoint_on_a_full_disk_is_named_and_the_next_call_finishes(tmp_path):
    code = """
import os, numpy as np, rsmatmul as rs
a, out = np.random.default_rng(0).random((300, 300)), np.zeros((300, 300))
with open("filler", "wb") as filler:
    filler.write(bytes((1 << 20) - 4096))
try:
    rs.matmul(a, a, out=out, checkpoint="c", memory="1MB")
except OSError as error:
    print(error.errno, os.path.basename(error.filename))
os.remove("filler")
report = rs.matmul(a, a, out=out, checkpoint="c", return_report=True)[1]
print(report.tiles_resumed > 0, np.array_equal(out, rs.matmul(a, a)))
"""
    done = on_a_small_disk(tmp_path, sys.executable, "-c", code)
    assert done.stdout.splitlines() == ["28 c", "True True"], done.stderr
