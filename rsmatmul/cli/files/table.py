"""Tables of text: CSV, TSV and columns separated by spaces."""

from __future__ import annotations

import re

from ...field.elementwise import Array
from . import cells, marks
from .decoding import Line, Note
from .layout import NO_VALUE, Hints, find_body, find_delimiter, split

_COMMENT = re.compile(r'\s*"?(#|%|//)')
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
        delimiter = _settle_comma(lines, hints) if found == "," else found
    body, indexed = find_body(lines, delimiter, hints, note)
    if not indexed and hints.decimal != "," and (delimiter != ";" or hints.decimal):
        quick = cells.parse_quickly([line.text for line in body], None if delimiter == " " else delimiter)
        if quick is not None:
            return quick
    rows = [split(line, delimiter) for line in body]
    for line, row in zip(body, rows, strict=True):
        if line.text.count('"') % 2:
            raise ValueError(f"line {line.number} has a quotation mark that is not closed; is the file truncated?")
        if len(row) != len(rows[0]):
            raise ValueError(f"line {line.number} has {len(row)} cells, but line {body[0].number} has {len(rows[0])}")
    first, last = int(indexed), len(rows[0])
    # Spreadsheets pad tables with columns that are empty throughout. One row alone cannot show that.
    while len(rows) > 1 and last - first > 1 and not any(row[last - 1] for row in rows):
        last -= 1
    while len(rows) > 1 and last - first > 1 and not any(row[first] for row in rows):
        first += 1
    if empty := first - indexed + len(rows[0]) - last:
        note(f"skipped {empty} empty column{'s' * (empty > 1)} at the edge")
    if first >= last:
        raise ValueError("it has no columns but the index")
    rows = [row[first:last] for row in rows]

    def place(i: int, j: int) -> str:
        return f"line {body[i].number}, column {first + j + 1}"

    marks.normalise(rows, hints.decimal, delimiter, place, note)
    try:
        return cells.parse(rows, place)
    except ValueError as error:
        if str(error).startswith(f"line {body[0].number},") and len(body) > 1 and hints.header is None:
            raise ValueError(f"{error}; if that line is a header, say --header yes") from None
        raise


def _settle_comma(lines: list[Line], hints: Hints) -> str:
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
    return ","
