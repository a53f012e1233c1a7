"""What `rsmatmul launch` runs on every rank: the user's script, and then a word to the launcher.

The word is a line on standard error, since that is the one channel that reaches the launcher from
any host. Its arguments are TOKEN (SCRIPT | -m MODULE) [ARGUMENT ...].
"""

from __future__ import annotations

import atexit
import os
import runpy
import sys
import traceback
from pathlib import Path

from ..clusters.mpi import ending

BOOT = "__import__('rsmatmul.cli.rank').cli.rank.main()"
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_OUR_FILES = (__file__, runpy.run_path.__code__.co_filename)  # left out of the user's traceback


def launcher_rank() -> int | None:
    """This process's rank, if an MPI launcher started it."""
    return next((int(os.environ[name]) for name in RANK_VARIABLES if name in os.environ), None)


def _run(arguments: list[str]) -> None:
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, os.path.dirname(os.path.abspath(arguments[0])))
        # In the real __main__, whose variables Python keeps, and then clears, as it would for any script.
        namespace = vars(sys.modules["__main__"])
        namespace["__file__"] = arguments[0]
        exec(compile(Path(arguments[0]).read_bytes(), arguments[0], "exec", dont_inherit=True), namespace)


def main() -> None:
    token, status = sys.argv[1], 0

    @atexit.register  # registered first, so it runs after the script's own handlers
    def announce() -> None:
        # A worker that fails before it joins a cluster would leave the others waiting for it.
        if launcher_rank() == 0 or (status and not ending.has_joined()):
            os.write(2, f"{token} {launcher_rank()} {status}\n".encode())

    try:
        _run(sys.argv[2:])
    except SystemExit as error:
        status = ending.exit_status(error)
        ending.note_exit(error)
        raise
    except BaseException as error:
        status = ending.exit_status(error)
        ending.note_exit(SystemExit(status))
        trace = error.__traceback__
        while trace is not None and trace.tb_frame.f_code.co_filename in _OUR_FILES:
            trace = trace.tb_next
        traceback.print_exception(type(error), error, trace)
        sys.exit(status)
