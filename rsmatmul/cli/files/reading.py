"""Reading a matrix. The content decides the format, whatever the file is called."""

from __future__ import annotations

import gzip
import io
import os
import sys
import zlib
from typing import BinaryIO

from ...field.elementwise import Array
from ...field.machine.memory import installed_memory
from ...operands.door import as_numbers
from .decoding import Note, decode_lines
from .layout import Hints
from .matrix_market import BANNER, read_matrix_market
from .numpy_formats import NPY_MAGIC, ZIP_MAGIC, map_npy, read_npy, read_npz
from .table import read_table

_GZIP_MAGIC = b"\x1f\x8b"


def read_matrix(path: str, hints: Hints, note: Note) -> Array:
    """The array in a file, in FILE.npz:NAME, or on standard input for "-"."""
    shown = "standard input" if path == "-" else path
    try:
        return as_numbers("it", _read(path, hints, lambda message: note(f"{shown}: {message}")))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{shown}: {error}") from None


def _read(path: str, hints: Hints, note: Note) -> Array:
    name = None
    if ".npz:" in path and not os.path.exists(path):
        path, name = path.rsplit(":", 1)
    if os.path.isfile(path):
        with open(path, "rb") as file:
            start = file.read(8)
        if start.startswith(NPY_MAGIC):
            return map_npy(path)
    if path == "-":
        data = _bounded(sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            data = _bounded(file)
    if data.startswith(_GZIP_MAGIC):
        try:
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"its gzip stream is truncated or damaged ({error})") from None
    if data.startswith(NPY_MAGIC):
        return read_npy(io.BytesIO(data), len(data))
    if data.startswith((ZIP_MAGIC + b"\3\4", ZIP_MAGIC + b"\5\6")):
        return read_npz(io.BytesIO(data), name)
    lines = decode_lines(data, hints.encoding, note)
    del data
    if lines and lines[0].text.lstrip().lower().startswith(BANNER):
        return read_matrix_market(lines)
    # Read as a table, the entries of a Matrix Market file would pass for a matrix of three columns.
    if path.lower().removesuffix(".gz").endswith(".mtx") or any(BANNER[2:] in x.text[:40].lower() for x in lines[:50]):
        raise ValueError("a Matrix Market file must start with its %%MatrixMarket banner")
    return read_table(lines, hints, note)


def _bounded(stream: io.BufferedIOBase | BinaryIO) -> bytes:
    """All of a stream, unless it would crowd out the matrix that it holds."""
    pieces, room = [], installed_memory() // 4
    while piece := stream.read(1 << 26):
        pieces.append(piece)
        if (room := room - len(piece)) < 0:
            raise ValueError("its content is larger than a quarter of this machine's memory; use .npy, which is mapped")
    return b"".join(pieces)
