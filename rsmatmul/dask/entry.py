from __future__ import annotations  # Early versions of Dask have no generic Future.

import math
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Literal, Unpack, overload

import dask.array
import distributed
import numpy as np
from numpy.typing import DTypeLike

from ..adversary import parse_inject
from ..api.keywords import Keywords, StoreKeywords, refuse_unknown
from ..display.progress import progress_callback
from ..engine.layout import Layout
from ..engine.options import Options
from ..engine.problem import Arrangement, Problem, kind_for
from ..engine.regions import Region
from ..engine.shapes import product_shapes
from ..engine.statistics import Statistics
from ..operands.entries import as_field_array
from ..report import Progress, Report
from ..runtime import floating, scratch
from ..runtime.installation import warn_of_build_failure
from ..transports.dask_cluster import WorkerRequest, check_client
from .call import ClusterCall, scheme_for
from .connection import Connection
from .driver import ClusterDriver
from .graphs import GraphOperand
from .pool import WorkerPool
from .preparation import as_dask_arrays, readable_anywhere

DEFAULT_RETRIES = 2
# Three workers get past a fault.
_WORKERS_TO_ASK_FOR = 3

_ALWAYS_CHECKED = "every result is checked against the operands, and nothing is decoded from wrong ones"
_NO_SECRETS = "Dask's workers read the operands themselves, so nothing can be hidden from them; use a RemoteCluster"
_REFUSED = {
    "cluster": "pass the Dask client as client=",
    "device": "Dask's workers multiply on their CPUs",
    "out": "the result stays on the cluster; write it with dask.array.store or to_zarr",
    "checkpoint": "the result stays on the cluster; rsmatmul.matmul can resume a product in out=",
    "audit": "a spare share is computed only when it is needed",
    **dict.fromkeys(("verify", "faults", "decoder"), _ALWAYS_CHECKED),
    **dict.fromkeys(("secret", "colluders"), _NO_SECRETS),
}


class DaskKeywords(StoreKeywords, total=False):
    dtype: DTypeLike | None
    retries: int
    timeout: float | None
    inject: Mapping[int, Any] | None
    progress: Callable[[Progress], object] | bool | None


@overload
def matmul(
    a: Any, b: Any, client: Any = None, *, return_report: Literal[False] = False, **keywords: Unpack[DaskKeywords]
) -> Any: ...
@overload
def matmul(
    a: Any, b: Any, client: Any = None, *, return_report: Literal[True], **keywords: Unpack[DaskKeywords]
) -> tuple[Any, Report]: ...
def matmul(a: Any, b: Any, client: Any = None, *, return_report: bool = False, **keywords: Unpack[DaskKeywords]) -> Any:
    """Compute the exact product of two Dask arrays, with every step on the cluster and checked by another worker.

    Args:
        a: A Dask array of a vector, a matrix or a stack of matrices. One operand may be any that `matmul` takes.
        b: The right operand, of the same forms.
        client: A `distributed.Client`. The default is the current one.
        return_report: Return the `Report` too.
        keywords: `rsmatmul.matmul`'s modulus, split, scheme, inner, precision, dtype, nan_policy, timeout, inject and
            progress, and three with a meaning of their own. `workers` is the most Dask workers to use at one time, and
            the number of shares of a job. `retries` is 2 by default. `memory` is the most that each worker allocates
            beside the result.

    Returns:
        A Dask array that the cluster holds, with the same bits as `rsmatmul.matmul` gives. With `return_report`, a pair
        of that and the report.

    Raises:
        DecodingError: The workers' results do not establish the answer.
        ValueError, TypeError: There is no running client, or an operand or a keyword is not valid.
        OverflowError, MemoryError: These have the same causes as in `rsmatmul.matmul`.

    Examples:
        >>> import dask.array as da, rsmatmul.dask
        >>> a = da.from_array([[1, 2], [3, 4]])
        >>> rsmatmul.dask.matmul(a, a, client).compute().tolist()
        [[7, 10], [15, 22]]
    """
    options, statistics = _options(keywords), Statistics()
    deadline = statistics.began + (options.timeout or math.inf)
    warn_of_build_failure()
    with ExitStack() as stack:
        with floating.default_environment(subnormals=False):
            a, b = as_dask_arrays(a, b)
            client = _running(client)
            a, b = readable_anywhere("a", a, client, deadline), readable_anywhere("b", b, client, deadline)
            left = stack.enter_context(closing(GraphOperand("a", a, client)))
            right = stack.enter_context(closing(GraphOperand("b", b, client)))
        shapes = product_shapes(left.operand.shape, right.operand.shape)
        kind = kind_for(left.operand.form, right.operand.form, options)
        request = stack.enter_context(closing(WorkerRequest(client)))
        if request.is_needed(len(client.nthreads())):
            wanted = options.workers or _WORKERS_TO_ASK_FOR
            request.wait(wanted, min(wanted, 2), deadline)  # A second worker checks the first.
        connection = stack.enter_context(closing(Connection(client)))
        progress = stack.enter_context(progress_callback(options.progress))
        pool = stack.enter_context(closing(WorkerPool(connection, statistics, options)))

        arrangement = Arrangement((left.operand.form, right.operand.form), shapes, (Layout.of_one_master(shapes),))
        problem = Problem.of(scheme_for(options, shapes, pool.size), kind, arrangement)
        call = ClusterCall(problem, options, pool, (left, right), parse_inject(options.inject, pool.size))
        driver = ClusterDriver(call, progress and floating.in_current_environment(progress))
        with floating.default_environment(subnormals=kind.dtype.kind in "fc"), scratch.limited(options.memory):
            tiles, report = driver.run()
    product = _assembled(problem, tiles)
    return (product, report) if return_report else product


