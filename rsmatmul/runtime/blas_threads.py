"""Read the number of threads of NumPy's BLAS, and hold it to one for the length of one product.

The native kernels never change that number. The portable kernel does, since it runs threads of its own.

The setting belongs to the calling thread in MKL and in OpenBLAS on OpenMP, and elsewhere to the whole process.
One rule serves both, with no lock: a thread that finds a setting above one lowers it and puts it back, and a
thread that finds one leaves it alone. So nobody ever puts back a one that was not the user's. At worst a product
starts just after another thread has put the setting back, and runs on more threads than it was meant to.

threadpoolctl finds the libraries, but does not set OpenBLAS for us: from version 3.8 it ignores every thread but
the first that asked, and it would then ignore the user's own threads too.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class _ThreadCount:
    read: Callable[[], int | None]
    write: Callable[[int], object]
    per_thread: bool


_Lowered = list[tuple[_ThreadCount, int]]  # Each setting stands beside the value that it had.

# This maps the identity of each running product's list to the settings that it has lowered.
_running: dict[int, _Lowered] = {}


@cache
def libraries() -> list[Any]:
    """Return threadpoolctl's handles on the loaded BLAS libraries. Finding them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _thread_counts() -> list[_ThreadCount]:
    return [_thread_count_of(library) for library in libraries()]


def _thread_count_of(library: Any) -> _ThreadCount:
    symbols = library.dynlib
    if library.internal_api == "mkl":
        return _ThreadCount(library.get_num_threads, partial(_write_mkl, symbols), per_thread=True)
    if library.internal_api != "openblas":
        return _ThreadCount(library.get_num_threads, library.set_num_threads, per_thread=False)
    if library.threading_layer == "openmp" and hasattr(symbols, "omp_set_num_threads"):
        return _ThreadCount(symbols.omp_get_max_threads, symbols.omp_set_num_threads, per_thread=True)
    # Builds of OpenBLAS differ in the prefix and suffix of their symbols.
    reader = next(name for name in library.check_symbols if hasattr(symbols, name))
    return _ThreadCount(getattr(symbols, reader), getattr(symbols, reader.replace("_get_", "_set_")), per_thread=False)


def _write_mkl(symbols: Any, count: int) -> None:
    symbols.MKL_Set_Num_Threads_Local(0)  # Zero makes the thread follow the process's setting again.
    if symbols.MKL_Get_Max_Threads() != count:
        symbols.MKL_Set_Num_Threads_Local(count)


def _lowered_for_all() -> _Lowered:
    every = [entry for lowered in _running.copy().values() for entry in lowered]
    return [(setting, count) for setting, count in every if not setting.per_thread]


def allowed_threads() -> int | None:
    held = dict(_lowered_for_all()) if _running else {}
    counts = [held.get(setting) or setting.read() for setting in _thread_counts()]
    return min(filter(None, counts), default=None)


def serial_product(a: Array, b: Array) -> Array:
    lowered: _Lowered = []
    try:
        _running[id(lowered)] = lowered
        for setting in _thread_counts():
            if (count := setting.read() or 1) > 1:
                lowered.append((setting, count))
                setting.write(1)
        product: Array = a @ b
        return product
    finally:
        try:
            _restore(lowered)
        finally:
            _restore(lowered)  # An exception from a signal handler may have cut the first try short.


def _restore(lowered: _Lowered) -> None:
    while lowered:
        setting, count = lowered[-1]
        if setting.read() == 1:  # Any other value is one that the user has chosen meanwhile.
            setting.write(count)
        lowered.pop()
    _running.pop(id(lowered), None)


def _restore_in_child() -> None:
    """Restore the settings after a fork, where the threads that would have done so do not exist."""
    _restore(_lowered_for_all())
    _running.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)
