"""This module checks results, and the decoded product, against the inputs.

A fingerprint is a secret linear map under which a wrong block goes unnoticed with probability at most 2^-64. Every
scheme is linear too. So the fingerprints of all products A_j B_k, which take one pass over the inputs, give the
fingerprint that each share's result must have.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..field.kernels.contract import Blocks
from ..field.lanes import Lanes
from .encoding import lane_weights, systematic_shares
from .schemes.base import Scheme


class Verifier:
    """A verifier checks the results of one job. Its secrets are never part of a task.

    `fingerprint` maps a block to a short vector for each lane. `pairs[lane, j, k]` is the fingerprint of A_j B_k.
    """

    def __init__(self, scheme: Scheme, lanes: Lanes, fingerprint: Callable[[Array], Array], pairs: Array) -> None:
        self._scheme, self._lanes = scheme, lanes
        self.fingerprint = fingerprint
        self._pairs = np.ascontiguousarray(pairs, lanes.dtype)

    def of_share(self, share: int) -> Array:
        """Return the fingerprint of a share's true result."""
        scheme, lanes = self._scheme, self._lanes
        j = systematic_shares(scheme, lanes.moduli, 0).get(share)
        k = systematic_shares(scheme, lanes.moduli, 1).get(share)
        if j is not None and k is not None:
            return self._pairs[:, j, k]
        count, left_blocks, right_blocks, _ = self._pairs.shape
        left = lane_weights(scheme, lanes.moduli, 0)[:, share : share + 1]
        right = lane_weights(scheme, lanes.moduli, 1)[:, share : share + 1]
        halfway = lanes.matmul(left, self._pairs.reshape(count, left_blocks, -1))
        return lanes.matmul(right, halfway.reshape(count, right_blocks, -1))[:, 0]

    def of_output(self, output: int) -> Array:
        """Return the fingerprint of a true block of the product."""
        first, *others = self._scheme.block_pairs(output)
        total = self._pairs[:, first[0], first[1], None].copy()
        for j, k in others:
            self._lanes.add_to(total, self._pairs[:, j, k, None])
        return total[:, 0]

    def passes(self, share: int, result: Array) -> bool:
        """Tell whether a result, with the lane as its first axis, is the share's true one."""
        return np.array_equal(self.fingerprint(result), self.of_share(share))

    def confirms(self, outputs: Blocks) -> bool:
        """Tell whether the decoded blocks are the true ones."""
        fingerprints = map(self.fingerprint, outputs)
        return all(np.array_equal(found, self.of_output(index)) for index, found in enumerate(fingerprints))
