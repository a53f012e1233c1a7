"""A master rank's end of the links.

A master only ever starts requests and tests them. It cancels none, since cancelling a send can hang.
"""

from __future__ import annotations

import pickle
import queue
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from mpi4py import MPI

from ...field.elementwise import Array
from ...runtime.timed_queue import TimedQueue
from ..base import MasterGone, Session
from ..links.link import Link, Reply
from ..links.session import LinkedSession
from ..links.transport import Linked
from ..links.wire import HEADER_BYTES, LinkLost, Outcome, ProtocolBroken, unpack_header
from . import ending
from .master_messages import Notes
from .messages import FAREWELL, Doorbell, Outbox, Pace, Tag, pieces


class Identity(NamedTuple):
    """Where a rank runs."""

    host: str
    pid: int


class _Parting(NamedTuple):
    """What each master tells the others, once it has seen the workers off."""

    stranded: list[Identity]
    failed: bool


class _Rank(Link):
    def __init__(self, comm: MPI.Intracomm, rank: int, identity: Identity, pace: Pace) -> None:
        super().__init__(f"rank {rank} on {identity.host}")
        self.identity = identity
        self._comm, self._rank, self._pace = comm, rank, pace
        self._outbox = Outbox(comm, rank, pace)
        self._receiving = MPI.Request()  # null, and so false, unless a message is on its way in
        self._unfilled: deque[Array] = deque()
        self._header = bytearray(HEADER_BYTES)
        self._reply: Reply | None = None

    @property
    def is_moving_data(self) -> bool:
        """Whether a message is half way, in either direction."""
        return self._reply is not None or bool(self._receiving) or bool(self._outbox)

    def tell(self, tag: Tag, *buffers: Any) -> None:
        """Start sending messages."""
        try:
            self._outbox.post(tag, buffers)
        except MPI.Exception as error:
            raise LinkLost("died") from error

    def send(self, envelope: bytes, arrays: list[Array]) -> None:
        self.tell(Tag.ENVELOPE, envelope)
        self.tell(Tag.SHARE, *(piece for array in arrays for piece in pieces(array)))

    def cancel(self) -> None:
        self.tell(Tag.CANCEL, b"")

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
                self._pace.moved(len(self._unfilled.popleft()))
        except MPI.Exception as error:
            raise LinkLost("died") from error
        self.has_sent_all()  # a worker that has replied has its shares, so this frees them
        reply, self._reply = self._reply, None
        return reply

    def _expect(self, outcome: Outcome, text: str) -> None:
        """Make room for the result, if the header announces one."""
        result = None
        if outcome is Outcome.RESULT:
            if self.expected is None:
                raise ProtocolBroken("sent a result that nobody asked for")
            result = self.expected.empty()
            self._unfilled.extend(pieces(result))
            self._pace.moved(result.nbytes)
        self._reply = Reply(outcome, text, result)

    def _fill(self, tag: Tag, buffer: Any) -> bool:
        """Take one step towards receiving a message into the buffer, and say whether it is there."""
        if not self._receiving:
            # The size is checked first: Open MPI can write past a buffer that is too small for its message.
            status = MPI.Status()
            if not self._comm.Iprobe(self._rank, tag, status):
                return False
            if status.count != len(buffer):
                raise ProtocolBroken(f"sent {status.count} bytes where {len(buffer)} were due")
            self._receiving = self._comm.Irecv(buffer, self._rank, tag)
        return self._receiving.Test()

    def has_left(self) -> bool:
        """Take a step towards the worker's farewell, and say whether it has come."""
        if self.awaits_reply and self.listen() is None:
            return False
        self.expected = None
        return self.receive(FAREWELL) is not None


