"""`rsmatmul multiply` and `rsmatmul convolve`."""

from __future__ import annotations

import argparse
import json
import os
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..api.calls import convolve, matmul
from ..api.clusters import MPICluster
from ..codes.convolution import Convolution
from ..codes.matrix_product import MatrixProduct
from ..codes.schemes import make_scheme
from ..errors import DecodingError
from ..field.elementwise import Array
from ..report import Report
from . import arguments, inputs, job_flags
from .backends import local_cluster
from .files.atomic import check_writable, replacing
from .files.writing import check_output, is_binary, write_matrix
from .launch import launch
from .outputs import naming_a_full_disk
from .rank import launcher_rank
from .terminal import progress_display, say


def add_commands(commands: arguments.Commands) -> None:
    for name, summary in (
        ("multiply", "the product of two matrix files"),
        ("convolve", "the convolution of two vectors"),
    ):
        parser = commands.add_parser(name, help=summary, description=f"Compute {summary}, exactly.")
        parser.set_defaults(run=_run, convolve=name == "convolve", inner=1, transpose_a=False, transpose_b=False)
        parser.add_argument("a", metavar="A", help=".npy, Zarr, .npz[:NAME], .mtx or text; - for standard input")
        parser.add_argument("b", metavar="B", help="likewise")
        parser.add_argument(
            "-o", "--output", metavar="C", help=".npy, .zarr, .npz, .mtx, .csv, .tsv or .txt (default: print CSV)"
        )
        parser.add_argument("--report", metavar="FILE", help="write the report as JSON, even if decoding fails")
        parser.add_argument("-q", "--quiet", action="store_true", help="no progress and no report")
        if name == "multiply":
            parser.add_argument("--transpose-a", action="store_true", help="use the transpose of A")
            parser.add_argument("--transpose-b", action="store_true", help="use the transpose of B")
        job_flags.add_flags(parser, with_inner=name == "multiply")
        inputs.add_flags(parser)


def _run(options: argparse.Namespace) -> int:
    under_launcher = options.backend == "mpi" and launcher_rank() is not None
    with MPICluster() if under_launcher else nullcontext() as ranks:
        if under_launcher and ranks is None:
            return 0
        check_output(options.output)
        if options.report not in (None, "-"):
            check_writable(options.report)
        others = [os.path.realpath(path) for path in (options.a, options.b, options.output) if path]
        if options.report and (options.report == "-" or os.path.realpath(options.report) in others):
            raise ValueError("--report needs a file of its own")
        if ranks is not None:
            return _compute(options, *_read(options), ranks)
        workers = options.workers
        workers = (
            workers
            or make_scheme(options.scheme, options.split or (2, 2), None, options.inner, options.convolve).workers
        )
        if options.backend == "mpi":
            for path in (options.a, options.b):
                if path == "-" or (os.path.exists(path) and not os.path.isfile(path)):
                    raise ValueError(f"MPI ranks can read only regular files, not {path}; save it to one first")
            return launch(workers + 1, ["-m", "rsmatmul", *options.words])
        operands = _read(options)
        with local_cluster(options.backend, workers) as cluster:
            return _compute(options, *operands, cluster)


def _read(options: argparse.Namespace) -> tuple[Array, Array]:
    operands = []
    matrices = inputs.read_operands(options, [options.a, options.b])
    for matrix, transpose in zip(matrices, (options.transpose_a, options.transpose_b), strict=True):
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        if options.convolve and matrix.ndim == 2 and 1 in matrix.shape:
            matrix = matrix.ravel()
        operands.append(matrix.T if transpose else matrix)
    (Convolution if options.convolve else MatrixProduct).as_matrices(*operands)
    return operands[0], operands[1]


def _result_type(options: argparse.Namespace, a: Array, b: Array) -> Any:
    """Text holds integers of any size, so ask for those if int64 might not do."""
    if options.dtype:
        return options.dtype
    if options.modulus or {a.dtype.kind, b.dtype.kind} & {"f", "c"} or not (a.size and b.size):
        return None
    if is_binary(options.output):
        return np.int64 if object in (a.dtype, b.dtype) else None
    largest = [max(-int(x.min()), int(x.max())) for x in (a, b)]
    return object if largest[0] * largest[1] * a.shape[-1] >= 1 << 63 else None


def _compute(options: argparse.Namespace, a: Array, b: Array, cluster: Any) -> int:
    keywords = job_flags.keywords(options) | {"cluster": cluster, "dtype": _result_type(options, a, b)}
    try:
        with progress_display(options.quiet) as progress:
            call = convolve if options.convolve else matmul
            result, report = call(a, b, progress=progress, return_report=True, **keywords)
    except DecodingError as error:
        _write_report(options.report, error.report)
        raise
    with naming_a_full_disk(options.output):
        write_matrix(options.output, np.asarray(result))
    _write_report(options.report, report)
    if not options.quiet:
        say(report)
    return 0


def _write_report(path: str | None, report: Report) -> None:
    if path is not None:
        with replacing(path) as file:
            file.write(json.dumps(report.to_dict(), indent=2).encode() + b"\n")
