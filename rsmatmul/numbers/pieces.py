"""Split a window or a tile into pieces, which bound the scratch memory and are shared among threads."""

import itertools
import math

from ..arrays import Piece, Shape, spans
from ..caching import cached
from ..runtime import scratch

_MOST_ENTRIES = 1 << 19
FEWEST_LINES, _MOST_LINES = 256, 1 << 13
# The pieces of so few entries are kept, for each budget of scratch.
_FEW_ENTRIES = 1 << 16
# At most this many bytes are computed for each line of a piece.
LINE_BYTES = 128
# The copies of one piece may take this many bytes.
PIECE_BYTES = 1 << 20


def most_lines() -> int:
    return max(scratch.fitted(_MOST_LINES), FEWEST_LINES)


def _spans_within_blocks(length: int, block: int, step: int) -> list[slice]:
    blocks = spans(length, block)
    return [slice(start, min(start + step, x.stop)) for x in blocks for start in range(x.start, x.stop, step)]


def pieces(shape: Shape, entry_bytes: int, axis: int | None, block: Shape | None = None, parts: int = 1) -> list[Piece]:
    """Cover (stack, height, width) with at least `parts` pieces, each within one block, that fit the scratch.

    A piece takes `entry_bytes` for each entry. Terms lie along `axis`. In a tile, where it is None, both rows and
    columns are lines.
    """
    make = _cached_pieces if math.prod(shape) <= _FEW_ENTRIES else _pieces
    return make(shape, entry_bytes, axis, block, parts, scratch.budget())


def _pieces(shape: Shape, entry_bytes: int, axis: int | None, block: Shape | None, parts: int, _: int) -> list[Piece]:
    stack, height, width = shape
    size, lines = stack * height * width, most_lines()
    if not size:
        return []
    entries = min(scratch.fitted(min(_MOST_ENTRIES, PIECE_BYTES // max(entry_bytes, 1))), -(-size // parts))
    block_height, block_width = block or (height, width)
    # A piece has several rows, so that a transposed window is read in whole cache lines.
    columns = min(width, block_width, max(entries // min(height, 64), 1), width if axis == 2 else lines)
    rows = min(height, block_height, entries // columns, height if axis == 1 else lines)
    lines_in_each = rows if axis == 2 else columns if axis == 1 else max(rows, columns)
    matrices = min(entries // (rows * columns), lines // lines_in_each)
    if matrices >= stack and (rows, columns) == (height, width):
        return [(slice(0, stack), slice(0, height), slice(0, width))]
    down, across = _spans_within_blocks(height, block_height, rows), _spans_within_blocks(width, block_width, columns)
    return list(itertools.product(spans(stack, matrices), down, across))


_cached_pieces = cached(_pieces)
