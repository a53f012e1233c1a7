"""Decimal commas and thousands separators."""

from __future__ import annotations

import re

from .cells import Place, quote
from .decoding import Note

_NAMES = {".": "point", ",": "comma"}


def _pattern(decimal: str) -> re.Pattern[str]:
    """A number with this decimal mark. The other mark, a space or an apostrophe may group its digits."""
    mark, groupers = re.escape(decimal), re.escape(" '\u2019" + ("," if decimal == "." else "."))
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{groupers}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in _NAMES}
_MARKED = re.compile("[., '\u2019]")


def is_marked_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def _detect(rows: list[list[str]], delimiter: str, place: Place) -> str:
    doubt = None
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if "," in cell or "." in cell:
                fitting = [decimal for decimal, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                if len(fitting) == 1:
                    return fitting[0]
                # 1,234 may be either. So may 1.234, but only in the files of places that write it so.
                if fitting and doubt is None and ("," in cell) != (delimiter == ";"):
                    doubt = i, j
    if doubt is not None:
        raise ValueError(
            f"{place(*doubt)} is {quote(rows[doubt[0]][doubt[1]])}, whose mark may be decimal or may group "
            "thousands; say which with --decimal point or --decimal comma"
        )
    return "," if delimiter == ";" and any("," in cell for row in rows for cell in row) else "."


def normalise(rows: list[list[str]], stated: str | None, delimiter: str, place: Place, note: Note) -> None:
    """Rewrite the cells with a decimal point and no grouping."""
    decimal = stated or _detect(rows, delimiter, place)
    if decimal == "," and not stated:
        note("read commas as decimal marks")
    pattern = _PATTERNS[decimal]
    for i, row in enumerate(rows):
        if not _MARKED.search("".join(row).replace(".", "") if decimal == "." else "".join(row)):
            continue
        for j, cell in enumerate(row):
            if number := pattern.fullmatch(cell):
                row[j] = (cell.replace(number[1], "") if number[1] else cell).replace(decimal, ".")
            elif is_marked_number(cell):
                raise ValueError(
                    f"{place(i, j)} is {quote(cell)}, but the decimal mark is a {_NAMES[decimal]}; see --decimal"
                )
