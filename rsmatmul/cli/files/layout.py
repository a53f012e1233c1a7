"""Where the numbers are in a table: its delimiter, title, header and index column."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from .cells import is_number, quote
from .decoding import Line, Note
from .marks import is_marked_number

# What programs write for a number that is missing. It is bad data, and never a label.
NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)|na|n/a|null|none|#(n/a|[a-z]+[!?]|div/0!)|#{3,}", re.IGNORECASE)
_INDEX_NAME = re.compile(r"unnamed: 0|index|idx|id|row|rows|row[._]?names?|no\.?|nr\.?", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    """What the user said about a text file. None leaves it to be worked out."""

    header: bool | None = None
    index: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def split(line: Line, delimiter: str) -> list[str]:
    """A line's cells. The delimiter " " stands for any run of white space."""
    text = line.text
    if '"' not in text:
        cells = text.split(None if delimiter == " " else delimiter)
    else:
        try:
            text = " ".join(text.split()) if delimiter == " " else text
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"line {line.number} cannot be read: {error}") from None
    return [cell.strip() for cell in cells]


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or is_marked_number(cell)


def _is_label(cell: str) -> bool:
    return bool(cell) and not _is_numeric(cell) and not NO_VALUE.fullmatch(cell)


def is_word(cell: str) -> bool:
    """A label that could not be a mistyped number."""
    mistyped = re.fullmatch(r"[-+.]?[0-9][-+.,0-9]*\S?[.,0-9]*", cell)
    return _is_label(cell) and not mistyped and any(map(str.isalpha, cell))


