"""`test_several_masters.py` runs these functions on every rank. Usage: mpi_scripts.py MASTERS NAME [NAME ...]"""

import itertools
import os
import signal
import sys
import tempfile
import tracemalloc
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang, Malformed, Spy
from rsmatmul.api.clusters import transport_for
from rsmatmul.codes import freivalds
from rsmatmul.master.entry import in_session
from rsmatmul.transports.links import serving as link_worker
from rsmatmul.transports.mpi import master_messages
from rsmatmul.transports.mpi.master_messages import MasterMessages

from tests.support.harness import Gate, complain, freeze
from tests.support.oracles import assert_same
from tests.support.tiling import KINDS, Sliced, cut_into, operands, true_product, true_wide_product, wide_floats

A, B, _ = operands("integers", 31, 23, 29)
FOUR = {"split": (2, 2), "workers": 4}


def piece(cluster, x, axis=0, cuts=None):
    return np.array_split(x, cuts or cluster.masters.size, axis)[cluster.masters.rank]


def part(cluster, x, axis=0, cuts=None):
    return cluster.part(piece(cluster, x, axis, cuts), axis)


def job(cluster, a=A, b=B, **keywords):
    keywords = {"split": (2, 1)} | keywords
    rows, report = rs.matmul(part(cluster, a), part(cluster, b), cluster=cluster, return_report=True, **keywords)
    assert_same(rows, piece(cluster, a @ b))
    return report


def on_all(cluster, value):
    """Return a value, which must be the same on every master."""
    assert cluster.masters.allgather(value) == [value] * cluster.masters.size
    return value


def every_cut_and_kind(cluster):
    settings = itertools.cycle([{}, {"scheme": "uncoded", **FOUR}, {"split": (1, 1), "inner": 2}, {"split": (1, 3)}])
    cuts = itertools.cycle([None, [0, 4], [2, 2], [5, 99], [1, 3]])
    for seed, (kind, a_axis, b_axis) in enumerate(itertools.product(KINDS, (0, 1), (0, 1))):
        a, b, more = operands(kind, 7, 6, 8, seed)
        a_cuts = next(cuts)
        parts = part(cluster, a, a_axis, a_cuts), part(cluster, b, b_axis, next(cuts))
        expected = piece(cluster, true_product(a, b, **more), 0, None if a_axis else a_cuts)
        assert_same(rs.matmul(*parts, cluster=cluster, **more, **next(settings)), expected)
        with cut_into(2, 2, 3, section=3):
            assert_same(rs.matmul(*parts, cluster=cluster, **more, **next(settings)), expected)
        next(settings)


def other_operands(cluster):
    a, b = (x / 7 for x in (A, A[:, :5] + 1))
    assert_same(rs.matmul(part(cluster, a).T, part(cluster, b), cluster=cluster), piece(cluster, true_product(a.T, b)))
    assert_same(rs.matmul(part(cluster, A), part(cluster, B[:, 0]), cluster=cluster), piece(cluster, A @ B[:, 0]))
    for shape in [(0, 3, 2), (2, 0, 3), (2, 3, 0), (1, 1, 1)]:
        a, b = np.ones(shape[:2]), np.ones(shape[1:])
        assert_same(rs.matmul(part(cluster, a, 1), part(cluster, b, 1), cluster=cluster), piece(cluster, a @ b))
    scales = np.ldexp(1.0, np.arange(-11, 12) * 90)
    a, b = A * scales, B / scales[:, None]
    assert_same(rs.matmul(part(cluster, a, 1), part(cluster, b, 1), cluster=cluster), piece(cluster, A @ B))
    a, b = A / 3, B / 7
    a[0, 1], a[30, 2], b[2, 3], b[22, 9] = np.nan, np.inf, 0, -np.inf
    for keywords in [{}, {"precision": 9}]:
        expected = rs.matmul(a, b, nan_policy="propagate", **keywords)
        rows = rs.matmul(part(cluster, a), part(cluster, b), cluster=cluster, nan_policy="propagate", **keywords)
        assert np.array_equal(rows, piece(cluster, expected), equal_nan=True)


