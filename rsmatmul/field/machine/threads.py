"""The one thread budget.

The budget is the number of threads that NumPy's BLAS may use, so `OMP_NUM_THREADS` and
`threadpoolctl.threadpool_limits` govern this library too. Work is split among Python threads
that call single-threaded kernels, and a thread that was given a share hands on only that share.
"""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_share: ContextVar[int | None] = ContextVar("thread share", default=None)


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def blas_libraries() -> list[Any]:
    """threadpoolctl's handles on the loaded BLAS libraries. Finding them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _SerialBlas:
    """Holds BLAS to one thread while any of our threads is inside; the setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._outside_settings: list[int] = []

    def user_setting(self) -> int | None:
        with self._lock:
            return min(self._outside_settings if self._inside else self._settings(), default=None)

    @staticmethod
    def _settings() -> list[int]:
        return [library.num_threads for library in blas_libraries()]

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._outside_settings = self._settings()
                for library in blas_libraries():
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for library, setting in zip(blas_libraries(), self._outside_settings, strict=True):
                    library.set_num_threads(setting)


serial_blas = _SerialBlas()


def budget() -> int:
    """How many threads the calling thread may keep busy."""
    return _share.get() or min(serial_blas.user_setting() or usable_cores(), usable_cores())


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Set the calling thread's budget; None leaves it as it is."""
    token = _share.set(threads or _share.get())
    try:
        yield
    finally:
        _share.reset(token)


def worth(nanoseconds: float) -> int:
    """The threads to use for so much work. Starting one costs about 0.1 ms."""
    most = int(nanoseconds / 400_000)
    return min(most, budget()) if most > 1 else 1


def spans(length: int, step: int) -> list[slice]:
    """Cut range(length) into slices of `step`."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def even_spans(length: int, parts: int, multiple: int = 1) -> list[slice]:
    """Cut range(length) into at most `parts` nearly equal slices that start at a `multiple`."""
    return spans(length, -(-length // (max(parts, 1) * multiple)) * multiple)


def tiles(shape: tuple[int, ...], entries: int) -> list[tuple[slice, slice]]:
    """Cover a matrix with pieces of about so many entries, in whole rows where they fit."""
    rows, columns = shape
    if rows * columns <= entries:
        return [(slice(0, rows), slice(0, columns))]
    return list(itertools.product(spans(rows, entries // columns), spans(columns, entries)))


def split(work: Callable[[slice], object], length: int, nanoseconds: float) -> None:
    """Call `work` on slices of range(length), one for each thread that so much work is worth."""
    if (count := worth(nanoseconds)) == 1:
        work(slice(None))
    else:
        for_each(work, even_spans(length, count), count)


def map_each(work: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """As `for_each`, with the results in order."""
    if threads <= 1:
        return [work(item) for item in items]
    results: dict[int, R] = {}
    for_each(lambda index: results.__setitem__(index, work(items[index])), range(len(items)), threads)
    return [results[index] for index in range(len(items))]


def for_each(work: Callable[[T], object], items: Sequence[T], threads: int) -> None:
    """Call `work` on every item, on this thread and up to `threads - 1` others."""
    if threads <= 1 or len(items) <= 1:
        for item in items:
            work(item)
        return
    waiting = list(reversed(items))
    failures: list[BaseException] = []

    def drain() -> None:
        with limited(max(1, threads // len(items))):
            while not failures:
                try:
                    item = waiting.pop()
                except IndexError:
                    return
                try:
                    work(item)
                except BaseException as failure:
                    failures.append(failure)

    helpers = [
        threading.Thread(target=copy_context().run, args=(drain,), daemon=True)
        for _ in range(min(threads, len(items)) - 1)
    ]
    for helper in helpers:
        helper.start()
    drain()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
