"""One window's blocks, and the shares that are made from them on demand."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.lanes import Lanes
from ..runtime.memory import Recycler
from .schemes.base import Scheme, weights

#: 0 is the left operand, a, and 1 is the right one, b.
Side: TypeAlias = Literal[0, 1]

#: The most bytes of shares that an encoder makes ahead of their use. Small ones then take one pass over the blocks.
BATCH_BYTES = 24 << 20

_tokens = itertools.count()


def new_token() -> int:
    """A name under which workers can keep their shares of one window."""
    return next(_tokens)


@lru_cache(maxsize=32)
def lane_weights(scheme: Scheme, moduli: tuple[int, ...], side: Side) -> Array:
    """Entry (lane, i, j) is the weight of block j in share i."""
    return Lanes(moduli).by_prime(lambda p: weights(scheme, Field(p))[side])


@lru_cache(maxsize=32)
def plain_shares(scheme: Scheme, moduli: tuple[int, ...], side: Side) -> dict[int, int]:
    """The shares that are just one of the blocks, each with that block. A side that is not split has no others."""
    every_lane = lane_weights(scheme, moduli, side)
    first_lane = every_lane[0]
    is_same_everywhere = (every_lane == first_lane).all(axis=(0, 2))
    has_one_term = np.count_nonzero(first_lane, axis=1) == 1
    is_plain = is_same_everywhere & has_one_term & (first_lane.max(axis=1) == 1)
    return {share: int(first_lane[share].argmax()) for share in np.flatnonzero(is_plain).tolist()}


class Encoder:
    """Hands out shares to any thread, and keeps none that it has made and handed out.

    `make_blocks` gives the residues, of shape (blocks, lanes, height, width). It is called when
    they are first needed. With a `token`, workers keep their shares under that name.
    """

    def __init__(
        self,
        scheme: Scheme,
        side: Side,
        lanes: Lanes,
        make_blocks: Callable[[], Array],
        token: int | None = None,
        batch_bytes: int = BATCH_BYTES,
    ) -> None:
        self.lanes = lanes
        self.token = token
        #: The secret half of a check and what it gave, kept so that later jobs need no pass over the blocks.
        self.sketch: tuple[Array | None, Array] | None = None
        self._weights = lane_weights(scheme, lanes.moduli, side)
        self._plain = plain_shares(scheme, lanes.moduli, side)
        self._source: Callable[[], Array] | Array = make_blocks
        self._batch_bytes = batch_bytes
        self._memory = Recycler()
        self._locks: dict[int, threading.RLock] = {}
        self._ready: dict[int, Array] = {}
        # Spare shares are seldom asked for, so only the first are made ahead.
        self._unmade = [share for share in range(scheme.fewest) if share not in self._plain]

    @property
    def _lock(self) -> threading.RLock:
        """Each process has its own, since a fork may come while another thread holds it."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    @property
    def blocks(self) -> Array:
        """The residues."""
        with self._lock:
            if not isinstance(self._source, np.ndarray):
                self._source = self._source()
            return self._source

    def share(self, index: int) -> Array:
        """One share, of shape (lanes, height, width). Nobody may write to it."""
        blocks = self.blocks
        if index in self._plain:
            block: Array = blocks[self._plain[index]]
            return block
        batch_size = self._batch_bytes // blocks[0].nbytes
        with self._lock:
            if index in self._unmade:
                self._unmade.remove(index)
                if not self._ready and batch_size > 1:
                    batch = [index, *self._unmade[: batch_size - 1]]
                    del self._unmade[: batch_size - 1]
                    self._ready = dict(zip(batch, self._encode(batch), strict=True))
            if index in self._ready:
                return self._ready.pop(index)
        return self._encode([index])[0]

    def own_share(self, index: int) -> Array:
        """A share that its taker may write to."""
        share = self.share(index)
        return share.copy() if index in self._plain else share

    def _encode(self, indices: list[int]) -> list[Array]:
        blocks = self.blocks
        shares = [self._memory.empty(blocks.shape[1:], blocks.dtype) for _ in indices]
        self.lanes.combine(self._weights.take(indices, axis=1), blocks, shares)
        return shares
