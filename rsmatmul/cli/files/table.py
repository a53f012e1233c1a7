"""Tables of text: CSV, TSV and columns separated by spaces."""

from __future__ import annotations

import re

from ...field.elementwise import Array
from . import cells, marks
from .decoding import Line, Note
from .layout import NO_VALUE, Hints, find_body, find_delimiter, is_word, split

_COMMENT = re.compile(r'\s*"?(#|%|//|```)')
_EMPTY_ROW = re.compile(r'[\s,;|"]*')


def _without_comments(lines: list[Line], note: Note) -> list[Line]:
    kept, skipped = [], []
    for line in lines:
        # A spreadsheet's #N/A is a bad cell, not a comment; a row of ### is a ruler.
        first = re.split(r"[\s,;|]", line.text.lstrip(' "')[:20])[0].rstrip('"')
        is_bad_cell = NO_VALUE.fullmatch(first) and (first.strip("#") or re.search("#[,;\t][-0-9]", line.text[:40]))
        if (_COMMENT.match(line.text) and not is_bad_cell) or _EMPTY_ROW.fullmatch(line.text):
            skipped.append(line.number)
        elif "#" in line.text and (remark := re.search(r"\s#(\s|$)", line.text)):
            kept.append(Line(line.number, line.text[: remark.start()]))
        else:
            kept.append(line)
    if skipped:
        more = f" and {len(skipped) - 5} more" if len(skipped) > 5 else ""
        note(f"skipped comments or rows without cells: line {', '.join(map(str, skipped[:5]))}{more}")
    return kept


def read_table(lines: list[Line], hints: Hints, note: Note) -> Array:
    """The matrix in a table."""
    delimiter = hints.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].text)):  # as Excel reads and writes it
        delimiter, lines = delimiter or declared[1], lines[1:]
    lines = _without_comments(lines, note)
    if not lines:
        raise ValueError("it has no rows of numbers")
    if delimiter is None:
        found = find_delimiter(lines)
        delimiter = _settle_comma(lines, hints, note) if found == "," else found
    body, header, indexed = find_body(lines, delimiter, hints, note)
    if not indexed and hints.decimal != "," and (delimiter != ";" or hints.decimal):
        quick = cells.parse_quickly([line.text for line in body], None if delimiter == " " else delimiter)
        if quick is not None:
            return quick
    rows = _rows(body, delimiter)
    columns = _filled_columns(rows, header, int(indexed), note)
    rows = [row[columns] for row in rows]

    def place(i: int, j: int) -> str:
        return f"line {body[i].number}, column {columns.start + j + 1}"

    marks.normalise(rows, hints.decimal, delimiter, place, note)
    if header is None and hints.header is None and len(rows) > 1 and (word := next(filter(is_word, rows[0]), None)):
        raise ValueError(
            f"{place(0, rows[0].index(word))} is {cells.quote(word)}, not a number; "
            "if that line is a header, say --header yes"
        )
    return cells.parse(rows, place)


def _rows(body: list[Line], delimiter: str) -> list[list[str]]:
    rows = [split(line, delimiter) for line in body]
    for line, row in zip(body, rows, strict=True):
        if line.text.count('"') % 2:
            raise ValueError(f"line {line.number} has a quotation mark that is not closed; is the file truncated?")
        if len(row) != len(rows[0]):
            count = f"{len(row)} cell{'s' * (len(row) != 1)}"
            raise ValueError(f"line {line.number} has {count}, but line {body[0].number} has {len(rows[0])}")
    return rows


def _filled_columns(rows: list[list[str]], header: list[str] | None, first: int, note: Note) -> slice:
    """The columns from `first`, less the padding that spreadsheets leave at the edges."""

    def is_padding(column: int) -> bool:
        # One row alone cannot show that a column is empty throughout, and a named column is meant to have values.
        named = header is not None and len(header) == len(rows[0]) and header[column]
        return len(rows) > 1 and not named and not any(row[column] for row in rows)

    start, stop = first, len(rows[0])
    if start >= stop:
        raise ValueError("it has no columns but the index")
    while stop - start > 1 and is_padding(stop - 1):
        stop -= 1
    while stop - start > 1 and is_padding(start):
        start += 1
    if empty := start - first + len(rows[0]) - stop:
        note(f"skipped {empty} empty column{'s' * (empty > 1)} at the edge")
    return slice(start, stop)


def _settle_comma(lines: list[Line], hints: Hints, note: Note) -> str:
    """Lines such as 1,5 are two cells or one. They are two, unless the user or a leading zero says otherwise."""
    texts = [line.text.strip() for line in lines[1:] or lines]
    if not all(re.fullmatch(r"[-+]?[0-9]+(,[0-9]+)?", text) for text in texts):
        return ","
    if hints.decimal == ",":
        return ";"
    padded = next((text for text in (lines[0].text, *texts) if re.search(",0[0-9]|^-0,", text)), None)
    if padded and hints.decimal is None:
        raise ValueError(
            f"{cells.quote(padded)} may be two cells or one number; say which with --delimiter , or --decimal comma"
        )
    if hints.decimal is None and "," in texts[-1] and "," not in lines[0].text and is_word(lines[0].text.strip()):
        note("read commas as separating two columns; if they are decimal marks in one, say --decimal comma")
    return ","
