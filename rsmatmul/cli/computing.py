"""From two files to the output, on one master."""

from __future__ import annotations

import argparse
import json
from typing import Any

import numpy as np

from ..api.calls import convolve, describe, matmul
from ..errors import DecodingError
from ..master.checkpoint import RetainedPath
from ..operands.operand import Operand
from ..operands.validation import admit
from ..report import Report
from . import inputs, job_flags
from .files.atomic import replacing
from .files.windows import windows
from .files.writing import is_binary
from .outputs import result_file
from .terminal import say


def read_pair(options: argparse.Namespace) -> tuple[Operand, Operand]:
    """The operands as the flags ask for them. Those of .npy and Zarr files stay on disk."""
    a, b = inputs.read_operands(options, [options.a, options.b])
    left, right = _shaped(options, "a", a, options.transpose_a), _shaped(options, "b", b, options.transpose_b)
    if not options.convolve and left.ndim == right.ndim == 2 and left.shape[1] != right.shape[0]:
        raise ValueError(_mismatch(left, right))
    describe(left, right, options.convolve, **job_flags.keywords(options))  # before any worker is started
    return left, right


def _mismatch(a: Operand, b: Operand) -> str:
    fitting = [f"--transpose-{name}" for name, axis in (("a", 0), ("b", 1)) if a.shape[axis] == b.shape[axis]]
    hint = f"; see {' or '.join(fitting)}" if fitting else ""
    return f"a must have as many columns as b has rows, but their shapes are {a.shape} and {b.shape}{hint}"


def _shaped(options: argparse.Namespace, name: str, data: Any, transpose: bool) -> Operand:
    operand = admit(name, data)
    if options.convolve and operand.ndim == 2 and 1 in operand.shape:
        return admit(name, operand.read_all().ravel())
    return operand.transposed() if transpose else operand


def result_form(options: argparse.Namespace, a: Operand, b: Operand) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The result's shape and type. Integers have 64 bits in a binary file, and any size in text."""
    shape, dtype = describe(a, b, options.convolve, **job_flags.keywords(options))
    if options.dtype or dtype.kind not in "iO":
        return shape, dtype
    if is_binary(options.output):
        return shape, np.dtype(np.int64)
    if dtype.hasobject or options.modulus:
        return shape, dtype
    for largest in (_largest_of_type, _largest_entry):  # the second reads the operands, a window at a time
        if largest(a) * largest(b) * a.shape[-1] < 1 << 63:
            return shape, dtype
    return shape, np.dtype(object)


def _largest_of_type(operand: Operand) -> int:
    return 1 << (8 * operand.dtype.itemsize)


def _largest_entry(operand: Operand) -> int:
    parts = map(operand.read, windows(operand.shape, operand.chunks))
    return max((max(-int(part.min()), int(part.max())) for part in parts), default=0)


def call(options: argparse.Namespace, a: Any, b: Any, out: Any, cluster: Any, speaks: bool = True) -> Report:
    """Fill `out`. If this master `speaks` for the command, it shows progress, and writes the report of a failure."""
    keywords = job_flags.keywords(options)
    keywords |= {"out": out, "dtype": out.dtype, "cluster": cluster, "progress": speaks and not options.quiet}
    if options.checkpoint:
        keywords["checkpoint"] = RetainedPath(options.checkpoint)  # it is needed until the output is in its place
    try:
        _, report = (convolve if options.convolve else matmul)(a, b, return_report=True, **keywords)
    except DecodingError as error:
        if speaks:
            _write_report(options.report, error.report)
        raise
    return report


def compute(options: argparse.Namespace, a: Operand, b: Operand, cluster: Any) -> None:
    shape, dtype = result_form(options, a, b)
    with result_file(options.output, shape, dtype, options.checkpoint, options.memory) as out:
        report = call(options, a, b, out, cluster)
    tell(options, report)


def tell(options: argparse.Namespace, report: Report) -> None:
    _write_report(options.report, report)
    if not options.quiet:
        say(report)


def _write_report(path: str | None, report: Report) -> None:
    if path is not None:
        with replacing(path) as file:
            file.write(json.dumps(report.to_dict(), indent=2).encode() + b"\n")
