""".npy and .npz. Headers are checked before anything is allocated, and nothing is unpickled."""

from __future__ import annotations

import math
import os
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...field.elementwise import Array
from .limits import check_fits

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK"


def _check_header(file: IO[bytes], size: int) -> int:
    """The bytes of data that a valid header promises."""
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"its .npy header is damaged or cut short ({error})") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save large integers as text")
    if min(shape, default=0) < 0:
        raise ValueError(f"its header claims the shape {shape}")
    check_fits(shape, dtype.itemsize)
    needed = math.prod(shape) * dtype.itemsize
    if file.tell() + needed > size:
        raise ValueError(f"it is truncated: it ends at byte {size}, but its header promises {file.tell() + needed}")
    return needed


def map_npy(path: str) -> Array:
    """A .npy file, memory-mapped."""
    with open(path, "rb") as file:
        needed = _check_header(file, os.path.getsize(path))
    array: Array = np.load(path, mmap_mode="r" if needed else None, allow_pickle=False)
    return array


def read_npy(file: IO[bytes], size: int) -> Array:
    """A .npy stream of a known size."""
    _check_header(file, size)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(source: str | IO[bytes], name: str | None) -> Array:
    """The named array of an archive, or its only one."""
    try:
        with zipfile.ZipFile(source) as archive:
            members = {x.filename.removesuffix(".npy"): x for x in archive.infolist() if x.filename.endswith(".npy")}
            if not members:
                raise ValueError("it is an archive without NumPy arrays; save a spreadsheet as CSV first")
            if name is None and {"format", "shape", "data"} <= members.keys():
                raise ValueError("it is a SciPy sparse matrix; save it with scipy.io.mmwrite")
            name = next(iter(members)) if name is None and len(members) == 1 else name
            if name not in members:
                raise ValueError(f"it holds the arrays {', '.join(members)}; name one as FILE:{next(iter(members))}")
            with archive.open(members[name]) as file:
                return read_npy(file, members[name].file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"the archive is truncated or damaged ({error})") from None
