"""A master rank's end of the links.

A master only ever starts requests and tests them. It cancels none, since cancelling a send can hang.
"""

import math
import pickle
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

from ...arrays import Array
from ...display.words import printable
from ...field.kernels.devices import Device
from ...runtime.timed_queue import TimedQueue
from ..interface import MasterGone, Session
from ..links.link import Link
from ..links.linked import LinkedTransport
from ..links.session import LinkedSession
from ..links.wire import HEADER_BYTES, LinkLost, ProtocolBroken, Reply, ReplyKind, TaskRequest, unpack_header
from . import ending
from .master_messages import MasterMessages
from .polling import LAST_SERIAL, Backoff, Outbox, Prober, Tag, pieces


class RankIdentity(NamedTuple):
    host: str
    pid: int


class _ShutdownStatus(NamedTuple):
    """Each master sends its shutdown status to the others, once the workers have left or the grace has passed."""

    unresponsive: list[RankIdentity]
    failed: bool


class _RankLink(Link):
    takes_ahead = True

    def __init__(self, comm: MPI.Intracomm, rank: int, identity: RankIdentity, backoff: Backoff) -> None:
        super().__init__(f"rank {rank} on {identity.host}")
        self._comm, self._rank, self.identity, self._backoff = comm, rank, identity, backoff
        self._outbox = Outbox(comm, rank, backoff)
        self._receiving = MPI.Request()  # The request is null, and so false, unless a message is on its way in.
        self._unfilled: deque[Array] = deque()
        self._header = bytearray(HEADER_BYTES)
        self._reply: Reply | None = None

    @property
    def is_moving_data(self) -> bool:
        return self._reply is not None or bool(self._receiving) or bool(self._outbox)

    def tell(self, tag: Tag, *buffers: Any) -> None:
        try:
            self._outbox.post(tag, buffers)
        except MPI.Exception as error:
            raise LinkLost("died") from error

    def send(self, request: TaskRequest) -> None:
        pickled, arrays = request.pack()
        self.tell(Tag.TASK, pickled)
        self.tell(Tag.SHARE, *(piece for array in arrays for piece in pieces(array)))

    def cancel(self, serial: int) -> None:
        self.tell(Tag.CANCEL, serial.to_bytes(8))

    def is_sending_much(self) -> bool:
        return self._outbox.size > 1 << 16

    def has_sent_all(self) -> bool:
        return self._outbox.has_sent_all()

    def receive(self, serial: int) -> Reply | None:
        self.has_sent_all()
        try:
            if self._reply is None:
                if not self._fill(Tag.HEADER, self._header):
                    return None
                self._expect(*unpack_header(bytes(self._header), serial))
            while self._unfilled:
                if not self._fill(Tag.RESULT, self._unfilled[0]):
                    return None
                self._backoff.moved(len(self._unfilled.popleft()))
        except MPI.Exception as error:
            raise LinkLost("died") from error
        self.has_sent_all()  # A worker that has replied has its shares, so this frees them.
        reply, self._reply = self._reply, None
        return reply

    def _expect(self, kind: ReplyKind, text: str) -> None:
        result = None
        if kind is ReplyKind.RESULT:
            if self.expected is None:
                raise ProtocolBroken("sent a result that nobody asked for")
            result = self.expected.empty()
            self._unfilled.extend(pieces(result))
            self._backoff.moved(result.nbytes)
        self._reply = Reply(kind, text, result)

    def _fill(self, tag: Tag, buffer: Any) -> bool:
        if not self._receiving:
            # The size is checked first: Open MPI can write past a buffer that is too small for its message.
            if not self._comm.Iprobe(self._rank, tag, status := MPI.Status()):
                return False
            if status.count != len(buffer):
                raise ProtocolBroken(f"sent {status.count} bytes where {len(buffer)} were due")
            self._receiving = self._comm.Irecv(buffer, self._rank, tag)
        return self._receiving.Test()

    def has_left(self) -> bool:
        """Take a step towards receiving the worker's last reply, and return whether it has come."""
        if not self.is_idle():
            return False
        self.expected = None
        return self.receive(LAST_SERIAL) is not None


