"""Ending an MPI job whose ranks cannot all take part.

MPI_Finalize waits for every rank, so a damaged job must end some other way.

- Without fault tolerance, rank 0 aborts the job with its own exit status.
- Under Open MPI's ULFM, an abort ends only its caller, and finalising with dead ranks hangs at
  times. But a rank may simply exit. So all do that, after killing the stranded ranks on their host.

Either is the interpreter's very last step, after the user's exit handlers ran and files were closed.
"""

from __future__ import annotations

import atexit
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NoReturn


@dataclass
class _State:
    joined: bool = False
    damaged: bool = False
    status: int = 0
    stranded: list[tuple[str, int]] = field(default_factory=list)  # host and process id
    buffers: list[object] = field(default_factory=list)  # that MPI may still use


_state = _State()


def exit_status(error: BaseException | None) -> int:
    """The status with which this exception would end a script."""
    if isinstance(error, SystemExit):
        return error.code & 0xFF if isinstance(error.code, int) else int(error.code is not None)
    return 0 if error is None else 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1


def note_exit(error: BaseException | None) -> None:
    """Remember a `sys.exit`, whose status an exit handler cannot see."""
    if isinstance(error, SystemExit):
        _state.status = exit_status(error)


def has_joined() -> bool:
    """Whether this rank was ever part of a cluster."""
    return _state.joined


def check_intact() -> None:
    """Refuse to start a collective call that a missing rank would hang."""
    if _state.stranded:
        raise RuntimeError("an earlier MPICluster lost ranks, so no other can be formed; run all jobs on one cluster")


@cache
def watch(is_master: bool) -> None:
    """Have this process decide at exit how to leave the job."""
    _state.joined = True
    atexit.register(_end, is_master)


def mark_damaged(stranded: list[tuple[str, int]], buffers: object = None) -> None:
    """The cluster was closed by an exception, or with ranks that are dead, frozen or still busy."""
    _state.stranded += stranded
    _state.buffers.append(buffers)
    if not _state.damaged:
        _state.damaged, plain_exit = True, sys.exit

        def noting_exit(code: Any = None) -> NoReturn:
            note_exit(SystemExit(code))
            plain_exit(code)

        sys.exit = noting_exit


class _ExitWhenDropped:
    def __init__(self, status: int) -> None:
        self._exit: Callable[[int], object] = os._exit
        self._status = status

    def __del__(self) -> None:
        self._exit(self._status)


def _end(is_master: bool) -> None:
    from mpi4py import MPI
    from mpi4py.run import set_abort_status

    if MPI.Is_finalized():
        return
    status = exit_status(getattr(sys, "last_value", None)) or _state.status
    if os.environ.get("OMPI_MCA_mpi_ft_enable", "0").lower() in ("0", "false"):  # noqa: SIM112
        if is_master and (status or _state.stranded):
            set_abort_status(status or 256)  # mpi4py reads 0 as "do not abort"; 256 is the same status
    elif _state.damaged:
        for host, pid in _state.stranded:
            if host == MPI.Get_processor_name() and _is_sibling(pid):
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
        # Python clears `sys` after every other module, and mpi4py finalises after that.
        vars(sys)["rsmatmul_exit"] = _ExitWhenDropped(status)


def _is_sibling(pid: int) -> bool:
    """Whether the launcher that started this rank started that process. Its id is only a worker's word."""
    try:
        parent = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    except (OSError, ValueError):
        return False
    return parent == os.getppid() and pid != os.getpid()


@contextmanager
def fatal_errors() -> Iterator[None]:
    """A worker rank that cannot go on serving dies at once, where finalising would wait for the others."""
    try:
        yield
    except BaseException as error:
        traceback.print_exc()
        sys.stderr.flush()
        os._exit(exit_status(error) or 1)
