"""Set a context variable, and the thread's floating-point environment, for one `with` block.

The C extension does both, and no signal handler can come between its steps. Without it, only the variable is set.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

try:
    from ._scope import Scope, default_environment, present_environment
except ImportError:  # The package was installed without a compiler.
    DEFAULT_ENVIRONMENT = None
else:
    DEFAULT_ENVIRONMENT = default_environment()

    class _Scope(Scope):
        __slots__ = ()

        def __enter__(self) -> None:
            # Python 3.14 can run a handler between an `__enter__` in C and its block, and then calls no `__exit__`
            # (CPython's gh-148874). It runs none after an `__enter__` in Python.
            was_entered = self.is_entered
            try:
                Scope.__enter__(self)
            except BaseException:
                if self.is_entered and not was_entered:
                    self.__exit__()
                raise


def environment() -> bytes | None:
    return None if DEFAULT_ENVIRONMENT is None else present_environment()


def scoped(variable: ContextVar[T], value: T, environment: bytes | None = None) -> AbstractContextManager[None]:
    if DEFAULT_ENVIRONMENT is None:
        return _scoped_in_python(variable, value)
    return _Scope(variable, value) if environment is None else _Scope(variable, value, environment)


@contextmanager
def _scoped_in_python(variable: ContextVar[T], value: T) -> Iterator[None]:
    # If an interrupt stops `__exit__` before it resumes this generator, the `finally` runs when the generator is freed.
    outside = variable.get()
    try:
        variable.set(value)
        yield
    finally:
        variable.set(outside)
