"""`MPICluster` survives its ranks' faults and ends the job, under the real mpiexec of this environment."""

import os
import re
import sys

import pytest

from rsmatmul.runtime.memory import usable_memory

from tests.support.harness import ROOT, has_ulfm, mpi_flags, on_mpi, rsmatmul, run
from tests.transports import suite

pytestmark = pytest.mark.cluster

SCRIPTS = ROOT / "tests" / "transports" / "mpi_scripts.py"


def assert_passed(done):
    assert (done.returncode, "passed" in done.stdout) == (0, True), done.stdout + done.stderr


def assert_passed_if_deaths_are_survived(done):
    """Without fault tolerance the launcher ends everything, for that death and for no error of ours."""
    if has_ulfm():
        assert_passed(done)
    else:
        assert (done.returncode != 0, "passed" in done.stdout) == (True, False)
        assert "Traceback" not in done.stderr, done.stderr
        assert re.search(r"signal 9|[Kk]illed", done.stdout + done.stderr), done.stdout + done.stderr


def test_suite():
    scenarios = [*suite.ANYWHERE, *suite.STORING, *suite.SECRET, suite.a_frozen_worker_holds_up_nothing]
    assert_passed(on_mpi("launch", 7, suite.__file__, *(scenario.__name__ for scenario in scenarios)))


def test_suite_with_a_death():
    scenarios = suite.a_worker_is_killed_with_a_task_on_its_way, suite.a_killed_worker_is_an_erasure
    for scenario in scenarios:
        assert_passed_if_deaths_are_survived(on_mpi("launch", 7, suite.__file__, scenario.__name__))


@pytest.mark.parametrize("moment", ["idle", "receiving", "sending", "after"])
def test_a_rank_is_killed(moment):
    assert_passed_if_deaths_are_survived(on_mpi("tolerant", 4, SCRIPTS, "killed", moment))


@pytest.mark.parametrize("launcher", ["launch", "plain", "tolerant"])
@pytest.mark.parametrize(
    ("how", "status"),
    [("", 0), ("frozen", 0), ("stuck,exit", 7), (",raise", 1), ("frozen,raise", 1), (",interrupt", 130)],
)
def test_the_job_ends_with_rank_zeros_status(tmp_path, launcher, how, status):
    done = on_mpi(launcher, 4, SCRIPTS, "ending", how, cwd=tmp_path)
    assert done.returncode == status, done.stderr
    assert ("the user's own mistake" in done.stderr) == (status == 1)
    if status in (0, 7):
        assert (tmp_path / "left-open.txt").read_text() == "flushed"


@pytest.mark.parametrize("word", ["no", "disabled"])
def test_fault_tolerance_that_is_switched_off_in_words(tmp_path, word):
    flags = ["--mca", "mpi_ft_enable", word] if mpi_flags() else []
    assert on_mpi("plain", 4, SCRIPTS, "ending", "frozen", flags=flags, cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("kind", ["pickle", "long", "short"])
def test_a_rank_that_breaks_the_protocol_is_faulty(kind):
    assert_passed(on_mpi("launch", 4, SCRIPTS, "hostile", kind))


def test_memory_for_a_frozen_rank_is_bounded():
    assert_passed(on_mpi("launch", 3, SCRIPTS, "thousand_jobs_past_a_frozen_rank"))


def test_nobody_sleeps_while_a_large_share_flows():
    """Without a single-copy mechanism, shared memory moves only while both ends are inside MPI."""
    flags = ["--mca", "smsc", "^cma"] if mpi_flags() else []
    assert_passed(on_mpi("launch", 2, *flags, SCRIPTS, "large_share_flows"))


def test_an_mpi_that_allows_no_other_thread():
    done = on_mpi("launch", 4, SCRIPTS, "funneled", env=os.environ | {"MPI4PY_RC_THREAD_LEVEL": "funneled"})
    assert_passed(done)


def test_the_users_own_communicator():
    assert_passed(on_mpi("plain", 8, SCRIPTS, "own_communicator"))


@pytest.mark.skipif(usable_memory() < 12 << 30, reason="needs 12 GB of memory")
def test_a_share_over_two_gibibytes():
    assert_passed(on_mpi("launch", 2, SCRIPTS, "share_over_two_gibibytes"))


@pytest.mark.skipif(usable_memory() < 16 << 30, reason="needs 16 GB of memory")
def test_a_message_between_masters_over_two_gibibytes(tmp_path):
    assert_passed(on_mpi("launch", 3, ROOT / "tests" / "master" / "mpi_scripts.py", 2, "a_huge_message", cwd=tmp_path))


@pytest.mark.parametrize("rank", [0, 2])
def test_a_rank_that_fails_before_the_cluster_forms(tmp_path, rank):
    script = tmp_path / "early.py"
    script.write_text(
        "import rsmatmul\nfrom mpi4py import MPI\n"
        f"if MPI.COMM_WORLD.rank == {rank}: raise SystemExit(5)\nwith rsmatmul.MPICluster(): pass\n"
    )
    assert on_mpi("launch", 3, script).returncode == 5


def test_flags_go_to_mpiexec_and_arguments_to_the_script(tmp_path):
    script = tmp_path / "echo.py"
    script.write_text("import os, sys\nprint(os.environ['COLOUR'], *sys.argv[1:])\n")
    flags = ["-x", "COLOUR=red"] if mpi_flags() else ["-genv", "COLOUR", "red"]
    done = on_mpi("launch", 1, *flags, script, "-n", "--help")
    assert (done.stdout.strip(), done.stderr, done.returncode) == ("red -n --help", "", 0)


def test_without_a_launcher_the_error_says_how_to_start():
    mpi_flags()
    done = run(sys.executable, "-c", "import rsmatmul\nwith rsmatmul.MPICluster(): pass", isolated=True)
    assert "rsmatmul launch" in done.stderr


def test_the_multiply_command_starts_its_own_ranks_or_joins_a_launcher(tmp_path):
    mpi_flags()
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    words = ["multiply", "a.csv", "a.csv", "--backend", "mpi", "-q"]
    assert rsmatmul(*words, isolated=True, cwd=tmp_path).stdout == "7,10\n15,22\n"
    assert on_mpi("plain", 4, "-m", "rsmatmul", *words, cwd=tmp_path).stdout == "7,10\n15,22\n"
    assert rsmatmul(*words, "--inject", "0,1,2:garbage", isolated=True, cwd=tmp_path).returncode == 3
    os.remove(tmp_path / "a.csv")
    assert rsmatmul(*words, isolated=True, cwd=tmp_path).returncode == 2


def test_a_secret_is_refused_where_one_host_could_put_it_together():
    assert_passed(on_mpi("launch", 6, SCRIPTS, "secret_on_hosts"))


@pytest.mark.parametrize("moment", ["join", "_thread_budget", "_identities", "_start_kernels"])
def test_a_rank_that_dies_at_the_start_is_missing_or_is_told_in_one_line(moment):
    done = on_mpi("launch", 4, SCRIPTS, "killed_at_the_start", moment)
    assert "Traceback" not in done.stderr, done.stderr
    if has_ulfm() and "passed" not in done.stdout:
        assert (done.returncode, done.stderr.count("a rank died at the start")) == (1, 1), done.stderr
