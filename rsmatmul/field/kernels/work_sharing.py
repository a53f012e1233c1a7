import itertools
import math

import numpy as np

from ...arrays import Array, Piece, even_spans, matrix_pieces, spans
from ...runtime import threads
from .contract import Blocks, Kernel, Moduli

# A piece starts at a multiple of this many columns, so that only a row's last vector is ragged.
COLUMN_STEP = 64


def split_for_threads(shape: tuple[int, ...], parts: int, cut_columns: bool = True) -> list[Piece]:
    """Return pieces that `parts` threads can share evenly. Whole lanes are best, since they repeat no packing."""
    lanes, height, width = shape
    if lanes >= 4 * parts:
        # Spare pieces let a thread that runs faster take more.
        return [(some, slice(0, height), slice(0, width)) for some in even_spans(lanes, 8 * parts)]
    cuts = parts // math.gcd(lanes, parts)
    # Each piece reads its rows of one operand and its columns of the other, so the squarest reads least.
    choices = [count for count in range(1, cuts + 1) if cuts % count == 0]
    down = min(choices, key=lambda count: height / count + width * count / cuts)
    if not cut_columns and height >= 4 * cuts:
        down = cuts
    rows, columns = even_spans(height, down), even_spans(width, cuts // down, COLUMN_STEP)
    return list(itertools.product(spans(lanes, 1), rows, columns))


def no_larger_than(shape: tuple[int, ...], entries: int) -> list[Piece]:
    lanes = spans(shape[0], entries // (shape[1] * shape[2]))
    return [(some, *matrix_piece) for some in lanes for matrix_piece in matrix_pieces(shape[1:], entries)]


def combine_on_threads(kernel: Kernel, weights: Array, blocks: Blocks, moduli: Moduli, outs: Blocks) -> None:
    """Run `Kernel.combine` on as many threads as are useful. The outputs may be empty."""
    if len(outs) == 0 or outs[0].size == 0:
        return
    thread_count = threads.useful_count(blocks[0].nbytes * (len(blocks) + len(outs)) / 12)
    if thread_count == 1:
        kernel.combine(weights, blocks, moduli, outs)
        return

    def compute(piece: Piece) -> None:
        lanes = piece[0]
        kernel.combine(weights[lanes], [x[piece] for x in blocks], moduli.of(lanes), [x[piece] for x in outs])

    threads.for_each(compute, split_for_threads(outs[0].shape, thread_count, cut_columns=False), thread_count)


def combine_in_pieces(kernel: Kernel, weights: Array, blocks: Blocks, moduli: Moduli, outs: Blocks, size: int) -> None:
    """Write weighted sums of the blocks to `outs`, by one matrix product for each piece of `size` entries."""
    for piece in no_larger_than(blocks[0].shape, size):
        stacked = np.stack([block[piece] for block in blocks], axis=1)
        lanes, count = piece[0], len(stacked)
        mixed = np.empty((count, len(outs), *stacked.shape[2:]), outs[0].dtype)
        rows, mixed_rows = stacked.reshape(count, len(blocks), -1), mixed.reshape(count, len(outs), -1)
        kernel.matmul(weights[lanes], rows, moduli.of(lanes), mixed_rows)
        for index, out in enumerate(outs):
            out[piece] = mixed[:, index]
