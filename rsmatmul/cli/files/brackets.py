"""Read matrices as NumPy, Python, Sage and Mathematica print them, with each row in brackets."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from ...arrays import Array
from . import cells
from .hints import Hints
from .text import line_of

#: This matches what comes before the first bracket, such as `a = np.array(`.
OPENING = re.compile(r"\s*(?:\w+ *=\s*)?([\w.]+\(\s*)?(?=[\[{][\[{\s]*(?:[-+.(0-9]|True|False|nan|inf))")
_ROW = re.compile(r"\[([^\[\]]*)\]")


def read_brackets(text: str, opening: re.Match[str], hints: Hints) -> Array:
    text = "\n" * opening[0].count("\n") + text[opening.end() :].replace("{", "[").replace("}", "]")
    frame = re.sub(r"[\s,]+", "", _ROW.sub("[]", text))
    closing = r"(?:(?:shape|dtype)=[^\[\]]*)?\)" if opening[1] else ""
    if not re.fullmatch(rf"(?:(?:\[\])+|\[(?:\[\])+\]){closing};?", frame):
        raise ValueError("its brackets are not those of one matrix, with a pair around each row; is it truncated?")
    has_commas = any("," in row[1] for row in _ROW.finditer(text))
    if not frame.startswith(("[[", "[][")):
        _check_one_row(next(_ROW.finditer(text)))

    def rows() -> Iterator[list[str]]:
        width = 0
        for found in _ROW.finditer(text):
            # NumPy pads the real part of a complex number.
            inside = re.sub(r"(?<=[0-9.fn]) +(?=[-+][^\s,j]{1,40}j)", "", found[1]) if "j" in found[1] else found[1]
            row = inside.strip().removesuffix(",").split("," if has_commas else None) or [""]
            width = width or len(row)
            if len(row) != width:
                raise ValueError(f"line {line_of(found)} starts a row of {len(row)}, but the first has {width} cells")
            yield list(map(str.strip, row))

    def place(i: int, j: int) -> str:
        return f"line {line_of(next(islice(_ROW.finditer(text), i, None)))}: row {i + 1}, column {j + 1}"

    return cells.parse(rows, place, hints.finite)


def _check_one_row(row: re.Match[str]) -> None:
    """Refuse lines within one pair of brackets that may be MATLAB's rows, and not a vector that NumPy wrapped."""
    pieces = row[1].strip().split("\n")
    wrapped = len(pieces[0]) > 50 and len(pieces[0].split()) > len(pieces[-1].split())
    if len(pieces) > 1 and not wrapped and not pieces[0].rstrip().endswith(","):
        raise ValueError(f"line {line_of(row)} may start one long row or several; put brackets around each row")
