"""Turn cells of text into numbers, with integers exact. No pattern matches a run of digits in two ways."""

from __future__ import annotations

import cmath
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...operands.entries import is_held_by_float
from .size_limits import MAX_DIGITS
from .text import lines

_REAL = r"(?:(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[ed][-+]?[0-9]++)?|nan|inf(?:inity)?)"
_INTEGER = re.compile(r"[-+]?[0-9]++")
_FLOAT = re.compile(rf"[-+]?{_REAL}")
_COMPLEX = re.compile(rf"\(?([-+]?{_REAL}(?=[-+]))?([-+]?{_REAL})[ij]\)?")
_WORDS = {"true": "1", "false": "0", "na": "nan"}
_LONG_INTEGER = re.compile(r"(?<![.0-9])[0-9]{16,}(?![.0-9eE])")

#: A cell locator gives the place of the cell in a row and a column, for a message.
CellLocator = Callable[[int, int], str]
#: Such a function goes through rows of equal length, anew at each call.
Rows = Callable[[], Iterable[list[str]]]


class _WholeFloat(int):
    """A large whole number that was written as a float is exact among integers, and free to round among floats."""


def is_number(cell: str) -> bool:
    cell = cell.lower()
    return bool(_FLOAT.fullmatch(cell) or _COMPLEX.fullmatch(cell)) or cell in _WORDS


def quote(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")


def described(cell: str) -> str:
    return f"{quote(cell)}, not a number" if cell else "empty (write a missing number as nan)"


def _load(rows: Iterable[str], delimiter: str, dtype: type) -> Array | None:
    with warnings.catch_warnings(), suppress(ValueError, OverflowError, DeprecationWarning):
        # Before 2.3, NumPy only warns as it takes an integer through a float, and wraps it.
        warnings.simplefilter("error", DeprecationWarning)
        return np.loadtxt(rows, dtype, None, None if delimiter == " " else delimiter, ndmin=2)
    return None


def parse_quickly(rows: Callable[[], Iterable[str]], delimiter: str, floats: bool = False) -> Array | None:
    """Parse clean lines without a step of Python for each cell, or return None if they need a closer look."""
    if not floats and (values := _load(rows(), delimiter, np.int64)) is not None:
        return values
    values = _load(rows(), delimiter, np.float64)
    if values is None or not np.isfinite(largest := max(values.max(), -values.min())):
        return None
    if floats:
        return values
    if all(np.array_equal(part, np.rint(part)) for part in (values[0], values)):
        return values.astype(np.int64) if largest < 2**53 else None
    # A long integer among floats might have been rounded.
    return None if largest >= 2**53 and any(map(_LONG_INTEGER.search, rows())) else values


def _value(cell: str, finite: bool, floats: bool) -> Any:
    """Return a cell's number, or raise an error whose text says what the cell is instead."""
    plain = _WORDS.get(cell.lower(), cell.lower()).replace("d", "e")  # Fortran writes an exponent with d.
    if not floats and _INTEGER.fullmatch(plain):
        if len(plain.lstrip("+-")) > MAX_DIGITS:
            raise ValueError(f"an integer of {len(plain.lstrip('+-')):,} digits, and the limit is {MAX_DIGITS:,}")
        return int(plain)
    if _FLOAT.fullmatch(plain):
        value: Any = float(plain)
    elif parts := _COMPLEX.fullmatch(plain):
        value = complex(float(parts[1] or 0), float(parts[2]))
    else:
        raise ValueError(described(cell))
    if not cmath.isfinite(value) and "n" not in plain:
        raise ValueError(f"{quote(cell)}, which is too large for a float")
    if not cmath.isfinite(value) and finite:
        raise ValueError(f"{quote(cell)}, not a finite number; multiply takes those with --nan-policy propagate")
    if floats or isinstance(value, complex) or not value.is_integer() or abs(value) > 2**64:
        return value
    if abs(value) < 2**53:
        return int(value)
    # numpy.savetxt writes integers as 8.0e+00. Past 2^53 the digits, not the float, say which one.
    exact = Decimal(plain)
    return _WholeFloat(exact) if exact == int(exact) else value


def parse(rows: Rows, place: CellLocator, finite: bool, floats: bool = False) -> Array:
    text = io.StringIO()
    for row in rows():
        line = ",".join(row)
        # A row must not vanish, or gain cells.
        text.write(f"{line}\n" if line and line.count(",") < len(row) else "?\n")
    if (quick := parse_quickly(partial(lines, text.getvalue()), ",", floats)) is not None:
        return quick
    value_of = lru_cache(1024)(lambda cell: _value(cell, finite, floats))

    def each_value() -> Iterator[Any]:
        for i, row in enumerate(rows()):
            for j, cell in enumerate(row):
                try:
                    yield value_of(cell)
                except ValueError as error:
                    raise ValueError(f"{place(i, j)} is {error}") from None

    values = np.fromiter(each_value(), object).reshape(-1, len(next(iter(rows()))))
    kinds = set(map(type, values.flat))
    if kinds <= {int, _WholeFloat}:
        with suppress(OverflowError):
            return values.astype(np.int64)
        return np.asarray(np.frompyfunc(int, 1, 1)(values))
    for position, value in enumerate(values.flat):
        if type(value) is int and not is_held_by_float(value):
            why = "is an integer that no float holds, but other cells are floats; add .0 to it to have it rounded"
            raise ValueError(f"{place(*divmod(position, values.shape[1]))} {why}")
    return values.astype(complex if complex in kinds else float)
