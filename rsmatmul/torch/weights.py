"""Keeping weights as stored operands, within a budget."""

from __future__ import annotations

import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..api.calls import matmul
from ..api.clusters import transport_for
from ..api.keywords import RunKeywords, StoreKeywords
from ..api.stored import StoredOperand
from ..arrays import Array
from ..runtime import floating

#: This refers to the storage of a parameter.
Origin: TypeAlias = weakref.ref[Any]

# A weight's copy and its residues usually take less than this many times its own bytes.
_USUAL_GROWTH = 6


@dataclass
class _Kept:
    values: Array
    stored: StoredOperand
    used_by: weakref.ref[Weights]


class Weights:
    """A cluster holds a block's weights until that ends. Without one, they are kept for as long as their parameters."""

    _of_process = weakref.WeakKeyDictionary[Any, dict[Hashable, _Kept]]()

    def __init__(self, budget: int, cluster: Any, device: str | None) -> None:
        self._budget, self._is_local = budget, cluster is None and device is None
        self._open_transport = partial(transport_for, cluster, device)
        self._tables = self._of_process if self._is_local else weakref.WeakKeyDictionary()

    def times(self, origin: Origin, place: Hashable, weight: Array, x: Array, keywords: dict[str, Any]) -> Array:
        table = {} if (storage := origin()) is None else self._tables.setdefault(storage, {})
        to_store: Any = {name: keywords[name] for name in StoreKeywords.__annotations__ if name in keywords}
        kept = table.get(key := (place, weight.shape, weight.strides, weight.dtype, repr(to_store)))
        # PyTorch counts no change that is made through `.data` or NumPy, so the values themselves are compared.
        with floating.default_environment():
            if kept and not np.array_equal(kept.values, weight):
                table.pop(key, kept := None)
        if kept is None and storage is not None and self._has_room(_USUAL_GROWTH * weight.nbytes):
            stored = StoredOperand(self._open_transport, values := weight.copy("K"), to_store, is_private=True)
            table[key] = kept = _Kept(values, stored, weakref.ref(self))
        if kept is None:
            product: Array = matmul(weight, x, **keywords)
            return product
        kept.used_by, size = weakref.ref(self), kept.stored._held_bytes()
        product = kept.stored.matmul(x, **{n: keywords[n] for n in RunKeywords.__annotations__ if n in keywords})
        if kept.stored._held_bytes() > size and not self._has_room(0):  # A wider x has added primes.
            table.pop(key, None)
        return product

    def _has_room(self, size: int) -> bool:
        """Make room at the cost of ended blocks. A model would never find its weights if they displaced each other."""
        tables = [self._tables.get(storage(), {}) for storage in self._tables.keyrefs() if storage() is not None]
        entries = [(table, key, kept) for table in tables for key, kept in table.copy().items()]
        excess = sum(kept.stored._held_bytes() for _, _, kept in entries) + size - self._budget
        for table, key, kept in entries:
            if excess > 0 and kept.used_by() is None:
                excess -= table.pop(key, kept).stored._held_bytes()
        return excess <= 0

    def release(self) -> None:
        for table in [] if self._is_local else list(self._tables.values()):
            for kept in table.values():
                kept.stored.release()
