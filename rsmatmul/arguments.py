"""Check callers' arguments. Each error names the argument and what is wrong with it."""

import importlib
import math
import operator
import re
import reprlib
from collections.abc import Collection, Iterable
from fractions import Fraction
from numbers import Real
from types import ModuleType
from typing import Any, SupportsInt, cast

import numpy as np

_MOST_CHARACTERS_SHOWN = 60
_SIZE = re.compile(r"(\d{1,30}\.?\d{0,30}|\.\d{1,30})(e[+-]?\d{1,2})? *(?:([kmgtp])(i?))?b?", re.IGNORECASE | re.ASCII)


class _ShortRepr(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = _MOST_CHARACTERS_SHOWN

    def repr_int(self, number: int, level: int) -> str:
        if abs(number) < 10**_MOST_CHARACTERS_SHOWN:
            return str(number)
        # Python refuses to write out very long integers, since that takes quadratic time.
        return f"{'a negative' if number < 0 else 'a'} number of {number.bit_length():,} bits"


def shown(value: object) -> str:
    if isinstance(value, np.number):
        return str(value)
    return _ShortRepr().repr(int(value) if isinstance(value, int) and not isinstance(value, bool) else value)


def whole_number(name: str, value: Any, least: int | None = None) -> int:
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__") or getattr(value, "shape", None):
        raise TypeError(f"{name} must be an integer, not {shown(value)}")
    number = operator.index(value)
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, not {shown(number)}")
    return number


def positive_number(name: str, value: Any, or_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {shown(value)}")
    try:
        number = float(value)
    except OverflowError:
        number = -math.inf if value < 0 else math.inf
    if not (number > 0 or (or_zero and number == 0)):
        raise ValueError(f"{name} must be {'zero or more' if or_zero else 'above zero'}, not {shown(value)}")
    return number


def byte_count(name: str, value: Any) -> int:
    """Convert a number of bytes, or text such as "2GB" (powers of 1000) or "512MiB" (powers of 1024), to an int."""
    expected = f"{name} must be a number of bytes or a size such as '2GB' or '512MiB', not {shown(value)}"
    if isinstance(value, str):
        if (size := _SIZE.fullmatch(value.strip())) is None:
            raise ValueError(expected)
        digits, exponent, prefix, binary = size.groups("")
        power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
        count = int(Fraction(digits + exponent) * (1024 if binary else 1000) ** power)
    elif isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(expected)
    elif value != value or value in (math.inf, -math.inf):
        raise ValueError(expected)
    else:
        count = int(cast(SupportsInt, value))
    if count < 1:
        raise ValueError(f"{name} must be at least one byte, not {shown(value)}")
    return count


def flag(name: str, value: Any) -> bool:
    """Return an argument as a bool. An integer counts as it does in an `if`; None and text such as "no" are refused."""
    scalar = value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if not isinstance(scalar, int | np.integer | np.bool_) and not (isinstance(scalar, Real) and scalar in (0, 1)):
        raise TypeError(f"{name} must be True or False, not {shown(value)}")
    return bool(scalar)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {shown(value)}")
    return value


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install rsmatmul with its '{extra}' extra: in a checkout, pip install '.[{extra}]'"
        ) from error


def worker_speeds(speeds: Any, workers: int) -> list[float]:
    if isinstance(speeds, str) or not isinstance(speeds, Iterable):
        raise TypeError(f"speeds must have a number for each worker, such as [1, 0.5], not {shown(speeds)}")
    checked = [positive_number("each of the speeds", speed) for speed in speeds]
    if len(checked) != workers or math.inf in checked:
        raise ValueError(f"speeds must have a finite number for each of the {workers} workers, not {shown(checked)}")
    return checked
