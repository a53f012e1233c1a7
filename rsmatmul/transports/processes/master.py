"""Workers as child processes on this machine.

Each child has an inbox and an outbox in shared memory. They have no names, so they vanish with
their last user. The master copies a result out before it looks at it, so a worker cannot change
what was checked, and it never maps them, so a worker that truncates one cannot crash it.

Children are fresh interpreters that never import `__main__`, so scripts need no guard.
"""

from __future__ import annotations

import errno
import os
import selectors
import signal
import socket
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Collection
from contextlib import ExitStack, suppress
from functools import partial

from ...field.elementwise import Array
from ...runtime import threads
from ..base import Session
from ..links.link import Link, Reply
from ..links.session import LinkedSession
from ..links.transport import Linked
from ..links.wire import HEADER_BYTES, LinkLost, Outcome, ProtocolBroken, raw, unpack_header
from .worker import MOST_BYTES_AT_ONCE, NOTICE, aligned, write_at

_BOOT = (
    "import sys; sys.path[:] = sys.argv[4:]; "
    "from rsmatmul.clusters.processes.worker import main; main(*map(int, sys.argv[1:4]))"
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Seconds between looks for stopped children, which close no socket.
_INSPECTION = 0.05
# Seconds for which a child may go on with an abandoned task before it is replaced.
_PATIENCE = 5.0
# Seconds for which a new cluster waits for its children. Later ones join when they are ready.
_STARTUP = 30.0


def _shared_memory() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("rsmatmul")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def _kill_when_closed(lifeline: int, pid: int) -> None:
    """Have Linux send SIGKILL when the pipe's other end closes: it reaches a child that is stuck or stopped."""
    import fcntl

    if hasattr(fcntl, "F_SETSIG"):
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, pid)
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _explained(error: OSError, needed: int) -> str:
    cause = "the limit on a file's size (ulimit -f) forbids that" if error.errno == errno.EFBIG else error.strerror
    return f"a worker's task and result take {needed:,} bytes of shared memory, but {cause}; lower memory="


class _Child(Link):
    def __init__(self, thread_budget: int) -> None:
        with ExitStack() as ours, ExitStack() as theirs:
            self.control, their_control = socket.socketpair()
            ours.enter_context(self.control)
            theirs.enter_context(their_control)
            ours.callback(os.close, inbox := _shared_memory())
            ours.callback(os.close, outbox := _shared_memory())
            their_lifeline, lifeline = os.pipe()
            ours.callback(os.close, lifeline)
            theirs.callback(os.close, their_lifeline)
            descriptors = their_control.fileno(), inbox, outbox
            self.process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *map(str, descriptors), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                pass_fds=(*descriptors, their_lifeline),
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(thread_budget)),
                start_new_session=True,  # Ctrl-C is for the master
            )
            _kill_when_closed(their_lifeline, self.process.pid)
            self.descriptors = ours.pop_all()
        self._inbox, self._outbox, self._box_bytes = inbox, outbox, 0
        super().__init__(f"process {self.process.pid}")
        self.control.setblocking(False)
        self.awaits_reply = True  # its hello, which answers the serial number 0
        self._header = b""

    def _notify(self, length: int) -> None:
        try:
            self.control.send(NOTICE.pack(length), getattr(socket, "MSG_NOSIGNAL", 0))
        except OSError as error:
            raise LinkLost("died") from error

    def send(self, envelope: bytes, arrays: list[Array]) -> None:
        needed = len(envelope) + sum(array.nbytes for array in arrays) + (self.expected.nbytes if self.expected else 0)
        if self._box_bytes > max(4 * needed, 1 << 24):  # give back what a much larger job took
            os.ftruncate(self._inbox, 0)
            os.ftruncate(self._outbox, 0)
            self._box_bytes = 0
        self._box_bytes = max(self._box_bytes, needed)
        try:
            self._fill_inbox(envelope, arrays)
        except OSError as error:
            self.awaits_reply = False
            self.lost = LinkLost("could not be sent its task")  # what it is thought to keep never reached it
            raise OSError(error.errno, _explained(error, needed)) from None
        self._notify(len(envelope))

    def _fill_inbox(self, envelope: bytes, arrays: list[Array]) -> None:
        write_at(self._inbox, envelope, 0)
        offset = aligned(len(envelope))
        for data in map(raw, arrays):
            write_at(self._inbox, data, offset)
            offset = aligned(offset + len(data))

    def cancel(self) -> None:
        self._notify(0)

    def receive(self, serial: int) -> Reply | None:
        try:
            piece = self.control.recv(HEADER_BYTES - len(self._header))
        except BlockingIOError:
            self._inspect()
            return None
        except OSError:
            piece = b""
        if not piece:
            raise LinkLost("died")
        self._header += piece
        if len(self._header) < HEADER_BYTES:
            return None
        header, self._header = self._header, b""
        outcome, text = unpack_header(header, serial)
        if outcome is not Outcome.RESULT or self.expected is None or self.abandoned_at is not None:
            return Reply(outcome, text, None)
        result = self.expected.empty()
        view, offset = memoryview(raw(result)), 0  # type: ignore[arg-type]
        while offset < len(view):
            if not (count := os.preadv(self._outbox, [view[offset : offset + MOST_BYTES_AT_ONCE]], offset)):
                raise ProtocolBroken("announced a result that it did not write")
            offset += count
        return Reply(outcome, text, result)

    def _inspect(self) -> None:
        if self.process.poll() is not None:
            raise LinkLost("died")
        if hasattr(os, "waitid"):
            with suppress(ChildProcessError):
                if os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT):
                    raise LinkLost("was stopped")
        if self.abandoned_at is not None and time.monotonic() > self.abandoned_at + _PATIENCE:
            raise LinkLost("is stuck in an earlier job")


