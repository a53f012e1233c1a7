"""Whether writing to one object would change another, because they share memory or a part of a file."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Array
from .stores.base import Location
from .stores.lookup import stores_under

# Whether two strided arrays share an entry is NP-complete. Past this many steps we take it that they do.
MOST_STEPS = 100_000


class Storage:
    """All the objects, memory and parts of files that writing to a target may change, as far as can be seen."""

    def __init__(self, target: Any) -> None:
        self._objects: list[Any] = []
        self._memories: list[Array] = []
        self.places: list[Location] = []
        for store in stores_under([target]):
            self._objects.append(store.data)
            self._memories += [] if store.memory is None else [store.memory]
            self.places += store.places()

    def overlaps(self, holders: Iterable[Any]) -> bool:
        """Return whether this storage is shared with any of the holders, or with a store that is found beneath one."""
        for store in stores_under(holders):
            if any(store.data is thing for thing in self._objects):
                return True
            if store.memory is not None and any(_share_entries(store.memory, own) for own in self._memories):
                return True
            if self.places and any(_meet(place, own) for place in list(store.places()) for own in self.places):
                return True
        return False


def _meet(x: Location, y: Location) -> bool:
    """Two places in one container are taken to meet, unless a detail that both have tells them apart."""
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