def leading_bits(cluster):
    """The tie lies in the last master's band, and the entries that cancel in the first's."""
    for cancels, axes in itertools.product((False, True), itertools.product((0, 1), (0, 1))):
        a, b = wide_floats(cancels)
        parts = [part(cluster, x, axis) for x, axis in zip((a, b), axes, strict=True)]
        all_primes = rs.matmul(*parts, cluster=cluster, audit=True, return_report=True)[1].moduli
        for tiling in (nullcontext(), cut_into(30, 7, 50)):
            with tiling:
                rows, report = rs.matmul(*parts, cluster=cluster, inject={1: BitFlip()}, return_report=True)
            assert rows.tobytes() == piece(cluster, true_wide_product(cancels)).tobytes()
            assert (len(report.moduli) < len(all_primes) / 2) != cancels


def secrets(cluster):
    settings = itertools.cycle([{"secret": "both"}, {"secret": "a", "split": (2, 1)}, {"secret": "b", "colluders": 2}])
    for kind, *axes in itertools.product(("integers", "prime", "complex"), (0, 1), (0, 1)):
        a, b, more = operands(kind, 7, 6, 8)
        parts = [part(cluster, x, axis) for x, axis in zip((a, b), axes, strict=True)]
        keywords = more | next(settings) | ({"precision": 99} if kind == "complex" else {})
        for tiling in (nullcontext(), cut_into(2, 2, 3, section=3)):
            with tiling:
                rows = rs.matmul(*parts, cluster=cluster, inject={0: Garbage()}, **keywords)
            assert_same(rows, piece(cluster, true_product(a, b, **more)))

    # Each master masks its own fragments of the share that the spy puts together.
    zeros = part(cluster, np.zeros((30, 30), int), 1)
    rs.matmul(zeros, zeros, cluster=cluster, modulus=2**61 - 1, secret="both", inject={0: Spy("seen")}, audit=True)
    with np.load(*Path("seen").iterdir()) as task:
        assert len(np.unique([task["a"], task["b"]])) == 2 * 900


def a_stored_secret_of_which_one_master_draws_new_masks(cluster):
    a, b, _ = operands("integers", 70 * cluster.masters.size, 12, 2)
    with cut_into(70, 2, 2), cluster.store(part(cluster, a, 1), secret="a", split=(2, 1)) as stored:
        for strip_rows in (None, 40 if cluster.masters.rank == 1 else None, None):
            with cut_into(70, 2, 2, strip_rows=strip_rows):
                assert_same(stored @ part(cluster, b), piece(cluster, a @ b))


def wide_blocks(cluster):
    """The blocks are longer than the check has rounds, so that it does use its challenges."""
    a, b, _ = operands("integers", 200, 50, 190)
    for axes in itertools.product((0, 1), (0, 1)):
        parts = (part(cluster, x, axis) for x, axis in zip((a, b), axes, strict=True))
        keywords = {"split": (1, 2), "inject": {1: BitFlip()}, "audit": True, "return_report": True}
        rows, report = rs.matmul(*parts, cluster=cluster, **keywords)
        assert np.array_equal(rows, piece(cluster, a @ b))
        assert report.faulty == (1,)


def every_scheme(cluster):
    for scheme in ("replication", "mds", "product", "random"):
        assert job(cluster, scheme=scheme, inject={0: Garbage()}, audit=True).faulty == (0,)


def troubles(cluster):
    for trouble in (BitFlip(), Garbage(), Collude(), Malformed()):
        report = job(cluster, inject={1: trouble, 2: complain}, audit=True)
        assert on_all(cluster, (report.faulty, report.missing)) == ((1,), (2,))
    assert job(cluster, inject={0: Hang(), 3: Delay(1000)}).missing == (0, 3)
    assert job(cluster, inject={2: Garbage()}, verify=False, audit=True).faulty == (2,)
    assert cluster.health[1].wrong >= 4
    assert cluster.health[0].address.startswith(f"rank {cluster.masters.size} on")


