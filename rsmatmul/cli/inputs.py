import argparse
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..operands.operand import Operand
from ..operands.validation import as_operand
from . import value_types
from .files.hints import DECIMAL_MARKS, DELIMITERS, YES_OR_NO, Hints, Rectangle
from .files.loading import read_matrix
from .files.tables.parsing import TableMatrix
from .messages import say


def _one_of(choices: Mapping[str, object], word: str) -> object:
    if word not in choices:
        raise argparse.ArgumentTypeError(f"expected {', '.join(choices)} or auto; got {word!r}")
    return choices[word]


def _delimiter(word: str) -> object:
    if len(word) == 1 and word not in '"\r\n':
        return word
    return "\t" if word == "\\t" else _one_of(DELIMITERS, word)


# The flags are named as the fields of `Hints`.
_FLAGS: dict[str, tuple[Callable[[str], object], str, str]] = {
    "cells": (Rectangle.parse, "B3:F40", "the rectangle of numbers, as in a spreadsheet"),
    "header": (partial(_one_of, YES_OR_NO), "yes|no", "whether the first row holds column names"),
    "index": (partial(_one_of, YES_OR_NO), "yes|no", "whether the first column holds row labels"),
    "labels": (partial(_one_of, YES_OR_NO), "yes|no", "whether to match rows and columns by label, not by position"),
    "comments": (partial(_one_of, YES_OR_NO), "yes|no", "whether lines like #a,1,2 among labelled rows are comments"),
    "gaps": (partial(_one_of, YES_OR_NO), "yes|no", "whether rows of empty cells are only gaps, to be skipped"),
    "skip": (value_types.line_count, "LINES", "leave out so many lines at the top"),
    "delimiter": (_delimiter, "CHAR", f"between cells; also {', '.join(DELIMITERS)}"),
    "decimal": (partial(_one_of, DECIMAL_MARKS), "point|comma", "the decimal mark"),
    "encoding": (str, "NAME", "such as utf-16 or cp1252"),
}


def _for_each_file(parse: Callable[[str], object], text: str) -> list[object]:
    return [None if word == "auto" else parse(word) for word in ([text] if text == "," else text.split(","))]


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "text files, where their form is ambiguous",
        "One value applies to all files. Several, as in yes,auto, apply to the files in their order.",
    )
    for name, (parse, metavar, meaning) in _FLAGS.items():
        each = partial(_for_each_file, parse)
        group.add_argument(f"--{name}", type=each, action="append", metavar=metavar, help=meaning)


def add_operands(parser: argparse.ArgumentParser, meaning: str, can_transpose: bool) -> None:
    for name in "AB":
        parser.add_argument(name.lower(), metavar=name, help=meaning if name == "A" else "likewise")
    for name in "AB" if can_transpose else "":
        parser.add_argument(f"--transpose-{name.lower()}", action="store_true", help=f"use the transpose of {name}")
    add_flags(parser)


def _answer(options: argparse.Namespace, flag: str, file: int, files: int) -> Any:
    answer = None
    for values in getattr(options, flag) or ():
        if len(values) not in (1, files):
            raise ValueError(f"--{flag} takes one value, or one for each of the {files} files; got {len(values)}")
        answer = answer if (value := values[file % len(values)]) is None else value
    return answer


def is_same_file(path: str, other: str) -> bool:
    return os.path.samefile(path, other) if os.path.exists(path) and os.path.exists(other) else path == other


def read_operands(options: argparse.Namespace, paths: Sequence[str], note: Callable[[str], object] = say) -> list[Any]:
    """Return the arrays in these files. What was skipped changes the result, so it is said even with --quiet."""
    if list(paths).count("-") > 1:
        raise ValueError("only one file can come from standard input")
    dtype = getattr(options, "dtype", None)
    integers = bool(getattr(options, "modulus", None) or (dtype and np.dtype(dtype).kind in "iu"))
    finite = getattr(options, "nan_policy", "raise") == "raise"
    operands = []
    for file, path in enumerate(paths):
        same = [is_same_file(path, other) for other in paths]
        answer = "{0}" if all(same) else ",".join("{0}" if is_same else "auto" for is_same in same)
        answers = {flag: _answer(options, flag, file, len(paths)) for flag in _FLAGS}
        operands.append(read_matrix(path, Hints(**answers, finite=finite, integers=integers, answer=answer), note))
    return operands


def with_labels(name: str, data: Any) -> Operand:
    if isinstance(data, TableMatrix):
        return replace(as_operand(name, np.asarray(data)), labels=data.labels)
    return as_operand(name, data)
