"""An operand whose coded shares stay on the workers."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import closing
from typing import Any, Literal, NoReturn, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from ..clusters.base import Transport
from ..clusters.work import Work
from ..codes.job import Job
from ..codes.matrix_product import MatrixProduct
from ..numbers.embedding import Factor
from ..numbers.finite_fields import field_class
from ..numbers.kinds import embed
from ..numbers.moduli import Demands
from ..operands.door import as_numbers
from ..report import Report
from .driver import Call
from .operands import factors
from .options import Coding, RunKeywords, Running, StoreKeywords, refuse_unknown

# Seconds of silence after which `store` stops waiting. Whoever is left gets its share with the first product.
_QUIET = 1.0


class StoredOperand:
    """What `cluster.store(a)` returns: `stored @ b` is `a @ b`, and sends only the shares of `b`.

    The master keeps a copy of `a`, to check results and to supply workers that are replaced.
    """

    __array_ufunc__ = None  # so that `array @ stored` is an error, not an array of objects

    def __init__(
        self, open_transport: Callable[[], Transport], a: ArrayLike, **keywords: Unpack[StoreKeywords]
    ) -> None:
        refuse_unknown("store", keywords, StoreKeywords)
        self._open_transport, transport = open_transport, open_transport()
        values = np.array(as_numbers("a", a))
        # A vector of the same kind stands in for the `b` to come.
        left, right, _ = factors(MatrixProduct, values, np.zeros(values.shape[-1:], values.dtype))
        left.field_class = right.field_class = field_class(a)
        left.is_stored = True
        self.shape: tuple[int, ...] = left.shape
        self._coding = coding = Coding.checked((len(left.values), len(right.values), 1), transport.size, **keywords)
        dtype = np.dtype(object) if values.dtype.kind not in "fc" and not left.field_class else None
        embedding = embed(left, right, coding.modulus, coding.precision if dtype is None else None, dtype)
        operation = MatrixProduct(left.values.shape, right.values.shape, coding.scheme)
        self._moduli = Demands(coding.scheme, operation, embedding).moduli(to_store=True)
        job = Job(coding.scheme, operation, embedding.lanes(left, right, operation, self._moduli))
        self._factor: Factor | None = left
        self._release = weakref.finalize(self, transport.forget, left.tokens)
        self._release.atexit = False
        work = Work.of(job, tuple(lane.left.token for lane in job.lanes), {}).only_storing()
        with closing(transport.start(work)) as session:
            unheard = work.workers
            while unheard and ((arrival := session.poll(_QUIET, unheard)) is not None or session.busy):
                unheard -= arrival is not None

    @overload
    def matmul(
        self, b: ArrayLike, *, return_report: Literal[False] = False, **keywords: Unpack[RunKeywords]
    ) -> Any: ...
    @overload
    def matmul(
        self, b: ArrayLike, *, return_report: Literal[True], **keywords: Unpack[RunKeywords]
    ) -> tuple[Any, Report]: ...
    def matmul(self, b: ArrayLike, *, return_report: bool = False, **keywords: Unpack[RunKeywords]) -> Any:
        """`a @ b`, with those keywords of `rsmatmul.matmul` that `store` did not settle."""
        left = self._factor
        if left is None:
            raise ValueError("this stored operand was released; store it again")
        if settled := keywords.keys() & {*StoreKeywords.__annotations__, "cluster"}:
            raise TypeError(f"{min(settled)}= decides what the workers hold, so it belongs to store()")
        refuse_unknown("matmul", keywords, RunKeywords)
        call = Call(self._coding, Running.checked(self._coding.scheme, **keywords), self._open_transport())
        # Only the shape of the stand-in is read.
        _, right, shape = factors(MatrixProduct, np.broadcast_to(0, self.shape), b)
        value, report = call.run(MatrixProduct, left, right, shape, self._moduli)
        return (value, report) if return_report else value

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("a stored operand is no array; use stored @ b or stored.matmul(b)")

    def __matmul__(self, b: ArrayLike) -> Any:
        return self.matmul(b)

    def release(self) -> None:
        """Free the shares on the workers and the master's copy. Garbage collection does the same."""
        self._factor = None
        self._release()

    def __enter__(self) -> StoredOperand:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def __repr__(self) -> str:
        state = "released" if self._factor is None else f"on {self._coding.scheme.workers} workers"
        return f"<StoredOperand of shape {self.shape}, {state}>"
