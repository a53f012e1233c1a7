"""From cells of text to numbers, with integers exact."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ...field.elementwise import Array

_REAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_INTEGER = re.compile(r"[-+]?[0-9]+")
_FLOAT = re.compile(rf"[-+]?{_REAL}")
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_REAL}(?=[-+]))?[-+]?{_REAL}[ij]\)?")
_TRUTHS = {"true": 1, "false": 0}

#: Gives the place of the cell in a row and column, for a message.
Place = Callable[[int, int], str]


def is_number(cell: str) -> bool:
    """Whether `parse` takes this cell."""
    return bool(_FLOAT.fullmatch(cell) or _COMPLEX.fullmatch(cell)) or cell.lower() in _TRUTHS


def quote(cell: str) -> str:
    """A cell as a message shows it."""
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")


def parse_quickly(lines: Sequence[str], delimiter: str | None) -> Array | None:
    """Clean rows at the speed of `numpy.loadtxt`. None if they need a closer look, for whatever reason."""
    inexact = any("." in line or "e" in line or "E" in line for line in lines)
    try:
        values: Array = np.loadtxt(lines, np.float64 if inexact else np.int64, None, delimiter, ndmin=2)
    except (ValueError, OverflowError):
        return None
    if not inexact:
        return values
    if not np.isfinite(values).all():
        return None
    whole = np.array_equal(values[0], np.rint(values[0])) and np.array_equal(values, np.rint(values))
    large = np.flatnonzero((values.max(axis=1) >= 2**53) | (values.min(axis=1) <= -(2**53)))
    if whole:
        return None if len(large) else values.astype(np.int64)
    # A long integer among floats might have been rounded.
    return (
        None if any(re.search(r"(?<![.0-9])[0-9]{16,}(?![.0-9eE])", lines[row]) for row in large.tolist()) else values
    )


def _value(cell: str) -> Any:
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    cell = cell.lower().replace("d", "e")  # Fortran's exponent
    if not _FLOAT.fullmatch(cell):
        return complex(cell.replace("i", "j").strip("()"))
    value = float(cell)
    # numpy.savetxt writes integers as 8.0e+00. Past 2^53 the digits, not the float, say which one.
    if 2**53 <= abs(value) <= 2**64 and (exact := Decimal(cell)) == int(exact):
        return _Spelled(exact)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


class _Spelled(int):
    """A large whole number written as a float: exact among integers, and free to round among floats."""


def parse(rows: Sequence[Sequence[str]], place: Place) -> Array:
    """Rows of equal length as integers if all cells are whole, else as floats or complex numbers."""
    if (quick := parse_quickly(["\x1f".join(row) or "?" for row in rows], "\x1f")) is not None:
        return quick
    values = np.empty((len(rows), len(rows[0])), object)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if not is_number(cell):
                raise ValueError(f"{place(i, j)} is " + (f"{quote(cell)}, not a finite number" if cell else "empty"))
        values[i] = [_value(cell) for cell in row]
    kinds = set(map(type, values.flat))
    if kinds <= {int, _Spelled}:
        try:
            return values.astype(np.int64)
        except OverflowError:
            return np.asarray(np.frompyfunc(int, 1, 1)(values))
    for (i, j), value in np.ndenumerate(values):
        if type(value) is int and (abs(value) >= 2**1023 or float(value) != value):
            raise ValueError(
                f"{place(i, j)} is an integer that no float holds, but other cells are floats; "
                "add .0 to it to have it rounded"
            )
        if not np.isfinite(complex(value)):
            raise ValueError(f"{place(i, j)} is {quote(rows[i][j])}, which is too large for a float")
    return values.astype(complex if complex in kinds else float)
