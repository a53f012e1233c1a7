"""Turn a file's bytes into its text and lines.

A file stays one string, since an object for each line would take many times the memory of the matrix. Every line
has a newline before it and after it, which makes patterns simple and quick. What is skipped is blanked and not
removed, so that lines keep their numbers.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import TypeAlias

from .hints import Hints

Notify: TypeAlias = Callable[[str], object]

# Legacy code pages agree on digits and signs, so two stand for all.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
# These are typographic minus signs and spaces, and characters that show as nothing.
_PLAIN = {"[\u2212\u2013]": "-", "[\u00a0\u202f\u2009\u3000]": " ", "[\ufeff\u200b\u200e\u200f]": ""}
_GROUPING_SPACE = "[\u00a0\u202f\u2009](?<=[0-9].)(?=[0-9]{3}(?![0-9]))"


def _encoding(data: bytes) -> str:
    from charset_normalizer import from_bytes  # Most commands read no text.

    # The library ranks its readings as prose, and finds chaos in numbers. A table is mostly ASCII instead.
    readings = from_bytes(data[:4096] if data.isascii() else data, threshold=99, cp_isolation=_ENCODINGS)
    texts = {reading.encoding: str(reading) or " " for reading in readings}
    return max(texts, key=lambda x: (len(texts[x].encode("ascii", "ignore")) - texts[x].count("\0")) / len(texts[x]))


def decode(data: bytes, hints: Hints) -> str:
    try:
        text = data.decode(hints.encoding or _encoding(data))
    except LookupError:
        raise ValueError(f"--encoding {hints.encoding} is not a known text encoding") from None
    if "\0" in text:
        raise ValueError("it is neither text nor a NumPy file, or it is truncated")
    if not text.isascii():
        # A space that does not break groups thousands, unless the file also has one that cannot.
        grouped = re.sub(_GROUPING_SPACE, "\u2019", text)
        if hints.delimiter != " " and not re.search("[0-9][\u00a0\u202f\u2009]+-?[0-9]", grouped):
            text = grouped
        text = re.sub("[\uff01-\uff5e]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
        for odd, plain in _PLAIN.items():
            text = re.sub(odd, plain, text)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return "".join(["\n", text.rstrip("\x1a"), "\n"])  # The end-of-file mark of DOS is dropped.


def _batches(text: str) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + (1 << 16)) + 1 or len(text)
        yield text[start:stop].removesuffix("\n").split("\n")
        start = stop


def lines(text: str) -> Iterator[str]:
    return filter(str.strip, chain.from_iterable(_batches(text)))


def numbered(text: str) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(chain.from_iterable(_batches(text))) if line.strip())


def line_of_row(text: str, row: int) -> int:
    return next(islice(numbered(text), row, None))[0]


def line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start() + 1)


def last_lines(text: str, last: int = 0) -> list[tuple[int, str]]:
    """Return the last few lines that are not blank, each after its number if the very last has the number `last`."""
    found: list[tuple[int, str]] = []
    number, stop = last, len(text) - 1
    while len(found) < 12 and (start := text.rfind("\n", 0, stop)) >= 0:
        if (line := text[start + 1 : stop]).strip():
            found.append((number, line))
        number, stop = number - 1, start
    return found[::-1]


def between(text: str, first: int, last: int | None = None) -> str:
    """Return the text with the lines before `first` blanked, and cut after `last`."""

    def end_of(line: int) -> int:
        return next(re.finditer(rf"(?:\n.*){{0,{min(line, len(text))}}}+", text)).end()

    start, stop = end_of(max(first - 1, 0)), len(text) if last is None else end_of(max(last, 0))
    if not text[:start].strip("\n") and not text[stop:].strip("\n"):
        return text
    return "".join(["\n" * text.count("\n", 0, start), text[start:stop], "\n"])
