import argparse
import json
from dataclasses import replace
from typing import Any

import numpy as np

from ..api.calls import convolve, describe, matmul
from ..arrays import full_slices, row_major_windows, split_by_chunks
from ..errors import DecodingError
from ..master.checkpoint import RetainedPath
from ..operands.operand import Operand
from ..operands.validation import as_operand, mismatch
from ..operands.views import transposed
from ..report import Report
from . import inputs, job_flags
from .files.atomic import replacing
from .files.writing import WINDOW_ENTRIES, is_binary
from .messages import say
from .outputs import result_file


def read_pair(options: argparse.Namespace) -> tuple[Operand, Operand]:
    """Return the operands as the flags ask for them. Those of .npy and Zarr files stay on disk."""
    a, b = inputs.read_operands(options, [options.a, options.b])
    left, right = _shaped(options, "a", a, options.transpose_a), _shaped(options, "b", b, options.transpose_b)
    if inputs.is_same_file(options.a, options.b):  # Each was read by itself, but a secret must hide both.
        left, right = replace(left, origin=a), replace(right, origin=a)
    if not options.convolve and left.ndim == right.ndim == 2 and left.shape[1] != right.shape[0]:
        flags = [f"--transpose-{name}" for axis, name in enumerate("ab") if left.shape[axis] == right.shape[axis]]
        raise ValueError(mismatch(left.shape, right.shape) + (f"; see {' or '.join(flags)}" if flags else ""))
    # Bad input is refused before any worker is started.
    describe(left, right, options.convolve, **job_flags.keywords(options))
    return left, right


def _shaped(options: argparse.Namespace, name: str, data: Any, transpose: bool) -> Operand:
    operand = inputs.with_labels(name, data)
    if options.convolve and operand.ndim == 2 and 1 in operand.shape:
        return as_operand(name, operand.read_all().ravel())
    return transposed(operand) if transpose else operand


def result_form(options: argparse.Namespace, a: Operand, b: Operand) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the result's shape and type. Integers have 64 bits in a binary file, and any size in text."""
    shape, dtype = describe(a, b, options.convolve, **job_flags.keywords(options))
    if options.dtype or dtype.kind not in "iO":
        return shape, dtype
    if is_binary(options.output):
        return shape, np.dtype(np.int64)
    if dtype.hasobject or options.modulus or a.shape[-1] << 8 * (a.dtype.itemsize + b.dtype.itemsize) < 1 << 63:
        return shape, dtype
    # This bound reads the operands. A secret's values must not decide the type, and so the size of the tiles.
    fits = not options.secret and _largest_entry(a) * _largest_entry(b) * a.shape[-1] < 1 << 63
    return shape, dtype if fits else np.dtype(object)


def _largest_entry(operand: Operand) -> int:
    shape, chunks = operand.shape, operand.chunks
    windows = split_by_chunks(full_slices(shape), chunks) if chunks else row_major_windows(shape, WINDOW_ENTRIES)
    return max((max(-int(part.min()), int(part.max())) for part in map(operand.read, windows)), default=0)


def call(options: argparse.Namespace, a: Any, b: Any, out: Any, cluster: Any, is_reporting: bool = True) -> Report:
    """Fill `out`. A master that `is_reporting` shows progress, and writes the report of a failure."""
    keywords = job_flags.keywords(options)
    keywords |= {"out": out, "dtype": out.dtype, "cluster": cluster, "progress": is_reporting and not options.quiet}
    if options.checkpoint:  # It is needed until the output is in its place.
        keywords["checkpoint"] = RetainedPath(options.checkpoint)
    try:
        _, report = (convolve if options.convolve else matmul)(a, b, return_report=True, **keywords)
    except DecodingError as error:
        if is_reporting:
            _write_report(options.report, error.report)
        raise
    return report


def compute(options: argparse.Namespace, a: Operand, b: Operand, cluster: Any) -> None:
    shape, dtype = result_form(options, a, b)
    with result_file(options.output, shape, dtype, options.checkpoint, options.memory) as out:
        report = call(options, a, b, out, cluster)
    show_report(options, report)


def show_report(options: argparse.Namespace, report: Report) -> None:
    _write_report(options.report, report)
    if not options.quiet:
        say(report)


def _write_report(path: str | None, report: Report) -> None:
    if path is not None:
        with replacing(path) as file:
            file.write(json.dumps(report.to_dict(), indent=2).encode() + b"\n")
