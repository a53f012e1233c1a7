"""Hints are what the user said about a file. They also word the request for more."""

from __future__ import annotations

from dataclasses import dataclass

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}


@dataclass(frozen=True)
class Hints:
    """The hints have the values of the flags of these names. None leaves a thing to be worked out."""

    header: bool | None = None
    index: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comments: bool | None = None
    gaps: bool | None = None
    skip: int | None = None
    finite: bool = True  # This says whether NaN and infinities are refused.
    integers: bool = False  # This says whether the call needs integers, whatever type the file declares.
    answer: str = "{}"  # This formats a flag's value for this file alone, as in "auto,{}".

    def flag(self, name: str, value: object) -> str:
        """Return a flag as advice. A plain value would apply to the other file too, and could have it misread."""
        return f"--{name} {self.answer.format(value)}"

    def ask(self, name: str, question: str) -> str:
        """Return the advice to answer a question with a flag's yes or no."""
        return f"say whether {question} with {self.flag(name, 'yes')} or {self.flag(name, 'no')}"
