import argparse
import json
import math
from dataclasses import replace
from typing import Any

from ..checking.check_and_repair import check
from ..checking.equation import Equation
from ..checking.float_localization import CannotCheck
from ..checking.repair import Repair, result_type
from ..operands.operand import Operand
from ..operands.validation import as_operand
from ..operands.views import transposed
from . import inputs, value_types
from .files.writing import check_output, is_binary
from .messages import say
from .outputs import result_file

WRONG_PRODUCT = 1


def add_commands(commands: value_types.Commands) -> None:
    status = f"The exit status is {WRONG_PRODUCT} if C is wrong."
    parser = commands.add_parser("check", help="say whether C is A times B", epilog=status)
    parser.set_defaults(run=_check)
    parser.add_argument("--json", action="store_true", help="print JSON, with every wrong row and column")
    _add_shared_flags(parser)

    parser = commands.add_parser("repair", help="compute again only what is wrong in C")
    parser.set_defaults(run=_repair)
    parser.add_argument("-o", "--output", metavar="D", help="as for multiply; it may be C itself (default: print CSV)")
    parser.add_argument("--dtype", help="of a result of integers, such as int32")
    _add_shared_flags(parser)


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    # C may hold NaN, which is then a wrong entry and no bad input.
    parser.set_defaults(nan_policy="propagate")
    inputs.add_operands(parser, "a file as for multiply, or - for standard input", can_transpose=True)
    parser.add_argument("c", metavar="C", help="what is said to be their product")
    parser.add_argument("--modulus", type=value_types.modulus, metavar="P", help="compare mod this number")
    parser.add_argument("--memory", type=value_types.memory, metavar="BYTES", help="the most to use, such as 2GB")
    types = "float16", "float32", "float64", "complex64", "complex128"
    meaning = "the type of float, such as float32, that a C in text was computed in (default: 64 bits)"
    parser.add_argument("--computed-in", choices=types, metavar="TYPE", help=meaning)
    parser.add_argument("-q", "--quiet", action="store_true", help="do not print what was found")


def _read(options: argparse.Namespace) -> tuple[Operand, Operand, Operand]:
    a, b, c = map(inputs.with_labels, "abc", inputs.read_operands(options, [options.a, options.b, options.c]))
    a, b = transposed(a) if options.transpose_a else a, transposed(b) if options.transpose_b else b
    shape = (*a.shape[:-1], *b.shape[1:])
    is_one_line = c.ndim == 2 and 1 in c.shape
    if len(shape) < 2 and is_one_line and math.prod(c.shape) == math.prod(shape):  # Text has no vectors.
        labels = c.labels and (c.labels[c.shape[0] == 1],)[: len(shape)]
        c = replace(as_operand("c", c.read_all().reshape(shape)), labels=labels)
    if options.computed_in and c.dtype != options.computed_in:
        if is_binary(options.c) or (c.dtype.kind == "c" and "float" in options.computed_in):
            raise ValueError(f"{options.c} holds {c.dtype}, and not {options.computed_in}; leave out --computed-in")
        c = replace(as_operand("c", c.read_all().astype(options.computed_in)), labels=c.labels)
    return a, b, c


def _check(options: argparse.Namespace) -> int:
    verdict = check(*_read(options), options.modulus, memory=options.memory)
    if options.json or not options.quiet:
        print(json.dumps(verdict.to_dict()) if options.json else verdict)
    return 0 if verdict else WRONG_PRODUCT


def _repair(options: argparse.Namespace) -> None:
    check_output(options.output)
    equation = Equation(*_read(options), options.modulus, options.memory)
    dtype = result_type(equation, options.dtype, None)
    try:
        findings = _write_repaired(options, equation, dtype)
    except OverflowError:
        if options.dtype or dtype.kind not in "iu" or is_binary(options.output):
            raise
        findings = _write_repaired(options, equation, object)  # Text holds integers of any size.
    if not options.quiet:
        say(findings)


def _write_repaired(options: argparse.Namespace, equation: Equation, dtype: Any) -> str:
    """Write the product, and return what is to be said of c. That is found before the output may replace c."""
    with result_file(options.output, equation.shape, dtype, memory=options.memory) as out:
        localization = Repair(equation, out, result_type(equation, None, out), in_place=False).run()
        try:
            verdict = "" if options.quiet else localization.verdict()
        except (CannotCheck, OverflowError):
            return "some entries of c overflowed or could not be told from zeros, and were computed again"
        return f"{verdict}\n{'nothing needed repair' if verdict else 'repaired, and checked again'}"
