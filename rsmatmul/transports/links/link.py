"""A master's end of the connection to one worker.

A link has at most one envelope outstanding, and every envelope gets exactly one reply. That is what
keeps a late answer out of the next job and bounds the memory held for a slow worker: while it is
behind it is sent nothing, and it joins whichever job is running when its reply comes in.
"""

from __future__ import annotations

import importlib
import pickle
import time
from abc import ABC, abstractmethod
from typing import NamedTuple

from ...field.elementwise import Array
from ..base import Assignment
from ..faults import HONEST
from ..task import RECEIPT
from .wire import Envelope, Layout, LinkLost, Outcome


class Reply(NamedTuple):
    """What a worker says to an envelope."""

    outcome: Outcome
    text: str
    result: Array | None


def pickled(thing: object, by_value: bool) -> bytes:
    """With `by_value`, the caller's own functions travel whole, so those from a REPL or a notebook arrive."""
    data: bytes = importlib.import_module("cloudpickle" if by_value else "pickle").dumps(thing)
    return data


class Link(ABC):
    """Nothing here blocks, and any step may raise LinkLost."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.serial = 0  # of the last envelope
        self.awaits_reply = False
        self.expected: Layout | None = None  # the result that the reply may bring
        self.abandoned_at: float | None = None
        self.kept: set[int] = set()
        self.lost: LinkLost | None = None

    def post(self, forgotten: set[int], assignment: Assignment | None = None) -> None:
        """Send the idle worker its task, if there is one, and the list of shares that it may drop."""
        envelope = Envelope(self.serial + 1, tuple(self.kept & forgotten))
        arrays: list[Array] = []
        self.expected = None
        if assignment is not None:
            task, job, conduct = assignment.task(self.kept), assignment.job, assignment.conduct
            envelope = envelope._replace(
                name=(assignment.job_number, assignment.share),
                conduct=b"" if conduct == HONEST else pickled(conduct, conduct.may_block),
            )
            envelope, arrays = envelope.around(task)
            self.kept.update(token for token in task.tokens if token is not None)
            only_stores = len(task.shares) == 1
            self.expected = (
                Layout(RECEIPT.shape, RECEIPT.dtype.str)
                if only_stores
                else Layout(job.result_shape, job.lanes.dtype.str)
            )
        self.kept.difference_update(envelope.forget)
        self.serial, self.awaits_reply = envelope.serial, True
        self.abandoned_at = time.monotonic() if assignment is None else None
        self.send(pickle.dumps(envelope), arrays)

    def abandon(self) -> None:
        """The outstanding task is no longer needed."""
        if self.abandoned_at is None:
            self.abandoned_at = time.monotonic()
            self.cancel()

    def listen(self) -> Reply | None:
        """The reply, once it is all here. The worker is then idle."""
        reply = self.receive(self.serial if self.awaits_reply else -1)
        if reply is not None:
            self.awaits_reply, self.abandoned_at = False, None
        return reply

    @abstractmethod
    def send(self, envelope: bytes, arrays: list[Array]) -> None:
        """Start sending."""

    def is_sending_much(self) -> bool:
        """Whether enough is still on its way to be worth watching, for its memory and for the report."""
        return False

    def has_sent_all(self) -> bool:
        """Whether nothing more will leave for this worker."""
        return True

    @abstractmethod
    def cancel(self) -> None:
        """Tell the worker that the outstanding task is no longer needed."""

    @abstractmethod
    def receive(self, serial: int) -> Reply | None:
        """Take a step towards receiving the reply to that envelope."""
