import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Shape, Slices
from ..caching import cached
from ..field.field import Field
from ..field.kernels import memory
from ..field.lanes import Lanes
from ..lazy import lazy
from ..runtime import scratch
from ..runtime.buffers import Allocator
from .encoding import SIDES, Encoder, systematic_shares
from .operation import Operation, OutputBuffer
from .verification import Verifier

OUT_OF_RANGE = "sent values outside the field"
_SMALL_RESULT_BYTES = 1 << 16


def malformation(result: object, shape: tuple[int, ...]) -> str | None:
    if not memory.is_array(result):
        return f"sent a {type(result).__name__}, not an integer array of shape {shape}"
    if result.dtype.kind not in "iu" or result.shape != shape:
        return f"sent {result.dtype.name} of shape {result.shape}, not integers of shape {shape}"
    return None


class Placement(NamedTuple):
    """A placement says where one of several masters' fragments lie in a share, and its band in a result."""

    shapes: tuple[Shape, Shape]  # These are the shapes of a whole share of a and of b.
    windows: tuple[Slices, Slices]
    band: slice


class Job:
    """A job joins an operation, and so its scheme, with the encoders of two windows.

    With a `placement`, the encoders make fragments, and `operation` describes the product of this master's band.
    """

    def __init__(
        self, operation: Operation, lanes: Lanes, encoders: tuple[Encoder, ...], placement: Placement | None = None
    ) -> None:
        self.scheme, self.operation, self.lanes, self.placement = operation.scheme, operation, lanes, placement
        #: The encoders are a's and b's. With a's alone, the job only stores. With none, it makes no more shares.
        self.encoders = encoders
        self._key_layouts = [(x.cache_key, x.keys_per_share, x.strip_count) for x in encoders]
        #: This gives memory to the results that arrive, and to the product in every lane.
        self.allocate: Allocator = memory.empty
        #: The outputs may be some lanes of a larger job's.
        self.part_of: tuple[Job, slice] | None = None
        self._output: OutputBuffer | None = None
        #: The caller's budget for scratch holds on whatever thread of this process encodes or computes a task.
        self.scratch_budget = scratch.budget()
        count, (height, width) = len(lanes.moduli), operation.result_block
        #: A result has the lanes one below the other.
        self.result_shape = count * height, width
        #: Checking or decoding a small result takes less time than waking a thread to do something meanwhile.
        self.has_small_results = count * height * width * lanes.dtype.itemsize <= _SMALL_RESULT_BYTES
        #: A result has this shape before its worker splits it into bands.
        self.whole_result_shape = self.result_shape if placement is None else (count * placement.shapes[0][0], width)

    def cache_keys(self, share: int, is_borrowed: bool = False) -> list[range]:
        """Return the keys under which a worker caches a share of each operand, one for each strip."""
        share += is_borrowed * self.scheme.shares
        return [
            range(0) if first is None else range(first + share * step, first + share * step + strips)
            for first, step, strips in self._key_layouts
        ]

    @lazy
    def verifier(self) -> Verifier:
        """Return the check of this job's results. Its owner may assign one."""
        return self.operation.verifier(self.lanes, *self.encoders)

    @property
    def entries_to_sketch(self) -> int:
        sides = zip(self.encoders, (self.operation.left, self.operation.right), strict=True)
        return len(self.lanes.moduli) * sum([math.prod(side.whole) for encoder, side in sides if not encoder.sketch])

    @property
    def share_work(self) -> int:
        """Return the multiply-adds of one share, as if it were a matrix product."""
        return math.prod(self.result_shape) * self.operation.left.block[1]

    def as_residues(self, result: object) -> tuple[Array | None, str | None]:
        """Return what a worker sent as residues, if it has the shape for that, and the flaw in its form, if any."""
        if flaw := malformation(result, self.result_shape):
            return None, flaw
        array = memory.contiguous(result)
        if self.lanes.holds(self.by_lane(array)):
            return memory.contiguous(array, self.lanes.dtype), None
        return self.lanes.reduce(self.by_lane(array)).reshape(self.result_shape), OUT_OF_RANGE

    def by_lane(self, result: Array) -> Array:
        return result.reshape(len(self.lanes.moduli), -1, result.shape[1])

    def by_prime(self, results: Mapping[int, Array]) -> Iterator[tuple[Field, slice | Array, dict[int, Array]]]:
        """Yield for each prime its field, the index of its lanes, and those lanes of every result."""
        for field, lanes in self.lanes.grouped():
            yield field, lanes, {key: self.by_lane(result)[lanes] for key, result in results.items()}

    def recover(self, results: Mapping[int, Array], dtype: np.dtype[Any] | None = None) -> OutputBuffer:
        """Decode the scheme's outputs from enough right results, keyed by share. One of those may become an output."""
        words = {share: self.by_lane(result) for share, result in results.items()}
        if self.scheme.min_results == 1 and self.part_of is None:
            plain = _plain_shares(self.operation, self.lanes)
            for share, word in words.items():
                if share in plain and word.dtype == (dtype or self.lanes.dtype) and word.flags.writeable:
                    return OutputBuffer([word], word.view, share)
        buffer, self._output, self.part_of = self.output(dtype), None, None
        self.scheme.recover(self.lanes, words, buffer.outputs)
        return buffer

    def output(self, dtype: np.dtype[Any] | None) -> OutputBuffer:
        if self.part_of is not None:
            whole, lanes = self.part_of[0].output(dtype), self.part_of[1]
            return whole._replace(outputs=[output[lanes] for output in whole.outputs])
        if self._output is None:
            # Outputs of a given type are for the caller to keep, so they do not take a buffer that could be reused.
            allocate: Allocator = self.allocate if dtype is None else memory.empty
            self._output = self.operation.output_buffer(self.lanes, dtype or self.lanes.dtype, allocate)
        return self._output


@cached
def _plain_shares(operation: Operation, lanes: Lanes) -> set[int]:
    """Return the shares that are the operands as they are, with no split, padding or weight."""
    if not all(side.grid == (1, 1) and side.block == side.whole for side in (operation.left, operation.right)):
        return set()
    a, b = (systematic_shares(operation.scheme, lanes.primes, side) for side in SIDES)
    return a.keys() & b.keys()
