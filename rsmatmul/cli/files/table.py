"""Tables of text: CSV, TSV and columns separated by spaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from ...field.elementwise import Array
from . import cells, marks
from .decoding import Note, line_of, line_of_row, lines, numbered
from .delimiters import find_delimiter, is_numeric, last_lines, split
from .hints import DELIMITERS, Hints
from .layout import NO_VALUE, Layout, first_cells

# A spreadsheet's #N/A or #### is a bad cell, and a lone # may name the index; but a line of ### is a ruler.
_BAD_CELL = rf'(?!###+(?: |\n|"?[,;\t]*\n)){NO_VALUE}"?[\s,;|]|#[,;]\w'
COMMENT = re.compile(rf'\n[ \t]*"?(?!{_BAD_CELL})(?:#|%|//|```).*')
_REMARK = re.compile(r"#(?<=[ \t]#)(?= |\n).*")
_EMPTY_ROW = re.compile(r'\n *[\t,;|"][ \t,;|"]*(?=\n)')


def read_table(text: str, hints: Hints, note: Note) -> Array:
    """The matrix in a table."""
    delimiter = hints.delimiter
    if declared := re.match(r'(\n+)"?sep=(.)"?(?=\n)', text):  # as Excel reads and writes it
        delimiter, text = delimiter or declared[2], declared[1] + text[declared.end() :]
    if hints.delimiter in (" ", ","):  # a semicolon may end each row, or bars frame it
        text = re.sub(r"\n *\||[;|] *(?=\n)", lambda found: "\n" * found[0].count("\n"), text)
    if "#" in text:
        text = _REMARK.sub(_without_remark, text)
    has_marks = any(mark in text for mark in "#%/`")
    bare = COMMENT.sub("\n", text) if has_marks else text
    if hints.comments is False and not re.search("[0-9]", bare):  # every row starts like a comment
        bare = text
    filled, empty_rows = _EMPTY_ROW.subn("\n", bare)
    if not last_lines(filled):
        ask = f"; {hints.ask('comments', 'lines that start with # or % are comments')}" * (bare != text)
        raise ValueError(f"it has no rows of numbers{ask}")
    delimiter = delimiter or find_delimiter(filled, hints, note)
    if bare != text:
        bare = _without_comments(text, split(last_lines(filled)[-1], delimiter), delimiter, hints, note)
        filled = _EMPTY_ROW.sub("\n", bare)
    layout = Layout(filled, delimiter, hints, note)
    layout.skip_heading()
    if empty_rows:
        _check_gaps(bare, layout)
    return _read_body(layout)


def _without_remark(remark: re.Match[str]) -> str:
    """Nothing, if the # follows a row. Else it starts a comment, is a bad cell, or is part of a label like Run # 1."""
    start = remark.string.rfind("\n", 0, remark.start()) + 1
    before = remark.string[start : remark.start()].strip()
    has_cells = re.search("[,;\t|]", before) or is_numeric(before.rpartition(" ")[2].strip('"'))
    in_label = re.fullmatch(r"[^\W\d][^,;\t|]*", before) and re.search("[,;\t|]", remark[0])
    return "" if has_cells and not in_label and before.count('"') % 2 == 0 else remark[0]


def _without_comments(text: str, last: list[str], delimiter: str, hints: Hints, note: Note) -> str:
    """Among labelled rows, what starts like a comment may be a row, such as: % change,7,8."""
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


def _check_gaps(text: str, layout: Layout) -> None:
    """Spreadsheets leave rows of empty cells around a table. Within it, pandas writes one for a row of NaN."""
    hints, header = layout.hints, layout.header
    first = next(lines(layout.text))
    start = text.find(f"\n{header}\n" if header else f"\n{first}\n")
    stop = text.rfind(f"\n{last_lines(layout.text)[-1]}\n")
    if hints.gaps is False or not hints.finite:
        start, stop = max(start, 0) if header else 0, len(text)
    for gap in _EMPTY_ROW.finditer(text, start, stop + 1) if not hints.gaps else ():
        if gap[0].strip() or (layout.delimiter == "\t" and gap[0].count("\t") == first.count("\t")):
            ask = f"; {hints.ask('gaps', 'such lines are only gaps')}" * (hints.gaps is None)
            raise ValueError(f"line {line_of(gap)} is empty cells, like a row of missing values{ask}")
    layout.note("skipped rows without cells")


