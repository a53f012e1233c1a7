"""How much a file may claim."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...field.machine.memory import installed_memory


def check_fits(shape: Sequence[int], entry_bytes: int) -> None:
    """Refuse a header whose matrix could not be held."""
    needed = math.prod(max(size, 1) for size in shape) * entry_bytes
    if needed > installed_memory():
        raise ValueError(
            f"its header claims {' x '.join(map(str, shape))} entries, which take {needed // 10**6:,} MB as a "
            f"dense matrix, but there are {installed_memory() // 10**6:,} MB of memory"
        )
