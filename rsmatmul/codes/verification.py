"""Checking results, and the decoded product, against the inputs.

A fingerprint is linear, and so is every scheme. So the fingerprints of all products A_j B_k, which
take one pass over the inputs, give the one that each share's result must have.
"""

from __future__ import annotations

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.contract import Blocks
from ..field.lanes import Lanes
from .encoding import lane_weights, plain_shares
from .operation import Probe
from .schemes.base import Scheme


class Verifier:
    """The check of one job. Its secrets are never part of a task."""

    def __init__(self, scheme: Scheme, lanes: Lanes, probe: Probe) -> None:
        self._scheme, self._lanes, self._probe = scheme, lanes, probe
        self._pairs = np.ascontiguousarray(probe.pairs, lanes.dtype)

    def of_share(self, share: int) -> Array:
        """The fingerprint of a share's true result."""
        scheme, lanes = self._scheme, self._lanes
        j = plain_shares(scheme, lanes.moduli, 0).get(share)
        k = plain_shares(scheme, lanes.moduli, 1).get(share)
        if j is not None and k is not None:
            return self._pairs[:, j, k]
        count, left_blocks, right_blocks, _ = self._pairs.shape
        left = lane_weights(scheme, lanes.moduli, 0)[:, share : share + 1]
        right = lane_weights(scheme, lanes.moduli, 1)[:, share : share + 1]
        halfway = lanes.matmul(left, self._pairs.reshape(count, left_blocks, -1))
        return lanes.matmul(right, halfway.reshape(count, right_blocks, -1))[:, 0]

    def of_output(self, output: int) -> Array:
        """The fingerprint of a true block of the product."""
        first, *others = self._scheme.terms(output)
        total = self._pairs[:, first[0], first[1], None].copy()
        for j, k in others:
            self._lanes.add_to(total, self._pairs[:, j, k, None])
        return total[:, 0]

    def passes(self, share: int, result: Array) -> bool:
        """Whether a result, with the lane as its first axis, is the share's true one."""
        return np.array_equal(self._probe.fingerprint(result), self.of_share(share))

    def confirms(self, outputs: Blocks) -> bool:
        """Whether the decoded blocks are the true ones."""
        fingerprints = map(self._probe.fingerprint, outputs)
        return all(np.array_equal(found, self.of_output(index)) for index, found in enumerate(fingerprints))
