"""Let masters talk during a call, and see to it that all return or all raise.

Every master makes the same calls in the same order, so a message needs only the number of its call
and a tag. Nothing here waits without also listening for another master's failure.
"""

import math
import time
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ...errors import DecodingError, NotEnoughResults
from ...runtime.silence import Silence
from ...transports.interface import MasterGone, Session, Transport

T = TypeVar("T")

_FAILED = "failed"
# A waiting master looks at the clock this often.
_POLL_SECONDS = 0.25


class _Mailbox:
    """A mailbox holds the messages that one master has not dealt with yet. It lasts as long as the cluster."""

    def __init__(self) -> None:
        self.calls = 0
        self.messages: defaultdict[tuple[int, Hashable], list[tuple[int, Any]]] = defaultdict(list)
        self.gone: dict[int, str] = {}


_mailboxes: WeakKeyDictionary[Transport, _Mailbox] = WeakKeyDictionary()


class MasterGroup:
    """A master group is the masters of one call, as one of them sees them. Its collectives are named as MPI's."""

    def __init__(self, transport: Transport, session: Session) -> None:
        self.size, self.rank = transport.masters, transport.master
        self.others = [master for master in range(self.size) if master != self.rank]
        #: After this time, a master that is silent ends the call.
        self.deadline = math.inf
        self._session, self._silence, self._exchanges, self._heard_of_failure = session, Silence(), 0, False
        self._mailbox = mailbox = _mailboxes.setdefault(transport, _Mailbox())
        self.call_number = mailbox.calls = mailbox.calls + 1
        for stale in [key for key in mailbox.messages if key[0] < self.call_number]:
            del mailbox.messages[stale]

    def send(self, masters: Sequence[int], tag: Hashable, content: object = None) -> None:
        self._silence.end()  # The answer may be waited for.
        for master in masters:
            self._session.send_to_master(master, (self.call_number, tag, content))

    def receive(self, timeout: float = 0) -> None:
        """Take in the messages that have come, waiting up to `timeout` for one. Raise if a master has failed."""
        while sent := self._session.receive_from_master(timeout):
            (master, message), timeout = sent, 0
            if isinstance(message, MasterGone):
                self._mailbox.gone.setdefault(master, message.reason)
            elif isinstance(message, tuple) and message[0] >= self.call_number:
                self._mailbox.messages[message[:2]].append((master, message[2]))
        if failures := self._mailbox.messages.get((self.call_number, _FAILED)):
            self._heard_of_failure = True
            master, (kind, cause, *report) = failures[0]
            raise kind(f"on master {master}: {cause}", *report)

    def pop_messages(self, tag: Hashable) -> list[tuple[int, Any]]:
        return self._mailbox.messages.pop((self.call_number, tag), [])

    def awaited(self, tag: Hashable, masters: Sequence[int]) -> list[int]:
        """Return the given masters whose message with this tag has not been taken in, or raise if one never will be."""
        heard = {master for master, _ in self._mailbox.messages.get((self.call_number, tag), ())}
        silent = [master for master in masters if master not in heard]
        self.refuse_if_gone(silent)
        if silent and time.monotonic() > self.deadline:
            raise NotEnoughResults(f"master {silent[0]} was not heard from within the timeout; only it has its parts")
        self._silence.log_if_long(lambda: ", ".join(f"master {master}" for master in silent))
        return silent

    def refuse_if_gone(self, masters: Sequence[int]) -> None:
        for master in masters:
            if master in self._mailbox.gone:
                how = self._mailbox.gone[master]
                raise RuntimeError(f"master {master} {how}, and no code can bring back the parts that it held")

    def _exchange(self, items: dict[int, T], senders: Sequence[int]) -> dict[int, T]:
        tag = self._exchanges = self._exchanges + 1
        self._silence.end()
        for master, item in items.items():
            self.send([master], tag, item)
        self.receive()
        while self.awaited(tag, senders):
            self.receive(_POLL_SECONDS)
        return dict(self.pop_messages(tag))

    def alltoall(self, items: Sequence[T]) -> list[T]:
        received = self._exchange({master: items[master] for master in self.others}, self.others)
        return [received.get(master, items[self.rank]) for master in range(self.size)]

    def allgather(self, item: T) -> list[T]:
        return self.alltoall([item] * self.size)

    def broadcast(self, item: T) -> T:
        if self.rank == 0:
            self._exchange(dict.fromkeys(self.others, item), [])
            return item
        return self._exchange({}, [0])[0]

    def tell_of_failure(self, error: BaseException) -> None:
        if not self._heard_of_failure:
            self.send(self.others, _FAILED, _portable(error))
            error.add_note(f"raised on master {self.rank}")


def _portable(error: BaseException) -> tuple[Any, ...]:
    """Return what another master needs to raise a like error: the nearest type that is sure to exist, and the cause."""
    if isinstance(error, DecodingError):
        return type(error), str(error), error.report
    for kind in (OverflowError, MemoryError, TypeError, ValueError, ImportError, OSError):
        if isinstance(error, kind):
            return kind, str(error)
    return RuntimeError, f"{type(error).__name__}: {error}".removesuffix(": ")
