"""The two modes by which PyTorch hands over its operations. Its stacks of modes belong to one thread."""

from __future__ import annotations

from functools import cache
from typing import Any, NoReturn

import torch
from torch import DispatchKey, Tensor
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode  # PyTorch's manual imports it from there.

from . import operations
from .multiplier import Multiplier, tensors_in

COMPILE = "torch.compile"
_REMEDIES = {
    COMPILE: "run the code under torch.compiler.set_stance('force_eager')",
    "mkldnn_rnn_layer": "set torch.backends.mkldnn.enabled = False",
}
_CPU = torch.DispatchKeySet(DispatchKey.CPU)
# These are written in Python, and call others that the mode must see.
_WRAPPERS = {torch.tensordot, Tensor.backward, torch.autograd.backward, torch.autograd.grad}


@cache
def _about(operation: Any) -> tuple[str, bool, bool]:
    """Return an operation's name, whether it only calls others on any device, and whether it may hold products."""
    name, has_kernel = operation.name().partition(".")[0].removeprefix("aten::"), operation.has_kernel_for_dispatch_key
    is_composed = has_kernel(DispatchKey.CompositeImplicitAutograd) and not has_kernel(DispatchKey.CPU)
    return name, is_composed or name in operations.COMPOSED, operations.may_have_products(name)


class Operations(TorchDispatchMode):  # type: ignore[misc]
    """This mode lies below autograd and autocast, so it sees the backward pass, and operands that are already cast."""

    def __init__(self, multiplier: Multiplier, allowed: set[str]) -> None:
        super().__init__()
        self.multiplier, self._allowed = multiplier, allowed
        #: Only the innermost block acts. The others pass on what that has let through.
        self.is_innermost = False

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if any(kind is not Tensor for kind in types):
            return NotImplemented  # The subclass turns it into operations on plain tensors, which come here.
        keywords = keywords or {}
        inputs = tensors_in([*arguments, *keywords.values()])
        origin, (name, is_composed, has_products) = self.multiplier.origin(inputs), _about(operation)
        result, is_dense = None, all(x.layout == torch.strided and not x.is_nested for x in inputs)
        if self.is_innermost and is_composed and is_dense:  # Without autograd, as in inference mode, these come whole.
            with self:
                return operation.redispatch(_CPU, *arguments, **keywords)
        if self.is_innermost and has_products and not any(x.is_meta for x in inputs):
            if (replacement := operations.replacement(name)) and is_dense:
                result = replacement(self.multiplier.product, *arguments, **keywords)
            if result is None and not self._allows(name):
                if replacement:
                    operation(*arguments, **keywords)  # PyTorch has the best words for arguments that are not valid.
                self._refuse(name)
        result = operation(*arguments, **keywords) if result is None else result
        self.multiplier.note(tensors_in(arguments[:1] if result is None else [result]), origin)
        return result

    def ignore_compile_internals(self) -> bool:
        """Refuse to compile. If it were told False, PyTorch would leave the function uncompiled after the block too."""
        if self.is_innermost and not self._allows(COMPILE):
            self._refuse(COMPILE)
        return True

    def _allows(self, name: str) -> bool:
        return name in self._allowed or name.removesuffix("_backward") in self._allowed

    def _refuse(self, name: str) -> NoReturn:
        remedy = f"{_REMEDIES[name]}, or " if name in _REMEDIES else ""
        raise NotImplementedError(
            f"rsmatmul.torch.exact cannot take over the products that {name} may hold here; "
            f"{remedy}pass allow=[{name.removesuffix('_backward')!r}] to leave them to PyTorch, inexact and unchecked"
        )


class Functions(TorchFunctionMode):  # type: ignore[misc]
    """This mode respells the products that would reach the dispatcher as a multiplication and a sum.

    While any such mode is active, the modules of `torch.nn` also keep off their fused paths for transformers.
    """

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function in _WRAPPERS and not torch.compiler.is_compiling():
            with self:
                return redispatch_function(function, types, arguments, keywords or {})
        return operations.RESPELLED.get(function, function)(*arguments, **keywords or {})


class CompilableFunctions(Functions):
    """Compiled code is cached by the types of the modes. So a block that refuses it never finds any."""
