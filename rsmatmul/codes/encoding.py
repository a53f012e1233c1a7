"""One window's blocks, and the shares that are made from them on demand."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.lanes import Lanes
from ..field.machine.memory import Recycler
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
    primes, prime_of_lane = np.unique(moduli, return_inverse=True)
    by_prime = [weights(scheme, Field(p))[side] for p in primes.tolist()]
    return np.array(by_prime, Lanes(moduli).dtype)[prime_of_lane]


class Encoder:
    """Hands out shares to any thread, and keeps none that it has handed out.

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
        self._source: Callable[[], Array] | Array = make_blocks
        self._batch_bytes = batch_bytes
        self._memory = Recycler()
        self._lock = threading.RLock()
        self._ready: dict[int, Array] = {}
        self._unmade = dict.fromkeys(range(scheme.workers))

    @property
    def blocks(self) -> Array:
        """The residues."""
        with self._lock:
            if not isinstance(self._source, np.ndarray):
                self._source = self._source()
            return self._source

    def share(self, index: int) -> Array:
        """One share, of shape (lanes, height, width). Nobody may write to it."""
        batch_size = self._batch_bytes // self.blocks[0].nbytes
        with self._lock:
            if index in self._unmade and not self._ready and batch_size > 1:
                del self._unmade[index]
                batch = [index, *itertools.islice(self._unmade, batch_size - 1)]
                self._ready = dict(zip(batch, self._encode(batch), strict=True))
                for made in batch[1:]:
                    del self._unmade[made]
            self._unmade.pop(index, None)
            if index in self._ready:
                return self._ready.pop(index)
        return self._encode([index])[0]

    def _encode(self, indices: list[int]) -> list[Array]:
        blocks = self.blocks
        shares = [self._memory.empty(blocks.shape[1:], blocks.dtype) for _ in indices]
        self.lanes.combine(self._weights[:, indices], blocks, shares)
        return shares
