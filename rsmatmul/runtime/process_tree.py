"""This module tells which process started which, on this machine."""

from __future__ import annotations

import subprocess
from collections import defaultdict
from contextlib import suppress

from . import limits


def parent_ids() -> dict[int, int]:
    """Return the parent of every process that can be seen, from /proc or else from `ps`, as on macOS."""
    parents = {}
    for status in limits.PROC.glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):  # The process has ended meanwhile.
            # The fields follow the command's name, which may itself hold any character.
            parents[int(status.parent.name)] = int(status.read_bytes().rpartition(b")")[2].split()[1])
    return parents or _parent_ids_from_ps()


def _parent_ids_from_ps() -> dict[int, int]:
    try:
        listing = subprocess.run(["ps", "-A", "-o", "pid=", "-o", "ppid="], capture_output=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return {}
    return {int(pid): int(parent) for pid, parent in map(bytes.split, listing.splitlines())}


def descendants(pid: int) -> list[int]:
    """Return the children of a process, their children, and so on."""
    children = defaultdict(list)
    for child, parent in parent_ids().items():
        children[parent].append(child)
    found = children.pop(pid, [])
    for child in found:  # The list grows as it is gone through.
        found += children.pop(child, [])
    return found
