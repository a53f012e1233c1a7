"""One cache, bounded in bytes, for all that is worked out from shapes, primes and schemes.

`functools.lru_cache` counts entries, so it serves only where neither a key nor a value can grow with the input.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_ABSENT = object()
_SCALARS = int, float, str, range
# A long sequence is weighed by so many of its items.
_SAMPLE = 8


class _Cache:
    """A full cache starts anew. So it needs no lock, which a fork or a signal handler could leave held."""

    def __init__(self) -> None:
        self.limit = 32 << 20
        self.entries: dict[Hashable, Any] = {}
        self._bytes = 0

    def keep(self, key: Hashable, value: object) -> None:
        # An object may later keep what it works out about itself, for which the factor leaves room.
        size = 2 * _footprint((key, value), set())
        if size <= self.limit:
            if self._bytes + size > self.limit:
                self.clear()
            self._bytes += size
            self.entries[key] = value

    def clear(self) -> None:
        self.entries, self._bytes = {}, 0


cache = _Cache()


def cached(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the values of a function of hashable arguments, as far as they fit."""

    @functools.wraps(function)
    def look_up(*arguments: P.args, **keywords: P.kwargs) -> T:
        key = (function, arguments, *keywords.items()) if keywords else (function, arguments)
        value: T = cache.entries.get(key, _ABSENT)
        if value is _ABSENT:
            cache.keep(key, value := function(*arguments, **keywords))
        return value

    return look_up


def _footprint(thing: Any, seen: set[int]) -> int:
    """Estimate the bytes that an object keeps alive, leaving out classes and functions."""
    if isinstance(thing, _SCALARS):
        return sys.getsizeof(thing)
    if thing is None or callable(thing) or id(thing) in seen:
        return 0
    seen.add(id(thing))
    size = sys.getsizeof(thing)
    if isinstance(thing, np.ndarray):
        return size + _footprint(thing.base, seen)
    if isinstance(thing, tuple | list):
        items = thing
    elif isinstance(thing, dict):
        items = [*thing, *thing.values()]
    else:
        items = [*(thing if isinstance(thing, set | frozenset) else getattr(thing, "__dict__", {}).values())]
    step = len(items) // _SAMPLE if len(items) > _SAMPLE**2 else 1
    for item in items[::step]:
        size += step * _footprint(item, seen)
    return size
