"""This module finds a table's comments, and its rows of empty cells."""

from __future__ import annotations

import re

from ..hints import Hints
from ..text import Notify, line_of, lines
from .delimiters import is_numeric, last_lines, split
from .names import NO_VALUE
from .text_table import TextTable

# A spreadsheet's #N/A or #### is a bad cell, and a lone # may name the index; but a line of ### is a ruler.
_BAD_CELL = rf'(?!###+(?: |\n|"?[,;\t]*\n)){NO_VALUE}"?[\s,;|]|#[,;]\w'
COMMENT = re.compile(rf'\n[ \t]*"?(?!{_BAD_CELL})(?:#|%|//|```).*')
_REMARK = re.compile(r"#(?<=[ \t]#)(?= |\n).*")
EMPTY_ROW = re.compile(r'\n *[\t,;|"][ \t,;|"]*(?=\n)')


def without_remarks(text: str) -> str:
    """Return the text without the comments at the ends of rows."""
    return _REMARK.sub(_judge_remark, text) if "#" in text else text


def _judge_remark(remark: re.Match[str]) -> str:
    """Drop a # that follows a row. Keep one that starts a comment, is a bad cell, or is in a label like Run # 1."""
    start = remark.string.rfind("\n", 0, remark.start()) + 1
    before = remark.string[start : remark.start()].strip()
    has_cells = re.search("[,;\t|]", before) or is_numeric(before.rpartition(" ")[2].strip('"'))
    in_label = re.fullmatch(r"[^\W\d][^,;\t|]*", before) and re.search("[,;\t|]", remark[0])
    return "" if has_cells and not in_label and before.count('"') % 2 == 0 else remark[0]


def without_comments(text: str, last: list[str], delimiter: str, hints: Hints, note: Notify) -> str:
    """Return the text without comment lines. Among labelled rows, one such as `% change,7,8` may be a row."""
    labelled = not hints.comments and len(last) > 1 and not is_numeric(last[0])
    first_row = re.search(r'\n(?![ \t"]*[#%/`]).*[0-9]', text) if labelled else None
    skipped: list[int] = []

    def judge(comment: re.Match[str]) -> str:
        row = split(comment[0][1:], delimiter) if labelled else []
        fits = len(row) >= len(last) and any(map(is_numeric, row[1 - len(last) :]))
        is_label = re.match('\n *("|%|# of )', comment[0])
        if fits and is_label and len(row) == len(last):
            return comment[0]
        is_below = first_row is not None and first_row.start() < comment.start()
        has_cells = len(row) > 1 and (delimiter != " " or is_numeric(row[-1]))
        if fits or (is_below and (is_label or has_cells)):
            if hints.comments is False:
                return comment[0]
            ask = hints.ask("comments", "such lines are comments")
            raise ValueError(f"line {line_of(comment)} may be a comment or a labelled row; {ask}")
        skipped.append(line_of(comment) if len(skipped) < 5 else 0)
        return "\n"

    text = COMMENT.sub(judge, text)
    if skipped:
        more = f" and {len(skipped) - 5} more" * (len(skipped) > 5)
        note(f"skipped comments: line {', '.join(map(str, skipped[:5]))}{more}")
    return text


def check_gaps(text: str, table: TextTable) -> None:
    """Refuse rows of empty cells within a table, which pandas writes for NaN. Spreadsheets leave them around one."""
    hints, header = table.hints, table.header
    first = next(lines(table.text))
    start = text.find(f"\n{header}\n" if header else f"\n{first}\n")
    stop = text.rfind(f"\n{last_lines(table.text)[-1]}\n")
    if hints.gaps is False or not hints.finite:
        start = start if header else 0
        stop = len(text)
    for gap in () if hints.gaps else EMPTY_ROW.finditer(text, start, stop + 1):
        if gap[0].strip() or (table.delimiter == "\t" and gap[0].count("\t") == first.count("\t")):
            ask = f"; {hints.ask('gaps', 'such lines are only gaps')}" * (hints.gaps is None)
            raise ValueError(f"line {line_of(gap)} is empty cells, like a row of missing values{ask}")
    table.note("skipped rows without cells")
