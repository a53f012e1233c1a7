"""The random linear code: any mn results are enough unless their combinations happen to be dependent."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ...field.elementwise import Array
from ...field.field import Field
from ...field.kernels.contract import Blocks
from ...field.lanes import Lanes
from ...field.linalg import invert, row_reduce
from .base import Scheme, pair_weights


class RandomLinear(Scheme):
    name = "random"

    @property
    def threshold(self) -> int:
        return self.fewest

    @property
    def point_count(self) -> int:
        return 2

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        # The weights are no secret, and a fixed seed makes runs repeatable.
        rng = np.random.default_rng([field.p, self.m, self.n, self.workers])
        while True:
            left, right = (rng.integers(0, field.p, (self.workers, count)) for count in (self.m, self.n))
            # In a tiny field a row of zeros is likely, and it would waste its worker.
            for side in (left, right):
                side[~side.any(axis=1), 0] = 1
            if len(row_reduce(field, pair_weights(field, left, right).T)[1]) == self.fewest:
                return left, right

    def _independent(self, field: Field, workers: list[int]) -> list[int]:
        """The places in `workers` of the first whose results are independent."""
        _, pivots = row_reduce(field, self.generator(field)[workers].T)
        return pivots

    def decodable(self, field: Field, workers: Collection[int]) -> bool:
        return len(workers) >= self.fewest and len(self._independent(field, list(workers))) == self.fewest

    def recover(self, lanes: Lanes, results: Mapping[int, Array], outs: Blocks) -> None:
        recipes = lanes.by_prime(lambda p: self._recipes(Field(p), list(results)))
        lanes.combine(recipes, list(results.values()), outs)

    def _recipes(self, field: Field, workers: list[int]) -> Array:
        """Each output as a combination of the results. Which of them it needs depends on the prime."""
        chosen = self._independent(field, workers)
        recipes = np.zeros((self.fewest, len(workers)), np.int64)
        recipes[:, chosen] = invert(field, self.generator(field)[workers][chosen])
        return recipes
