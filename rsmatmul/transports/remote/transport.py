"""The master's side of `RemoteCluster`."""

from __future__ import annotations

import os
import queue
import time
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial

from ...arguments import shown
from ...codes.scheduler import AttemptOutcome
from ...runtime import threads
from ...runtime.timed_queue import TimedQueue
from ..interface import Assignment, Session
from ..links.linked import LinkedTransport
from ..links.session import LinkedSession
from ..links.wire import LinkLost, ProtocolBroken
from .addresses import Address
from .distinct_hosts import DistinctHosts
from .grpc_settings import BUFFER_BYTES, grpc
from .keys import load_key
from .link import RemoteLink

# Closing waits this long for the links' threads. One whose worker has stopped reading ends later, by itself.
_JOINING_SECONDS = 0.05


class RemoteTransport(LinkedTransport):
    """A remote transport connects to a worker when a job has a task for it, and has no live link to it."""

    stores_by_quorum = True
    buffer_bytes = BUFFER_BYTES
    links: list[RemoteLink]

    def __init__(self, hosts: Iterable[str], key_path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._addresses = _parse_hosts(hosts)
        self._distinct_hosts = DistinctHosts(self._addresses)
        self._key = key = load_key(key_path, "master")
        self._credentials = grpc.ssl_channel_credentials(key.authority_pem, key.private_pem, key.chain_pem)
        # A link that is worth polling puts its worker here. None only ends the wait.
        self._notifications: TimedQueue[int | None] = TimedQueue()
        self.links = [self._new_link(worker, None) for worker in range(len(self._addresses))]
        for link in self.links:
            link.lost = LinkLost("could not be connected to, since the system would not start another thread")
        self.start_thread()
        self.refuse_in_forks("RemoteCluster")

    def _new_link(self, worker: int, last: RemoteLink | None) -> RemoteLink:
        return RemoteLink(self._addresses[worker], self._credentials, partial(self._notifications.put, worker), last)

    def open(self) -> Session:
        return LinkedSession(self)

    def check(self, workers: int, adversaries: Collection[tuple[int, object]]) -> None:
        if adversaries:
            raise ValueError(
                "inject= cannot reach remote workers, since only data travels; start one as `rsmatmul worker --inject`"
            )
        super().check(workers, ())
        self._key.check_dates()

    def check_secrecy(self, workers: int | None, colluders: int) -> None:
        self._distinct_hosts.check(workers)

    def may_send(self, assignment: Assignment) -> bool:
        link, scheme = self.links[assignment.worker], assignment.job.scheme
        if time.monotonic() < link.paused_until(assignment):
            return False
        return not scheme.is_secret or self._distinct_hosts.admits(link, self.links[: scheme.workers])

    def kernels(self) -> list[str | None]:
        return [link.kernel for link in self.links]

    def unconnected(self) -> dict[int, AttemptOutcome]:
        outcomes = {}
        for worker, link in enumerate(self.links):
            if isinstance(cause := link.cause, ProtocolBroken):
                outcomes[worker] = AttemptOutcome("late", f"{link.address} was disconnected earlier, since it {cause}")
            elif cause is not None:
                outcomes[worker] = AttemptOutcome("dead", f"{link.address} {cause}")
            elif not link.is_connected:
                outcomes[worker] = AttemptOutcome("late", f"{link.address} has not accepted the connection yet")
        return outcomes

    def ready_links(self, timeout: float, quiet_for: float) -> Collection[int]:
        ready = set()
        # One notification may have stood for both a reply and a loss, so the links themselves are asked too.
        with suppress(queue.Empty):
            ready.add(self._notifications.get(0 if any(link.is_readable for link in self.links) else timeout))
        while not self._notifications.empty():
            ready.add(self._notifications.get(0))
        ready.update(worker for worker, link in enumerate(self.links) if link.is_readable)
        return [worker for worker in ready if worker is not None]

    def wake(self) -> None:
        self._notifications.put(None)

    def suspects(self) -> Collection[int]:
        return range(self.size)

    def retire(self, worker: int) -> None:
        self.links[worker].close()

    def replace(self, worker: int) -> bool:
        link = self._new_link(worker, self.links[worker])
        try:
            link.connect()
        except threads.NoThreadError:  # The next job tries again.
            return False
        self.links[worker] = link
        return True

    def shut_down(self) -> None:
        for link in self.links:
            link.close()
        deadline = time.monotonic() + _JOINING_SECONDS
        for link in self.links:
            link.join(deadline)


def _parse_hosts(hosts: Iterable[str]) -> list[Address]:
    if isinstance(hosts, str | bytes) or not isinstance(hosts, Iterable):
        raise TypeError(f"hosts must be a list of addresses, such as ['alice.example.org:7450'], not {shown(hosts)}")
    addresses = [Address.parse(host) for host in hosts]
    if not addresses:
        raise ValueError("hosts must have at least one address")
    for address, count in Counter(addresses).items():
        if count > 1:
            raise ValueError(f"hosts names {address} more than once, but each worker can have only one place")
        if not address.port:
            raise ValueError(f"hosts names {address}, but no worker can listen on the port 0")
    return addresses