def _is_name(cell: str) -> bool:
    """A word or a date; not 10% or $1.50, which are data that cannot be read."""
    return is_word(cell) or bool(re.match(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}", cell))


def find_delimiter(lines: Sequence[Line]) -> str:
    """The delimiter under which the most of some late lines read as numbers."""
    sample = [Line(line.number, line.text[:2000]) for line in lines[-5:]]
    unquoted = [re.sub('"[^"]*"', "x", line.text).strip(" ") for line in sample]
    candidates = [mark for mark in "\t;|, " if any(mark in text for text in unquoted)]

    def score(delimiter: str) -> float:
        rows = [[cell for cell in split(line, delimiter) if cell] for line in sample]
        # The first cell may be a label.
        return sum(len(row) > 1 and (sum(map(_is_numeric, row[1:])) / len(row[1:])) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in candidates}
    best = max(scores, key=scores.__getitem__, default=",")
    if best == " " and any(mark in scores for mark in "\t;|") and "\t" not in scores:
        best = next(iter(scores))
    return best if scores.get(best) else next((mark for mark in candidates if mark != " "), ",")


def _counts_up(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    return any(all(cell == str(start + i) for i, cell in enumerate(cells)) for start in starts)


def find_body(lines: list[Line], delimiter: str, hints: Hints, note: Note) -> tuple[list[Line], list[str] | None, bool]:
    """The lines that hold the matrix, its header if it has one, and whether each line starts with a label."""
    width = len(split(lines[-1], delimiter))
    header: list[str] | None = None
    start = 0
    for line in lines if hints.header is not False else ():
        cells = split(line, delimiter)
        filled = [cell for cell in cells if cell]
        is_rule = bool(re.fullmatch(r"[-=*_~ ]{3,}", line.text))
        is_title = bool(filled) and is_word(filled[0]) and (len(filled) == 1 or len(cells) != width)
        is_header = any(map(is_word, filled)) and all(map(_is_label, filled))
        if not (is_header or is_rule or (is_title and not all(map(_is_numeric, filled[1:])))):
            break
        note(f"skipped line {line.number}, a title or header: {quote(line.text.strip())}")
        header, start = (
            cells if len(filled) >= width - 1 and (len(filled) > 1 or len(cells) == width) else None,
            start + 1,
        )
    body = lines[start:]
    if header is None and len(body) > 1 and _has_numeric_header(body, delimiter, hints, note):
        header = split(body[0], delimiter)
        note(f"skipped line {body[0].number}, a header: {quote(body[0].text.strip())}")
        body = body[1:]
    if not body:
        raise ValueError(f"it has no rows of numbers; line {lines[-1].number} is {quote(lines[-1].text)}")
    indexed = _has_index(body, header, delimiter, note) if hints.index is None else hints.index
    if indexed:
        if hints.index is None and not _first_column(body[:1], delimiter)[0]:
            raise ValueError(
                f"line {body[0].number} has no row label, like a second header; remove it, or say --index yes"
            )
        note("skipped the first column, which holds row labels")
    return body, header, indexed


def _first_column(body: Sequence[Line], delimiter: str) -> list[str]:
    return [(split(Line(line.number, line.text[:400].lstrip(" ")), delimiter) or [""])[0] for line in body]


def _is_quoted(line: Line) -> bool:
    return line.text.lstrip().startswith('"')


def _has_numeric_header(body: list[Line], delimiter: str, hints: Hints, note: Note) -> bool:
    """Whether the first line, though it has numbers, names the columns."""
    if hints.header is not None:
        return hints.header
    first, second = split(body[0], delimiter), split(body[1], delimiter)
    place, ask = f"line {body[0].number}", "say whether it is one with --header yes or --header no"
    # R quotes names and not numbers. A spreadsheet quotes just the cells that hold a delimiter.
    all_quoted = body[0].text.count('"') == 2 * len(first) and not any("," in cell for cell in first)
    if all_quoted and all(line.text.count('"') <= 2 * (len(second) > 1) for line in body[1:3]):
        return True
    # pandas leaves the corner blank; separated by spaces, the corner vanishes.
    names = first[1:] if first[0] == "" else first if len(first) == len(second) - 1 else []
    if names:
        column = _first_column(body[1:], delimiter)
        if (_counts_up(column) or all(map(_is_label, column))) and _counts_up(names, [0]):
            return True
        if first[0] == "" and any(column) and all(names):
            raise ValueError(f"{place}, column 1 is empty, like the corner of a header; {ask}")
    if _is_label(first[0]) and len(first) > 1:
        labels = _first_column(body, delimiter)
        alike = len({re.sub("[0-9]+", "", label) for label in labels}) == 1 or len(set(map(len, labels))) == 1
        if not alike and all(map(_is_name, labels)):
            raise ValueError(f"{place} may be a header or a labelled row; {ask}")
    if len(first) == len(second) and _counts_up(first, [0]):
        doubt = f"{place} counts from 0, like the header that pandas writes"
        plausible = len(first) in (2, len(body)) or _counts_up(second, [len(first)])
        if len(first) > 1 and not (plausible and all(re.fullmatch("-?[0-9]+", cell) for cell in second)):
            raise ValueError(f"{doubt}; {ask}")
        note(f"{doubt}, but was read as data; --header yes skips it, and --header no settles it")
    return False


def _has_index(body: list[Line], header: list[str] | None, delimiter: str, note: Note) -> bool:
    column, width = _first_column(body, delimiter), len(split(body[0], delimiter))
    if width == 1 or not any(column):
        return False
    if all(map(_is_name, column)) and (len(column) > 1 or header is not None):
        return True
    # pandas and R leave the index's name blank. R's write.table leaves it out, but then so would a title.
    if header is not None and header[0] == "" and len(header) == width:
        return True
    marked = header is not None and (len(header) == width - 1 or bool(_INDEX_NAME.fullmatch(header[0])))
    if marked and (_counts_up(column) or (_is_quoted(body[0]) and body[0].text.count('"') == 2)):
        return True
    if marked and delimiter != " " and width > 2:
        raise ValueError(
            "its header suggests that the first column is an index; say whether with --index yes or --index no"
        )
    if (marked and width > 2) or (len(column) > 2 and _counts_up(column)):
        note("the first column may be an index, but was read as data; --index yes skips it, and --index no settles it")
    return False
