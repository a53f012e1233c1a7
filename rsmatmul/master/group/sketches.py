"""Freivalds' check when no master has a whole block. Every master calls each function at the same point of a call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...codes import freivalds
from ...codes.encoding import Sketch
from ...codes.job import Job
from ...codes.matrix_product import left_sketch
from ...codes.verification import Verifier
from ...engine.problem import Problem
from ...engine.regions import Region
from ...field.lanes import Lanes
from .messages import MasterGroup


def shared_verifier(group: MasterGroup, problem: Problem, tile: Region, job: Job) -> Verifier:
    """Return Freivalds' check for this master's band of a job. It draws its own U, and master 0 draws V for all."""
    right, left = _right_sketch(group, job), shared_left_sketch(group, problem, tile, job).first_lanes(len(job.lanes))
    return freivalds.make_verifier(job.scheme, job.lanes, left, right)


def shared_left_sketch(group: MasterGroup, problem: Problem, tile: Region, job: Job) -> Sketch:
    """Return the sketch of a's blocks for this master's band of a job. It is made on first use."""
    assert job.placement is not None
    encoder, band = job.encoders[0], job.placement.band
    lanes, height, sketch = encoder.lanes, band.stop - band.start, encoder.sketch
    if problem.layout.a.lines.is_one_segment:  # The operand is split by rows, so this master has all of its band.
        return sketch or left_sketch(encoder, height)
    # A master that encodes a stored window anew draws new masks, of which every master's sketch has some terms.
    encoder_keys = group.allgather(encoder.cache_key) if encoder.mask_key else ()
    sketch = sketch if sketch and sketch.encoder_keys == encoder_keys else None
    # A call that failed may have left some masters with a sketch, and not the others.
    u = None if sketch else freivalds.draw_challenge(lanes, 0, height)
    states = group.allgather((sketch is not None, u))
    if sketch is not None and all(has_sketch for has_sketch, _ in states):
        return sketch
    for_each_master: list[Any] = []
    for layout, (has_sketch, their_u) in zip(problem.layouts, states, strict=True):
        their_band = layout.band.block_slice(tile.rows, problem.scheme.m)
        for_each_master.append(None if has_sketch else freivalds.sketch_rows(encoder, lanes, their_band, their_u))
    own_terms = group.alltoall(for_each_master)
    encoder.sketch = sketch = sketch or Sketch(u, np.concatenate(own_terms, freivalds.TERM_AXES[0]), encoder_keys)
    return sketch


def _right_sketch(group: MasterGroup, job: Job) -> Sketch:
    assert job.placement is not None
    lanes, blocks, term_axis = job.lanes, job.encoders[1].blocks, freivalds.TERM_AXES[1]
    width, own_columns = job.placement.shapes[1][1], job.placement.windows[1][1]
    v = group.broadcast(freivalds.draw_challenge(lanes, 1, width) if group.rank == 0 else None)
    if own_columns == slice(0, width):  # The operand is split by rows.
        own_terms = freivalds.sketch_blocks(lanes, 1, blocks, v)
    elif v is None:
        return Sketch(v, np.concatenate(group.allgather(freivalds.sketch_blocks(lanes, 1, blocks, None)), axis=3))
    else:  # Each master adds up some of the terms, so that none sends more than twice the sum.
        addend = freivalds.sketch_blocks(lanes, 1, blocks, v[:, own_columns])
        own_terms = _sum(lanes, group.alltoall(np.array_split(addend, group.size, term_axis)))
    return Sketch(v, np.concatenate(group.allgather(own_terms), term_axis))


def _sum(lanes: Lanes, arrays: Sequence[Array]) -> Array:
    total = np.array(arrays[0], order="C")
    for array in arrays[1:] if total.size else ():
        lanes.add_to(total.reshape(len(lanes), 1, -1), np.ascontiguousarray(array).reshape(len(lanes), 1, -1))
    return total
