"""Make the tables for the Chinese remainder theorem.

With M the product of the primes, x = sum_i r_i E_i (mod M), where E_i is 1 mod the i-th prime and 0
mod the others. Each r_i is cut into 16-bit digits d_j, so that x = sum_j d_j U_j - q M with
0 <= U_j < M. The sum is taken for each 32-bit limb of the U_j, and q is the integer nearest to
sum_j d_j U_j / M, which float64 estimates.
"""

import math
from collections.abc import Sequence

import numpy as np

from ....arrays import Array
from ....caching import cached
from ....lazy import lazy

DIGIT_BITS = 16
# With so many digits, the sum for q is below 2^28, and its 2^13 roundings move it by less than 2^-12.
MOST_DIGITS = 1 << 12
# So M must exceed 2 |x| (1 + 2^-11), which this many bits more than x has do.
MARGIN_BITS = 1.001

# The C loops take so many columns of a table at a time, so zeros pad it to a multiple.
_TABLE_STEP = 3


class Basis:
    """A basis of primes recovers the integers that `MARGIN_BITS` keeps clear of M / 2."""

    def __init__(self, primes: tuple[int, ...]) -> None:
        self.primes = primes
        self.range = math.prod(primes)
        self.digits_per_prime = -(-(max(primes) - 1).bit_length() // DIGIT_BITS)
        self.digits = len(primes) * self.digits_per_prime
        #: This many limbs hold x in two's complement, since 2 |x| < M.
        self.limbs = -(-self.range.bit_length() // 32)

    def idempotent(self, p: int) -> int:
        """Return the integer that is 1 mod the prime p, and 0 mod the others."""
        rest = self.range // p
        return rest * pow(rest, -1, p)

    @lazy
    def _units(self) -> list[int]:
        shifts = range(0, DIGIT_BITS * self.digits_per_prime, DIGIT_BITS)
        return [(unit << shift) % self.range for unit in map(self.idempotent, self.primes) for shift in shifts]

    @lazy
    def table(self) -> Array:
        """Return rows with U_j / M and the limbs of U_j, and a last with 0 and those of -M, mod 2^(32 limbs)."""
        return self._table(1 << 32 * self.limbs, self.limbs)

    @cached
    def table_modulo(self, modulus: int) -> Array:
        """Return a table laid out like `table`, with each integer reduced mod `modulus` and held in two limbs."""
        return self._table(modulus, 2)

    def _table(self, modulus: int, limbs: int) -> Array:
        numbers = [number % modulus for number in [*self._units, -self.range]]
        table = np.zeros((self.digits + 1, (limbs // _TABLE_STEP + 1) * _TABLE_STEP))
        table[:-1, 0] = [unit / self.range for unit in self._units]
        table[:, 1 : 1 + limbs] = as_limbs(numbers, limbs)
        return table


def as_limbs(numbers: Sequence[int], count: int) -> Array:
    raw = b"".join(number.to_bytes(4 * count, "little") for number in numbers)
    return np.frombuffer(raw, "<u4").reshape(-1, count)


@cached
def _small_basis(primes: tuple[int, ...]) -> Basis:
    basis = Basis(primes)
    _ = basis.table  # It is the largest part, and the cache must count it.
    return basis


def basis_of(primes: tuple[int, ...]) -> Basis:
    """Return the basis of some primes. Small ones are cached for later calls."""
    return _small_basis(primes) if len(primes) <= 64 else Basis(primes)
