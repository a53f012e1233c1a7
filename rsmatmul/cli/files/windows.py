"""Going through an array on disk in bounded memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

#: In one window. As text, and as Python's numbers on the way to it, they take about 3 MB.
ENTRIES = 1 << 15


def windows(shape: Sequence[int], sizes: Sequence[int] | None = None) -> Iterator[tuple[slice, ...]]:
    """Windows of these sizes that cover an array. By default, each goes on in row-major order from the last."""
    if sizes is None:
        sizes, room = [], ENTRIES
        for length in reversed(shape):
            sizes = [max(1, min(length, room)), *sizes]
            room //= max(1, length)
    cuts = [
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(shape, sizes, strict=True)
    ]
    return itertools.product(*cuts)
