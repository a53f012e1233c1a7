"""Write a file or a directory so that a failure leaves the old one whole."""

import ctypes
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ...runtime.files import sync_file, sync_folder


def is_special(path: Path) -> bool:
    """Tell whether a path is a device or a pipe, which must be written to and not replaced."""
    return path.exists() and not path.is_file()


def temporary_name_beside(target: Path) -> Path:
    return target.with_name(f".rsmatmul-{secrets.token_hex(6)}.part")


def check_writable(path: str) -> None:
    target = Path(path)
    if target.is_dir() or path.endswith(os.sep):
        raise ValueError(f"cannot write {path}: it is a directory")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    if not is_special(target):
        check_folder_is_writable(path)


def check_folder_is_writable(path: str) -> None:
    probe = temporary_name_beside(Path(path).resolve())
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    probe.unlink()


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Give a new file that takes the path's place once the `with` block ends without an exception."""
    if is_special(Path(path)):
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()  # A link is followed, so that the link stays.
    draft = temporary_name_beside(target)
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(draft: Path, target: Path) -> None:
    """Put a draft that is on the disk in the target's place, in a way that outlasts a loss of power."""
    draft.replace(target)
    sync_folder(target.parent)


def replace_directory(draft: Path, target: Path) -> None:
    for folder, _, names in os.walk(draft):
        for name in names:
            sync_file(Path(folder, name))
        sync_folder(folder)
    if not target.exists():
        replace_file(draft, target)
        return
    shutil.copymode(target, draft)
    if not _exchange(draft, target):
        # A kill between these renames leaves no target, but the old one is whole under the other name.
        old = temporary_name_beside(target)
        try:
            target.rename(old)
            draft.rename(target)
        finally:
            if old.exists():
                old.rename(draft if target.exists() else target)
    sync_folder(target.parent)  # The new name is on the disk before the old directory is deleted.
    shutil.rmtree(draft)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two names in one step, and return whether the system could. Linux can, on local file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    here, exchange = -100, 2  # These are AT_FDCWD and RENAME_EXCHANGE.
    return rename is not None and rename(here, os.fsencode(one), here, os.fsencode(other), exchange) == 0
