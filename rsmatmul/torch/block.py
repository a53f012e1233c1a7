import contextlib
import threading
from collections.abc import Iterable
from inspect import isasyncgenfunction, iscoroutinefunction, isgeneratorfunction
from typing import Any

from ..api.clusters import as_cluster, transport_for
from ..api.keywords import Keywords, refuse_unknown
from ..arguments import byte_count, check_choice
from ..engine.options import Options
from ..runtime.memory import plannable_memory
from .modes import COMPILE, CompilableFunctions, Functions, Operations
from .multiplier import Multiplier

_SECRETS = {"weights": "a", "activations": "b", "both": "both"}
_thread = threading.local()


class exact(contextlib.ContextDecorator):
    """In this block or decorated function, PyTorch's dense matrix products are correctly rounded and checked.

    Args:
        allow: The names of operations to leave to PyTorch, such as "convolution".
        keep: The most bytes that this process holds of weights, as in "2GB". The default is a quarter of those free.
        secret: "activations", "weights" or "both": hide these from the workers. It needs `precision`.
        keywords: The others of `rsmatmul.matmul`, but for `dtype`, `out` and `checkpoint`. NaN propagates by default.

    Raises:
        NotImplementedError: The products of an operation in the block cannot be taken over, and it is not allowed.
        ValueError, TypeError: A keyword is not valid. A product may raise whatever `rsmatmul.matmul` does.

    Examples:
        >>> with rs.torch.exact():
        ...     (torch.tensor([1e30, 1.0, -1e30]) @ torch.ones(3)).item()
        1.0
    """

    def __init__(self, *, allow: Iterable[str] = (), keep: Any = None, secret: str | None = None, **keywords: Any):
        if unfit := keywords.keys() & {"dtype", "out", "checkpoint", "return_report"}:
            raise TypeError(f"{min(unfit)}= belongs to a single product, and exact() has many")
        refuse_unknown("exact", keywords, Keywords)
        if secret is not None:
            check_choice("secret", secret, _SECRETS)
            if keywords.get("precision") is None:
                raise ValueError("the primes would give a secret's magnitudes away; pass precision=, such as 40")
        self._allowed = {str(name).removesuffix("_backward") for name in ([allow] if isinstance(allow, str) else allow)}
        self._keep = keep if keep in (None, 0) else byte_count("keep", keep)
        self._place = {"cluster": as_cluster(keywords.pop("cluster", None)), "device": keywords.pop("device", None)}
        self._keywords: dict[str, Any] = {"nan_policy": "propagate", "secret": secret and _SECRETS[secret]} | keywords
        self._options = Options(**self._keywords).checked()

    def __enter__(self) -> None:
        if (transport := transport_for(**self._place)).masters > 1:
            raise ValueError("exact() takes a cluster with one master, since a tensor is no master's part")
        # Without a cluster's size, a stored operand would not get the scheme that these keywords give a product.
        can_store = transport.can_cache and (transport.size is not None or self._options.leaves_workers_open)
        budget = plannable_memory(is_small_call=True) // 4 if self._keep is None else self._keep
        multiplier = Multiplier(self._keywords | self._place, budget if can_store else None)
        mode = Operations(multiplier, self._allowed, vars(_thread).setdefault("modes", []))
        with contextlib.ExitStack() as undo:
            undo.callback(multiplier.close)
            undo.enter_context(mode)
            functions = undo.enter_context((CompilableFunctions if COMPILE in self._allowed else Functions)())
            functions.allowed, mode.undo = self._allowed, undo.pop_all()
        _thread.modes.append(mode)

    def __exit__(self, *exception: object) -> None:
        _thread.modes.pop().undo.close()

    def __call__(self, function: Any) -> Any:
        if any(test(function) for test in (isgeneratorfunction, iscoroutinefunction, isasyncgenfunction)):
            raise TypeError(f"{function.__name__} would run only after the block has ended; use `with` where it runs")
        return super().__call__(function)
