"""A window of a Dask array, as something that any worker can read by itself.

Dask would compute a chunk once, wherever it likes, and then wait for that worker. So each window
carries its own part of the array's graph, and the worker that needs it runs that part. Only chunks
that the cluster already holds are left to Dask to fetch.
"""

from __future__ import annotations

import bisect
import io
import itertools
import math
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Future

from .. import arrays
from ..codes.encoding import Side
from ..engine.layout import Axis, Holding
from ..engine.shapes import Matrices
from ..engine.tiling import Region
from ..field.elementwise import Array
from ..master.reading import Source
from ..operands.dask_arrays import CHUNKS_IN_A_TASK, from_dask
from ..operands.entries import from_scalars
from ..operands.operand import Operand
from ..operands.operand import Source as Store
from ..operands.sliced import as_declared

#: The values of the futures that a task depends on, by key.
Held = Mapping[Any, Any]


@dataclass(frozen=True)
class Window:
    """Some terms of some lines of an operand."""

    side: Side
    matrices: Matrices
    stack: range
    lines: range
    terms: range
    #: A pickled `_Chunks`. Running a graph may change it, as with random arrays, so each reading loads its own.
    pickled: bytes

    def source(self, held: Held) -> Source:
        """The operand, of which only this window can be read."""
        chunks: _Chunks = _Unpickler(io.BytesIO(self.pickled)).load()
        chunks.graph |= {key: DataNode(key, value) for key, value in held.items()}
        operand = Operand(chunks.name, chunks, self.matrices.shape, chunks.dtype)
        holding = Holding(Axis.of(self.lines.stop), Axis.of(self.terms.stop))
        return Source(self.side, 2 - self.side, operand, self.matrices, holding, (1, 1))


class Input:
    """An operand as the client sees it: a graph, of which nothing is computed here."""

    def __init__(self, side: Side, array: Any) -> None:
        self.side = side
        self._array = array.copy()  # assignment changes a Dask array in place
        self.operand = from_dask("ab"[side], array)
        self._graph = dict(array.__dask_graph__())
        self._edges = [list(itertools.accumulate(lengths, initial=0)) for lengths in array.chunks]
        self._is_held = any(isinstance(task, Future) for task in self._graph.values())

    def window(self, matrices: Matrices, stack: range, lines: range, terms: range) -> tuple[Window, list[Key]]:
        """A window, and the keys of the futures that reading it takes."""
        box = Region(stack, terms, lines) if self.side else Region(stack, lines, terms)
        spans = [window for _, window in matrices.windows(box)] if box.entries else []
        places = {key: place for window in spans for key, place in self._chunks_in(window)}
        graph, _ = cull(self._graph, list(places))  # type: ignore[no-untyped-call]
        operand = self.operand
        chunks = _Chunks(operand.name, graph, places, self._array.dtype, operand.dtype, operand.field_class)
        pickler = _Pickler(file := io.BytesIO())
        pickler.dump(chunks)
        return Window(self.side, matrices, stack, lines, terms, file.getvalue()), list(pickler.keys)

    def close(self) -> None:
        """Let go of the caller's futures now, and not when the garbage is next collected."""
        del self._array, self._graph, self.operand

    def _chunks_in(self, window: arrays.Window) -> Iterator[tuple[Any, arrays.Window]]:
        """The key of each chunk that a window meets, and that chunk's place in the array."""
        by_axis = [
            range(bisect.bisect_right(edges, span.start) - 1, bisect.bisect_left(edges, span.stop))
            for edges, span in zip(self._edges, window, strict=True)
        ]
        for index in itertools.product(*by_axis):
            place = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self._edges, index, strict=True))
            yield (self._array.name, *index), place

    def reading_bytes(self, shape: arrays.Shape) -> int:
        """What a worker takes to read a window of this shape, beside the window. Held chunks all come at once."""
        chunks = self.operand.chunks or ()
        fetched = arrays.chunks_touched(shape, chunks, self.operand.shape) if self._is_held else 0
        return (CHUNKS_IN_A_TASK + fetched) * math.prod(chunks) * self.operand.dtype.itemsize


@dataclass
class _Chunks(Store):
    """Some chunks of an array, and the graph that makes them."""

    name: str
    graph: dict[Any, Any]
    places: dict[Any, arrays.Window]
    stored_type: np.dtype[Any]
    dtype: np.dtype[Any]
    field_class: Any

    def read(self, window: arrays.Window) -> Array:
        values = np.empty(arrays.shape_of(window), self.dtype)
        # A task copies each chunk to its place, so that Dask lets go of it before it makes the next.
        copies = {}
        for number, (key, place) in enumerate(self.places.items()):
            pairs = zip(place, window, strict=True)
            common = tuple(slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in pairs)
            if min(arrays.shape_of(common)) > 0:
                target = values[arrays.relative(common, window)]
                name = "rsmatmul-copy", number
                copies[name] = Task(name, partial(self._copy, place, common, target), TaskRef(key))
        graph, _ = cull(self.graph | copies, list(copies))  # type: ignore[no-untyped-call]
        get_sync(graph, list(copies))
        return values

    def _copy(self, place: arrays.Window, common: arrays.Window, target: Array, chunk: Any) -> None:
        if self.field_class is not None and type(chunk) is np.ndarray:  # Dask drops the class of an array that it moves
            chunk = self.field_class(chunk, dtype=chunk.dtype, copy=False)
        whole = as_declared(self.name, chunk, arrays.shape_of(place), self.stored_type, self.field_class)
        part = whole[arrays.relative(common, place)]
        if self.dtype == object and (part := from_scalars(self.name, part)).dtype != object:
            raise TypeError(f"{self.name} has the type object but holds floats; convert it with .astype({part.dtype})")
        target[...] = part

    def reading_bytes(self, shape: arrays.Shape) -> int:
        return 0  # `Input.reading_bytes` has counted them

    def holders(self) -> tuple[()]:
        return ()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Finds the futures in a graph, however deep they lie, and leaves their keys in their places."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.keys: set[Key] = set()

    def persistent_id(self, thing: object) -> object:
        if not isinstance(thing, Future):
            return None
        self.keys.add(thing.key)
        return thing.key


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, key: Any) -> TaskRef:
        return TaskRef(key)
