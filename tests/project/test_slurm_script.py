"""The body of mpi/job.sbatch runs with stand-ins for Slurm's commands. benchmarks/slurm.sh has a real Slurm."""

import os
import sys

import numpy as np
import pytest

from tests.support.harness import ROOT, mpi_flags, run


def run_job(folder, commands, *arguments, restarts=0):
    """`commands` are shell scripts, by name, that come first on PATH."""
    for name, body in commands.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    path = os.pathsep.join([str(folder), os.path.dirname(sys.executable), os.environ["PATH"]])
    settings = {"SLURM_JOB_NUM_NODES": "2", "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts), "PATH": path}
    script = ROOT / "mpi" / "job.sbatch"
    return run("bash", script, *arguments, isolated=True, cwd=folder, env=os.environ | settings)


@pytest.mark.cluster
def test_the_script_runs_the_job(tmp_path):
    mpi_flags()
    np.save(tmp_path / "a.npy", [[1, 2], [3, 4]])
    done = run_job(tmp_path, {"squeue": "echo unknown"}, "a.npy", "a.npy", "-o", "c.npy")
    assert done.returncode == 0, done.stderr
    assert np.load(tmp_path / "c.npy").tolist() == [[7, 10], [15, 22]]
    assert list(tmp_path.glob("*checkpoint*")) == []


@pytest.mark.parametrize(
    ("status", "state", "restarts", "is_requeued"),
    [
        (1, "RUNNING", 0, True),
        (3, "RUNNING", 2, True),
        (1, "RUNNING", 3, False),
        (0, "RUNNING", 0, False),
        (2, "RUNNING", 0, False),
        (143, "COMPLETING", 0, False),
    ],
)
def test_which_failures_requeue_the_job(tmp_path, status, state, restarts, is_requeued):
    commands = {"rsmatmul": f"exit {status}", "squeue": f"echo {state}", "scontrol": 'echo "$@"'}
    done = run_job(tmp_path, commands, restarts=restarts)
    assert (done.returncode, done.stdout) == (status, "requeue 7\n" * is_requeued)


@pytest.mark.parametrize("flags", [["--secret", "a"], ["--secret=both"], ["--sec", "b"]])
def test_a_secret_is_refused_since_every_host_has_a_master(tmp_path, flags):
    done = run_job(tmp_path, {"rsmatmul": "echo started"}, "a.npy", "b.npy", *flags)
    assert (done.returncode, done.stdout, "hide nothing" in done.stderr) == (2, "", True)
