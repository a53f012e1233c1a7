"""A code's evaluation points, and the linear maps between values and coefficients.

Everything comes from the barycentric form f(x) = l(x) sum_i w_i f(x_i) / (x - x_i), where l is
the product of all (x - x_i). So set-up is at most quadratic in the number of points.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arguments import shown
from ..arrays import Array, spans
from ..caching import cached
from ..field import transform
from ..field.field import Field
from ..field.kernels import dispatch
from ..field.kernels.contract import Blocks
from ..lazy import lazy
from .polynomials import vanishing

# Decoding holds a square matrix with this side.
MAX_POINTS = 8192


def default_points(field: Field, count: int, first: int = 0) -> tuple[int, ...]:
    """Return roots of unity where the field has enough, since they decode by transform. Else count up from `first`."""
    if transform.has_roots(field.p, count):
        return tuple(transform.roots(field.p, transform.padded_length(count))[:count].tolist())
    return tuple(range(first, first + count))


def check_count(field: Field, count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(f"a code has at most {MAX_POINTS} points, not {shown(count)}")
    if count > field.p:
        raise ValueError(f"{count} distinct points do not exist mod {field.p}; use a prime of at least {count}")


class Points:
    """A code's points are distinct elements of a prime field. Subsets are given as sequences of positions."""

    def __init__(self, field: Field, values: Sequence[int]) -> None:
        check_count(field, len(values))
        seen: dict[int, int] = {}
        for value in values:
            if (point := value % field.p) in seen:
                both = f"{shown(seen[point])} and {shown(value)}"
                raise ValueError(f"points must be distinct mod {field.p}, but {both} are the same")
            seen[point] = value
        self.field = field
        self.x = np.array(list(seen), np.int64)
        self._are_roots = transform.has_roots(field.p, len(seen)) and tuple(seen) == default_points(field, len(seen))

    def __len__(self) -> int:
        return len(self.x)

    def _differences(self, targets: Sequence[int], sources: Sequence[int]) -> Array:
        """Return the matrix whose entry (s, t) is x[t] - x[s], or 1 where those are the same point."""
        return np.maximum(self.field.subtract(self.x[list(targets)], self.x[list(sources), None]), 1)

    @lazy
    def _all_weights(self) -> Array:
        everyone = range(len(self))
        products = [self.field.product(self._differences(everyone[part], everyone)) for part in spans(len(self), 64)]
        return self.field.inverse(np.concatenate(products))

    def _weights(self, subset: Sequence[int]) -> Array:
        """Return the barycentric weights of a subset, which are those of the whole set with the others divided out."""
        to_others = self._differences(subset, sorted(set(range(len(self))).difference(subset)))
        return self.field.multiply(self._all_weights[list(subset)], self.field.product(to_others))

    def extrapolation(self, subset: Sequence[int], targets: Sequence[int]) -> Array:
        """Return the matrix from a polynomial's values on `subset` to those on `targets`, which lie outside it."""
        field, differences = self.field, self._differences(targets, subset)
        ratios = field.multiply(field.inverse(differences), field.product(differences))
        return np.ascontiguousarray(field.multiply(ratios.T, self._weights(subset)))

    def parity_checks(self, subset: Sequence[int], k: int) -> Array:
        """Return rows that give zero on the values over `subset` of just the polynomials of degree below k."""
        predicted = self.field.subtract(0, self.extrapolation(subset[:k], subset[k:]))
        return np.hstack([predicted, np.eye(len(subset) - k, dtype=np.int64)])

    def interpolation(self, subset: Sequence[int]) -> Array:
        """Return the inverse Vandermonde matrix, which maps values on `subset` to coefficients."""
        return _interpolation(self, tuple(subset))

    def suits_transform(self, subset: Sequence[int], degrees: Sequence[int]) -> bool:
        """Tell whether a transform finds these coefficients faster than the matrix of `interpolation` does."""
        k = len(subset)
        if not self._are_roots or len(degrees) != k or not dispatch.current().prefers_transform(self.field.p, k):
            return False
        # Each absent root is filled in by a dense row, so the transform pays only while they are few.
        return sum(position >= k for position in subset) <= k // 8

    def interpolate(self, words: Mapping[int, Array], k: int, degrees: Sequence[int], outs: Blocks) -> None:
        """Write the coefficients of the given degrees, from the first k positions of codewords."""
        subset = sorted(words)[:k]
        values = [words[position] for position in subset]
        if self.suits_transform(subset, degrees):
            absent = sorted(set(range(k)).difference(subset))
            by_degree = [outs[i] for i in np.argsort(degrees)]
            self.field.interpolate_at_roots(values, self.extrapolation(subset, absent), np.array(subset), by_degree)
        else:
            self.field.combine(self.interpolation(subset)[list(degrees)], values, outs)


@cached
def _interpolation(points: Points, subset: tuple[int, ...]) -> Array:
    # Column i is w_i l(x) / (x - x_i); the synthetic division runs for all i at once.
    field, x, weights = points.field, points.x[list(subset)], points._weights(subset)
    matrix = np.empty((len(x), len(x)), field.dtype)
    quotients = np.zeros(len(x), np.int64)
    coefficients = vanishing(field, x).tolist()
    for degree in reversed(range(len(x))):
        quotients = field.add(field.multiply(quotients, x), coefficients[degree + 1])
        matrix[degree] = field.multiply(quotients, weights)
    matrix.flags.writeable = False
    return matrix
