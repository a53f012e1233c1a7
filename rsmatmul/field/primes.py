"""Find primes below 2^64, without the second that importing galois or SymPy takes."""

import itertools
from collections.abc import Iterator
from functools import lru_cache

# Miller-Rabin with the first twelve primes as bases makes no mistake below 2^64.
_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


@lru_cache(maxsize=1 << 14)
def is_prime(n: int) -> bool:
    """Tell whether a number below 2^64 is prime."""
    if n < 2 or any(n % base == 0 for base in _BASES):
        return n in _BASES
    twos = ((n - 1) & (1 - n)).bit_length() - 1  # 2 divides n - 1 this many times.
    for base in _BASES:
        powers = list(itertools.accumulate(range(1, twos), lambda x, _: x * x % n, initial=pow(base, n >> twos, n)))
        if powers[0] != 1 and n - 1 not in powers:
            return False
    return True


def odd_primes(below: int, at_least: int = 3, step: int = 2) -> Iterator[int]:
    """Yield the primes in [at_least, below) that are 1 modulo the even `step`, largest first."""
    return filter(is_prime, range((below - 2) // step * step + 1, at_least - 1, -step))


def root_of_unity(p: int, order: int) -> int:
    """Return a root whose order is a power of two. All come from one non-square, so each is the next one squared."""
    if order == 1:
        return 1
    non_square = next(g for g in range(2, p) if pow(g, (p - 1) // 2, p) == p - 1)
    return pow(non_square, (p - 1) // order, p)
