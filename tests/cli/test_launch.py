"""`rsmatmul launch` gives the masters' status, whatever flags and variables are around it."""

import itertools
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmatmul.cli import notices, rank
from rsmatmul.cli.notices import Notice
from rsmatmul.runtime.threads import usable_cores

from tests.support.harness import has_ulfm, mpi_flags, on_mpi, rsmatmul

JOB = """
import rsmatmul as rs
with rs.MPICluster() as cluster:
    if cluster is not None:
        print(rs.matmul([[2]], [[3]], cluster=cluster))
"""
# The rank cannot reach the named pipe of the launcher, as on another host.
ELSEWHERE = """
import os, sys
os.remove(sys.orig_argv[4])
print("out", flush=True)
print("err", file=sys.stderr, flush=True)
sys.exit(int(sys.argv[1]))
"""
# Ranks 0 and 1 are masters, and rank 2 never responds. Rank 1 ends long after rank 0, and in the given way.
TWO_MASTERS = """
import atexit, os, signal, sys, time
from mpi4py import MPI
from rsmatmul.transports.mpi import ending

world = MPI.COMM_WORLD
if world.rank == 0:
    atexit.register(os.mkdir, "rank-0-ended")
worker = world.bcast((MPI.Get_processor_name(), os.getpid()), root=2)
masters = world.Split(world.rank == 2)
ending.watch(world.rank < 2, masters)
world.Barrier()
if world.rank == 2:
    signal.pause()
ending.mark_damaged([worker])
if world.rank == 1:
    while not os.path.exists("rank-0-ended"):
        time.sleep(0.01)
    time.sleep(1)  # longer than the launcher's grace
    left_open = open("saved.txt", "w")
    left_open.write("saved")
    if sys.argv[1] == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    sys.exit(int(sys.argv[1]))
"""


def launch(folder, ranks, code, *flags, arguments=(), **keywords):
    (folder / "script.py").write_text(code)
    return on_mpi("launch", ranks, *flags, "script.py", *arguments, cwd=folder, **keywords)


def is_open_mpi():
    return bool(mpi_flags())


@pytest.mark.cluster
def test_a_mapping_that_binds_the_ranks(tmp_path):
    flags = ["--map-by", "slot:PE=1"] if is_open_mpi() else ["-bind-to", "core"]
    code = "import os; print(len(os.sched_getaffinity(0)))"
    done = launch(tmp_path, 1, code, *flags)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) <= usable_cores()


@pytest.mark.cluster
def test_flags_that_move_the_output_or_the_rank_variable(tmp_path):
    flags = ["--merge-stderr-to-stdout"] if is_open_mpi() else ["-pmi-port"]
    done = launch(tmp_path, 2, JOB, *flags)
    assert (done.returncode, done.stdout, done.stderr) == (0, "[[6]]\n", "")


@pytest.mark.cluster
def test_error_output_that_goes_only_to_files(tmp_path):
    flags = ["--output", "file=log:nocopy"] if is_open_mpi() else ["-errfile-pattern", "log.%r"]
    assert launch(tmp_path, 1, "import sys; print('err', file=sys.stderr)", *flags).returncode == 0
    assert "".join(path.read_text() for path in tmp_path.glob("log*")) == "err\n"


@pytest.mark.cluster
@pytest.mark.parametrize(("merged", "status"), [(False, 5), (True, 0)])
def test_a_master_on_another_host(tmp_path, merged, status):
    flags = ["--merge-stderr-to-stdout"] * (merged and is_open_mpi())
    done = launch(tmp_path, 1, ELSEWHERE, *flags, arguments=[status])
    assert done.returncode == status, done.stderr
    assert {"out", "err"} <= set((done.stdout + done.stderr).split())
    assert not re.search("rsmatmul-[0-9a-f]", done.stdout + done.stderr)


