"""Find the lines of a table that are no rows wherever they stand: comments, and empty cells."""

from __future__ import annotations

import re

from ..hints import Doubt, Hints
from ..text import last_lines, line_of
from .delimiters import split
from .names import NO_VALUE, is_numeric

# A spreadsheet's #N/A or #### is a bad cell, and a lone # may name the index; but a line of ### is a ruler.
_BAD_CELL = rf'(?!###+(?: |\n|"?[,;\t]*\n)){NO_VALUE}"?[\s,;|]|#[,;]\w'
COMMENT = re.compile(rf'\n[ \t]*"?(?!{_BAD_CELL})(?:#|%|//|```).*')
# A # at the end of a row follows a number or a delimiter. One in a label such as Run # 1 does not.
REMARK = re.compile(r'(\n[^#"\n]*(?:"[^"\n]*"[^#"\n]*)*?[0-9.,;"])[ \t]+#(?= |\n).*')
EMPTY_ROW = re.compile(r'\n *[\t,;|"][ \t,;|"]*(?=\n)')


def without_comments(text: str, bare: str, delimiter: str, hints: Hints) -> str:
    """Return the text without comments, which `bare` lacks all of. Among labelled rows, `% change,7,8` is a row."""
    last = split(last_lines(bare)[-1][1], delimiter)
    if hints.comments or len(last) < 2 or is_numeric(last[0]):
        return COMMENT.sub("\n", text)
    first_row = re.search(r'\n(?![ \t"]*[#%/`]).*[0-9]', text)

    def judge(comment: re.Match[str]) -> str:
        row = split(comment[0][1:], delimiter)
        fits = len(row) >= len(last) and any(map(is_numeric, row[1 - len(last) :]))
        is_label = re.match('\n *("|%|# of )', comment[0])
        is_below = first_row is not None and first_row.start() < comment.start()
        has_cells = len(row) > 1 and (delimiter != " " or is_numeric(row[-1]))
        if not (fits or (is_below and (is_label or has_cells))):
            return "\n"
        if hints.comments is False or (fits and len(row) == len(last) and (is_label or hints.cells)):
            return comment[0]
        raise Doubt.about(f"line {line_of(comment)} may be a comment or a labelled row", "comments")

    return COMMENT.sub(judge, text)


def refuse_gaps(text: str, delimiter: str, width: int, hints: Hints) -> None:
    """Refuse rows of empty cells, which pandas writes for NaN, but spreadsheets for a gap."""
    for gap in () if hints.gaps else EMPTY_ROW.finditer(text):
        if gap[0].strip() or (delimiter == "\t" and gap[0].count("\t") + 1 >= width):
            cause = f"line {line_of(gap)} is empty cells, like a row of missing values"
            raise Doubt.about(cause, "gaps") if hints.gaps is None else ValueError(cause)
