"""This module turns the text of a table into its matrix."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from ....arrays import Array
from .. import cells
from ..hints import DELIMITERS, Hints
from ..text import Notify, line_of_row, lines, numbered
from . import marks
from .comments import COMMENT, EMPTY_ROW, check_gaps, without_comments, without_remarks
from .delimiters import find_delimiter, is_numeric, last_lines, split
from .heading import skip_heading
from .index import has_index
from .text_table import TextTable


def read_table(text: str, hints: Hints, note: Notify) -> Array:
    """Return the matrix in a table."""
    delimiter = hints.delimiter
    if declared := re.match(r'(\n+)"?sep=(.)"?(?=\n)', text):  # Excel reads and writes such a first line.
        delimiter, text = delimiter or declared[2], declared[1] + text[declared.end() :]
    if hints.delimiter in (" ", ","):  # A semicolon may end each row, or bars frame it.
        text = re.sub(r"\n *\||[;|] *(?=\n)", lambda found: "\n" * found[0].count("\n"), text)
    text = without_remarks(text)
    has_marks = any(mark in text for mark in "#%/`")
    bare = COMMENT.sub("\n", text) if has_marks else text
    if hints.comments is False and not re.search("[0-9]", bare):  # Every row starts like a comment.
        bare = text
    filled, empty_rows = EMPTY_ROW.subn("\n", bare)
    if not last_lines(filled):
        ask = f"; {hints.ask('comments', 'lines that start with # or % are comments')}" * (bare != text)
        raise ValueError(f"it has no rows of numbers{ask}")
    delimiter = delimiter or find_delimiter(filled, hints, note)
    if bare != text:
        bare = without_comments(text, split(last_lines(filled)[-1], delimiter), delimiter, hints, note)
        filled = EMPTY_ROW.sub("\n", bare)
    table = TextTable(filled, delimiter, hints, note)
    skip_heading(table)
    if empty_rows:
        check_gaps(bare, table)
    return _read_body(table)


def _read_body(table: TextTable) -> Array:
    text, delimiter, hints = table.text, table.delimiter, table.hints
    indexed = has_index(table)
    if indexed:
        table.note("skipped the first column, which holds row labels; rows are taken by position")
        if not split(next(lines(text)), delimiter)[0].isdigit() or '"' in text:
            text = table.first_cells().sub("\n0", text)  # A number in their place keeps the rows fit for loadtxt.
    columns = _filled_columns(text, table, int(indexed))

    def rows() -> Iterator[list[str]]:
        return (row[columns] for row in _rows(text, delimiter))

    def place(i: int, j: int) -> str:
        return f"line {line_of_row(text, i)}, column {columns.start + j + 1}"

    decimal = hints.decimal or "."
    has_commas = "," in text and (delimiter != "," or '"' in text)
    if not hints.decimal and (has_commas or (delimiter == ";" and "." in text)):
        decimal = marks.find_decimal(rows, delimiter, place, hints)
        if decimal == ",":
            table.note("read commas as decimal marks")
    if not hints.decimal and not has_commas and (ambiguous := marks.point_that_may_group(text, indexed)):
        remedy = hints.flag("decimal", "comma")
        table.note(f"read the point in {ambiguous} as a decimal mark; if it groups thousands, say {remedy}")
    if columns.start == indexed and (decimal == "." or (delimiter != "," and "." not in text)):
        quick = cells.parse_quickly(text, delimiter, decimal)
        if quick is not None and not (quick[:, : columns.start] % 1).any():  # The index must not make floats of all.
            return quick[:, columns]
    if hints.delimiter is None:
        _check_merging(rows, place, table, decimal, alone=columns.stop - columns.start == 1 and not indexed)
    return cells.parse(partial(marks.unmarked, rows, decimal, place), place, hints.finite)


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    first, width = 0, 0
    for number, line in numbered(text):
        row = split(line, delimiter)
        first, width = first or number, width or len(row)
        if line.count('"') % 2:
            raise ValueError(f"line {number} has a quotation mark that is not closed on it; is the file truncated?")
        if len(row) != width:
            if [len(split(other, delimiter)) for other in islice(lines(text), 1, 3)] == [len(row)] * 2:
                number, row, first, width = first, split(next(lines(text)), delimiter), number, len(row)
            raise ValueError(f"line {number} has {len(row)} cell{'s' * (len(row) != 1)}, but line {first} has {width}")
        yield row


def _filled_columns(text: str, table: TextTable, first: int) -> slice:
    """Return the columns from `first`, less the padding that spreadsheets leave at the edges."""
    top = list(islice(_rows(text, table.delimiter), 2))
    width = len(top[0])
    if first >= width:
        raise ValueError("it has no columns but the index")
    # One row alone cannot show that a column is empty throughout, and a named column is meant to have values.
    names = split(table.header or "", table.delimiter)[::-1]
    filled = {j for j in range(first, width) if top[0][j] or len(top) == 1 or any(names[width - 1 - j : width - j])}
    if not {first, width - 1} <= filled:
        filled.update(j for row in _rows(text, table.delimiter) for j in range(first, width) if row[j])
    start, stop = min(filled, default=first), max(filled, default=first) + 1
    if empty := start - first + width - stop:
        table.note(f"skipped {empty} empty column{'s' * (empty > 1)} at the edge")
    return slice(start, stop)


def _check_merging(rows: cells.Rows, place: cells.CellLocator, table: TextTable, decimal: str, alone: bool) -> None:
    """Refuse to make one number of 100 200 or of 1,5 if the table would be as good with two."""
    hints, first = table.hints, next(iter(rows()))
    if len(first) > 1 and len(split(table.header or "", table.delimiter)) >= len(first):
        return
    name = next((name for name, mark in DELIMITERS.items() if mark == table.delimiter), table.delimiter)
    alternatives = {" ": "space"} if alone or decimal == "." else {}
    if alone and not hints.decimal:
        alternatives[","] = "comma"
    for mark, alternative in alternatives.items():
        if table.delimiter == mark or mark not in table.text:
            continue
        if not alone and len({"".join(row).count(mark) for row in rows()}) > 1:  # The other reading is ragged.
            continue
        merged = ((i, j, x) for i, row in enumerate(rows()) for j, x in enumerate(row) if mark in x and is_numeric(x))
        i, j, cell = next(merged, (0, 0, ""))
        if cell and f'"{cell}"' not in table.text:
            raise ValueError(
                f"{place(i, j)} is {cells.quote(cell)}, where a {alternative} may separate cells or "
                f"{'group thousands' if mark == ' ' else 'be part of a number'}; if it separates cells say "
                f"{hints.flag('delimiter', alternative)}, and if that is one number say {hints.flag('delimiter', name)}"
            )
