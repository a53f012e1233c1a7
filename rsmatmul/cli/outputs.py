"""Decide where a result lies while it is computed, and then put it in the output's place.

A result that is not kept in memory goes to a draft, which is a .npy file whatever the output's format. So tiles of
any shape, from any master, can be written and read back. At the end the draft is renamed, or converted.
"""

import errno
import math
import os
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..master.checkpoint import checkpoint_path
from ..runtime.files import sync_file
from ..runtime.memory import usable_memory
from .files.atomic import is_special, replace_file, temporary_name_beside
from .files.npy_file import NpyFile, create_npy, open_npy
from .files.writing import WINDOW_ENTRIES, check_shape, format_of, is_binary, write_matrix
from .messages import say

_INTEGER_BYTES = 48  # A Python integer of up to 120 bits takes this much, with the pointer to it.


def _target(path: str | None) -> Path | None:
    """Return the file or directory to be replaced, or None for standard output, a device or a pipe."""
    if path is None or path == "-" or (is_special(Path(path)) and not os.path.isdir(path)):
        return None
    return Path(path).resolve()  # A link is followed, so that the link stays.


@contextmanager
def naming_a_full_disk(path: str | None) -> Iterator[None]:
    """Name the output in the error for a full disk, since the system's error names no file, or only the draft."""
    try:
        yield
    except OSError as error:
        is_ours = error.filename is None or "rsmatmul-" in str(error.filename)
        if is_ours and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(f"cannot write {path or 'the result'}: {error.strerror}") from None
        raise


@contextmanager
def draft_file(
    path: str | None, shape: tuple[int, ...], dtype: np.dtype[Any], checkpoint: str | None, masters: int = 1
) -> Iterator[Path]:
    """Give a draft for the `with` block to publish. After a failure it stays with the checkpoint."""
    draft = _draft_path(path, checkpoint)
    records = [Path(checkpoint_path(checkpoint, master, masters)) for master in range(masters) if checkpoint]
    has_begun = checkpoint is not None and _has_begun(checkpoint, masters)
    is_kept = resumes = has_begun and _is_usable(draft, shape, dtype, records[0])
    try:
        if not resumes:
            draft.unlink(missing_ok=True)
            create_npy(draft, shape, dtype)
            if (target := _target(path)) is None or target.is_file():  # The draft is no more public than the output.
                draft.chmod(0o600 if target is None else stat.S_IMODE(target.stat().st_mode))
            is_kept = True
        yield draft
        for record in records:
            record.unlink(missing_ok=True)
    except ValueError:
        is_kept = resumes or not has_begun  # Otherwise the checkpoint was refused, and the new draft has no tiles.
        raise
    finally:
        if is_kept and records and records[0].exists():
            say(f"the finished tiles are kept in {draft}")
        else:
            draft.unlink(missing_ok=True)


def _draft_path(path: str | None, checkpoint: str | None) -> Path:
    near = _target(path) or Path(checkpoint or Path(tempfile.gettempdir(), "result")).resolve()
    if checkpoint is None:
        return temporary_name_beside(near)
    # Runs with different checkpoints must not share a draft. A relative path lets the folder be moved.
    tag = zlib.crc32(os.fsencode(os.path.relpath(os.path.realpath(checkpoint), near.parent)))
    return near.with_name(f".{near.name[:50]}.rsmatmul-{tag:08x}.draft")


def _has_begun(checkpoint: str, masters: int) -> bool:
    own, other = (checkpoint_path(checkpoint, 0, count) for count in (masters, 2 if masters == 1 else 1))
    if os.path.exists(other) and not os.path.exists(own):
        raise ValueError(f"{other} is a checkpoint for another number of masters; run as before, or remove it")
    return os.path.exists(own)


def _is_usable(draft: Path, shape: tuple[int, ...], dtype: np.dtype[Any], record: Path) -> bool:
    """Tell whether an earlier run's draft can be continued. If it is lost or damaged, its tiles are computed again."""
    try:
        old = NpyFile(draft)
    except (OSError, ValueError):
        return False
    if (old.shape, old.dtype) != (shape, dtype):
        other = f"is of another product, of shape {old.shape} and type {old.dtype}"
        raise ValueError(f"the checkpoint {record} {other}; run as before, or remove it to start again")
    return not draft.is_symlink()


def publish(draft: Path, path: str | None) -> None:
    if (target := _target(path)) is not None and format_of(path) == ".npy":
        sync_file(draft)
        replace_file(draft, target)
    else:
        write_matrix(path, open_npy(draft))


@contextmanager
def result_file(
    path: str | None, shape: tuple[int, ...], dtype: Any, checkpoint: str | None = None, memory: int | None = None
) -> Iterator[Any]:
    """Give an `out=` whose content becomes the output once the `with` block ends without an exception."""
    check_shape(path, shape)
    dtype, entries = np.dtype(np.int64 if np.dtype(dtype).hasobject and is_binary(path) else dtype), math.prod(shape)
    if dtype.hasobject and (checkpoint or entries * _INTEGER_BYTES > (memory or usable_memory())):
        obstacle = "which --checkpoint does not allow" if checkpoint else "where there is no room for it"
        cause = "the result's integers may pass 64 bits, so it is held in memory"
        raise ValueError(f"{cause}, {obstacle}; if they do not, say --dtype int64")
    is_small = entries <= WINDOW_ENTRIES or (memory is None and entries * dtype.itemsize < usable_memory() // 16)
    with naming_a_full_disk(path):
        if dtype.hasobject or (is_small and not checkpoint and format_of(path) != ".npy"):
            yield (out := np.empty(shape, dtype))
            write_matrix(path, out)
            return
        with draft_file(path, shape, dtype, checkpoint) as draft:
            yield NpyFile(draft)
            publish(draft, path)
