"""This module holds a table of text, as far as it has been understood."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..hints import Hints
from ..text import Notify
from .delimiters import last_lines, split


@dataclass
class TextTable:
    """In a text table, lines of `text` are blanked as they are found not to be rows."""

    text: str
    delimiter: str
    hints: Hints
    note: Notify
    header: str | None = None

    def split(self, line: str) -> list[str]:
        return split(line, self.delimiter)

    def last_row(self) -> list[str]:
        """Return the cells of the last row, which is typical of the data since no title or header comes last."""
        return self.split(last_lines(self.text)[-1])

    def first_cells(self) -> re.Pattern[str]:
        """Return a pattern for the start of each line that is not blank, up to the end of its first cell."""
        padding, ends = (r"[^\S\n]*", r"\s") if self.delimiter == " " else (" *", re.escape(self.delimiter) + r"\n")
        return re.compile(rf'\n(?![^\S\n]*(?:\n|\Z)){padding}((?:"[^"\n]*")*[^"{ends}]*)')

    def first_column(self) -> Iterator[str]:
        return (cell[1].strip().strip('"') for cell in self.first_cells().finditer(self.text))
