"""Do arithmetic over all the primes of a job at once.

Every array here has the lane as its first axis, and lane i holds residues mod `moduli[i]`. Lanes may share a prime,
and there may be thousands, so the arithmetic does nothing in Python for each lane.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array, consecutive
from ..caching import cached
from ..lazy import lazy
from ..runtime import threads
from .elementwise import narrowest, with_plain_rows
from .entropy import uniform_residues
from .field import Field
from .kernels import dispatch, memory, work_sharing
from .kernels.contract import Blocks, Moduli

# One thread's calls take this much in Python objects, and each lane this much in moduli and weights.
_CALL_BYTES, _LANE_BYTES = 16 << 10, 128


class Lanes:
    """A `Lanes` has the prime of each lane. Outputs have the type `dtype` unless they are handed in.

    Inputs may be views with any strides, but those without contiguous rows are copied. Outputs and
    blocks need contiguous rows.
    """

    def __init__(self, moduli: Sequence[int]) -> None:
        self.moduli = tuple(moduli)
        self.for_kernels = Moduli(self.moduli)
        #: These are the distinct moduli, from the least.
        self.primes = tuple(self.for_kernels.distinct)
        self.dtype = narrowest(self.primes[-1])

    def __len__(self) -> int:
        return len(self.moduli)

    @property
    def fields(self) -> list[Field]:
        return [Field(p) for p in self.moduli]

    @lazy
    def _prime_of_lane(self) -> Array:
        return np.searchsorted(self.primes, self.for_kernels.each)

    def spread(self, by_prime: Array) -> Array:
        """Turn an array with an item for each of `primes` into one with an item for each lane."""
        return by_prime.take(self._prime_of_lane, axis=0)

    def by_prime(self, make: Callable[[int], Array]) -> Array:
        """Return the residues `make(p)` in each lane. They are made once for each prime."""
        return self.spread(np.array([make(p) for p in self.primes], self.dtype))

    def grouped(self) -> list[tuple[Field, slice | Array]]:
        """Return each prime's field with an index for its lanes, which is a slice if they follow each other."""
        groups: list[tuple[Field, slice | Array]] = []
        for p in self.primes:
            lanes = np.flatnonzero(self.for_kernels.each == p)
            first, end = int(lanes[0]), int(lanes[-1]) + 1
            groups.append((Field(p), slice(first, end) if end - first == len(lanes) else lanes))
        return groups

    @lazy
    def runs(self) -> list[tuple[int, slice]]:
        """Return the prime and the slice of each run of adjacent lanes with one prime.

        A prime may have several runs. So, unlike the indices of `grouped`, these always select a view to write to.
        """
        counts = [(p, len(list(lanes))) for p, lanes in itertools.groupby(self.moduli)]
        return list(zip([p for p, _ in counts], consecutive(count for _, count in counts), strict=True))

    def reduce(self, x: Array) -> Array:
        residues = np.empty(x.shape, self.dtype)
        for field, lanes in self.grouped():
            values = x[lanes]
            residues[lanes] = field.reduce(values.reshape(len(values), -1)).reshape(values.shape)
        return residues

    def holds(self, x: Array) -> bool:
        if (count := threads.useful_count(x.nbytes / 20)) == 1:
            return x.size == 0 or all(map(operator.lt, memory.largest(x), self.moduli))
        pieces = work_sharing.split_for_threads(x.shape, count, cut_columns=False)
        found = threads.map_each(lambda piece: memory.largest(x[piece]), pieces, count)
        return all(all(map(operator.lt, x, self.moduli[piece[0]])) for x, piece in zip(found, pieces, strict=True))

    def random(self, *shape: int) -> Array:
        """Draw exactly uniform residues from the operating system's entropy, of this shape in each lane.

        Lanes are not independent of each other. A check loses nothing by that: a wrong result is wrong
        in some lane, and passes no more often than that lane does.
        """
        return self.spread(uniform_residues(self.primes, math.prod(shape))).reshape(len(self), *shape)

    def matmul(self, a: Array, b: Array, out: Array | None = None) -> Array:
        result = np.empty((len(self.moduli), a.shape[1], b.shape[2]), self.dtype) if out is None else out
        if a.size and b.size:
            dispatch.current().matmul(with_plain_rows(a), with_plain_rows(b), self.for_kernels, result)
        else:
            result[...] = 0
        return result

    def combine(self, weights: Array, blocks: Blocks, outs: Blocks) -> None:
        work_sharing.combine_on_threads(dispatch.current(), with_plain_rows(weights), blocks, self.for_kernels, outs)

    def add_to(self, total: Array, x: Array) -> None:
        """Add `x` to `total` in place. Both have three axes."""
        term = with_plain_rows(x if x.dtype == total.dtype else memory.contiguous(x, total.dtype))
        self.combine(np.ones((len(self), 1, 2), self.dtype), [total, term], [total])

    def scratch_bytes(self, height: int, inner: int, width: int, blocks: int = 64) -> int:
        """Return the most bytes that one call allocates beside its arguments and result, on the caller's threads.

        That is for `matmul` with no side longer than these, and for `combine` with at most so many
        inputs and outputs together, none larger than a matrix of that product. The arrays
        are of the type `dtype` and have contiguous rows.
        """
        one_thread = dispatch.current().scratch_bytes(self.for_kernels, height, inner, width, blocks)
        return threads.budget() * (one_thread + _CALL_BYTES + 256 * blocks + _LANE_BYTES * len(self))


@cached
def lanes_of(moduli: tuple[int, ...]) -> Lanes:
    """Return one object for all jobs with these moduli, since making it takes as long as a small product."""
    return Lanes(moduli)
