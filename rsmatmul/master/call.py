"""What is settled about a call before any of its data is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..codes.operation import Operation
from ..codes.schemes import Scheme, make_scheme
from ..engine.layout import Axis, Holding, Layout
from ..engine.options import Options
from ..engine.shapes import Matrices, Shapes, convolution_shapes, product_shapes
from ..engine.tiling import Region, Sizes
from ..lazy import lazy
from ..numbers.embedding import Kind
from ..numbers.kinds import kind_of
from ..operands.operand import Operand
from ..operands.output import Output, declared_dtype
from ..operands.validation import admit_pair
from ..transports.base import Transport
from .cache import Kept
from .destination import Destination
from .group import Peers
from .parts import Description, Part, agree_on_layout, refuse_other_order
from .reading import Source

# Threads share one machine's cores, so a split gains them no time, and costs the encoding and the decoding.
_UNSPLIT = make_scheme("polynomial", (1, 1), 6)


def _is_plain_call(options: Options, transport: Transport) -> bool:
    return transport.size is None and not transport.is_remote and options.leaves_workers_open


@dataclass
class Setting:
    """A call's setting is equal on all masters, except that each has its own sources and destination."""

    operation: type[Operation]
    options: Options
    transport: Transport
    peers: Peers
    scheme: Scheme
    kind: Kind
    sources: tuple[Source, Source]
    destination: Destination
    #: Every master's, by rank.
    layouts: list[Layout]
    #: The whole result, by the positions of each axis's longest segment.
    whole: Region
    #: If a is a stored operand.
    kept: Kept | None = None

    @property
    def is_plain_call(self) -> bool:
        """Return whether the call runs on threads, and the caller asked for nothing that depends on how it runs."""
        return _is_plain_call(self.options, self.transport)

    @lazy
    def layout(self) -> Layout:
        return self.layouts[self.peers.rank]

    @lazy
    def terms(self) -> range:
        return self.sources[0].all_terms

    def sizes(self, region: Region) -> Sizes:
        """Return the sizes of a single job that computes a whole region."""
        return Sizes(len(region.stack), len(region.rows), len(self.terms), len(region.columns))

    def operation_for(self, tile: Region, terms: range) -> Operation:
        """The product of this master's band of a tile."""
        if self.operation.overlapping:
            left, right = (source.matrices.columns for source in self.sources)
            return self.operation((1, left), (1, right), self.scheme)
        if self.peers.count == 1:
            return self.operation((len(tile.rows), len(terms)), (len(terms), len(tile.columns)), self.scheme)
        layout = self.layout
        depth = layout.a.terms.whole().padded_count(terms, self.scheme.inner)
        width = layout.b.lines.whole().padded_count(tile.columns, self.scheme.n)
        return self.operation((layout.band.count(tile.rows), depth), (depth, width), self.scheme)


def settle(
    operation: type[Operation], a: Any, b: Any, options: Options, transport: Transport, peers: Peers, kept: Kept | None
) -> Setting:
    """Check everything that can be checked from shapes, types and keywords."""
    if operation.overlapping:
        left, right, shapes, layouts = _vectors(a, b, options, peers)
    elif peers.count > 1:
        left, right, shapes, layouts = _parts(a, b, options, peers, kept)
    else:
        left, right, shapes, layouts = _matrices(a, b, options)
    layout = layouts[peers.rank]
    columns = Axis.of(shapes.result.columns) if operation.overlapping else layout.b.lines.whole()
    scheme = (kept and kept.scheme) or _scheme(operation, shapes, layout, options, transport)
    kind = kind_for(left, right, options)
    sources = (
        Source(0, 2, left, shapes.a, layout.a, (scheme.m, scheme.inner)),
        Source(1, 2 if operation.overlapping else 1, right, shapes.b, layout.b, (scheme.n, scheme.inner)),
    )
    if kept is not None:
        sources[0].is_private = True
        sources[0].surveys = kept.surveys if kept.section_rows is None else None
    if options.checkpoint is not None and not hasattr(options.out, "__getitem__"):
        raise TypeError("with checkpoint=, finished tiles are read back from out=, so it must take slicing too")
    output = None if options.out is None else Output(options.out, shapes.result.shape, kind.dtype, (left, right))
    destination = Destination(shapes.result, layout.band, columns, kind, output)
    whole = Region(range(shapes.stack), range(layout.band.length), range(columns.length))
    return Setting(operation, options, transport, peers, scheme, kind, sources, destination, layouts, whole, kept)


