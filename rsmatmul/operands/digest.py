"""Make digests of lines, which show that an operand has changed between two readings.

A line's digest is a weighted sum of its entries' bits mod a prime, where each weight depends only
on the position. So the digests of windows add up to that of the line, however it was cut and in
whatever order it lies in memory. It guards against accidents, not against an adversary: a change
that was not made to fit the weights goes unseen with probability about 2^-61.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array, spans
from ..field.field import Field
from ..field.kernels import memory

# Checkpoints hold digests, so the prime and the weights are part of their format.
_FIELD = Field(2**61 - 31)
# Lines have other weights than terms, or a matrix and its transpose would have one total.
_FIRST_LINE = 1 << 62
# This many terms get their weights at one time.
_TERMS = 1 << 12


add = _FIELD.add


def scratch_bytes(lines: int, terms: int) -> int:
    return 160 * (min(terms, _TERMS) + lines)  # `line_digests` takes at most this for each weighted term and line.


def _weights(positions: Array) -> Array:
    """Return residues that look random: the positions under the SplitMix64 generator's mixing function."""
    x = (positions.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray((x ^ (x >> 31)) >> 4)  # The weights are below 2^60, and so below the prime.


def _words(values: Array) -> Array:
    """View a matrix with contiguous rows as unsigned words of at most 32 bits, those of an entry side by side."""
    return values.view(f"u{min(values.itemsize, 4)}")


def _of_matrix(lines: Array, first: int) -> Array:
    count = max(lines.itemsize // 4, 1)  # An entry has this many words.
    weights = _weights(np.arange(first * count, (first + lines.shape[1]) * count))
    if lines.strides[1] == lines.itemsize or lines.strides[0] != lines.itemsize:
        rows = lines if lines.strides[1] == lines.itemsize else memory.contiguous(lines)
        return _FIELD.small_matmul(_words(rows), weights[:, None])[:, 0]
    # The lines are columns in memory. Word i of each entry must meet its own weights, and no others.
    products = _FIELD.small_matmul(weights.reshape(-1, count).T, _words(lines.T))
    return _FIELD.sum(np.array([products[word, word::count] for word in range(count)]))


def line_digests(values: Array, axis: int, first: int) -> Array:
    """Return a digest for each line of a window, whose terms run along `axis` from the position `first`."""
    by_lines, native = values.swapaxes(axis, 2), values.dtype.newbyteorder("=")
    stack, count, terms = by_lines.shape
    digests = np.zeros(stack * count, np.int64)
    for some in spans(terms if digests.size else 0, _TERMS):
        lines = by_lines[:, :, some].reshape(stack * count, -1)
        lines = lines if lines.dtype == native else memory.contiguous(lines, native)
        if lines.dtype == object:
            lines = (lines % _FIELD.p).astype(np.uint64)
        digests = add(digests, _of_matrix(lines, first + some.start))
    return digests.reshape(stack, count)


def total(digests: Array, first_lines: Array) -> int:
    """Return one number for many lines, where row i of `digests` starts at the operand's line first_lines[i]."""
    positions = first_lines[:, None] + np.arange(digests.shape[1])
    weights = _weights(positions.reshape(-1, 1) + _FIRST_LINE)
    return int(_FIELD.small_matmul(digests.reshape(1, -1), weights)[0, 0])


def sum_of_totals(totals: Iterable[int]) -> int:
    """Combine the totals of different lines, or of different terms of the same lines."""
    return sum(totals) % _FIELD.p
