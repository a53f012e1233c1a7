"""Set the floating-point environment that every proof of exactness assumes.

A thread may round in another direction, or treat subnormal numbers as zero: merely loading a library
that was built with -ffast-math does that. And `numpy.seterr`, or a filter of warnings, may turn an
overflow that we expect into an exception. So every entry to the library, and every thread that
computes for it, works inside `default_environment()`.

BLAS's own threads keep the environment in which they were started. That is harmless for sums and
products of whole numbers that fit the significand, since no mode changes those.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import Context, ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

from . import scope

P = ParamSpec("P")
R = TypeVar("R")


def _numpy_error_state() -> tuple[ContextVar[Any], Any]:
    """Return the context variable that holds `numpy.seterr`'s settings, and its value for ignoring everything."""
    context = Context()
    context.run(np.seterr, all="ignore")
    ((variable, value),) = context.items()
    return variable, value


_ERROR_STATE, _IGNORE_ALL = _numpy_error_state()


def default_environment(subnormals: bool = True) -> AbstractContextManager[None]:
    """Round to nearest, keep subnormal numbers, and neither trap nor warn, inside a `with` block.

    Without the C extension the processor's state cannot be changed, so a harmful one is refused.
    Work on integers alone passes `subnormals=False`, since it does not matter to it how those are treated.
    """
    if scope.DEFAULT_ENVIRONMENT is None:
        _refuse_harmful_state(subnormals)
    return scope.scoped(_ERROR_STATE, _IGNORE_ALL, scope.DEFAULT_ENVIRONMENT)


def in_current_environment(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a user's callback so that it runs in the present environment. Call this before `default_environment`."""
    error_state, environment = _ERROR_STATE.get(), scope.environment()

    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        with scope.scoped(_ERROR_STATE, error_state, environment):
            return function(*arguments, **keywords)

    return call


def _refuse_harmful_state(subnormals: bool) -> None:
    if state := _directed_rounding() or (subnormals and _loss_of_subnormals()):
        raise FloatingPointError(
            f"this thread's floating-point environment has {state}, which would make results wrong. "
            "rsmatmul sets that aside by itself if it is installed from a wheel or with a C compiler"
        )


def _directed_rounding() -> str | None:
    # The step is three quarters of the gap above 1. When rounding to nearest, both sums move away from zero.
    step = math.ldexp(3, -54)
    rounds_up, rounds_down = 1 + step > 1, -1 - step < -1
    if rounds_up and rounds_down:
        return None
    direction = "upward" if rounds_up else "downward" if rounds_down else "toward zero"
    return f"the rounding mode '{direction}' (see fesetround)"


def _loss_of_subnormals() -> str | None:
    # Subnormal numbers are made from bits and compared as bits, since arithmetic on them is what is in doubt.
    is_flushed = np.float64(math.ldexp(1, -1022) / 2).view(np.uint64) == 0
    is_ignored = np.uint64(1).view(np.float64).item() * math.ldexp(1, 100) == 0
    states = " and ".join(itertools.compress(["flush-to-zero", "denormals-are-zero"], [is_flushed, is_ignored]))
    return f"{states} on (loading a library built with -ffast-math does that)" if states else None