def _read_body(layout: Layout) -> Array:
    text, delimiter, hints = layout.text, layout.delimiter, layout.hints
    indexed = layout.has_index()
    if indexed:
        layout.note("skipped the first column, which holds row labels")
        if not split(next(lines(text)), delimiter)[0].isdigit() or '"' in text:
            text = first_cells(delimiter).sub("\n0", text)  # a number in their place keeps the rows fit for loadtxt
    columns = _filled_columns(text, layout, int(indexed))

    def rows() -> Iterator[list[str]]:
        return (row[columns] for row in _rows(text, delimiter))

    def place(i: int, j: int) -> str:
        return f"line {line_of_row(text, i)}, column {columns.start + j + 1}"

    decimal = hints.decimal or "."
    has_commas = "," in text and (delimiter != "," or '"' in text)
    if not hints.decimal and (has_commas or (delimiter == ";" and "." in text)):
        decimal = marks.find_decimal(rows, delimiter, place, hints)
        if decimal == ",":
            layout.note("read commas as decimal marks")
    if columns.start == indexed and (decimal == "." or (delimiter != "," and "." not in text)):
        quick = cells.parse_quickly(text, delimiter, decimal)
        if quick is not None and not (quick[:, : columns.start] % 1).any():  # the index must not make floats of all
            return quick[:, columns]
    if hints.delimiter is None and '"' not in text:
        _check_merging(rows, place, layout, decimal, alone=columns.stop - columns.start == 1 and not indexed)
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


def _filled_columns(text: str, layout: Layout, first: int) -> slice:
    """The columns from `first`, less the padding that spreadsheets leave at the edges."""
    top = list(islice(_rows(text, layout.delimiter), 2))
    width = len(top[0])
    if first >= width:
        raise ValueError("it has no columns but the index")
    # One row alone cannot show that a column is empty throughout, and a named column is meant to have values.
    names = split(layout.header or "", layout.delimiter)[::-1]
    filled = {j for j in range(first, width) if top[0][j] or len(top) == 1 or any(names[width - 1 - j : width - j])}
    if not {first, width - 1} <= filled:
        filled.update(j for row in _rows(text, layout.delimiter) for j in range(first, width) if row[j])
    start, stop = min(filled, default=first), max(filled, default=first) + 1
    if empty := start - first + width - stop:
        layout.note(f"skipped {empty} empty column{'s' * (empty > 1)} at the edge")
    return slice(start, stop)


def _check_merging(rows: cells.Rows, place: cells.Place, layout: Layout, decimal: str, alone: bool) -> None:
    """Refuse to make one number of 100 200 or of 1,5 if the table would be as good with two."""
    hints, first = layout.hints, next(iter(rows()))
    if len(first) > 1 and len(split(layout.header or "", layout.delimiter)) >= len(first):
        return
    name = next((name for name, mark in DELIMITERS.items() if mark == layout.delimiter), layout.delimiter)
    rivals = {" ": "space"} if alone or decimal == "." else {}
    if alone and not hints.decimal:
        rivals[","] = "comma"
    for mark, rival in rivals.items():
        if layout.delimiter == mark or (not alone and len({"".join(row).count(mark) for row in rows()}) > 1):
            continue
        merged = ((i, j, x) for i, row in enumerate(rows()) for j, x in enumerate(row) if mark in x and is_numeric(x))
        for i, j, cell in merged:
            raise ValueError(
                f"{place(i, j)} is {cells.quote(cell)}, where a {rival} may separate cells or "
                f"{'group thousands' if mark == ' ' else 'be part of a number'}; if it separates cells say "
                f"{hints.flag('delimiter', rival)}, and if that is one number say {hints.flag('delimiter', name)}"
            )
