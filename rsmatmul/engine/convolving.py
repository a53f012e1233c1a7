"""A convolution as a problem. Each vector is one row, which is its one line, and so is the result."""

import math
from typing import Any

from ..arrays import Shape
from ..codes.convolution import TRANSFORM_BYTES, Convolution
from ..codes.operation import Operation, Partition
from ..codes.schemes.base import Scheme
from ..lazy import lazy
from .layout import Axis, Layout, OperandLayout
from .options import Options
from .problem import Problem
from .regions import Region, Sizes, Window
from .shapes import Matrices, Shapes


class ConvolutionProblem(Problem):
    can_be_cut = False
    term_axes = 2, 2

    @staticmethod
    def arrange(a: Shape, b: Shape) -> tuple[Shapes, tuple[Layout, ...]]:
        for name, shape in (("a", a), ("b", b)):
            if len(shape) > 1 or 0 in shape:
                raise ValueError(f"{name} must be a vector that is not empty, but its shape is {shape}")
        result, line = (math.prod(a) + math.prod(b) - 1,), Axis.of(1)
        shapes = Shapes(*(Matrices(shape, (), has_rows=False, has_columns=bool(shape)) for shape in (a, b, result)))
        left, right = (OperandLayout(line, Axis.of(math.prod(shape))) for shape in (a, b))
        return shapes, (Layout(left, right, line),)

    @staticmethod
    def scheme_for(options: Options, layouts: tuple[Layout, ...], rank: int, workers: int | None) -> Scheme:
        if options.checkpoint is not None:
            raise ValueError("a convolution is one job, and has no tiles to resume from; leave out checkpoint=")
        a, b, _ = layouts[rank]
        return options.scheme_for((a.terms.length, 1, b.terms.length), workers, is_convolution=True)

    @lazy
    def columns(self) -> Axis:
        return Axis.of(self.result.columns)

    @lazy
    def _only_operation(self) -> Operation:
        a, b = self.specs
        return Convolution((1, len(a.all_terms)), (1, len(b.all_terms)), self.scheme)

    def operation_for(self, tile: Region, terms: range) -> Operation:
        return self._only_operation

    def window(self, side: int, tile: Region, terms: range) -> Window:
        return Window(tile.stack, range(1), self.specs[side].all_terms)

    def lines(self, tile: Region) -> tuple[range, range]:
        return range(1), range(1)

    def partition(self, side: int, shape: Shape) -> Partition:
        return self._only_operation.right if side else self._only_operation.left

    def window_shapes(self, job: Sizes) -> list[Shape]:
        return [(1, 1, len(spec.all_terms)) for spec in self.specs]

    def blocks(self, job: Sizes) -> tuple[Shape, Shape, Shape, Any]:
        operation = self._only_operation
        decoded = len(self.scheme.outputs) * operation.result_block[1] + self.result.columns
        return operation.left.block, operation.right.block, operation.result_block, decoded

    @property
    def transform_bytes(self) -> int:
        return TRANSFORM_BYTES * self._only_operation.result_block[1]
