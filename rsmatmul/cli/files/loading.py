"""Load a matrix. The content decides the format, whatever the file is called."""

import importlib
import io
import os
import re
import sys
from typing import Any, BinaryIO

from ...arrays import Array
from ...operands.validation import as_operand
from ...runtime.memory import usable_memory
from . import brackets, foreign
from .hints import Hints
from .matrix_market import BANNER, read_matrix_market
from .npy_file import open_npy
from .numpy_formats import NPY_MAGIC, ZIP_MAGICS, read_npy, read_npz
from .tables.comments import COMMENT
from .tables.parsing import TableMatrix, read_table
from .text import Notify, between, decode
from .zarr_format import open_zarr

# The keys are the modules that unpack each format, which a Python may have been built without.
_COMPRESSED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}


def read_matrix(path: str, hints: Hints, note: Notify) -> Any:
    """Return the array in a file, in FILE.npz:NAME, or on standard input for "-".

    Arrays of .npy and Zarr stay on disk.
    """
    shown = "standard input" if path == "-" else path
    try:
        matrix = _read(path, hints, lambda message: note(f"{shown}: {message}"))
        if hints.cells and not isinstance(matrix, TableMatrix):
            raise ValueError("--cells is for tables; say auto for this file")
        as_operand("it", matrix)  # A refusal here names the file.
    except (ValueError, TypeError) as error:
        raise FileError(f"{shown}: {error}") from None
    return matrix


class FileError(ValueError):
    """A file cannot be read. The message quotes the file, and is to be shown as it is."""


def _read(path: str, hints: Hints, note: Notify) -> Any:
    name = None
    if ".npz:" in path and not os.path.exists(path):
        path, name = path.rsplit(":", 1)
    if os.path.isdir(path):
        return open_zarr(path)
    if path == "-":
        data = _bounded(sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            start = file.peek(1024)
            foreign.refuse_binary(start)
            if start.startswith(NPY_MAGIC) and os.path.isfile(path):
                return open_npy(path)
            data = _bounded(file)
    foreign.refuse_binary(data := _unpacked(data))
    if data.startswith(NPY_MAGIC):
        return read_npy(io.BytesIO(data), len(data))
    if data.startswith(ZIP_MAGICS):
        return read_npz(io.BytesIO(data), name)
    text = decode(data, hints)
    del data
    return _read_text(text, path, hints, note)


def _read_text(text: str, path: str, hints: Hints, note: Notify) -> Array:
    if BANNER.match(text):
        return read_matrix_market(text, hints)
    # Read as a table, the entries of a Matrix Market file would pass for a matrix of three columns.
    if re.search(r"\.mtx(\.gz|\.bz2|\.xz)?$", path.lower()):
        raise ValueError("a Matrix Market file must start with its %%MatrixMarket banner")
    foreign.refuse_text(text)
    text = between(text, (hints.skip or 0) + 1)
    if "[" in text or "{" in text:
        bare = COMMENT.sub("\n", text)
        if opening := brackets.OPENING.match(bare):
            return brackets.read_brackets(bare, opening, hints)
    return read_table(text, hints, note)


def _unpacked(data: bytes) -> bytes:
    for name, magic in _COMPRESSED.items():
        if re.match(magic, data):
            stream = importlib.import_module(name).open(io.BytesIO(data))
            try:
                return _bounded(stream)
            except (ValueError, MemoryError):
                raise
            except Exception as error:  # Each module has its own errors.
                raise ValueError(f"its compressed stream is truncated or damaged ({error})") from None
    return data


def _bounded(stream: BinaryIO) -> bytes:
    """Read all of a stream, unless it would crowd out the matrix that it holds."""
    content, limit = io.BytesIO(), usable_memory() // 4
    while content.write(stream.read(1 << 20)):
        if content.tell() > limit:
            raise ValueError("its content is larger than a quarter of this machine's memory; use .npy, which is mapped")
    return content.getvalue()