def kind_for(left: Operand, right: Operand, options: Options) -> Kind:
    """The result has the type of `out`, unless `dtype` or a finite field decides."""
    dtype = options.dtype
    if dtype is None and options.out is not None and not (left.field_class or right.field_class):
        dtype = declared_dtype(options.out)
    return kind_of(
        left, right, modulus=options.modulus, precision=options.precision, dtype=dtype, nan_policy=options.nan_policy
    )


def _scheme(
    operation: type[Operation], shapes: Shapes, layout: Layout, options: Options, transport: Transport
) -> Scheme:
    if operation.overlapping:
        return options.scheme_for((shapes.a.columns, 1, shapes.b.columns), transport.size, overlapping=True)
    sizes = sum(layout.band.sizes), sum(layout.a.terms.sizes), sum(layout.b.lines.sizes)
    if _is_plain_call(options, transport):
        return _UNSPLIT
    return options.scheme_for(sizes, transport.size, masters=transport.masters)


def _whole_operand(name: str, data: Any) -> Any:
    """With one master, a part is all there is."""
    return data.admitted(name)[0] if isinstance(data, Part) else data


def _matrices(a: Any, b: Any, options: Options) -> tuple[Operand, Operand, Shapes, list[Layout]]:
    left, right = admit_pair(_whole_operand("a", a), _whole_operand("b", b))
    shapes = product_shapes(left.shape, right.shape).folded()
    return left, right, shapes, [Layout.alone(shapes.a.rows, shapes.a.columns, shapes.b.columns)]


def _vectors(a: Any, b: Any, options: Options, peers: Peers) -> tuple[Operand, Operand, Shapes, list[Layout]]:
    if peers.count > 1:
        raise ValueError("convolve needs a cluster with one master; leave out masters=")
    if options.checkpoint is not None:
        raise ValueError("a convolution is one job, and has no tiles to resume from; leave out checkpoint=")
    left, right = admit_pair(_whole_operand("a", a), _whole_operand("b", b), contracted=False)
    shapes = convolution_shapes(left.shape, right.shape)
    one_line = Axis.of(1)
    a_holding, b_holding = (Holding(one_line, Axis.of(vector.columns)) for vector in shapes[:2])
    return left, right, shapes, [Layout(a_holding, b_holding, one_line)]


def _parts(
    a: Any, b: Any, options: Options, peers: Peers, kept: Kept | None
) -> tuple[Operand, Operand, Shapes, list[Layout]]:
    for name, data in (("a", a), ("b", b)):
        if not isinstance(data, Part):
            raise TypeError(f"with several masters, {name} must be this master's part: pass cluster.part(its rows)")
    (left, left_axis), (right, right_axis) = a.admitted("a"), b.admitted("b")
    settings = {f"{name}=": value for name, value in options.shared().items()}
    settings["the stored operand"] = "none" if kept is None else f"that of call {kept.call}"
    settings["the result's type"] = kind_for(left, right, options).dtype.name  # out= has a say in it
    layouts = agree_on_layout(peers, Description.of(left, left_axis), Description.of(right, right_axis), settings)
    if left.labels and right.labels:
        refuse_other_order(peers, left, left_axis, right, right_axis)
    own = layouts[peers.rank]
    result = (own.band.sizes[peers.rank], *[sum(own.b.lines.sizes)] * (right.ndim - 1))
    has_columns = right.ndim == 2
    shapes = Shapes(
        Matrices(left.shape, ()),
        Matrices(right.shape, (), has_columns=has_columns),
        Matrices(result, (), has_columns=has_columns),
    )
    return left, right, shapes, layouts
