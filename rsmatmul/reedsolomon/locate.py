"""Decoding millions of words with a handful of calls to a scalar decoder.

The words share their wrong positions, so a random combination of them shows nearly all at once.
Every word is then checked on the remaining positions, and one that fails is the next to decode.
Randomness affects the time and never the answer.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from . import berlekamp_welch, gao
from .collaborative import Syndromes
from .points import Points
from .scan import Scan

# Where the collaborative decoder's condition fails, Gao's takes over.
DECODERS = {"gao": gao.decode, "berlekamp-welch": berlekamp_welch.decode, "collaborative": gao.decode}

_FOLD_WIDTH = 2048


def _errors_in(points: Points, subset: Sequence[int], word: Array, k: int, decoder: str) -> set[int] | None:
    message = DECODERS[decoder](points, subset, word, k)
    if message is None:
        return None
    field, x = points.field, points.x[list(subset)]
    codeword = np.zeros(len(subset), np.int64)
    for coefficient in message[::-1].tolist():
        codeword = field.add(field.multiply(codeword, x), coefficient)
    return set(itertools.compress(subset, codeword != word))


def _compress(field: Field, words: Mapping[int, Array]) -> dict[int, Array]:
    """A few random linear combinations of the words."""
    height = next(iter(words.values())).size // _FOLD_WIDTH
    folding = field.secret(1, height)
    folded = []
    for values in words.values():
        whole, rest = np.split(values.ravel(), [height * _FOLD_WIDTH])
        head = field.matmul(folding, whole.reshape(height, -1))[0] if height else rest[:0]
        folded.append(np.concatenate([head, rest], dtype=field.dtype, casting="unsafe"))
    return dict(zip(words, field.matmul(np.array(folded), field.secret(len(folded[0]), 4)), strict=True))


def is_consistent(points: Points, k: int, words: Mapping[int, Array]) -> bool:
    """Whether every word is a codeword."""
    subset = sorted(words)
    return len(Scan(points.field, words).failing(subset, points.parity_checks(subset, k))) == 0


def locate_shared(points: Points, k: int, words: Mapping[int, Array], decoder: str) -> frozenset[int] | None:
    """The fewest positions without which every word is a codeword, or None past the decoder's reach."""
    if decoder == "collaborative" and (found := Syndromes(points, k, words).wrong) is not None:
        return found
    trusted = sorted(words)
    whole, checks = Scan(points.field, words), points.parity_checks(trusted, k)
    if len(whole.failing(trusted, checks)) == 0:
        return frozenset()
    for scan in (Scan(points.field, _compress(points.field, words)), whole):
        while len(failing := scan.failing(trusted, checks)):
            errors = _errors_in(points, trusted, scan.gather(trusted, failing[:1])[:, 0], k, decoder)
            if errors is None or 2 * (len(words) - len(trusted) + len(errors)) > len(words) - k:
                return None
            trusted = [position for position in trusted if position not in errors]
            checks = points.parity_checks(trusted, k)
    return frozenset(words).difference(trusted)


def correct_each(
    points: Points,
    k: int,
    words: Mapping[int, Array],
    decoder: str,
    keep_going: Callable[[], bool] = lambda: True,
) -> dict[int, Array] | None:
    """Corrected copies of the positions that have errors, where each word may have its own.

    None if some word is past the decoding radius, or once `keep_going` says no.
    """
    field, subset = points.field, sorted(words)
    checks, scan = points.parity_checks(subset, k), Scan(field, words)
    corrected: dict[int, Array] = {}
    while len(indices := scan.failing(subset, checks)):
        columns = scan.gather(subset, indices)
        while len(indices):
            errors = _errors_in(points, subset, columns[:, 0], k, decoder) if keep_going() else None
            if errors is None:
                return None
            # Mend at once every word whose errors lie in the same positions.
            trusted, wrong = [position for position in subset if position not in errors], sorted(errors)
            rest = columns[np.isin(subset, trusted)]
            alike = ~field.matmul(points.parity_checks(trusted, k), rest).any(axis=0)
            mended = field.matmul(points.extrapolation(trusted[:k], wrong), rest[:k, alike])
            for position, values in zip(wrong, mended, strict=True):
                if position not in corrected:
                    corrected[position] = words[position].copy()
                corrected[position].reshape(-1)[indices[alike]] = values
            indices, columns = indices[~alike], columns[:, ~alike]
        scan.skip_tile()
    return corrected