class MpiTransport(LinkedTransport):
    """The first ranks of `comm` are the masters, who make up `among_masters`. The rest work."""

    links: list[_RankLink]

    def __init__(
        self,
        comm: MPI.Intracomm,
        among_masters: MPI.Intracomm,
        ranks: list[RankIdentity],
        kernels: list[str],
        device: Device,
        grace: float,
    ) -> None:
        super().__init__()
        self._comm, self._among_masters = comm, among_masters
        self._identities, self._kernels, self.device, self._grace = ranks, kernels, device, grace
        self.masters, self.master = among_masters.size, among_masters.rank
        self.users_comm = among_masters.Dup()  # The user's messages and ours never meet.
        self._backoff = Backoff(self.masters)
        self._prober = Prober(comm)
        self._wakes: TimedQueue[None] = TimedQueue()
        self._master_messages = MasterMessages(among_masters, self._backoff, self._deliver)
        self._gone: set[int] = set()
        self._statuses: dict[int, _ShutdownStatus] = {}
        self.links = [_RankLink(comm, rank, ranks[rank], self._backoff) for rank in range(self.masters, comm.size)]
        if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            self.start_thread()

    def open(self) -> Session:
        return LinkedSession(self)

    def kernels(self) -> list[str]:
        return self._kernels

    def check_secrecy(self, workers: int | None, colluders: int) -> None:
        """Refuse a secret that one host could put together. A job on a single host is allowed, for trying it out."""
        trusted = {host for host, _ in self._identities[: self.masters]}
        hosts = Counter(host for host, _ in self._identities[self.masters :][:workers])
        if len(trusted) > 1 and hosts.keys() <= trusted:
            raise ValueError(
                "every worker's host has a master, which holds its part of the secret, so nothing is hidden from any "
                "of them; put the masters on hosts of their own"
            )
        for host, count in hosts.most_common():
            if count > colluders and host not in trusted:
                raise ValueError(
                    f"the host {printable(host)} has {count} workers, whose shares together would give the secret "
                    f"away; start one rank on each host, as with --map-by ppr:1:node, or pass colluders={count}"
                )

    def _deliver(self, master: int, message: object) -> None:
        if isinstance(message, _ShutdownStatus):
            self._statuses[master] = message
            return
        if isinstance(message, MasterGone):
            self._gone.add(master)
        self.master_messages.put((master, message))

    def wake(self) -> None:
        if not self._wakes:
            self._wakes.put(None)

    def ready_links(self, timeout: float, quiet_for: float) -> Iterator[int]:
        if timeout and (pause := self._backoff.pause(quiet_for)):
            self._wakes.get(min(pause, timeout))
        if self.masters > 1:
            self._master_messages.step()
        awaited = [worker for worker, link in enumerate(self.links) if link.awaits_reply and link.lost is None]
        yield from [worker for worker in awaited if self.links[worker].is_moving_data]
        for rank in self._prober.senders(self.masters + worker for worker in awaited):
            if self.links[rank - self.masters].awaits_reply:
                yield rank - self.masters

    def send_to_master(self, master: int, message: object) -> None:
        self._master_messages.send(master, message)

    def flush_master_messages(self) -> None:
        self._await_masters(self._master_messages.has_sent_all, self._grace)

    def shut_down(self) -> None:
        """Ask every worker to leave, wait for their last replies, and then tell them how the job must end."""
        links, self.links = self.links, []
        failed = ending.exit_status(error := sys.exception()) != 0
        self._tell_masters(MasterGone(f"left the cluster{f' with {error!r}' if failed else ''}"))
        _tell_all(links, Tag.STOP, b"")
        staying, unresponsive = set(links), [link.identity for link in links]
        try:
            # The others may take long to leave, and the workers wait for them too.
            self._await_masters(lambda: len(self._gone) == self.masters - 1, self._grace if failed else math.inf)
            self._backoff.wait_until(lambda: _have_left(staying), self._grace)
            unresponsive, failed = self._agree(_ShutdownStatus([link.identity for link in staying], failed))
        finally:
            if damaged := bool(unresponsive) or failed:
                ending.mark_damaged(unresponsive, (links, self._master_messages))
            if self.master == 0:
                _tell_all(links, Tag.ENDING, pickle.dumps(unresponsive if damaged else None))
            left = [link for link in links if link not in staying]
            self._backoff.wait_until(lambda: all(link.has_sent_all() for link in left), self._grace)
            self.flush_master_messages()
            if not damaged:
                self._comm.Free()
                self._among_masters.Free()

    def _tell_masters(self, message: object) -> None:
        for master in range(self.masters):
            if master != self.master:
                self._master_messages.send(master, message)

    def _await_masters(self, condition: Callable[[], bool], timeout: float) -> None:
        """Wait while listening to the other masters, since they may be waiting for the same."""
        if self.masters > 1:
            self._backoff.wait_until(condition, timeout, self._master_messages.step)

    def _agree(self, own: _ShutdownStatus) -> _ShutdownStatus:
        """Combine what all masters have seen, so that they end the job in the same way."""
        self._tell_masters(own)
        self._await_masters(lambda: self._gone - self._master_messages.dead <= self._statuses.keys(), 2 * self._grace)
        statuses = [own, *self._statuses.values()]
        unresponsive = {rank for status in statuses for rank in status.unresponsive}
        unresponsive |= {self._identities[master] for master in self._master_messages.dead}
        failed = any(status.failed for status in statuses) or len(statuses) < self.masters
        return _ShutdownStatus(sorted(unresponsive), failed)


def _tell_all(links: list[_RankLink], tag: Tag, message: bytes) -> None:
    for link in links:
        try:
            link.tell(tag, message)
        except LinkLost as lost:
            link.lost = lost


def _have_left(staying: set[_RankLink]) -> bool:
    """Remove the workers whose last reply has come, and return whether no other can come."""
    for link in [link for link in staying if link.lost is None]:
        try:
            if link.has_left():
                staying.remove(link)
        except LinkLost as lost:
            link.lost = lost
    return all(link.lost is not None for link in staying)
