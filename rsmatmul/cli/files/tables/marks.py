"""This module handles decimal commas and thousands separators."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..cells import CellLocator, Rows, quote
from ..hints import Hints

_NAMES = {".": "point", ",": "comma"}


def _pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark.

    The other mark, a space or an apostrophe may group digits.
    """
    mark, groupers = re.escape(decimal), re.escape(" '\u2019" + ("," if decimal == "." else "."))
    whole = rf"[0-9]++|[1-9][0-9]{{0,2}}([{groupers}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    exponent = "(?:[eE][-+]?[0-9]++)?"
    imaginary = rf"(?:[-+][0-9]++(?:{mark}[0-9]*+)?{exponent}[ij])?"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{mark}[0-9]*+)?|{mark}[0-9]++){exponent}{imaginary}")


_PATTERNS = {decimal: _pattern(decimal) for decimal in _NAMES}
# A point cannot group if the whole part is 0, absent or too long, or if other than three digits follow.
_POINT_THAT_CANNOT_GROUP = re.compile(r"\.(?:(?![0-9]{3}(?![0-9eEdD]))|(?<![0-9]\.)|(?<=[^0-9]0\.)|(?<=[0-9]{4}\.))")
_INTEGER = re.compile(r"(?<![0-9.])[0-9]++(?!\.)")


def is_marked_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def find_decimal(rows: Rows, delimiter: str, place: CellLocator, hints: Hints) -> str:
    """Return the decimal mark of the first cell that shows which it is."""
    ambiguity, usual = None, "."
    for i, row in enumerate(rows()):
        for j, cell in enumerate(row):
            if "," in cell or "." in cell:
                fitting = [decimal for decimal, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                if len(fitting) == 1:
                    return fitting[0]
                # 1,234 may be either. So may 1.234, but only in the files of places that write it so.
                if fitting and "," in cell and delimiter == ";":
                    usual = ","
                elif fitting and ("," in cell or delimiter == ";"):
                    ambiguity = ambiguity or f"{place(i, j)} is {quote(cell)}"
    if ambiguity:
        raise ValueError(
            f"{ambiguity}, whose mark may be decimal or may group thousands; "
            f"say which the decimal mark is with {hints.flag('decimal', 'point')} or {hints.flag('decimal', 'comma')}"
        )
    return usual


def point_that_may_group(text: str, has_index: bool) -> str | None:
    """Return a number such as 4.000, if the others are integers and every point could group thousands."""
    if "." not in text or _POINT_THAT_CANNOT_GROUP.search(text):
        return None
    if not _INTEGER.search(re.sub(r"\n *[0-9]+", "\n", text) if has_index else text):
        return None
    grouped = re.search(r"[0-9]{1,3}\.[0-9]{3}", text)
    return grouped and grouped[0]


def unmarked(rows: Rows, decimal: str, place: CellLocator) -> Iterator[list[str]]:
    """Yield the rows with decimal points and no grouping."""
    marked = re.compile("[, '\u2019]" if decimal == "." else "[., '\u2019]")
    for i, row in enumerate(rows()):
        for j, cell in enumerate(row) if marked.search("".join(row)) else ():
            if number := _PATTERNS[decimal].fullmatch(cell):
                ungrouped = cell.replace(number[1], "") if number[1] else cell
                row[j] = ungrouped.replace(decimal, ".")
            elif is_marked_number(cell):
                raise ValueError(f"{place(i, j)} is {quote(cell)}, but the decimal mark is a {_NAMES[decimal]}")
        yield row
