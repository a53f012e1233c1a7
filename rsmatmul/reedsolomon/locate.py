"""Decode millions of words with a handful of calls to a scalar decoder.

The words share their wrong positions, so a random combination of them shows nearly all at once.
Every word is then checked on the remaining positions, and one that fails is the next to decode.
Randomness affects the time and never the answer.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..field.field import Field
from . import berlekamp_welch, gao
from .collaborative import Syndromes
from .points import Points
from .scan import Scan

# Where the collaborative decoder's condition fails, Gao's takes over.
DECODERS = {"gao": gao.decode, "berlekamp-welch": berlekamp_welch.decode, "collaborative": gao.decode}

_FOLD_WIDTH = 2048
# Combining the words takes a pass over them, so this many failing words are decoded as they are first.
_FIRST_WORDS = 3
# That pays from about so many words for each position, since decoding one costs the square of their number.
_LONG = 64


def _errors_in(points: Points, subset: Sequence[int], word: Array, k: int, decoder: str) -> set[int] | None:
    if (message := DECODERS[decoder](points, subset, word, k)) is None:
        return None
    field, x = points.field, points.x[list(subset)]
    codeword = np.zeros(len(subset), np.int64)
    for coefficient in message[::-1].tolist():
        codeword = field.add(field.multiply(codeword, x), coefficient)
    return set(itertools.compress(subset, codeword != word))


def _compress(field: Field, words: Mapping[int, Array]) -> dict[int, Array]:
    """Return a few random linear combinations of the words."""
    height = next(iter(words.values())).size // _FOLD_WIDTH
    folding = field.random(1, height)
    folded = np.array([_folded(field, values.ravel(), folding) for values in words.values()])
    combinations = field.matmul(folded, field.random(folded.shape[1], 4))
    return dict(zip(words, combinations, strict=True))


def _folded(field: Field, values: Array, folding: Array) -> Array:
    """Sum the first values, as rows of `_FOLD_WIDTH`, with the weights `folding`, and append the rest as they are."""
    height = folding.shape[1]
    rows, rest = np.split(values, [height * _FOLD_WIDTH])
    summed = field.matmul(folding, rows.reshape(height, -1))[0] if height else rest[:0]
    return np.concatenate([summed, rest], dtype=field.dtype, casting="unsafe")


def is_consistent(points: Points, k: int, words: Mapping[int, Array]) -> bool:
    subset = sorted(words)
    return len(Scan(points.field, words).failing(subset, points.parity_checks(subset, k))) == 0


def locate_shared(points: Points, k: int, words: Mapping[int, Array], decoder: str) -> frozenset[int] | None:
    """Return the fewest positions without which every word is a codeword, or None past the decoding radius."""
    if decoder == "collaborative" and (found := Syndromes(points, k, words).wrong) is not None:
        return None if _has_nearer_codewords(points, k, words, found) else found
    if len(words) <= k:
        return frozenset()
    trusted = sorted(words)
    checks = points.parity_checks(trusted, k)
    for scan, most_words in _scans(points.field, words):
        for _ in range(most_words):
            if not len(failing := scan.failing(trusted, checks)):
                break
            if (errors := _errors_in(points, trusted, scan.gather(trusted, failing[:1])[:, 0], k, decoder)) is None:
                return None
            trusted = [position for position in trusted if position not in errors]
            if 2 * (len(words) - len(trusted)) > len(words) - k:
                return None
            checks = points.parity_checks(trusted, k)
    return frozenset(words).difference(trusted)


def _scans(field: Field, words: Mapping[int, Array]) -> Iterator[tuple[Scan, int]]:
    """Yield where to look for failing words, and for how many at most. Each of those costs the words a position."""
    whole = Scan(field, words)
    is_long = next(iter(words.values())).size >= _LONG * len(words)
    yield whole, _FIRST_WORDS if is_long else 0
    if not whole.is_finished:
        yield Scan(field, _compress(field, words)), len(words)
        yield whole, len(words)


def _has_nearer_codewords(points: Points, k: int, words: Mapping[int, Array], wrong: frozenset[int]) -> bool:
    """Tell whether every word is within the radius of a codeword other than what dropping `wrong` would give.

    Past the radius, errors in different positions of different words can look just like errors
    that all the words share. The nearest codewords then come first.
    """
    if 2 * len(wrong) <= len(words) - k:
        return False
    corrected = correct_each(points, k, words, "gao")
    return corrected is not None and not wrong.issuperset(corrected)


def correct_each(
    points: Points, k: int, words: Mapping[int, Array], decoder: str, may_continue: Callable[[], bool] = lambda: True
) -> dict[int, Array] | None:
    """Return corrected copies of the positions that have errors, where each word may have its own errors.

    The result is None if some word is past the decoding radius, or once `may_continue` returns False.
    """
    field, subset = points.field, sorted(words)
    checks, scan = points.parity_checks(subset, k), Scan(field, words)
    corrected: dict[int, Array] = {}
    while len(indices := scan.failing(subset, checks)):
        columns = scan.gather(subset, indices)
        while len(indices):
            if not may_continue() or (errors := _errors_in(points, subset, columns[:, 0], k, decoder)) is None:
                return None
            # Correct at once every word whose errors lie in the same positions.
            trusted, wrong = [position for position in subset if position not in errors], sorted(errors)
            rest = columns[np.isin(subset, trusted)]
            alike = ~field.matmul(points.parity_checks(trusted, k), rest).any(axis=0)
            repaired = field.matmul(points.extrapolation(trusted[:k], wrong), rest[:k, alike])
            for position, values in zip(wrong, repaired, strict=True):
                if position not in corrected:
                    corrected[position] = words[position].copy()
                corrected[position].reshape(-1)[indices[alike]] = values
            indices, columns = indices[~alike], columns[:, ~alike]
        scan.skip_batch()
    return corrected
