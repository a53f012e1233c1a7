"""This module finds what separates the cells of a table."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import islice

from ..cells import is_number, quote
from ..hints import Hints
from ..text import Notify, lines
from .marks import is_marked_number

# This matches a number with a decimal comma and grouped thousands. No-break spaces have become apostrophes by now.
_MAY_BE_ONE_NUMBER = re.compile(
    r"\s*[-+]?(?:[0-9]+|[1-9][0-9]{0,2}(?:[ '\u2019.][0-9]{3})+)(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?\s*"
)
# No program writes a second cell with a leading zero, a first one as -0, or grouped thousands before a delimiter.
_HARDLY_TWO_CELLS = re.compile(
    r"\n[ \t]*(?:[-+]?[0-9.]+,0[0-9]|-0,|[-+]?[0-9]{1,3}(?:[ '\u2019][0-9]{3}|\.[0-9]{3}\.[0-9]{3})+,)[0-9]*"
)
_GROUPED_BY_COMMAS = re.compile(r"\s*[-+]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?\s*")


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into its cells. The delimiter " " stands for any run of white space."""
    if '"' not in line:
        return line.split() if delimiter == " " else list(map(str.strip, line.split(delimiter)))
    try:
        line = " ".join(line.split()) if delimiter == " " else line
        return list(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
    except csv.Error as error:
        raise ValueError(f"its line {quote(line)} cannot be read: {error}") from None


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number, with any decimal mark and grouping."""
    return is_number(cell) or is_marked_number(cell)


def last_lines(text: str) -> list[str]:
    """Return up to five lines from the end, where no title or header is."""
    size = 1 << 12
    while len(found := list(lines(text[-size:]))) < 6 and size < len(text):
        size *= 4
    return found[-5:]


def find_delimiter(text: str, hints: Hints, note: Notify) -> str:
    """Return the delimiter under which the most cells of the last lines are numbers."""
    sample = [re.sub("[0-9]{40,}", "1111", line[:100_000])[:2000] for line in last_lines(text)]
    unquoted = "".join(re.sub('"[^"]*"', "x", line).strip(" ") for line in sample)
    candidates = [mark for mark in "\t;|, " if mark in unquoted]

    def score(delimiter: str) -> float:
        rows = [[cell for cell in split(line, delimiter) if cell] for line in sample]
        # The first cell may be a label.
        tails = [[is_numeric(cell) and not cell.endswith(",") for cell in row[1:]] for row in rows]
        return sum(sum(tail) / len(tail) for tail in tails if tail)

    scores = {delimiter: score(delimiter) for delimiter in candidates}
    best = max(scores, key=scores.__getitem__, default=",")
    # Spaces may lie within cells and around them. They win over tabs only where those leave numbers unseparated.
    has_tabs = "\t" in sample[-1].strip() and not any(
        " " in x and all(map(is_numeric, x.split())) for x in split(sample[-1], "\t")
    )
    has_commas = all(", " in line for line in sample)
    if not scores.get(best) or (best == " " and (candidates[0] in ";|" or has_tabs or has_commas)):
        best = next((mark for mark in candidates if mark != " "), ",")
    tied = best == "," and 0 < scores.get(" ", 0) == scores[","] and ", " not in unquoted
    if tied and all(" " in line.strip() for line in lines(text) if "," in line):
        may_be_one_column = all(map(_MAY_BE_ONE_NUMBER.fullmatch, _body(text)))
        one_column = f", or {hints.flag('delimiter', 'semicolon')} if each line is one number" * may_be_one_column
        raise ValueError(
            f"its cells may be separated by commas, or by spaces beside decimal commas, as in {quote(sample[-1])}; "
            f"say which with {hints.flag('delimiter', 'comma')} or {hints.flag('delimiter', 'space')}{one_column}"
        )
    return _resolve_comma(text, hints, note) if best == "," else best


def _body(text: str) -> Iterator[str]:
    """Yield the lines that cannot be a header."""
    return islice(lines(text), len(last_lines(text)) > 1, None)


def _question_grouping_commas(text: str, hints: Hints, note: Notify) -> None:
    """Take lines such as 2,500.75 as two cells, but ask if a leading zero speaks against that."""
    if not all(map(_GROUPED_BY_COMMAS.fullmatch, _body(text))):
        return
    one_number = f"{hints.flag('delimiter', 'semicolon')} {hints.flag('decimal', 'point')}"
    either = f"{hints.flag('delimiter', 'comma')}, or {one_number} for one number"
    if padded := re.search(r"\n.*,0[0-9]{2}.*", text):
        raise ValueError(f"{quote(padded[0].strip())} may be several cells or one number; say which with {either}")
    if "." in last_lines(text)[-1]:
        note(f"read commas as separating columns, though they may group thousands in one; say {either}")


def _resolve_comma(text: str, hints: Hints, note: Notify) -> str:
    """Return the delimiter of lines such as 1,5. They are two cells, unless the user or the digits say otherwise."""
    first = next(lines(text))
    if "," not in text or not all(map(_MAY_BE_ONE_NUMBER.fullmatch, _body(text))):
        _question_grouping_commas(text, hints, note)
        return ","
    if hints.decimal:
        return ";" if hints.decimal == "," else ","
    either = f"{hints.flag('delimiter', 'comma')} or {hints.flag('decimal', 'comma')}"
    if suspect := _HARDLY_TWO_CELLS.search(text):
        raise ValueError(f"{quote(suspect[0].strip())} may be two cells or one number; say which with {either}")
    if ("," not in first and any(map(str.isalpha, first))) or re.search(r"\.[0-9]{3},[0-9]", text):
        note(f"read commas as separating two columns, though they may be decimal marks in one; {either} settles it")
    return ","
