"""What the master needs of a transport."""

from __future__ import annotations

import _thread
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Container, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..adversary import NO_FAULT, Fault
from ..codes.encoding import new_cache_key
from ..codes.job import Job
from ..codes.scheduler import AttemptOutcome
from ..field.kernels.devices import CPU
from ..health import HealthLog
from ..lazy import lazy
from ..runtime import scratch
from ..runtime.buffers import BufferPool
from .task import WorkerTask


def polling_interval(waited: float) -> float:
    """Return the seconds until a thread that has waited so long looks at the clock again. They grow with the wait."""
    return min(max(waited, 0.05), 1.0)


class Withdrawn(Exception):
    """The task of an assignment was asked for after its job had ended."""


@dataclass(eq=False)
class Assignment:
    """An assignment asks a worker for one share of a job.

    Its task is encoded when the transport is ready to send it. The transport must also apply `fault`: it serves the
    delay, and passes the result through `fault.tamper`.
    """

    job: Job
    job_number: int
    share: int
    worker: int
    fault: Fault = NO_FAULT
    #: The share is another worker's own. This one must drop what it caches of it after the job.
    is_retry: bool = False
    #: The share is dealt, and is not among those that this worker stores for good.
    is_borrowed: bool = False
    #: This is set once the job can do without the assignment.
    withdrawn: bool = False
    #: A transport clears this if it never started the task, because the job did not need it.
    asked: bool = True
    sent_at: float | None = None
    bytes_sent: int = 0
    encode_seconds: float = 0.0
    #: This is set while the last task only had the worker cache a strip. The transport must then send the next task.
    has_more_tasks: bool = False
    #: A task that was encoded while its worker was busy waits here.
    encoded: WorkerTask | None = None

    @property
    def may_go_ahead(self) -> bool:
        """Tell whether the task is to be on its way while its worker computes. One in strips is several tasks."""
        return bool(self.job.scheme.dealt_to) and len(self.cache_keys[0]) <= 1

    @lazy
    def cache_keys(self) -> Sequence[range]:
        if not self.is_retry:
            return self.job.cache_keys(self.share, self.is_borrowed)
        # A key names a window, and a worker caches only its own share of that.
        first, strips = new_cache_key(), len(self.job.cache_keys(self.share)[0])
        return [range(first, first + strips) if strips > 1 else range(0), range(0)]

    def task(self, cached: Container[int] = ()) -> WorkerTask:
        """Encode the worker's next task, leaving out the shares that it has cached.

        A share in strips travels first, in one task for each strip that the worker lacks.
        """
        start, task, self.encoded = time.monotonic(), self.encoded, None
        if task and all(x is not None or key in cached for x, key in zip(task.shares, task.cache_keys, strict=True)):
            return task
        if not (encoders := self.job.encoders):
            raise Withdrawn
        a_keys = self.cache_keys[0]
        lacking = next(itertools.filterfalse(cached.__contains__, a_keys), None) if len(a_keys) > 1 else None
        self.has_more_tasks = lacking is not None
        keys = [lacking] if self.has_more_tasks else [its_keys[0] if its_keys else None for its_keys in self.cache_keys]
        with scratch.limited(self.job.scratch_budget):
            if lacking is None:
                shares = [None if key in cached else x.share(self.share) for x, key in zip(encoders, keys, strict=True)]
            else:
                shares = [encoders[0].strip_of_share(a_keys.index(lacking), self.share)]
        now, job = time.monotonic(), self.job
        self.sent_at = self.sent_at or now
        self.encode_seconds += now - start
        self.bytes_sent += sum([share.nbytes for share in shares if share is not None])
        strips = 1 if self.has_more_tasks else encoders[0].strip_count
        return WorkerTask(type(job.operation), job.lanes.moduli, tuple(shares), tuple(keys), job.placement, strips)


@dataclass
class Arrival:
    """An arrival brings an assignment's result, or the reason that its worker is missing or faulty.

    The master may keep a result and write to it, so a transport never uses its memory again.
    """

    assignment: Assignment
    kind: Literal["answered", "missing", "faulty"]
    result: object = None
    reason: str = ""
    at: float = field(default_factory=time.monotonic)

    @classmethod
    def raised(cls, assignment: Assignment, error: BaseException) -> Arrival:
        return cls(assignment, "missing", reason=f"raised {type(error).__name__}: {error}")


