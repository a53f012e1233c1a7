from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import check_choice, shown, whole_number
from ..arrays import Array
from ..errors import CorruptionDetected, NotEnoughResults
from ..field.field import prime_field
from ..lazy import lazy
from ..operands.validation import as_integers
from ..reedsolomon.locate import DECODERS, correct_each, is_consistent, locate_shared
from ..reedsolomon.points import Points
from ..reedsolomon.polynomials import vanishing
from ..report import Report
from ..runtime import floating

Errors = TypeVar("Errors")


@dataclass(frozen=True, eq=False)
class Decoded(Generic[Errors]):
    """A decoder has recovered this `value`, and found the positions or workers in `faulty` to be wrong."""

    value: Array
    faulty: tuple[int, ...]
    _points: Points = field(repr=False)
    _find_errors: Callable[[], Errors] = field(repr=False)

    @lazy
    def errors(self) -> Errors:
        """Return what was received less what should have been, mod p, by position or by worker."""
        with floating.default_environment(subnormals=False):
            return self._find_errors()

    @lazy
    def locator(self) -> Array:
        """Return the monic polynomial whose roots are the points of `faulty`, lowest degree first."""
        with floating.default_environment(subnormals=False):
            return vanishing(self._points.field, self._points.x[list(self.faulty)])

    def __reduce__(self) -> tuple[Any, ...]:
        # A job, which has locks, cannot be pickled.
        return Decoded, (self.value, self.faulty, self._points, partial(copy, self.errors))


