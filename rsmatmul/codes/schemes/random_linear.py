"""In the random linear code any mn results are enough, unless their combinations happen to be dependent."""

from collections.abc import Collection

import numpy as np

from ...arrays import Array
from ...field.field import Field
from ...field.linalg import row_reduce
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

    def decodable(self, field: Field, shares: Collection[int]) -> bool:
        return len(row_reduce(field, self.generator(field)[list(shares)].T)[1]) == self.min_results
