from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adversary import Fault
from ..arrays import Array, Piece, consecutive, even_spans, spans
from ..codes.job import Placement
from ..codes.operation import Operation
from ..field.elementwise import with_plain_rows
from ..field.kernels import memory
from ..field.kernels.contract import WorkerKernel
from ..field.kernels.devices import CPU, Device
from ..field.kernels.work_sharing import COLUMN_STEP
from ..field.lanes import lanes_of
from ..runtime import floating

#: This is the result of a task that only asks the worker to cache its share.
ACKNOWLEDGEMENT = np.zeros((1, 1), np.uint8)

# A worker checks whether its task is still wanted after about this many multiply-adds for each core.
_WORK_BETWEEN_CHECKS = 1 << 30
# Splitting one lane's product makes the kernel pack its operands again, so only larger products than this are split.
_MOST_WORK_IN_A_LANE = 1 << 34


class WorkerTask(NamedTuple):
    """A task has one share of a and one of b, each with the lane as its first axis. With a's alone, it only stores.

    With a `placement` they are one master's fragments, and `joined` makes the whole task.
    """

    operation: type[Operation]
    moduli: tuple[int, ...]
    shares: tuple[Array | None, ...]  # A share is None where the worker has cached it.
    cache_keys: tuple[int | None, ...]  # A share with a key is cached under that key.
    placement: Placement | None = None
    strips: int = 1  # The share of a is cached in this many strips, under consecutive keys.
    is_cached: tuple[bool, ...] = False, False  # The worker will multiply its share of a, or of b, again.

    @property
    def only_stores(self) -> bool:
        return len(self.shares) == 1

    def with_cached_shares(self, cached: MutableMapping[int, Array]) -> WorkerTask:
        """Return the task with its absent shares taken from `cached`, and put there those that are to be cached.

        The new task's shares are each strip of a's, and then b's.
        """
        if self.cache_keys == (None, None):
            return self
        shares: list[Array | None] = []
        for share, key, strips in zip(self.shares, self.cache_keys, (self.strips, 1), strict=False):
            if key is None:
                shares.append(share)
            elif share is None:
                shares += map(cached.__getitem__, range(key, key + strips))
            else:
                shares.append(cached.setdefault(key, share))
        # Fragments are joined afresh for each product.
        is_cached = tuple([key is not None and self.placement is None for key in self.cache_keys])
        return WorkerTask(self.operation, self.moduli, tuple(shares), (None, None), self.placement, 1, is_cached)

    def _operands(self) -> tuple[list[tuple[slice, Array]], Array]:
        *strips, b = [with_plain_rows(share) for share in self.shares if share is not None]
        return list(zip(consecutive([strip.shape[1] for strip in strips]), strips, strict=True)), b

    @staticmethod
    def joined(tasks: Sequence[WorkerTask]) -> WorkerTask:
        first = tasks[0]
        if first.placement is None or first.only_stores:
            return first
        lanes = lanes_of(first.moduli)
        a, b = (np.empty((len(lanes), *shape), lanes.dtype) for shape in first.placement.shapes)
        for task in tasks:
            assert task.placement is not None
            (a_window, b_window), (strips, b_fragment) = task.placement.windows, task._operands()
            for rows, strip in strips:
                a[:, *a_window][:, rows] = strip[: len(lanes)]  # A stored operand's fragment may have more lanes.
            b[:, *b_window] = b_fragment
        return WorkerTask(first.operation, first.moduli, (a, b), (None, None))

    def show_to(self, fault: Fault) -> None:
        for observe in fault.observers:
            shares = [share[: len(self.moduli)] for share in self.shares if share is not None]
            if self.only_stores:
                lanes, _, terms = shares[0].shape
                shares.append(np.empty((lanes, terms, 0), shares[0].dtype))
            *strips, b = shares
            observe(np.concatenate(strips, axis=1), b, self.moduli)

    def compute(self, abandoned: Callable[[], bool] = lambda: False, device: Device = CPU) -> Array:
        """Compute the result, one lane below the other. An abandoned task is left unfinished, since nobody reads it."""
        lanes, is_product = lanes_of(self.moduli), self.operation.is_matrix_product
        kernel = (device if is_product else CPU).kernel()

        def prepared(share: Array | None, side: int) -> Any:
            assert share is not None
            return kernel.prepared(share, lanes.for_kernels, side) if self.is_cached[side] else share

        if self.only_stores:
            prepared(self.shares[0], 0)
            return ACKNOWLEDGEMENT
        strips, b = self._operands()
        terms = strips[0][1].shape[2]
        height, width = self.operation.result_shape((strips[-1][0].stop, terms), b.shape[1:])
        result = memory.empty((len(self.moduli), height, width), lanes.dtype)
        has_begun, right = False, prepared(b, 1)
        with floating.default_environment(subnormals=False):
            for strip_rows, a in strips:
                left = prepared(a, 0)
                for some, rows, columns in self._pieces(a.shape[1], terms, width, kernel):
                    if has_begun and abandoned():
                        return result.reshape(-1, width)
                    has_begun = True
                    out = result[some, strip_rows, columns][:, rows]
                    own_lanes = lanes if len(out) == len(self.moduli) else lanes_of(self.moduli[some])
                    self.operation.multiply(kernel, own_lanes, left[some, rows], right[some, :, columns], out)
        return result.reshape(-1, width)

    def _pieces(self, height: int, terms: int, width: int, kernel: WorkerKernel) -> Iterable[Piece]:
        """Cover the result with the pieces between which a worker checks that its task is still wanted."""
        lane_work = height * terms * width
        if len(self.moduli) * lane_work <= _WORK_BETWEEN_CHECKS:
            return [(slice(len(self.moduli)), slice(None), slice(None))]  # A stored share may have more lanes.
        speed = kernel.speed()
        lanes = spans(len(self.moduli), _WORK_BETWEEN_CHECKS * speed // lane_work)
        if not self.operation.is_matrix_product or lane_work <= _MOST_WORK_IN_A_LANE * speed:
            return itertools.product(lanes, [slice(None)], [slice(None)])
        side = math.isqrt(_MOST_WORK_IN_A_LANE * speed // terms) + 1
        rows = even_spans(height, math.ceil(height / side))
        columns = even_spans(width, math.ceil(width / side), COLUMN_STEP if side > COLUMN_STEP else 1)
        return itertools.product(lanes, rows, columns)
