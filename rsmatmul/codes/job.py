"""A job: the coded product of one window of each operand."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.lanes import Lanes
from .encoding import Encoder, plain_shares
from .operation import Canvas, Operation, Probe, Shape, Window
from .schemes.base import Scheme

OUT_OF_RANGE = "sent values outside the field"


def malformation(result: object, shape: tuple[int, ...]) -> str | None:
    """Why this cannot be a result of that shape, if it cannot."""
    if not isinstance(result, np.ndarray):
        return f"sent a {type(result).__name__}, not an integer array of shape {shape}"
    if result.dtype.kind not in "iu" or result.shape != shape:
        return f"sent {result.dtype.name} of shape {result.shape}, not integers of shape {shape}"
    return None


class Place(NamedTuple):
    """Among several masters: where this one's fragments lie in a share, and its band in a result."""

    shapes: tuple[Shape, Shape]  # of a whole share of a, and of b
    windows: tuple[Window, Window]
    band: slice


class Job:
    """With a `place`, the encoders make fragments and `operation` describes the product of the band."""

    def __init__(
        self,
        scheme: Scheme,
        operation: Operation,
        lanes: Lanes,
        encoders: tuple[Encoder, ...],
        place: Place | None = None,
    ) -> None:
        self.scheme = scheme
        self.operation = operation
        self.lanes = lanes
        #: Of a and of b. With a's alone, the job only has the workers keep their shares.
        self.encoders = encoders
        self.place = place
        #: Several masters make the probe together, and put it here.
        self.shared_probe: Probe | None = None
        height, width = operation.result_shape(operation.left.block, operation.right.block)
        #: A result has the lanes one below the other.
        self.result_shape = len(lanes) * height, width
        #: The same before a worker cuts it into bands.
        self.whole_result_shape = self.result_shape if place is None else (len(lanes) * place.shapes[0][0], width)

    def probe(self) -> Probe:
        """Secrets for checking this job's results."""
        return self.shared_probe or self.operation.probe(self.lanes, *self.encoders)

    def drop_inputs(self) -> None:
        """Let go of the blocks, so that the output can take their memory. No more shares can be made."""
        self.encoders = ()

    def by_lane(self, result: Array) -> Array:
        """A view of a result with the lane as its first axis."""
        return result.reshape(len(self.lanes), -1, result.shape[1])

    def by_prime(self, results: Mapping[int, Array]) -> Iterator[tuple[Field, slice | Array, dict[int, Array]]]:
        """For each prime: its field, the index of its lanes, and those lanes of every result."""
        for field, lanes in self.lanes.grouped():
            yield field, lanes, {key: self.by_lane(result)[lanes] for key, result in results.items()}

    def recover(self, results: Mapping[int, Array], dtype: np.dtype[Any] | None = None) -> Canvas:
        """The scheme's outputs, from correct results by share that are enough. It may take one of those over."""
        dtype = dtype or self.lanes.dtype
        words = {share: self.by_lane(result) for share, result in results.items()}
        for share, word in words.items():
            if self._is_the_product(share) and word.dtype == dtype and word.flags.writeable:
                return Canvas([word], word.view)
        canvas = self.operation.canvas(self.lanes, dtype)
        self.scheme.recover(self.lanes, words, canvas.outputs)
        return canvas

    def _is_the_product(self, share: int) -> bool:
        """Whether a share is the operands as they are, with no split, padding or weight."""
        cuts = self.operation.left, self.operation.right
        if not all(cut.grid == (1, 1) and cut.block == cut.whole for cut in cuts):
            return False
        return all(share in plain_shares(self.scheme, self.lanes.moduli, side) for side in (0, 1))
