"""A link is a master's end of the connection to one worker.

A link has at most one request outstanding, and every request gets exactly one reply. That is what
keeps a late answer out of the next job and bounds the memory held for a slow worker: while it is
behind it is sent nothing, and it joins whichever job is running when its reply comes in.

One task may travel *ahead*. It is the outstanding request from the moment that the reply to the last has come.
"""

import importlib
import time
from abc import ABC, abstractmethod

from ...adversary import NO_FAULT
from ..interface import Assignment
from ..task import ACKNOWLEDGEMENT
from .wire import ArraySpec, LinkLost, Reply, TaskRequest

_ACKNOWLEDGEMENT = ArraySpec(ACKNOWLEDGEMENT.shape, ACKNOWLEDGEMENT.dtype.str)


def pickled(thing: object, by_value: bool) -> bytes:
    """Pickle an object. With `by_value`, functions travel whole, so that those from a REPL or a notebook arrive."""
    return bytes(importlib.import_module("cloudpickle" if by_value else "pickle").dumps(thing))


class Link(ABC):
    """A link sends requests and receives replies without ever blocking. Any step may raise `LinkLost`."""

    #: The worker takes in a task while it computes the one before.
    takes_ahead = False

    def __init__(self, address: str) -> None:
        self.address = address
        self.serial = 0  # This is the serial number of the last request.
        self.awaits_reply = False
        self.expected: ArraySpec | None = None  # The reply may bring a result of this form.
        self.abandoned_at: float | None = None
        self.ahead: ArraySpec | None = None  # A task has gone ahead, and its result has this form.
        self._ahead_abandoned_at: float | None = None
        self.cached: set[int] = set()
        self.lost: LinkLost | None = None

    def post(self, evicted: set[int], assignment: Assignment | None = None) -> None:
        """Send the worker its task, if there is one, and the shares that it may drop. A busy one's task goes ahead."""
        dropped, expected = self.cached & evicted, None
        if assignment is None:
            request = TaskRequest(self.serial + 1, tuple(dropped))
        else:
            # A share that is evicted while a job needs it stays until that job is over.
            dropped = dropped and dropped.difference(*assignment.cache_keys)
            task, job, fault = assignment.task(self.cached), assignment.job, assignment.fault
            pickled_fault = b"" if fault is NO_FAULT else pickled(fault, fault.may_block)
            name = assignment.job_number, assignment.share
            request = TaskRequest(self.serial + 1, tuple(dropped), task, pickled_fault, name)
            self.cached.update([key for key in task.cache_keys if key is not None])
            result = ArraySpec(job.result_shape, job.lanes.dtype.str, job.allocate)
            expected = _ACKNOWLEDGEMENT if task.only_stores else result
        self.cached -= dropped
        if self.awaits_reply:
            self.ahead, self._ahead_abandoned_at = expected, None
        else:
            self.serial, self.expected, self.awaits_reply = request.serial, expected, True
            self.abandoned_at = time.monotonic() if assignment is None else None
        self.send(request)

    def evict(self, evicted: set[int]) -> None:
        if self.is_idle():
            self.post(evicted)

    def abandon(self) -> None:
        """Tell the worker, once, that the outstanding task is no longer needed."""
        if self.abandoned_at is None:
            self.abandoned_at = time.monotonic()
            self.cancel(self.serial)

    def abandon_ahead(self) -> None:
        self._ahead_abandoned_at = time.monotonic()
        self.cancel(self.serial + 1)

    def is_idle(self) -> bool:
        """Drop the replies that have come, and tell whether they were all."""
        while self.awaits_reply and self.poll_reply() is not None:
            pass
        return not self.awaits_reply

    def poll_reply(self) -> Reply | None:
        """Return the reply once it is all here. The worker is then idle, unless a task has gone ahead."""
        reply = self.receive(self.serial if self.awaits_reply else -1)
        if reply is not None and self.ahead is not None:
            self.serial, self.expected, self.ahead = self.serial + 1, self.ahead, None
            self.abandoned_at = self._ahead_abandoned_at
        elif reply is not None:
            self.awaits_reply, self.abandoned_at = False, None
        return reply

    @abstractmethod
    def send(self, request: TaskRequest) -> None:
        """Start sending a request."""

    def is_sending_much(self) -> bool:
        """Tell whether enough is still on its way to be worth watching, for its memory and for the report."""
        return False

    def is_delivering(self) -> bool:
        """Tell whether the worker is being connected to, or is known to be taking in a task. Any thread may ask."""
        return False

    def has_sent_all(self) -> bool:
        return True

    @abstractmethod
    def cancel(self, serial: int) -> None:
        """Tell the worker that a task which it has yet to answer is no longer needed."""

    @abstractmethod
    def receive(self, serial: int) -> Reply | None:
        """Take a step towards receiving the reply to the request with this serial number."""