def lie_to(master, masters):
    def lie(result):
        rows = result.shape[0]  # there is one lane, and the bands are alike
        result[master * rows // masters] ^= 1
        return result

    return lie


def each_master_decodes_from_those_who_were_honest_with_it(cluster):
    masters = cluster.masters.size
    a, b = A[: 6 * masters] % 50, B % 50
    keywords = {"modulus": 2**31 - 1, "inject": {master: lie_to(master, masters) for master in range(masters)}}
    report = job(cluster, a, b, split=(3, 1), audit=True, **keywords)
    assert on_all(cluster, report.faulty) == tuple(range(masters))
    with pytest.raises(rs.CorruptionDetected, match="retries=1"):
        job(cluster, a, b, **FOUR, **keywords | {"inject": {0: lie_to(1, masters)}})
    assert job(cluster, a, b, retries=1, audit=True, **FOUR, **keywords).faulty == tuple(range(masters))


def one_honest_worker_is_enough(cluster):
    inject = {0: Hang(), 1: Garbage(), 3: complain}
    assert job(cluster, inject=inject, retries=1, **FOUR).used == (2,)
    with cut_into(4, 5, 15):
        assert job(cluster, inject=inject, retries=1, scheme="uncoded", **FOUR).used == (2,)


def stored_operands(cluster):
    a, b, _ = operands("floats", 90, 60, 2)
    for axis in (0, 1):
        with cluster.store(part(cluster, a, axis), split=(2, 1)) as stored:
            stored.matmul(part(cluster, b), audit=True)
            for right in (b, b[:, 0], b.astype(int)):
                rows = stored.matmul(part(cluster, right), inject={0: Garbage()})
                assert_same(rows, piece(cluster, rs.matmul(a, right)))
            assert stored.matmul(part(cluster, b), return_report=True)[1].bytes_sent < 4 * b.size * 30
            assert_same(stored @ part(cluster, b, 1), piece(cluster, rs.matmul(a, b)))
            assert_same((part(cluster, a.T[:2], 1) @ stored).T, piece(cluster, rs.matmul(a.T, a[:, :2])))
    both = [cluster.store(part(cluster, x)) for x in (a, -a)]
    with pytest.raises(ValueError, match="disagree on the stored operand"):
        both[cluster.masters.rank % 2] @ part(cluster, b)
    for axis, rows, strip_rows in ((0, 10, None), (0, 30, 4), (1, 10, None), (1, 30, 4)):
        with (
            cut_into(rows, 20, 1, strip_rows=strip_rows),
            cluster.store(part(cluster, a, axis), split=(2, 1)) as stored,
        ):
            stored.matmul(part(cluster, b), audit=True)
            with mock.patch.object(freivalds, "sketch_rows", side_effect=AssertionError("a was read again")):
                rows_of_product = stored.matmul(part(cluster, b), inject={0: Garbage()})
            assert_same(rows_of_product, piece(cluster, rs.matmul(a, b)))
            with cut_into(rows, 20, 1, strip_rows=2 if cluster.masters.rank == 1 else None):
                assert_same(stored @ part(cluster, b), rows_of_product)
            assert_same(stored @ part(cluster, b, 1), piece(cluster, rs.matmul(a, b)))


def memory_and_traffic(cluster):
    a, b, _ = operands("floats", 450, 450, 450)
    parts, expected = (part(cluster, a), part(cluster, b)), piece(cluster, rs.matmul(a, b))
    out = Sliced(np.empty_like(expected))
    tracemalloc.start()
    rs.matmul(*parts, cluster=cluster, memory="8MB", out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(out.values, expected)
    assert peak <= 8e6
    a, b = A[:24, :18] % 7, B[:18, :24] % 7
    sent = job(cluster, a, b, modulus=65521, audit=True, **FOUR).bytes_sent
    assert sent == 4 * 2 * (a.size + b.size) // 2 // cluster.masters.size


def all_raise(cluster):
    rank = cluster.masters.rank

    def call(a=None, b=None, **keywords):
        return rs.matmul(a or part(cluster, A), b or part(cluster, B), cluster=cluster, **keywords)

    def fail(event):
        raise KeyError("the user's own mistake")

    with_nan = A / 2
    with_nan[30, 4] = np.nan
    huge = np.where(np.arange(31)[:, None] == 30, A << 35, A)
    for arguments, error, words in [
        ({"modulus": 7 + 4 * (rank == 1)}, ValueError, "modulus=: master 0 has 7, but master 1 has 11"),
        ({"inject": {0: Hang()} if rank == 2 else {}}, ValueError, "inject=.*master 2"),
        ({"retries": -(rank == 1)}, ValueError, "at least 0" if rank == 1 else "on master 1: retries"),
        ({"a": cluster.part(A[:3, rank:])}, ValueError, "shape and cut of a.*master 1"),
        ({"a": cluster.part(A[:3] / 1 if rank else A[:3])}, ValueError, "type of a: master 0 has int64"),
        ({"b": cluster.part(B[:2])}, ValueError, "they have 23 and 6"),
        (
            {"b": cluster.part("text" if rank == 2 else B[:2])},
            TypeError,
            "must hold integers" if rank == 2 else "on master 2",
        ),
        ({"a": part(cluster, with_nan)}, ValueError, r"a\[9, 4\] is nan" if rank == 2 else r"on master 2: a\[9, 4\]"),
        ({"a": part(cluster, huge)}, OverflowError, "int64" if rank == 2 else "on master 2"),
        ({"out": np.empty((11, 29), int)}, ValueError, "out= has the shape"),
        ({"out": np.empty((10, 29), "i1") if rank else None}, ValueError, "result's type: master 0 has int64"),
        ({"progress": fail if rank == 1 else None}, (KeyError, RuntimeError), "the user's own mistake"),
        ({"inject": dict.fromkeys(range(4), Hang()), "timeout": 0.05}, rs.NotEnoughResults, "0.05 s|timeout"),
    ]:
        with pytest.raises(error, match=words):
            call(**arguments)
        assert job(cluster).faulty == ()
    with pytest.raises(TypeError, match=r"cluster\.part"):
        rs.matmul(A, B, cluster=cluster)
    with pytest.raises(ValueError, match="one master"):
        rs.convolve(part(cluster, A[0]), part(cluster, B[0]), cluster=cluster)


def labels(cluster):
    pandas = pytest.importorskip("pandas")
    names = [f"x{i}" for i in range(23)]
    a = cluster.part(pandas.DataFrame(piece(cluster, A), columns=names))
    for order in (names, names[::-1]):
        b = cluster.part(pandas.DataFrame(piece(cluster, B), index=piece(cluster, np.array(order))))
        if order is names:
            assert_same(rs.matmul(a, b, cluster=cluster), piece(cluster, A @ B))
        else:
            with pytest.raises(ValueError, match="another order"):
                rs.matmul(a, b, cluster=cluster)
    numbered = cluster.part(pandas.DataFrame(piece(cluster, B)))  # Each part counts from 0.
    assert_same(
        rs.matmul(cluster.part(pandas.DataFrame(piece(cluster, A))), numbered, cluster=cluster), piece(cluster, A @ B)
    )
    others = cluster.part(pandas.DataFrame(piece(cluster, B), index=piece(cluster, np.array([*names[1:], "y"]))))
    with pytest.raises(ValueError, match="label 'x0'"):
        rs.matmul(a, others, cluster=cluster)


def resuming(cluster):
    class Stopping(Sliced):
        writes = 0

        def __setitem__(self, window, values):
            self.writes += 1
            if self.writes == 4 and cluster.masters.rank == 1:
                raise OSError("the disk is full")
            super().__setitem__(window, values)

    folder = Path(cluster.masters.bcast(cluster.masters.rank or tempfile.mkdtemp(dir=".")))
    out = Stopping(np.zeros_like(piece(cluster, A @ B)))
    keywords = {"out": out, "checkpoint": folder / "c", "cluster": cluster, "return_report": True}
    with cut_into(4, 23, 15), pytest.raises(OSError, match="disk is full"):
        rs.matmul(part(cluster, A), part(cluster, B), **keywords)
    if cluster.masters.rank == 2:
        out.values[0, 0] += 1
    _, report = rs.matmul(part(cluster, A), part(cluster, B), **keywords)
    assert_same(out.values, piece(cluster, A @ B))
    assert on_all(cluster, report.tiles_resumed) == 2
    assert list(folder.iterdir()) == []


def workers_are_in_no_communicator_that_carries_pickles(cluster):
    messages = cluster._transport._master_messages
    assert isinstance(messages, MasterMessages)
    assert messages._comm.size == cluster.masters.size < MPI.COMM_WORLD.size
    assert MPI.Comm.Compare(messages._comm, cluster.masters) == MPI.CONGRUENT


def a_frozen_worker(cluster):
    gate = Gate(Path("."))

    def leave_word_and_freeze(result):
        (gate.folder / "reached").touch()
        return freeze(result)

    assert 2 in job(cluster, inject=dict.fromkeys(range(4), gate.after) | {2: leave_word_and_freeze}).missing
    for _ in range(3):
        report = job(cluster, retries=1, **FOUR)
        assert (report.status(2), report.faulty) == ("missing", ())  # A slow honest worker may be missing too.


def a_killed_worker(cluster):
    assert job(cluster, inject={1: Crash()}, audit=True).missing == (1,)
    assert job(cluster, retries=1, **FOUR).reasons[1].endswith("died")


def a_hostile_worker(cluster):
    """Worker 3 breaks the protocol with master 1 alone."""
    assert job(cluster, audit=True).faulty == (3,)
    assert job(cluster, retries=1, **FOUR).faulty == ()


def _send_from_the_first(cluster, sizes):
    def work(master):
        group = master.group
        for size in sizes:
            message = group.broadcast(b"<" + bytes(size) + b">" if group.rank == 0 else None)
            assert (len(message), message[:1], message[-1:]) == (size + 2, b"<", b">")
        master.barrier()

    in_session(transport_for(cluster), work)


def messages_of_every_length_in_pieces(cluster):
    usual, master_messages.PIECE_BYTES = master_messages.PIECE_BYTES, 64
    cluster.masters.Barrier()
    _send_from_the_first(cluster, range(130))
    cluster.masters.Barrier()
    master_messages.PIECE_BYTES = usual
    cluster.masters.Barrier()


def a_huge_message(cluster):
    _send_from_the_first(cluster, [2**31])


def a_master_leaves(cluster):
    if cluster.masters.rank == 1:
        raise KeyError("the user's own mistake")
    with pytest.raises(RuntimeError, match="master 1 left the cluster with KeyError"):
        job(cluster)


def a_master_dies(cluster):
    def die(event):
        os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(RuntimeError, match="master 1 died, and no code can bring back the parts"):
        job(cluster, progress=die if cluster.masters.rank == 1 else None)


def break_the_protocol_with_master_one(self, master, reply):
    if master == 1 and reply.result is not None:
        reply = reply._replace(result=reply.result.ravel()[:-1])
    plain_reply(self, master, reply)


if __name__ == "__main__":
    count, names = int(sys.argv[1]), sys.argv[2:]
    if "a_hostile_worker" in names and MPI.COMM_WORLD.rank == count + 3:
        plain_reply, link_worker._Worker._reply = link_worker._Worker._reply, break_the_protocol_with_master_one
    with rs.MPICluster(masters=count, grace=1) as ranks:
        if ranks is not None:
            for name in names:
                globals()[name](ranks)
            print("passed", flush=True)
