"""Checks of callers' arguments. Each error names the argument and what is wrong with it."""

from __future__ import annotations

import importlib
import operator
from collections.abc import Collection
from numbers import Real
from types import ModuleType
from typing import Any


def whole_number(name: str, value: Any, least: int | None = None) -> int:
    """An argument as an int, or the error that names it."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or getattr(value, "shape", None):
        raise TypeError(f"{name} must be an integer, not {value!r:.60}")
    number = operator.index(value)
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def positive_number(name: str, value: Any, or_zero: bool = False) -> float:
    """An argument as a float above zero, or the error that names it."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (number > 0 or (or_zero and number == 0)):
        raise ValueError(f"{name} must be {'zero or more' if or_zero else 'above zero'}, not {value}")
    return number


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an argument that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install rsmatmul with its '{extra}' extra: in a checkout, pip install '.[{extra}]'"
        ) from error
