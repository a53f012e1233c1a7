"""Write a matrix in the format that its file's name asks for. Every number reads back as it was."""

import importlib
import os
import shutil
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...arguments import import_extra
from ...arrays import row_major_windows, shape_of
from .atomic import (
    check_folder_is_writable,
    check_writable,
    is_special,
    replace_directory,
    replacing,
    temporary_name_beside,
)
from .npy_file import header_bytes
from .zarr_format import create_zarr, fill_zarr, is_zarr_array

#: A window has this many entries. As text, and as Python's numbers on the way to it, they take about 3 MB.
WINDOW_ENTRIES = 1 << 15
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
_BINARY = (".npy", ".npz", ".zarr")
_PACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}


def format_of(path: str | None) -> str:
    """Return the suffix that decides the format of an output."""
    if path is None or path == "-" or (is_special(Path(path)) and not Path(path).suffix and not os.path.isdir(path)):
        return ".csv"  # The output is standard output, a device or a pipe.
    name = Path(path.lower())
    return name.with_suffix("").suffix if name.suffix in _PACKERS else name.suffix


def is_binary(path: str | None) -> bool:
    return format_of(path) in _BINARY


def check_output(path: str | None) -> None:
    """Raise now what writing to an output would raise later."""
    if path is None or path == "-":
        return
    known = (*_BINARY, ".mtx", *_DELIMITERS)
    if format_of(path) not in known or (is_binary(path) and Path(path.lower()).suffix in _PACKERS):
        raise ValueError(f"the output's name must end in {', '.join(known)} (text may add .gz, .bz2, .xz); got {path}")
    if format_of(path) != ".zarr":
        check_writable(path)
        return
    import_extra("zarr", "zarr", "a Zarr array")
    target = Path(path)
    if target.exists() and not (target.is_dir() and (is_zarr_array(target) or not os.listdir(target))):
        raise ValueError(f"cannot write {path}: it exists and is no Zarr array, so it is not replaced")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    check_folder_is_writable(path)


def check_shape(path: str | None, shape: tuple[int, ...]) -> None:
    if len(shape) > 2 and not is_binary(path):
        raise ValueError(f"text holds one matrix, but the result's shape is {shape}; write it with -o as .npy or .zarr")


def _table(matrix: Any, delimiter: str) -> Iterator[str]:
    for window in row_major_windows(matrix.shape, WINDOW_ENTRIES):
        end = delimiter if len(window) == 2 and window[1].stop < matrix.shape[1] else "\n"
        rows = np.reshape(matrix[window], (*shape_of(window), 1, 1)[:2]).tolist()
        yield "".join(delimiter.join(map(repr, row)) + end for row in rows)


def _matrix_market(values: Any) -> Iterator[str]:
    field = {"f": "real", "c": "complex"}.get(values.dtype.kind, "integer")
    rows, columns = (*values.shape, 1, 1)[:2]
    yield f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n"
    for window in row_major_windows(values.shape[::-1], WINDOW_ENTRIES):
        entries = np.ravel(values[window[::-1]], "F").tolist()
        yield "".join(f"{x.real!r} {x.imag!r}\n" if field == "complex" else f"{x!r}\n" for x in entries)


def _write_npy(file: IO[bytes], values: Any) -> None:
    file.write(header_bytes(values.shape, values.dtype))
    for window in row_major_windows(values.shape, WINDOW_ENTRIES):
        file.write(np.asarray(values[window], values.dtype).tobytes())


@contextmanager
def replacing_zarr(path: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[Path]:
    """Give a new Zarr array that takes the path's place once the `with` block ends without an exception."""
    target = Path(path).resolve()
    draft = temporary_name_beside(target)
    try:
        create_zarr(draft, shape, dtype)
        yield draft
        check_output(path)  # Something else may have been put there since the work began.
        replace_directory(draft, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_matrix(path: str | None, values: Any) -> None:
    """Write an array, which may be on disk: atomically, or as CSV to standard output. In text, a vector is a column."""
    suffix = format_of(path)
    check_shape(path, values.shape)
    if suffix in _BINARY and values.dtype == object:
        values = values.astype(np.int64)
    if path is not None and suffix == ".zarr":
        with replacing_zarr(path, values.shape, values.dtype) as draft:
            fill_zarr(draft, values)
        return
    with nullcontext(sys.stdout.buffer) if path is None or path == "-" else replacing(path) as file:
        if suffix == ".npy":
            _write_npy(file, values)
        elif suffix == ".npz":
            with zipfile.ZipFile(file, "w") as archive, archive.open("arr_0.npy", "w", force_zip64=True) as member:
                _write_npy(member, values)
        else:
            _write_text(file, values, suffix, _PACKERS.get(Path((path or "").lower()).suffix))


def _write_text(file: IO[bytes], values: Any, suffix: str, packer: str | None) -> None:
    pieces = _matrix_market(values) if suffix == ".mtx" else _table(values, _DELIMITERS[suffix])
    module: Any = packer and importlib.import_module(packer)
    # The gzip header must not hold the draft's name.
    stream = module.GzipFile("", "wb", 6, file) if packer == "gzip" else module and module.open(file, "wb")
    with stream or nullcontext(file) as opened:
        opened.writelines(piece.encode() for piece in pieces)
