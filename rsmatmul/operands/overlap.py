"""Tell whether writing to one object would change another, since they share memory or part of a file."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ..arrays import Array
from .adapters.adapter import Location
from .adapters.lookup import adapters_under
from .libraries import is_dask_array, is_xarray
from .operand import Operand

# Whether two strided arrays share an entry is NP-complete. Past this many steps we take it that they do.
MOST_STEPS = 100_000


class Storage:
    """A target's storage is all the objects, memory and parts of files that a write to it is seen to reach."""

    def __init__(self, target: Any) -> None:
        self._objects: list[Any] = []
        self._memories: list[Array] = []
        self.locations: list[Location] = []
        for adapter in adapters_under([target]):
            self._objects.append(adapter.data)
            self._memories += [] if adapter.memory is None else [adapter.memory]
            self.locations += adapter.locations()

    def overlaps(self, holders: Iterable[Any]) -> bool:
        for adapter in adapters_under(holders):
            if any(adapter.data is thing for thing in self._objects):
                return True
            if adapter.memory is not None and any(_share_entries(adapter.memory, own) for own in self._memories):
                return True
            if self.locations and any(_meet(x, own) for x in list(adapter.locations()) for own in self.locations):
                return True
        return False


class Provenance(Storage):
    """A provenance tells whether another operand has entries in the same place as this one. It reads no entry."""

    def __init__(self, operand: Operand) -> None:
        super().__init__(operand.holders())
        self._origin = operand.origin

    def is_shared_by(self, other: Operand) -> bool:
        return bool(_identities(self._origin) & _identities(other.origin)) or self.overlaps(other.holders())


def _identities(origin: Any) -> set[Hashable]:
    """Return what stands for the entries of an object that has no memory of its own: its rows, or its tasks."""
    if is_xarray(origin) and origin.chunks:
        origin = origin.data
    if is_dask_array(origin):
        return set(origin.__dask_graph__())
    rows = origin if isinstance(origin, list | tuple) else ()
    return {id(thing) for thing in (origin, *rows) if hasattr(thing, "__len__") or hasattr(thing, "shape")}


def _meet(x: Location, y: Location) -> bool:
    """Two locations in one container may meet, unless a detail that both have tells them apart."""
    if x.container != y.container:
        return False
    if x.offsets is not None and y.offsets is not None:
        return _share_entries(x.offsets, y.offsets)
    if x.bounds and y.bounds and x.address == y.address:
        return all(max(p.start, q.start) < min(p.stop, q.stop) for p, q in zip(x.bounds, y.bounds, strict=False))
    if x.address is not None and y.address is not None:
        return x.address == y.address
    return x.name is None or y.name is None or x.name == y.name


def _share_entries(x: Array, y: Array) -> bool:
    try:
        return bool(np.shares_memory(x, y, max_work=MOST_STEPS))  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True
