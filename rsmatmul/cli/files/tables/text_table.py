"""Find the largest rectangle that may be a table's matrix. Only words are left outside it."""

import re
from collections.abc import Iterator
from itertools import dropwhile, islice

from ..hints import Doubt, Hints, Rectangle
from ..text import between, last_lines, numbered
from .delimiters import split
from .names import INDEX_NAME, TOTAL, counts, is_data, is_name, repeats

_RULE = re.compile(r"(?=.*(---|===|___|~~~))[-=_~+:|\s]+|\*{20,}")  # Fortran writes fewer stars for an overflow.
_MOST_TITLES = 1000


class TextTable:
    """Lines are compared with a typical row, which is the one with the most numbers near the end."""

    def __init__(self, text: str, delimiter: str, hints: Hints) -> None:
        self.delimiter, self.hints = delimiter, hints
        chosen = between(text, *hints.cells[:2]) if hints.cells else text
        tail = last_lines(chosen, chosen.count("\n") - 1)
        rows = [(number, self._cells(line)) for number, line in tail]
        _, self._typical, row = max((sum(map(is_data, row[:40])), number, row) for number, row in rows)
        self._is_labelled = len(row) > 1 and bool(row[0]) and not is_data(row[0])
        self.width, self._padded_width = len(row), len(split(dict(tail)[self._typical], delimiter))
        #: Each line of the header has a name for each column. A corner that is left out is "-".
        self.headers: dict[int, list[str]] = {}
        top = self._skip_heading(text)
        bottom = next((n for n, line in reversed(tail) if n <= top or not self._may_be_footer(line)), top)
        #: These lines below the rows may also be rows that were cut short.
        self.stubs = [n for n, line in tail if n > bottom and not self._is_footer(line)]
        self.body = chosen if hints.cells else between(text, top, None if bottom == tail[-1][0] else bottom)
        #: The first few rows stand for all in judging what a column is.
        self.head = dict(islice(self.rows(), max(3, 1000 // self.width)))
        self.rectangle = hints.cells or Rectangle(top, bottom, *self._columns())

    def column(self, number: int) -> list[str]:
        return [row[number] for row in self.head.values()]

    def name(self, column: int) -> str | None:
        return self.headers[max(self.headers)][column] if self.headers else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row after the number of its line."""
        cells = self.hints.cells
        for number, line in numbered(self.body):
            row = split(line, self.delimiter)
            if line.count('"') % 2:
                raise ValueError(f"line {number} has a quotation mark that is not closed; is the file truncated?")
            if len(row) < cells.right if cells else len(row) < self.width or any(row[self.width :]):
                other = f"--cells needs {cells.right}" if cells else f"line {self._typical} has {self.width}"
                raise ValueError(f"line {number} has {len(row)} cell{'s' * (len(row) != 1)}, but {other}")
            yield number, row + [""] * (self.width - len(row))

    def _cells(self, line: str) -> list[str]:
        """Return a line's cells, less the empty ones at its end."""
        return list(dropwhile("".__eq__, split(line, self.delimiter)[::-1]))[::-1] or [""]

    def _skip_heading(self, text: str) -> int:
        doubtful: list[int] = []  # Lines such as `Version,2` are titles if a header follows, and else bad rows.
        for top, line in islice(numbered(text), _MOST_TITLES):
            cells = self._cells(line)
            if self.hints.cells and top >= self.hints.cells.top:
                return top
            if self._is_header(cells, line):
                self._add_header(top, cells)
                doubtful = []
            elif not self._is_prose(cells, line):
                if self.headers or len(cells) == self.width or not is_name(cells[0]):
                    break
                doubtful.append(top)
        else:
            if not doubtful:
                raise ValueError(f"it has no rows of numbers in its first {_MOST_TITLES} lines")
        (top, line), *rest = islice(numbered(between(text, min([top, *doubtful]))), 20)
        if self.hints.cells:
            is_header = bool(rest) and rest[0][0] >= self.hints.cells.top and len(self._cells(line)) + 1 >= self.width
        else:
            is_header = bool(rest) and not self.headers and self._is_numeric_header(top, line, [x for _, x in rest])
        if is_header:
            self._add_header(top, self._cells(line))
        return rest[0][0] if is_header else top

    def _add_header(self, number: int, cells: list[str]) -> None:
        self.headers[number] = ["-"] * (self.width - len(cells)) + cells

    def _is_header(self, cells: list[str], line: str) -> bool:
        """Tell whether a line has words over the columns. R leaves out the corner, and so do spaces."""
        may_lack_corner = (self.width > 2 or line[0] in ' "') and split(line, self.delimiter)[-1] != ""
        if self.width < len(cells) <= self._padded_width and not any(map(is_data, cells)):
            self.width = len(cells)  # A named column is meant to have values, and will be refused as empty.
        fits = len(cells) == self.width - 1 if may_lack_corner and len(cells) < self.width else len(cells) == self.width
        if self.hints.header is False or not fits or any(map(is_data, cells)):
            return False
        titles = [cell for cell in cells[self._is_labelled and len(cells) == self.width :] if cell]
        if self.headers and cells[0]:  # These words may stand for the numbers of the first row.
            above = self.headers[max(self.headers)]
            is_below_title = above[0] == "-" or "" in above[1:] or (self.width == 1 and " " in above[0])
            if not is_below_title and (self._is_labelled or repeats(titles)):
                return False
        return 2 * sum(map(is_name, titles)) > len(titles) or any(map(is_name, titles[:1]))

    def _is_prose(self, cells: list[str], line: str) -> bool:
        """Tell whether a line above the rows cannot be one, not even a damaged one."""
        first, *others = [cell for cell in cells if cell] or [""]
        is_spaced = self.delimiter == " "
        if _RULE.fullmatch(line) or (self._is_labelled and not cells[0] and not any(map(str.isalnum, line))):
            return True
        if is_data(first) or not (is_name(first) or re.search(r"[^\W\d]{3}", first)):
            return False
        if self.headers and (self._is_labelled or not is_spaced):
            return is_spaced and not others and line.endswith(" ")  # pandas prints the index's name so.
        if len(cells) == self.width and (not is_spaced or self.width == 1 or self._is_labelled):
            return False
        if self._is_labelled and not others and len(split(line, self.delimiter)) >= self.width:
            return False
        has_only_words = all(is_name(cell) or not (is_data(cell) or re.search("[0-9]", cell)) for cell in others)
        return has_only_words or (not self._is_labelled and sum(map(is_name, cells)) > 1 and not repeats(cells))

    def _may_be_footer(self, line: str) -> bool:
        cells = self._cells(line)
        is_partial = len(cells) < self.width or (bool(TOTAL.fullmatch(cells[0])) and "" in cells)
        return self._is_footer(line) or (is_partial and not is_data(cells[0]) and any(map(str.isalpha, cells[0])))

    def _is_footer(self, line: str) -> bool:
        """Tell whether a line below the rows is prose. Among labelled rows, words may be a row that was cut."""
        cells, words = self._cells(line), [word for word in re.split(r"[\s,;|]+", line) if is_name(word)]
        is_sentence = (len(set(words)) > 2 and not self._is_labelled) or any(word.endswith(":") for word in words[:1])
        is_unlike_row = len(cells) != self.width or self.width == 1
        return bool(_RULE.fullmatch(line)) or (is_sentence and is_unlike_row and not is_data(cells[-1]))

    def _is_numeric_header(self, number: int, line: str, rest: list[str]) -> bool:
        """Tell whether the first line is a header as R or pandas write it, or as the user says."""
        if self.hints.header is not None:
            return self.hints.header
        cells, index = self._cells(line), [split(row, self.delimiter, 1)[0] for row in rest]
        # R quotes names and not numbers. A spreadsheet quotes just the cells that hold a delimiter.
        is_quoted = line.count('"') == 2 * len(cells) and all(is_name(x) or not re.search("[, ]", x) for x in cells)
        if is_quoted and all(row.count('"') <= 2 * (self.width > 1) for row in rest):
            return True
        names = cells[1:] if not cells[0] else cells if len(cells) == self.width - 1 and is_data(cells[0]) else []
        if not names or not (counts(index) or all(map(is_name, index))):
            return False
        if cells[0] and len(rest) > 1 and not counts(names, [0]):
            raise Doubt.about(f"line {number} is one cell short, like a header above row labels", "header", True)
        return counts(names, [0])

    def _columns(self) -> tuple[int, int]:
        """Return the bounds of the columns, less those at the sides that are labels or empty."""
        left, right = int(self.width > 1 and self._has_index()), self.width
        is_data_first = self.hints.index is False and any(self.column(0))
        while left < right - 1 and not is_data_first and self._is_margin(left):
            left += 1
        while left < right - 1 and self._is_margin(right - 1):
            right -= 1
        return left, right

    def _is_margin(self, number: int) -> bool:
        cells = self.column(number)
        if not any(cells):
            return len(cells) > 1 and not self.name(number) and not any(row[number] for _, row in self.rows())
        # One row cannot show what a column is, and a word after a space may be part of the number, as in 5 million.
        can_tell = bool(self.headers) or (len(cells) > 1 and (number == 0 or self.delimiter != " "))
        return can_tell and not any(map(is_data, cells)) and any(map(is_name, cells))

    def _has_index(self) -> bool:
        """Tell whether the first column is an index as pandas or R write it, or as the user says."""
        if self.hints.index is not None:
            return self.hints.index
        corner, is_counter = self.name(0), counts(self.column(0))
        is_quoted = all(re.fullmatch(r'\s*"[^",]*"[^"]*', line) for _, line in islice(numbered(self.body), 20))
        is_named = bool(INDEX_NAME.fullmatch(corner or ""))
        # A header that is one cell short may also be a title, unless it counts too.
        is_short = corner == "-" and (self.delimiter != " " or is_quoted or counts(self.headers[max(self.headers)][1:]))
        return corner == "" or is_quoted + is_counter + (is_named or is_short) > 1
