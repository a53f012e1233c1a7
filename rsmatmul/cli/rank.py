"""`rsmatmul launch` runs this module on every rank. It runs the user's script, and then sends the launcher a notice.

Its arguments are PIPE (SCRIPT | -m MODULE) [ARGUMENT ...].
"""

import atexit
import os
import re
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path

from ..transports.mpi import ending
from . import notices

BOOT = "__import__('rsmatmul.cli.rank').cli.rank.main()"
_OUR_FILES = (__file__, runpy.run_path.__code__.co_filename)  # These files are left out of the user's traceback.

# Each kind of launcher has variables that hold the rank, that prove a launcher, and that hold the job's size.
_LAUNCHERS = [
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_SIZE"),  # Open MPI
    ("PMI_RANK", "PMI_SIZE", "PMI_SIZE"),  # MPICH, and srun --mpi=pmi2
    ("PMI_ID", "PMI_PORT", "PMI_SIZE"),  # MPICH with -pmi-port, which gives no size
    ("PMIX_RANK", "PMIX_NAMESPACE", "SLURM_STEP_NUM_TASKS"),  # srun --mpi=pmix
]


def _rank_and_size() -> tuple[int | None, str | None]:
    for rank, proof, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdecimal() and proof in os.environ:
            return int(os.environ[rank]), os.environ.get(size)
    return None, None


def launcher_rank() -> int | None:
    """Return this process's rank, if an MPI launcher started it beside others.

    A rank variable alone proves nothing: every command in a shell from `srun --pty` inherits one.
    """
    rank, size = _rank_and_size()
    return None if size == "1" else rank


def without_rank_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the environment for a new job, whose ranks must not take another job's variables for their own."""
    inherited = "OMPI_COMM_WORLD_|PMIX_(RANK|NAMESPACE|SERVER_URI)|PMI_(RANK|SIZE|FD|ID|PORT)"
    return {name: value for name, value in environment.items() if not re.match(inherited, name)}


def _run(arguments: list[str]) -> None:
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, os.path.dirname(os.path.abspath(arguments[0])))
        # The script runs in the real __main__, whose variables Python keeps and clears as for any script.
        namespace = vars(sys.modules["__main__"])
        namespace["__file__"] = arguments[0]
        exec(compile(Path(arguments[0]).read_bytes(), arguments[0], "exec", dont_inherit=True), namespace)


def main() -> None:
    pipe, status, process, (rank, _) = sys.argv[1], 0, os.getpid(), _rank_and_size()

    @atexit.register  # The handler is registered first, so it runs after the script's own handlers.
    def announce() -> None:
        if rank is None or os.getpid() != process:  # A fork of a rank does not speak for it.
            return
        # A worker that fails before it joins a cluster would leave the others waiting for it.
        failed_early = status and not ending.state.joined
        if rank == 0 or ending.state.master_count or failed_early:
            notices.send(pipe, notices.Notice(rank, status, ending.state.master_count))

    try:
        _run(sys.argv[2:])
    except BaseException as error:
        ending.note_exit(SystemExit(status := ending.exit_status(error)))
        if isinstance(error, SystemExit):
            raise
        trace = error.__traceback__
        while trace is not None and trace.tb_frame.f_code.co_filename in _OUR_FILES:
            trace = trace.tb_next
        traceback.print_exception(type(error), error, trace)
        sys.exit(status)
