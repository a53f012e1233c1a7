"""This module defines what a worker gets, and what it does with that."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, spans
from ..codes.job import Placement
from ..codes.operation import Operation
from ..field.lanes import Lanes
from ..runtime import floating, threads

#: This is the result of a task that only asks the worker to cache its share.
ACKNOWLEDGEMENT = np.zeros((1, 1), np.uint8)

# A worker checks whether its task is still wanted after about this many multiply-adds.
_WORK_BETWEEN_CHECKS = 1 << 30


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
        lanes_at_once = _WORK_BETWEEN_CHECKS * threads.budget() // (height * a.shape[2] * width)
        with floating.default_environment(subnormals=False):
            for some in spans(len(lanes), lanes_at_once):
                if some.start and abandoned():
                    break
                self.operation.multiply(Lanes(self.moduli[some]), a[some], b[some], result[some])
        return result.reshape(-1, width)
