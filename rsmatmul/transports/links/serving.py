"""The loop of a worker that trusts its masters, over any channel.

With several masters, each sends its fragments of a task and gets its band of the result.
"""

import pickle
from typing import NamedTuple, Protocol, cast

import numpy as np

from ...adversary import NO_FAULT, Fault
from ...arrays import Array
from ...field.kernels.devices import Device
from ..task import WorkerTask
from .answering import answer
from .wire import Reply, ReplyKind, TaskRequest, pack_header


class Received(NamedTuple):
    """A worker has received this from a master. Without a request, the master takes one back."""

    master: int
    request: TaskRequest | None = None
    #: This is the serial number of the request that is taken back, or 0 for any.
    serial: int = 0


class Channel(Protocol):
    masters: int

    def receive(self) -> Received | None:
        """Return the next message, or None at the end. Shares that are to be cached must have memory of their own."""

    def abandoned(self, wait: float) -> bool:
        """Tell whether a master has taken back the current task, waiting up to `wait` seconds for one to."""

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        """Answer a master's last request."""


def serve(channel: Channel, device: Device) -> None:
    """Answer every request exactly once, until the masters say that there are no more."""
    worker = _Worker(channel, device)
    while worker.take_next():
        pass


class _Worker:
    def __init__(self, channel: Channel, device: Device) -> None:
        self._channel, self._device = channel, device
        self._cached: list[dict[int, Array]] = [{} for _ in range(channel.masters)]
        self._unanswered: dict[int, tuple[TaskRequest, WorkerTask]] = {}

    def take_next(self) -> bool:
        """Deal with one message. Afterwards the worker holds only what it was told to cache or has yet to answer."""
        if (message := self._channel.receive()) is None:
            return False
        master, request = message.master, message.request
        # Only a request that was taken back is still unanswered when its master's next message is read.
        if master in self._unanswered:
            self._reply(master, Reply(ReplyKind.DONE))
        if request is None:
            return True
        for key in request.evict:
            self._cached[master].pop(key, None)
        if (task := request.task) is None:
            self._channel.reply(master, pack_header(request.serial, ReplyKind.DONE), None)
            return True
        task = task.with_cached_shares(self._cached[master])
        self._unanswered[master] = request, task
        if task.only_stores:
            self._reply(master, answer([task], lambda: NO_FAULT, lambda wait: False, self._device))
            return True
        # Fragments of two tasks can meet here only if the earlier is about to be taken back.
        names = {request.name for request, _ in self._unanswered.values()}
        if len(self._unanswered) == self._channel.masters and len(names) == 1:
            self._answer_all()
        return True

    def _reply(self, master: int, reply: Reply) -> None:
        request, _ = self._unanswered.pop(master)
        self._channel.reply(master, pack_header(request.serial, reply.kind, reply.text), reply.result)

    def _answer_all(self) -> None:
        fragments = [task for _, task in self._unanswered.values()]
        if (reply := answer(fragments, self._fault, self._channel.abandoned, self._device)).kind is ReplyKind.DONE:
            return  # Each master is answered when its next message is read.
        for master, (_, task) in list(self._unanswered.items()):
            self._reply(master, reply if reply.result is None else reply._replace(result=_band(task, reply.result)))

    def _fault(self) -> Fault:
        return cast(Fault, pickle.loads(pickled)) if (pickled := self._unanswered[0][0].fault) else NO_FAULT


def _band(fragments: WorkerTask, result: Array) -> Array:
    if fragments.placement is None:
        return result
    return np.ascontiguousarray(result.reshape(len(fragments.moduli), -1, result.shape[1])[:, fragments.placement.band])
