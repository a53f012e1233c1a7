"""PyTorch's operations that hold matrix products, written with a given `product`."""

import math
import re
from functools import partial
from typing import Any

import torch
from torch import Tensor

#: The kernels of these operations reach all their products through the dispatcher.
COMPOSED = {"_trilinear", "_euclidean_dist", "affine_grid_generator", "linalg_matrix_exp", "linalg_pinv", "linear"}
#: This matches the names of PyTorch's operations with products, and all of other libraries, which cannot be seen into.
MAY_HOLD_PRODUCTS = re.compile(
    r"^(?!prims?:|profiler:|_?c10d|_dtensor:)\w+::|mm(\b|_)|mv_?$|dot$|matmul|linear(?![123]d)|conv(?!ert)|attention"
    r"|transformer|rnn|lstm|gru|ormqr"
)
# The numbers of dimensions of the two factors. An argument before those is added to their product.
_DIMENSIONS = {"mm": (2, 2), "bmm": (3, 3), "mv": (2, 1), "dot": (1, 1), "vdot": (1, 1), "_int_mm": (2, 2)}
_DIMENSIONS |= {"addmm": (2, 2), "baddbmm": (3, 3), "addbmm": (3, 3), "addmv": (2, 1)}


def _multiply(name: str, product: Any, *tensors: Any, beta: Any = 1, alpha: Any = 1, out: Any = None) -> Any:
    (*addends, a, b), out, name = tensors, tensors[0] if name[-1] == "_" else out, name.removesuffix("_")
    if any(not isinstance(x, Tensor) or (x.dtype, x.device) != (a.dtype, a.device) for x in tensors):
        return None
    if a.dtype != torch.int8 if name == "_int_mm" else re.search("bool|float[48]|complex32|bits|qu?int", str(a.dtype)):
        return None
    if (a.ndim, b.ndim) != _DIMENSIONS[name] or a.shape[:-2] != b.shape[:-2] or a.shape[-1] != b.shape[b.ndim == 3]:
        return None
    if name == "addbmm":  # The sum over the batch is part of the product, and so is not rounded.
        a, b = a.transpose(0, 1).flatten(1), b.flatten(0, 1)
    a, b = (a.int(), b.int()) if name == "_int_mm" else (a.conj() if name == "vdot" else a, b)
    # A product might overflow float16 before it is scaled.
    result = product(a.float(), b.float()) if alpha != 1 and a.dtype == torch.half else product(a, b)
    result = result if alpha == 1 else (result.mul_(alpha) if alpha else result.zero_()).to(a.dtype)
    if addends and beta != 0:  # With beta = 0, PyTorch ignores even NaN in the addend.
        result.add_(addends[0] if beta == 1 else addends[0] * beta)
    if out is not None and (out.dtype != result.dtype or (addends and out is addends[0] and out.shape != result.shape)):
        return None
    return result if out is None else out.resize_as_(result).copy_(result)


def _scores(product: Any, q: Any, k: Any, v: Any, is_causal: bool, attn_mask: Any = None, scale: Any = None) -> Any:
    """Follow PyTorch's unfused attention, so that the bits do not depend on which of the two it picks."""
    scale = 1 / math.sqrt(q.shape[-1]) if scale is None else scale
    factors = math.copysign(root := math.sqrt(abs(scale)), scale), root
    q, k, v = (x.float() if x.itemsize < 4 else x for x in (q, k, v))
    k, v = (x if x.shape[1] == q.shape[1] else x.repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (k, v))
    scores = product(q := q * factors[0], (k := k * factors[1]).mT)
    scores = scores if attn_mask is None else scores + attn_mask
    if is_causal:
        scores.masked_fill_(scores.new_ones(scores.shape[-2:], dtype=torch.bool).triu(1), -math.inf)
    return scores, torch.ops.aten._safe_softmax(scores, -1), q, k, v, factors


def _attention(product: Any, q: Tensor, k: Tensor, v: Tensor, _: float = 0, causal: bool = False, **given: Any) -> Any:
    scores, weights, _, _, values, _ = _scores(product, q, k, v, causal, **given)
    # The fused backward pass, if it runs outside the block, needs the log of each row's sum, in the fused layout.
    logs = ((top := scores.amax(-1)) - weights.amax(-1).log()).masked_fill(top == -math.inf, 0)
    return torch.empty_like(q).copy_(product(weights, values)), logs.mT.contiguous().mT


def _attention_backward(product: Any, of_result: Tensor | None, *saved: Any, **given: Any) -> Any:
    if of_result is None:
        return None, None, None
    _, weights, q, k, v, (of_q, of_k) = _scores(product, saved[0], saved[1], saved[2], saved[-1], **given)
    of_scores = torch.ops.aten._softmax_backward_data(product(of_result.to(q.dtype), v.mT), weights, -1, q.dtype)
    found = product(of_scores, k) * of_q, product(of_scores.mT, q) * of_k, product(weights.mT, of_result.to(q.dtype))
    # Several heads of q may share one of k and v.
    return tuple(x.unflatten(1, (y.shape[1], -1)).sum(2).to(y.dtype) for x, y in zip(found, saved, strict=False))


def _vecdot(x: Tensor, y: Tensor, *, dim: int = -1, out: Tensor | None = None) -> Tensor:
    if not (x.ndim or y.ndim) or (out is not None and out.dtype != x.dtype):
        return torch.linalg.vecdot(x, y, dim=dim, out=out)  # This has one term, or raises.
    x, y = (z.movedim(dim, -1) for z in torch.broadcast_tensors(x.conj(), y))
    result = (x.unsqueeze(-2) @ y.unsqueeze(-1)).reshape(x.shape[:-1])
    return result if out is None else out.resize_as_(result).copy_(result)


def _tensordot(a: Tensor, b: Tensor, of_a: list[int], of_b: list[int], **out: Any) -> Tensor:
    if of_a and a.numel() == math.prod(a.shape[x] for x in of_a) == b.numel():
        order = [*range(len(of_a))]  # PyTorch makes a lone sum a dot product only if its terms lie in order.
        a, b, of_a, of_b = a.movedim(of_a, order).contiguous(), b.movedim(of_b, order).contiguous(), order, order
    return torch.ops.aten.tensordot(a, b, of_a, of_b, **out)


def _inner(input: Tensor, other: Tensor, **out: Any) -> Tensor:
    return torch.inner(*(x.contiguous() if x.shape[-1:] == (x.numel(),) else x for x in (input, other)), **out)


#: These stand in for the dispatcher's operations. They return None for arguments that they cannot take.
REPLACED: dict[str, Any] = {name + end: partial(_multiply, name + end) for name in _DIMENSIONS for end in ("", "_")}
REPLACED["_scaled_dot_product_flash_attention_for_cpu"] = _attention
REPLACED["_scaled_dot_product_flash_attention_for_cpu_backward"] = _attention_backward
#: These functions would reach the dispatcher as a multiplication and a sum.
RESPELLED: dict[Any, Any] = {torch.linalg.vecdot: _vecdot, torch._VF.tensordot: _tensordot}
RESPELLED |= dict.fromkeys([torch.ops.aten.linalg_vecdot, torch.ops.aten.linalg_vecdot.default], _vecdot)
RESPELLED |= dict.fromkeys([torch.inner, Tensor.inner, torch.ops.aten.inner, torch.ops.aten.inner.default], _inner)
