"""Keep the one thread budget, and run work on threads within it.

The budget is the number of threads that NumPy's BLAS may use, so `OMP_NUM_THREADS` and
`threadpoolctl.threadpool_limits` govern this library too. Work is split among Python threads
that call single-threaded kernels, and a thread that was given part of the budget hands on only that part.
"""

import _thread
import operator
import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Generic, TypeVar

from . import blas_threads, floating, scope

T = TypeVar("T")
R = TypeVar("R")

_limit: ContextVar[int | None] = ContextVar("thread budget", default=None)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def budget() -> int:
    return _limit.get() or min(blas_threads.allowed_threads() or sys.maxsize, usable_cores())


def limited(threads: int | None) -> AbstractContextManager[None]:
    """Set the calling thread's budget inside a `with` block; None leaves it as it is."""
    return scope.scoped(_limit, threads or _limit.get())


class NoThreadError(OSError):
    """The system would not start another thread."""


def _is_refusal(error: RuntimeError) -> bool:
    """Tell whether Python could not start a thread. Any other error is the caller's, from a signal handler."""
    return str(error).startswith(("can't start new thread", "can't create new thread"))


def start(function: Callable[..., object], *arguments: object, name: str) -> threading.Thread:
    """Start a daemon thread, or say why there can be none. If this is interrupted, the thread may still run."""
    thread = threading.Thread(target=function, args=arguments, name=name, daemon=True)
    try:
        _start_atomically(thread)
    except RuntimeError as error:
        if not _is_refusal(error):
            raise
        raise NoThreadError(
            f"the system would not start another thread ({name}) beside this process's {threading.active_count()}. "
            "Use fewer workers, or raise the limit on memory (ulimit -v) or on threads (ulimit -u, pids.max)"
        ) from error
    return thread


def _start_atomically(thread: threading.Thread) -> None:
    """Start a thread from a helper thread, since an exception from a signal handler breaks `Thread.start`'s locks."""
    if threading.get_ident() != threading.main_thread().ident:
        thread.start()
        return
    outcome: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def start_it() -> None:
        try:
            thread.start()
        except BaseException as error:
            outcome.put(error)
        else:
            outcome.put(None)

    _thread.start_new_thread(start_it, ())
    if (error := outcome.get()) is not None:
        raise error


def wait_until_free(lock: threading.Lock) -> None:
    # One call of C takes both steps. On Python 3.14, a signal handler's exception can leave `with lock` holding it.
    steps: list[Callable[[], object]] = [lock.acquire, lock.release]
    list(map(operator.call, steps))


def useful_count(nanoseconds: float) -> int:
    """Return how many threads to use for work of this duration. Starting one costs about 0.1 ms."""
    most = int(nanoseconds / 400_000)
    return min(most, budget()) if most > 1 else 1


def map_each(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    if threads <= 1:
        return [work(item) for item in items]
    results: dict[int, R] = {}
    for_each(lambda index: results.__setitem__(index, work(items[index])), range(len(items)), threads)
    return [results[index] for index in range(len(items))]


def for_each(work: Callable[[T], object], items: Sequence[T], threads: int) -> None:
    """Call `work` on every item, on up to so many threads with this one. However it ends, none is left at work."""
    if threads <= 1 or len(items) <= 1:
        for item in items:
            work(item)
        return
    group = _ThreadGroup(work, items, budget_of_each=max(1, threads // len(items)))
    try:
        group.start_helpers(min(threads, len(items)) - 1)
        group.drain()
    finally:
        try:
            group.stop()
        finally:
            group.stop()  # An exception from a signal handler may have cut the first try short.
    if group.failures:
        raise group.failures[0]


class _ThreadGroup(Generic[T]):
    """A thread group takes items from one queue until it is empty.

    The helpers are not `threading.Thread`s, whose `start` and `join` are left in a broken state by an exception
    from a signal handler. Each holds a lock while it works, and one that starts late finds the queue empty.
    """

    def __init__(self, work: Callable[[T], object], items: Sequence[T], budget_of_each: int) -> None:
        self._waiting = deque(partial(work, item) for item in items)
        self._budget = budget_of_each
        self._at_work: list[threading.Lock] = []
        self.failures: list[BaseException] = []

    def start_helpers(self, count: int) -> None:
        for _ in range(count):
            self._at_work.append(at_work := threading.Lock())
            try:
                _thread.start_new_thread(copy_context().run, (self._help, at_work))
            except RuntimeError as error:
                if not _is_refusal(error):
                    raise
                return  # The system allows no more, so those that there are do all the work.

    def _help(self, at_work: threading.Lock) -> None:
        with at_work:
            try:
                # The caller has already refused a loss of subnormal numbers, if that matters to its work.
                with floating.default_environment(subnormals=False):
                    self.drain()
            except BaseException as failure:
                self.failures.append(failure)
                self._waiting.clear()

    def drain(self) -> None:
        with limited(self._budget):
            while True:
                try:
                    step = self._waiting.popleft()
                except IndexError:
                    return
                step()

    def stop(self) -> None:
        self._waiting.clear()
        for at_work in self._at_work:
            wait_until_free(at_work)
