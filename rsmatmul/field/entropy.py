import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .elementwise import narrowest
from .kernels import dispatch


def uniform_residues(moduli: Sequence[int], count: int) -> Array:
    """Draw a row of `count` residues for each modulus, in the narrowest type that holds them all.

    The entries of a row are independent. The rows are not, since entropy is slow and one draw serves them all.
    So they serve a check, and must not serve as masks.
    """
    residues = np.empty((len(moduli), 1, count), narrowest(max(moduli)))
    if count > 0:
        kernel = dispatch.current()
        words = _random_words(count, np.dtype(np.uint32 if residues.itemsize == 1 else np.uint64))
        largest = int(words.max())
        for p, row in zip(moduli, residues, strict=True):
            unbiased = words
            if largest + p >= 1 << 8 * words.itemsize:  # Only one of the last p words can be biased.
                unbiased = words.copy()
                redraw_biased(unbiased, p, _random_words)
            kernel.reduce(unbiased[None], p, row)
    return residues[:, 0]


def last_unbiased(p: int, word_bytes: int) -> int:
    """Return the last word below a whole multiple of p. Those past it would favour the small residues."""
    return (1 << 8 * word_bytes) // p * p - 1


def redraw_biased(words: Array, p: int, draw: Callable[[int, np.dtype[Any]], Array]) -> None:
    last = last_unbiased(p, words.itemsize)
    biased = np.flatnonzero(words > last)
    while len(biased):
        words[biased] = drawn = draw(len(biased), words.dtype)
        biased = biased[drawn > last]


def _random_words(count: int, word: np.dtype[Any]) -> Array:
    return np.frombuffer(os.urandom(count * word.itemsize), word)
