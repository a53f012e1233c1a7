"""Ways for a worker to misbehave, for demos and tests: `matmul(..., inject={worker: adversary})`.

Any picklable callable from result to result serves too, and so does a tuple of several.
"""

from __future__ import annotations

import math
import os
import signal
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .arguments import whole_number
from .arrays import Array
from .caching import cached
from .codes.job import Job
from .codes.schemes.base import Scheme
from .field.field import Field

__all__ = ["BitFlip", "Collude", "Crash", "Delay", "Garbage", "Hang", "Malformed", "Spy"]


@dataclass(frozen=True)
class Fault:
    """A fault is what the adversaries that were injected into one worker make it do with each task."""

    delay: float = 0.0
    crashes: bool = False
    tampering: tuple[Callable[[Any], Any], ...] = ()
    #: Some of the tampering is the caller's own code, which may block.
    may_block: bool = False
    #: Each of these is shown every task: the shares of a and of b, and the moduli.
    observers: tuple[Callable[[Array, Array, tuple[int, ...]], None], ...] = ()

    def then(self, tamper: Callable[[Any], Any]) -> Fault:
        return replace(self, tampering=(*self.tampering, tamper))

    def tamper(self, result: Any) -> Any:
        """Return what the worker sends in place of its result."""
        if self.crashes:
            raise RuntimeError("injected crash")
        for change in self.tampering:
            result = change(result)
        # The caller's code could hold on to the array and change it after it was checked.
        return result.copy() if self.may_block and isinstance(result, np.ndarray) else result


NO_FAULT = Fault()


def die() -> NoReturn:
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    raise SystemExit(1)


class _Target(NamedTuple):
    #: A worker that misbehaves by itself does not know its index.
    worker: int | None
    moduli: tuple[int, ...]
    #: This is the flat index of the entry in which this worker would flip a bit.
    entry: int
    #: This returns, for each lane, what this worker adds to its result when it colludes.
    offsets: Callable[[], list[int]]


class _Adversary(ABC):
    @abstractmethod
    def _apply(self, fault: Fault, target: _Target) -> Fault:
        """Return the worker's fault with this adversary added."""


@dataclass(frozen=True)
class Delay(_Adversary):
    """The worker answers correctly, but no sooner than some time after getting its task.

    Args:
        seconds: The length of the delay.

    Raises:
        ValueError: The delay is negative.

    Examples:
        >>> rs.matmul([[2]], [[3]], inject={0: rs.adversary.Delay(60)}).tolist()
        [[6]]
    """

    seconds: float

    def __post_init__(self) -> None:
        if not self.seconds >= 0:
            raise ValueError(f"a delay must be zero or more seconds, not {self.seconds}")

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return replace(fault, delay=fault.delay + self.seconds)


@dataclass(frozen=True)
class Hang(_Adversary):
    """The worker never answers this job.

    Examples:
        >>> rs.matmul([[2]], [[3]], inject={0: rs.adversary.Hang()}).tolist()
        [[6]]
    """

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return replace(fault, delay=math.inf)


@dataclass(frozen=True)
class Crash(_Adversary):
    """The worker dies by SIGKILL if it is a process of a cluster. On threads and executors it raises.

    Examples:
        >>> rs.matmul([[2]], [[3]], inject={0: rs.adversary.Crash()}, audit=True, return_report=True)[1].missing
        (0,)
    """

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return replace(fault, crashes=True)


@dataclass(frozen=True)
class BitFlip(_Adversary):
    """The worker flips one bit of one entry. Each worker picks another entry, as far as there are enough.

    Examples:
        >>> rs.matmul([[2]], [[3]], inject={0: rs.adversary.BitFlip()}, audit=True, return_report=True)[1].faulty
        (0,)
    """

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return fault.then(partial(_flip, target.entry))


def _flip(index: int, result: Array) -> Array:
    # Clearing a set bit, or making 0 into 1, stays in the field, so only a real check can see it.
    value = int(result.flat[index])
    result.flat[index] = value & (value - 1) if value else 1
    return result


@dataclass(frozen=True)
class Garbage(_Adversary):
    """The worker answers with random field elements, all of them wrong.

    Examples:
        >>> rs.matmul([[2]], [[3]], inject={0: rs.adversary.Garbage()}, audit=True, return_report=True)[1].faulty
        (0,)
    """

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return fault.then(partial(_shift, target.moduli, None))


@dataclass(frozen=True)
class Malformed(_Adversary):
    """The worker answers with an array of the wrong shape.

    Examples:
        >>> rs.matmul([[2]], [[3]], inject={0: rs.adversary.Malformed()}, audit=True, return_report=True)[1].faulty
        (0,)
    """

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return fault.then(partial(np.delete, obj=-1, axis=1))


@dataclass(frozen=True)
class Collude(_Adversary):
    """All workers that get this adversary answer from one wrong polynomial.

    That polynomial agrees with the true one at the first K - 1 honest workers, which is as many as it can. So t
    colluders show a decoder t + K - 1 results that agree.

    Examples:
        >>> colluders = dict.fromkeys((0, 1), rs.adversary.Collude())
        >>> rs.matmul([[2]], [[3]], inject=colluders, audit=True, return_report=True)[1].faulty
        (0, 1)
    """

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        return fault.then(partial(_shift, target.moduli, target.offsets()))


