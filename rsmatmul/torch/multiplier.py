"""Multiplying two tensors, of which one may be a weight: a parameter, or what the block has made of those alone."""

import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api.calls import matmul
from ..api.clusters import transport_for
from ..api.keywords import RunKeywords, StoreKeywords
from ..api.stored import StoredOperand
from ..arrays import Array
from ..float_formats import WIDENED_BFLOAT16
from ..master.stored import Expected
from ..runtime import floating

_WIDENED = {torch.bfloat16: WIDENED_BFLOAT16, torch.float16: np.dtype(np.float16)}


@dataclass
class _Kept:
    values: Array
    stored: StoredOperand
    watch: object  # This weak reference drops the entry with its parameter.
    user: "weakref.ref[Multiplier]"


_kept_without_cluster: dict[Hashable, _Kept] = {}


class Multiplier:
    def __init__(self, keywords: dict[str, Any], budget: int | None) -> None:
        self._keywords, self._budget, self._place = keywords, budget or 0, (keywords["cluster"], keywords["device"])
        self._kept = _kept_without_cluster if self._place == (None, None) and budget is not None else {}
        self._make_room(0)
        self._origins = weakref.WeakKeyDictionary[Any, Any]()  # A weight's storage refers weakly to its parameter's.

    def origin(self, tensors: list[Tensor]) -> Any:
        """Return the origin of the first tensor if all are weights, and else None."""
        for x in tensors:
            if type(x) is not Tensor and isinstance(x, torch.nn.Parameter) and x.layout == torch.strided:
                self._origins[x.untyped_storage()] = weakref.ref(x.untyped_storage())
        are_weights = all(x.layout == torch.strided and x.untyped_storage() in self._origins for x in tensors)
        return self._origins[tensors[0].untyped_storage()] if tensors and are_weights else None

    def note(self, written: list[Tensor], origin: Any) -> None:
        for storage in [x.untyped_storage() for x in written if x.layout == torch.strided]:
            self._origins.pop(storage, None) if origin is None else self._origins.setdefault(storage, origin)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """Return `a @ b`, for two matrices or vectors, or two stacks of one shape. A weight is multiplied as a."""
        x, y = ((z.float() if z.dtype in _WIDENED else z).numpy(force=True) for z in (a, b))
        keywords, of_a, of_b = self._keywords.copy(), self.origin([a]), self.origin([b])
        if keywords.get("modulus") and x.dtype.kind in "fc":  # PyTorch's operators would swallow matmul's TypeError.
            raise ValueError(f"a modulus needs tensors of integers, not of {a.dtype}")
        if a.dtype in _WIDENED or x.dtype.kind not in "fc":
            keywords |= {"dtype": _WIDENED[a.dtype]} if a.dtype in _WIDENED else {"dtype": x.dtype, "precision": None}
        if of_a and not of_b:
            result = self._times(of_a, a.storage_offset(), x, y, keywords)
        elif of_b and not of_a:
            result = _turned(self._times(of_b, b.storage_offset(), _turned(y), _turned(x), keywords))
        else:  # Either may follow from a secret: what seems to be an activation may be a weight's copy.
            keywords["secret"] = keywords["secret"] and "both"
            result = matmul(x, y, **keywords)
        return torch.from_numpy(np.asarray(result, order="C")).to(a.device, a.dtype)

    def _times(self, origin: Any, place: Hashable, weight: Array, x: Array, keywords: dict[str, Any]) -> Any:
        if weight.ndim == 3 and len(weight) and weight.strides[0] == 0:  # PyTorch repeats one matrix for a batch.
            weight = weight[0]
        if weight.ndim == 3 and len(weight):
            return np.stack([self._times(origin, (place, i), w, x[i], keywords) for i, w in enumerate(weight)])
        fixed: Any = {name: keywords[name] for name in keywords if name in StoreKeywords.__annotations__}
        kept = self._kept.get(key := (id(origin()), place, weight.shape, weight.strides, weight.dtype, repr(fixed)))
        # PyTorch counts no change that is made through `.data` or NumPy, so the values themselves are compared.
        with floating.default_environment():
            if kept and not any(np.array_equal(kept.values, weight, equal_nan) for equal_nan in (False, True)):
                self._kept.pop(key, kept := None)
        # With its residues, a weight of float32 takes about 6 times its bytes. Its floats span twice their digits.
        if kept is None and weight.size and origin() is not None and self._make_room(6 * weight.nbytes):
            b = Expected((min(x.shape[-1], 256),) * (x.ndim > 1), 12 * x.real.itemsize, keywords.get("faults"))
            stored = StoredOperand(partial(transport_for, *self._place), values := weight.copy("K"), fixed, True, b)
            watch = weakref.ref(origin(), partial(self._kept.pop, key))
            self._kept[key] = kept = _Kept(values, stored, watch, weakref.ref(self))
        if kept is None:
            return matmul(weight, x, **keywords)
        kept.user, size = weakref.ref(self), kept.stored._held_bytes()
        result = kept.stored.matmul(x, **{k: keywords[k] for k in keywords.keys() & RunKeywords.__annotations__})
        if kept.stored._held_bytes() > size and not self._make_room(0):  # A wider x has added primes.
            self._kept.pop(key, None)
        return result

    def _make_room(self, size: int) -> bool:
        """Drop only the weights of ended blocks. A model would never find its own if they displaced each other."""
        entries = self._kept.copy()
        excess = sum(kept.stored._held_bytes() for kept in entries.values()) + size - self._budget
        for key, kept in entries.items():
            if excess > 0 and kept.user() is None:
                excess -= self._kept.pop(key, kept).stored._held_bytes()
        return excess <= 0

    def close(self) -> None:
        while self._kept is not _kept_without_cluster and self._kept:
            self._kept.popitem()[1].stored.release()


def _turned(x: Array) -> Array:
    return x.mT if x.ndim > 1 else x
