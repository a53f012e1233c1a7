"""End an MPI job whose ranks cannot all take part.

MPI_Finalize waits for every rank, so a damaged job must end some other way.

- Without fault tolerance, a master aborts the job with its own exit status. One that ended well
  first waits for the other masters, which may still have results to save.
- Under Open MPI's ULFM, an abort ends only its caller, and finalising with dead ranks hangs at
  times. But a rank may simply exit. So all do that, after killing the unresponsive ranks on their host.

Either is the interpreter's very last step, after the user's exit handlers ran and files were closed. No exit handler
runs that late, so the step is an object's finaliser. Nor can a handler see the status of a `sys.exit`, so that function
is wrapped once a cluster is damaged. A job that ends in order is touched by neither, unless it has several masters.
"""

from __future__ import annotations

import atexit
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from mpi4py import MPI


class _State:
    joined = damaged = False
    master_count = status = 0  # The count is of the masters in the largest cluster of which this rank was one.

    def __init__(self) -> None:
        self.master_groups: list[MPI.Intracomm] = []
        self.unresponsive: list[tuple[str, int]] = []  # Each rank is given by its host and its process id.
        self.buffers: list[object] = []  # MPI may still use these.


state = _State()


def exit_status(error: BaseException | None) -> int:
    if isinstance(error, SystemExit):
        return error.code & 0xFF if isinstance(error.code, int) else int(error.code is not None)
    return 0 if error is None else 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1


def note_exit(error: BaseException | None) -> None:
    """Remember a `sys.exit`, whose status an exit handler cannot see."""
    if isinstance(error, SystemExit):
        state.status = exit_status(error)


def check_intact() -> None:
    """Refuse to start a collective call that a missing rank would hang."""
    if state.unresponsive:
        raise RuntimeError("an earlier MPICluster lost ranks, so no other can be formed; run all jobs on one cluster")


def watch(is_master: bool, masters: MPI.Intracomm | None = None) -> None:
    """Have this process decide at exit how to leave the job. Several masters all pass their communicator."""
    from mpi4py import MPI

    if not state.joined:
        state.joined = True
        atexit.register(_end, os.getpid())
    state.master_count = max(state.master_count, masters.size if masters else int(is_master))
    if masters and masters.size > 1 and all(masters.Compare(x) == MPI.UNEQUAL for x in state.master_groups):
        state.master_groups.append(masters.Dup())


def mark_damaged(unresponsive: Iterable[tuple[str, int]], buffers: object = None) -> None:
    """Record that a cluster was closed by an exception, or with ranks that are dead, frozen or still busy."""
    state.unresponsive += unresponsive
    state.buffers.append(buffers)
    if not state.damaged:
        state.damaged, plain_exit = True, sys.exit

        def noting_exit(code: Any = None) -> NoReturn:
            note_exit(SystemExit(code))
            plain_exit(code)

        sys.exit = noting_exit


class _LastStep:
    """A last step is called when Python drops it. The builtins may be gone by then, so it must not need them."""

    def __init__(self, step: Callable[[], object]) -> None:
        self._step = step
        # Python clears `sys` after every other module, and mpi4py finalises or aborts after that.
        vars(sys)["rsmatmul_exit"] = self

    def __del__(self) -> None:
        self._step()


def _wait_for_masters(groups: list[MPI.Intracomm], sleep: Callable[[float], None]) -> None:
    for group in groups:
        barrier = group.Ibarrier()
        while not barrier.Test():
            sleep(0.01)


def _end(process: int) -> None:
    from mpi4py import MPI
    from mpi4py.run import set_abort_status

    if MPI.Is_finalized() or os.getpid() != process:
        return
    status = exit_status(getattr(sys, "last_value", None)) or state.status
    if not _is_on(os.environ.get("OMPI_MCA_mpi_ft_enable", "0")):  # noqa: SIM112
        if state.master_count and (status or state.unresponsive):
            set_abort_status(status or 256)  # mpi4py reads 0 as "do not abort"; 256 is the same status.
        if not status and state.master_groups:
            _LastStep(partial(_wait_for_masters, state.master_groups, time.sleep))
    elif state.damaged:
        for host, pid in state.unresponsive:
            if host == MPI.Get_processor_name() and _is_sibling(pid):
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
        _LastStep(partial(os._exit, status))


def _is_on(setting: str) -> bool:
    """Tell whether Open MPI reads a setting as true: it takes any integer but 0, and a few words."""
    with suppress(ValueError):
        return int(setting) != 0
    return setting.strip().lower() in ("true", "t", "enabled", "yes", "y")


def _is_sibling(pid: int) -> bool:
    """Tell whether the launcher that started this rank started that process. Its id is only a worker's word."""
    import psutil

    return pid != os.getpid() and pid in [child.pid for child in psutil.Process(os.getppid()).children()]


@contextmanager
def fatal_errors() -> Iterator[None]:
    """End a worker rank at once if the block raises, since finalising would wait for the others."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, SystemExit):  # A handler of SIGTERM raises SystemExit when a scheduler ends the job.
            traceback.print_exc()
        sys.stderr.flush()
        os._exit(exit_status(error) or 1)
