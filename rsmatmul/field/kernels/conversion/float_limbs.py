"""Convert by way of limbs that are held in float64, so that BLAS does most of the work.

It serves `numpy_converter` where the integers fit the range of a float64 and the primes leave room for a limb. That is
so for nearly all data, and it is several times as fast as arithmetic in int64.
"""

import numpy as np

from ....arrays import Array
from ....caching import cached
from ....float_formats import FloatFormat
from ....runtime.blas_threads import serial_product
from ...elementwise import as_signed
from .basis import Basis

_MOST_BITS = 960
_PRIME_LIMIT = 1 << 31
_SMALLEST_NORMAL = 2.0**-1022


def _can_convert(primes: tuple[int, ...], bits: int) -> bool:
    return bits <= _MOST_BITS and max(primes) < _PRIME_LIMIT


# ---- From numbers to residues ----


def _nearest_integers(values: Array, exponents: Array) -> Array:
    """Overwrite float64 values with the integers nearest to values / 2^exponents."""
    # One factor might not fit a float64. Both move the same way, so the first underflows only on the way to zero.
    up = np.clip(-exponents, -2044, 2044)
    values *= np.ldexp(1.0, up // 2)
    values *= np.ldexp(1.0, up - up // 2)
    return np.rint(values, out=values)


class Splitter:
    """A splitter finds the residues of whole floats of at most 2^bits in size.

    With n limbs of at most 2^w in size and weights below p, a sum is at most n 2^w p in size. Adding that multiple of p
    makes it positive, and it is then below 2^51 if n 2^w p < 2^50. The reciprocal of p is raised by one step, so the
    quotient never falls short. It overshoots by less than 2^-51 of its size, and so by less than 1 / p.
    """

    def __init__(self, primes: tuple[int, ...], bits: int) -> None:
        room = 50 - max(primes).bit_length()
        self._limit = 2.0**bits
        self._limbs = next(n for n in range(1, _MOST_BITS) if n * (room - (n - 1).bit_length()) >= bits)
        self._limb_bits = -(-bits // self._limbs)
        self._primes = np.array(primes, np.float64)[:, None]
        self._reciprocals = np.nextafter(1 / self._primes, 1)
        weights = [[pow(2, self._limb_bits * limb, p) for limb in range(self._limbs)] for p in primes]
        self._weights = np.hstack([weights, self._primes * (self._limbs << self._limb_bits)])
        #: `write_residues` takes this many bytes for each entry.
        self.entry_bytes = 8 * (self._limbs + 3 + 2 * len(primes))

    def write_residues(self, values: Array, exponents: Array | None, out: Array) -> None:
        """Write the residues of the integers nearest to values / 2^exponents. The values may be overwritten."""
        integers = values.astype(np.float64, copy=False) if exponents is None else _nearest_integers(values, exponents)
        limbs = np.empty((self._limbs + 1, integers.size))
        rest = limbs[0]
        # A value that changed since it was measured may be larger, or NaN. It must still give some residue.
        np.fmin(integers.ravel(), self._limit, out=rest)
        np.fmax(rest, -self._limit, out=rest)
        for limb in range(self._limbs - 1, 0, -1):
            weight = 2.0 ** (self._limb_bits * limb)
            np.rint(rest * (1 / weight), out=limbs[limb])
            rest -= limbs[limb] * weight  # This is exact, since it only takes high bits away.
        limbs[-1] = 1
        sums = serial_product(self._weights, limbs)
        multiples = sums * self._reciprocals
        np.floor(multiples, out=multiples)
        multiples *= self._primes
        sums -= multiples
        as_signed(out)[...] = sums.reshape(out.shape)


@cached
def splitter_of(primes: tuple[int, ...], bits: int) -> Splitter | None:
    return Splitter(primes, bits) if _can_convert(primes, bits) else None


# ---- From residues to numbers ----


class Joiner:
    """A joiner recovers integers as `basis` describes, but a digit is a whole residue.

    The residues sum to less than 2^s, and so q is at most 2^s. With limbs below 2^(53 - s), the positive terms of a sum
    stay within 2^53, and so does the negative one. So the sum is exact in any order.
    """

    def __init__(self, basis: Basis) -> None:
        limb_bits = 53 - sum(basis.primes).bit_length()
        shifts = range(0, basis.range.bit_length(), limb_bits)
        masks = [(1 << limb_bits) - 1 << shift for shift in reversed(shifts)]
        units = [basis.idempotent(p) for p in basis.primes]
        self._ratios = np.array([[unit / basis.range for unit in units]])
        # Each limb keeps its power of two, and the highest comes first.
        self._table = np.array([[*(unit & mask for unit in units), -(basis.range & mask)] for mask in masks], float)
        #: The methods take this many bytes for each entry.
        self.entry_bytes = 8 * max(len(units) + 2 + len(masks), len(masks) + 6, 12)

    def _limbs(self, residues: Array) -> Array:
        digits = np.empty((len(residues) + 1, *residues.shape[1:]))
        digits[:-1] = as_signed(residues)
        digits = digits.reshape(len(digits), -1)
        np.rint(serial_product(self._ratios, digits[:-1])[0], out=digits[-1])
        return serial_product(self._table, digits)

    def _estimates(self, residues: Array) -> tuple[Array, Array]:
        """Return floats `high` and `low` whose sum is within 2^-90 |high| of each integer.

        A partial sum is a multiple of the next limb's last place, so Dekker's fast two-sum finds its rounding error.
        Once a sum has rounded, all later limbs together are below 2^-12 of it. So each of at most 70 errors is below
        2^-52 |high|, and adding them up loses less than 70^2 2^-105 |high|.
        """
        high, *limbs = self._limbs(residues)
        low = np.zeros_like(high)
        for limb in limbs:
            total = high + limb
            high -= total
            high += limb
            low += high
            high = total
        return high.reshape(residues.shape[1:]), low.reshape(residues.shape[1:])

    def words(self, residues: Array) -> Array:
        """Return the integers as int64, for a basis whose range is below 2^63."""
        high, low = self._estimates(residues)
        # Both are whole, and the estimate is off by less than 1.
        return high.astype(np.int64) + low.astype(np.int64)

    def nearest_floats(
        self, residues: Array, scales: Array, errors: Array | None, info: FloatFormat
    ) -> tuple[Array, Array]:
        """Return the floats of `info` nearest to the integers times `scales`, and a mask of those that are certain.

        An integer may be off by its error. A scale is a power of two, or anything if it underflowed or overflowed.
        Rounding is monotonic, so an entry is certain if both ends of its range give the same bits.
        """
        high, low = self._estimates(residues)
        # For a narrower type the ends are rounded twice, so there the margin also covers the first rounding.
        margin = np.abs(high) * (2.0**-89 if info.dtype == np.float64 else 2.0**-50)
        if errors is not None:
            margin += (errors + 2 * (errors > 0)) * (1 + 2.0**-40)
        lower, upper = (low - margin + high) * scales, (low + margin + high) * scales
        # Scaling is exact unless its result is subnormal.
        is_certain = (np.abs(upper) > _SMALLEST_NORMAL) | (margin == 0)
        lower, upper = info.rounded(lower), info.rounded(upper)
        is_certain &= lower.view(f"u{lower.itemsize}") == upper.view(f"u{upper.itemsize}")
        is_certain &= np.isfinite(upper)
        return upper, is_certain


@cached
def joiner_of(basis: Basis) -> Joiner | None:
    """Return the joiner of a basis, if it can have one.

    For n primes, the roundings in the sum for q move it by at most (n + 1) 2^-53 times the primes' sum. That must stay
    below 2^-12, as in `basis`. This limit also leaves a limb at least 14 bits.
    """
    primes = basis.primes
    is_precise = (len(primes) + 1) * sum(primes) < 1 << 40
    return Joiner(basis) if is_precise and _can_convert(primes, basis.range.bit_length()) else None
