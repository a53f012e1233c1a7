"""Hints are what the user said about a file. They also word the request for more."""

from __future__ import annotations

import argparse
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

YES_OR_NO = {"yes": True, "no": False}
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
DECIMAL_MARKS = {"point": ".", "comma": ","}


class Rectangle(NamedTuple):
    """Its lines are `top` to `bottom`, counted from 1. Its columns are the slice `left:right`."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def parse(cls, text: str) -> Rectangle:
        corners = re.findall(r"([A-Z]{1,6})([1-9][0-9]{0,14})", plain := text.upper().replace("$", ""))
        if len(corners) not in (1, 2) or ":".join(map("".join, corners)) != plain:
            raise argparse.ArgumentTypeError(f"expected two corners as in a spreadsheet, such as B3:F40; got {text!r}")
        columns = [sum((ord(x) - ord("@")) * 26**i for i, x in enumerate(name[::-1])) for name, _ in corners]
        lines = [int(line) for _, line in corners]
        return cls(min(lines), max(lines), min(columns) - 1, max(columns))

    def __str__(self) -> str:
        return f"{_letters(self.left + 1)}{self.top}:{_letters(self.right)}{self.bottom}"


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(ord("A") + (column - 1) % 26) if column else ""


@dataclass(frozen=True)
class Hints:
    """The hints have the values of the flags of these names. None leaves a thing to be worked out."""

    cells: Rectangle | None = None
    header: bool | None = None
    index: bool | None = None
    labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comments: bool | None = None
    gaps: bool | None = None
    skip: int | None = None
    finite: bool = True  # This says whether NaN and infinities are refused.
    integers: bool = False  # This says whether the call needs integers, whatever type the file declares.
    answer: str = "{}"  # This formats a flag's value for this file alone, as in "auto,{}".

    def flag(self, name: str, value: Any) -> str:
        """Return a flag as advice. A plain value would apply to the other file too, and could have it misread."""
        words: dict[str, Any] = {"delimiter": DELIMITERS, "decimal": DECIMAL_MARKS}.get(name) or YES_OR_NO
        word = next((word for word, its in words.items() if its == value), value)
        return f"--{name} {self.answer.format(word)}"


class Doubt(ValueError):
    """A table has no single reading. Each answer is a set of hints that may lead to one."""

    def __init__(self, cause: str, *answers: dict[str, Any]) -> None:
        super().__init__(cause)
        self.answers = answers

    @classmethod
    def about(cls, cause: str, hint: str, *values: Any) -> Doubt:
        return cls(cause, *({hint: value} for value in values or (True, False)))
