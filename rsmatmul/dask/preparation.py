"""Turn whatever `dask.array`'s own `@` takes into arrays whose windows any worker can read by itself."""

import math
import time
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed
from distributed import Future, futures_of

from ..errors import NotEnoughResults
from ..operands.adapters.lookup import refuse_unreadable
from ..operands.dask_arrays import refuse_query_planning
from ..operands.labels import labels_of, orders
from ..operands.libraries import is_dask_table, is_xarray
from ..operands.operand import AxisLabels, Labels
from ..operands.validation import as_operand
from ..runtime.silence import Silence

# The client looks this often at whether Dask has finished.
_POLL_SECONDS = 0.01


def as_dask_arrays(a: Any, b: Any) -> tuple[Any, Any]:
    """Return both operands as Dask arrays. One of them may be anything that `rsmatmul.matmul` takes."""
    if not isinstance(_unwrapped(a), dask.array.Array) and not isinstance(_unwrapped(b), dask.array.Array):
        raise TypeError(
            f"a must be a Dask array, or else b, but they are a {type(a).__name__} and a {type(b).__name__}; "
            "use dask.array.from_array, or rsmatmul.matmul(a, b, cluster=client)"
        )
    for name, data in (("a", a), ("b", b)):
        refuse_query_planning(name, _unwrapped(data))
    (left, a_labels), (right, b_labels) = _as_dask_array("a", a), _as_dask_array("b", b)
    if a_labels and b_labels:
        # The index of a Dask table is computed only if it labels the terms.
        a_labels = (_index_of(a),) if is_dask_table(a) and a.ndim == 1 else a_labels
        b_labels = (_index_of(b), *b_labels[1:]) if is_dask_table(b) else b_labels
        for axis, (order, _) in orders((left.ndim, right.ndim), [("a", a_labels), ("b", b_labels)]).items():
            known = b.to_dask_array(lengths=True) if is_dask_table(b) else right
            right = dask.array.take(known, order, axis)
    return left, right


def _index_of(table: Any) -> AxisLabels:
    return AxisLabels(keys := table.index.compute(), keys.name)


def _unwrapped(data: Any) -> Any:
    if is_dask_table(data):
        return data.to_dask_array()
    return data.data if is_xarray(data) and data.chunks is not None else data


def _as_dask_array(name: str, data: Any) -> tuple[Any, Labels | None]:
    """Return an operand as a Dask array, and its labels, but for those of a Dask table's rows."""
    if isinstance(array := _unwrapped(data), dask.array.Array):
        refuse_unreadable(name, array)
        if is_dask_table(data):
            return array, (AxisLabels(), AxisLabels(data.columns)) if data.ndim == 2 else (AxisLabels(),)
        return array, labels_of(data)
    operand = as_operand(name, data)
    values = operand.read_all() if operand.field_class is None else operand.field_class(operand.read_all())
    # Dask cannot choose chunks for Python integers, whose size it does not know.
    chunks = -1 if values.dtype == object else "auto"
    array = dask.array.from_array(values, chunks, name=False, asarray=False, meta=values)  # type: ignore[no-untyped-call]
    return array, operand.labels


def readable_anywhere(name: str, array: Any, client: Any, deadline: float) -> Any:
    """Return an array with known chunks, of which Dask has computed whatever only its scheduler can run."""
    if _needs_the_scheduler(array):
        array = client.persist(array, optimize_graph=False)  # Fusing tasks would drop their annotations.
        _wait(name, futures_of(array), deadline)
    return _with_known_chunks(name, array, client, deadline) if any(map(math.isnan, array.shape)) else array


def _needs_the_scheduler(array: Any) -> bool:
    """Tell whether a graph has tasks that only some workers may run, or that communicate, as in a P2P rechunk."""
    graph = array.__dask_graph__()
    annotations = [layer.annotations or {} for layer in getattr(graph, "layers", {}).values()]
    kinds = {kind for kind in map(type, dict(graph).values()) if not issubclass(kind, Future)}
    is_restricted = any("workers" in given or "resources" in given for given in annotations)
    return is_restricted or any(kind.__module__.startswith("distributed.") for kind in kinds)


def _with_known_chunks(name: str, array: Any, client: Any, deadline: float) -> Any:
    """Return an array with the lengths of its chunks, which the chunks along its edges tell."""
    blocks = array.to_delayed(optimize_graph=False)
    edges = [np.moveaxis(blocks, axis, 0).reshape(count, -1)[:, 0] for axis, count in enumerate(blocks.shape)]
    shapes = client.compute(delayed([[delayed(np.shape)(block) for block in edge] for edge in edges]))
    _wait(name, [shapes], deadline)
    chunks = tuple(tuple(shape[axis] for shape in edge) for axis, edge in enumerate(shapes.result()))
    return dask.array.Array(array.dask, array.name, chunks, meta=array._meta)  # type: ignore[no-untyped-call]


def _wait(name: str, futures: Sequence[Any], deadline: float) -> None:
    silence = Silence()
    for future in futures:
        silence.end()
        while not future.done():
            silence.log_if_long(lambda: f"Dask to compute {name}")
            if time.monotonic() > deadline:
                remedy = "add workers or allow more time"
                raise NotEnoughResults(f"Dask did not compute {name} within the timeout; {remedy}")
            time.sleep(_POLL_SECONDS)
        if future.status == "error":
            raise future.exception()
