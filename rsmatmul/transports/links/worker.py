"""A worker's life in a process of its own, over any channel.

With several masters, each sends its fragments of a task and gets its band of the result.
"""

from __future__ import annotations

import math
import pickle
import time
import traceback
from typing import NamedTuple, Protocol

import numpy as np

from ...codes.job import OUT_OF_RANGE, malformation
from ...field.elementwise import Array
from ..faults import HONEST, Conduct, die
from ..task import Task
from .wire import Envelope, Outcome, pack_header


class Message(NamedTuple):
    """What a master sent. Without an envelope, it takes back its last one."""

    master: int
    envelope: Envelope | None = None
    arrays: tuple[Array, ...] = ()


class Channel(Protocol):
    """The worker's end of its links."""

    masters: int

    def receive(self) -> Message | None:
        """The next message, or None at the end. Shares that are to be kept must be its own."""

    def abandoned(self, wait: float) -> bool:
        """Whether a master has taken back the current task, waiting so long for one to."""

    def reply(self, master: int, header: bytes, result: Array | None) -> None:
        """Answer a master's last envelope."""


class _Abandoned(Exception):
    pass


class _Malformed(Exception):
    pass


def serve(channel: Channel) -> None:
    """Answer every envelope exactly once, until the masters say that there are no more."""
    worker = _Worker(channel)
    while worker.take_next():
        pass


class _Worker:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._kept: list[dict[int, Array]] = [{} for _ in range(channel.masters)]
        self._unanswered: dict[int, tuple[Envelope, Task]] = {}

    def take_next(self) -> bool:
        """Deal with one message. Afterwards the worker holds only what it was told to keep or has yet to answer."""
        message = self._channel.receive()
        if message is None:
            return False
        master, envelope = message.master, message.envelope
        if envelope is None:
            if master in self._unanswered:  # else the reply has crossed the cancellation
                self._reply(master, Outcome.DONE)
            return True
        for token in envelope.forget:
            self._kept[master].pop(token, None)
        if (task := envelope.opened(message.arrays)) is None:
            self._channel.reply(master, pack_header(envelope.serial, Outcome.DONE), None)
            return True
        self._unanswered[master] = envelope, task.completed(self._kept[master])
        # Fragments of two tasks can meet here only if the earlier is about to be taken back.
        names = {envelope.name for envelope, _ in self._unanswered.values()}
        if len(self._unanswered) == self._channel.masters and len(names) == 1:
            self._answer_all()
        return True

    def _reply(self, master: int, outcome: Outcome, text: str = "", result: Array | None = None) -> None:
        envelope, _ = self._unanswered.pop(master)
        self._channel.reply(master, pack_header(envelope.serial, outcome, text), result)

    def _answer_all(self) -> None:
        try:
            result = self._carry_out()
        except _Abandoned:
            return  # each master is answered when its cancellation is read
        except _Malformed as flaw:
            outcome, text = Outcome.MALFORMED, str(flaw)
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome, text = Outcome.RAISED, f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
        else:
            for master, (_, task) in list(self._unanswered.items()):
                self._reply(master, Outcome.RESULT, result=_band(task, result))
            return
        for master in list(self._unanswered):
            self._reply(master, outcome, text)

    def _carry_out(self) -> Array:
        began = time.monotonic()
        pickled = self._unanswered[0][0].conduct
        conduct: Conduct = pickle.loads(pickled) if pickled else HONEST
        if conduct.crashes and not conduct.delay:
            die()
        self._wait(math.inf if conduct.delay == math.inf else 0)
        task = Task.joined([task for _, task in self._unanswered.values()])
        true = task.compute(lambda: self._channel.abandoned(0))
        self._wait(max(began + conduct.delay - time.monotonic(), 0))
        if conduct.crashes:
            die()
        sent = conduct.tamper(true)
        if flaw := malformation(sent, true.shape):
            raise _Malformed(flaw)
        result = np.ascontiguousarray(sent, true.dtype)
        if result.dtype != sent.dtype and not np.array_equal(result, sent):
            raise _Malformed(OUT_OF_RANGE)
        return result

    def _wait(self, seconds: float) -> None:
        if self._channel.abandoned(seconds):
            raise _Abandoned


def _band(fragments: Task, result: Array) -> Array:
    """The part of a result that goes to the master who sent these fragments."""
    if fragments.place is None or len(fragments.shares) == 1:
        return result
    by_lane = result.reshape(len(fragments.moduli), -1, result.shape[1])
    return np.ascontiguousarray(by_lane[:, fragments.place.band])
