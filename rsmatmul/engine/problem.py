"""A problem is all that is known about a product before any of its data is read."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..arrays import Array, Shape
from ..caching import cached
from ..codes.encoding import SIDES, Side
from ..codes.job import Placement
from ..codes.matrix_product import MatrixProduct
from ..codes.operation import Operation, Partition
from ..codes.schemes.base import Scheme
from ..lazy import lazy
from ..numbers.embedding import Kind
from ..numbers.kinds import kind_of
from ..operands import digest
from ..operands.operand import Form
from ..operands.output import declared_dtype
from .layout import Axis, Layout, OperandLayout
from .options import Options
from .regions import Region, Sizes, Window
from .shapes import Matrices, Shapes, product_shapes


@dataclass
class OperandSpec:
    """An operand's spec describes it, and holds none of its data. Its windows have the axes (stack, rows, columns)."""

    side: Side
    name: str
    dtype: np.dtype[Any]
    number_type: str
    #: The terms lie along this axis of a window.
    axis: int
    matrices: Matrices
    layout: OperandLayout
    #: The scheme splits the lines, and the terms, into this many blocks.
    blocks: tuple[int, int]
    #: The operand is stored in chunks of this shape, if in any.
    stored_chunks: Shape | None

    @lazy
    def all_terms(self) -> range:
        return range(self.layout.terms.length)

    @lazy
    def whole_matrix(self) -> Window | None:
        """Return the window that is all of the array as it lies, if that is one matrix or vector on one master."""
        is_plain = len(self.matrices.shape) <= 2 and all(len(axis.sizes) == 1 for axis in self.layout)
        return Window(range(1), range(self.layout.lines.length), self.all_terms) if is_plain else None

    @property
    def chunks(self) -> tuple[int, int]:
        rows, columns = self.matrices.rows_and_columns(self.stored_chunks)
        return (rows, columns) if self.axis == 2 else (columns, rows)

    def box(self, window: Window) -> Region:
        stack, lines, terms = window
        return Region(stack, lines, terms) if self.axis == 2 else Region(stack, terms, lines)

    def stored_shape(self, stack: int, lines: int, terms: int) -> Shape:
        """Return the largest shape that is asked of the operand's storage for a window of this size."""
        return self.matrices.window_shape(stack, *((lines, terms) if self.axis == 2 else (terms, lines)))

    def line_digests(self, window: Window, values: Array) -> Array:
        return digest.line_digests(values, self.axis, window.terms.start)


class Step(NamedTuple):
    """All that the shapes tell of the job for some terms of a tile."""

    tile: Region
    terms: range
    windows: tuple[Window, Window]
    operation: Operation
    placement: Placement | None
    #: These are its multiply-adds. An empty sum counts as one, so that every tile is some work.
    work: int


class Arrangement(NamedTuple):
    forms: tuple[Form, Form]
    shapes: Shapes
    layouts: tuple[Layout, ...]


