"""This module tells what a cell that is no number may be: a name, or data that cannot be read."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import pairwise

from .delimiters import is_numeric

# Programs write these for a number that is missing. They are bad data, and never a label.
NO_VALUE = r"(?i:n/a|n\.a\.|null|none|missing|#n/a|#[a-z]+[!?]|#div/0!|[#*]{3,})"
# These names start with a digit: 2020-01-31, 31 Jan 2020, 2020Q1, 2020 sales, 1st.
_DATE = r"\d{1,4}([-/.])\d\d?\1\d|\d\d?[-. ]+[^\W\d]{3,}[-. ]+\d|(19|20)\d\d[- ]?([QMW]\d|[^\W\d]{4})|\d+(st|[nr]d|th)"
# These numbers start with a letter: R$5, kr 1,50, USD 5.
_AMOUNT = r"[$\u20ac\u00a3\u00a5] ?\d|^[^\W\d]{1,3}\.? -?\d+[.,]\d|^[A-Z]{3} -?\d+$"


def is_data(cell: str) -> bool:
    """Tell whether a cell is a number, or the mark of a missing one."""
    return is_numeric(cell) or bool(re.fullmatch(NO_VALUE, cell))


def is_name(cell: str) -> bool:
    """Tell whether a cell is a word or a date. 10%, 0x1F and $1.50 are not, but are data that cannot be read."""
    is_word = re.match(r"[\W_]*[^\W\d_]", cell) and not re.search(_AMOUNT, cell)
    return bool(is_word or re.match(_DATE, cell)) and not is_data(cell)


def counts_from(start: int, cells: Iterable[str]) -> bool:
    """Tell whether the cells are the whole numbers from `start` on."""
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def same_stem(names: Iterable[str]) -> bool:
    """Tell whether names differ only in their numbers, as r1, r2 and r3 do."""
    return all(x == y for x, y in pairwise(re.sub("[0-9]+", "", name) for name in names))


def repeats(cells: list[str]) -> bool:
    """Tell whether one word comes again and again, as for missing numbers or amounts, and not as in Run 1, Run 2."""
    words = " ".join(cells).split()
    numbers = list(filter(is_numeric, words))
    counted = len(numbers) > 1 and (counts_from(0, numbers) or counts_from(1, numbers))
    return len(set(words) - set(numbers)) == 1 and not counted
