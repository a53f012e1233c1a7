"""Write a table as text and as HTML. Every cell stays text in both, whoever wrote it."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

from .words import printable

MOST_ROWS = 24
LONGEST_CELL = 200
# Jupyter aligns cells to the right, and its MathJax would typeset what stands between two dollar signs.
_CELL_STYLE = "text-align: left; vertical-align: top"
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


@dataclass(frozen=True)
class Table:
    """A table has a title above some rows. Without a header, the first cell of each row names that row."""

    title: str
    rows: Sequence[Sequence[object]] = ()
    header: Sequence[str] = ()

    def text(self, short: bool = True) -> str:
        """Write the table as text. Unless it is `short`, no row is left out and no cell is shortened."""
        rows = ([list(self.header)] if self.header else []) + self._cells(short)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([printable(self.title), *lines, *(f"  {note}" for note in self._notes() if short)])

    def html(self) -> str:
        first_tag = "td" if self.header else "th"
        head = "".join(_element("th", name) for name in self.header)
        lines = [f"<thead><tr>{head}</tr></thead>"] if head else []
        for first, *others in self._cells():
            cells = [_element(first_tag, first), *(_element("td", cell) for cell in others)]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        title = f"<p><strong>{html.escape(printable(self.title))}</strong></p>"
        table = f'<table style="margin-left: 0; table-layout: auto">{"".join(lines)}</table>' if lines else ""
        notes = "".join(f"<p>{note}</p>" for note in self._notes())
        return f'<div class="{_NO_MATHEMATICS}">{title}{table}{notes}</div>'

    def _cells(self, short: bool = True) -> list[list[str]]:
        rows = self.rows[:MOST_ROWS] if short else self.rows
        cells = [[printable(str(cell)) for cell in row] for row in rows]
        most = LONGEST_CELL if short else math.inf
        return [[x if len(x) <= most else x[: LONGEST_CELL - 4] + " ..." for x in row] for row in cells]

    def _notes(self) -> list[str]:
        left_out = len(self.rows) - MOST_ROWS
        return [f"and {left_out:,} more"] if left_out > 0 else []


class Tabular:
    """A tabular object shows as its `_table()` in a REPL and in a notebook, and prints as all of that table.

    A dataclass that derives from it needs `repr=False`.
    """

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def __str__(self) -> str:
        return self._table().text(short=False)

    def _repr_html_(self) -> str:
        return self._table().html()


def _element(tag: str, text: str) -> str:
    return f'<{tag} style="{_CELL_STYLE}">{html.escape(text)}</{tag}>'
