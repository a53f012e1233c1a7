"""This module finds the titles and the header above a table's rows."""

from __future__ import annotations

import re
from itertools import islice, pairwise

from ..cells import quote
from ..text import blank_through, lines, numbered
from .delimiters import is_numeric
from .names import counts_from, is_data, is_name, repeats, same_stem
from .text_table import TextTable

_RULE = re.compile(r"(?=.*(---|===|___|~~~))[-=_~+:|\s]+|\*{20,}")  # Fortran writes fewer stars for an overflow
_MOST_TITLES = 1000


def skip_heading(table: TextTable) -> None:
    """Take the titles and the header out of the table."""
    last = table.last_row()
    width = len(last)
    labelled = width > 1 and bool(last[0]) and not is_data(last[0])
    through = 0
    for (number, line), (_, below) in islice(pairwise(numbered(table.text)), _MOST_TITLES):
        if _is_header(table, line, width, labelled):
            table.header = line
        elif not _RULE.fullmatch(line) and not _is_title(table, line, below, width, labelled):
            break
        table.note(f"skipped line {number}, a title or header: {quote(line.strip())}")
        through = number
    table.text = blank_through(table.text, through)
    (number, line), *rest = islice(numbered(table.text), 2)
    cells = table.split(line)
    if not rest and not any(map(is_data, cells)) and not re.search("[0-9]", line):
        raise ValueError(f"it has no rows of numbers; line {number} is {quote(line)}")
    if table.header is None and rest and _is_header_of_numbers(table, number, line, rest[0][1]):
        table.note(f"skipped line {number}, a header: {quote(line.strip())}")
        table.header, table.text = line, blank_through(table.text, number)
        return
    may_be_units = all(map(is_name, cells)) and (width == 1 or not repeats(cells[labelled:] or cells))
    if table.header and may_be_units and line.count('"') % 2 == 0:
        raise ValueError(
            f"line {number} has no numbers: {quote(line)}; "
            f"if it is more of the header and no row, say {table.hints.flag('skip', number)}"
        )


def _is_header(table: TextTable, line: str, width: int, labelled: bool) -> bool:
    """Tell whether a line has names over columns of numbers."""
    cells = table.split(line)
    lacks_corner = len(cells) == width - 1 and (width > 2 or (labelled and line[0] in ' "'))
    if table.hints.header is False or not (len(cells) == width or lacks_corner) or any(map(is_data, cells)):
        return False
    titles = [cell for cell in cells[labelled and not lacks_corner :] if cell]
    if cells[0] and len(titles) < min(2, width - 1):
        return False
    if cells[0] and table.header is not None:  # These words may stand for the numbers of the first row.
        follows_prose = width == 1 and " " in table.header.strip()
        is_labelled_row = labelled and len(table.split(table.header)) == len(cells)
        if is_labelled_row or (repeats(titles) and not follows_prose):
            return False
    names = sum(map(is_name, titles))
    return 2 * names > len(titles) or (names > 0 and is_name(titles[0]))


def _is_title(table: TextTable, line: str, below: str, width: int, labelled: bool) -> bool:
    """Tell whether a line is prose that cannot be a row, not even a damaged one."""
    cells = table.split(line)
    first, *others = [cell for cell in cells if cell] or [""]
    # The line has units such as -, under no label.
    if labelled and cells[:1] == [""] and not any(map(str.isalnum, line)):
        return True
    if width == len(cells) == 1 or is_data(first) or not (is_name(first) or re.search(r"[^\W\d]{3}", first)):
        return False
    if labelled and table.header is not None:  # pandas prints the index's name on a line of its own, padded.
        return len(cells) == 1 and len(line) == len(table.header) and table.header[0] == line[-1] == " "
    above_header = not any(map(is_data, table.split(below)))
    if len(cells) == width:  # A spreadsheet has padded a title, or the names of groups of columns.
        has_groups = above_header and "" in cells and all(map(is_name, others))
        return table.header is None and (has_groups or (not others and not labelled))
    if above_header or all(is_name(x) or not (is_data(x) or re.search("[0-9]", x)) for x in others):
        return True
    return not labelled and sum(map(is_name, cells)) > 1 and not repeats(cells)


def _is_header_of_numbers(table: TextTable, number: int, line: str, below: str) -> bool:
    """Tell whether the first line names the columns, though it may pass for a row."""
    if table.hints.header is not None:
        return table.hints.header
    first, second = table.split(line), table.split(below)
    # R quotes names and not numbers. A spreadsheet quotes just the cells that hold a delimiter.
    all_quoted = line.count('"') == 2 * len(first) and all(is_name(x) or not re.search("[, ]", x) for x in first)
    if all_quoted and all(row.count('"') <= 2 * (len(second) > 1) for row in islice(lines(table.text), 1, 3)):
        return True
    # pandas leaves the corner blank; separated by spaces, the corner vanishes.
    is_short = len(first) == len(second) - 1
    names = first[1:] if first[0] == "" else first if is_short else []
    labels = list(islice(table.first_column(), 1, 1000))
    is_index = counts_from(0, labels) or counts_from(1, labels) or not any(map(is_data, labels))
    if names and counts_from(0, names) and is_index:
        return True
    if is_short and is_index and labels[1:] and is_numeric(first[0]) and table.delimiter == " ":
        ask = table.hints.ask("header", "that line is a header")
        raise ValueError(f"line {number} is one cell short, like a header above row labels; {ask}")
    if len(first) == len(second):
        _question_first_row(table, number, first, second)
    return False


def _question_first_row(table: TextTable, number: int, first: list[str], second: list[str]) -> None:
    """Ask the user about the first row, if a header could look like it."""
    ask = table.hints.ask("header", "that line is a header")
    if first[0] == "" and second[0] and all(first[1:]):
        raise ValueError(f"line {number}, column 1 is empty, like the corner of a header; {ask}")
    for column, (cell, under) in enumerate(zip(first, second, strict=True)):
        if cell and not is_data(cell) and is_numeric(under):
            raise ValueError(f"line {number}, column {column + 1} is {quote(cell)}, not a number; {ask}")
    if len(first) > 1 and is_name(first[0]) and not is_data(second[0]) and not same_stem(table.first_column()):
        are_codes = all(len(x) == len(first[0]) and (len(x) == 1 or x.isupper()) for x in table.first_column())
        are_years = all(re.fullmatch("(19|20)[0-9]{2}", cell) for cell in first[1:])
        if are_years or not are_codes:
            raise ValueError(f"line {number} may be a header or a labelled row; {ask}")
    if counts_from(0, first):
        ambiguity = f"line {number} counts from 0, like the header that pandas writes"
        height = sum(1 for _ in islice(lines(table.text), len(first) + 1))
        plausible = len(first) in (2, height) or counts_from(len(first), second)
        if len(first) > 1 and not (plausible and all(re.fullmatch("-?[0-9]+", cell) for cell in second)):
            raise ValueError(f"{ambiguity}; {ask}")
        table.note(f"{ambiguity}, but was read as data; {ask}")
