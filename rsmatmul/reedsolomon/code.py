"""The public Reed-Solomon code."""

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
from ..report import Report
from ..runtime import floating
from .locate import DECODERS, correct_each, is_consistent, locate_shared
from .points import Points


@dataclass(frozen=True, eq=False)
class Decoded:
    """What a decoder recovered, and the positions or workers that it found wrong."""

    value: Array
    faulty: tuple[int, ...]


class ReedSolomon:
    """The values at `points` of the polynomials of degree below `k`, mod a prime.

    Every method takes one word as a vector, or many as the columns of a matrix.

    >>> code = ReedSolomon(points=range(6), k=2, modulus=7)
    >>> word = code.encode([3, 1])
    >>> word[4] = 5
    >>> decoded = code.decode(word, erasures=[0])
    >>> decoded.value.tolist(), decoded.faulty
    ([3, 1], (4,))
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
        """The evaluation points, reduced."""
        return tuple(self._points.x.tolist())

    @property
    def k(self) -> int:
        """The number of coefficients."""
        return self._k

    @property
    def modulus(self) -> int:
        """The prime."""
        return self._points.field.p

    def __repr__(self) -> str:
        return f"ReedSolomon(points={self.points}, k={self.k}, modulus={self.modulus})"

    def encode(self, coefficients: ArrayLike) -> Array:
        """The codeword of k coefficients, lowest degree first."""
        field = self._points.field
        with floating.default_environment(subnormals=False):
            columns, shape = self._columns("coefficients", coefficients, self.k)
            codewords = field.small_matmul(field.powers(self._points.x, self.k), columns)
        return codewords.reshape(len(self._points), *shape)

    def detect(self, word: ArrayLike, erasures: Iterable[int] = ()) -> bool:
        """Whether the word, or any of the words, is no codeword."""
        with floating.default_environment(subnormals=False):
            words, _ = self._received(word, erasures)
            return len(words) > self.k and not is_consistent(self._points, self.k, words)

    def decode(self, word: ArrayLike, erasures: Iterable[int] = (), decoder: str = "gao") -> Decoded:
        """The coefficients and the wrong positions, if erasures + 2 errors <= N - k in each word."""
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
        array = as_integers(name, data)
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