class Session(ABC):
    """A session is one call's use of a transport. Each assignment gives at most one arrival, and no worker blocks it.

    The caller holds `lease` in a with block for as long as it wants the session. Python releases a
    lock whatever exception lands at whatever moment, so the session's threads stop even if `close`
    is never reached.
    """

    def __init__(self) -> None:
        self.lease = _thread.allocate_lock()

    @property
    def busy(self) -> bool:
        """Tell whether work is known to be under way on this machine, so that the master is not idle."""
        return False

    def is_delivering(self) -> bool:
        """Tell whether a task is still on its way to a worker that is alive. Finding that out may be slow."""
        return self.busy

    def await_workers(self, counts: Callable[[], tuple[int, int]], deadline: float) -> None:  # noqa: B027
        """On a cluster that starts workers on demand, ask for the first of `counts`, and wait for the second."""

    def kernels(self, workers: int, needed: int, deadline: float) -> tuple[str, ...]:
        """Return the known kernels of the first workers, or none if all are the master's. `needed` get a moment."""
        return ()

    @abstractmethod
    def submit(self, assignments: Sequence[Assignment]) -> None:
        """Send out assignments. A worker gets its assignments in the order in which they were submitted."""

    def push(self) -> None:  # noqa: B027
        """Start all that was submitted, since the caller will not poll for a while."""

    @abstractmethod
    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        """Return the next arrival, if it comes within `timeout`. The job needs at least `wanted` more."""

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        """Mark assignments as no longer needed. An arrival may still come for one of them."""
        for assignment in assignments:
            assignment.withdrawn = True

    def close(self) -> None:  # noqa: B027
        """Wait for the session to end, now that the lease is released."""

    def addresses(self) -> dict[int, str]:
        return {}

    def send_to_master(self, master: int, message: object) -> None:
        """Send an object to another master. Messages to one master reach it in order."""
        raise NotImplementedError("this cluster has one master")

    def receive_from_master(self, timeout: float) -> tuple[int, object] | None:
        """Return a master and its next message, if one comes in time. `MasterGone` is a master's last message."""
        raise NotImplementedError("this cluster has one master")


class MasterGone(NamedTuple):
    reason: str


class JobBuffers(NamedTuple):
    shares: BufferPool
    results: BufferPool


class Transport(ABC):
    #: Remote workers have their own memory and cores. They cache shares, and their jobs overlap in time.
    is_remote = True
    #: Workers that can cache a share from one task to the next do so with `WorkerTask.with_cached_shares`.
    can_cache = True
    #: With this, storing returns once enough workers have their shares, and raises if too many have failed. The
    #: transport must go on sending the others theirs.
    stores_by_quorum = False
    #: The connection to each worker holds at most this many bytes of copies of what is on its way.
    buffer_bytes = 0
    #: A job's arrays may reuse the memory of earlier calls. Shares in their own buffers may travel without a copy.
    buffers: JobBuffers | None = None
    #: These are the number of masters, and the rank of this process among them.
    masters = 1
    master = 0
    #: The cluster was made for workers on this device.
    device = CPU
    #: Each byte that travels costs the master what gRPC and TLS take, or more.
    has_costly_links = False
    #: Where workers come and go, this has the present ones, the oldest first. A change replaces it whole.
    members: tuple[int, ...] | None = None

    def __init__(self) -> None:
        self.health = HealthLog()

    @property
    def size(self) -> int | None:
        return None

    def addresses(self) -> dict[int, str]:
        return {}

    def host_of(self, worker: int) -> Hashable:
        """Return what one of the `members` is known by, also if it leaves and comes back as another."""
        return worker

    def unconnected(self) -> dict[int, AttemptOutcome]:
        return {}

    def held_bytes(self) -> int:
        return 0

    def tasks_in_memory(self, workers: int) -> int:
        """Return the most tasks, each with its result, that take this process's memory at one time."""
        return workers

    @abstractmethod
    def open(self) -> Session:
        """Return a session that is not yet started."""

    def check_count(self, workers: int, size: int, faults: int) -> None:
        """Refuse a job for more workers than the cluster's `size`, unless they can take turns and `faults` holds."""
        if workers > size:
            raise ValueError(f"the job is for {workers} workers, but the cluster has {size}; lower workers=")

    def check(self, adversaries: Collection[tuple[int, object]]) -> None:  # noqa: B027
        """Refuse a call with these adversaries by worker, if it cannot be served."""

    def check_secrecy(self, workers: int | None, colluders: int) -> None:
        """Refuse a secret for so many workers, or for all, unless each share would reach its own worker alone."""
        raise ValueError(
            "an Executor, like Dask, has a pool or a scheduler that handles all workers' shares, and could put a "
            "secret together; use a RemoteCluster or an MPICluster, or threads or processes to try it out"
        )

    def evict(self, cache_keys: Collection[int]) -> None:  # noqa: B027
        """Have the workers drop cached shares. Anyone may call this at any moment, the garbage collector too."""

    def close(self) -> None:  # noqa: B027
        """End the workers."""
