from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import check_choice, shown, whole_number
from ..arrays import Array
from ..errors import CorruptionDetected, NotEnoughResults
from ..field.field import prime_field
from ..operands.validation import as_integers
from ..reedsolomon.locate import DECODERS, correct_each, is_consistent, locate_shared
from ..reedsolomon.points import Points
from ..report import Report
from ..runtime import floating


@dataclass(frozen=True, eq=False)
class Decoded:
    """A decoder has recovered this `value`, and found the positions or workers in `faulty` to be wrong."""

    value: Array
    faulty: tuple[int, ...]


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
        self._k = whole_number("k", k, least=1)
        if self._k > len(self._points):
            raise ValueError(f"k = {shown(k)} coefficients need at least as many points, not {len(self._points)}")

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(self._points.x.tolist())

    @property
    def k(self) -> int:
        """Return the number of coefficients."""
        return self._k

    @property
    def modulus(self) -> int:
        return self._points.field.p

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
        field = self._points.field
        with floating.default_environment(subnormals=False):
            columns, shape = self._columns("coefficients", coefficients, self.k)
            codewords = field.small_matmul(field.powers(self._points.x, self.k), columns)
        return codewords.reshape(len(self._points), *shape)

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

    def decode(self, word: ArrayLike, erasures: Iterable[int] = (), decoder: str = "gao") -> Decoded:
        """Correct a word that has s erasures and t errors, with s + 2t at most N - k.

        Args:
            word: An integer for each point.
            erasures: The positions to leave out.
            decoder: "gao", "berlekamp-welch" or "collaborative".

        Returns:
            An object whose `value` is the coefficients, and whose `faulty` has the wrong positions.

        Raises:
            NotEnoughResults: Fewer than k positions are left.
            CorruptionDetected: A word has more errors than can be corrected.
            ValueError, TypeError: The word, an erasure or the decoder is not valid.

        Examples:
            >>> decoded = rs.ReedSolomon(range(4), 2, 7).decode([3, 5, 1, 2])
            >>> decoded.value.tolist(), decoded.faulty
            ([3, 2], (2,))
        """
        check_choice("decoder", decoder, DECODERS)
        with floating.default_environment(subnormals=False):
            words, shape = self._received(word, erasures)
            return self._decode(words, shape, decoder)

    def _decode(self, words: dict[int, Array], shape: tuple[int, ...], decoder: str) -> Decoded:
        if len(words) < self.k:
            raise NotEnoughResults(
                f"decoding needs {self.k} symbols, but {len(words)} are not erased", self._report(words)
            )
        wrong = locate_shared(self._points, self.k, words, decoder)
        if wrong is not None:
            words = {position: values for position, values in words.items() if position not in wrong}
        elif (corrected := correct_each(self._points, self.k, words, decoder)) is not None:
            wrong, words = frozenset(corrected), words | corrected
        else:
            raise CorruptionDetected(
                f"a word has more than the {(len(words) - self.k) // 2} errors that {len(words)} symbols can "
                f"correct with k = {self.k}; erase the positions known to be bad, or use more points",
                self._report(words),
            )
        value = np.empty((self.k, *next(iter(words.values())).shape), np.int64)
        self._points.interpolate(words, self.k, range(self.k), value)
        return Decoded(value.reshape(self.k, *shape), tuple(sorted(wrong)))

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
