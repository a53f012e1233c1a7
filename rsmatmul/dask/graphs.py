"""Turn a window of a Dask array into something that any worker can read by itself.

Dask would compute a chunk once, wherever it likes, and then wait for that worker. So each window carries its own part
of the array's graph, and the worker that needs it runs that part. Only chunks that the cluster already holds are left
to Dask to fetch.
"""

from __future__ import annotations  # Early versions of Dask have no generic Future.

import bisect
import io
import itertools
import math
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import cloudpickle  # type: ignore[import-untyped]
import dask
import numpy as np
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Future

from ..arrays import Array, Shape, Slices, chunks_touched, relative, shape_of
from ..engine.problem import OperandSpec
from ..engine.regions import Window
from ..operands.dask_arrays import CHUNKS_IN_A_TASK, from_dask
from ..operands.entries import as_field_array, from_scalars
from ..operands.sliced import as_declared

#: A step gets the values of the futures that it depends on, by key.
FutureValues: TypeAlias = Mapping[Any, Any]


@dataclass(frozen=True)
class GraphWindow:
    spec: OperandSpec
    window: Window
    #: This is a pickled `_Chunks`. Running a graph may change it, as with random arrays, so each reading loads its own.
    pickled: bytes
    #: The graph depends on the futures with these keys.
    keys: tuple[Key, ...]

    def read(self, future_values: FutureValues) -> tuple[Array, Array]:
        chunks: _Chunks = _Unpickler(io.BytesIO(self.pickled)).load()
        chunks.graph |= {key: DataNode(key, future_values[key]) for key in self.keys}
        values = self.spec.matrices.read(chunks.read, self.spec.box(self.window), self.spec.dtype)
        return values, self.spec.line_digests(self.window, values)


class GraphOperand:
    """A graph operand is a Dask array as the client sees it: a graph, of which nothing is computed here."""

    def __init__(self, name: str, array: Any, client: Any) -> None:
        self._client, self._array = client, array.copy()  # Assignment changes a Dask array in place.
        self.operand = from_dask(name, array)
        self._graph = dict(array.__dask_graph__())
        self._edges = [list(itertools.accumulate(lengths, initial=0)) for lengths in array.chunks]
        self._is_persisted = any(isinstance(task, Future) for task in self._graph.values())

    def window(self, spec: OperandSpec, window: Window) -> tuple[GraphWindow, list[Future[Any]]]:
        box, operand = spec.box(window), self.operand
        own_windows = spec.matrices.own_windows(box) if box.entries else ()
        places = {key: place for slices in own_windows for key, place in self._chunks_in(slices)}
        graph, _ = cull(self._graph, list(places))  # type: ignore[no-untyped-call]
        pickler = _Pickler(file := io.BytesIO())
        pickler.dump(_Chunks(operand.name, graph, places, self._array.dtype, operand.dtype, operand.field_class))
        # Early versions of Dask leave only the key of a future that was passed to `map_blocks`.
        needed = {key for task in graph.values() if isinstance(task, Task) for key in task.dependencies}
        by_key_alone = needed - graph.keys() - pickler.futures.keys()
        futures: dict[Key, Future[Any]] = pickler.futures | {key: Future(key, self._client) for key in by_key_alone}
        return GraphWindow(spec, window, file.getvalue(), tuple(futures)), list(futures.values())

    def close(self) -> None:
        """Let go of the caller's futures now, and not when the garbage is next collected."""
        del self._array, self._graph, self.operand

    def _chunks_in(self, window: Slices) -> Iterator[tuple[Any, Slices]]:
        pairs = zip(self._edges, window, strict=True)
        by_axis = [range(bisect.bisect(edges, x.start) - 1, bisect.bisect_left(edges, x.stop)) for edges, x in pairs]
        for index in itertools.product(*by_axis):
            place = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self._edges, index, strict=True))
            yield (self._array.name, *index), place

    def reading_bytes(self, shape: Shape) -> int:
        """Return what a worker takes to read a window of this shape, beside it. Persisted chunks all come at once."""
        chunks = self.operand.chunks or ()
        fetched = chunks_touched(shape, chunks, self.operand.shape) if self._is_persisted else 0
        return (CHUNKS_IN_A_TASK + fetched) * math.prod(chunks) * self.operand.dtype.itemsize


@dataclass
class _Chunks:
    name: str
    graph: dict[Any, Any]
    places: dict[Any, Slices]
    declared: np.dtype[Any]
    dtype: np.dtype[Any]
    field_class: Any

    def read(self, window: Slices) -> Array:
        values = np.empty(shape_of(window), self.dtype)
        # A task copies each chunk to its place, so that Dask lets go of it before it makes the next.
        copies = {}
        for number, (key, place) in enumerate(self.places.items()):
            pairs = zip(place, window, strict=True)
            common = tuple(slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in pairs)
            if min(shape_of(common)) > 0:
                name, target = ("rsmatmul-copy", number), values[relative(common, window)]
                copies[name] = Task(name, partial(self._copy, place, common, target), TaskRef(key))
        graph, _ = cull(self.graph | copies, list(copies))  # type: ignore[no-untyped-call]
        dask.get(graph, list(copies))  # type: ignore[attr-defined]
        return values

    def _copy(self, place: Slices, common: Slices, target: Array, chunk: Any) -> None:
        if type(chunk) is np.ndarray:  # Dask drops the class of an array that it moves.
            chunk = as_field_array(chunk, self.field_class)
        part = as_declared(self.name, chunk, shape_of(place), self.declared, self.field_class)[relative(common, place)]
        if self.dtype == object and (part := from_scalars(self.name, part)).dtype != object:
            raise TypeError(f"{self.name} has the type object but holds floats; convert it with .astype({part.dtype})")
        target[...] = part


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """This pickler finds the futures in a graph, however deep they lie, and leaves their keys in their places."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.futures: dict[Key, Future[Any]] = {}

    def persistent_id(self, thing: object) -> object:
        if not isinstance(thing, Future):
            return None
        self.futures[thing.key] = thing
        return thing.key


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, key: Any) -> TaskRef:
        return TaskRef(key)
