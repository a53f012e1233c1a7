"""This module starts real clusters for the tests, and has signals between their processes."""

import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import psutil

from rsmatmul.cli.launch import default_flags, find_mpiexec

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "samples"


def until(condition, seconds=60):
    """Wait for a condition. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value


@dataclass
class Gate:
    """This adversary says that it was reached, and then holds its result until it is opened."""

    folder: Path

    def __call__(self, result):
        (self.folder / "reached").touch()
        until((self.folder / "open").exists, 600)
        return result

    def after(self, result):
        """Act as an adversary that lets the gate be reached first."""
        until((self.folder / "reached").exists)
        return result

    def open(self):
        (self.folder / "open").touch()


def complain(result):
    raise RuntimeError("out of \x1b[31mluck")


def freeze(result):
    signal.raise_signal(signal.SIGSTOP)  # Sent to the process, it would let this thread go on for a moment.
    return result


def state(pid):
    """Return a process's state letter, or "Z" if it is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "Z"


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def peak_resident_bytes(pid, reset=False):
    """Return the most memory that a process has held since its peak was last reset."""
    if reset:
        Path(f"/proc/{pid}/clear_refs").write_text("5")
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def open_and_mapped_files(pid):
    """Return the paths of the files that a process has open or has mapped into its memory."""
    paths = set(re.findall(r" (/.*)", Path(f"/proc/{pid}/maps").read_text()))
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):  # The descriptor has been closed since it was listed.
            paths.add(os.readlink(link))
    return paths


def peak_of(work, *arguments, **keywords):
    """Return what a function gives, and the most bytes that it had allocated at one time."""
    tracemalloc.start()
    try:
        outcome = work(*arguments, **keywords)
        return outcome, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_bytes(work, *arguments):
    return peak_of(work, *arguments)[1]


@contextmanager
def dask_client(workers):
    import pytest  # late, since every MPI rank imports this module

    dask, distributed = map(pytest.importorskip, ("dask", "distributed"))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    settings |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "memory_limit": 0}
    # By default, 15 s after a worker has died, Dask stops restarting it unless it is connected. At that very moment a
    # later test may have killed it again, and the cluster would stay one worker short.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as pool,
        distributed.Client(pool) as client,
    ):
        yield client


@cache
def isolation():
    """Return a command prefix for a network namespace, if one can be made. MPI launchers listen on every address."""
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        if shutil.which("unshare") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    return []


@cache
def mpi_flags():
    """Return the flags that `rsmatmul launch` would add, or skip the test if there is no MPI."""
    if not (find_spec("mpi4py") and find_mpiexec()):
        import pytest

        pytest.skip("needs mpi4py and an mpiexec")
    return default_flags(find_mpiexec(), [])


def has_ulfm():
    return "ulfm" in mpi_flags()


def run(*command, isolated=False, is_stuck=lambda pid: False, **keywords):
    """Run a command to its end, with text output. Kill it if `is_stuck(pid)` holds twice in a row, 10 s apart."""
    command = [*(isolation() if isolated else []), *map(str, command)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    given = keywords.pop("input", "")
    with subprocess.Popen(command, text=True, **pipes, **keywords) as process:
        try:
            out, err = _output_at_the_end(process, given, is_stuck)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def _output_at_the_end(process, given, is_stuck):
    was_stuck = False
    for _ in range(11):  # With the last wait, a hang fails after two minutes.
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(given, timeout=10)
        given = None
        is_stuck_now = is_stuck(process.pid)
        if was_stuck and is_stuck_now:
            process.kill()
        was_stuck = is_stuck_now
    return process.communicate(timeout=10)


def on_a_small_disk(folder, *command):
    """Run a command in a folder over which a file system of 1 MiB is mounted, or skip the test if there can be none."""
    script = 'mount -t tmpfs -o size=1m none "$0" && cd "$0" && exec "$@"'
    mounted = ["unshare", "-rm", "sh", "-c", script, folder]
    if not shutil.which("unshare") or run(*mounted, "true").returncode:
        import pytest

        pytest.skip("needs a mount namespace")
    return run(*mounted, *command)


def rsmatmul(*arguments, **keywords):
    return run(sys.executable, "-m", "rsmatmul", *arguments, **keywords)


def rsmatmul_under(limits, *arguments, **keywords):
    """Run `rsmatmul` under soft resource limits, which are named as `prlimit` names them.

    A `preexec_fn` would set them in a fork of this process, where gRPC restarts its threads, and aborts without memory.
    """
    flags = [f"--{name}={limit}:" for name, limit in limits.items()]
    return run("prlimit", *flags, sys.executable, "-m", "rsmatmul", *arguments, **keywords)


def on_mpi(launcher, ranks, *script, flags=(), **keywords):
    """Run a script under `rsmatmul launch`, or under plain mpiexec with or without fault tolerance."""
    usual_flags = mpi_flags()
    if launcher == "launch":
        return rsmatmul("launch", "-n", ranks, "--grace", 2, *flags, *script, isolated=True, **keywords)
    flags = [*usual_flags, *flags]
    if launcher == "plain":
        flags = [flag for flag in flags if flag not in ("--with-ft", "ulfm")]
    command = [find_mpiexec(), *flags, "-n", ranks, sys.executable, *script]
    attempt = partial(run, *command, isolated=True, is_stuck=_has_outlived_its_ranks, **keywords)
    done = attempt()
    # Open MPI's mpiexec itself, rarely, crashes or deadlocks while it tears down an aborted job. A signal that ended a
    # rank would give a positive status.
    return attempt() if done.returncode in (-signal.SIGSEGV, -signal.SIGKILL) else done


def descendants(pid):
    with suppress(psutil.NoSuchProcess):
        return [child.pid for child in psutil.Process(pid).children(recursive=True)]
    return []


def _has_outlived_its_ranks(mpiexec_pid):
    return all(state(pid) == "Z" for pid in descendants(mpiexec_pid))
