"""Draw many exactly uniform residues from AES-256 in counter mode.

The operating system's own generator is over ten times slower, and cannot give the same residues a second time.
"""

import os
from typing import Any

import numpy as np

from ..arrays import Array, spans
from .entropy import last_unbiased, redraw_biased

# The words are drawn in pieces that stay in cache. The size decides which residues a key gives, so no budget moves it.
_PIECE_BYTES = 1 << 17
_ZEROS = memoryview(bytes(_PIECE_BYTES))
# A word is wide enough if it is rejected at most this often.
_MOST_REJECTED = 1 / 64


def new_key() -> bytes:
    """Draw a key from the operating system. No state is kept here, so a fork's keys are its own."""
    return os.urandom(32)


def scratch_bytes(entries: int) -> int:
    # A piece's words are held beside the last piece's, or beside their quotients and those times p.
    return 3 * min(8 * entries, _PIECE_BYTES)


class Keystream:
    """A keystream gives the same residues for the same key, number and calls. Other numbers give independent ones."""

    def __init__(self, key: bytes, number: int) -> None:
        # Importing the library takes longer than many a product, so calls without a secret do not.
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        # Each number has 2^64 blocks of the counter to itself.
        first_counter = (number << 64).to_bytes(16, "big")
        self._encryptor = Cipher(algorithms.AES256(key), modes.CTR(first_counter)).encryptor()

    def fill(self, out: Array, p: int) -> None:
        word = _word_type(p)
        is_in_place, needs_reducing = out.dtype == word, last_unbiased(p, word.itemsize) >= p
        for piece in spans(len(out), _PIECE_BYTES // word.itemsize):
            words = self._draw_into(out[piece] if is_in_place else np.empty(piece.stop - piece.start, word))
            redraw_biased(words, p, lambda count, word: self._draw_into(np.empty(count, word)))
            if needs_reducing:
                words -= words // p * p  # NumPy vectorises // by a constant in the words' own width, but not %.
            if not is_in_place:
                out[piece] = words

    def _draw_into(self, words: Array) -> Array:
        self._encryptor.update_into(_ZEROS[: words.nbytes], words.view(np.uint8).data)
        return words


def _word_type(p: int) -> np.dtype[Any]:
    sizes = (size for size in (1, 2, 4) if last_unbiased(p, size) + 1 >= (1 - _MOST_REJECTED) * 256**size)
    return np.dtype(f"u{next(sizes, 8)}")
