"""This module sets up a call on a master, and checks all that can be checked from shapes, types and keywords."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..arrays import Shape
from ..caching import cached
from ..codes.operation import Operation
from ..codes.schemes import make_scheme
from ..engine.layout import Layout
from ..engine.options import Options
from ..engine.problem import Problem, kind_for
from ..engine.shapes import Shapes
from ..operands.labels import refuse_other_order_of_out
from ..operands.operand import Operand
from ..operands.output import Output
from ..operands.overlap import Provenance
from ..operands.validation import as_operands
from ..transports.interface import Session, Transport
from .cache import ShareCache
from .destination import Destination
from .group import MasterGroup
from .parts import Part, agree_on_parts
from .reading import Reader

# Threads share one machine's cores, so a split gains them no time, and costs the encoding and the decoding.
_UNSPLIT = make_scheme("polynomial", (1, 1), 6)


class Context(NamedTuple):
    """A call's context is its way to the workers and to the other masters."""

    transport: Transport
    session: Session
    group: MasterGroup


@dataclass
class Call:
    """A call is a problem, with the data and the workers that one master has for it."""

    problem: Problem
    options: Options
    context: Context
    readers: tuple[Reader, Reader]
    destination: Destination
    adversaries: dict[int, tuple[object, ...]]
    #: This is set if a is a stored operand.
    cache: ShareCache | None
    #: A default call runs on threads, and its caller asked for nothing that depends on how it runs.
    is_default: bool


def make_call(
    operation: type[Operation], a: Any, b: Any, options: Options, context: Context, cache: ShareCache | None
) -> Call:
    """Validate the operands, and choose the scheme and the kind of number. No data is read."""
    group = context.group
    if operation.is_convolution and group.others:
        raise ValueError("convolve needs a cluster with one master; leave out masters=")
    if operation.is_convolution and options.checkpoint is not None:
        raise ValueError("a convolution is one job, and has no tiles to resume from; leave out checkpoint=")
    if group.others:
        operands, shapes, layouts = agree_on_parts(group, a, b, options, cache)
    else:
        operands = as_operands(_whole("a", a), _whole("b", b), contracted=not operation.is_convolution)
        shapes, layouts = _shapes_on_one_master(operation, operands[0].shape, operands[1].shape)
        if options.out is not None and not operation.is_convolution:
            refuse_other_order_of_out(options.out, *operands)

    if options.secret in ("a", "b") and _shares_a_secret(operands, options, group, cache):
        try:
            call = _call(operation, operands, shapes, layouts, replace(options, secret="both"), context, cache)
        except ValueError as error:
            why = f"a and b share their storage, so secret={options.secret!r} must hide both, but"
            raise ValueError(f"{why} {error}") from None
        return replace(call, options=options)
    return _call(operation, operands, shapes, layouts, options, context, cache)


def _shares_a_secret(
    operands: tuple[Operand, Operand], options: Options, group: MasterGroup, cache: ShareCache | None
) -> bool:
    """Tell whether the operand that is no secret has entries of the other. A stored operand cannot allow for that."""
    provenance = Provenance(operands[0]) if cache is None else cache.secret_provenance
    is_shared = any(group.allgather(provenance is not None and provenance.is_shared_by(operands[1])))
    if is_shared and cache is not None:
        raise ValueError(
            f"b shares its storage with the matrix that was stored with secret={options.secret!r}, and would go to the "
            "workers in the clear; store that with secret='both'"
        )
    return is_shared


def _call(
    operation: type[Operation],
    operands: tuple[Operand, Operand],
    shapes: Shapes,
    layouts: tuple[Layout, ...],
    options: Options,
    context: Context,
    cache: ShareCache | None,
) -> Call:
    transport, _, group = context
    is_default = transport.size is None and not transport.is_remote and options.leaves_workers_open
    if cache is not None and cache.scheme is not None:
        scheme = cache.scheme
    elif operation.is_convolution:
        scheme = options.scheme_for((shapes.a.columns, 1, shapes.b.columns), transport.size, is_convolution=True)
    elif is_default:
        scheme = _UNSPLIT
    else:
        layout = layouts[group.rank]
        sizes = sum(layout.band.sizes), sum(layout.a.terms.sizes), sum(layout.b.lines.sizes)
        scheme = options.scheme_for(sizes, transport.size, masters=group.size)
    forms = operands[0].form, operands[1].form
    problem = Problem.of(operation, scheme, kind_for(*operands, options), forms, shapes, layouts, group.rank)

    readers = Reader(problem, 0, operands[0]), Reader(problem, 1, operands[1])
    if cache is not None:
        readers[0].is_private = True
        readers[0].cached_surveys = cache.summaries
    if options.checkpoint is not None and not hasattr(options.out, "__getitem__"):
        raise TypeError("with checkpoint=, finished tiles are read back from out=, so it must take slicing too")
    output = None
    if options.out is not None:
        # Whether out= loses a value follows from the secret, so it must not decide which tasks are sent.
        output = Output(options.out, shapes.result.shape, problem.kind.result_type, operands, not scheme.is_secret)
    destination = Destination(problem, output)

    options.rule.check(scheme)
    adversaries = options.adversaries(scheme)
    transport.check(scheme.workers, [(worker, one) for worker, given in adversaries.items() for one in given])
    return Call(problem, options, context, readers, destination, adversaries, cache, is_default)


@cached
def _shapes_on_one_master(operation: type[Operation], a: Shape, b: Shape) -> tuple[Shapes, tuple[Layout, ...]]:
    shapes = Shapes.of(operation, a, b).folded()
    return shapes, (Layout.of_one_master(shapes, operation.is_convolution),)


def _whole(name: str, data: Any) -> Any:
    """Unwrap a part, which is the whole operand when there is one master."""
    return data.validated(name)[0] if isinstance(data, Part) else data
