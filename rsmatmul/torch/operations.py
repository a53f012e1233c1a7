"""PyTorch's operations that hold matrix products, written with a given product."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

Product: TypeAlias = Callable[[Tensor, Tensor], Tensor]

#: The kernels of these operations reach all their products through the dispatcher.
COMPOSED = {"_trilinear", "_euclidean_dist", "affine_grid_generator", "linalg_matrix_exp", "linalg_pinv", "linear"}
_HAS_PRODUCTS = re.compile(r"(\b|_|add|b|hsp)mm(\b|_)|matmul|linear(?![123]d)|conv(?!ert)|attention|rnn|lstm|gru|ormqr")
_NAMESPACES_WITHOUT_PRODUCTS = re.compile(r"(prims?|profiler|_?c10d\w*|_dtensor)::")
# The numbers of dimensions of the two factors. Any argument before those is added to their product.
_DIMENSIONS = {"mm": (2, 2), "bmm": (3, 3), "mv": (2, 1), "dot": (1, 1), "vdot": (1, 1), "_int_mm": (2, 2)}
_DIMENSIONS |= {"addmm": (2, 2), "baddbmm": (3, 3), "addbmm": (3, 3), "addmv": (2, 1)}
_ATTENTION = "_scaled_dot_product_flash_attention_for_cpu"


def may_have_products(name: str) -> bool:
    """Judge PyTorch's own operations by their names. What another library's does cannot be seen."""
    if "::" in name:
        return not _NAMESPACES_WITHOUT_PRODUCTS.match(name)
    return bool(_HAS_PRODUCTS.search(name)) or name == "_transformer_encoder_layer_fwd"


def replacement(name: str) -> Callable[..., Any] | None:
    """Return a function of a `Product` and the operation's arguments. It returns None for those that do not fit."""
    if name.removesuffix("_") in _DIMENSIONS:
        return lambda *arguments, **keywords: _multiply(name, *arguments, **keywords)
    return {_ATTENTION: _attention, f"{_ATTENTION}_backward": _attention_backward}.get(name)


def _multiply(name: str, product: Product, *tensors: Any, beta: Any = 1, alpha: Any = 1, out: Any = None) -> Any:
    if name.endswith("_"):
        name, out = name[:-1], tensors[0]
    *addends, a, b = tensors
    if any(not isinstance(x, Tensor) or (x.dtype, x.device) != (a.dtype, a.device) for x in tensors):
        return None
    if (a.ndim, b.ndim) != _DIMENSIONS[name] or a.shape[:-2] != b.shape[:-2] or a.shape[-1] != b.shape[b.ndim == 3]:
        return None
    if a.dtype == torch.bool or (name == "_int_mm" and a.dtype != torch.int8):
        return None
    if name == "addbmm":  # The sum over the batch is part of the product, and so is not rounded.
        a, b = a.transpose(0, 1).flatten(1), b.flatten(0, 1)
    result = product(a.int(), b.int()) if name == "_int_mm" else product(a.conj() if name == "vdot" else a, b)
    if alpha != 1:
        result.mul_(alpha)
    if addends and beta != 0:  # With beta = 0, PyTorch ignores even NaN in the addend.
        result.add_(addends[0] if beta == 1 else addends[0] * beta)
    if out is None:
        return result
    is_resized_addend = addends and out is addends[0] and out.shape != result.shape
    return None if out.dtype != result.dtype or is_resized_addend else out.resize_as_(result).copy_(result)


def _scores(product: Product, q: Tensor, k: Tensor, v: Tensor, is_causal: bool, mask: Any, scale: Any) -> Any:
    """Return the scores, the widened q, k and v, and the factors by which q and k were scaled.

    The steps are those of PyTorch's unfused attention, so that the bits do not depend on which of the two it picks.
    """
    scale = 1 / math.sqrt(q.shape[-1]) if scale is None else scale
    root = math.sqrt(abs(scale))
    q, k, v = (x.to(torch.promote_types(x.dtype, torch.float32)) for x in (q, k, v))
    if k.shape[1] != q.shape[1]:
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (k, v))
    q, k = q * math.copysign(root, scale), k * root
    scores = product(q, k.mT)
    if is_causal:
        scores += scores.new_full(scores.shape[-2:], -math.inf).triu(1)
    return scores if mask is None else scores + mask, q, k, v, math.copysign(root, scale), root


def _softmax(scores: Tensor) -> Tensor:
    return scores.softmax(-1).masked_fill_(scores.amax(-1, keepdim=True) == -math.inf, 0)


def _attention(product: Product, q: Tensor, k: Tensor, v: Tensor, _: float = 0, causal: bool = False, **by: Any) -> Any:
    scores, _, _, values, *_ = _scores(product, q, k, v, causal, by.get("attn_mask"), by.get("scale"))
    # The fused backward pass, if it runs outside the block, needs these sums. Callers count on the fused layouts.
    sums = scores.logsumexp(-1).nan_to_num(math.nan, math.inf, 0).mT.contiguous().mT
    return torch.empty_like(q).copy_(product(_softmax(scores), values)), sums


def _attention_backward(product: Product, gradient: Tensor, *arguments: Any, **by: Any) -> Any:
    *inputs, _, _, _, is_causal = arguments
    scores, q, k, v, of_q, of_k = _scores(product, *inputs, is_causal, by.get("attn_mask"), by.get("scale"))
    weights, gradient = _softmax(scores), gradient.to(q.dtype)
    of_scores = torch.ops.aten._softmax_backward_data(product(gradient, v.mT), weights, -1, q.dtype)
    found = product(of_scores, k) * of_q, product(of_scores.mT, q) * of_k, product(weights.mT, gradient)
    # Several heads of q may share one of k and v.
    return tuple(x.unflatten(1, (y.shape[1], -1)).sum(2).to(y.dtype) for x, y in zip(found, inputs, strict=True))


def _vecdot(x: Tensor, y: Tensor, *, dim: int = -1, out: Tensor | None = None) -> Tensor:
    x, y = (z.movedim(dim, -1) for z in torch.broadcast_tensors(x.conj(), y))
    result = (x.unsqueeze(-2) @ y.unsqueeze(-1)).reshape(x.shape[:-1])
    return result if out is None else out.resize_as_(result).copy_(result)


def _tensordot(a: Tensor, b: Tensor, of_a: list[int], of_b: list[int], **out: Any) -> Tensor:
    """A lone sum is a dot product only if both operands are contiguous, with their terms in order."""
    order = [*range(len(of_a))]
    if order and a.numel() == math.prod(a.shape[x] for x in of_a) == b.numel():
        a, b = a.movedim(of_a, order).contiguous(), b.movedim(of_b, order).contiguous()
        of_a = of_b = order
    return torch.ops.aten.tensordot(a, b, of_a, of_b, **out)


def _inner(input: Tensor, other: Tensor, **out: Any) -> Tensor:
    is_lone = input.ndim and other.ndim and input.numel() == input.shape[-1] == other.numel()
    return torch.inner(*(x.contiguous() if is_lone else x for x in (input, other)), **out)


RESPELLED = {torch.linalg.vecdot: _vecdot, torch._VF.tensordot: _tensordot, torch.inner: _inner, Tensor.inner: _inner}
