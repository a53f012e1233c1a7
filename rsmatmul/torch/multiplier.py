"""Multiplying two tensors, of which one may be a weight: a parameter, or what the block has made of those alone."""

import weakref
from functools import partial
from types import SimpleNamespace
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
_kept_without_cluster: dict[object, SimpleNamespace] = {}


class Multiplier:
    def __init__(self, keywords: dict[str, Any], budget: int | None) -> None:
        self._keywords, self._budget, self._place = keywords, budget or 0, (keywords["cluster"], keywords["device"])
        self._kept = _kept_without_cluster if self._place == (None, None) and budget is not None else {}
        self._make_room(0)
        # A weight's storage has its origin: a weak reference to a parameter's, and a hash of the way from there.
        self._origins = weakref.WeakKeyDictionary[Any, Any]()
        self._block = weakref.ref(self._origins)  # This dies in `close`, even if a traceback keeps the multiplier.

    def origin(self, tensors: list[Tensor], step: object = None) -> Any:
        """Return the origin of what a step makes of some tensors, if all are weights."""
        for x in tensors:
            if type(x) is not Tensor and isinstance(x, torch.nn.Parameter) and x.layout == torch.strided:
                self._origins[x.untyped_storage()] = weakref.ref(x.untyped_storage()), 0
        if not (tensors and all(x.layout == torch.strided and x.untyped_storage() in self._origins for x in tensors)):
            return None
        parameter, way = self._origins[tensors[0].untyped_storage()]
        return parameter, hash((way, step, str(tensors[0].storage_offset())))

    def note(self, written: list[Tensor], origin: Any) -> None:
        for storage in [x.untyped_storage() for x in written if x.layout == torch.strided]:
            self._origins.pop(storage, None) if origin is None else self._origins.setdefault(storage, origin)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """Return `a @ b`, for two matrices or vectors, or two stacks of one shape. A weight is multiplied as a."""
        # `numpy` and `from_numpy` would leave the caller with storages that cannot be resized.
        widened = (z.detach().float() if z.dtype in _WIDENED else z.detach() for z in (a, b))
        x, y = (np.from_dlpack(z.cpu().resolve_conj().resolve_neg()) for z in widened)
        keywords, of_a, of_b = self._keywords.copy(), self.origin([a]), self.origin([b])
        if keywords.get("modulus") and x.dtype.kind in "fc":  # PyTorch's operators would swallow matmul's TypeError.
            raise ValueError(f"a modulus needs tensors of integers, not of {a.dtype}")
        if a.dtype in _WIDENED or x.dtype.kind not in "fc":
            keywords |= {"dtype": _WIDENED[a.dtype]} if a.dtype in _WIDENED else {"dtype": x.dtype, "precision": None}
        if bool(of_a) == bool(of_b):  # What looks like an activation may be a weight's copy from elsewhere.
            keywords["secret"] = keywords["secret"] and "both"
            result = matmul(x, y, **keywords)
        else:
            origin, way = of_a or of_b
            if keywords["secret"] == "b" and origin() is not (a if of_a else b).untyped_storage():
                keywords["secret"] = "both"  # An activation may have been written unseen into a parameter's copy.
            times = partial(self._times, origin, way, keywords=keywords)
            result = times(x, y) if of_a else _turned(times(_turned(y), _turned(x)))
        return a.new_empty(np.shape(result)).copy_(torch.from_numpy(np.asarray(result)))

    def _times(self, origin: Any, way: object, weight: Array, x: Array, keywords: dict[str, Any]) -> Any:
        if weight.ndim == 3 and len(weight) and weight.strides[0] == 0:  # PyTorch repeats one matrix for a batch.
            weight = weight[0]
        if weight.ndim == 3 and len(weight):
            return np.stack([self._times(origin, (way, i), w, x[i], keywords) for i, w in enumerate(weight)])
        fixed: Any = {name: keywords[name] for name in keywords if name in StoreKeywords.__annotations__}
        kept = self._kept.get(key := (id(origin()), way, weight.shape, weight.strides, weight.dtype, repr(fixed)))
        # PyTorch counts no change that is made through `.data` or NumPy, so the values themselves are compared.
        with floating.default_environment():
            if kept and not any(np.array_equal(kept.values, weight, equal_nan) for equal_nan in (False, True)):
                self._kept.pop(key, kept := None)
        # With its residues, a weight of float32 takes about 6 times its bytes. Its floats span twice their digits.
        if kept is None and weight.size and origin() is not None and self._make_room(6 * weight.nbytes):
            b = Expected((min(x.shape[-1], 256),) * (x.ndim > 1), 12 * x.real.itemsize, keywords.get("faults"))
            stored = StoredOperand(partial(transport_for, *self._place), values := weight.copy("K"), fixed, True, b)
            watch = weakref.ref(origin(), partial(self._kept.pop, key))  # The entry goes with its parameter.
            self._kept[key] = kept = SimpleNamespace(values=values, stored=stored, watch=watch, block=self._block)
        if kept is None:
            return matmul(weight, x, **keywords)
        kept.block, size = self._block, kept.stored._held_bytes()
        result = kept.stored.matmul(x, **{k: keywords[k] for k in keywords.keys() & RunKeywords.__annotations__})
        if kept.stored._held_bytes() > size and not self._make_room(0):  # A wider x has added primes.
            self._kept.pop(key, None)
        return result

    def _make_room(self, size: int) -> bool:
        """Drop only the weights of ended blocks. A model would never find its own if they displaced each other."""
        entries = self._kept.copy()
        excess = sum(kept.stored._held_bytes() for kept in entries.values()) + size - self._budget
        for key, kept in entries.items():
            if excess > 0 and kept.block() is None:
                excess -= self._kept.pop(key, kept).stored._held_bytes()
        return excess <= 0

    def close(self) -> None:
        self._origins = weakref.WeakKeyDictionary()
        while self._kept is not _kept_without_cluster and self._kept:
            self._kept.popitem()[1].stored.release()


def _turned(x: Array) -> Array:
    return x.mT if x.ndim > 1 else x