@pytest.mark.cluster
def test_variables_inherited_from_another_job(tmp_path):
    mpi_flags()
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    inherited = os.environ | {"PMIX_RANK": "3", "OMPI_COMM_WORLD_RANK": "0", "PMI_RANK": "0", "PMI_SIZE": "1"}
    words = ["multiply", "a.csv", "a.csv", "--backend", "mpi", "--split", "1x1", "--workers", "1", "-q"]
    done = rsmatmul(*words, isolated=True, cwd=tmp_path, env=inherited)
    assert (done.returncode, done.stdout) == (0, "7,10\n15,22\n"), done.stderr
    foreign = "PMI_RANK" if is_open_mpi() else "OMPI_COMM_WORLD_RANK"
    assert launch(tmp_path, 1, f"import os; print({foreign!r} in os.environ)", env=inherited).stdout == "False\n"


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("tolerant", "end"), [(True, "0"), (True, "7"), (True, "killed"), (False, "0"), (False, "7")], ids=str
)
def test_every_master_may_finish_and_any_may_fail(tmp_path, tolerant, end):
    if tolerant and not has_ulfm():
        end = end.replace("killed", "9")  # a death would test only mpiexec
    flags = ["--with-ft", "no"] * (has_ulfm() and not tolerant)
    done = launch(tmp_path, 3, TWO_MASTERS, "--grace", "0.5", *flags, arguments=[end])
    if end == "killed":
        assert done.returncode in (1, 128 + 9), done.stderr
    else:
        assert done.returncode == int(end), done.stderr
        assert (tmp_path / "saved.txt").read_text() == "saved"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"PMIX_RANK": "2"}, None),
        ({"PMIX_RANK": "0", "PMIX_NAMESPACE": "x", "SLURM_STEP_NUM_TASKS": "1"}, None),
        ({"PMIX_RANK": "2", "PMIX_NAMESPACE": "x", "SLURM_STEP_NUM_TASKS": "4"}, 2),
        ({"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2", "SLURM_STEP_NUM_TASKS": "1"}, 1),
        ({"PMI_RANK": "3", "PMI_SIZE": "4"}, 3),
        ({"PMI_RANK": "", "PMI_SIZE": "4"}, None),
        ({"PMI_ID": "3", "PMI_PORT": "host:1"}, 3),
    ],
)
def test_which_variables_prove_a_launcher(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert rank.launcher_rank() == expected
    monkeypatch.setattr(os, "environ", rank.without_rank_variables(variables))
    assert rank.launcher_rank() is None


@pytest.mark.parametrize(
    ("heard", "mpiexec", "is_over", "status"),
    [
        ([], 0, False, 1),
        ([], -11, False, 139),
        ([(0, 0, 0)], 1, True, 0),
        ([(0, 0, 2)], 0, False, 1),
        ([(1, 0, 2)], 0, False, 1),
        ([(0, 0, 2), (1, 0, 2)], -15, True, 0),
        ([(1, 7, 2)], 0, True, 7),
        ([(1, 7, 2), (0, 3, 2)], 0, True, 3),
        ([(0, 0, 2), (1, 7, 2)], 0, True, 7),
        ([(2, 5, 0)], 0, True, 5),
        ([(2, 5, 0), (0, 0, 1)], 5, True, 0),
    ],
)
def test_the_status_is_the_masters(heard, mpiexec, is_over, status):
    heard = [Notice(*notice) for notice in heard]
    assert (notices.is_over(heard), notices.job_status(heard, mpiexec)) == (is_over, status)


@given(st.lists(st.integers(0, 70)))
def test_notices_are_found_wherever_the_stream_is_cut(cuts):
    stream = b"a toktoken 0 3 1\nb\ntoken 12 0 2\r\ntoken no notice\ntoken 1"
    heard = []
    sieve = notices.NoticeFilter(b"token", heard)
    places = [0, *sorted(cuts), len(stream)]
    output = b"".join(sieve.feed(stream[start:end]) for start, end in itertools.pairwise(places)) + sieve.rest()
    assert (output, heard) == (b"a tokb\ntoken no notice\ntoken 1", [(0, 3, 1), (12, 0, 2)])
