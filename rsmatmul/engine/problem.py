"""A problem is all that is known about a product before any of its data is read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..caching import cached
from ..codes.encoding import Side
from ..codes.job import Placement
from ..codes.operation import Operation
from ..codes.schemes.base import Scheme
from ..lazy import lazy
from ..numbers.embedding import Kind
from ..numbers.kinds import kind_of
from ..operands import digest
from ..operands.operand import Form, Operand
from ..operands.output import declared_dtype
from .layout import Axis, Layout, OperandLayout
from .options import Options
from .regions import Region, Sizes, Window
from .shapes import Matrices, Shapes


@dataclass
class OperandSpec:
    """An operand's spec describes it, and holds none of its data. Its windows have the axes (stack, rows, columns)."""

    side: Side
    name: str
    dtype: np.dtype[Any]
    #: The terms lie along this axis of a window.
    axis: int
    matrices: Matrices
    layout: OperandLayout
    #: The scheme splits the lines, and the terms, into this many blocks.
    blocks: tuple[int, int]
    #: The operand is stored in chunks of this shape, if in any.
    stored_chunks: Shape | None

    @property
    def all_terms(self) -> range:
        """Return the span of all terms."""
        return range(self.layout.terms.length)

    @property
    def chunks(self) -> tuple[int, int]:
        """Return the lines and the terms of a chunk of the operand's storage."""
        rows, columns = self.matrices.rows_and_columns(self.stored_chunks)
        return (rows, columns) if self.axis == 2 else (columns, rows)

    def box(self, window: Window) -> Region:
        """Return a window by its rows and columns."""
        stack, lines, terms = window
        return Region(stack, lines, terms) if self.axis == 2 else Region(stack, terms, lines)

    def stored_shape(self, stack: int, lines: int, terms: int) -> Shape:
        """Return the largest shape that is asked of the operand's storage for a window of this size."""
        rows, columns = (lines, terms) if self.axis == 2 else (terms, lines)
        return self.matrices.window_shape(stack, rows, columns)

    def line_digests(self, window: Window, values: Array) -> Array:
        """Return a digest for each line of a window, which is given by the operand's own positions."""
        return digest.line_digests(values, self.axis, window.terms.start)


@dataclass(eq=False)
class Problem:
    """A problem is the same on all masters, but for `rank` and the parts of the operands that `specs` describe.

    Calls with operands of one form share a problem, and so all that has been worked out from it.
    """

    operation: type[Operation]
    scheme: Scheme
    kind: Kind
    specs: tuple[OperandSpec, OperandSpec]
    result: Matrices
    #: Each master has a layout, in the order of the ranks.
    layouts: Sequence[Layout]
    rank: int

    @staticmethod
    @cached
    def of(
        operation: type[Operation],
        scheme: Scheme,
        kind: Kind,
        operands: tuple[Form, Form],
        shapes: Shapes,
        layouts: tuple[Layout, ...],
        rank: int = 0,
    ) -> Problem:
        """Describe the product of two operands."""
        (a, b), layout = operands, layouts[rank]
        b_axis = 2 if operation.is_convolution else 1
        specs = (
            OperandSpec(0, a.name, a.dtype, 2, shapes.a, layout.a, (scheme.m, scheme.inner), a.chunks),
            OperandSpec(1, b.name, b.dtype, b_axis, shapes.b, layout.b, (scheme.n, scheme.inner), b.chunks),
        )
        return Problem(operation, scheme, kind, specs, shapes.result, layouts, rank)

    @lazy
    def layout(self) -> Layout:
        """Return this master's layout."""
        return self.layouts[self.rank]

    @lazy
    def terms(self) -> range:
        """Return the span of all terms."""
        return self.specs[0].all_terms

    @lazy
    def columns(self) -> Axis:
        """Return the axis of the result's columns."""
        return Axis.of(self.result.columns) if self.operation.is_convolution else self.layout.b.lines.whole()

    @lazy
    def whole(self) -> Region:
        """Return the region of the whole result."""
        return Region(range(math.prod(self.result.stack)), range(self.layout.band.length), range(self.columns.length))

    def sizes(self, region: Region) -> Sizes:
        """Return the sizes of a single job that computes a whole region."""
        return Sizes(len(region.stack), len(region.rows), len(self.terms), len(region.columns))

    def window(self, side: int, tile: Region, terms: range) -> Window:
        """Return the window of a (side 0) or of b that the job for some terms of a tile takes."""
        if self.operation.is_convolution:
            return Window(tile.stack, range(1), self.specs[side].all_terms)
        return Window(tile.stack, tile.columns if side else tile.rows, terms)

    def operation_for(self, tile: Region, terms: range) -> Operation:
        """Return the operation that computes this master's band of a tile, over some terms."""
        if self.operation.is_convolution:
            left, right = (vector.matrices.columns for vector in self.specs)
            return _operation(self.operation, (1, left), (1, right), self.scheme)
        if len(self.layouts) == 1:
            return _operation(
                self.operation, (len(tile.rows), len(terms)), (len(terms), len(tile.columns)), self.scheme
            )
        depth = self.layout.a.terms.whole().padded_count(terms, self.scheme.inner)
        width = self.columns.padded_count(tile.columns, self.scheme.n)
        return _operation(self.operation, (self.layout.band.count(tile.rows), depth), (depth, width), self.scheme)

    def placement(self, tile: Region, terms: range) -> Placement | None:
        """Return where this master's fragments lie in the shares of a job, if there are several masters."""
        if len(self.layouts) == 1:
            return None
        (a, b, band), m, n, inner = self.layout, self.scheme.m, self.scheme.n, self.scheme.inner
        height = sum(band.whole().block_sizes(tile.rows, m))
        depth = sum(a.terms.whole().block_sizes(terms, inner))
        width = sum(b.lines.whole().block_sizes(tile.columns, n))
        left = a.lines.block_slice(tile.rows, m), a.terms.block_slice(terms, inner)
        right = b.terms.block_slice(terms, inner), b.lines.block_slice(tile.columns, n)
        return Placement(((height, depth), (depth, width)), (left, right), band.block_slice(tile.rows, m))


@cached
def _operation(operation: type[Operation], left: Shape, right: Shape, scheme: Scheme) -> Operation:
    return operation(left, right, scheme)


def kind_for(left: Operand, right: Operand, options: Options) -> Kind:
    """Return a call's kind of number. The result has the type of `out`, unless `dtype` or a finite field decides."""
    dtype = options.dtype
    if dtype is None and options.out is not None and not (left.field_class or right.field_class):
        dtype = declared_dtype(options.out)
    kind = kind_of(
        left.form,
        right.form,
        modulus=options.modulus,
        precision=options.precision,
        dtype=dtype,
        nan_policy=options.nan_policy,
    )
    for side in options.secrecy.sides:
        kind.check_secret(side)
        if (operand := (left, right)[side]).dtype_depends_on_values:
            raise ValueError(
                f"{operand.name} may have duplicate entries, and the type of their sums would give their size away; "
                f"for a secret, take {operand.name}.tocsr() and call its sum_duplicates()"
            )
    return kind