class ReedSolomon:
    """A Reed-Solomon code has the values at `points` of the polynomials of degree below `k`, mod a prime.

    Every method takes one word as a vector, or many as the columns of a matrix.

    Args:
        points: At most 8192 integers that are distinct mod the prime.
        k: The number of coefficients.
        modulus: A prime below 2^63.

    Raises:
        ValueError: The modulus is no prime, or the points are too few, too many or not distinct.

    Examples:
        >>> rs.ReedSolomon(points=range(4), k=2, modulus=7)
        ReedSolomon(points=(0, 1, 2, 3), k=2, modulus=7)
    """

    def __init__(self, points: Iterable[int], k: int, modulus: int) -> None:
        values = [whole_number("a point", point) for point in points]
        with floating.default_environment(subnormals=False):
            self._points = Points(prime_field(modulus), values)
        self.points: tuple[int, ...] = tuple(self._points.x.tolist())
        self.k, self.modulus = whole_number("k", k, least=1), self._points.field.p
        if self.k > len(self._points):
            raise ValueError(f"k = {shown(k)} coefficients need at least as many points, not {len(self._points)}")

    @property
    def generator_matrix(self) -> Array:
        """Return the k x N matrix whose row i has the points to the power i. Its rows span the codewords."""
        with floating.default_environment(subnormals=False):
            return self._points.field.powers(self._points.x, self.k).T

    @property
    def parity_check_matrix(self) -> Array:
        """Return the (N - k) x N matrix whose row i takes from symbol k + i what the first k symbols predict."""
        with floating.default_environment(subnormals=False):
            return self._points.parity_checks(range(len(self._points)), self.k)

    def __repr__(self) -> str:
        return f"ReedSolomon(points={self.points}, k={self.k}, modulus={self.modulus})"

    def encode(self, coefficients: ArrayLike) -> Array:
        """Evaluate a polynomial at the code's points.

        Args:
            coefficients: The k coefficients, lowest degree first.

        Returns:
            The codeword, as int64.

        Raises:
            ValueError, TypeError: The coefficients are not k integers.

        Examples:
            >>> rs.ReedSolomon(range(4), 2, 7).encode([3, 2]).tolist()
            [3, 5, 0, 2]
        """
        return self._times(self.generator_matrix.T, "coefficients", coefficients)

    def syndrome(self, word: ArrayLike) -> Array:
        """Compute `parity_check_matrix @ word` mod p, which depends on the errors alone.

        Args:
            word: An integer for each point.

        Returns:
            N - k residues for each word, as int64. They are all 0 only for a codeword.

        Raises:
            ValueError, TypeError: The word does not have an integer for each point.

        Examples:
            >>> rs.ReedSolomon(range(4), 2, 7).syndrome([3, 5, 1, 2]).tolist()
            [1, 0]
        """
        return self._times(self.parity_check_matrix, "word", word)

    def detect(self, word: ArrayLike, erasures: Iterable[int] = ()) -> bool:
        """Tell whether a word has errors.

        Args:
            word: An integer for each point.
            erasures: The positions to leave out.

        Returns:
            True if the word, or any of the words, is no codeword.

        Raises:
            ValueError, TypeError: The word does not have an integer for each point, or an erasure is no position.

        Examples:
            >>> rs.ReedSolomon(range(4), 2, 7).detect([3, 5, 1, 2])
            True
        """
        with floating.default_environment(subnormals=False):
            words, _ = self._received(word, erasures)
            return len(words) > self.k and not is_consistent(self._points, self.k, words)

    def decode(self, word: ArrayLike, erasures: Iterable[int] = (), decoder: str = "gao") -> Decoded[Array]:
        """Correct a word that has s erasures and t errors, with s + 2t at most N - k.

        Args:
            word: An integer for each point.
            erasures: The positions to leave out.
            decoder: "gao", "berlekamp-welch" or "collaborative".

        Returns:
            An object with the coefficients as its `value`, the wrong positions as `faulty`, their `locator`, and the
            `errors` in the word's shape, which are 0 at erasures.

        Raises:
            NotEnoughResults: Fewer than k positions are left.
            CorruptionDetected: A word has more errors than can be corrected.
            ValueError, TypeError: The word, an erasure or the decoder is not valid.

        Examples:
            >>> decoded = rs.ReedSolomon(range(4), 2, 7).decode([3, 5, 1, 2])
            >>> decoded.value.tolist(), decoded.faulty, decoded.errors.tolist(), decoded.locator.tolist()
            ([3, 2], (2,), [0, 0, 1, 0], [5, 1])
        """
        check_choice("decoder", decoder, DECODERS)
        with floating.default_environment(subnormals=False):
            received, shape = self._received(word, erasures)
            wrong, words = self._corrected(received, decoder)
            errors = partial(self._errors, received, words, shape)
            return Decoded(self._coefficients(words, shape), tuple(sorted(wrong)), self._points, errors)

    def _corrected(self, words: dict[int, Array], decoder: str) -> tuple[Iterable[int], dict[int, Array]]:
        """Return the wrong positions, and the symbols of the codewords at k positions or more."""
        if len(words) < self.k:
            message = f"decoding needs {self.k} symbols, but {len(words)} are not erased"
            raise NotEnoughResults(message, self._report(words))
        if (wrong := locate_shared(self._points, self.k, words, decoder)) is not None:
            return wrong, {position: values for position, values in words.items() if position not in wrong}
        if (corrected := correct_each(self._points, self.k, words, decoder)) is not None:
            return corrected, words | corrected
        why = f"a word has more than the {(len(words) - self.k) // 2} errors that {len(words)} symbols can correct"
        advice = "erase the positions known to be bad, or use more points"
        raise CorruptionDetected(f"{why} with k = {self.k}; {advice}", self._report(words))

    def _coefficients(self, words: dict[int, Array], shape: tuple[int, ...]) -> Array:
        value = np.empty((self.k, *next(iter(words.values())).shape), np.int64)
        self._points.interpolate(words, self.k, range(self.k), value)
        return value.reshape(self.k, *shape)

    def _errors(self, received: dict[int, Array], corrected: dict[int, Array], shape: tuple[int, ...]) -> Array:
        # The caller may have changed `value` by now.
        codeword = self.encode(self._coefficients(corrected, shape))
        word = codeword.copy()
        for position, values in received.items():
            word[position] = values.reshape(shape)
        return self._points.field.subtract(word, codeword)

    def _times(self, matrix: Array, name: str, data: ArrayLike) -> Array:
        with floating.default_environment(subnormals=False):
            columns, shape = self._columns(name, data, matrix.shape[1])
            return self._points.field.small_matmul(matrix, columns).reshape(len(matrix), *shape)

    def _columns(self, name: str, data: ArrayLike, length: int) -> tuple[Array, tuple[int, ...]]:
        array = as_integers(name, data, self.modulus)
        if array.ndim not in (1, 2) or len(array) != length:
            raise ValueError(f"{name} must have shape ({length},) or ({length}, words), not {array.shape}")
        columns = array[:, None] if array.ndim == 1 else array
        # This reads each entry once, so no later step can see it change.
        return self._points.field.reduce(columns), array.shape[1:]

    def _received(self, word: ArrayLike, erasures: Iterable[int]) -> tuple[dict[int, Array], tuple[int, ...]]:
        erased = {whole_number("an erasure", position, least=0) for position in erasures}
        if erased and max(erased) >= len(self._points):
            raise ValueError(f"an erasure must be a position below {len(self._points)}, not {shown(max(erased))}")
        columns, shape = self._columns("word", word, len(self._points))
        return {i: row[None] for i, row in enumerate(columns) if i not in erased}, shape

    def _report(self, words: dict[int, Array]) -> Report:
        erased = tuple(i for i in range(len(self._points)) if i not in words)
        return Report(tuple(words), (), erased, False, self.k, dict.fromkeys(erased, "erased"), moduli=(self.modulus,))
