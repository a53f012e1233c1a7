"""What is settled about a call before any of its data is read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from dask.typing import Key

from ..codes.schemes import SCHEMES, Scheme
from ..engine.options import Options
from ..engine.shapes import Shapes
from ..engine.tiling import Sizes, cut
from ..numbers.embedding import Kind
from .crew import Crew
from .inputs import Input, Window

# More spare shares than this are of no use, since any worker can compute any share.
_MOST_SHARES = 32
# With a shorter side than this, reading and converting outweigh the product, and a split would repeat them.
_SHORTEST_SPLIT = 1024


@dataclass(frozen=True)
class Setting:
    options: Options
    crew: Crew
    inputs: tuple[Input, Input]
    shapes: Shapes
    kind: Kind
    scheme: Scheme
    adversaries: Mapping[int, tuple[object, ...]]

    @property
    def whole(self) -> Sizes:
        """A tile is a chunk of the result, so its matrices must lie along one axis. The stack here is the last one."""
        a, b, result = self.shapes
        return Sizes(result.stack[-1] if result.stack else 1, a.rows, a.columns, b.columns)

    def stacks(self, size: int) -> Iterator[range]:
        """All matrices, in runs of that size."""
        length = self.whole.stack
        for start in range(0, self.shapes.stack, length):
            yield from cut(range(start, start + length), size)

    def window(self, side: int, stack: range, lines: range, terms: range) -> tuple[Window, list[Key]]:
        """A window, and the keys of the futures that reading it takes."""
        window, keys = self.inputs[side].window(self.shapes[side], stack, lines, terms)
        self.crew.note_holders(keys)
        return window, keys

    def chunks(self, side: int) -> tuple[int, int]:
        """The lines and the terms of an operand's chunks."""
        rows, columns = self.shapes[side].pair(self.inputs[side].operand.chunks)
        return (columns, rows) if side else (rows, columns)

    def reading_bytes(self, side: int, stack: int, lines: int, terms: int) -> int:
        """What a worker takes to read a window of that size, beside the window."""
        rows, columns = (terms, lines) if side else (lines, terms)
        return self.inputs[side].reading_bytes(self.shapes[side].window_shape(stack, rows, columns))


def scheme_for(options: Options, shapes: Shapes, workers: int) -> Scheme:
    """Every share reads both windows of its job, so the split stays small, and tiles keep the other workers busy."""
    sizes = shapes.a.rows, shapes.a.columns, shapes.b.columns
    if options.split is None:
        is_worth_splitting = options.scheme != "uncoded" and min(sizes) >= _SHORTEST_SPLIT
        # One worker is left over, to take the share of one that fails.
        split = (1, 1) if not is_worth_splitting or workers < 3 else (2, 1) if workers < 5 else (2, 2)
        options = replace(options, split=split)
    scheme = options.scheme_for(sizes, None)
    usable = SCHEMES[options.scheme].usable_workers(scheme.m, scheme.n, min(workers, _MOST_SHARES))
    return options.scheme_for(sizes, usable) if usable > scheme.workers else scheme
