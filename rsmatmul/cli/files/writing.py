"""Writing a matrix in the format that its file's name asks for. Every number reads back as it was."""

from __future__ import annotations

import gzip
import os
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from ...field.elementwise import Array
from .atomic import replacing

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_BINARY = (".npy", ".npz")


def _suffix(path: str | None) -> str:
    if path is None or path == "-" or (os.path.exists(path) and not os.path.isfile(path) and not Path(path).suffix):
        return ".csv"  # standard output, a device or a pipe
    return Path(path.lower().removesuffix(".gz")).suffix


def is_binary(path: str | None) -> bool:
    """Whether the format holds only NumPy's own types."""
    return _suffix(path) in _BINARY


def check_format(path: str) -> None:
    """Refuse a name that says no format."""
    known = (*_BINARY, ".mtx", *_DELIMITERS)
    if _suffix(path) not in known or (is_binary(path) and path.lower().endswith(".gz")):
        raise ValueError(f"the output's name must end in {', '.join(known)} (text may add .gz); got {path}")


def _table(matrix: Array, delimiter: str) -> Iterator[str]:
    for row in matrix:
        yield delimiter.join(map(repr, row.tolist())) + "\n"


def _matrix_market(matrix: Array) -> Iterator[str]:
    field = {"f": "real", "c": "complex"}.get(matrix.dtype.kind, "integer")
    yield f"%%MatrixMarket matrix array {field} general\n{matrix.shape[0]} {matrix.shape[1]}\n"
    for column in matrix.T:
        yield "".join(f"{x.real!r} {x.imag!r}\n" if field == "complex" else f"{x!r}\n" for x in column.tolist())


def write_matrix(path: str | None, values: Array) -> None:
    """Write atomically, or as CSV to standard output. In text, a vector is one column."""
    suffix = _suffix(path)
    if suffix in _BINARY and values.dtype == object:
        try:
            values = values.astype(np.int64)
        except OverflowError:
            raise OverflowError("the result has integers past 64 bits; write it as .csv, .txt or .mtx") from None
    matrix = values if values.ndim == 2 else values.reshape(-1, 1)
    with nullcontext(sys.stdout.buffer) if path is None or path == "-" else replacing(path) as file:
        if suffix == ".npy":
            np.save(file, values, allow_pickle=False)
        elif suffix == ".npz":
            np.savez(file, values)
        else:
            lines = _matrix_market(matrix) if suffix == ".mtx" else _table(matrix, _DELIMITERS[suffix])
            compress = path is not None and path.lower().endswith(".gz")
            with gzip.GzipFile("", "wb", 6, file) if compress else nullcontext(file) as stream:
                stream.writelines(line.encode() for line in lines)
