"""Where a result lies while it is computed, and how it then takes the output's place.

A result that is not kept in memory goes to a draft, which is a .npy file whatever the output's format. So tiles of
any shape, from any master, can be written and read back. At the end the draft is renamed, or converted.
"""

from __future__ import annotations

import errno
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..field.machine.memory import usable_memory
from .files.atomic import beside, is_special
from .files.npy_file import NpyFile, create_npy
from .files.windows import ENTRIES
from .files.writing import check_output as check_output
from .files.writing import check_shape, format_of, is_binary, write_matrix


def _target(path: str | None) -> Path | None:
    """The file or directory to be replaced; None for standard output, a device or a pipe."""
    if path is None or path == "-" or (is_special(Path(path)) and not os.path.isdir(path)):
        return None
    return Path(path).resolve()  # through a link, so that the link stays


@contextmanager
def naming_a_full_disk(path: str | None) -> Iterator[None]:
    """The system's error names no file, or only the draft."""
    try:
        yield
    except OSError as error:
        is_ours = error.filename is None or "rsmatmul-" in str(error.filename)
        if is_ours and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(f"cannot write {path or 'the result'}: {error.strerror}") from None
        raise


@contextmanager
def draft_file(
    path: str | None, shape: tuple[int, ...], dtype: np.dtype[Any], checkpoint: str | None
) -> Iterator[Path]:
    """A draft for this output. It outlives the block only while the checkpoint does, and the next run finds it."""
    near = _target(path) or Path(checkpoint or Path(tempfile.gettempdir(), "result")).resolve()
    draft = near.with_name(f".{near.name[:200]}.rsmatmul-draft") if checkpoint else beside(near)
    resumed = False
    if checkpoint and os.path.exists(checkpoint) and not draft.is_symlink():
        with suppress(OSError, ValueError):  # if it is lost or damaged, its tiles are computed again
            old = NpyFile(draft)
            resumed = True
        if resumed and (old.shape, old.dtype) != (shape, dtype):
            raise ValueError(
                f"{checkpoint} is the checkpoint of another product, of shape {old.shape} and type {old.dtype}; "
                "remove it to start afresh"
            )
    ready = resumed
    try:
        if not resumed:
            draft.unlink(missing_ok=True)
            create_npy(draft, shape, dtype)
            _copy_mode(_target(path), draft)
            ready = True
        yield draft
    finally:
        if not (ready and checkpoint and os.path.exists(checkpoint)):
            draft.unlink(missing_ok=True)


def _copy_mode(target: Path | None, draft: Path) -> None:
    """The draft is no more public than the output."""
    if target is None:
        draft.chmod(0o600)
    elif target.is_file():
        shutil.copymode(target, draft)


def publish(draft: Path, path: str | None) -> None:
    """Make a finished draft the output."""
    target = _target(path)
    if target is not None and format_of(path) == ".npy":
        NpyFile(draft).flush()
        draft.replace(target)
    else:
        write_matrix(path, NpyFile(draft))


@contextmanager
def result_file(
    path: str | None, shape: tuple[int, ...], dtype: Any, checkpoint: str | None = None, memory: int | None = None
) -> Iterator[Any]:
    """An `out=` whose content becomes the output once the block ends without an exception."""
    check_shape(path, shape)
    dtype = np.dtype(dtype)
    if dtype.hasobject and is_binary(path):
        dtype = np.dtype(np.int64)
    if dtype.hasobject and checkpoint:
        raise ValueError("--checkpoint needs a result of fixed size, but its integers may pass 64 bits; see --dtype")
    entries = math.prod(shape)
    is_small = entries <= ENTRIES or (memory is None and entries * dtype.itemsize < usable_memory() // 16)
    with naming_a_full_disk(path):
        if dtype.hasobject or (is_small and not checkpoint and format_of(path) != ".npy"):
            out = np.empty(shape, dtype)
            yield out
            write_matrix(path, out)
            return
        with draft_file(path, shape, dtype, checkpoint) as draft:
            yield NpyFile(draft)
            publish(draft, path)
            if checkpoint:
                Path(checkpoint).unlink(missing_ok=True)