class Processes(Linked):
    links: list[_Child]

    def __init__(self, size: int) -> None:
        if os.name != "posix":
            raise OSError("ProcessCluster needs a POSIX system; pass a ProcessPoolExecutor as cluster= instead")
        super().__init__()
        self.links, self._dying = [], list[subprocess.Popen[bytes]]()
        self._thread_budget = max(threads.budget() // size, 1)
        os.register_at_fork(after_in_child=partial(_disown, weakref.ref(self)))
        self._selector = selectors.DefaultSelector()
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._selector.register(self._ear, selectors.EVENT_READ)
        self._inspected_at = time.monotonic()
        try:
            for index in range(size):
                self.links.append(self._spawn(index))
            self._await_hellos()
        except BaseException:
            self.close()
            raise

    def _spawn(self, index: int) -> _Child:
        child = _Child(self._thread_budget)
        self._selector.register(child.control, selectors.EVENT_READ, index)
        return child

    def _await_hellos(self) -> None:
        deadline = time.monotonic() + _STARTUP
        while any(child.awaits_reply for child in self.links) and time.monotonic() < deadline:
            for index in self.with_news(_INSPECTION, 0):
                try:
                    self.links[index].listen()
                except LinkLost as lost:
                    raise OSError(f"worker {index} {lost} while starting; its error output says why") from None

    def with_news(self, timeout: float, quiet_for: float) -> Collection[int]:
        ready = [key.data for key, _ in self._selector.select(min(timeout, _INSPECTION))]
        if None in ready:
            ready.remove(None)
            self._ear.recv(4096)
        if time.monotonic() < self._inspected_at + _INSPECTION:
            return ready
        self._inspected_at = time.monotonic()
        self._dying = [process for process in self._dying if process.poll() is None]
        return self.suspects()

    def wake(self) -> None:
        with suppress(OSError):  # it is ringing already, or the cluster is closed
            self._bell.send(b"!")

    def open(self) -> Session:
        return LinkedSession(self)

    def suspects(self) -> Collection[int]:
        return [index for index, child in enumerate(self.links) if child.lost is None]

    def retire(self, index: int) -> None:
        child = self.links[index]
        if child.control.fileno() >= 0:
            self._selector.unregister(child.control)
            child.process.kill()
            child.descriptors.close()
            self._dying.append(child.process)

    def replace(self, index: int) -> bool:
        try:
            self.links[index] = self._spawn(index)
        except OSError:  # out of processes or descriptors; the next job tries again
            return False
        return True

    def shut_down(self) -> None:
        for index in range(len(self.links)):
            self.retire(index)
        while self._dying:
            self._dying.pop().wait()
        self.links = []
        self._selector.close()
        self._bell.close()
        self._ear.close()


def _disown(reference: weakref.ref[Processes]) -> None:
    """In a forked copy of the master: let go of the children, so that they neither hear it nor outlive the master."""
    if (processes := reference()) is not None:
        processes.unusable = "a ProcessCluster belongs to the process that made it, and this is a fork"
        for child in processes.links:
            child.descriptors.close()
