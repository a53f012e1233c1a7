"""What the driver needs of a transport."""

from __future__ import annotations

import _thread
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..codes.job import Job
from ..health import HealthLog
from ..runtime import scratch
from .faults import HONEST, Conduct
from .task import Task


class Withdrawn(Exception):
    """The task of an assignment was asked for after its job had ended."""


@dataclass(eq=False)
class Assignment:
    """A share of a job that a worker is asked for. Its task is encoded when the transport is ready to send it."""

    job: Job
    job_number: int
    share: int
    worker: int
    conduct: Conduct = HONEST
    #: Set once the job can do without it.
    withdrawn: bool = False
    #: Cleared by a transport that never started it, because the job did not need it.
    asked: bool = True
    sent_at: float | None = None
    bytes_sent: int = 0
    encode_seconds: float = 0.0
    #: The caller's budget for scratch, which holds on whatever thread of this process encodes or computes the task.
    scratch_budget: int = field(default_factory=scratch.budget)

    def task(self, kept: Container[int] = ()) -> Task:
        """Encode the shares, but for those that the worker has kept."""
        start, job = time.monotonic(), self.job
        if not (encoders := job.encoders):
            raise Withdrawn
        # A token names a window, and a worker keeps only its own share of that. A second try is of another's.
        tokens = tuple(encoder.token if self.share == self.worker else None for encoder in encoders)
        pairs = zip(encoders, tokens, strict=True)
        with scratch.limited(self.scratch_budget):
            shares = tuple(None if token in kept else encoder.share(self.share) for encoder, token in pairs)
        now = time.monotonic()
        self.sent_at, self.encode_seconds = self.sent_at or now, now - start
        self.bytes_sent = sum(share.nbytes for share in shares if share is not None)
        return Task(type(job.operation), job.lanes.moduli, shares, tokens, job.place)


@dataclass(frozen=True)
class Arrival:
    """News of an assignment: its result, or the reason that its worker is missing or faulty.

    The master may keep a result and write to it, so a transport never uses its memory again.
    """

    assignment: Assignment
    kind: Literal["answered", "missing", "faulty"]
    result: object = None
    reason: str = ""
    at: float = field(default_factory=time.monotonic)

    @classmethod
    def raised(cls, assignment: Assignment, error: BaseException) -> Arrival:
        """The worker's code raised."""
        return cls(assignment, "missing", reason=f"raised {type(error).__name__}: {error}")


class Session(ABC):
    """One call's use of a transport. Each assignment gives at most one arrival, and nothing waits on one worker.

    The caller holds `lease` in a with block for as long as it wants the session. Python releases a
    lock whatever exception lands at whatever moment, so the session's threads stop even if `close`
    is never reached.
    """

    def __init__(self) -> None:
        self.lease = _thread.allocate_lock()

    @property
    def busy(self) -> bool:
        """Whether work is known to be under way on this machine, so that silence is no lull."""
        return False

    def is_delivering(self) -> bool:
        """Whether a task is still on its way to a worker that is alive. Finding that out may be slow."""
        return self.busy

    def start(self) -> None:  # noqa: B027
        """Begin, now that the lease is held."""

    def await_workers(self, counts: Callable[[], tuple[int, int]], deadline: float) -> None:  # noqa: B027
        """On a cluster that starts workers on demand, ask for the first of `counts`, and wait for the second."""

    @abstractmethod
    def submit(self, assignments: Sequence[Assignment]) -> None:
        """Ask for these. A worker gets its assignments in the order in which they were submitted."""

    def push(self) -> None:  # noqa: B027
        """Start all that was submitted, since the caller will not poll for a while."""

    @abstractmethod
    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        """The next arrival, if it comes in time. The job needs at least `wanted` more."""

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        """Mark assignments as no longer needed. An arrival may still come for one of them."""
        for assignment in assignments:
            assignment.withdrawn = True

    def close(self) -> None:  # noqa: B027
        """Wait for the session to end, now that the lease is released."""

    def addresses(self) -> dict[int, str]:
        """Where each worker runs."""
        return {}

    def send_note(self, master: int, note: object) -> None:
        """Send something to another master. Its notes reach it in order."""
        raise NotImplementedError("this cluster has one master")

    def next_note(self, timeout: float) -> tuple[int, object] | None:
        """A master and what it sent, if anything comes in time. `MasterGone` is a master's last note."""
        raise NotImplementedError("this cluster has one master")


class MasterGone(NamedTuple):
    """Why nothing more will come from a master."""

    reason: str


class Transport(ABC):
    """A set of workers that serves one call after another."""

    #: Whether the workers have their own memory and cores. Then they keep shares, and jobs overlap in time.
    is_remote = True
    #: Whether a worker can keep a share from one task to the next.
    can_keep = True
    #: How many masters there are, and which of them this process is.
    masters = 1
    master = 0

    def __init__(self) -> None:
        self.health = HealthLog()

    @property
    def size(self) -> int | None:
        """How many workers there are, if that is known."""
        return None

    def addresses(self) -> dict[int, str]:
        """Where each worker runs at present."""
        return {}

    def tasks_in_memory(self, workers: int) -> int:
        """The most tasks, each with its result, that take this process's memory on their way at one time."""
        return workers

    @abstractmethod
    def open(self) -> Session:
        """A session that is not yet started."""

    def check(self, workers: int, conducts: Collection[tuple[int, object]]) -> None:  # noqa: B027
        """Refuse a call for so many workers, with these adversaries by worker, if it cannot be served."""

    def forget(self, tokens: Collection[int]) -> None:  # noqa: B027
        """Have the workers drop shares that they kept. It may be called at any moment, by the garbage collector too."""

    def close(self) -> None:  # noqa: B027
        """End the workers."""
