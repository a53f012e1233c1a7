"""What an error says to do can be done by the caller who got it, and then gives the product."""

import logging
import os
import sys
import time
from types import SimpleNamespace

import galois
import numpy as np
import pandas
import pytest

import rsmatmul as rs
from rsmatmul.master import dispatcher
from rsmatmul.runtime import memory, silence

from tests.support.harness import run
from tests.support.oracles import assert_same

LARGE = np.array([[2**62]])


@pytest.mark.parametrize("call", [rs.matmul, lambda a, b, **keywords: rs.repair(a, b, [[0]], **keywords)])
def test_another_type_is_not_advised_beside_out(call):
    with pytest.raises(OverflowError, match="pass dtype=object and no out="):
        call(LARGE, LARGE, out=np.zeros((1, 1), int))
    assert_same(call(LARGE, LARGE, dtype=object), [[2**124]])


def test_a_wider_float_is_advised_only_if_there_is_one():
    with pytest.raises(OverflowError, match=r"or give the result a wider type$"):
        rs.matmul([[300.0]], [[300.0]], out=np.zeros((1, 1), "f2"))
    assert_same(rs.matmul([[300.0]], [[300.0]], out=np.zeros((1, 1), "f4")), [[90000]])
    with pytest.raises(OverflowError, match=r"scale the operands down$"):
        rs.matmul([[1e300]], [[1e300]])


@pytest.mark.parametrize(
    ("b", "keywords", "product"),
    [([1e150, 1e-300, 1], {"precision": 200}, 1e150 * 1e150), ([np.inf, 1, 1], {"nan_policy": "propagate"}, np.inf)],
)
def test_a_keyword_that_belongs_to_store_is_advised_for_store(b, keywords, product):
    a = [1e150, 1e-300, 1]
    with rs.ThreadCluster(3) as cluster:
        with pytest.raises(ValueError, match=f"store a again with {min(keywords)}="):
            cluster.store(a) @ b
        assert cluster.store(a, **keywords) @ b == product


def test_a_larger_budget_is_not_advised_where_the_machine_has_no_more(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 20_000_000)
    with pytest.raises(MemoryError, match=r"may allocate only .* free some memory"):
        rs.convolve(np.ones(10**5), np.ones(10**5), memory="1GB")


@pytest.mark.parametrize("y", [pandas.Series({"q": 10, "p": 1}), pandas.DataFrame({"q": [10], "p": [1]})])
def test_pandas_times_a_stored_operand_is_told_how_to_write_that_product(y):
    with rs.ThreadCluster(3) as cluster:
        stored = cluster.store(pandas.DataFrame([[1, 2], [3, 4]], ["p", "q"]))
        with pytest.raises(TypeError, match=r"\(stored.T @ y.T\).T"):
            y @ stored
        assert (stored.T @ y.T).T.ravel().tolist() == [31, 42]


def test_a_deadline_that_passes_among_working_workers_is_named_with_the_tiles_done(monkeypatch):
    lateness = []
    monkeypatch.setattr(dispatcher, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + sum(lateness)))
    a = np.ones((300, 300))

    def progress(event):
        lateness[:] = [1000] * (event.tiles_done >= 2)

    with pytest.raises(rs.NotEnoughResults, match=r"timeout=900 passed after 2 of \d+ tiles.* more time$") as caught:
        rs.matmul(a, a, split=(2, 1), workers=2, memory="1MB", timeout=900, progress=progress)
    assert caught.value.report.used == (0, 1)


def test_dead_workers_get_no_advice_about_time_and_silent_ones_do():
    with pytest.raises(rs.NotEnoughResults, match=r"answering$"):
        rs.matmul([[1]], [[1]], split=(1, 1), workers=1, inject={0: rs.adversary.Crash()})
    with pytest.raises(rs.NotEnoughResults, match=r"no answer within.* after 0 of 1 tile.* allow more time$"):
        rs.matmul([[1]], [[1]], split=(1, 1), workers=1, inject={0: rs.adversary.Hang()}, timeout=0.01)


def test_a_call_that_waits_long_says_for_whom(monkeypatch):
    class Interrupting(logging.Handler):
        def emit(self, record):
            raise KeyboardInterrupt(record.getMessage())

    monkeypatch.setattr(silence, "PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(logging.getLogger("rsmatmul"), "handlers", [Interrupting()])
    with pytest.raises(KeyboardInterrupt, match=r"waits for worker 1, for as long as it takes; timeout="):
        rs.matmul([[1]], [[1]], split=(1, 1), workers=3, secret="both", inject={1: rs.adversary.Hang()})


@pytest.mark.parametrize(
    "call",
    [
        lambda x: rs.modmatmul(x, x, 7),
        lambda x: rs.modmatmul([[1]], x, 22),
        lambda x: rs.PolynomialCode(1, 1, 2, 7).encode(x, [[1]]),
        lambda x: rs.ReedSolomon([1, 2], 1, 7).encode(x),
    ],
)
def test_a_modulus_that_contradicts_the_operands_field_is_refused(call):
    nine = galois.GF(11)([[9]])
    with pytest.raises(ValueError, match=r"contradicts .* GF\(11\)"):
        call(nine)
    assert_same(rs.modmatmul(nine, nine, 11), [[4]])


def test_dasks_query_planning_is_named_as_the_cause():
    pytest.importorskip("dask")
    program = """if True:
        import dask.array as da, pytest, rsmatmul as rs, rsmatmul.dask
        for matmul in (rs.matmul, rsmatmul.dask.matmul):
            with pytest.raises(TypeError, match="array.query-planning"):
                matmul([[1, 1]], da.ones((2, 2)))
    """
    done = run(sys.executable, "-c", program, env=os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"})
    assert done.returncode == 0, done.stderr
