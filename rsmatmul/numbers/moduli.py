"""Which primes to work over.

Narrow primes need more lanes, but the kernels make each far cheaper. So each family of primes is
priced for the job at hand, and the cheapest wins. The result does not depend on the choice.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..codes.convolution import FIELD_MARGIN
from ..codes.operation import Operation
from ..codes.schemes.base import Scheme
from ..field import transform
from ..field.elementwise import MODULUS_LIMIT, narrowest
from ..field.kernels import dispatch
from ..field.primes import is_prime, odd_primes
from .embedding import Embedding
from .remainders import range_needed

# Families are the primes below these: the widths just past which some kernel needs more work.
_CEILINGS = (1 << 8, 1 << 11, 1 << 16, 1 << 21, 1 << 31, 1 << 42, transform.PRIME_LIMIT)

# Rough costs in nanoseconds. Only their ratios matter.
_FLOAT64_MULTIPLY_ADD = 0.04
_PER_BYTE = 0.6  # reducing, encoding, checking and decoding it
_PER_LANE_AND_WORKER = 70_000  # the calls


@dataclass(frozen=True)
class Demands:
    """What a job asks of its primes."""

    scheme: Scheme
    operation: Operation
    embedding: Embedding

    @property
    def _least(self) -> int:
        return max(self.scheme.point_count, self.embedding.point_count, 3)

    @property
    def _result_entries(self) -> int:
        return math.prod(self.operation.result_shape(self.operation.left.block, self.operation.right.block))

    def moduli(self, stored: tuple[int, ...] = (), to_store: bool = False) -> tuple[int, ...]:
        """The primes for this product, or with `to_store` for the products that are likely to follow."""
        embedding = self.embedding
        if embedding.modulus is not None and self._allows(embedding.modulus):
            return (embedding.modulus,)
        terms = self.operation.left.whole[1]
        return self._cheapest(
            range_needed(embedding.bound_for_any_right(terms) if to_store else embedding.bound), stored
        )

    def _allows(self, p: int) -> bool:
        """Whether the job can run over GF(p) itself."""
        if p >= MODULUS_LIMIT or p < max(self.scheme.point_count, self.embedding.point_count) or not is_prime(p):
            return False
        length = self._result_entries
        return not self.operation.overlapping or (transform.can_convolve(p, length) and p > FIELD_MARGIN * length)

    def _cheapest(self, needed: int, stored: tuple[int, ...]) -> tuple[int, ...]:
        """Primes whose product is at least `needed`. Those that the workers have shares for come first."""
        if self.operation.overlapping:
            step = max(transform.padded_length(self._result_entries), 1 << 20)
            families = [odd_primes(transform.PRIME_LIMIT, FIELD_MARGIN * step, step)]
        else:
            # Many workers decode far faster at roots of unity.
            step = transform.padded_length(self.scheme.point_count) if self.scheme.fewest >= 256 else 2
            families = [odd_primes(ceiling, self._least, max(step, 2)) for ceiling in _CEILINGS]
            if stored and (more := _enough(odd_primes(stored[0] + 1, self._least, max(step, 2)), needed)):
                return more
            if needed.bit_length() > 1 << 14:  # only the widest family has enough primes, or is worth listing
                families = families[-1:]
        choices = [primes for family in families if (primes := _enough(family, needed))]
        if not choices:
            raise ValueError(f"a result of {needed.bit_length()} bits is too large for vectors this long; split them")
        return min(choices, key=self._cost)

    def _cost(self, primes: tuple[int, ...]) -> float:
        (height, inner), (_, width) = self.operation.left.block, self.operation.right.block
        entries = height * inner + inner * width + 2 * height * width
        product = height * inner * width * dispatch.current().cost(primes[0]) * _FLOAT64_MULTIPLY_ADD
        return len(primes) * (product + entries * narrowest(primes[0]).itemsize * _PER_BYTE + _PER_LANE_AND_WORKER)


def _enough(family: Iterable[int], needed: int) -> tuple[int, ...]:
    """The first primes of a family that reach `needed`, or none if it runs out."""
    primes, product = [], 1
    for p in family:
        primes.append(p)
        product *= p
        if product >= needed:
            return tuple(primes)
    return ()
