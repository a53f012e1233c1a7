"""This module is a worker's loop in a process of its own, over any channel.

With several masters, each sends its fragments of a task and gets its band of the result.
"""

from __future__ import annotations

import math
import pickle
import time
import traceback
from typing import NamedTuple, Protocol

import numpy as np

from ...adversary import NO_FAULT, Fault, die
from ...arrays import Array
from ...codes.job import OUT_OF_RANGE, malformation
from ..task import WorkerTask
from .wire import ReplyKind, TaskRequest, pack_header


class Received(NamedTuple):
    """A worker has received this from a master. Without a request, the master takes back its last one."""

    master: int
    request: TaskRequest | None = None
    arrays: tuple[Array, ...] = ()


class Channel(Protocol):
    """A channel is the worker's end of its links."""

    masters: int

    def receive(self) -> Received | None:
        """Return the next message, or None at the end. Shares that are to be cached must have memory of their own."""

    def abandoned(self, wait: float) -> bool:
        """Tell whether a master has taken back the current task, waiting up to `wait` seconds for one to."""

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        """Answer a master's last request."""


class _TaskAbandoned(Exception):
    pass


class _MalformedResult(Exception):
    pass


def serve(channel: Channel) -> None:
    """Answer every request exactly once, until the masters say that there are no more."""
    worker = _Worker(channel)
    while worker.take_next():
        pass


class _Worker:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._cached: list[dict[int, Array]] = [{} for _ in range(channel.masters)]
        self._unanswered: dict[int, tuple[TaskRequest, WorkerTask]] = {}

    def take_next(self) -> bool:
        """Deal with one message. Afterwards the worker holds only what it was told to cache or has yet to answer."""
        message = self._channel.receive()
        if message is None:
            return False
        master, request = message.master, message.request
        if request is None:
            if master in self._unanswered:  # Otherwise the reply has crossed the cancellation.
                self._reply(master, ReplyKind.DONE)
            return True
        for key in request.evict:
            self._cached[master].pop(key, None)
        if (task := request.task_with(message.arrays)) is None:
            self._channel.reply(master, pack_header(request.serial, ReplyKind.DONE), None)
            return True
        self._unanswered[master] = request, task.with_cached_shares(self._cached[master])
        # Fragments of two tasks can meet here only if the earlier is about to be taken back.
        names = {request.name for request, _ in self._unanswered.values()}
        if len(self._unanswered) == self._channel.masters and len(names) == 1:
            self._answer_all()
        return True

    def _reply(self, master: int, kind: ReplyKind, text: str = "", result: Array | None = None) -> None:
        request, _ = self._unanswered.pop(master)
        self._channel.reply(master, pack_header(request.serial, kind, text), result)

    def _answer_all(self) -> None:
        try:
            result = self._compute()
        except _TaskAbandoned:
            return  # Each master is answered when its cancellation is read.
        except _MalformedResult as flaw:
            kind, text = ReplyKind.MALFORMED, str(flaw)
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            kind = ReplyKind.RAISED
            text = f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
        else:
            for master, (_, task) in list(self._unanswered.items()):
                self._reply(master, ReplyKind.RESULT, result=_band(task, result))
            return
        for master in list(self._unanswered):
            self._reply(master, kind, text)

    def _compute(self) -> Array:
        began = time.monotonic()
        pickled = self._unanswered[0][0].fault
        fault: Fault = pickle.loads(pickled) if pickled else NO_FAULT
        if fault.crashes and not fault.delay:
            die()
        self._wait(math.inf if fault.delay == math.inf else 0)
        task = WorkerTask.joined([task for _, task in self._unanswered.values()])
        true = task.compute(lambda: self._channel.abandoned(0))
        self._wait(max(began + fault.delay - time.monotonic(), 0))
        if fault.crashes:
            die()
        sent = fault.tamper(true)
        if flaw := malformation(sent, true.shape):
            raise _MalformedResult(flaw)
        result = np.ascontiguousarray(sent, true.dtype)
        if result.dtype != sent.dtype and not np.array_equal(result, sent):
            raise _MalformedResult(OUT_OF_RANGE)
        return result

    def _wait(self, seconds: float) -> None:
        if self._channel.abandoned(seconds):
            raise _TaskAbandoned


def _band(fragments: WorkerTask, result: Array) -> Array:
    """Return the part of a result that goes to the master who sent these fragments."""
    if fragments.placement is None or len(fragments.shares) == 1:
        return result
    by_lane = result.reshape(len(fragments.moduli), -1, result.shape[1])
    return np.ascontiguousarray(by_lane[:, fragments.placement.band])
