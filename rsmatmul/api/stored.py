"""An operand whose coded shares stay on the workers."""

from __future__ import annotations

import math
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NoReturn, Unpack, overload

import numpy as np

from ..codes.matrix_product import MatrixProduct
from ..engine.options import Options, RunKeywords, StoreKeywords, refuse_unknown
from ..engine.statistics import Ledger
from ..errors import reworded_advice
from ..field.elementwise import Array
from ..master.budget import Budget
from ..master.cache import Kept
from ..master.call import settle
from ..master.driver import Call, compute, in_session
from ..master.group import Peers
from ..master.parts import Part
from ..master.reading import SURVEY_BYTES
from ..operands.operand import Operand
from ..operands.validation import admit
from ..report import Report
from ..runtime import floating, threads
from ..transports.base import Session, Transport

# The master's copy stays in memory if it takes at most this part of the budget.
_COPY_PART = 1 / 4
_ADVICE_AFTER_STORING = {f"pass {name}=": f"store a again with {name}=" for name in ("precision", "nan_policy")}


class StoredOperand:
    """What `cluster.store(a)` returns: `stored @ b` is `a @ b`, and sends only the shares of `b`.

    The master keeps a copy of `a`, to check results and to supply workers that are replaced.
    """

    __array_ufunc__ = None  # so that `array @ stored` is an error, not an array of objects

    def __init__(self, open_transport: Callable[[], Transport], a: Any, **keywords: Unpack[StoreKeywords]) -> None:
        self._open_transport, transport = open_transport, open_transport()
        self._keywords = keywords
        kept = Kept()
        self._release = weakref.finalize(self, transport.forget, kept.tokens)
        self._release.atexit = False

        def store(session: Session, peers: Peers) -> tuple[Part, Kept]:
            refuse_unknown("store", keywords, StoreKeywords)
            with floating.standard(subnormals=False):
                return _store(a, Options(**keywords).checked(), transport, session, peers, kept), kept

        self._stored: tuple[Part, Kept] | None = in_session(transport, store)
        #: With several masters, that of this one's part.
        self.shape: tuple[int, ...] = self._stored[0].admitted("a")[0].shape

    @overload
    def matmul(self, b: Any, *, return_report: Literal[False] = False, **keywords: Unpack[RunKeywords]) -> Any: ...
    @overload
    def matmul(
        self, b: Any, *, return_report: Literal[True], **keywords: Unpack[RunKeywords]
    ) -> tuple[Any, Report]: ...
    def matmul(self, b: Any, *, return_report: bool = False, **keywords: Unpack[RunKeywords]) -> Any:
        """`a @ b`, with those keywords of `rsmatmul.matmul` that `store` did not settle."""
        stored = self._stored
        if stored is None and self._open_transport().masters == 1:
            raise _released()

        def options() -> Options:
            if stored is None:
                raise _released()
            if settled := keywords.keys() & {*StoreKeywords.__annotations__, "cluster"} - {"memory"}:
                raise TypeError(f"{min(settled)}= decides what the workers hold, so it belongs to store()")
            refuse_unknown("matmul", keywords, RunKeywords)
            settings: dict[str, Any] = {**self._keywords, **keywords}
            return Options(**settings)

        a, kept = stored or (None, None)
        transport = self._open_transport()
        try:
            with reworded_advice(_ADVICE_AFTER_STORING):
                product, report = compute(MatrixProduct, a, b, options, transport, kept)
        finally:
            if kept is not None and self._stored is None:  # it was released during the call, which sent shares again
                transport.forget(kept.tokens)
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


def _store(a: Any, options: Options, transport: Transport, session: Session, peers: Peers, kept: Kept) -> Part:
    """Send the shares, and give the master's copy."""
    kept.call = peers.call
    if peers.count > 1 and not isinstance(a, Part):
        raise TypeError("with several masters, a must be this master's part: pass cluster.part(its rows)")
    operand, axis = a.admitted("a") if isinstance(a, Part) else (admit("a", a), 0)
    if operand.ndim not in (1, 2):
        raise ValueError(f"a stored operand must be a matrix or a vector, but its shape is {operand.shape}")
    session.await_workers(options.workers_to_start, math.inf)
    values, in_memory = _private_copy(operand, Budget(options.memory, operand.shape))
    copy = Part(replace(operand, source=values, origin=None), axis)
    is_float = operand.dtype.kind in "fc"
    options = replace(
        options,
        dtype=None if is_float or operand.field_class else np.dtype(object),  # so that nothing is refused as too large
        precision=options.precision if is_float else None,
        memory=options.memory and options.memory - in_memory,
    )
    with floating.standard(subnormals=is_float):
        setting = settle(MatrixProduct, copy, _stand_in(operand, axis, peers), options, transport, peers, kept)
        Call(setting, session, Ledger(), only_stores=True).store()
    return copy


def _stand_in(operand: Operand, axis: int, peers: Peers) -> Part:
    """This master's part of a vector of zeros of the same kind, for the `b` to come."""
    terms = operand.shape[-1]
    if axis == 0:
        terms = terms // peers.count + (peers.rank < terms % peers.count)
    zeros = np.broadcast_to(np.zeros((), operand.dtype), (terms,))
    return Part(Operand("b", zeros, zeros.shape, zeros.dtype, operand.field_class), 0)


def _private_copy(operand: Operand, budget: Budget) -> tuple[Array, int]:
    """The values where nothing else can reach them, and the memory that they take: none in a temporary file."""
    dtype = operand.dtype
    size = math.prod(operand.shape) * dtype.itemsize
    matrix = (1, *operand.shape)[-2:]
    entries = max(budget.part(_COPY_PART, SURVEY_BYTES) // (2 * dtype.itemsize), 1)
    windows = [window[-operand.ndim :] for window in threads.tiles(matrix, entries)] if size else []
    if dtype.kind == "O" and not budget.allows(2 * size):
        raise budget.refusal(2 * size, "Python integers cannot go to a file, and storing these")
    if dtype.kind == "O" or budget.allows(size / _COPY_PART):
        values = np.empty(operand.shape, dtype)
        for window in windows:
            values[window] = operand.read(window)
        return values, size
    with tempfile.TemporaryFile(prefix="rsmatmul-") as file:
        for window in windows:  # they follow each other in the file, and a full disk raises here
            file.write(np.ascontiguousarray(operand.read(window), dtype).data)
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r", shape=operand.shape)), 0
