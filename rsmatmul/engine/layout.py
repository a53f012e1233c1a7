"""The three axes of a product, cut into segments wherever another master holds the data.

A tile takes the same fraction of every segment, so that all masters have work in every job. It is
named by a span of the longest segment's positions. With one master each axis is one segment, and
those are the operand's own positions.

Each piece of a segment is cut into blocks by itself. So block j of a window is block j of its first
piece, then block j of the next, and so on, and a master can encode its pieces without the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..field.elementwise import Array


class Axis(NamedTuple):
    """The sizes of an axis's segments, and those of them that are meant."""

    sizes: tuple[int, ...]
    meant: range

    @classmethod
    def of(cls, *sizes: int) -> Axis:
        """All of the segments."""
        return cls(sizes, range(len(sizes)))

    @property
    def length(self) -> int:
        """Return the length of the longest segment."""
        return max(self.sizes)

    @property
    def reach(self) -> float:
        """The positions that are meant for each position of a span."""
        return sum(self.sizes[segment] for segment in self.meant) / max(self.length, 1)

    @property
    def is_plain(self) -> bool:
        """Whether its blocks lie in the order of its positions."""
        return len(self.meant) == 1

    def only(self, segments: range) -> Axis:
        """Return a copy of this axis in which only the given segments are meant."""
        return Axis(self.sizes, segments)

    def whole(self) -> Axis:
        """Return a copy of this axis in which all segments are meant."""
        return Axis.of(*self.sizes)

    def pieces(self, span: range) -> list[range]:
        """A span's positions in each segment that is meant, counted from the start of the first of those."""
        if len(self.sizes) == 1:
            return [span]
        pieces, start, length = [], 0, max(self.length, 1)
        for segment in self.meant:
            size = self.sizes[segment]
            pieces.append(range(start + span.start * size // length, start + span.stop * size // length))
            start += size
        return pieces

    def runs(self, span: range) -> list[range]:
        """Return a span's positions in the segments that are meant, with adjacent ranges joined."""
        runs = self.pieces(span)[:1]
        for piece in self.pieces(span)[1:]:
            if piece.start == runs[-1].stop:
                runs[-1] = range(runs[-1].start, piece.stop)
            else:
                runs.append(piece)
        return runs

    def order(self, span: range, blocks: int) -> tuple[range, ...]:
        """Equal for two axes only if they put the same positions in the same order."""
        return tuple(self.runs(span) if blocks == 1 and all(self.pieces(span)) else self.pieces(span))

    def count(self, span: range) -> int:
        """How many positions those are."""
        return sum(map(len, self.pieces(span)))

    def heights(self, span: range, blocks: int) -> list[int]:
        """The size of a block of each piece. It is never 0, so that nothing downstream has that case."""
        return [max(-(-len(piece) // blocks), 1) for piece in self.pieces(span)]

    def padded_count(self, span: range, blocks: int) -> int:
        """How many positions a window has once it is in the order of its blocks."""
        return self.count(span) if self.is_plain else blocks * sum(self.heights(span, blocks))

    def place(self, span: range, blocks: int) -> slice:
        """Where the segments that are meant lie in a block of the whole axis."""
        heights = self.whole().heights(span, blocks)
        return slice(sum(heights[: self.meant.start]), sum(heights[: self.meant.stop]))

    def slots(self, span: range, blocks: int) -> Array:
        """For each of the span's positions, where it lies in the order of the blocks."""
        heights = self.heights(span, blocks)
        slots = []
        for piece, height, top in zip(self.pieces(span), heights, itertools.accumulate([0, *heights]), strict=False):
            block, offset = np.divmod(np.arange(len(piece)), height)
            slots.append(block * sum(heights) + top + offset)
        return np.concatenate(slots)

    def arranged(self, values: Array, axis: int, span: range, blocks: int) -> Array:
        """An array with this axis in the order of the blocks, and zeros for padding."""
        if self.is_plain or (blocks == 1 and all(self.pieces(span))):
            return values
        shape = list(values.shape)
        shape[axis] = self.padded_count(span, blocks)
        arranged = np.zeros(shape, values.dtype)
        arranged[(slice(None),) * axis + (self.slots(span, blocks),)] = values
        return arranged

    def within(self, span: range, outer: range, segments: range | None = None) -> slice | Array:
        """Where a span's positions lie among those of a span that covers it; or just those in some segments."""
        places, start = [], 0
        for segment, piece, outer_piece in zip(self.meant, self.pieces(span), self.pieces(outer), strict=True):
            if segments is None or segment in segments:
                first = start + piece.start - outer_piece.start
                places.append(range(first, first + len(piece)))
            start += len(outer_piece)
        if len(places) == 1:
            return slice(places[0].start, places[0].stop)
        return np.concatenate([np.arange(place.start, place.stop) for place in places])


def common_segments(first: Sequence[int], second: Sequence[int]) -> tuple[list[int], list[range], list[range]]:
    """Segments that refine two cuts of one axis, and the run of them that makes up each part of either cut.

    Every part gets at least one segment, even if it is empty.
    """
    sizes: list[int] = []
    owners: list[tuple[int, int]] = []
    ends = list(itertools.accumulate(first)), list(itertools.accumulate(second))
    i = j = position = 0
    while True:
        stop = min(ends[0][i], ends[1][j])
        sizes.append(stop - position)
        owners.append((i, j))
        position = stop
        first_goes_on = ends[0][i] == stop and i + 1 < len(first)
        second_goes_on = ends[1][j] == stop and j + 1 < len(second)
        if not (first_goes_on or second_goes_on):
            break
        i, j = i + first_goes_on, j + second_goes_on

    def runs(cut: int, parts: int) -> list[range]:
        column = [owner[cut] for owner in owners]
        return [range(column.index(part), column.index(part) + column.count(part)) for part in range(parts)]

    return sizes, runs(0, len(first)), runs(1, len(second))


class Holding(NamedTuple):
    """The segments of one operand that a master holds."""

    lines: Axis
    terms: Axis


class Layout(NamedTuple):
    """What one master holds of each operand, and which rows of the result are its own."""

    a: Holding
    b: Holding
    band: Axis

    @classmethod
    def alone(cls, rows: int, terms: int, columns: int) -> Layout:
        """All of it."""
        return cls(Holding(Axis.of(rows), Axis.of(terms)), Holding(Axis.of(columns), Axis.of(terms)), Axis.of(rows))
