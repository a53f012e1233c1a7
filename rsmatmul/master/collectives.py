"""Freivalds' check for each master's band, when no master has a whole block.

Master 0 draws V for all, and each master draws its own U. The fingerprints U A_j B_k V are sums
over the terms and over the columns, so each master adds what its fragments give.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..codes.job import Job
from ..codes.matrix_product import Freivalds, draw_u, draw_v, left_sketch, pair_fingerprints, right_sketch
from ..field.elementwise import Array
from ..field.lanes import Lanes
from .group import Peers


def shared_probe(job: Job, peers: Peers, bands: Sequence[slice]) -> Freivalds:
    """Every master calls this for the same job. `bands` has each one's rows of a share."""
    assert job.place is not None
    lanes = job.lanes
    (height, _), (_, width) = job.place.shapes
    (own_rows, own_terms), _ = job.place.windows
    v = peers.from_first(draw_v(lanes, width) if peers.rank == 0 else None)
    b_times_v = _b_times_v(job, peers, v)
    u = draw_u(lanes, job.place.band.stop - job.place.band.start)
    blocks = job.encoders[0].blocks[:, : len(lanes)]  # a stored operand may have more
    if own_rows != slice(0, height):  # a is cut by rows, so this master has all that its band takes
        return Freivalds(lanes, u, v, pair_fingerprints(lanes, left_sketch(lanes, u, blocks), b_times_v))
    terms_of_each = [
        pair_fingerprints(lanes, left_sketch(lanes, their_u, blocks[:, :, band]), b_times_v[:, own_terms])
        for their_u, band in zip(peers.exchange(u), bands, strict=True)
    ]
    return Freivalds(lanes, u, v, _sum(lanes, peers.deliver(terms_of_each)))


def _b_times_v(job: Job, peers: Peers, v: Array | None) -> Array:
    """`right_sketch` of the whole blocks of b."""
    assert job.place is not None
    lanes, blocks = job.lanes, job.encoders[1].blocks
    _, (_, width) = job.place.shapes
    _, (_, own_columns) = job.place.windows
    if own_columns == slice(0, width):  # b is cut by rows
        own = right_sketch(lanes, blocks, v)
    elif v is None:
        return np.concatenate(peers.exchange(right_sketch(lanes, blocks, None)), axis=3)
    else:  # each master adds up some of the terms, so that none sends more than twice the sum
        addend = right_sketch(lanes, blocks, v[:, own_columns])
        own = _sum(lanes, peers.deliver(np.array_split(addend, peers.count, axis=1)))
    return np.concatenate(peers.exchange(own), axis=1)


def _sum(lanes: Lanes, arrays: Sequence[Array]) -> Array:
    total = np.array(arrays[0], order="C")
    for array in arrays[1:] if total.size else ():
        lanes.add_to(total.reshape(len(lanes), 1, -1), np.ascontiguousarray(array).reshape(len(lanes), 1, -1))
    return total
