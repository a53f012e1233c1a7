"""This module finds a table's column of row labels."""

from __future__ import annotations

import re
from itertools import islice

from ..cells import quote
from ..text import lines, numbered
from .delimiters import is_numeric, last_lines
from .names import counts_from, is_data, is_name
from .text_table import TextTable

_INDEX_NAME = re.compile(r"unnamed: 0|index|idx|id|row|rows|row[._]?names?|no\.?|nr\.?|#", re.IGNORECASE)


def has_index(table: TextTable) -> bool:
    """Tell whether the first column holds row labels."""
    if table.hints.index is not None:
        return table.hints.index
    top = list(islice(numbered(table.text), 3))
    number, line = top[0]
    first = table.split(line)
    names = [] if table.header is None else table.split(table.header)
    ask = table.hints.ask("index", "that column holds row labels")
    if len(first) == 1 or not any(table.first_column()):
        return False
    if len(names) == len(first) and names[0] == "":  # pandas and R leave the corner empty.
        if not first[0]:
            raise ValueError(f"line {number} has no row label, like a second header; remove it if it is one")
        return True
    if first[0] and not is_data(first[0]):
        return _has_labels(table, number, first[0], is_alone=len(top) == 1 and not names)
    named = len(names) == len(first) and bool(_INDEX_NAME.fullmatch(names[0]))
    short = len(names) == len(first) - 1  # R's write.table leaves the corner out, but then so would a title
    quoted = "," not in first[0] and all(re.fullmatch(r'\s*"[^"]*"[^"]*', row) for row in lines(table.text))
    counts = counts_from(0, table.first_column()) or counts_from(1, table.first_column())
    is_prose = short and re.match(r'[^\s"]+ .*\D$' if len(top) > 1 else r'[^\s"]', table.header or "")
    if quoted and (counts or named or short):  # R quotes row names and not numbers
        return True
    if counts and (named or (short and not is_prose)):
        return True
    marked = (named or short) and len(first) > 2
    if marked and (counts or table.delimiter != " "):
        raise ValueError(f"its header suggests that the first column is an index; {ask}")
    if marked or quoted or (counts and len(top) > 2):
        table.note(f"the first column may be an index, but was read as data; {ask}")
    return False


def _has_labels(table: TextTable, number: int, first: str, is_alone: bool) -> bool:
    """Tell whether a column that starts with no number holds labels. A row that `is_alone` cannot show that."""
    is_one_word = all(cell == first for cell in table.first_column())
    if table.delimiter == " " and is_one_word and len(last_lines(table.text)) > 1:
        raise ValueError(f"its rows all start with {quote(first)}; quote labels that hold spaces")
    has_no_data = all(cell and not is_data(cell) for cell in table.first_column())
    if has_no_data and any(map(is_name, table.first_column())) and not is_alone:
        return True
    if not is_numeric(table.last_row()[0]):
        ask = table.hints.ask("index", "that column holds row labels")
        raise ValueError(f"line {number}, column 1 is {quote(first)}, not a number; {ask}")
    return False
