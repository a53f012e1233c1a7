from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..arrays import split_range, with_item


class Sizes(NamedTuple):
    """The sizes of a product or of a job. While a tiling is sought, they are arrays of candidates."""

    stack: Any
    rows: Any
    terms: Any
    columns: Any


class Window(NamedTuple):
    stack: range
    lines: range
    terms: range


class Region(NamedTuple):
    stack: range
    rows: range
    columns: range

    @property
    def entries(self) -> int:
        return len(self.stack) * len(self.rows) * len(self.columns)

    def split(self, sizes: Sizes) -> Iterator[Region]:
        for stack in split_range(self.stack, sizes.stack):
            for rows in split_range(self.rows, sizes.rows):
                for columns in split_range(self.columns, sizes.columns):
                    yield Region(stack, rows, columns)

    def count(self, sizes: Sizes) -> int:
        steps = sizes.stack, sizes.rows, sizes.columns
        return math.prod(-(-len(span) // step) for span, step in zip(self, steps, strict=True))

    def intersection(self, other: Region) -> Region:
        return Region(*(range(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(self, other, strict=True)))

    def without(self, other: Region) -> list[Region]:
        if not (common := self.intersection(other)).entries:
            return [self]
        boxes = []
        for axis, (span, middle) in enumerate(zip(self, common, strict=True)):
            for outside in (range(span.start, middle.start), range(middle.stop, span.stop)):
                boxes.append(Region._make((*common[:axis], outside, *self[axis + 1 :])))
        return [box for box in boxes if box.entries]

    def without_any(self, others: list[Region]) -> list[Region]:
        boxes = [self]
        for other in others:
            boxes = [rest for box in boxes for rest in box.without(other)]
        return boxes


def merged(regions: list[Region]) -> list[Region]:
    """Return fewer regions that cover the same entries, by joining neighbours that form a box together."""
    for axis in (2, 1, 0):
        result: list[Region] = []
        for region in sorted(regions, key=lambda region: (_others(region, axis), region[axis].start)):
            last = result[-1] if result else None
            if last and last[axis].stop == region[axis].start and _others(last, axis) == _others(region, axis):
                result[-1] = Region(*with_item(last, axis, range(last[axis].start, region[axis].stop)))
            else:
                result.append(region)
        regions = result
    return regions


def _others(region: Region, axis: int) -> list[tuple[int, int]]:
    return [(span.start, span.stop) for other, span in enumerate(region) if other != axis]
