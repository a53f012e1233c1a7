"""The two modes by which PyTorch hands over its operations. Its stacks of modes belong to one thread."""

from contextlib import nullcontext, suppress
from functools import cache
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode
from torch.overrides import TorchFunctionMode, enable_reentrant_dispatch, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode  # PyTorch's manual imports it from there.

from .multiplier import Multiplier
from .operations import COMPOSED, MAY_HOLD_PRODUCTS, REPLACED, RESPELLED

COMPILE = "torch.compile"
_VIEWS = {torch.ops.aten.view.default, torch.ops.aten.t.default, torch.ops.aten.transpose.int}
# These are written in Python, and call others that the mode must see.
_WRAPPERS = {torch.tensordot, Tensor.backward, torch.autograd.backward, torch.autograd.grad}
Key, _exclude = torch.DispatchKey, torch._C._SetExcludeDispatchKeyGuard


@cache
def _about(operation: Any) -> tuple[str, bool, Any]:
    """Return an operation's name, whether it may hold products, and if it only calls others, the context for those."""
    name = f"{operation.namespace}::{operation.__name__}".partition(".")[0].removeprefix("aten::")
    has, context = operation.has_kernel_for_dispatch_key, nullcontext if name in COMPOSED else None
    takes_numbers = name.startswith(("subtract", "multiply", "divide", "true_divide"))  # `redispatch` refuses those.
    with suppress(RuntimeError):  # The dispatcher does not know questions such as `prim::device`.
        if has(Key.CompositeImplicitAutograd) and not (has(Key.CPU) or takes_numbers):
            # Autocast and the tracking of views act either on the operation or on its parts.
            context = nullcontext if has(Key.AutocastCPU) or has(Key.ADInplaceOrView) else enable_reentrant_dispatch
    return name, bool(MAY_HOLD_PRODUCTS.search(name)), context


def _tensors(things: Any) -> list[Tensor]:
    return [x for each in things for x in (each if type(each) in (list, tuple) else [each]) if isinstance(x, Tensor)]


class Operations(TorchDispatchMode):  # type: ignore[misc]
    """This mode lies below autograd and autocast. Only the innermost block's acts, and the others pass things on."""

    supports_higher_order_operators = True

    def __init__(self, multiplier: Multiplier, allowed: set[str], nested: list[Any]) -> None:
        super().__init__()
        self._multiplier, self._allowed, self._nested, self._is_entering = multiplier, allowed, nested, False

    def __enter__(self) -> Any:
        self._is_entering = True  # PyTorch now asks `ignore_compile_internals` too.
        super().__enter__()
        self._is_entering = False

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        own = [kind for kind in types if kind.__torch_dispatch__ is not Tensor.__torch_dispatch__]
        if not all(hasattr(kind, "_mode_key") for kind in own):  # Those that have it are a tracer's, without values.
            return NotImplemented  # The subclass turns it into operations on plain tensors, which come here.
        if operation in _VIEWS:  # These are most of a model's operations, and what is known of a storage holds.
            self._multiplier.origin(arguments[:1])
            return operation(*arguments, **keywords or {})
        # Within a mode, PyTorch's own kernels would ignore lazy conjugates and the like, and not count changes.
        counting = _exclude(Key.ADInplaceOrView, not operation.__name__.startswith("_foreach"))
        with _exclude(Key.Conjugate, False), _exclude(Key.Negative, False), _exclude(Key.ZeroTensor, False), counting:
            return self._run(operation, arguments, keywords or {}, bool(own))

    def _run(self, operation: Any, arguments: Any, keywords: Any, is_fake: bool) -> Any:
        inputs, result = _tensors([*arguments, *keywords.values()]), None
        origin, (name, has_products, context) = self._multiplier.origin(inputs, operation), _about(operation)
        if (context or has_products) and self._nested[-1:] == [self] and not any(x.is_meta for x in inputs):
            if context and not any(x.is_nested for x in inputs):  # Without autograd, even `linear` comes whole.
                with self, context():
                    return operation.redispatch(torch.DispatchKeySet(Key.CPU), *arguments, **keywords)
            is_dense = all(x.layout == torch.strided and not x.is_nested for x in inputs)
            if name in REPLACED and is_dense and not (is_fake or get_proxy_mode()):  # A tracer would record a constant.
                result = REPLACED[name](self._multiplier.product, *arguments, **keywords)
            if result is None and has_products and name.removesuffix("_backward") not in self._allowed:
                if name in REPLACED:
                    operation(*arguments, **keywords)  # PyTorch has the best words for arguments that are not valid.
                _refuse(name)
        result = operation(*arguments, **keywords) if result is None else result
        self._multiplier.note(_tensors(arguments[:1] if result is None else [result]), origin)
        return result

    def ignore_compile_internals(self) -> bool:
        """Refuse to compile. If it were told False, PyTorch would leave the function uncompiled after the block too."""
        if self._nested[-1:] == [self] and not self._is_entering and COMPILE not in self._allowed:
            _refuse(COMPILE, "run it under torch.compiler.set_stance('force_eager'), or ")
        return True


def _refuse(name: str, remedy: str = "") -> NoReturn:
    allow = f"pass allow=[{name.removesuffix('_backward')!r}] to leave them to PyTorch, inexact and unchecked"
    raise NotImplementedError(f"rsmatmul.torch.exact cannot take over the products of {name} here; {remedy}{allow}")


class Functions(TorchFunctionMode):  # type: ignore[misc]
    """While any such mode is active, the modules of `torch.nn` also keep off their fused paths for transformers."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return function(*arguments, **keywords or {})
        if (name := getattr(function, "__name__", "")).startswith("fbgemm_linear") and name not in self.allowed:
            _refuse(name)  # These never reach the other mode.
        if function in _WRAPPERS:
            with self:
                return redispatch_function(function, types, arguments, keywords or {})
        return RESPELLED.get(function, function)(*arguments, **keywords or {})


class CompilableFunctions(Functions):
    """Compiled code is cached by the types of the modes. So a block that refuses it never finds any."""
