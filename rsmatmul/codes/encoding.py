from __future__ import annotations

import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, Shape
from ..caching import cached
from ..field import keystream
from ..field.field import Field
from ..field.kernels import memory
from ..field.lanes import Lanes, lanes_of
from ..runtime.buffers import Allocator
from .schemes.base import Scheme, weights

#: Side 0 is the left operand, a, and side 1 is the right one, b.
Side: TypeAlias = Literal[0, 1]
SIDES: tuple[Side, Side] = 0, 1

#: A conversion gives residues of the shape (blocks, lanes, height, width), in one array from the given allocator.
Conversion: TypeAlias = Callable[[Allocator], Array]

#: An encoder makes at most this many bytes of shares ahead of their use, all in one pass over the blocks.
BATCH_BYTES = 24 << 20

# The keys of two windows lie this far apart, since each strip has a key of its own, as has each dealt share.
_cache_keys = itertools.count(0, 1 << 30)


class Sketch(NamedTuple):
    """A sketch is a window's blocks multiplied by a challenge of Freivalds' check. None stands for the identity."""

    challenge: Array | None
    values: Array
    #: A sketch of several masters' masks is valid only while those masters' encoders have these cache keys.
    encoder_keys: Sequence[int | None] = ()

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.challenge is None else self.challenge.nbytes)

    def first_lanes(self, count: int) -> Sketch:
        """Return the sketch's first lanes. A stored operand may have more of them than a job needs."""
        return Sketch(None if self.challenge is None else self.challenge[:count], self.values[:count])


class Strips(NamedTuple):
    """A window that is too large to convert at once is cut into strips, each of which is some rows of every block."""

    rows: Sequence[slice]
    #: Given a strip's rows and an allocator, this function returns the strip's residues, as a `Conversion` does.
    make_blocks: Callable[[slice, Allocator], Array]


def new_cache_key() -> int:
    """Return a new key under which workers can cache their shares of one window. Strips take the next keys too."""
    return next(_cache_keys)


@cached
def prime_weights(scheme: Scheme, primes: tuple[int, ...], side: Side) -> Array:
    """Return the encoding matrices of one side. Entry (prime, i, j) is the weight of block j in share i."""
    return Lanes(primes).by_prime(lambda p: weights(scheme, Field(p))[side])


@cached
def systematic_shares(scheme: Scheme, primes: tuple[int, ...], side: Side) -> dict[int, int]:
    """Map each share that is just one of the blocks to that block. A side that is not split has no other shares."""
    first_lane = (every_lane := prime_weights(scheme, primes, side))[0]
    has_one_term = (np.count_nonzero(first_lane, axis=1) == 1) & (first_lane.max(axis=1) == 1)
    is_systematic = has_one_term & (every_lane == first_lane).all(axis=(0, 2))
    return {share: int(first_lane[share].argmax()) for share in np.flatnonzero(is_systematic).tolist()}


def has_one_share(scheme: Scheme, primes: tuple[int, ...], side: Side) -> bool:
    return [*systematic_shares(scheme, primes, side).values()] == [0] * scheme.shares