@dataclass(eq=False)
class Problem:
    """A matrix product. It is the same on all masters, but for `rank` and the parts that `specs` describe.

    Calls with operands of one form share a problem, and so all that has been worked out from it.
    """

    #: Each entry of the result is one line times another. So it may be cut into tiles, and its terms may be scaled.
    can_be_cut: ClassVar[bool] = True
    #: The terms lie along these axes of a window of a, and of b.
    term_axes: ClassVar[tuple[int, int]] = 2, 1

    scheme: Scheme
    kind: Kind
    specs: tuple[OperandSpec, OperandSpec]
    result: Matrices
    #: Each master has a layout, in the order of the ranks.
    layouts: tuple[Layout, ...]
    rank: int

    @staticmethod
    @cached
    def arrange(a: Shape, b: Shape) -> tuple[Shapes, tuple[Layout, ...]]:
        shapes = product_shapes(a, b).folded()
        return shapes, (Layout.of_one_master(shapes),)

    @staticmethod
    def scheme_for(options: Options, layouts: tuple[Layout, ...], rank: int, workers: int | None) -> Scheme:
        a, b, band = layouts[rank]
        sizes = sum(band.sizes), sum(a.terms.sizes), sum(b.lines.sizes)
        return options.scheme_for(sizes, workers, masters=len(layouts))

    @classmethod
    @cached
    def of(cls, scheme: Scheme, kind: Kind, arrangement: Arrangement, rank: int = 0) -> Problem:
        operands, shapes, layouts = arrangement
        layout, grids = layouts[rank], ((scheme.m, scheme.inner), (scheme.n, scheme.inner))
        a, b = (
            OperandSpec(x, form.name, form.dtype, form.number_type, axis, shapes[x], layout[x], grids[x], form.chunks)
            for x, form, axis in zip(SIDES, operands, cls.term_axes, strict=True)
        )
        return cls(scheme, kind, (a, b), shapes.result, layouts, rank)

    @lazy
    def layout(self) -> Layout:
        return self.layouts[self.rank]

    @lazy
    def terms(self) -> range:
        return self.specs[0].all_terms

    @lazy
    def columns(self) -> Axis:
        return self.layout.b.lines.whole()

    @lazy
    def whole(self) -> Region:
        return Region(range(math.prod(self.result.stack)), range(self.layout.band.length), range(self.columns.length))

    def sizes(self, region: Region) -> Sizes:
        return Sizes(len(region.stack), len(region.rows), len(self.terms), len(region.columns))

    def window(self, side: int, tile: Region, terms: range) -> Window:
        return Window(tile.stack, self.lines(tile)[side], terms)

    def lines(self, tile: Region) -> tuple[range, range]:
        return tile.rows, tile.columns

    def operation_for(self, tile: Region, terms: range) -> Operation:
        depth = self.layout.a.terms.whole().padded_count(terms, self.scheme.inner)
        width = self.columns.padded_count(tile.columns, self.scheme.n)
        return _operation((self.layout.band.count(tile.rows), depth), (depth, width), self.scheme)

    def step(self, tile: Region, terms: range) -> Step:
        windows = self.window(0, tile, terms), self.window(1, tile, terms)
        work = tile.entries * max(len(terms), 1)
        return Step(tile, terms, windows, self.operation_for(tile, terms), self.placement(tile, terms), work)

    def work(self, region: Region) -> int:
        return region.entries * max(len(self.terms), 1)

    @cached
    def order_of_terms(self, terms: range) -> Hashable:
        """Return keys for the order of this master's terms, which decides a's shares, and for that of all."""
        axis, inner = self.layout.a.terms, self.scheme.inner
        return axis.order_key(terms, inner), axis.whole().order_key(terms, inner)

    def partition(self, side: int, shape: Shape) -> Partition:
        return _evenly(shape, self.specs[side].blocks[:: -1 if side else 1])

    # ---- The shapes of a job of given sizes, for the model of memory ----

    def window_shapes(self, job: Sizes) -> list[Shape]:
        """Return the (matrices, lines, terms) of this master's window of a, and of b."""
        return [
            (job.stack, math.ceil(lines * spec.layout.lines.scale), math.ceil(job.terms * spec.layout.terms.scale))
            for spec, lines in zip(self.specs, (job.rows, job.columns), strict=True)
        ]

    def tile_shape(self, job: Sizes) -> Shape:
        """Return the (matrices, rows, columns) of this master's band of the tile."""
        return job.stack, math.ceil(job.rows * self.layout.band.scale), math.ceil(job.columns * self.columns.scale)

    def blocks(self, job: Sizes) -> tuple[Shape, Shape, Shape, Any]:
        """Return the shapes of this master's blocks of a, b and the result, and the decoded product's entries."""
        (a, b, band), m, n, inner = self.layout, self.scheme.m, self.scheme.n, self.scheme.inner

        def side(size: Any, axis: Axis, blocks: int) -> Any:
            return np.maximum(-(-size * axis.scale // blocks), 1)

        height, width = side(job.rows, band, m), side(job.columns, self.columns, n)
        left = side(job.rows, a.lines, m), side(job.terms, a.terms, inner)
        right = side(job.terms, b.terms, inner), side(job.columns, b.lines, n)
        return left, right, (height, width), m * height * n * width

    @property
    def transform_bytes(self) -> int:
        """Return the scratch of a task that is no matrix product, which then stands for all the kernel's."""
        return 0

    def placement(self, tile: Region, terms: range) -> Placement | None:
        if len(self.layouts) == 1:
            return None
        (a, b, band), m, n, inner = self.layout, self.scheme.m, self.scheme.n, self.scheme.inner
        height = sum(band.whole().block_sizes(tile.rows, m))
        depth = sum(a.terms.whole().block_sizes(terms, inner))
        width = sum(b.lines.whole().block_sizes(tile.columns, n))
        left = a.lines.block_slice(tile.rows, m), a.terms.block_slice(terms, inner)
        right = b.terms.block_slice(terms, inner), b.lines.block_slice(tile.columns, n)
        return Placement(((height, depth), (depth, width)), (left, right), band.block_slice(tile.rows, m))


_operation, _evenly = cached(MatrixProduct), cached(Partition.evenly)


def kind_for(left: Form, right: Form, options: Options) -> Kind:
    """Return a call's kind of number. The result has the type of `out`, unless `dtype` or a finite field decides."""
    dtype = options.dtype
    if dtype is None and options.out is not None and not (left.field_class or right.field_class):
        dtype = declared_dtype(options.out)
    kind = kind_of(left, right, options.modulus, options.precision, dtype, options.nan_policy == "propagate")
    for side in options.secrecy.sides if options.secret else ():
        kind.check_secret(side)
        if (operand := (left, right)[side]).dtype_depends_on_values:
            cause = f"{operand.name} may have duplicate entries, and the type of their sums would give their size away"
            raise ValueError(f"{cause}; for a secret, take {operand.name}.tocsr() and call its sum_duplicates()")
    return kind
