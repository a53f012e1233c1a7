"""The layout in which cuBLAS multiplies a share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ....arrays import Shape, Slices
from .card import Strided
from .integer_plan import IntegerPlan

#: cuBLAS gets only sizes and addresses that are multiples of this. At others it has failed, or given wrong sums.
ALIGNMENT = 16


def padded(length: int) -> int:
    return -(-length // ALIGNMENT) * ALIGNMENT


def lines_and_terms(shape: Shape, side: int) -> Shape:
    """Reorder what is given by lanes, rows and columns of a (side 0) or of b into lanes, lines and terms."""
    return (shape[0], shape[2], shape[1]) if side else shape


def _first_plane(address: int, plan: IntegerPlan, side: int, shape: Shape) -> Strided:
    _, lines, terms = lines_and_terms(shape, side)
    # The lines of b are padded too, so that its planes together are one matrix with aligned parts.
    plane_stride = (padded(lines) if side else lines) * padded(terms)
    return Strided(address, len(plan.planes[side]) * plane_stride, padded(terms))


def packed_bytes(plan: IntegerPlan, side: int, shape: Shape) -> int:
    _, lane_stride, pitch = _first_plane(0, plan, side, shape)
    # cuBLAS reads up to 15 lines past a slice's last. Nobody reads the sums that come of those.
    return shape[0] * lane_stride + ALIGNMENT * pitch


@dataclass(frozen=True)
class PackedShare:
    """A packed share is int8 on the card, with the axes (lane, plane, line, term). Zeros pad the terms.

    It has the `shape` of the residues that it stands for, and is sliced as they are. A slice of the terms must start
    at a multiple of `ALIGNMENT`, and end at one or with the last term.
    """

    plan: IntegerPlan
    side: int
    shape: Shape
    first_plane: Strided
    owner: Any  # This keeps the memory alive.

    @classmethod
    def at(cls, address: int, plan: IntegerPlan, side: int, shape: Shape, owner: Any = None) -> PackedShare:
        return cls(plan, side, shape, _first_plane(address, plan, side, shape), owner)

    @property
    def plane_stride(self) -> int:
        return self.first_plane.lane_stride // len(self.plan.planes[self.side])

    def plane(self, index: int) -> Strided:
        return self.first_plane._replace(address=self.first_plane.address + index * self.plane_stride)

    def __getitem__(self, piece: Slices) -> PackedShare:
        spans = [range(length)[span] for length, span in zip(self.shape, (*piece, slice(None)), strict=False)]
        lane, line, term = lines_and_terms(tuple(span.start for span in spans), self.side)
        address, lane_stride, pitch = self.first_plane
        first_plane = Strided(address + lane * lane_stride + line * pitch + term, lane_stride, pitch)
        return PackedShare(self.plan, self.side, tuple(map(len, spans)), first_plane, self.owner)
