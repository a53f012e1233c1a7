"""Types of command-line values that several commands share."""

from __future__ import annotations

import argparse
import math
import re
from typing import Any, TypeAlias

from .files.limits import MAX_DIGITS

Commands: TypeAlias = Any  # what `add_subparsers` returns; argparse keeps its class private

_SUFFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def count(text: str) -> int:
    if not re.fullmatch("[0-9]+", text) or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def seconds(text: str) -> float:
    if not re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", text):
        raise argparse.ArgumentTypeError(f"expected a number of seconds, not {text!r}")
    return float(text)


def dimensions(text: str) -> tuple[int, ...]:
    """4000x4000, or a single length."""
    if not re.fullmatch("[0-9]+([xX,][0-9]+)?", text):
        raise argparse.ArgumentTypeError(f"expected sizes such as 4x4, not {text!r}")
    return tuple(map(int, re.findall("[0-9]+", text)))


def split(text: str) -> tuple[int, ...]:
    sizes = dimensions(text)
    if len(sizes) != 2 or 0 in sizes:
        raise argparse.ArgumentTypeError(f"expected a split such as 4x4, not {text!r}")
    return sizes


def modulus(text: str) -> int:
    """65537, or 2^61-1."""
    power = re.fullmatch(r"([0-9]{1,6})(?:\^|\*\*)([0-9]{1,5})([-+][0-9]+)?", text)
    if len(text) > MAX_DIGITS or (power and math.log10(int(power[1]) or 1) * int(power[2]) > MAX_DIGITS):
        raise argparse.ArgumentTypeError(f"the limit is {MAX_DIGITS:,} digits")
    if power:
        return int(int(power[1]) ** int(power[2]) + int(power[3] or 0))
    return count(text)


def size(text: str) -> float:
    """Bytes, as in 500MB, 1.25e9 or 2GiB."""
    parts = re.fullmatch(r"([0-9]+\.?[0-9]*(?:e\+?[0-9]+)?) *([kmgt]?)(i?)b?", text.lower())
    if not parts:
        raise argparse.ArgumentTypeError(f"expected a size in bytes such as 500MB, not {text!r}")
    unit = 1024 ** list(_SUFFIXES).index(parts[2]) if parts[3] else _SUFFIXES[parts[2]]
    return float(float(parts[1]) * unit)


def memory(text: str) -> int:
    """A budget in whole bytes."""
    if not 1 <= size(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a size of at least one byte, such as 500MB, not {text!r}")
    return int(size(text))
