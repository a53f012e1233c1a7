"""Read .npy, .npz and SciPy's sparse .npz.

Headers are checked before anything is allocated, and nothing is unpickled.
"""

import math
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ...arguments import import_extra
from ...arrays import Array, Shape
from .size_limits import check_fits

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGICS = (b"PK\3\4", b"PK\5\6")


def read_header(file: IO[bytes], size: int, is_read_whole: bool) -> tuple[Shape, bool, np.dtype[Any]]:
    """Return the shape, whether the order is Fortran's, and the type, if a file of this size can hold them."""
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, by_columns, dtype = read(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"its .npy header is damaged or cut short ({error})") from None
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save large integers as text")
    if min(shape, default=0) < 0:
        raise ValueError(f"its header claims the shape {shape}")
    needed = math.prod(shape) * dtype.itemsize
    if is_read_whole or not needed or file.tell() + needed > size:  # Otherwise the file bears the claim out.
        check_fits(shape, dtype.itemsize)
    if file.tell() + needed > size:
        raise ValueError(f"it is truncated: it ends at byte {size}, but its header promises {file.tell() + needed}")
    return shape, by_columns, dtype


def read_npy(file: IO[bytes], size: int) -> Array:
    read_header(file, size, is_read_whole=True)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(source: IO[bytes], name: str | None) -> Any:
    try:
        with zipfile.ZipFile(source) as archive:
            members = {x.filename.removesuffix(".npy"): x for x in archive.infolist() if x.filename.endswith(".npy")}
            if not members:
                raise ValueError("it is a zip archive without NumPy arrays; unpack it, or save a spreadsheet as CSV")
            if name is None and {"format", "shape", "data"} <= members.keys():
                for member in members.values():
                    with archive.open(member) as file:
                        read_header(file, member.file_size, is_read_whole=True)
                return _read_sparse(source)
            name = next(iter(members)) if name is None and len(members) == 1 else name
            if name not in members:
                raise ValueError(f"it holds the arrays {', '.join(members)}; name one as FILE:{next(iter(members))}")
            with archive.open(members[name]) as file:
                return read_npy(file, members[name].file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"its zip archive is truncated or damaged ({error})") from None


def _read_sparse(source: IO[bytes]) -> Any:
    sparse = import_extra("scipy.sparse", "sparse", "a sparse .npz file")
    source.seek(0)
    try:
        matrix = sparse.load_npz(source)
        if hasattr(matrix, "check_format"):  # SciPy's loops trust the indices
            matrix.check_format(full_check=True)
    except (ValueError, KeyError, AttributeError, NotImplementedError) as error:
        raise ValueError(f"its sparse matrix is damaged ({error})") from None
    return matrix
