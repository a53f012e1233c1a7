"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def _is_special(path: Path) -> bool:
    """A device or a pipe, which must be written to and not replaced."""
    return path.exists() and not path.is_file()


def _beside(target: Path) -> Path:
    return target.with_name(f".rsmatmul-{secrets.token_hex(6)}.part")


def check_writable(path: str) -> None:
    """Raise now what writing there would raise later."""
    target = Path(path)
    if target.is_dir() or path.endswith(os.sep):
        raise ValueError(f"cannot write {path}: it is a directory")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    if not _is_special(target):
        probe = _beside(target.resolve())
        try:
            probe.touch(exist_ok=False)
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}") from None
        probe.unlink()


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the path's place once the block ends without an exception."""
    if _is_special(Path(path)):
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()  # through a link, so that the link stays
    draft = _beside(target)
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
