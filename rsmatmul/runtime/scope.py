"""Giving a context variable a value, and the thread a floating-point environment, for the length of a `with` block.

The C extension does both, and no signal handler can come between its steps. Without it, only the variable is set.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

try:
    from ._scope import Scope, default_environment, present_environment
except ImportError:  # installed without a compiler
    DEFAULT_ENVIRONMENT = None
else:
    DEFAULT_ENVIRONMENT = default_environment()


def environment() -> bytes | None:
    """The calling thread's floating-point environment, or None without the extension."""
    return None if DEFAULT_ENVIRONMENT is None else present_environment()


def setting(variable: ContextVar[T], value: T, environment: bytes | None = None) -> AbstractContextManager[None]:
    """Inside the block the variable has this value, and the thread has this environment if one is given."""
    if environment is not None:
        return Scope(variable, value, environment)
    if DEFAULT_ENVIRONMENT is not None:
        return Scope(variable, value)
    return _setting_in_python(variable, value)


@contextmanager
def _setting_in_python(variable: ContextVar[T], value: T) -> Iterator[None]:
    # If an interrupt stops `__exit__` before it resumes this generator, the `finally` runs when the generator is freed.
    outside = variable.get()
    try:
        variable.set(value)
        yield
    finally:
        variable.set(outside)
