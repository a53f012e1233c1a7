from __future__ import annotations

import argparse
import math
import re
from typing import Any, TypeAlias

from ..arguments import byte_count
from ..field.kernels.devices import Device
from .files.size_limits import MAX_DIGITS

Commands: TypeAlias = Any  # This is what `add_subparsers` returns. argparse keeps its class private.


def count(text: str) -> int:
    if not re.fullmatch("[0-9]+", text) or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)


def seconds(text: str) -> float:
    if not re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", text):
        raise argparse.ArgumentTypeError(f"expected a number of seconds, not {text!r}")
    return float(text)


def dimensions(text: str) -> tuple[int, ...]:
    if not re.fullmatch("[0-9]+([xX,][0-9]+)?", text):
        raise argparse.ArgumentTypeError(f"expected sizes such as 4x4, not {text!r}")
    return tuple(map(int, re.findall("[0-9]+", text)))


def split(text: str) -> tuple[int, ...]:
    sizes = dimensions(text)
    if len(sizes) != 2 or 0 in sizes:
        raise argparse.ArgumentTypeError(f"expected a split such as 4x4, not {text!r}")
    return sizes


def modulus(text: str) -> int:
    power = re.fullmatch(r"([0-9]{1,6})(?:\^|\*\*)([0-9]{1,5})([-+][0-9]+)?", text)
    if len(text) > MAX_DIGITS or (power and math.log10(int(power[1]) or 1) * int(power[2]) > MAX_DIGITS):
        raise argparse.ArgumentTypeError(f"the limit is {MAX_DIGITS:,} digits")
    if power:
        return int(int(power[1]) ** int(power[2]) + int(power[3] or 0))
    return count(text)


def device(text: str) -> str:
    try:
        return Device.parse(text).name
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected cpu, cuda, or one GPU such as cuda:1, not {text!r}") from None


def memory(text: str) -> int:
    try:
        return byte_count("it", text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def size(text: str) -> float:
    return 0.0 if re.fullmatch(r"0+\.?0* *[a-zA-Z]*", text) else float(memory(text))
