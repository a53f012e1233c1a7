"""The master's side of `ProcessCluster`.

Each child has an inbox and an outbox in shared memory. They have no names, so they vanish with
their last user. The master copies a result out before it looks at it, so a worker cannot change
what was checked, and it never maps them, so a worker that truncates one cannot crash it.
Large shares do not pass through the inbox if they were encoded into `shared_memory`.

Children are fresh interpreters that never import `__main__`, so scripts need no guard.
"""

import array
import errno
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress

from ...arrays import Array
from ...display.words import printable
from ...field.kernels.devices import Device
from ...runtime import threads
from ..interface import Session
from ..links.link import Link
from ..links.linked import LinkedTransport
from ..links.session import LinkedSession
from ..links.wire import HEADER_BYTES, LinkLost, ProtocolBroken, Reply, ReplyKind, TaskRequest, raw, unpack_header
from .child import IN_INBOX, MOST_BYTES_AT_ONCE, NOTICE, aligned, write_all
from .shared_memory import SharedMemory

_BOOT = (
    "import sys; sys.path[:] = sys.argv[6:]; "
    "from rsmatmul.transports.processes.child import main; main(*map(int, sys.argv[1:5]), sys.argv[5])"
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# The master looks at most this often for stopped children, which close no socket.
_INSPECTION_SECONDS = 0.05
# A child may go on with an abandoned task for this long before it is replaced.
_STUCK_SECONDS = 5.0
# A new cluster waits this long for its children. Later ones join when they are ready.
_STARTUP_SECONDS = 30.0
_NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)


def _shared_memory() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("rsmatmul")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def _kill_when_closed(pipe_writer: int, pid: int) -> None:
    """Have Linux send SIGKILL when the pipe's other end closes: it reaches a child that is stuck or stopped."""
    import fcntl

    if hasattr(fcntl, "F_SETSIG"):
        fcntl.fcntl(pipe_writer, fcntl.F_SETOWN, pid)
        fcntl.fcntl(pipe_writer, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe_writer, fcntl.F_SETFL, os.O_ASYNC)


class _ChildLink(Link):
    def __init__(self, thread_budget: int, shared: SharedMemory, device: Device) -> None:
        with ExitStack() as ours, ExitStack() as theirs:
            self.control, their_control = socket.socketpair()
            ours.enter_context(self.control)
            theirs.enter_context(their_control)
            ours.callback(os.close, inbox := _shared_memory())
            ours.callback(os.close, outbox := _shared_memory())
            pipe_reader, pipe_writer = os.pipe()
            ours.callback(os.close, pipe_writer)
            theirs.callback(os.close, pipe_reader)
            descriptors = their_control.fileno(), inbox, outbox
            self.process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *map(str, [*descriptors, device.turn, device.name, *sys.path])],
                stdin=subprocess.DEVNULL,
                pass_fds=(*descriptors, pipe_reader),
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(thread_budget)),
                start_new_session=True,  # Ctrl-C is for the master
            )
            _kill_when_closed(pipe_reader, self.process.pid)
            self.descriptors = ours.pop_all()
        self._inbox, self._outbox, self._box_bytes = inbox, outbox, 0
        super().__init__(f"process {self.process.pid}")
        self.control.setblocking(False)
        self.awaits_reply = True  # A child's first reply says that it has started, and answers the serial number 0.
        self._header, self._shared = b"", shared
        self._lent: list[Array] = []  # The child may be reading these, so their memory must not be reused.

    def _notify(self, length: int, positions: Sequence[tuple[int, int] | None] = ()) -> None:
        offsets = [position[1] if position else IN_INBOX for position in (*positions, None, None)[:2]]
        descriptors = array.array("i", [position[0] for position in positions if position])
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, descriptors)] if descriptors else []
        try:
            self.control.sendmsg([NOTICE.pack(length, *offsets)], rights, _NO_SIGNAL)
        except OSError as error:
            raise LinkLost("died") from error

    def send(self, request: TaskRequest) -> None:
        pickled, shares = request.pack()
        contents: list[bytes | Array] = [pickled]
        positions, needed = [], len(pickled)
        for share in shares:
            positions.append(position := self._shared.locate(share))
            if position is None:
                contents += bytes(aligned(needed) - needed), raw(share)
                needed = aligned(needed) + share.nbytes
            else:
                self._lent.append(share)
        needed += self.expected.nbytes if self.expected else 0
        if self._box_bytes > max(4 * needed, 1 << 24):  # The memory that a much larger job took is given back.
            os.ftruncate(self._inbox, 0)
            os.ftruncate(self._outbox, 0)
            self._box_bytes = 0
        self._box_bytes = max(self._box_bytes, needed)
        try:
            write_all(self._inbox, contents)
        except OSError as error:
            self.awaits_reply = False
            # What the child is thought to have cached never reached it.
            self.lost = LinkLost("could not be sent its task")
            cause = "ulimit -f, the limit on a file, forbids that" if error.errno == errno.EFBIG else error.strerror
            demand = f"a worker's task and result take {needed:,} bytes of shared memory"
            raise OSError(error.errno, f"{demand}, but {cause}; lower memory=") from None
        self._notify(len(pickled), positions)

    def cancel(self, serial: int) -> None:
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
        header, self._header, self._lent = self._header, b"", []
        kind, text = unpack_header(header, serial)
        if kind is not ReplyKind.RESULT or self.expected is None or self.abandoned_at is not None:
            return Reply(kind, text, None)
        result = self.expected.empty()
        view, offset = memoryview(raw(result)), 0  # type: ignore[arg-type]
        while offset < len(view):
            if not (count := os.preadv(self._outbox, [view[offset : offset + MOST_BYTES_AT_ONCE]], offset)):
                raise ProtocolBroken("announced a result that it did not write")
            offset += count
        return Reply(kind, text, result)

    def _inspect(self) -> None:
        if self.process.poll() is not None:
            raise LinkLost("died")
        if hasattr(os, "waitid"):
            with suppress(ChildProcessError):
                if os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT):
                    raise LinkLost("was stopped")
        if self.abandoned_at is not None and time.monotonic() > self.abandoned_at + _STUCK_SECONDS:
            raise LinkLost("is stuck in an earlier job")


