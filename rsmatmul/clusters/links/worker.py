"""A worker's life in a process of its own, over any channel."""

from __future__ import annotations

import math
import pickle
import time
import traceback
from typing import Protocol

import numpy as np

from ...codes.job import OUT_OF_RANGE, malformation
from ...field.elementwise import Array
from ..work import HONEST, die
from .wire import Envelope, Outcome, pack_header


class Channel(Protocol):
    """The worker's end of a link."""

    def receive(self) -> tuple[Envelope, list[Array]] | None:
        """The next order and its arrays, or None at the end. Arrays that are to be kept must be its own."""

    def abandoned(self, wait: float) -> bool:
        """Whether the master has given up on the current order, waiting so long for it to."""

    def reply(self, header: bytes, result: Array | None) -> None:
        """Answer the current order."""


def serve(channel: Channel) -> None:
    """Answer every order exactly once, until the master says that there are no more."""
    held: dict[int, Array] = {}
    while (received := channel.receive()) is not None:
        envelope, arrays = received
        try:
            outcome, text, result = _carry_out(envelope, arrays, held, channel)
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            text = f"{type(error).__name__}: {str(error)[:700]} ({place.filename}, line {place.lineno})"
            outcome, result = Outcome.RAISED, None
        job = envelope.job
        del received, envelope, arrays  # an idle worker holds only what it was told to keep
        channel.reply(pack_header(job, outcome, text), result)
        del result


def _carry_out(
    envelope: Envelope, arrays: list[Array], held: dict[int, Array], channel: Channel
) -> tuple[Outcome, str, Array | None]:
    began = time.monotonic()
    for token in envelope.forget:
        held.pop(token, None)
    if (order := envelope.order(arrays)) is None:
        return Outcome.DONE, "", None
    order.keep(held)
    conduct = pickle.loads(envelope.conduct) if envelope.conduct else HONEST
    if conduct.crashes and not conduct.delay:
        die()
    if channel.abandoned(math.inf if conduct.delay == math.inf else 0):
        return Outcome.DONE, "", None
    true = order.compute(held, lambda: channel.abandoned(0))
    if channel.abandoned(max(began + conduct.delay - time.monotonic(), 0)):
        return Outcome.DONE, "", None
    if conduct.crashes:
        die()
    sent = conduct.tamper(true)
    if reason := malformation(sent, true.shape):
        return Outcome.MALFORMED, reason, None
    result = np.ascontiguousarray(sent, true.dtype)
    if result.dtype != sent.dtype and not np.array_equal(result, sent):
        return Outcome.MALFORMED, OUT_OF_RANGE, None
    return Outcome.RESULT, "", result
