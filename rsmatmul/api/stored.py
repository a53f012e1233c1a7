"""This module has the public face of an operand whose coded shares stay on the workers."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, Literal, NoReturn, Unpack, overload

from ..codes.matrix_product import MatrixProduct
from ..engine.options import Options
from ..errors import reworded_advice
from ..master import storing
from ..master.cache import ShareCache
from ..master.call import Context
from ..master.driver import compute, in_session
from ..master.parts import Part
from ..report import Report
from ..runtime import floating
from ..transports.interface import Transport
from .keywords import RunKeywords, StoreKeywords, refuse_unknown

_ADVICE_AFTER_STORING = {f"pass {name}=": f"store a again with {name}=" for name in ("precision", "nan_policy")}


class StoredOperand:
    """A stored operand is a matrix whose shares the workers hold. `stored @ b` sends only the shares of `b`.

    It comes from `cluster.store(a)`. The master keeps a copy of `a`, to check results and to supply new workers.
    """

    __array_ufunc__ = None  # This makes `array @ stored` an error, and not an array of objects.

    def __init__(self, open_transport: Callable[[], Transport], a: Any, **keywords: Unpack[StoreKeywords]) -> None:
        self._open_transport, transport = open_transport, open_transport()
        self._keywords = keywords
        cache = ShareCache(transport.evict)
        self._release = weakref.finalize(self, transport.evict, cache.cache_keys)
        self._release.atexit = False

        def store(context: Context) -> tuple[Part, ShareCache]:
            refuse_unknown("store", keywords, StoreKeywords)
            with floating.default_environment(subnormals=False):
                return storing.store(a, Options(**keywords).checked(), context, cache), cache

        try:
            self._stored: tuple[Part, ShareCache] | None = in_session(transport, store)
        except BaseException:
            self._release()  # The error's traceback would keep the first windows' shares on the workers.
            raise
        #: With several masters, the shape is that of this one's part.
        self.shape: tuple[int, ...] = self._stored[0].validated("a")[0].shape

    @overload
    def matmul(self, b: Any, *, return_report: Literal[False] = False, **keywords: Unpack[RunKeywords]) -> Any: ...
    @overload
    def matmul(
        self, b: Any, *, return_report: Literal[True], **keywords: Unpack[RunKeywords]
    ) -> tuple[Any, Report]: ...
    def matmul(self, b: Any, *, return_report: bool = False, **keywords: Unpack[RunKeywords]) -> Any:
        """Compute `a @ b` for the stored `a`.

        Args:
            b: A matrix, a vector or a stack of matrices.
            return_report: Return the `Report` too.
            keywords: Those of `rsmatmul.matmul` that do not decide the shares, and `memory`.

        Returns:
            The product. With `return_report`, a pair of that and the report.

        Raises:
            ValueError: The operand was released, or its cluster closed.
            TypeError: A keyword belongs to `store`. All other errors are those of `rsmatmul.matmul`.

        Examples:
            >>> with rs.ThreadCluster(4) as cluster, cluster.store([[1, 2], [3, 4]]) as stored:
            ...     stored.matmul([1, 1], inject={0: rs.adversary.Garbage()}).tolist()
            [3, 7]
        """
        stored = self._stored
        if stored is None and self._open_transport().masters == 1:
            raise _released()

        def options() -> Options:
            if stored is None:
                raise _released()
            if fixed := keywords.keys() & {*StoreKeywords.__annotations__, "cluster"} - {"memory"}:
                raise TypeError(f"{min(fixed)}= decides what the workers hold, so it belongs to store()")
            refuse_unknown("matmul", keywords, RunKeywords)
            settings: dict[str, Any] = {**self._keywords, **keywords}
            return Options(**settings)

        a, cache = stored or (None, None)
        transport = self._open_transport()
        try:
            with reworded_advice(_ADVICE_AFTER_STORING):
                product, report = compute(MatrixProduct, a, b, options, transport, cache)
        finally:
            # The operand was released during the call, which sent shares again.
            if cache is not None and self._stored is None:
                transport.evict(cache.cache_keys)
        return (product, report) if return_report else product

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a stored operand is no array; use stored @ b or stored.matmul(b)")

    def __matmul__(self, b: Any) -> Any:
        return self.matmul(b)

    def release(self) -> None:
        """Free the shares on the workers and the master's copy. Garbage collection does the same."""
        self._stored = None
        self._release()

    def __enter__(self) -> StoredOperand:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def __repr__(self) -> str:
        scheme = self._stored and self._stored[1].scheme
        return f"<StoredOperand of shape {self.shape}, {f'on {scheme.workers} workers' if scheme else 'released'}>"


def _released() -> ValueError:
    return ValueError("this stored operand was released; store it again")
