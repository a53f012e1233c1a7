"""This module defines what a worker gets, and what it does with that."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Piece, even_spans, spans
from ..codes.job import Placement
from ..codes.operation import Operation
from ..field.lanes import Lanes
from ..runtime import floating, threads

#: This is the result of a task that only asks the worker to cache its share.
ACKNOWLEDGEMENT = np.zeros((1, 1), np.uint8)

# A worker checks whether its task is still wanted after about this many multiply-adds.
_WORK_BETWEEN_CHECKS = 1 << 30
# Splitting one lane's product makes the kernel pack its operands again, so only larger products than this are split.
_MOST_WORK_IN_A_LANE = 1 << 34


@dataclass(frozen=True)
class WorkerTask:
    """A task has one share of a and one of b, each with the lane as its first axis.

    With a `placement` they are one master's fragments, and `joined` makes the whole task.
    """

    operation: type[Operation]
    moduli: tuple[int, ...]
    shares: tuple[Array | None, ...]  # A share is None where the worker has cached it.
    cache_keys: tuple[int | None, ...]  # A share with a key is cached under that key.
    placement: Placement | None = None

    def with_cached_shares(self, cached: MutableMapping[int, Array]) -> WorkerTask:
        """Return the task with its absent shares taken from `cached`, and put there those that are to be cached."""
        if self.cache_keys == (None, None):
            return self
        shares = []
        for share, key in zip(self.shares, self.cache_keys, strict=True):
            if key is not None:
                share = cached[key] if share is None else cached.setdefault(key, share)
            shares.append(share)
        return replace(self, shares=tuple(shares))

    @staticmethod
    def joined(tasks: Sequence[WorkerTask]) -> WorkerTask:
        """Join the masters' fragments into one whole task."""
        first = tasks[0]
        if first.placement is None or len(first.shares) == 1:
            return first
        lanes = Lanes(first.moduli)
        shares = [np.empty((len(lanes), *shape), lanes.dtype) for shape in first.placement.shapes]
        for task in tasks:
            assert task.placement is not None
            fragments = [fragment for fragment in task.shares if fragment is not None]
            for share, (rows, columns), fragment in zip(shares, task.placement.windows, fragments, strict=True):
                share[:, rows, columns] = fragment[: len(lanes)]  # A stored operand's fragment may have more lanes.
        return WorkerTask(first.operation, first.moduli, tuple(shares), (None, None))

    def compute(self, abandoned: Callable[[], bool] = lambda: False) -> Array:
        """Compute the result, one lane below the other. An abandoned task is left unfinished, since nobody reads it."""
        if len(self.shares) == 1:
            return ACKNOWLEDGEMENT
        a, b = (share for share in self.shares if share is not None)
        height, width = self.operation.result_shape(a.shape[1:], b.shape[1:])
        lanes = Lanes(self.moduli)
        result = np.empty((len(lanes), height, width), lanes.dtype)
        with floating.default_environment(subnormals=False):
            for index, (some, rows, columns) in enumerate(self._pieces(height, a.shape[2], width)):
                if index and abandoned():
                    break
                out = result[some, rows, columns]
                self.operation.multiply(Lanes(self.moduli[some]), a[some, rows], b[some, :, columns], out)
        return result.reshape(-1, width)

    def _pieces(self, height: int, terms: int, width: int) -> Iterator[Piece]:
        """Cover the result with the pieces between which a worker checks that its task is still wanted."""
        lane_work, thread_count = height * terms * width, threads.budget()
        lanes = spans(len(self.moduli), _WORK_BETWEEN_CHECKS * thread_count // lane_work)
        if self.operation.is_convolution or lane_work <= _MOST_WORK_IN_A_LANE * thread_count:
            return itertools.product(lanes, [slice(None)], [slice(None)])
        side = math.isqrt(_MOST_WORK_IN_A_LANE * thread_count // terms) + 1
        rows, columns = (even_spans(length, math.ceil(length / side)) for length in (height, width))
        return itertools.product(lanes, rows, columns)
