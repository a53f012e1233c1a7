"""Cutting a window or a tile into pieces, which bound the scratch memory and are shared among threads."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TypeAlias

from ..field.machine import threads

Piece: TypeAlias = tuple[slice, slice, slice]

# The most rows, or columns, in a piece, over all its matrices. What is worked out for each line then stays small.
MOST_LINES = 1 << 13


def _spans(length: int, block: int, step: int) -> list[slice]:
    """Slices of at most `step` that do not cross a multiple of `block`."""
    return [
        slice(start, min(start + step, first + block, length))
        for first in range(0, length, block)
        for start in range(first, min(first + block, length), step)
    ]


def pieces(shape: Sequence[int], entries: int, block: Sequence[int] | None = None) -> list[Piece]:
    """Cover (stack, height, width) with pieces of at most so many entries, each within one block."""
    stack, height, width = shape
    if not stack * height * width:
        return []
    block_height, block_width = block or (height, width)
    columns = min(block_width, MOST_LINES, entries)
    rows = min(block_height, MOST_LINES, entries // columns)
    matrices = min(entries // (rows * columns), MOST_LINES // max(rows, columns))
    spans = threads.spans(stack, matrices), _spans(height, block_height, rows), _spans(width, block_width, columns)
    return list(itertools.product(*spans))


def lines_of(piece: Piece, axis: int) -> tuple[slice, slice]:
    """The matrices and the lines of a piece whose terms lie along `axis`."""
    return piece[0], piece[3 - axis]
