"""Ask whether a smaller rectangle is plausible too, since keys and totals are numbers as well."""

import numpy as np

from ....arrays import Array
from ..cells import described, quote
from ..hints import Doubt
from ..text import last_lines
from .names import KEY_NAME, TOTAL, are_one_series, are_years, counts, is_data, is_name, is_numeric
from .text_table import TextTable


def _or_cells(table: TextTable, cause: str, **sides: int) -> Doubt:
    return Doubt.about(cause, "cells", table.rectangle._replace(**sides), table.rectangle)


def question_first_row(table: TextTable) -> None:
    top, _, left, right = table.rectangle
    if len(table.head) < 2 or (table.hints.header is not None and not table.headers):
        return
    first, second = (row[left:right] for row in [*table.head.values()][:2])
    label, *labels = table.column(left - 1) if left else [""]
    is_key = bool(KEY_NAME.fullmatch(label)) or (not label and any(labels))
    is_key |= are_years(first) and not are_years(second) and (len(first) > 1 or not table.headers)
    odd = [j for j, cell in enumerate(first) if not is_data(cell) and is_data(second[j])]
    cause = f"line {top}, column {left + odd[0] + 1} is {described(first[odd[0]])}" if odd else ""
    cause = cause or f"line {top} may be a header, or a row of the matrix"
    if table.headers:  # Names that repeat call for another level.
        if len(odd) == len(first) or is_key or len(set(map(table.name, range(left, right)))) < len(first):
            later = (n for n, row in table.head.items() if n > top and any(map(is_data, row[left:right])))
            raise _or_cells(table, cause, top=next(later, top))
        return
    # pandas numbers the columns from 0. Small squares such as [[0, 1], [1, 0]] are far more common, though.
    is_small = len(first) == len(table.head) == 2 and {x.lstrip("-") for x in second} <= set("0123")
    is_titled = is_name(label) and not are_one_series([label, *labels])
    if odd or is_key or is_titled or (counts(first, [0]) and not is_small and not left):
        raise Doubt.about(cause, "header")


def question_side_columns(table: TextTable) -> None:
    _, _, left, right = table.rectangle
    for j, inner in ((left, left + 1), (right - 1, right - 2)) if right - left > 1 else ():
        column, name = table.column(j), table.name(j)
        cause = f"column {j + 1} may label the rows, or be a column of the matrix"
        may_be_years = bool(name) or (not j and len(column) > 1)
        is_key = may_be_years and are_years(column) and not are_years(table.column(inner))
        is_key |= bool(KEY_NAME.fullmatch(name or "")) or (j == left and name == "")
        is_key |= j == left and bool(name) and len(column) > 2 and counts(column)
        is_split_label = j == left > 0 and table.delimiter == " " and len(set(table.column(j - 1))) == 1 < len(column)
        if j and (is_key or is_split_label):
            raise _or_cells(table, cause, **{"left": inner} if j == left else {"right": j})
        if not j and table.hints.index is None:
            # Without a header, 1, 2, 3 is everyday data. So is 0, 1 or 1, 2 in a small square.
            is_counter = counts(column, (0, 1) if name else (0,)) and len(column) + (right > 2 and bool(name)) > 2
            rows = ((n, row[0]) for n, row in table.head.items() if is_data(row[1]))
            odd = [f"line {n}, column 1 is {described(cell)}" for n, cell in rows if not is_data(cell)]
            is_unnamed = name == "-" and (table.delimiter != " " or all(map(str.isdigit, column)))
            if is_key or is_counter or is_unnamed or (odd and all(column[1:])):
                raise Doubt.about(odd[0] if odd else cause, "index")


def question_parts(table: TextTable) -> None:
    """Ask which part is meant, if a column or a line without numbers lies within the rectangle."""
    rectangle, gap = table.rectangle, 0
    for j in range(rectangle.left + 1, rectangle.right - 1) if len(table.head) > 1 else ():
        if not any(map(is_data, table.column(j))):
            parts = rectangle._replace(right=j), rectangle._replace(left=j + 1)
            raise Doubt.about(f"column {j + 1} has no numbers", "cells", *parts)
    for number, row in table.rows():
        if not any(map(is_data, row[rectangle.left : rectangle.right])):
            gap = gap or number
        elif gap > rectangle.top:
            parts = rectangle._replace(bottom=gap - 1), rectangle._replace(top=number)
            raise Doubt.about(f"line {gap} has no numbers", "cells", *parts)


def question_merging(table: TextTable) -> None:
    """Refuse to make one number of 100 200 or of 1,5 if the table would be as good with two."""
    _, _, left, right = table.rectangle
    rows = [row[left:right] for row in table.head.values()]
    if table.hints.delimiter or (table.headers and right - left > 1):
        return
    for mark in " ," if right == 1 and not table.hints.decimal else " ":
        merged = [x for x in rows[0] if mark in x and is_numeric(x) and f'"{x}"' not in table.body]
        if merged and (right - left == 1 or len({"".join(row).count(mark) for row in rows}) == 1):
            cause = f"{quote(merged[0])} may be one number or several cells"
            raise Doubt.about(cause, "delimiter", mark, table.delimiter)


def question_totals(table: TextTable, matrix: Array, labels: list[str]) -> None:
    _, _, left, right = table.rectangle
    names = [table.name(column) or "" for column in range(left, right)]
    second_last = last_lines(table.body, table.body.count("\n") - 1)[-2:][0][0]
    sides: dict[str, int] = {}
    is_within = False
    for values, words, first, last in (
        (matrix, labels or [""], {"top": [*table.head][:2][-1]}, {"bottom": second_last}),
        (matrix.T, names, {"left": left + 1}, {"right": right - 1}),
    ):
        if len(values) > 1 and not all(map(TOTAL.fullmatch, words)):
            if TOTAL.fullmatch(words[-1]) or _ends_in_sum(values):
                sides |= last
            elif TOTAL.fullmatch(words[0]) and ("total" in words[0].lower() or _ends_in_sum(values[::-1])):
                sides |= first
            is_within |= any(word.lower() in ("total", "subtotal") for word in words)
    if sides or is_within:
        raise _or_cells(table, "one of its rows or columns may hold totals", **sides)


def _ends_in_sum(values: Array) -> bool:
    """Tell whether the last row is the sum of the others, up to rounding for display, and hardly by chance."""
    last = abs(values[-1])
    with np.errstate(all="ignore"):
        is_close = abs(values[:-1].sum(axis=0) - values[-1]) <= (last / 1000 if values.dtype.kind in "fc" else 0)
    return len(values) > 2 and bool(np.count_nonzero(last) > 1 and last.max() > 1 and is_close.all())
