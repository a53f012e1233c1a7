"""Allocating, filling, copying and comparing large arrays.

The layers above only slice and reshape an operand's windows, their residues, the shares and the results. Whatever else
they need of those is here, or is a kernel's or a converter's loop.
"""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeGuard

import numpy as np

from ...arrays import Array, spans
from ...runtime.buffers import Allocator, BufferPool

# Faulting this many bytes in takes milliseconds.
_FAULTED_AT_ONCE = 8 << 20

empty = np.empty
copy = np.array
#: This gives a plain array in row-major order, which is its argument if that is one and has the type asked for.
contiguous = np.ascontiguousarray


def reusing_allocator() -> Allocator:
    return BufferPool().empty


def is_array(thing: object) -> TypeGuard[Array]:
    return isinstance(thing, np.ndarray)


def joined(arrays: Sequence[Array], axis: int) -> Array:
    """Put arrays side by side. A single one is returned as it is."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def assign(target: Array, values: Array | int) -> None:
    target[...] = values


def faulting_in(stacks: Iterable[Array]) -> Iterator[bool]:
    """Write to the pages of uninitialised stacks of matrices, and yield True after every few."""
    for stack in stacks:
        for rows in spans(stack.shape[1], max(_FAULTED_AT_ONCE // max(stack[:, :1].nbytes, 1), 1)):
            stack[:, rows, :: mmap.PAGESIZE // stack.itemsize] = 0
            yield True


def largest(matrices: Array) -> list[int]:
    """Return the largest entry of each matrix of a stack of integers, or 2^64 for all if any entry is negative."""
    if matrices.dtype.kind != "u" and matrices.min() < 0:
        return [1 << 64] * len(matrices)
    return list(np.maximum.reduce(matrices, axis=(1, 2)).tolist())
