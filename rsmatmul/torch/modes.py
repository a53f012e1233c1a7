"""The two modes by which PyTorch hands over its operations. Its stacks of modes belong to one thread."""

from functools import cache
from typing import Any, NoReturn

import torch
from torch import DispatchKey, Tensor
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode  # PyTorch's manual imports it from there.

from .multiplier import Multiplier
from .operations import COMPOSED, MAY_HOLD_PRODUCTS, REPLACED, RESPELLED

COMPILE = "torch.compile"
_VIEWS = {torch.ops.aten.view.default, torch.ops.aten.t.default, torch.ops.aten.transpose.int}
# These are written in Python, and call others that the mode must see.
_WRAPPERS = {torch.tensordot, Tensor.backward, torch.autograd.backward, torch.autograd.grad}


@cache
def _about(operation: Any) -> tuple[str, bool, bool]:
    """Return an operation's name, whether it only calls others on any device, and whether it may hold products."""
    name = f"{operation.namespace}::{operation.__name__}".partition(".")[0].removeprefix("aten::")
    has_kernel = operation.has_kernel_for_dispatch_key
    is_composed = has_kernel(DispatchKey.CompositeImplicitAutograd) and not has_kernel(DispatchKey.CPU)
    takes_numbers = name.startswith(("subtract", "multiply", "divide", "true_divide"))  # `redispatch` refuses those.
    return name, (is_composed and not takes_numbers) or name in COMPOSED, bool(MAY_HOLD_PRODUCTS.search(name))


def _tensors(things: Any) -> list[Tensor]:
    return [x for each in things for x in (each if type(each) in (list, tuple) else [each]) if isinstance(x, Tensor)]


class Operations(TorchDispatchMode):  # type: ignore[misc]
    """This mode lies below autograd and autocast, so it sees the backward pass, and operands that are already cast."""

    supports_higher_order_operators = True

    def __init__(self, multiplier: Multiplier, allowed: set[str]) -> None:
        super().__init__()
        self.multiplier, self._allowed = multiplier, allowed
        self.is_innermost = False  # Only the innermost block acts. The others pass on what that lets through.
        self._is_entering = False

    def __enter__(self) -> Any:
        self._is_entering = True  # PyTorch now asks `ignore_compile_internals` too.
        try:
            return super().__enter__()
        finally:
            self._is_entering = False

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if any(kind.__torch_dispatch__ is not Tensor.__torch_dispatch__ for kind in types):
            return NotImplemented  # The subclass turns it into operations on plain tensors, which come here.
        if operation in _VIEWS:  # These are most of a model's operations, and what is known of a storage holds.
            self.multiplier.origin(arguments[:1])
            return operation(*arguments, **keywords or {})
        # PyTorch ignores lazy conjugates, negations and zeros within a mode, which makes some of its kernels go wrong.
        key, exclude = DispatchKey, torch._C._SetExcludeDispatchKeyGuard
        with exclude(key.Conjugate, False), exclude(key.Negative, False), exclude(key.ZeroTensor, False):
            return self._run(operation, arguments, keywords or {})

    def _run(self, operation: Any, arguments: Any, keywords: Any) -> Any:
        inputs, result = _tensors([*arguments, *keywords.values()]), None
        origin, (name, is_composed, has_products) = self.multiplier.origin(inputs), _about(operation)
        if self.is_innermost and (is_composed or has_products) and not any(x.is_meta for x in inputs):
            is_nested = any(x.is_nested for x in inputs)
            if is_composed and not is_nested:  # Without autograd, as in inference mode, even `linear` comes whole.
                with self:
                    return operation.redispatch(torch.DispatchKeySet(DispatchKey.CPU), *arguments, **keywords)
            if name in REPLACED and not is_nested and all(x.layout == torch.strided for x in inputs):
                result = REPLACED[name](self.multiplier.product, *arguments, **keywords)
            if result is None and has_products and name.removesuffix("_backward") not in self._allowed:
                if name in REPLACED:
                    operation(*arguments, **keywords)  # PyTorch has the best words for arguments that are not valid.
                _refuse(name)
        result = operation(*arguments, **keywords) if result is None else result
        # What has only a weight's shape or type may be filled unseen, as by another rank.
        origin = None if origin is None or name.startswith("new_") or name.endswith("_like") else origin
        self.multiplier.note(_tensors(arguments[:1] if result is None else [result]), origin)
        return result

    def ignore_compile_internals(self) -> bool:
        """Refuse to compile. If it were told False, PyTorch would leave the function uncompiled after the block too."""
        if self.is_innermost and not self._is_entering and COMPILE not in self._allowed:
            _refuse(COMPILE, "run it under torch.compiler.set_stance('force_eager'), or ")
        return True


def _refuse(name: str, remedy: str = "") -> NoReturn:
    allow = f"pass allow=[{name.removesuffix('_backward')!r}] to leave them to PyTorch, inexact and unchecked"
    raise NotImplementedError(f"rsmatmul.torch.exact cannot take over the products of {name} here; {remedy}{allow}")


class Functions(TorchFunctionMode):  # type: ignore[misc]
    """While any such mode is active, the modules of `torch.nn` also keep off their fused paths for transformers."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function in _WRAPPERS and not torch.compiler.is_compiling():
            with self:
                return redispatch_function(function, types, arguments, keywords or {})
        return RESPELLED.get(function, function)(*arguments, **keywords or {})


class CompilableFunctions(Functions):
    """Compiled code is cached by the types of the modes. So a block that refuses it never finds any."""
