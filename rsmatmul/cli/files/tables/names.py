"""Tell what a cell may be: a number, data that cannot be read, or a name."""

import re
from collections.abc import Sequence

from ..cells import is_number
from .marks import is_marked_number

# Programs write these for a number that is missing. They are bad data, and never a label.
NO_VALUE = r"(?i:n/a|n\.a\.|null|none|missing|#n/a|#[a-z]+[!?]|#div/0!|[#*]{3,})"
# These names start with a digit: 2020-01-31, 31 Jan 2020, 2020Q1, 2020 sales, 1st.
_DATE = r"\d{1,4}([-/.])\d\d?\1\d|\d\d?[-. ]+[^\W\d]{3,}[-. ]+\d|(19|20)\d\d[- ]?([QMW]\d|[^\W\d]{4})|\d+(st|[nr]d|th)"
# These numbers start with a letter: R$5, kr 1,50, USD 5.
_AMOUNT = r"[$\u20ac\u00a3\u00a5] ?\d|^[^\W\d]{1,3}\.? -?\d+[.,]\d|^[A-Z]{3} -?\d+$"

INDEX_NAME = re.compile(r"(?i)unnamed: 0|index|idx|id|rows?|row[._]?names?|no\.?|nr\.?|#")
KEY_NAME = re.compile(rf"{INDEX_NAME.pattern}|.*[_ .]id|(?-i:.*[a-z]I[Dd])|year|month|quarter|week|day|date|code|key")
TOTAL = re.compile(
    r"(?i)\W*(?:(?:grand|sub|row|col|column)[-_ ]?)?"
    r"(?:totals?|totale|totaal|sums?|summe|suma|somme|gesamt|all|mean|average|avg|\u03a3|итого|合計|合计|总计)\b.*"
)


def is_numeric(cell: str) -> bool:
    return is_number(cell) or is_marked_number(cell)


def is_data(cell: str) -> bool:
    """Tell whether a cell is a number, or the mark of a missing one."""
    return is_numeric(cell) or bool(re.fullmatch(NO_VALUE, cell))


def is_name(cell: str) -> bool:
    """Tell whether a cell is a word or a date. 10%, 0x1F and $1.50 are not, but are data that cannot be read."""
    is_word = re.match(r"[\W_]*[^\W\d_]", cell) and not re.search(_AMOUNT, cell)
    return bool(is_word or re.match(_DATE, cell)) and not is_data(cell)


def counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Tell whether the cells are the whole numbers from one of `starts` on."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in starts)


def are_years(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"(18|19|20)\d\d(\.0)?", cell) for cell in cells)


def are_one_series(names: Sequence[str]) -> bool:
    """Tell whether names are like r1, r2, r3 or m, n, o, so that the first is no heading of the others."""
    are_letters = all(len(name) == 1 and ord(name) == ord(names[0]) + i for i, name in enumerate(names))
    return are_letters or len({re.sub("[0-9]+", "0", name) for name in names}) == 1


def repeats(cells: Sequence[str]) -> bool:
    """Tell whether one word comes again and again, as for missing numbers or amounts, and not as in Run 1, Run 2."""
    words = " ".join(cells).split()
    numbers = list(filter(is_numeric, words))
    return len(set(words) - set(numbers)) == 1 and not (len(numbers) > 1 and counts(numbers))
