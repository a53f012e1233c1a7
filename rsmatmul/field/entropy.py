"""This module draws exactly uniform residues from the operating system's entropy."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .elementwise import narrowest
from .kernels import dispatch


def uniform_residues(moduli: Sequence[int], count: int) -> Array:
    """Draw a row of `count` residues for each modulus, in the narrowest type that holds them all.

    The entries of a row are independent. The rows are not, since entropy is slow and one draw serves them all.
    """
    residues = np.empty((len(moduli), 1, count), narrowest(max(moduli)))
    if count > 0:
        kernel = dispatch.current()
        words = _random_words(count, np.dtype(np.uint32 if residues.itemsize == 1 else np.uint64))
        largest = int(words.max())
        for p, row in zip(moduli, residues, strict=True):
            # Words past the last whole multiple of p would favour the small residues.
            last_unbiased = (1 << 8 * words.itemsize) // p * p - 1
            unbiased = words if largest <= last_unbiased else _resampled(words, last_unbiased)
            kernel.reduce(unbiased[None], p, row)
    return residues[:, 0]


def _resampled(words: Array, last_unbiased: int) -> Array:
    """Return a copy of the words in which those that are too large are drawn again."""
    words = words.copy()
    while len(biased := np.flatnonzero(words > last_unbiased)):
        words[biased] = _random_words(len(biased), words.dtype)
    return words


def _random_words(count: int, word: np.dtype[Any]) -> Array:
    return np.frombuffer(os.urandom(count * word.itemsize), word)
