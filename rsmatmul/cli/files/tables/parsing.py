"""Turn the text of a table into its matrix and labels, or into the question that has to be answered."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....arrays import Array
from ....operands.operand import AxisLabels, Labels
from .. import cells
from ..hints import Doubt, Hints
from ..text import Notify, between, last_lines, line_of_row, lines
from . import doubts, marks
from .comments import COMMENT, EMPTY_ROW, REMARK, refuse_gaps, without_comments
from .delimiters import find_delimiter, split
from .names import counts, is_name
from .text_table import TextTable

_QUOTED_CELL = re.compile(r'(?<=[\n,;\t| ])"(?:[^"]|"")*+"(?=[\n,;\t| ])')


class TableMatrix(np.ndarray[Any, Any]):
    labels: Labels | None = None


def read_table(text: str, hints: Hints, note: Notify) -> Array:
    """Return the matrix in a table. The advice of a refusal has been tried, so all of it leads to a matrix."""
    try:
        return _read(text, hints, note)
    except Doubt as doubt:
        ways = [
            f"{' '.join(hints.flag(*hint) for hint in answer.items())} for {height} x {width}"
            for answer, (height, width) in _readings(text, hints, doubt)
        ]
        raise ValueError(f"{doubt}; say {', or '.join(ways)}" if ways else str(doubt)) from None


def _readings(text: str, hints: Hints, doubt: Doubt) -> Iterator[tuple[dict[str, Any], tuple[int, ...]]]:
    """Yield each set of hints that settles a doubt and those that follow it, with the shape that it gives."""
    for answered, answer in {replace(hints, **answer): answer for answer in doubt.answers}.items():
        try:
            yield answer, _read(text, answered, lambda message: None).shape
        except Doubt as later:
            further = _readings(text, answered, later) if answered != hints else ()
            yield from ((answer | more, shape) for more, shape in further)
        except ValueError:
            continue


def _read(text: str, hints: Hints, note: Notify) -> Array:
    table, with_gaps = _find(text, hints)
    top, bottom, left, right = table.rectangle
    if with_gaps:  # Spreadsheets leave empty rows around a table, and those matter only if NaN is read.
        is_strict = not hints.cells and (hints.gaps is False or not hints.finite)
        start = top if hints.cells else max(table.headers, default=0 if is_strict else top)
        refuse_gaps(between(with_gaps, start, None if is_strict else bottom), table.delimiter, table.width, hints)
    if not hints.cells:
        doubts.question_first_row(table)
        doubts.question_side_columns(table)
    matrix, margins = _numbers(table), _row_labels(table)
    if not hints.cells and (margins or table.headers):
        doubts.question_totals(table, matrix, margins[0] if margins else [])
    if table.stubs and not hints.cells:
        raise Doubt.about(f"line {table.stubs[0]} may be a footer, or a row that was cut", "cells", table.rectangle)
    if (left, right) != (0, table.width) or len(table.body) != len(text):
        note(f"the matrix is in {table.rectangle}; skipped its titles, labels and comments")
    labelled = matrix.view(TableMatrix)
    if hints.labels is not False and (margins or table.headers):
        labelled.labels = _labels(margins), _labels(header[left:right] for header in table.headers.values())
    return labelled


def _find(text: str, hints: Hints) -> tuple[TextTable, str | None]:
    """Return the table, and also its text with its rows of empty cells, if it has any."""
    delimiter = hints.delimiter
    if declared := re.match(r'(\n+)"?sep=(.)"?(?=\n)', text):  # Excel reads and writes such a first line.
        delimiter, text = delimiter or declared[2], declared[1] + text[declared.end() :]
    if hints.delimiter in (" ", ","):  # A semicolon may end each row, or bars frame it.
        text = re.sub(r"\n *\||[;|] *(?=\n)", lambda found: "\n" * found[0].count("\n"), text)
    if '"' in text and any(line.count('"') % 2 for line in lines(COMMENT.sub("\n", text))):
        text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    text = REMARK.sub(r"\1", text) if "#" in text else text
    bare = COMMENT.sub("\n", text) if any(mark in text for mark in "#%/`") else text
    if bare != text and not re.search("[0-9]", bare) and hints.comments is not True:
        if hints.comments is None and not hints.cells:
            raise Doubt.about("it has no rows of numbers, but for lines that start like comments", "comments")
        bare = text
    filled, gaps = EMPTY_ROW.subn("\n", bare)
    if hints.cells and hints.cells.bottom > (length := text.rstrip("\n").count("\n")):
        raise ValueError(f"it ends at line {length}, before the end of {hints.cells}")
    chosen = between(filled, *hints.cells[:2]) if hints.cells else filled
    if not last_lines(chosen):
        raise ValueError("it has no rows of numbers")
    delimiter = delimiter or find_delimiter(filled, hints)
    if bare != text:
        bare = without_comments(text, chosen, delimiter, hints)
        filled = EMPTY_ROW.sub("\n", bare)
    return TextTable(filled, delimiter, hints), bare if gaps else None


def _numbers(table: TextTable) -> Array:
    text, delimiter, hints, (_, _, left, right) = table.body, table.delimiter, table.hints, table.rectangle

    def rows() -> Iterator[list[str]]:
        return (row[left:right] for _, row in table.rows())

    def place(i: int, j: int) -> str:
        return f"line {line_of_row(text, i)}, column {left + j + 1}"

    def plain_lines() -> Iterator[str]:
        # A line that ends among its labels leaves a cell that is no number, and does not vanish.
        rest = ((line.split(separator, left)[left:] or "?")[0] or "?" for line in lines(text)) if left else lines(text)
        return (line.replace(",", ".") for line in rest) if decimal == "," else rest

    separator = None if delimiter == " " else delimiter
    decimal = hints.decimal or marks.find_decimal(text, rows, delimiter, place)
    if decimal == "." or (delimiter != "," and "." not in text):
        quick = cells.parse_quickly(plain_lines, delimiter)
        if quick is not None and quick.shape[1] == right - left and right == table.width:
            return quick
    doubts.question_merging(table)
    try:
        return cells.parse(partial(marks.unmarked, rows, decimal, place), place, hints.finite)
    except ValueError:
        if not hints.cells:
            doubts.question_parts(table)
        raise


def _row_labels(table: TextTable) -> list[list[str]]:
    """Return the columns beside the matrix that have words, or are an index."""
    _, _, left, right = table.rectangle
    beside = [j for j in (*range(left), *range(right, table.width)) if any(table.column(j))]
    columns: dict[int, list[str]] = {j: [] for j in beside if j == left - 1 == 0 or any(map(is_name, table.column(j)))}
    for line in lines(table.body) if columns else ():
        row = split(line, table.delimiter, beside[-1] + 1)
        for j, column in columns.items():
            column += row[j : j + 1] or [""]
    return list(columns.values())


def _labels(levels: Iterable[Sequence[str]]) -> AxisLabels:
    """Return the first level whose labels differ from each other, or else all levels together."""
    levels = list(levels)
    level = next((level for level in levels if len(set(level) - {""}) == len(level)), None)
    if level is None:
        return AxisLabels(list(zip(*levels, strict=True)) if len(levels) > 1 else levels[0] if levels else None)
    if counts(level):
        return AxisLabels(range(int(level[0]), int(level[0]) + len(level)))
    return AxisLabels([int(x) if re.fullmatch("-?[0-9]{1,18}", x) else unicodedata.normalize("NFC", x) for x in level])