class Encoder:
    """An encoder hands out the shares of one window to any thread, and keeps none that it has handed out.

    `source` is called when the residues are first needed. With a `cache_key`, workers cache their shares under that
    key. Another encoder may later be made with the same key, and must then give the same shares.

    A secret operand's masks follow its blocks. Each encoder draws its own, and each lane has its own.

    `allocate` comes from a transport that has memory for all shares at once. They are then made in one pass.

    An encoder whose source is `Strips` has no blocks and no whole shares. It has them only strip by strip.
    """

    def __init__(
        self,
        scheme: Scheme,
        side: Side,
        lanes: Lanes,
        source: Conversion | Strips,
        cache_key: int | None = None,
        batch_bytes: int = BATCH_BYTES,
        allocate: Allocator | None = None,
    ) -> None:
        self._scheme, self._side, self.lanes, self.cache_key = scheme, side, lanes, cache_key
        self.strip_count = len(source.rows) if isinstance(source, Strips) else 1
        #: Each strip has a key, unless the workers do not cache the shares. Where they hold several, each has its own,
        #: and after all those a second one, for workers that only borrow it.
        self.keys_per_share = self.strip_count * bool(scheme.dealt_to and not has_one_share(scheme, lanes.primes, side))
        key_count = 2 * self.keys_per_share * scheme.shares or self.strip_count
        self.cache_keys = range(0) if cache_key is None else range(cache_key, cache_key + key_count)
        #: The check's sketch of the blocks is kept, so that later jobs need no pass over them.
        self.sketch: Sketch | None = None
        self._systematic = systematic_shares(scheme, lanes.primes, side)
        #: The masks follow from this key. It may be replaced only by that of an earlier encoder of the same residues
        #: in the same strips, since the difference of two shares with one mask is not masked.
        self.mask_key = keystream.new_key() if scheme.is_secret and side in scheme.secrecy.sides else None
        self._source: Conversion | Strips | None = source
        self._blocks: Array | None = None
        self._batch_bytes = batch_bytes if allocate is None else sys.maxsize
        self._allocate_blocks: Allocator = allocate or memory.empty
        self._allocate, self._strip_number = allocate, 0
        self._locks: dict[int, threading.RLock] = {}
        self._ready: dict[int, Array] = {}
        # Threads are seldom asked for spare shares, so only the first are made ahead. All dealt ones would take several
        # times the window's memory, and keep the workers waiting for their first.
        ahead = 0 if scheme.dealt_to else scheme.min_results if allocate is None else scheme.shares
        self._unmade = [share for share in range(ahead) if share not in self._systematic]

    @property
    def _lock(self) -> threading.RLock:
        """Return this process's own lock, since a fork may come while another thread holds its parent's."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    @property
    def blocks(self) -> Array:
        """Return the window's residues block by block, and then its masks."""
        if self._blocks is None:
            with self._lock:
                if callable(self._source):
                    convert, allocate = self._source, self._allocate_blocks
                    self._blocks = convert(allocate) if self.mask_key is None else self._with_masks(convert)
                    self._source = None
        assert self._blocks is not None
        return self._blocks

    @property
    def held_bytes(self) -> int:
        return sum(x.nbytes for x in (self._blocks, self.sketch) if x is not None)

    def _with_masks(self, convert: Conversion) -> Array:
        """Return the residues and the masks in one array. The conversion writes straight into its first blocks."""
        assert self.mask_key is not None
        allocated, masks = [], self._scheme.secrecy.colluders

        def allocate_with_masks(shape: Shape, dtype: np.dtype[Any]) -> Array:
            count, block_shape = math.prod(shape[:-3]), shape[-3:]
            allocated.append(self._allocate_blocks((count + masks, *block_shape), dtype))
            return allocated[0][:count].reshape(shape)

        count = len(convert(allocate_with_masks))
        (blocks,) = allocated
        stream = keystream.Keystream(self.mask_key, self._strip_number)
        for mask in blocks[count:]:
            for p, lanes in self.lanes.runs:
                stream.fill(mask[lanes].reshape(-1), p)
        return blocks

    def of_lanes(self, some: slice) -> Encoder:
        """Return an encoder of some lanes of a window that has no masks. Its shares are cached under a new key."""
        blocks, key = self.blocks[:, some], None if self.cache_key is None else new_cache_key()
        lanes = lanes_of(self.lanes.moduli[some])
        return Encoder(self._scheme, self._side, lanes, lambda _: blocks, key, 0, self._allocate)

    def strips(self) -> Iterator[tuple[slice, Encoder]]:
        """Yield the rows of each strip with an encoder for it. A window that is not cut is its own one strip."""
        if not isinstance(self._source, Strips):
            yield slice(None), self
            return
        for index, rows in enumerate(self._source.rows):
            yield rows, self._strip(index)

    def _strip(self, index: int) -> Encoder:
        assert isinstance(self._source, Strips)
        make_blocks = partial(self._source.make_blocks, self._source.rows[index])
        strip = Encoder(self._scheme, self._side, self.lanes, make_blocks, self.cache_keys[index], batch_bytes=0)
        strip.mask_key, strip._strip_number, strip.keys_per_share = self.mask_key, index, self.keys_per_share
        return strip

    def strip_of_share(self, strip: int, share: int) -> Array:
        with self._lock:  # Threads take turns, so that only one strip's residues take memory.
            return self._strip(strip).own_share(share)

    def share(self, index: int) -> Array:
        """Return one share, of shape (lanes, height, width). Nobody may write to it."""
        blocks = self.blocks
        if index in self._systematic:
            block: Array = blocks[self._systematic[index]]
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
        share = self.share(index)
        return memory.copy(share) if index in self._systematic else share

    def _encode(self, indices: list[int]) -> list[Array]:
        blocks, self._allocate = self.blocks, self._allocate or memory.reusing_allocator()
        shares = [self._allocate(blocks.shape[1:], blocks.dtype) for _ in indices]
        by_prime = prime_weights(self._scheme, self.lanes.primes, self._side).take(indices, axis=1)
        self.lanes.combine(self.lanes.spread(by_prime), blocks, shares)
        return shares
