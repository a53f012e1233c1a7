"""`rsmatmul multiply` and `rsmatmul convolve`."""

from __future__ import annotations

import argparse
import json
import os
import re
from contextlib import nullcontext
from typing import Any

import numpy as np

from .. import adversary
from ..api.calls import convolve, matmul
from ..api.clusters import MPICluster
from ..codes.convolution import Convolution
from ..codes.matrix_product import MatrixProduct
from ..codes.schemes import SCHEMES, make_scheme
from ..errors import DecodingError
from ..field.elementwise import Array
from ..reedsolomon.locate import DECODERS
from ..report import Report
from . import arguments
from .backends import BACKENDS, local_cluster
from .files.atomic import check_writable, replacing
from .files.layout import Hints
from .files.reading import read_matrix
from .files.writing import check_format, is_binary, write_matrix
from .launch import launch
from .rank import launcher_rank
from .terminal import progress_display, say

_ADVERSARIES = {name.lower(): getattr(adversary, name) for name in adversary.__all__}
_LIBRARY_FLAGS = (
    "modulus",
    "split",
    "scheme",
    "inner",
    "precision",
    "verify",
    "faults",
    "decoder",
    "timeout",
    "audit",
)
_DTYPES = sorted({np.dtype(code).name for code in np.typecodes["AllInteger"] + "efdFD"})
_ANSWERS = {"yes": True, "no": False, "auto": None}


def _injection(text: str) -> tuple[list[int], object]:
    parts = re.fullmatch(r"([0-9]+(?:,[0-9]+)*)[:=]([a-z-]+)(?:[:=](.+))?", text.lower())
    kind = _ADVERSARIES.get(parts[2].replace("-", "")) if parts else None
    if parts is None or kind is None or (kind is adversary.Delay) != (parts[3] is not None):
        raise argparse.ArgumentTypeError(
            f"expected WORKERS:KIND, such as 0:bitflip, 1,2:collude or 3:delay=0.5, with one of "
            f"{', '.join(_ADVERSARIES)}; got {text!r}"
        )
    return [int(worker) for worker in parts[1].split(",")], kind(arguments.seconds(parts[3])) if parts[3] else kind()


def _answer_for_each(text: str) -> list[bool | None]:
    words = text.split(",")
    if len(words) > 2 or not set(words) <= _ANSWERS.keys():
        raise argparse.ArgumentTypeError(f"expected yes, no or auto, or one for each file as in yes,no; got {text!r}")
    return [_ANSWERS[words[0]], _ANSWERS[words[-1]]]


def add_commands(commands: arguments.Commands) -> None:
    for name, summary in (
        ("multiply", "the product of two matrix files"),
        ("convolve", "the convolution of two vectors"),
    ):
        parser = commands.add_parser(name, help=summary, description=f"Compute {summary}, exactly.")
        parser.set_defaults(run=_run, convolve=name == "convolve", inner=1, transpose_a=False, transpose_b=False)
        parser.add_argument("a", metavar="A", help=".npy, .npz[:NAME], .mtx, or text such as CSV; - for standard input")
        parser.add_argument("b", metavar="B", help="likewise")
        parser.add_argument(
            "-o", "--output", metavar="C", help=".npy, .npz, .mtx, .csv, .tsv or .txt (default: print CSV)"
        )
        parser.add_argument("--report", metavar="FILE", help="write the report as JSON, even if decoding fails")
        parser.add_argument("-q", "--quiet", action="store_true", help="no progress and no report")
        if name == "multiply":
            parser.add_argument("--transpose-a", action="store_true", help="use the transpose of A")
            parser.add_argument("--transpose-b", action="store_true", help="use the transpose of B")
        _add_job_flags(parser.add_argument_group("the job"), with_inner=name == "multiply")
        _add_text_flags(parser.add_argument_group("text files, where their form is ambiguous"))


