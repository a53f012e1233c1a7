import math
from collections.abc import Sequence

from ...runtime.memory import usable_memory

#: One integer has at most this many digits, since converting and multiplying it take quadratic time.
MAX_DIGITS = 20_000


def check_fits(shape: Sequence[int], entry_bytes: int) -> None:
    needed = math.prod(max(size, 1) for size in shape) * entry_bytes
    if needed > usable_memory():
        claim = f"its header claims {' x '.join(map(str, shape))} entries, which take {needed // 10**6:,} MB"
        raise ValueError(f"{claim} as a dense matrix, but there are {usable_memory() // 10**6:,} MB of memory")
