"""Move arrays between the host and the card, through two pinned buffers.

The card takes one while the host's threads fill the other. A share is not pinned where it lies, since it may be
strided, or mapped read-only.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....arrays import Array
from ....runtime import scratch, threads
from ..work_sharing import no_larger_than, split_for_threads
from .card import Card, Stream

# A buffer has this much for each thread, which then copies for longer than it takes to start.
_BYTES_PER_THREAD = 2 << 20
_BYTES_PER_NANOSECOND = 5


def _buffer_bytes() -> int:
    return threads.budget() * max(scratch.fitted(_BYTES_PER_THREAD), 64)


def staging_bytes() -> int:
    return 2 * _buffer_bytes()


def _copy(source: Array, target: Array) -> None:
    if (count := threads.useful_count(source.nbytes / _BYTES_PER_NANOSECOND)) == 1:
        np.copyto(target, source)
        return
    pieces = split_for_threads(source.shape, count, cut_columns=False)
    threads.for_each(lambda piece: np.copyto(target[piece], source[piece]), pieces, count)


class Staging:
    """On the host, arrays have three axes and any strides. On the card they are dense."""

    def __init__(self, card: Card) -> None:
        self._card = card
        self._buffers = [np.empty(0, np.uint8)] * 2
        # Each buffer's event happens when the card has done with it.
        self._turns = itertools.cycle(enumerate([card.event(), card.event()]))

    def _parts(self, array: Array, address: int) -> Iterator[tuple[Array, int, Array, Any]]:
        """Yield each part of an array with its address on the card, and a free buffer of its shape with its event."""
        nbytes = _buffer_bytes()
        for piece in no_larger_than(array.shape, nbytes // array.itemsize):
            part, (turn, event) = array[piece], next(self._turns)
            event.synchronize()
            if len(self._buffers[turn]) < nbytes:
                self._buffers[turn] = np.empty(0, np.uint8)  # The old one is freed first.
                self._buffers[turn] = self._card.pinned_bytes(nbytes)
            yield part, address, self._buffers[turn][: part.nbytes].view(part.dtype).reshape(part.shape), event
            address += part.nbytes

    def upload(self, array: Array, address: int, stream: Stream) -> None:
        """Queue a copy of an array. It has been read when this returns."""
        for part, target, buffer, event in self._parts(array, address):
            _copy(part, buffer)
            stream.to_card(buffer, target)
            stream.record(event)

    def download(self, address: int, array: Array, stream: Stream) -> None:
        """Fill an array, once the stream's work so far is done."""
        arriving = None
        for part, origin, buffer, event in self._parts(array, address):
            stream.to_host(origin, buffer)
            stream.record(event)
            if arriving is not None:
                _take(*arriving)
            arriving = event, buffer, part
        assert arriving is not None
        _take(*arriving)


def _take(event: Any, buffer: Array, part: Array) -> None:
    event.synchronize()
    _copy(buffer, part)