def _add_job_flags(group: Any, with_inner: bool) -> None:
    group.add_argument("--modulus", type=arguments.modulus, metavar="P", help="work mod P, such as 65537 or 2^61-1")
    group.add_argument("--precision", type=arguments.count, metavar="BITS", help="keep so many bits of floats")
    group.add_argument("--dtype", choices=_DTYPES, metavar="TYPE", help="of the result, such as float64 or int32")
    group.add_argument("--split", type=arguments.split, metavar="MxN", help="default: 2x2, or fitted to the workers")
    if with_inner:
        group.add_argument(
            "--inner", type=arguments.count, metavar="K", default=1, help="split the inner dimension too"
        )
    group.add_argument("--workers", type=arguments.count, metavar="N", help="default: two more than the threshold")
    group.add_argument("--backend", choices=BACKENDS, default="threads", help="default: %(default)s")
    group.add_argument("--scheme", choices=SCHEMES, default="polynomial", help="default: %(default)s")
    group.add_argument("--no-verify", dest="verify", action="store_false", help="rely on the code alone")
    group.add_argument("--faults", type=int, metavar="E", help="wait until threshold + E results agree")
    group.add_argument("--decoder", choices=DECODERS, default="gao", help="default: %(default)s")
    group.add_argument("--timeout", type=arguments.seconds, metavar="SECONDS", help="give up on workers after this")
    group.add_argument("--audit", action="store_true", help="hear every worker, so that every liar is named")
    group.add_argument(
        "--inject",
        type=_injection,
        action="append",
        default=[],
        metavar="WORKERS:KIND",
        help="make workers misbehave, as in 0:bitflip, 1,2:collude or 3:delay=0.5; "
        "also hang, crash, garbage, malformed",
    )


def _add_text_flags(group: Any) -> None:
    for flag, what in (
        ("--header", "the first row holds column names"),
        ("--index", "the first column holds row labels"),
    ):
        group.add_argument(
            flag,
            type=_answer_for_each,
            default=[None, None],
            metavar="yes|no",
            help=f"whether {what}; yes,no for A only",
        )
    group.add_argument("--delimiter", metavar="CHAR", help="between cells; also tab or space")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-16 or cp1252")


def _run(options: argparse.Namespace) -> int:
    under_launcher = options.backend == "mpi" and launcher_rank() is not None
    with MPICluster() if under_launcher else nullcontext() as ranks:
        if under_launcher and ranks is None:
            return 0
        if options.output not in (None, "-"):
            check_format(options.output)
        targets = [path for path in (options.output, options.report) if path not in (None, "-")]
        for path in targets:
            check_writable(path)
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
    if options.a == options.b == "-":
        raise ValueError("only one of A and B can come from standard input")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
    decimal = {"point": ".", "comma": ","}.get(options.decimal)
    operands = []
    for index, (path, transpose) in enumerate([(options.a, options.transpose_a), (options.b, options.transpose_b)]):
        hints = Hints(options.header[index], options.index[index], delimiter, decimal, options.encoding)
        # What was skipped changes the result, so it is said even with --quiet.
        matrix = read_matrix(path, hints, say)
        if options.convolve and matrix.ndim == 2 and 1 in matrix.shape:
            matrix = matrix.ravel()
        operands.append(matrix.T if transpose else matrix)
    (Convolution if options.convolve else MatrixProduct).as_matrices(*operands)
    return operands[0], operands[1]


def _result_type(options: argparse.Namespace, a: Array, b: Array) -> Any:
    """Text holds integers of any size, so ask for those if int64 might not do."""
    if options.dtype:
        return options.dtype
    if (
        options.modulus
        or {a.dtype.kind, b.dtype.kind} & {"f", "c"}
        or is_binary(options.output)
        or not (a.size and b.size)
    ):
        return None
    largest = [max(-int(x.min()), int(x.max())) for x in (a, b)]
    return object if largest[0] * largest[1] * a.shape[-1] >= 1 << 63 else None


def _compute(options: argparse.Namespace, a: Array, b: Array, cluster: Any) -> int:
    inject: dict[int, tuple[object, ...]] = {}
    for workers, misbehaviour in options.inject:
        inject |= {worker: (*inject.get(worker, ()), misbehaviour) for worker in workers}
    keywords = {name: getattr(options, name) for name in _LIBRARY_FLAGS}
    keywords |= {
        "workers": options.workers,
        "cluster": cluster,
        "inject": inject,
        "dtype": _result_type(options, a, b),
    }
    try:
        with progress_display(options.quiet) as progress:
            call = convolve if options.convolve else matmul
            result, report = call(a, b, progress=progress, return_report=True, **keywords)
    except DecodingError as error:
        _write_report(options.report, error.report)
        raise
    except OverflowError as error:
        if "dtype=object" in str(error):
            raise OverflowError(
                f"the result does not fit {options.dtype or 'int64'}; write it as .csv, .txt or .mtx, which hold "
                "any integer, or round it with --dtype float64"
            ) from None
        raise
    write_matrix(options.output, np.asarray(result))
    _write_report(options.report, report)
    if not options.quiet:
        say(report)
    return 0


def _write_report(path: str | None, report: Report) -> None:
    if path is not None:
        with replacing(path) as file:
            file.write(json.dumps(report.to_dict(), indent=2).encode() + b"\n")
