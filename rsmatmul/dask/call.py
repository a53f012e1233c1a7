from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..arrays import Shape, split_range
from ..codes.schemes import SCHEMES
from ..codes.schemes.base import Scheme
from ..engine.options import Options
from ..engine.problem import Problem
from ..engine.regions import Sizes, Window
from ..engine.shapes import Shapes
from .graphs import GraphOperand, GraphWindow
from .pool import WorkerPool

# More shares than this are of no use, since any worker can compute any share.
_MOST_SHARES = 32
# With a shorter side than this, reading and converting outweigh the product, and a split would repeat them.
_SHORTEST_SPLIT = 1024


@dataclass(frozen=True)
class ClusterCall:
    problem: Problem
    options: Options
    pool: WorkerPool
    operands: tuple[GraphOperand, GraphOperand]
    adversaries: Mapping[int, tuple[object, ...]]
    unfinished: list[Any] = field(default_factory=list)  # These tiles are under way, in order.

    @property
    def whole(self) -> Sizes:
        """Return the product's sizes, with only the last stack axis. A tile is a chunk, and so lies along one axis."""
        stack = self.problem.result.stack
        return self.problem.sizes(self.problem.whole)._replace(stack=stack[-1] if stack else 1)

    def stacks(self, size: int) -> Iterator[range]:
        for along_last_axis in split_range(self.problem.whole.stack, self.whole.stack):
            yield from split_range(along_last_axis, size)

    def graph_window(self, side: int, window: Window) -> GraphWindow:
        graph_window, futures = self.operands[side].window(self.problem.specs[side], window)
        self.pool.watch_inputs(futures)
        return graph_window

    def reading_bytes(self, side: int, shape: Shape) -> int:
        """Return what a worker takes to read a window (matrices, lines, terms), beside the window."""
        return self.operands[side].reading_bytes(self.problem.specs[side].stored_shape(*shape))


def scheme_for(options: Options, shapes: Shapes, workers: int) -> Scheme:
    """Choose a scheme. Every share reads both windows, so the split stays small, and tiles keep the others busy."""
    sizes = shapes.a.rows, shapes.a.columns, shapes.b.columns
    if options.split is None:
        is_worth_splitting = options.scheme != "uncoded" and min(sizes) >= _SHORTEST_SPLIT
        # One worker is left over, to take the share of one that fails.
        split = (1, 1) if not is_worth_splitting or workers < 3 else (2, 1) if workers < 5 else (2, 2)
        options = replace(options, split=split)
    scheme = options.scheme_for(sizes, None)
    usable = SCHEMES[options.scheme].usable_shares(scheme.m, scheme.n, min(workers, _MOST_SHARES))
    return options.scheme_for(sizes, usable) if usable > scheme.shares else scheme
