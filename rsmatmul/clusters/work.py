"""What a job asks of its workers, and how a worker does it."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Container, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from ..codes.job import Encoder, Job
from ..codes.operation import Operation
from ..field.elementwise import Array, narrowest
from ..field.field import Field


@dataclass(frozen=True)
class Conduct:
    """Misbehaviour that the caller injected."""

    delay: float = 0.0
    crashes: bool = False
    tampering: tuple[Callable[[Any], Any], ...] = ()
    may_block: bool = False  # some of the tampering is the caller's own code

    def then(self, tamper: Callable[[Any], Any]) -> Conduct:
        """This, with one more change to the result."""
        return replace(self, tampering=(*self.tampering, tamper))

    def tamper(self, result: Any) -> Any:
        """What the worker sends in place of its result."""
        if self.crashes:
            raise RuntimeError("injected crash")
        for change in self.tampering:
            result = change(result)
        # The caller's code could hold on to the array and change it after it was checked.
        return result.copy() if self.may_block and isinstance(result, np.ndarray) else result


HONEST = Conduct()

# The answer to an order that only stores.
_RECEIPT = np.zeros((1, 1), np.uint8)


def die() -> NoReturn:
    """End this process as a failing machine would."""
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    raise SystemExit(1)


@dataclass(frozen=True)
class Order:
    """One worker's shares, lane by lane. Without `rights` it only asks the worker to keep `lefts`."""

    operation: type[Operation]
    moduli: tuple[int, ...]
    lefts: tuple[Array | None, ...]  # None where the worker holds that share already
    rights: tuple[Array, ...]
    tokens: tuple[int, ...] = ()  # the names under which the lefts are kept, if they are

    def keep(self, held: MutableMapping[int, Array]) -> None:
        """Put the shares that are to be kept with those that the worker holds."""
        held.update({token: x for token, x in zip(self.tokens, self.lefts, strict=False) if x is not None})

    def compute(self, held: MutableMapping[int, Array], abandoned: Callable[[], bool] = lambda: False) -> Array:
        """The result, one lane below the other. Once it is abandoned, nobody reads it, so it is left unfinished."""
        self.keep(held)
        lefts = [held[self.tokens[lane]] if x is None else x for lane, x in enumerate(self.lefts)]
        if not self.rights:
            return _RECEIPT
        height, width = self.operation.result_shape(lefts[0].shape, self.rights[0].shape)
        result = np.empty((len(self.moduli), height, width), narrowest(max(self.moduli)))
        for lane, p in enumerate(self.moduli):
            if lane and abandoned():
                break
            self.operation.multiply(Field(p), lefts[lane], self.rights[lane], result[lane])
        return result.reshape(-1, width)


@dataclass
class Work:
    """A job as a transport sees it. It also keeps the accounts of what was sent."""

    workers: int
    operation: type[Operation]
    moduli: tuple[int, ...]
    lefts: Sequence[Encoder]
    rights: Sequence[Encoder]
    tokens: tuple[int, ...]
    result_shape: tuple[int, int]
    result_dtype: np.dtype[Any]
    conducts: Mapping[int, Conduct]
    bytes_sent: int = 0
    encode_seconds: float = 0.0
    dispatched_at: dict[int, float] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def of(cls, job: Job, tokens: tuple[int, ...], conducts: Mapping[int, Conduct]) -> Work:
        """All of a job."""
        shares = job.moduli, job.lefts, job.rights, tokens
        return cls(job.scheme.workers, type(job.operation), *shares, job.result_shape, job.result_dtype, conducts)

    def only_storing(self) -> Work:
        """Just the sending of the lefts, for the workers to keep."""
        return replace(self, rights=(), result_shape=_RECEIPT.shape, result_dtype=_RECEIPT.dtype)

    def conduct(self, worker: int) -> Conduct:
        """How a worker behaves."""
        return self.conducts.get(worker, HONEST)

    def sequence(self) -> list[int]:
        """The order in which to start the workers. Those that misbehave go first: that is the hard case."""
        return sorted(range(self.workers), key=lambda worker: worker not in self.conducts)

    def order(self, worker: int, held: Container[int] = ()) -> Order:
        """Encode a worker's shares, but for those that it holds."""
        start = time.monotonic()
        lefts = tuple(
            None if self.tokens and self.tokens[lane] in held else encoder.share(worker)
            for lane, encoder in enumerate(self.lefts)
        )
        rights = tuple(encoder.share(worker) for encoder in self.rights)
        with self._lock:
            self.dispatched_at[worker] = now = time.monotonic()
            self.encode_seconds += now - start
            self.bytes_sent += sum(share.nbytes for share in (*lefts, *rights) if share is not None)
        return Order(self.operation, self.moduli, lefts, rights, self.tokens)
