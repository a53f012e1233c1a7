"""Checking results, and the decoded product, against the inputs.

A fingerprint is linear, and so is every scheme. So the fingerprints of all products A_j B_k, which
take one pass over the inputs, give the one that each worker's result must have.
"""

from __future__ import annotations

import numpy as np

from ..field.elementwise import Array
from ..field.kernels.contract import Blocks
from ..field.machine.threads import spans
from .job import Job, Lane
from .schemes.base import weights


class Verifier:
    """The check in one lane. Its secrets are never part of a task."""

    def __init__(self, job: Job, lane: Lane) -> None:
        field = lane.field
        self._scheme, self._field = job.scheme, field
        self._probe = job.operation.probe(field, lane.left, lane.right)
        left, right = weights(job.scheme, field)
        pairs = self._probe.pairs = np.ascontiguousarray(self._probe.pairs)
        expected = []
        for workers in spans(len(left), (1 << 18) // pairs[0].size):
            halfway = field.small_matmul(left[workers], pairs.reshape(len(pairs), -1)).reshape(-1, *pairs.shape[1:])
            expected.append(field.sum(field.multiply(halfway, right[workers, :, None]).swapaxes(0, 1)))
        self._expected = np.concatenate(expected)

    def passes(self, worker: int, result: Array) -> bool:
        """Whether a result is the worker's true one."""
        return np.array_equal(self._probe.fingerprint(result), self._expected[worker])

    def confirms(self, outputs: Blocks) -> bool:
        """Whether the decoded blocks are the true ones."""
        for index, block in enumerate(outputs):
            lefts, rights = zip(*self._scheme.terms(index), strict=True)
            expected = self._field.sum(self._probe.pairs[lefts, rights])
            if not np.array_equal(self._probe.fingerprint(block), expected):
                return False
        return True
