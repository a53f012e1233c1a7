import os
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterable
from functools import partial

from ...arguments import shown
from ...codes.scheduler import AttemptOutcome
from ...runtime import threads
from ...runtime.timed_queue import TimedQueue
from ..interface import Assignment, Session
from ..links.linked import LinkedTransport
from ..links.session import LinkedSession
from ..links.wire import LinkLost, ProtocolBroken
from .addresses import Address, Host
from .distinct_hosts import DistinctHosts
from .grpc_settings import BUFFER_BYTES, grpc
from .keys import load_key
from .link import RemoteLink

# Closing waits this long for the links' threads. One whose worker has stopped reading ends later, by itself.
_JOINING_SECONDS = 0.05
_REMOVED = "was removed from the cluster"


class RemoteTransport(LinkedTransport):
    """A remote transport connects to a worker when a job has a task for it, and has no live link to it."""

    stores_by_quorum = True
    buffer_bytes = BUFFER_BYTES
    has_costly_links = True
    #: A worker that was removed keeps its place here, so that its number is never used again.
    links: list[RemoteLink]
    members: tuple[int, ...]

    def __init__(self, hosts: Iterable[str], key_path: str | os.PathLike[str]) -> None:
        super().__init__()
        if isinstance(hosts, str | bytes) or not isinstance(hosts, Iterable):
            raise TypeError(f"hosts must be a list of addresses, such as ['example.org:7450'], not {shown(hosts)}")
        addresses = _checked([Address.of_worker(host) for host in hosts])
        self._distinct_hosts, self._key = DistinctHosts(), load_key(key_path, "master")
        private, chain, authority = self._key.as_pem()
        self._credentials = grpc.ssl_channel_credentials(authority, private, chain)
        # A link that is worth polling puts its worker here. None only ends the wait.
        self._notifications: TimedQueue[int | None] = TimedQueue()
        self._membership = threading.Lock()  # This is held while the members change, or one gets a new link.
        self.links, self.members = [], ()
        for address in addresses:
            self._add(address)
        self.start_thread()
        self.refuse_in_forks("RemoteCluster")

    def _new_link(self, worker: int, address: Address, last: RemoteLink | None = None) -> RemoteLink:
        return RemoteLink(address, self._credentials, partial(self._notifications.put, worker), last)

    def _add(self, address: Address) -> None:
        link = self._new_link(len(self.links), address)
        link.lost = LinkLost("could not be connected to, since the system would not start another thread")
        self.links.append(link)
        self.members += (len(self.links) - 1,)

    def _present(self) -> list[RemoteLink]:
        return [self.links[worker] for worker in self.members]

    def _usable_address(self, text: str) -> Address:
        if self.unusable:
            raise ValueError(self.unusable)
        return Address.of_worker(text)

    def add(self, text: str) -> int:
        address = self._usable_address(text)
        with self._membership:
            if any(link.target.endpoint == address.endpoint for link in self._present()):
                raise ValueError(f"{address.endpoint} is a worker of the cluster already")
            self._add(*_checked([address]))
            return self.members[-1]

    def remove(self, text: str) -> None:
        address = self._usable_address(text)
        with self._membership:
            workers = {self.links[worker].target: worker for worker in self.members}
            if address not in workers:
                raise ValueError(f"the cluster has no worker {address}; its workers are {shown([*map(str, workers)])}")
            self.members = tuple(worker for worker in self.members if worker != workers[address])
        self.links[workers[address]].fail(LinkLost(_REMOVED))

    @property
    def size(self) -> int:
        return len(self.members)

    def addresses(self) -> dict[int, str]:
        return {worker: self.links[worker].address for worker in self.members}

    def host_of(self, worker: int) -> Host:
        return self.links[worker].target.name_in_key

    def open(self) -> Session:
        return LinkedSession(self)

    def check(self, adversaries: Collection[tuple[int, object]]) -> None:
        if adversaries:
            raise ValueError("inject= cannot reach remote workers; start one as `rsmatmul worker --inject`")
        self._key.check_dates()

    def check_secrecy(self, workers: int | None, colluders: int) -> None:
        self._distinct_hosts.check([link.target for link in self._present()[:workers]])

    def may_send(self, assignment: Assignment) -> bool:
        link, scheme = self.links[assignment.worker], assignment.job.scheme
        if time.monotonic() < link.paused_until(assignment):
            return False
        return not scheme.is_secret or self._distinct_hosts.admits(link, self._present()[: scheme.workers])

    def kernels(self) -> list[str | None]:
        return [link.kernel for link in self._present()]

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
        # One notification may have stood for both a reply and a loss, so the links themselves are asked too.
        ready = {self._notifications.get(0 if any(link.is_readable for link in self.links) else timeout)}
        while self._notifications:
            ready.add(self._notifications.popleft())
        ready.update(worker for worker, link in enumerate(self.links) if link.is_readable)
        return [worker for worker in ready if worker is not None]

    def wake(self) -> None:
        self._notifications.put(None)

    def suspects(self) -> Collection[int]:
        return range(len(self.links))

    def retire(self, worker: int) -> None:
        self.links[worker].close()

    def replace(self, worker: int) -> bool:
        with self._membership:
            last = self.links[worker]
            if worker not in self.members:
                last.lost = LinkLost(_REMOVED)
                return False
            link = self._new_link(worker, last.target, last)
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


def _checked(addresses: list[Address]) -> list[Address]:
    if not addresses:
        raise ValueError("hosts must have at least one address")
    for endpoint, count in Counter(address.endpoint for address in addresses).items():
        if count > 1:
            raise ValueError(f"hosts names {endpoint} more than once, but each worker can have only one place")
        if endpoint.endswith(":0"):
            raise ValueError(f"{endpoint} is no worker, since none can listen on the port 0")
    return addresses