@cached
def _forged_codeword(scheme: Scheme, field: Field, colluders: frozenset[int]) -> Array:
    return scheme.forged_codeword(field, colluders)


def _shift(moduli: tuple[int, ...], offsets: list[int] | None, result: Array) -> Array:
    """Add its offset to each lane, or else random residues other than 0."""
    for index, (p, lane) in enumerate(zip(moduli, np.split(result, len(moduli)), strict=True)):
        offset = np.random.default_rng().integers(1, p, lane.shape) if offsets is None else offsets[index]
        lane[...] = Field(p).add(lane.astype(np.int64), offset)
    return result


@dataclass(frozen=True)
class Spy(_Adversary):
    """The worker answers correctly, and saves each task that it sees as a .npz file with `a`, `b` and `modulus`.

    `a` and `b` are its shares, and `modulus` is their prime. In a task with several primes, or with a stack or complex
    numbers, all three have one more axis in front. A task that only stores `a` has a `b` without columns.

    Args:
        folder: The folder for the files, on the worker's machine. It is made if need be. A worker's files sort by time.

    Raises:
        TypeError: The folder is no path.

    Examples:
        >>> import glob, numpy as np, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     c = rs.matmul([[2]], [[3]], modulus=7, split=(1, 1), workers=1, inject={0: rs.adversary.Spy(folder)})
        ...     with np.load(*glob.glob(f"{folder}/*.npz")) as task:
        ...         task["a"].tolist(), int(task["modulus"])
        ([[2]], 7)
    """

    folder: str | os.PathLike[str]

    def __post_init__(self) -> None:
        if not isinstance(self.folder, str | os.PathLike):
            raise TypeError(f"a spy's folder must be a path, not a {type(self.folder).__name__}")
        # A worker may have another working directory.
        object.__setattr__(self, "folder", os.path.abspath(self.folder))

    def _apply(self, fault: Fault, target: _Target) -> Fault:
        name = "task" if target.worker is None else f"worker-{target.worker}"
        return replace(fault, observers=(*fault.observers, partial(_save_task, Path(self.folder), name)))


def _save_task(folder: Path, name: str, a: Array, b: Array, moduli: tuple[int, ...]) -> None:
    lanes = 0 if len(moduli) == 1 else slice(None)
    folder.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(".part", f"{name}-{time.time_ns()}-", folder)
    with open(descriptor, "wb") as file:
        np.savez(file, a=a[lanes], b=b[lanes], modulus=np.array(moduli, np.int64)[lanes])
    # A call does not wait for a spy that it does not need, so a reader could otherwise find half a file.
    os.replace(draft, Path(draft).with_suffix(".npz"))


def parse_inject(inject: Mapping[int, object] | None, workers: int) -> dict[int, tuple[object, ...]]:
    if inject is not None and not isinstance(inject, Mapping):
        raise TypeError(f"inject must map worker indices to adversaries, not be a {type(inject).__name__}")
    parsed = {}
    for index, given in (inject or {}).items():
        worker = whole_number("a key of inject", index)
        if not 0 <= worker < workers:
            raise ValueError(f"inject names worker {worker}, but the workers are 0 to {workers - 1}")
        parsed[worker] = tuple(given) if isinstance(given, tuple | list) else (given,)
        for one in parsed[worker]:
            if isinstance(one, type) or not (isinstance(one, _Adversary) or callable(one)):
                raise TypeError(f"inject[{worker}] must be an adversary, such as BitFlip(), or a function; got {one!r}")
    return parsed


def plan_faults(
    parsed: Mapping[int, tuple[object, ...]], job: Job, colluders: frozenset[int] | None = None
) -> dict[int, Fault]:
    """Return what each of those workers does. `colluders` are all who collude, if some are not among them."""
    colluders = colluders or frozenset(worker for worker, given in parsed.items() if Collude() in given)
    return {worker: _combined(given, _target(job, worker, colluders)) for worker, given in parsed.items()}


def plan_own_fault(adversaries: Iterable[object], moduli: tuple[int, ...]) -> Fault:
    """Return what a worker that misbehaves by itself does with a task. It knows neither the scheme nor its place there.

    Such workers collude by each adding 1, which gives the values of one wrong polynomial wherever they are.
    """
    return _combined(adversaries, _Target(None, moduli, 0, lambda: [1] * len(moduli)))


def _target(job: Job, worker: int, colluders: frozenset[int]) -> _Target:
    def offsets() -> list[int]:
        return [int(_forged_codeword(job.scheme, field, colluders)[worker]) for field in job.lanes.fields]

    size, count = math.prod(job.whole_result_shape), job.scheme.shares
    entry = worker * size // count if size >= count else worker % size
    return _Target(worker, job.lanes.moduli, entry, offsets)


def _combined(adversaries: Iterable[object], target: _Target) -> Fault:
    fault = Fault()
    for one in adversaries:
        if isinstance(one, _Adversary):
            fault = one._apply(fault, target)
        elif callable(one):
            fault = replace(fault.then(one), may_block=True)
    return fault
