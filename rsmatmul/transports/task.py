"""What a worker gets, and what it does with it."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..codes.job import Place
from ..codes.operation import Operation
from ..field.elementwise import Array
from ..field.lanes import Lanes
from ..runtime import floating, threads

#: The result of a task that only asks the worker to keep its share.
RECEIPT = np.zeros((1, 1), np.uint8)

# A worker looks up from its task after about so many multiply-adds, to see whether it is still wanted.
_STRETCH = 1 << 30


@dataclass(frozen=True)
class Task:
    """One share of a and one of b, each with the lane as its first axis.

    With a `place` they are one master's fragments, and `joined` makes the whole task.
    """

    operation: type[Operation]
    moduli: tuple[int, ...]
    shares: tuple[Array | None, ...]  # None where the worker has kept it
    tokens: tuple[int | None, ...]  # the names under which they are kept, if they are
    place: Place | None = None

    def completed(self, kept: MutableMapping[int, Array]) -> Task:
        """The task with all its shares. Those that are to be kept go into `kept`, and the absent ones come from it."""
        if self.tokens == (None, None):
            return self
        shares = []
        for share, token in zip(self.shares, self.tokens, strict=True):
            if token is not None:
                share = kept[token] if share is None else kept.setdefault(token, share)
            shares.append(share)
        return replace(self, shares=tuple(shares))

    @staticmethod
    def joined(tasks: Sequence[Task]) -> Task:
        """The task whose fragments these are."""
        first = tasks[0]
        if first.place is None or len(first.shares) == 1:
            return first
        lanes = Lanes(first.moduli)
        shares = [np.empty((len(lanes), *shape), lanes.dtype) for shape in first.place.shapes]
        for task in tasks:
            assert task.place is not None
            fragments = [fragment for fragment in task.shares if fragment is not None]
            for share, (rows, columns), fragment in zip(shares, task.place.windows, fragments, strict=True):
                share[:, rows, columns] = fragment[: len(lanes)]  # a stored one may have more lanes
        return Task(first.operation, first.moduli, tuple(shares), (None, None))

    def compute(self, abandoned: Callable[[], bool] = lambda: False) -> Array:
        """The result, one lane below the other. Once it is abandoned, nobody reads it, so it is left unfinished."""
        if len(self.shares) == 1:
            return RECEIPT
        a, b = (share for share in self.shares if share is not None)
        height, width = self.operation.result_shape(a.shape[1:], b.shape[1:])
        lanes = Lanes(self.moduli)
        result = np.empty((len(lanes), height, width), lanes.dtype)
        lanes_at_once = _STRETCH * threads.budget() // (height * a.shape[2] * width)
        with floating.standard(subnormals=False):
            for some in threads.spans(len(lanes), lanes_at_once):
                if some.start and abandoned():
                    break
                self.operation.multiply(Lanes(self.moduli[some]), a[some], b[some], result[some])
        return result.reshape(-1, width)
