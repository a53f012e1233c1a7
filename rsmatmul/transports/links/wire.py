"""The messages between the master and workers in other processes.

Workers trust the master, so an envelope is a pickle followed by raw arrays. The master trusts no
worker, so a reply is a header of fixed size and then, if it says so, a raw result whose size the
master knew before it asked.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...field.elementwise import Array
from ..task import Task

_MAGIC = b"rsmm"
_TEXT_BYTES = 1000
_TAIL_BYTES = 250  # an error's text ends with its place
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


def pack_header(serial: int, outcome: Outcome, text: str = "") -> bytes:
    """A reply's header. Long text loses its middle, and says so."""
    encoded = text.encode(errors="replace")
    if len(encoded) > _TEXT_BYTES:
        mark = f" [cut from {len(encoded)} bytes] ".encode()
        encoded = encoded[: _TEXT_BYTES - _TAIL_BYTES - len(mark)] + mark + encoded[-_TAIL_BYTES:]
    return _HEADER.pack(_MAGIC, serial, outcome, len(encoded), encoded)


def unpack_header(raw: bytes, serial: int) -> tuple[Outcome, str]:
    """The outcome and text of the reply to the envelope with that serial number."""
    magic, answered, outcome, length, text = _HEADER.unpack(raw)
    if magic != _MAGIC or answered != serial or outcome not in list(Outcome) or length > _TEXT_BYTES:
        raise ProtocolBroken("sent a header that does not answer its task")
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
    """A task without its shares, which follow it. Without a task it only says what to forget."""

    serial: int  # counts the envelopes on one link
    forget: tuple[int, ...]
    task: Task | None = None
    layouts: tuple[Layout | None, ...] = ()
    conduct: bytes = b""
    name: tuple[int, int] = (0, 0)  # the job and the share: fragments with one name belong together

    def around(self, task: Task) -> tuple[Envelope, list[Array]]:
        """This with a task, and the arrays to send after it."""
        layouts = tuple(None if share is None else Layout(share.shape, share.dtype.str) for share in task.shares)
        envelope = self._replace(task=replace(task, shares=()), layouts=layouts)
        return envelope, [share for share in task.shares if share is not None]

    def opened(self, arrays: Sequence[Array]) -> Task | None:
        """The task, given the arrays that followed."""
        if self.task is None:
            return None
        following = iter(arrays)
        return replace(self.task, shares=tuple(layout and next(following) for layout in self.layouts))


def raw(array: Array) -> Array:
    """A contiguous array's bytes, without a copy."""
    return array.reshape(-1).view(np.uint8)
