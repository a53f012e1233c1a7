"""Find the file from which an address is mapped. Only Linux tells, in the format of proc_pid_maps(5)."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class FileMapping(NamedTuple):
    path: str
    address: int
    offset: int

    def offset_of(self, address: int) -> int:
        return self.offset + address - self.address


def mapping_at(address: int) -> FileMapping | None:
    with suppress(OSError), open("/proc/self/maps", "rb") as regions:
        for region in regions:
            addresses, _, offset, _, inode, *name = region.rstrip(b"\n").split(maxsplit=5)
            start, stop = (int(bound, 16) for bound in addresses.split(b"-"))
            if start <= address < stop:
                path = _reachable_path(os.fsdecode(name[0]), int(inode)) if int(inode) and name else None
                return None if path is None else FileMapping(path, start, int(offset, 16))
    return None


def _reachable_path(name: str, inode: int) -> str | None:
    """Return a path to a mapped file. A deleted one is reached through the descriptor that `mmap` keeps open."""
    if os.path.isfile(name):
        return name
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.readlink(descriptor) == name and descriptor.stat().st_ino == inode:
                return str(descriptor)
    return None
