import errno
import os
from typing import IO


def sync_file(path: str | os.PathLike[str]) -> None:
    with open(path, "r+b") as file:  # Windows syncs no file that is open only for reading
        os.fsync(file.fileno())


def sync_folder(path: str | os.PathLike[str]) -> None:
    """Wait until the names in a folder are on the disk, where a folder can be opened and synced."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, and a folder may be writable but not readable.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EBADF, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def lock(file: IO[bytes], offsets: range = range(0), *, wait: bool) -> bool:
    """Lock some bytes of a file, or all, against other processes until it is closed. Return False if locks are lacking.

    Without `wait`, a lock that another process holds raises BlockingIOError or PermissionError.
    """
    try:
        import fcntl

        fcntl.lockf(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), len(offsets), offsets.start)
    except ImportError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EINVAL):
            raise
        return False
    return True
