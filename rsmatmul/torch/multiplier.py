"""Multiplying two tensors, of which one may be a weight whose shares are worth keeping."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api.calls import matmul
from ..arrays import Array
from ..float_formats import WIDENED_BFLOAT16
from .weights import Origin, Weights

#: A weight is always multiplied as `a`.
SECRETS = {"weights": "a", "activations": "b", "both": "both"}


def tensors_in(things: Iterable[Any]) -> list[Tensor]:
    found = []
    for thing in things:
        found += [thing] if isinstance(thing, Tensor) else tensors_in(thing) if isinstance(thing, list | tuple) else ()
    return found


def _array(tensor: Tensor) -> Array:
    array: Array = (tensor.float() if tensor.dtype in (torch.bfloat16, torch.half) else tensor).numpy(force=True)
    return array


class Multiplier:
    """A weight is a parameter, or what the block has computed from parameters alone, such as autocast's copy."""

    def __init__(self, keywords: dict[str, Any], weights: Weights) -> None:
        self._keywords, self._weights = keywords, weights
        self._origins = weakref.WeakKeyDictionary[Any, Origin]()  # The keys are the storages of weights.

    def origin(self, tensors: list[Tensor]) -> Origin | None:
        """Return the parameter from which the first tensor comes, if all are weights."""
        storages = [x.untyped_storage() if x.layout == torch.strided else x for x in tensors]
        for tensor, storage in zip(tensors, storages, strict=True):
            if isinstance(tensor, torch.nn.Parameter) and tensor is not storage:
                self._origins[storage] = weakref.ref(storage)
        return self._origins[storages[0]] if storages and all(x in self._origins for x in storages) else None

    def note(self, written: list[Tensor], origin: Origin | None) -> None:
        for storage in [x.untyped_storage() for x in written if x.layout == torch.strided]:
            if origin is None:
                self._origins.pop(storage, None)
            else:
                self._origins.setdefault(storage, origin)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """Return `a @ b`, for two matrices or vectors, or two stacks of one shape."""
        of_a, of_b, x, y = self.origin([a]), self.origin([b]), _array(a), _array(b)
        dtype = WIDENED_BFLOAT16 if a.dtype == torch.bfloat16 else torch.empty(0, dtype=a.dtype).numpy().dtype
        keywords = self._keywords | {"dtype": dtype} | ({} if dtype.kind in "fc" else {"precision": None})
        if of_a and not of_b:
            result = self._times_weight(of_a, a.storage_offset(), x, y, keywords)
        elif of_b and not of_a:
            result = _turned(self._times_weight(of_b, b.storage_offset(), _turned(y), _turned(x), keywords))
        else:  # Either may follow from a secret: an operand that seems to be an activation may be a weight's copy.
            result = matmul(x, y, **keywords | {"secret": keywords["secret"] and "both"})
        return torch.from_numpy(np.asarray(result)).contiguous().to(a.device, a.dtype)

    def _times_weight(self, origin: Origin, place: int, weight: Array, x: Array, keywords: dict[str, Any]) -> Array:
        if weight.ndim < 3 or not len(weight):
            return self._weights.times(origin, place, weight, x, keywords)
        if weight.strides[0] == 0:  # PyTorch has repeated one matrix for a whole batch.
            return self._weights.times(origin, place, weight[0], x, keywords)
        return np.stack([self._weights.times(origin, (place, i), w, x[i], keywords) for i, w in enumerate(weight)])


def _turned(x: Array) -> Array:
    return x.mT if x.ndim > 1 else x
