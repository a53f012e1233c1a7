"""Check results, and the decoded product, against the inputs.

A fingerprint is a random linear map under which a wrong block goes unnoticed with probability at most 2^-64. Every
scheme is linear too. So the fingerprints of all products A_j B_k, which take one pass over the inputs, give the
fingerprint that each share's result must have.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..caching import cached
from ..field.field import Field
from ..field.kernels.contract import Blocks
from ..field.lanes import Lanes
from .encoding import SIDES, prime_weights, systematic_shares
from .schemes.base import Scheme

# The fingerprints of all shares are computed in one call, if that takes at most this many multiply-adds.
_SMALL_PRODUCT = 1 << 16


@cached
def _generators(scheme: Scheme, lanes: Lanes) -> Array:
    return lanes.by_prime(lambda p: scheme.generator(Field(p)))


def _are_equal(found: Array, expected: Array) -> bool:
    """Compare two fingerprints, far more quickly than `numpy.array_equal`. `found` may have a wider type."""
    return found.tobytes() == expected.astype(found.dtype, copy=False).tobytes()


class Verifier:
    """A verifier checks the results of one job. Its challenges are never part of a task.

    `fingerprint` maps a block to a short vector for each lane. `pairs[lane, j, k]` is the fingerprint of A_j B_k.
    """

    def __init__(self, scheme: Scheme, lanes: Lanes, fingerprint: Callable[[Array], Array], pairs: Array) -> None:
        self._scheme, self._lanes, self.fingerprint = scheme, lanes, fingerprint
        self._pairs, self._of_all_shares = np.ascontiguousarray(pairs, lanes.dtype), None
        if scheme.shares * pairs.size <= _SMALL_PRODUCT:
            by_pair = self._pairs.reshape(len(pairs), -1, pairs.shape[3])
            self._of_all_shares = lanes.matmul(_generators(scheme, lanes), by_pair)

    def of_share(self, share: int) -> Array:
        if self._of_all_shares is not None:
            return self._of_all_shares[:, share]
        scheme, lanes = self._scheme, self._lanes
        j, k = (systematic_shares(scheme, lanes.primes, side).get(share) for side in SIDES)
        if j is not None and k is not None:
            return self._pairs[:, j, k]
        count, left_blocks, right_blocks, _ = self._pairs.shape
        left, right = (lanes.spread(prime_weights(scheme, lanes.primes, side)[:, share, None]) for side in SIDES)
        halfway = lanes.matmul(left, self._pairs.reshape(count, left_blocks, -1))
        return lanes.matmul(right, halfway.reshape(count, right_blocks, -1))[:, 0]

    def of_output(self, output: int) -> Array:
        (j, k), *others = self._scheme.pairs_of_outputs[output]
        total = self._pairs[:, j, k, None].copy()
        for j, k in others:
            self._lanes.add_to(total, self._pairs[:, j, k, None])
        return total[:, 0]

    def passes(self, share: int, result: Array) -> bool:
        return _are_equal(self.fingerprint(result), self.of_share(share))

    def confirms(self, outputs: Blocks) -> bool:
        return all(_are_equal(self.fingerprint(block), self.of_output(index)) for index, block in enumerate(outputs))
