"""The messages between the master and workers in other processes.

Workers trust the master, so an order is a pickle followed by raw arrays. The master trusts no
worker, so a reply is a header of fixed size and then, if it says so, a raw result whose size the
master knew before it asked.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...codes.operation import Operation
from ...field.elementwise import Array
from ..work import Order

_MAGIC = b"rsmm"
_TEXT_BYTES = 1000
_HEADER = struct.Struct(f"<4sQBH{_TEXT_BYTES}s")
HEADER_BYTES = _HEADER.size


class Outcome(IntEnum):
    RESULT = 1
    RAISED = 2
    MALFORMED = 3  # the injected result does not fit the raw format
    DONE = 4  # nothing to say: started, told to forget, or abandoned


class LinkLost(Exception):
    """The worker is dead or frozen."""


class ProtocolBroken(LinkLost):
    """The worker sent what no honest one would."""


def pack_header(job: int, outcome: Outcome, text: str = "") -> bytes:
    """A reply's header. Long text is cut."""
    encoded = text.encode(errors="replace")[:_TEXT_BYTES]
    return _HEADER.pack(_MAGIC, job, outcome, len(encoded), encoded)


def unpack_header(raw: bytes, job: int) -> tuple[Outcome, str]:
    """The outcome and text of the reply to `job`."""
    magic, answered, outcome, length, text = _HEADER.unpack(raw)
    if magic != _MAGIC or answered != job or outcome not in list(Outcome) or length > _TEXT_BYTES:
        raise ProtocolBroken("sent a header that does not answer its order")
    return Outcome(outcome), text[:length].decode(errors="replace")


class Layout(NamedTuple):
    """An array's shape and type."""

    shape: tuple[int, ...]
    dtype: str

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def empty(self) -> Array:
        return np.empty(self.shape, self.dtype)


class Envelope(NamedTuple):
    """An order without its arrays, which follow it. Without an operation it only says what to forget."""

    job: int
    forget: tuple[int, ...]
    operation: type[Operation] | None = None
    moduli: tuple[int, ...] = ()
    tokens: tuple[int, ...] = ()
    layouts: tuple[Layout | None, ...] = ()  # of the lefts, then of the rights
    conduct: bytes = b""

    @classmethod
    def around(cls, job: int, forget: tuple[int, ...], order: Order, conduct: bytes) -> tuple[Envelope, list[Array]]:
        """The envelope for an order, and the arrays to send after it."""
        shares = (*order.lefts, *order.rights)
        layouts = tuple(None if x is None else Layout(x.shape, x.dtype.str) for x in shares)
        envelope = cls(job, forget, order.operation, order.moduli, order.tokens, layouts, conduct)
        return envelope, [x for x in shares if x is not None]

    def order(self, arrays: Sequence[Array]) -> Order | None:
        """The order, given the arrays that followed."""
        if self.operation is None:
            return None
        following, lanes = iter(arrays), len(self.moduli)
        lefts = tuple(None if layout is None else next(following) for layout in self.layouts[:lanes])
        return Order(self.operation, self.moduli, lefts, tuple(following), self.tokens)


def raw(array: Array) -> Array:
    """A contiguous array's bytes, without a copy."""
    return array.reshape(-1).view(np.uint8)
