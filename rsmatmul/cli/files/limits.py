"""How much a file may claim."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path


def memory() -> int:
    """The bytes of memory that this machine, or this container, has."""
    limits = [1 << 40]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(shape: Sequence[int], entry_bytes: int) -> None:
    """Refuse a header whose matrix could not be held."""
    needed = math.prod(max(size, 1) for size in shape) * entry_bytes
    if needed > memory():
        raise ValueError(
            f"its header claims {' x '.join(map(str, shape))} entries, which take {needed // 10**6:,} MB as a "
            f"dense matrix, but there are {memory() // 10**6:,} MB of memory"
        )
