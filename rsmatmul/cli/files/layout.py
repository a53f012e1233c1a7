"""Where the numbers are in a table: below which titles and header, and beside which column of labels.

A line or a column is left out only if it cannot be data. Where it might be either, the user is asked.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from .cells import quote
from .decoding import Note, blank_through, lines, numbered
from .delimiters import is_numeric, last_lines, split
from .hints import Hints

# What programs write for a number that is missing. It is bad data, and never a label.
NO_VALUE = r"(?i:n/a|n\.a\.|null|none|missing|#n/a|#[a-z]+[!?]|#div/0!|[#*]{3,})"
# Names that start with a digit: 2020-01-31, 31 Jan 2020, 2020Q1, 2020 sales, 1st.
_DATE = r"\d{1,4}([-/.])\d\d?\1\d|\d\d?[-. ]+[^\W\d]{3,}[-. ]+\d|(19|20)\d\d[- ]?([QMW]\d|[^\W\d]{4})|\d+(st|[nr]d|th)"
# Numbers that start with a letter: R$5, kr 1,50, USD 5.
_AMOUNT = r"[$\u20ac\u00a3\u00a5] ?\d|^[^\W\d]{1,3}\.? -?\d+[.,]\d|^[A-Z]{3} -?\d+$"
_RULE = re.compile(r"(?=.*(---|===|___|~~~))[-=_~+:|\s]+|\*{20,}")  # Fortran writes fewer stars for an overflow
_INDEX_NAME = re.compile(r"unnamed: 0|index|idx|id|row|rows|row[._]?names?|no\.?|nr\.?|#", re.IGNORECASE)
_MOST_TITLES = 1000


def _is_data(cell: str) -> bool:
    return is_numeric(cell) or bool(re.fullmatch(NO_VALUE, cell))


def _is_name(cell: str) -> bool:
    """A word or a date; not 10%, 0x1F or $1.50, which are data that cannot be read."""
    is_word = re.match(r"[\W_]*[^\W\d_]", cell) and not re.search(_AMOUNT, cell)
    return bool(is_word or re.match(_DATE, cell)) and not _is_data(cell)


def _counts_from(start: int, cells: Iterable[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _same_stem(names: Iterable[str]) -> bool:
    return all(x == y for x, y in pairwise(re.sub("[0-9]+", "", name) for name in names))


def _repeats(cells: list[str]) -> bool:
    """Whether one word comes again and again, as for missing numbers or amounts; not as in Run 1, Run 2."""
    words = " ".join(cells).split()
    numbers = list(filter(is_numeric, words))
    counted = len(numbers) > 1 and (_counts_from(0, numbers) or _counts_from(1, numbers))
    return len(set(words) - set(numbers)) == 1 and not counted


def first_cells(delimiter: str) -> re.Pattern[str]:
    """Matches the start of each line that is not blank, up to the end of its first cell."""
    start, ends = (r"[^\S\n]*", r"\s") if delimiter == " " else (" *", re.escape(delimiter) + r"\n")
    return re.compile(rf'\n(?![^\S\n]*(?:\n|\Z)){start}((?:"[^"\n]*")*[^{ends}]*)')


@dataclass
class Layout:
    """A table, whose titles and header `skip_heading` takes out of `text`."""

    text: str
    delimiter: str
    hints: Hints
    note: Note
    header: str | None = None

    def _split(self, line: str) -> list[str]:
        return split(line, self.delimiter)

    def _column(self) -> Iterator[str]:
        return (cell[1].strip().strip('"') for cell in first_cells(self.delimiter).finditer(self.text))

    def skip_heading(self) -> None:
        last = self._split(last_lines(self.text)[-1])
        width, labelled = len(last), len(last) > 1 and bool(last[0]) and not _is_data(last[0])
        through = 0
        for (number, line), (_, below) in islice(pairwise(numbered(self.text)), _MOST_TITLES):
            if self._is_header(line, width, labelled):
                self.header = line
            elif not _RULE.fullmatch(line) and not self._is_title(line, below, width, labelled):
                break
            self.note(f"skipped line {number}, a title or header: {quote(line.strip())}")
            through = number
        self.text = blank_through(self.text, through)
        (number, line), *rest = islice(numbered(self.text), 2)
        cells = self._split(line)
        if not rest and not any(map(_is_data, cells)) and not re.search("[0-9]", line):
            raise ValueError(f"it has no rows of numbers; line {number} is {quote(line)}")
        if self.header is None and rest and self._is_header_of_numbers(number, line, rest[0][1]):
            self.note(f"skipped line {number}, a header: {quote(line.strip())}")
            self.header, self.text = line, blank_through(self.text, number)
        elif self.header and all(map(_is_name, cells)) and (width == 1 or not _repeats(cells[labelled:] or cells)):
            raise ValueError(
                f"line {number} has no numbers: {quote(line)}; "
                f"if it is more of the header and no row, say {self.hints.flag('skip', number)}"
            )

    def _is_header(self, line: str, width: int, labelled: bool) -> bool:
        """Whether the line has names over columns of numbers."""
        cells = self._split(line)
        lacks_corner = len(cells) == width - 1 and (width > 2 or (labelled and line[0] in ' "'))
        if self.hints.header is False or not (len(cells) == width or lacks_corner) or any(map(_is_data, cells)):
            return False
        titles = [cell for cell in cells[labelled and not lacks_corner :] if cell]
        if cells[0] and len(titles) < min(2, width - 1):
            return False
        if cells[0] and self.header is not None:  # these words may stand for the numbers of the first row
            follows_prose = width == 1 and " " in self.header.strip()
            is_labelled_row = labelled and len(self._split(self.header)) == len(cells)
            if is_labelled_row or (_repeats(titles) and not follows_prose):
                return False
        names = sum(map(_is_name, titles))
        return 2 * names > len(titles) or (names > 0 and _is_name(titles[0]))

    def _is_title(self, line: str, below: str, width: int, labelled: bool) -> bool:
        """Whether the line is prose that cannot be a row, not even a damaged one."""
        cells = self._split(line)
        first, *others = [cell for cell in cells if cell] or [""]
        if labelled and cells[:1] == [""] and not any(map(str.isalnum, line)):  # units such as -, under no label
            return True
        if width == len(cells) == 1 or _is_data(first) or not (_is_name(first) or re.search(r"[^\W\d]{3}", first)):
            return False
        if labelled and self.header is not None:  # pandas prints the index's name on a line of its own, padded
            return len(cells) == 1 and len(line) == len(self.header) and self.header[0] == line[-1] == " "
        above_header = not any(map(_is_data, self._split(below)))
        if len(cells) == width:  # padded by a spreadsheet: a title, or the names of groups of columns
            has_groups = above_header and "" in cells and all(map(_is_name, others))
            return self.header is None and (has_groups or (not others and not labelled))
        if above_header or all(_is_name(x) or not (_is_data(x) or re.search("[0-9]", x)) for x in others):
            return True
        return not labelled and sum(map(_is_name, cells)) > 1 and not _repeats(cells)

    def _is_header_of_numbers(self, number: int, line: str, below: str) -> bool:
        """Whether the first line names the columns, though it may pass for a row."""
        if self.hints.header is not None:
            return self.hints.header
        first, second = self._split(line), self._split(below)
        ask = self.hints.ask("header", "that line is a header")
        # R quotes names and not numbers. A spreadsheet quotes just the cells that hold a delimiter.
        all_quoted = line.count('"') == 2 * len(first) and all(_is_name(x) or not re.search("[, ]", x) for x in first)
        if all_quoted and all(row.count('"') <= 2 * (len(second) > 1) for row in islice(lines(self.text), 1, 3)):
            return True
        # pandas leaves the corner blank; separated by spaces, the corner vanishes.
        names = first[1:] if first[0] == "" else first if len(first) == len(second) - 1 else []
        labels = list(islice(self._column(), 1, 1000))
        is_index = _counts_from(0, labels) or _counts_from(1, labels) or not any(map(_is_data, labels))
        if names and _counts_from(0, names) and is_index:
            return True
        if len(first) == len(second) - 1 and is_index and labels[1:] and is_numeric(first[0]) and self.delimiter == " ":
            raise ValueError(f"line {number} is one cell short, like a header above row labels; {ask}")
        if len(first) != len(second):
            return False
        if first[0] == "" and second[0] and all(names):
            raise ValueError(f"line {number}, column 1 is empty, like the corner of a header; {ask}")
        for column, (cell, under) in enumerate(zip(first, second, strict=True)):
            if cell and not _is_data(cell) and is_numeric(under):
                raise ValueError(f"line {number}, column {column + 1} is {quote(cell)}, not a number; {ask}")
        if len(first) > 1 and _is_name(first[0]) and not _is_data(second[0]) and not _same_stem(self._column()):
            codes = all(len(x) == len(first[0]) and (len(x) == 1 or x.isupper()) for x in self._column())
            if not codes or all(re.fullmatch("(19|20)[0-9]{2}", cell) for cell in first[1:]):
                raise ValueError(f"line {number} may be a header or a labelled row; {ask}")
        if _counts_from(0, first):
            doubt = f"line {number} counts from 0, like the header that pandas writes"
            height = sum(1 for _ in islice(lines(self.text), len(first) + 1))
            plausible = len(first) in (2, height) or _counts_from(len(first), second)
            if len(first) > 1 and not (plausible and all(re.fullmatch("-?[0-9]+", cell) for cell in second)):
                raise ValueError(f"{doubt}; {ask}")
            self.note(f"{doubt}, but was read as data; {ask}")
        return False

    def has_index(self) -> bool:
        """Whether the first column holds row labels."""
        if self.hints.index is not None:
            return self.hints.index
        top = list(islice(numbered(self.text), 3))
        number, line = top[0]
        first = self._split(line)
        names = [] if self.header is None else self._split(self.header)
        ask = self.hints.ask("index", "that column holds row labels")
        if len(first) == 1 or not any(self._column()):
            return False
        if len(names) == len(first) and names[0] == "":  # as pandas and R write it
            if not first[0]:
                raise ValueError(f"line {number} has no row label, like a second header; remove it if it is one")
            return True
        if first[0] and not _is_data(first[0]):
            all_labels = all(cell and not _is_data(cell) for cell in self._column())
            if self.delimiter == " " and len(top) > 1 and all(cell == first[0] for cell in self._column()):
                raise ValueError(f"its rows all start with {quote(first[0])}; quote labels that hold spaces")
            if all_labels and any(map(_is_name, self._column())) and (len(top) > 1 or names):
                return True
            if not is_numeric(self._split(last_lines(self.text)[-1])[0]):
                raise ValueError(f"line {number}, column 1 is {quote(first[0])}, not a number; {ask}")
            return False
        named = len(names) == len(first) and bool(_INDEX_NAME.fullmatch(names[0]))
        short = len(names) == len(first) - 1  # R's write.table leaves the corner out, but then so would a title
        quoted = "," not in first[0] and all(re.fullmatch(r'\s*"[^"]*"[^"]*', row) for row in lines(self.text))
        counts = _counts_from(0, self._column()) or _counts_from(1, self._column())
        is_prose = short and re.match(r'[^\s"]+ .*\D$' if len(top) > 1 else r'[^\s"]', self.header or "")
        if (quoted and (counts or named or short)) or (counts and (named or (short and not is_prose))):
            return True
        marked = (named or short) and len(first) > 2
        if marked and (counts or self.delimiter != " "):
            raise ValueError(f"its header suggests that the first column is an index; {ask}")
        if marked or quoted or (counts and len(top) > 2):
            self.note(f"the first column may be an index, but was read as data; {ask}")
        return False