class Ranks(Linked):
    """The first ranks of `comm` are the masters, who also make up `among_masters`. The others are the workers."""

    links: list[_Rank]

    def __init__(
        self, comm: MPI.Intracomm, among_masters: MPI.Intracomm, identities: list[Identity], grace: float
    ) -> None:
        super().__init__()
        self.masters, self.master = among_masters.size, among_masters.rank
        self.allows_threads = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        #: The user's own, so that their messages and the notes never meet.
        self.users_comm = among_masters.Dup()
        self._comm, self._among_masters = comm, among_masters
        self._identities, self._grace = identities, grace
        self._pace = Pace(self.masters)
        self._doorbell = Doorbell(comm)
        self._wakes: TimedQueue[None] = TimedQueue()
        self._notes = Notes(among_masters, self._pace, self._deliver)
        self._gone: set[int] = set()
        self._partings: dict[int, _Parting] = {}
        self.links = [_Rank(comm, rank, identities[rank], self._pace) for rank in range(self.masters, comm.size)]

    def open(self) -> Session:
        return LinkedSession(self)

    def _deliver(self, master: int, note: object) -> None:
        if isinstance(note, _Parting):
            self._partings[master] = note
            return
        if isinstance(note, MasterGone):
            self._gone.add(master)
        self.notes.put((master, note))

    def wake(self) -> None:
        if self._wakes.empty():
            self._wakes.put(None)

    def with_news(self, timeout: float, quiet_for: float) -> Iterator[int]:
        if timeout and (pause := self._pace.pause(quiet_for)):
            with suppress(queue.Empty):
                self._wakes.get(timeout=min(pause, timeout))
        if self.masters > 1:
            self._notes.step()
        awaited = [worker for worker, link in enumerate(self.links) if link.awaits_reply and link.lost is None]
        yield from [worker for worker in awaited if self.links[worker].is_moving_data]
        for rank in self._doorbell.ringing(self.masters + worker for worker in awaited):
            if self.links[rank - self.masters].awaits_reply:
                yield rank - self.masters

    def send_note(self, master: int, note: object) -> None:
        self._notes.send(master, note)

    def flush_notes(self) -> None:
        def have_left() -> bool:
            self._notes.step()  # another master may be waiting here for the same
            return self._notes.has_sent_all()

        if self.masters > 1:
            self._pace.wait_until(have_left, self._grace)

    def shut_down(self) -> None:
        """Ask every worker to leave, wait for their farewells, and then tell them how the job must end."""
        links, self.links = self.links, []
        error = sys.exception()
        failed = ending.exit_status(error) != 0
        self._tell_masters(MasterGone(f"left the cluster{f' with {error!r}' if failed else ''}"))
        _tell_all(links, Tag.STOP, b"")
        staying = set(links)
        stranded = [link.identity for link in links]
        try:
            self._await_masters(failed)
            self._pace.wait_until(lambda: _have_left(staying), self._grace)
            stranded, failed = self._agree(_Parting([link.identity for link in staying], failed))
        finally:
            damaged = bool(stranded) or failed
            if damaged:
                ending.mark_damaged([(host, pid) for host, pid in stranded], (links, self._notes))
            if self.master == 0:
                _tell_all(links, Tag.ENDING, pickle.dumps([tuple(rank) for rank in stranded] if damaged else None))
            left = [link for link in links if link not in staying]
            self._pace.wait_until(lambda: all(link.has_sent_all() for link in left), self._grace)
            self.flush_notes()
            if not damaged:
                self._comm.Free()
                self._among_masters.Free()

    def _tell_masters(self, note: object) -> None:
        for master in range(self.masters):
            if master != self.master:
                self._notes.send(master, note)

    def _await_masters(self, failed: bool) -> None:
        """The workers leave only once every master has. Another may have much to do first, unless this one failed."""

        def have_gone() -> bool:
            self._notes.step()
            return len(self._gone) == self.masters - 1

        if self.masters > 1:
            self._pace.wait_until(have_gone, self._grace if failed else float("inf"))

    def _agree(self, own: _Parting) -> _Parting:
        """What all masters have seen, so that they end the job in the same way."""
        self._tell_masters(own)
        others = set(range(self.masters)) - {self.master}

        def have_parted() -> bool:
            self._notes.step()
            return self._gone - self._notes.dead <= self._partings.keys()

        if others:
            self._pace.wait_until(have_parted, 2 * self._grace)
        partings = [own, *self._partings.values()]
        stranded = {rank for parting in partings for rank in parting.stranded}
        stranded |= {self._identities[master] for master in self._notes.dead}
        failed = any(parting.failed for parting in partings) or self._partings.keys() != others
        return _Parting(sorted(stranded), failed)


def _tell_all(links: list[_Rank], tag: Tag, message: bytes) -> None:
    for link in links:
        try:
            link.tell(tag, message)
        except LinkLost as lost:
            link.lost = lost


def _have_left(staying: set[_Rank]) -> bool:
    """Take out the workers whose farewell has come, and say whether no other can."""
    for link in [link for link in staying if link.lost is None]:
        try:
            if link.has_left():
                staying.remove(link)
        except LinkLost as lost:
            link.lost = lost
    return all(link.lost is not None for link in staying)
