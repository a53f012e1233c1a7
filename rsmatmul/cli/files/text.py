"""This module turns a file's bytes into its text and lines.

A file stays one string, since an object for each line would take many times the memory of the matrix. Every line
has a newline before it and after it, which makes patterns simple and quick. What is skipped is blanked and not
removed, so that lines keep their numbers.
"""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import TypeAlias

from .hints import Hints

Notify: TypeAlias = Callable[[str], object]

# UTF-32's marks come first, since the little-endian one starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# These are typographic minus signs and spaces, and characters that show as nothing.
_PLAIN = {"[\u2212\u2013]": "-", "[\u00a0\u202f\u2009\u3000]": " ", "[\ufeff\u200b\u200e\u200f]": ""}
_GROUPING_SPACE = "[\u00a0\u202f\u2009](?<=[0-9].)(?=[0-9]{3}(?![0-9]))"


def _guess(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) > 2 * odd.count(0) else "utf-8"


def decode(data: bytes, hints: Hints, note: Notify) -> str:
    """Return a file's text, with plain signs, spaces and line ends."""
    encoding = hints.encoding or _guess(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if hints.encoding or encoding != "utf-8":
            raise ValueError(f"it is not valid {encoding} at byte {error.start}; is it truncated?") from None
        # Legacy code pages agree on digits and signs, so the choice can only affect labels.
        text = data.decode("cp1252", errors="replace")
        note("it is not UTF-8, and was read as Windows-1252")
    if "\0" in text:
        raise ValueError(f"it is neither text nor a NumPy file; if it is text, say {hints.flag('encoding', 'NAME')}")
    if not text.isascii():
        # A space that does not break groups thousands, unless the file also has one that cannot.
        grouped = re.sub(_GROUPING_SPACE, "\u2019", text)
        if grouped != text and hints.delimiter != " " and not re.search("[0-9][\u00a0\u202f\u2009]+-?[0-9]", grouped):
            note("read no-break spaces as grouping thousands")
            text = grouped
        text = re.sub("[\uff01-\uff5e]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
        for odd, plain in _PLAIN.items():
            text = re.sub(odd, plain, text)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return "".join(["\n", text.rstrip("\x1a"), "\n"])  # The end-of-file mark of DOS is dropped.


def _batches(text: str) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + (1 << 16)) + 1 or len(text)
        yield text[start:stop].removesuffix("\n").split("\n")
        start = stop


def lines(text: str) -> Iterator[str]:
    """Yield the lines that are not blank."""
    return filter(str.strip, chain.from_iterable(_batches(text)))


def numbered(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, each after its number."""
    return ((number, line) for number, line in enumerate(chain.from_iterable(_batches(text))) if line.strip())


def line_of_row(text: str, row: int) -> int:
    """Return the number of the line that holds a row."""
    return next(islice(numbered(text), row, None))[0]


def line_of(found: re.Match[str]) -> int:
    """Return the number of the line on which a match starts, with that line's newline or after it."""
    return found.string.count("\n", 0, found.start() + 1)


def blank_through(text: str, line: int) -> str:
    """Return the text with its lines blanked, up to the one of this number."""
    top = re.match(rf"(?:\n.*){{0,{min(line, len(text))}}}", text)
    return text.replace(top[0], "\n" * top[0].count("\n"), 1) if top else text
