"""Choose the primes to work over.

Narrow primes need more lanes, but the kernels make each far cheaper. So each family of primes is
priced for the job at hand, and the cheapest wins. The result does not depend on the choice.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..caching import cached
from ..codes.convolution import FIELD_MARGIN
from ..codes.operation import Operation
from ..codes.schemes.base import Scheme
from ..field import transform
from ..field.elementwise import MODULUS_LIMIT, narrowest
from ..field.kernels import costs, dispatch
from ..field.kernels.conversion.basis import MARGIN_BITS
from ..field.primes import is_prime, odd_primes

# A family is the primes below one of these ceilings, just past which some kernel needs more work. Just under 2^22.5,
# float64 holds the sum of 1024 products of centred residues.
_CEILINGS = (1 << 8, 1 << 11, 1 << 12, 1 << 16, 1 << 21, 5_931_000, 1 << 31, 1 << 42, transform.PRIME_LIMIT)

# These are rough costs in nanoseconds. Only their ratios matter.
_FLOAT64_MULTIPLY_ADD = 0.04
_PER_BYTE = 0.6  # A byte is reduced, encoded, checked and decoded.
_PER_SENT_BYTE = 1.1  # A byte also crosses a link of 10 Gbit/s.
_PER_PRIME = 2_000  # Each prime takes some calls, which the matrices of a stack share.
# A thinner product, with its check, takes about as long as one of this width.
_THINNEST = 16


class PrimeSelector(NamedTuple):
    scheme: Scheme
    operation: Operation
    #: Leading bits are allowed only for a caller that can compute undecided entries.
    allows_leading_bits: bool = False
    #: The families that begin with these primes are tried first, since a stored operand has its residues mod them.
    preferred: tuple[int, ...] = ()
    #: While an operand is stored, the primes are chosen for most b that may follow. Their floats span so many bits.
    usual_bits: int = 0
    #: Remote workers multiply side by side, while the master handles the bytes of all of them in turn.
    is_remote: bool = False
    #: Workers have named these kernels, perhaps falsely. An empty name, or none at all, stands for the master's.
    kernels: tuple[str, ...] = ()
    stack: int = 1

    def allows(self, p: int, points: int) -> bool:
        """Tell whether the job can run over GF(p) itself, with `points` lanes for each prime."""
        if p >= MODULUS_LIMIT or p < max(self.scheme.point_count, points) or not is_prime(p):
            return False
        length = math.prod(self.operation.result_block)
        return self.operation.is_matrix_product or (transform.can_convolve(p, length) and p > FIELD_MARGIN * length)

    def primes(self, bits: float, points: int) -> tuple[int, ...]:
        """Return the cheapest primes for integers of at most 2^bits in size, with `points` lanes for each."""
        # Rounding up lets calls on like data share one search.
        needed = math.ceil(8 * (max(bits, 0) + MARGIN_BITS)) / 8
        if primes := _selected(self, dispatch.current().name, needed, points):
            return primes
        raise ValueError(f"a result of {math.ceil(needed)} bits is too large for vectors this long; split them")

    def family(self, first: int, points: int) -> Iterator[int]:
        return odd_primes(first + 1, *self._least_and_step(points))

    def _least_and_step(self, points: int) -> tuple[int, int]:
        """Return a bound below the primes that will do, and what divides each of them less 1."""
        if not self.operation.is_matrix_product:
            step = max(transform.padded_length(math.prod(self.operation.result_block)), 1 << 20)
            return FIELD_MARGIN * step, step
        # Many workers decode far faster at roots of unity.
        step = max(transform.padded_length(self.scheme.point_count), 2) if self.scheme.min_results >= 256 else 2
        return max(self.scheme.point_count, points, 3), step

    def cost(self, primes: tuple[int, ...]) -> float:
        """Estimate a task's nanoseconds. The slowest of the workers that the job needs decides."""
        scheme, (height, inner), width = self.scheme, self.operation.left.block, self.operation.right.block[1]
        lines, needed, in_turn = float(height + width), scheme.min_results, float(scheme.workers)
        if scheme.dealt_to:
            # A worker gets a side that is not split once for all its tasks. The fastest is dealt the most, and
            # computes while the master sends.
            whole = height * (scheme.m * scheme.inner == 1) + width * (scheme.n * scheme.inner == 1)
            lines, needed, in_turn = lines - whole * (1 - scheme.workers / needed), 1, max(in_turn / 2, 1)
        if self.usual_bits and width >= _THINNEST:  # A stored share is only read, which is little beside its product.
            lines = float(width)
        per_byte = _PER_SENT_BYTE * in_turn if self.is_remote else _PER_BYTE
        kernels = self.kernels if self.operation.is_matrix_product else ()  # A convolution is no product of planes.
        stack = self.stack if width > _THINNEST else 1  # Thinner matrices fill no vectors, and gain from fewer primes.
        own, p = dispatch.current(), primes[0]
        names = [name or own.name for name in kernels] or [own.name]
        by_name = {name: costs.product_cost(name, p) for name in set(names)}
        product_cost = sorted(by_name[name] for name in names)[:needed][-1]
        multiplying = inner * max(height, width) * max(min(height, width), _THINNEST) * product_cost
        handled_bytes = (lines * inner + 2 * height * width) * narrowest(p).itemsize
        handling = handled_bytes * (per_byte + (own.cost_of_a_byte(p) - 1) * _PER_BYTE)
        return len(primes) * (multiplying * _FLOAT64_MULTIPLY_ADD + handling + _PER_PRIME / stack)

    def masters_cost(self, float64_products: float) -> float:
        """Estimate the master's time for so many float64 products of a whole job's size, in the unit of `cost`."""
        tasks_in_turn = 1 if self.is_remote else self.scheme.min_results
        multiply_adds = math.prod(self.operation.left.whole) * self.operation.right.whole[1]
        return float64_products * multiply_adds * _FLOAT64_MULTIPLY_ADD / tasks_in_turn


@cached
def _selected(selector: PrimeSelector, kernel: str, bits: float, points: int) -> tuple[int, ...]:
    """The master's `kernel` is only a part of the cache's key."""
    least, step = selector._least_and_step(points)
    for first in selector.preferred:
        if primes := _first_primes(first + 1, least, step, bits):
            return primes
    # For a convolution only the widest family will do, and for so many bits no other is worth listing.
    ceilings = _CEILINGS if selector.operation.is_matrix_product and bits <= 1 << 14 else _CEILINGS[-1:]
    choices = [primes for ceiling in ceilings if (primes := _first_primes(ceiling, least, step, bits))]

    def price(primes: tuple[int, ...]) -> float:
        # Each later b takes only the stored primes that it needs, so the bits that these have to spare count too.
        return selector.cost(primes) / (sum(map(math.log2, primes)) if selector.usual_bits else 1)

    return min(choices, key=price, default=())


@cached
def _first_primes(ceiling: int, least: int, step: int, bits: float) -> tuple[int, ...]:
    """Return the first primes of a family whose product reaches 2^bits, or none if the family runs out."""
    primes, product = [], 1
    for p in odd_primes(ceiling, least, step):
        primes.append(p)
        product *= p
        if math.log2(product) >= bits:
            return tuple(primes)
    return ()
