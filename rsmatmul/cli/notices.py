"""Ranks tell `rsmatmul launch` by notices that they have ended, since mpiexec's own status cannot be relied on.

A notice is one line: a token, the rank, its exit status, and the number of masters if it is one of them.
On the launcher's host it goes through a named pipe, which no flag of mpiexec can redirect. From any other
host it goes to standard error, the one channel that reaches the launcher, which takes it out again.
"""

import os
import re
from typing import NamedTuple


class Notice(NamedTuple):
    rank: int
    status: int
    masters: int  # The number of masters is 0 if this rank was not one.


def token_of(pipe: str) -> bytes:
    """Return the token that marks notices among other output. It is the pipe's name, which is random."""
    return os.fsencode(os.path.basename(pipe))


def send(pipe: str, notice: Notice) -> None:
    line = b"%s %d %d %d\n" % (token_of(pipe), *notice)
    try:
        # This fails unless the launcher has the pipe open on this host, even if the file system is shared.
        descriptor = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
    except OSError:
        os.write(2, line)
    else:
        os.write(descriptor, line)
        os.close(descriptor)


class NoticeFilter:
    def __init__(self, token: bytes, notices: list[Notice]) -> None:
        self._token, self._notices, self._held = token, notices, b""
        self._whole = re.compile(re.escape(token) + rb" (\d{1,9}) (\d{1,3}) (\d{1,9})\r?\n")
        self._unfinished = re.compile(re.escape(token) + rb"[ \d\r]{0,32}\Z")

    def feed(self, piece: bytes) -> bytes:
        """Take a piece, and return the other output, as far as it is known not to be the start of a notice."""
        text = self._held + piece
        self._notices += [Notice(*map(int, numbers)) for numbers in self._whole.findall(text)]
        text = self._whole.sub(b"", text)
        cut = len(text) - max(length for length in range(len(self._token) + 1) if text.endswith(self._token[:length]))
        cut = unfinished.start() if (unfinished := self._unfinished.search(text)) else cut
        self._held = text[cut:]
        return text[:cut]

    def rest(self) -> bytes:
        return self._held


def _masters_are_missing(notices: list[Notice]) -> bool:
    counts = [notice.masters for notice in notices if notice.masters]
    return len(counts) < max(counts, default=0) or not any(notice.rank == 0 for notice in notices)


def is_over(notices: list[Notice]) -> bool:
    """Tell whether every master has ended, or some rank has failed in a way that the job cannot survive."""
    return any(notice.status for notice in notices) or not _masters_are_missing(notices)


def job_status(notices: list[Notice], mpiexec_status: int) -> int:
    """Return the status of the first master that failed, and 0 only if all of them said that they ended well."""
    is_complete = not _masters_are_missing(notices)
    of_masters = sorted(notice for notice in notices if notice.rank == 0 or notice.masters)  # Rank 0 always counts.
    statuses = [notice.status for notice in of_masters + sorted([] if is_complete else notices) if notice.status]
    if statuses or is_complete:
        return statuses[0] if statuses else 0
    # A master was killed. With fault tolerance, mpiexec does not count that as a failure.
    return 128 - mpiexec_status if mpiexec_status < 0 else mpiexec_status or 1
