import argparse
import math
import re
from typing import Any, TypeAlias

from ..arguments import byte_count
from ..field.kernels.devices import DEVICE_NAMES
from .files.size_limits import MAX_DIGITS

Commands: TypeAlias = Any  # This is what `add_subparsers` returns. argparse keeps its class private.


def _matching(pattern: str, expected: str, text: str) -> str:
    if not re.fullmatch(pattern, text):
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")
    return text


def count(text: str) -> int:
    return int(_matching("0*[1-9][0-9]*", "a whole number of at least 1", text))


def line_count(text: str) -> int:
    return int(_matching("[0-9]{1,15}", "a number of lines", text))


def seconds(text: str) -> float:
    return float(_matching(r"([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", "a number of seconds", text))


def dimensions(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.split("[xX,]", _matching("[0-9]+([xX,][0-9]+)?", "sizes such as 4x4", text))))


def split(text: str) -> tuple[int, ...]:
    return dimensions(_matching("0*[1-9][0-9]*[xX,]0*[1-9][0-9]*", "a split such as 4x4", text))


def modulus(text: str) -> int:
    power = re.fullmatch(r"([0-9]{1,6})(?:\^|\*\*)([0-9]{1,5})([-+][0-9]+)?", text)
    if len(text) > MAX_DIGITS or (power and math.log10(int(power[1]) or 1) * int(power[2]) > MAX_DIGITS):
        raise argparse.ArgumentTypeError(f"the limit is {MAX_DIGITS:,} digits")
    return int(int(power[1]) ** int(power[2]) + int(power[3] or 0)) if power else count(text)


def device(text: str) -> str:
    return _matching(DEVICE_NAMES, "cpu, cuda, or one GPU such as cuda:1", text)


def memory(text: str) -> int:
    try:
        return byte_count("it", text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def size(text: str) -> float:
    return 0.0 if re.fullmatch(r"0+\.?0* *[a-zA-Z]*", text) else float(memory(text))
