import csv
import re
from itertools import islice

from ..cells import quote
from ..hints import Doubt, Hints
from ..text import between, last_lines, lines
from .names import is_numeric

# No-break spaces that group thousands have become apostrophes by now.
_WITH_DECIMAL_COMMA = r"[-+]?(?:[0-9]+|[1-9][0-9]{0,2}(?:[ '\u2019.][0-9]{3})+)(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?"
_GROUPED_BY_COMMAS = r"[-+]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?|[-+]?[0-9]{1,3}(?:\.[0-9]+)?"
# Each way to write one number on a line has its decimal mark, and a sign that the line is hardly several cells:
# a cell with a leading zero, a first one of -0, or another mark as well.
_ONE_COLUMN = (
    (_WITH_DECIMAL_COMMA, ",", r",0[0-9]|\n *-0,|[0-9][ '\u2019.][0-9]{3},"),
    (_GROUPED_BY_COMMAS, ".", r",0[0-9]|,[0-9]{3}\."),
)


def split(line: str, delimiter: str, most: int = -1) -> list[str]:
    """Split a line into its cells, of which only `most` need be right. " " stands for any run of white space."""
    if '"' not in line:
        return line.split(None, most) if delimiter == " " else list(map(str.strip, line.split(delimiter, most)))
    try:
        line = " ".join(line.split()) if delimiter == " " else line
        return list(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
    except csv.Error as error:
        raise ValueError(f"its line {quote(line)} cannot be read: {error}") from None


def find_delimiter(text: str, hints: Hints) -> str:
    """Return the delimiter under which the last lines are most nearly numbers."""
    chosen = between(text, *hints.cells[:2]) if hints.cells else text
    sample = [re.sub("[0-9]{40,}", "1111", line[:100_000])[:2000] for _, line in last_lines(chosen)]
    sample = [line for line in sample if re.search("[0-9]", line)] or sample
    unquoted = [re.sub('"[^"]*"', "x", line).strip(" ") for line in sample]

    def score(delimiter: str) -> float:
        rows = (row for line in sample if len(row := split(line, delimiter)) > 1 and any(row))
        return sum(sum(is_numeric(x) and not x.endswith(",") for x in row) / sum(map(bool, row)) for row in rows)

    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in unquoted) >= len(unquoted)]
    best = max(common, key=score, default=",")
    # Spaces may lie within cells and around them, so they win only where another mark leaves numbers unseparated.
    cells = [cell for line in unquoted for cell in split(line, best) if not is_numeric(cell)]
    is_unseparated = any(" " in cell and all(map(is_numeric, cell.split())) for cell in cells)
    if score(" ") > score(best) and (not common or (is_unseparated and best in "\t,")):
        return " "
    if best != "," or "," not in chosen:
        return best
    if hints.cells:  # The line above the rectangle may name its one column.
        chosen = between(text, hints.cells.top - (hints.cells.right == 1), hints.cells.bottom)
    return _question_commas(chosen, hints)


def _question_commas(text: str, hints: Hints) -> str:
    """Return the delimiter of a table with commas, which may all lie within numbers."""
    top = list(islice(lines(text), 20))
    body = [line for line in top if not any(map(str.isalpha, line.lower().replace("e", "")))]
    titles = top[: top.index(body[0])] if body else top[:1]
    header = re.sub(r"[(\[].*| in .*", "", titles[-1]) if titles else ""
    if body and "," in header and header.rstrip(", ").count(",") == body[0].count(","):
        return ","
    may_be_one_column = "," in "".join(body) and (hints.cells is None or hints.cells.right == 1)
    for number, decimal, sign in _ONE_COLUMN if may_be_one_column else ():
        rows = islice(lines(text), len(titles), None)
        if hints.decimal in (None, decimal) and all(re.fullmatch(number, line.strip()) for line in rows):
            if hints.decimal == ",":
                return ";"
            if re.search(sign, text) or (0 < len(header.split()) <= 2 and f"{titles[-1]}\n{body[0]}\n" in text):
                one = {"decimal": ","} if decimal == "," else {"delimiter": ";", "decimal": "."}
                raise Doubt(f"{quote(body[0].strip())} may be several cells or one number", {"delimiter": ","}, one)
    is_spaced = all(re.fullmatch(r'[^",]+ [-+]?[0-9.]+,[0-9]+', line) for line in top[len(top) > 1 :])
    if is_spaced and " " in top[0] and not re.fullmatch(r"[^,]*,\D.*", top[0]):
        raise Doubt.about(f"{quote(top[-1])} may be split at its comma or at its spaces", "delimiter", ",", " ")
    return ","