def _options(keywords: Mapping[str, Any]) -> Options:
    refuse_unknown("matmul", keywords, Keywords)
    for name in keywords.keys() & _REFUSED.keys():
        default, given = getattr(Options, name, None), keywords[name]
        stands_for_default = given is None and isinstance(default, bool)
        if not (stands_for_default or (type(given) is type(default) and given == default)):
            raise TypeError(f"rsmatmul.dask.matmul does not take {name}=: {_REFUSED[name]}")
    taken = {name: value for name, value in keywords.items() if name not in _REFUSED}
    return Options(retries=taken.pop("retries", DEFAULT_RETRIES), **taken).checked()


def _running(client: Any) -> Any:
    try:
        client = distributed.get_client() if client is None else client
    except ValueError:
        raise ValueError("there is no current Dask client; make a distributed.Client, or pass client=") from None
    if not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a distributed.Client, not a {type(client).__name__}")
    check_client(client)
    return client


def _assembled(problem: Problem, tiles: Mapping[Region, distributed.Future[Any]]) -> Any:
    shape, kind, name = problem.result.shape, problem.kind, f"rsmatmul-{uuid.uuid4().hex}"
    if not tiles:
        graph: dict[Any, Any] = {(name, *[0] * len(shape)): np.zeros(shape, kind.dtype)}
        chunks = [(length,) for length in shape]
    else:
        places = [place for tile in tiles for place in problem.result.own_windows(tile)]
        stops = [sorted({span.stop for span in spans}) for spans in zip(*places, strict=True)]
        chunks = [tuple(np.diff(along, prepend=0).tolist()) for along in stops]
        indices = np.ndindex(*map(len, chunks))  # The tiles come in the order of the chunks.
        graph = {(name, *index): future for index, future in zip(indices, tiles.values(), strict=True)}
    plain = dask.array.Array(graph, name, tuple(chunks), kind.dtype)  # type: ignore[no-untyped-call]
    if kind.field_class is None:
        return plain.astype(kind.result_type)  # type: ignore[no-untyped-call]
    # Dask drops the class of an array that it moves, so each chunk gets it where it is used.
    in_field = partial(as_field_array, field_class=kind.field_class)
    return plain.map_blocks(in_field, meta=in_field(np.zeros((0,) * len(shape), kind.dtype)), name=f"{name}-field")
