import re
from collections.abc import Iterator

from ..cells import CellLocator, Rows, quote
from ..hints import DECIMAL_MARKS, Doubt

_NAMES = {mark: name for name, mark in DECIMAL_MARKS.items()}


def _pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark.

    The other mark, a space or an apostrophe may group digits.
    """
    mark, groupers = re.escape(decimal), re.escape(" '\u2019" + ("," if decimal == "." else "."))
    whole = rf"[0-9]++|[1-9][0-9]{{0,2}}([{groupers}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    exponent = "(?:[eE][-+]?[0-9]++)?"
    imaginary = rf"(?:[-+][0-9]++(?:{mark}[0-9]*+)?{exponent}[ij])?"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{mark}[0-9]*+)?|{mark}[0-9]++){exponent}{imaginary}")


_PATTERNS = {decimal: _pattern(decimal) for decimal in _NAMES}
# A point cannot group if the whole part is 0, absent or too long, or if other than three digits follow.
_POINT_THAT_CANNOT_GROUP = re.compile(r"\.(?:(?![0-9]{3}(?![0-9eEdD]))|(?<![0-9]\.)|(?<=[^0-9]0\.)|(?<=[0-9]{4}\.))")


def is_marked_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def find_decimal(text: str, rows: Rows, delimiter: str, place: CellLocator) -> str:
    """Return the decimal mark of the first cell that shows which it is."""
    has_commas = "," in text and (delimiter != "," or '"' in text)
    if not has_commas and ("." not in text or (delimiter != ";" and _POINT_THAT_CANNOT_GROUP.search(text))):
        return "."
    suspects: dict[bool, tuple[int, int, str]] = {}
    usual, has_integers = ".", False
    for i, row in enumerate(rows()):
        for j, cell in enumerate(row):
            if "," not in cell and "." not in cell:
                has_integers = True
            elif len(fitting := [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]) == 1:
                return fitting[0]
            elif fitting and "," in cell and delimiter == ";":
                usual = ","
            # Where commas separate cells, only a zero at the end speaks against a decimal point.
            elif fitting and ("," in cell or delimiter != "," or cell.endswith("0")):
                suspects.setdefault("," in cell or delimiter == ";", (i, j, cell))
    # 1,234 may be either. So may 1.234, but only beside semicolons or among integers.
    if suspect := suspects.get(True) or (has_integers and suspects.get(False)):
        cause = f"{place(*suspect[:2])} is {quote(suspect[2])}, whose mark may be decimal or may group thousands"
        raise Doubt.about(cause, "decimal", ".", ",")
    return usual


def unmarked(rows: Rows, decimal: str, place: CellLocator) -> Iterator[list[str]]:
    """Yield the rows with decimal points and no grouping."""
    marked = re.compile("[, '\u2019]" if decimal == "." else "[., '\u2019]")
    for i, row in enumerate(rows()):
        for j, cell in enumerate(row) if marked.search("".join(row)) else ():
            if number := _PATTERNS[decimal].fullmatch(cell):
                ungrouped = cell.replace(number[1], "") if number[1] else cell
                row[j] = ungrouped.replace(decimal, ".")
            elif is_marked_number(cell):
                raise ValueError(f"{place(i, j)} is {quote(cell)}, but the decimal mark is a {_NAMES[decimal]}")
        yield row
