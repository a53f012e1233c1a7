from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Literal, NoReturn, Unpack, overload

import numpy as np

from ..engine.options import Options
from ..engine.problem import Problem
from ..master import storing
from ..master.entry import compute, in_session
from ..master.setup import Master
from ..master.stored import Expected, Stored
from ..operands.operand import Operand
from ..operands.part import Part
from ..operands.validation import as_operand
from ..operands.views import transposed
from ..report import Report
from ..runtime import floating
from ..transports.interface import Transport
from .keywords import RunKeywords, StoreKeywords, refuse_unknown

_VECTORS = Expected()
_ONLY_FOR_STORING = {*StoreKeywords.__annotations__, "cluster", "device"} - RunKeywords.__annotations__.keys()


class StoredOperand:
    """A stored operand is a matrix whose shares the workers hold. `stored @ b` sends only the shares of `b`.

    It comes from `cluster.store(a)`. The master keeps a copy of `a`, to supply new workers. SciPy's
    `aslinearoperator` takes it as it is.
    """

    __array_ufunc__ = None  # This makes NumPy leave `array @ stored` to `__rmatmul__`.

    def __init__(
        self,
        open_transport: Callable[[], Transport],
        a: Any,
        keywords: StoreKeywords,
        is_private: bool = False,
        b: Expected = _VECTORS,
    ) -> None:
        self._open_transport, transport = open_transport, open_transport()
        self._keywords = keywords
        cache_keys: set[int] = set()
        self._release = weakref.finalize(self, transport.evict, cache_keys)
        self._release.atexit = False

        def store(master: Master) -> Stored:
            refuse_unknown("store", keywords, StoreKeywords)
            with floating.default_environment(subnormals=False):
                return storing.store(master, a, Options(**keywords).checked(), cache_keys, is_private, b)

        try:
            self._stored: Stored | None = in_session(transport, store)
        except BaseException:
            self._release()  # The error's traceback would keep the first windows' shares on the workers.
            raise
        self._options = replace(Options(**keywords).checked(), timeout=None)
        operand = self._stored.operand
        #: With several masters, the shape is that of this one's part.
        self.shape: tuple[int, ...] = operand.shape
        self.dtype: np.dtype[Any] = operand.dtype
        # An operand owns its transpose. The way back is weak, so that no cycle keeps their shares on the workers.
        self._transpose: StoredOperand | None = None
        self._owner: Callable[[], StoredOperand | None] = lambda: None
        if len(self.shape) == 2 and self.dtype.kind != "O" and (linalg := sys.modules.get("scipy.sparse.linalg")):
            self.__class__ = _as_linear_operator(linalg.LinearOperator)
            linalg.LinearOperator.__init__(self, self.dtype, self.shape)

    @property
    def T(self) -> StoredOperand:
        """Return the transpose, which is stored when it is first asked for, with the same keywords.

        That sends a second set of shares, so the workers hold twice as much. The master's copy serves both.
        """
        if self._stored is None:
            raise _released()
        if len(self.shape) == 1:
            return self
        for known in (self._owner(), self._transpose):
            if known is not None and known._stored is not None:
                return known
        part = Part(self._stored.operand, self._stored.axis)
        transpose = StoredOperand(self._open_transport, part.T, self._keywords, is_private=True)
        assert transpose._stored is not None
        transpose._stored.secret_provenance = self._stored.secret_provenance
        transpose._owner, self._transpose = weakref.ref(self), transpose
        return transpose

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
        if (stored := self._stored) is None and self._open_transport().masters == 1:
            raise _released()

        def options() -> Options:
            if stored is None:
                raise _released()
            if not keywords:
                return self._options
            if fixed := keywords.keys() & _ONLY_FOR_STORING:
                raise TypeError(f"{min(fixed)}= decides what the workers hold, so it belongs to store()")
            refuse_unknown("matmul", keywords, RunKeywords)
            return replace(self._options, **keywords)

        transport = self._open_transport()
        try:
            return compute(Problem, stored, b, options, transport, return_report)
        except ValueError as error:
            for name in [name for name in _ONLY_FOR_STORING if f"pass {name}=" in str(error)]:
                error.add_note(f"{name}= decides what the workers hold, so store a again with {name}=")
            raise
        finally:
            # The operand was released during the call, which sent shares again.
            if stored is not None and self._stored is None:
                transport.evict(stored.cache_keys)

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError(
            "a stored operand is no array. pandas does not leave y @ stored to it, so for that write "
            "(stored.T @ y.T).T; for a product from the right, write stored @ b"
        )

    def __matmul__(self, b: Any) -> Any:
        return self.matmul(b)

    def __rmatmul__(self, y: Any) -> Any:
        if isinstance(y, Part):
            return (self.T @ y.T).T
        left = as_operand("y", y)
        if left.shape[-1:] != self.shape[:1]:
            shapes = f"their shapes are {left.shape} and {self.shape}"
            raise ValueError(f"y @ stored needs as many columns in y as there are stored rows, but {shapes}")
        transpose = self.T
        try:
            return transpose._times_rows(left)
        except (ValueError, TypeError, OverflowError) as error:
            error.add_note("y @ stored is computed as stored.T @ y.T, so b stands for y.T")
            raise

    def _times_rows(self, rows: Operand) -> Any:
        """Return `rows @ a.T`."""
        product = self.matmul(transposed(rows))
        return product if 1 in (rows.ndim, len(self.shape)) else product.swapaxes(-1, -2).copy()

    def matvec(self, x: Any) -> Any:
        """Return `a @ x` for a vector or one column, and else `x @ a.T`, since SciPy passes a batch as rows."""
        if isinstance(x, Part) or (operand := as_operand("x", x)).shape == (self.shape[-1], 1):
            return self.matmul(x)
        return self._times_rows(operand)

    def matmat(self, x: Any) -> Any:
        return self.matmul(x)

    def rmatvec(self, x: Any) -> Any:
        """Return what `matvec` of the conjugate transpose would."""
        return self._conjugate(self.T.matvec(self._conjugate(x)))

    def rmatmat(self, x: Any) -> Any:
        return self._conjugate(self.T.matmul(self._conjugate(x)))

    def _conjugate(self, x: Any) -> Any:
        return np.conjugate(x) if self.dtype.kind == "c" else x

    def _held_bytes(self) -> int:
        return self._stored.held_bytes() if self._stored else 0

    def release(self) -> None:
        """Free the shares on the workers, with those of `T`, and the master's copy. Garbage collection does so too."""
        transpose, self._transpose, self._stored = self._transpose, None, None
        self._release()
        if transpose is not None:
            transpose.release()

    def __enter__(self) -> StoredOperand:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def __repr__(self) -> str:
        scheme = self._stored and self._stored.scheme
        return f"<StoredOperand of shape {self.shape}, {f'on {scheme.workers} workers' if scheme else 'released'}>"


@cache
def _as_linear_operator(linear_operator: Any) -> type[StoredOperand]:
    """Return a subclass that `aslinearoperator` takes as it is.

    Its wrapper for any other object ignores `matmat`: it makes a query of each column, and fails if there is none.
    """

    class StoredOperator(StoredOperand, linear_operator):  # type: ignore[misc]
        _matvec, _matmat = StoredOperand.matvec, StoredOperand.matmat
        _rmatvec, _rmatmat = StoredOperand.rmatvec, StoredOperand.rmatmat

        def __matmul__(self, b: Any) -> Any:
            return self.dot(b) if isinstance(b, linear_operator) else self.matmul(b)

    return StoredOperator


def _released() -> ValueError:
    return ValueError("this stored operand was released; store it again")
