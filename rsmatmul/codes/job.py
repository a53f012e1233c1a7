"""A coded job: the operands' blocks in every lane, and the workers' shares, made on demand."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..field.elementwise import Array, narrowest
from ..field.field import Field
from ..field.machine.memory import Recycler, installed_memory
from .operation import Operand, Operation
from .schemes.base import Scheme, weights

# Shares encoded ahead of their use, for each operand. Small ones then share a pass over the blocks.
_BATCH_BYTES = 24 << 20


@dataclass(frozen=True)
class Lane:
    """The job over one prime."""

    field: Field
    left: Operand
    right: Operand


class Encoder:
    """Hands out one operand's shares in one lane, to any thread, and keeps none that it has handed out."""

    def __init__(self, field: Field, rows: Array, operand: Operand, lanes: int) -> None:
        self._field, self._rows, self._blocks = field, rows, operand.blocks
        self._batch = _BATCH_BYTES // (lanes * operand.blocks[0].nbytes)
        self._memory = Recycler()
        self._lock = threading.Lock()
        self._ready: dict[int, Array] = {}
        self._unmade = dict.fromkeys(range(len(rows)))

    def share(self, worker: int) -> Array:
        with self._lock:
            if worker in self._unmade and not self._ready and self._batch > 1:
                del self._unmade[worker]
                batch = [worker, *itertools.islice(self._unmade, self._batch - 1)]
                self._ready = dict(zip(batch, self._encode(batch), strict=True))
                for made in batch[1:]:
                    del self._unmade[made]
            self._unmade.pop(worker, None)
            if worker in self._ready:
                return self._ready.pop(worker)
        return self._encode([worker])[0]

    def _encode(self, workers: list[int]) -> list[Array]:
        shares = [self._memory.empty(self._blocks.shape[1:], self._blocks.dtype) for _ in workers]
        self._field.combine(self._rows[workers], self._blocks, shares)
        return shares


def check_memory(scheme: Scheme, operation: Operation, moduli: Sequence[int]) -> None:
    """Refuse a job whose lanes have these moduli if the master could not hold even its least needs."""
    operands = sum(math.prod(cut.grid) * math.prod(cut.block) for cut in (operation.left, operation.right))
    results = scheme.fewest * math.prod(operation.result_shape(operation.left.block, operation.right.block))
    rows, columns = operation.result_shape(operation.left.whole, operation.right.whole)
    entry_bytes = sum(narrowest(p).itemsize for p in moduli)
    needed = max(entry_bytes * (operands + results), entry_bytes * results + 8 * rows * columns)
    if needed > installed_memory():
        raise MemoryError(
            f"a {rows} x {columns} result at {entry_bytes} bytes of residues an entry needs at least "
            f"{needed // 10**6:,} MB, but there are {installed_memory() // 10**6:,} MB; compute it in bands of rows"
        )


def malformation(result: object, shape: tuple[int, ...]) -> str | None:
    """Why this cannot be a result of that shape, if it cannot."""
    if not isinstance(result, np.ndarray):
        return f"sent a {type(result).__name__}, not an integer array of shape {shape}"
    if result.dtype.kind not in "iu" or result.shape != shape:
        return f"sent {result.dtype.name} of shape {result.shape}, not integers of shape {shape}"
    return None


OUT_OF_RANGE = "sent values outside the field"


class Job:
    """See the package's description."""

    def __init__(self, scheme: Scheme, operation: Operation, lanes: Sequence[Lane]) -> None:
        self.scheme, self.operation, self.lanes = scheme, operation, lanes
        self.moduli = tuple(lane.field.p for lane in lanes)
        height, width = operation.result_shape(operation.left.block, operation.right.block)
        #: A result has the lanes one below the other.
        self.result_shape = len(lanes) * height, width
        self.result_dtype = narrowest(max(self.moduli))
        self.lefts: Sequence[Encoder] = [
            Encoder(x.field, weights(scheme, x.field)[0], x.left, len(lanes)) for x in lanes
        ]
        self.rights: Sequence[Encoder] = [
            Encoder(x.field, weights(scheme, x.field)[1], x.right, len(lanes)) for x in lanes
        ]

    def drop_inputs(self) -> None:
        """Let go of the operands, so that the output can take their memory. No more shares can be made."""
        self.lanes, self.lefts, self.rights = (), (), ()

    def by_lane(self, result: Array) -> Array:
        """A view of a result with the lane as its first axis."""
        return result.reshape(len(self.moduli), -1, result.shape[1])
