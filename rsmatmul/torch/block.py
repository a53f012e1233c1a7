from __future__ import annotations

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from ..api.clusters import as_cluster, transport_for
from ..api.keywords import Keywords, refuse_unknown
from ..arguments import byte_count, check_choice
from ..engine.options import Options
from ..runtime.memory import plannable_memory
from .modes import COMPILE, CompilableFunctions, Functions, Operations
from .multiplier import SECRETS, Multiplier
from .weights import Weights

F = TypeVar("F", bound=Callable[..., Any])


class _Thread(threading.local):
    def __init__(self) -> None:
        self.blocks: list[contextlib.AbstractContextManager[None]] = []
        self.mode: Operations | None = None


_thread = _Thread()


class exact(contextlib.ContextDecorator):
    """In this block or decorated function, PyTorch's dense matrix products are correctly rounded and checked.

    Args:
        allow: The names of operations that are left to PyTorch where they would raise, such as "convolution".
        keep: The most that this process holds of weights between products, in bytes or as in "2GB". The default is a
            quarter of the free memory.
        secret: "activations", "weights" or "both": hide these from the workers. It needs `precision`.
        keywords: The others of `rsmatmul.matmul`, but for `dtype`, `out` and `checkpoint`. The default `nan_policy` is
            "propagate".

    Raises:
        NotImplementedError: An operation in the block holds products that cannot be taken over.
        ValueError, TypeError: A keyword is not valid. All other errors are those of `rsmatmul.matmul`.

    Examples:
        >>> with rs.torch.exact():
        ...     (torch.tensor([1e30, 1.0, -1e30]) @ torch.ones(3)).item()
        1.0
    """

    def __init__(
        self, *, allow: Iterable[str] = (), keep: float | str | None = None, secret: str | None = None, **keywords: Any
    ) -> None:
        if unfit := keywords.keys() & {"dtype", "out", "checkpoint", "return_report"}:
            raise TypeError(f"{min(unfit)}= belongs to a single product, and exact() has many")
        refuse_unknown("exact", keywords, Keywords)
        if secret is not None:
            check_choice("secret", secret, SECRETS)
            if keywords.get("precision") is None:
                raise ValueError("a secret's magnitudes would show; pass precision=, such as 32 for float32")
        self._allowed = {str(name).removeprefix("aten::") for name in ([allow] if isinstance(allow, str) else allow)}
        self._keep = keep if keep is None else 0 if keep == 0 else byte_count("keep", keep)
        self._keywords = {"nan_policy": "propagate", "secret": secret and SECRETS[secret]} | keywords
        self._options = Options(**{k: v for k, v in self._keywords.items() if k not in ("cluster", "device")}).checked()

    def __enter__(self) -> None:
        (block := self._block()).__enter__()
        _thread.blocks.append(block)

    def __exit__(self, *exception: Any) -> None:
        _thread.blocks.pop().__exit__(*exception)

    def __call__(self, function: F) -> F:
        if any(test(function) for test in (inspect.isgeneratorfunction, inspect.iscoroutinefunction)):
            raise TypeError(f"{function.__name__} would run only after the block has ended; use `with` where it runs")
        return super().__call__(function)

    @contextlib.contextmanager
    def _block(self) -> Iterator[None]:
        cluster, device = as_cluster(self._keywords.get("cluster")), self._keywords.get("device")
        transport = transport_for(cluster, device)
        # Without a cluster's size, a stored operand would not get the scheme that these keywords give a product.
        can_store = transport.can_cache and (transport.size is not None or self._options.leaves_workers_open)
        budget = plannable_memory(is_small_call=True) // 4 if self._keep is None else self._keep
        weights = Weights(budget if can_store else -1, cluster, device)
        outer, mode = _thread.mode, Operations(Multiplier(self._keywords, weights), self._allowed)
        with mode, (CompilableFunctions if COMPILE in self._allowed else Functions)():
            try:
                _hand_over(outer, mode)
                yield
            finally:
                _hand_over(mode, outer)
                weights.release()


def _hand_over(old: Operations | None, new: Operations | None) -> None:
    _thread.mode = new
    for mode in filter(None, (old, new)):
        mode.is_innermost = mode is new
