"""From a file's bytes to its lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

Note: TypeAlias = Callable[[str], object]

# UTF-32's marks come first, since the little-endian one starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Typographic minus signs and spaces, and characters that show as nothing.
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u3000", "--    ", "\ufeff\u200b\u200e\u200f")


class Line(NamedTuple):
    number: int
    text: str


def _guess(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) > 2 * odd.count(0) else "utf-8"


def decode_lines(data: bytes, encoding: str | None, note: Note) -> list[Line]:
    """The lines that are not blank, with their numbers."""
    chosen = encoding or _guess(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if encoding or chosen != "utf-8":
            raise ValueError(
                f"it is not valid {chosen} at byte {error.start}; is it truncated? See --encoding"
            ) from None
        # Legacy code pages agree on digits and signs, so the choice can only affect labels.
        text = data.decode("cp1252", errors="replace")
        note("it is not UTF-8, and was read as Windows-1252")
    if "\0" in text:
        raise ValueError("it is neither text nor a NumPy file; if it is text, name its --encoding")
    if not text.isascii():
        text = text.translate(_PLAIN)
    pieces = (
        re.split("\r\n|\r|\n", text) if "\r" in text and text.count("\r") != text.count("\r\n") else text.split("\n")
    )
    pieces[-1] = pieces[-1].rstrip("\x1a")  # the end-of-file mark of DOS
    return [Line(number, piece.rstrip("\r")) for number, piece in enumerate(pieces, 1) if piece and not piece.isspace()]
