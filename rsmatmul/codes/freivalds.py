"""Freivalds' check, in which the fingerprint of a block C is U C V for random U and V.

U and V are the challenges, which no worker gets. The sketches U A_j and B_k V take one pass over the inputs, and their
products are the fingerprints of all A_j B_k. A sketch is made term by term, so the sketches of a window's pieces may be
made apart and put side by side.
"""

from functools import lru_cache, partial

import numpy as np

from ..arrays import Array
from ..field.lanes import Lanes
from .encoding import Encoder, Sketch
from .schemes.base import Scheme
from .verification import Verifier

#: The terms lie along this axis of a sketch of a, and of a sketch of b.
TERM_AXES = 3, 1


@lru_cache(maxsize=256)
def rounds(p: int) -> int:
    """Return how many random vectors each side needs, mod p or any larger prime.

    For E != 0 and uniform U and V with that many rows and columns, E V = 0 has probability at most
    p^-rounds, and otherwise U E V = 0 has the same. So p^rounds >= 2^65 makes their sum at most 2^-64.
    """
    return next(count for count in range(1, 66) if p**count >= 1 << 65)


def draw_challenge(lanes: Lanes, side: int, lines: int) -> Array | None:
    """Draw U (side 0) or V for blocks of so many lines. Blocks too short to gain from a challenge get None."""
    count = rounds(lanes.primes[0])
    if lines <= count:
        return None
    return lanes.random(lines, count) if side else lanes.random(count, lines)


def sketch_blocks(lanes: Lanes, side: int, blocks: Array, challenge: Array | None) -> Array:
    """Return every U A_j, with the axes (lane, block, round, term), or every B_k V as (lane, term, block, round)."""
    if challenge is None:
        return (blocks.transpose(1, 2, 0, 3) if side else blocks.swapaxes(0, 1)).copy()
    if side:
        sketch = np.empty((len(lanes), blocks.shape[2], len(blocks), challenge.shape[2]), lanes.dtype)
        for k, block in enumerate(blocks):
            lanes.matmul(block, challenge, sketch[:, :, k])
    else:
        sketch = np.empty((len(lanes), len(blocks), challenge.shape[1], blocks.shape[3]), lanes.dtype)
        for j, block in enumerate(blocks):
            lanes.matmul(challenge, block, sketch[:, j])
    return sketch


def sketch_rows(encoder: Encoder, lanes: Lanes, rows: slice, u: Array | None) -> Array:
    """Return `sketch_blocks` of some rows of a's blocks, a strip at a time. The encoder's lanes begin with `lanes`."""
    parts: list[Array] = []
    for strip_rows, strip in encoder.strips():
        top = strip_rows.start or 0
        first, end = max(rows.start, top), min(rows.stop, strip_rows.stop or rows.stop)
        if first >= end:
            continue
        weights = None if u is None else u[:, :, first - rows.start : end - rows.start]
        parts.append(sketch_blocks(lanes, 0, strip.blocks[:, : len(lanes), first - top : end - top], weights))
        if u is not None and len(parts) == 2:
            total, addend = (part.reshape(len(lanes), 1, -1) for part in parts)
            lanes.add_to(total, addend)
            del parts[1], addend
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def fingerprint(lanes: Lanes, u: Array | None, v: Array | None, block: Array) -> Array:
    """Return U C V for a block C, as one vector for each lane."""
    if u is not None:  # U goes first, since short rows slow a product from the left the less.
        block = lanes.matmul(u, block)
    if v is not None:
        block = lanes.matmul(block, v)
    return block.reshape(len(block), -1)


def make_verifier(scheme: Scheme, lanes: Lanes, left: Sketch, right: Sketch) -> Verifier:
    count, left_blocks, height, terms = left.values.shape
    _, _, right_blocks, width = right.values.shape
    products = lanes.matmul(left.values.reshape(count, -1, terms), right.values.reshape(count, terms, -1))
    by_blocks = products.reshape(count, left_blocks, height, right_blocks, width).swapaxes(2, 3)
    pairs = by_blocks.reshape(count, left_blocks, right_blocks, -1)
    return Verifier(scheme, lanes, partial(fingerprint, lanes, left.challenge, right.challenge), pairs)
