"""In the random linear code any mn results are enough, unless their combinations happen to be dependent."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ...arrays import Array
from ...field.field import Field
from ...field.kernels.contract import Blocks
from ...field.lanes import Lanes
from ...field.linalg import invert, row_reduce
from .base import Scheme, pair_weights


class RandomScheme(Scheme):
    name = "random"
    has_cheap_spares = True

    @property
    def threshold(self) -> int:
        return self.min_results

    @property
    def point_count(self) -> int:
        return 2

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        # The weights are no secret, and a fixed seed makes runs repeatable.
        rng = np.random.default_rng([field.p, self.m, self.n, self.shares])
        while True:
            left, right = (rng.integers(0, field.p, (self.shares, count)) for count in (self.m, self.n))
            # In a tiny field a row of zeros is likely, and it would waste its worker.
            for side in (left, right):
                side[~side.any(axis=1), 0] = 1
            if len(row_reduce(field, pair_weights(field, left, right).T)[1]) == self.min_results:
                return left, right

    def _independent(self, field: Field, shares: list[int]) -> list[int]:
        _, pivots = row_reduce(field, self.generator(field)[shares].T)
        return pivots

    def decodable(self, field: Field, shares: Collection[int]) -> bool:
        return len(shares) >= self.min_results and len(self._independent(field, list(shares))) == self.min_results

    def recover(self, lanes: Lanes, results: Mapping[int, Array], outs: Blocks) -> None:
        decoding = lanes.by_prime(lambda p: self._decoding_matrix(Field(p), list(results)))
        lanes.combine(decoding, list(results.values()), outs)

    def _decoding_matrix(self, field: Field, shares: list[int]) -> Array:
        """Return each output as a combination of the results. Which results it needs depends on the prime."""
        chosen = self._independent(field, shares)
        decoding = np.zeros((self.min_results, len(shares)), np.int64)
        decoding[:, chosen] = invert(field, self.generator(field)[shares][chosen])
        return decoding
