"""Exactly uniform residues from the operating system's entropy."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .elementwise import Array, narrowest


def uniform_residues(moduli: Sequence[int], count: int) -> Array:
    """A row of `count` residues for each modulus, in the narrowest type that holds them all."""
    dtype = narrowest(max(moduli))
    word = np.dtype(f"u{min(2 * dtype.itemsize, 8)}")
    words = _random_words(len(moduli) * count, word).copy()
    rows = words.reshape(len(moduli), count)
    # Words past the last whole multiple of p would favour the small residues, so they are drawn again.
    largest = np.array([(1 << 8 * word.itemsize) // p * p - 1 for p in moduli], word)
    unfair = np.flatnonzero(rows > largest[:, None])
    while len(unfair):
        words[unfair] = _random_words(len(unfair), word)
        unfair = unfair[words[unfair] > largest[unfair // count]]
    divisors = np.array(moduli, word)[:, None]
    rows -= rows // divisors * divisors  # NumPy vectorises // by a constant, but not %
    return rows.astype(dtype)


def _random_words(count: int, word: np.dtype[Any]) -> Array:
    return np.frombuffer(os.urandom(count * word.itemsize), word)