class ProcessTransport(LinkedTransport):
    links: list[_ChildLink]

    def __init__(self, size: int, device: Device) -> None:
        if os.name != "posix":
            raise OSError("ProcessCluster needs a POSIX system; pass a ProcessPoolExecutor as cluster= instead")
        self._shared = SharedMemory()
        super().__init__(self._shared.allocate)
        self.device, self.links, self._dying = device, [], list[subprocess.Popen[bytes]]()
        self._thread_budget = max(threads.budget() // size, 1)
        self.refuse_in_forks("ProcessCluster")
        self._poller = select.poll()
        self._workers: dict[int, int] = {}  # This maps the descriptor of each live child's socket to its worker.
        self._wakeup_writer, self._wakeup_reader = socket.socketpair()
        self._wakeup_writer.setblocking(False)
        self._poller.register(self._wakeup_reader, select.POLLIN)
        self._inspected_at = time.monotonic()
        try:
            for index in range(size):
                self.links.append(self._spawn(index))
            self._await_first_replies()
            self.start_thread()
        except BaseException:
            self.close()
            raise

    def _spawn(self, index: int) -> _ChildLink:
        child = _ChildLink(self._thread_budget, self._shared, self.device.of_worker(index))
        self._poller.register(child.control, select.POLLIN)
        self._workers[child.control.fileno()] = index
        return child

    def _await_first_replies(self) -> None:
        deadline = time.monotonic() + _STARTUP_SECONDS
        while any(child.awaits_reply for child in self.links) and time.monotonic() < deadline:
            for index in self.ready_links(_INSPECTION_SECONDS, 0):
                try:
                    reply = self.links[index].poll_reply()
                except LinkLost as lost:
                    raise OSError(f"worker {index} {lost} while starting; its error output says why") from None
                if reply is not None and reply.kind is ReplyKind.RAISED:
                    raise OSError(f"worker {index} could not start: {printable(reply.text)}")

    def ready_links(self, timeout: float, quiet_for: float) -> Collection[int]:
        ready = []
        for descriptor, _ in self._poller.poll(1000 * timeout):
            if descriptor in self._workers:
                ready.append(self._workers[descriptor])
            else:
                self._wakeup_reader.recv(4096)
        if time.monotonic() < self._inspected_at + _INSPECTION_SECONDS:
            return ready
        self._inspected_at = time.monotonic()
        self._dying = [process for process in self._dying if process.poll() is None]
        return {*ready, *self.suspects(), *(index for index in self._live() if self.links[index].abandoned_at)}

    def wake(self) -> None:
        with suppress(OSError):  # A wake-up is pending already, or the cluster is closed.
            self._wakeup_writer.send(b"!")

    def open(self) -> Session:
        return LinkedSession(self)

    def _live(self) -> list[int]:
        return [index for index, child in enumerate(self.links) if child.lost is None]

    def suspects(self) -> Collection[int]:
        # One question about all children of this process is quicker than three about each.
        with suppress(AttributeError, ChildProcessError):
            if os.waitid(os.P_ALL, 0, os.WEXITED | os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is None:
                return ()
        return self._live()

    def retire(self, index: int) -> None:
        child = self.links[index]
        if child.control.fileno() >= 0:
            self._poller.unregister(child.control)
            del self._workers[child.control.fileno()]
            child.process.kill()
            child.descriptors.close()
            self._dying.append(child.process)

    def replace(self, index: int) -> bool:
        try:
            self.links[index] = self._spawn(index)
        except OSError:  # The system is out of processes or descriptors. The next job tries again.
            return False
        return True

    def shut_down(self) -> None:
        for index in range(len(self.links)):
            self.retire(index)
        while self._dying:
            self._dying.pop().wait()
        self.links = []
        self._wakeup_writer.close()
        self._wakeup_reader.close()

    def detach_in_fork(self) -> None:
        # The children must neither hear the fork nor outlive the master.
        for child in self.links:
            child.descriptors.close()
