"""Split the three axes of a product into segments, wherever another master holds the data.

A tile takes the same fraction of every segment, so that all masters have work in every job. It is
named by a span of the longest segment's positions. With one master each axis is one segment, and
those are the operand's own positions.

Each piece of a segment is cut into blocks by itself. So block j of a window is block j of its first
piece, then block j of the next, and so on, and a master can encode its pieces without the others.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, as_slice, with_item
from .shapes import Shapes


class Axis(NamedTuple):
    sizes: tuple[int, ...]
    selected: range

    @classmethod
    def of(cls, *sizes: int) -> Axis:
        return cls(sizes, range(len(sizes)))

    @property
    def length(self) -> int:
        """Return the length of the longest segment."""
        return max(self.sizes)

    @property
    def scale(self) -> float:
        """Return how many selected positions there are for each position of a span."""
        return sum(self.sizes[segment] for segment in self.selected) / max(self.length, 1)

    @property
    def is_one_segment(self) -> bool:
        """Tell whether just one segment is selected, so that the blocks lie in the order of the positions."""
        return len(self.selected) == 1

    def only(self, segments: range) -> Axis:
        return Axis(self.sizes, segments)

    def whole(self) -> Axis:
        return Axis.of(*self.sizes)

    def pieces(self, span: range) -> list[range]:
        """Return a span's positions in each selected segment, counted from the start of the first of those."""
        if len(self.sizes) == 1:
            return [span]
        sizes, length = [self.sizes[segment] for segment in self.selected], max(self.length, 1)
        places = zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
        return [range(at + span.start * size // length, at + span.stop * size // length) for at, size in places]

    def runs(self, span: range) -> list[range]:
        """Return a span's positions in the selected segments, with adjacent ranges joined."""
        if len(self.sizes) == 1:
            return [span]
        runs: list[range] = []
        for piece in self.pieces(span):
            if runs and piece.start == runs[-1].stop:
                runs[-1] = range(runs[-1].start, piece.stop)
            else:
                runs.append(piece)
        return runs

    def order_key(self, span: range, blocks: int) -> tuple[range, ...]:
        """Return a key that is equal for two axes only if they put the same positions in the same order."""
        return tuple(self.runs(span) if blocks == 1 and all(self.pieces(span)) else self.pieces(span))

    def count(self, span: range) -> int:
        return sum(map(len, self.pieces(span)))

    def block_sizes(self, span: range, blocks: int) -> list[int]:
        """Return the size of a block of each piece. It is never 0, so that no later step has that case."""
        return [max(-(-len(piece) // blocks), 1) for piece in self.pieces(span)]

    def padded_count(self, span: range, blocks: int) -> int:
        return self.count(span) if self.is_one_segment else blocks * sum(self.block_sizes(span, blocks))

    def block_slice(self, span: range, blocks: int) -> slice:
        """Return where the selected segments lie in a block of the whole axis."""
        sizes = self.whole().block_sizes(span, blocks)
        return slice(sum(sizes[: self.selected.start]), sum(sizes[: self.selected.stop]))

    def block_order(self, span: range, blocks: int) -> Array:
        """Return for each of a span's positions where it lies in the order of the blocks."""
        sizes, indices = self.block_sizes(span, blocks), []
        for piece, size, start in zip(self.pieces(span), sizes, itertools.accumulate([0, *sizes]), strict=False):
            block, offset = np.divmod(np.arange(len(piece)), size)
            indices.append(block * sum(sizes) + start + offset)
        return np.concatenate(indices)

    def in_block_order(self, values: Array, axis: int, span: range, blocks: int) -> Array:
        """Return an array with one of its axes in the order of the blocks, and zeros for padding."""
        if self.is_one_segment or (blocks == 1 and all(self.pieces(span))):
            return values
        ordered = np.zeros(with_item(values.shape, axis, self.padded_count(span, blocks)), values.dtype)
        ordered[(slice(None),) * axis + (self.block_order(span, blocks),)] = values
        return ordered

    def index_within(self, span: range, outer: range, segments: range | None = None) -> slice | Array:
        """Return where a span's positions, or just those in some segments, lie among those of a span that covers it."""
        places, start = [], 0
        for segment, piece, outer_piece in zip(self.selected, self.pieces(span), self.pieces(outer), strict=True):
            if segments is None or segment in segments:
                first = start + piece.start - outer_piece.start
                places.append(range(first, first + len(piece)))
            start += len(outer_piece)
        return as_slice(places[0]) if len(places) == 1 else np.concatenate([np.arange(x.start, x.stop) for x in places])


def common_segments(first: Sequence[int], second: Sequence[int]) -> tuple[list[int], list[range], list[range]]:
    """Return segments that refine two splits of one axis, and the run of them that makes up each part of either.

    Every part gets at least one segment, even if it is empty.
    """
    ends = [list(itertools.accumulate(split)) for split in (first, second)]
    # An end comes once, and once more for each empty part that ends there in the split that has the most of those.
    stops = sorted((Counter(ends[0]) | Counter(ends[1])).elements())

    def runs(own_ends: list[int]) -> list[range]:
        starts = [0] + [stops.index(end) + own_ends[:i].count(end) + 1 for i, end in enumerate(own_ends[:-1])]
        return list(itertools.starmap(range, itertools.pairwise([*starts, len(stops)])))

    return np.diff([0, *stops]).tolist(), runs(ends[0]), runs(ends[1])


class OperandLayout(NamedTuple):
    lines: Axis
    terms: Axis


class Layout(NamedTuple):
    """A master's layout says what it holds of each operand, and which band of the result's rows is its own."""

    a: OperandLayout
    b: OperandLayout
    band: Axis

    @classmethod
    def of_one_master(cls, shapes: Shapes) -> Layout:
        rows, terms = Axis.of(shapes.a.rows), Axis.of(shapes.a.columns)
        return cls(OperandLayout(rows, terms), OperandLayout(Axis.of(shapes.b.columns), terms), rows)
