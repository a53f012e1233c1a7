"""Polynomial codes (Yu, Maddah-Ali and Avestimehr, 2017).

Worker i gets sum_j A_j x_i^(j alpha) and sum_k B_k x_i^(k beta). Its result is the value at x_i of
a polynomial with A_j B_k as the coefficient of x^(j alpha + k beta).

- (1, m) keeps all mn products apart with the least degree, mn - 1.
- (1, 1) lets those with equal j + k add up, which is what a convolution needs.
- The entangled code splits the inner dimension too; see `exponents.py`.
- A secret operand has T masks, with the exponents e to e + T - 1. Any T workers get them weighted by a Vandermonde
  matrix whose rows are scaled by x_i^e. That is invertible if no point is 0, so their shares are uniform.
"""

from dataclasses import dataclass

import numpy as np

from ...arguments import shown
from ...arrays import Array
from ...field.field import Field
from ...lazy import lazy
from ...reedsolomon.points import Points
from ..secrecy import Secrecy
from .base import Group, GroupedScheme, pair_weights, points_of
from .exponents import Exponents, best_exponents


@dataclass(frozen=True)
class PolynomialScheme(GroupedScheme):
    name = "polynomial"
    splits_inner = has_cheap_spares = keeps_secrets = True
    chosen_steps: tuple[int, int] | None = None  # The steps are (alpha, beta).
    chosen_points: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        seen: dict[int, tuple[int, int]] = {}
        for block in self.outputs if self.chosen_steps else ():
            if (other := seen.setdefault(degree := self._degree(*block), block)) != block:
                cause = f"blocks {other} and {block} both get x^{shown(degree)} and cannot be told apart"
                raise ValueError(f"with (alpha, beta) = {shown(self.chosen_steps)}, {cause}; use (1, {self.m})")

    @classmethod
    def usual_shares(cls, m: int, n: int, inner: int, is_convolution: bool, secrecy: Secrecy) -> int:
        return int(best_exponents(m, n, inner, is_convolution, secrecy).threshold) + 2

    @lazy
    def _exponents(self) -> Exponents:
        return best_exponents(self.m, self.n, self.inner, self.is_convolution, self.secrecy, self.chosen_steps)

    def _degree(self, j: int, k: int) -> int:
        a_step, b_step = self._exponents.steps
        return int(j * a_step + k * b_step + self.inner - 1)

    @lazy
    def min_results(self) -> int:
        return int(self._exponents.threshold)

    @lazy
    def outputs(self) -> list[tuple[int, int]]:
        if self.is_convolution:
            return [(total, 0) for total in range(self.m + self.n - 1)]
        return super().outputs

    def block_pairs(self, output: int) -> list[tuple[int, int]]:
        if self.is_convolution:
            return [(j, output - j) for j in range(self.m) if 0 <= output - j < self.n]
        return super().block_pairs(output)

    @lazy
    def groups(self) -> list[Group]:
        degrees = [self._degree(*block) for block in self.outputs]
        return [Group(range(self.shares), self.min_results, range(len(degrees)), degrees)]

    @property
    def point_count(self) -> int:
        return self.shares + self.is_secret  # With a secret, no worker may have the point 0.

    def points(self, field: Field) -> Points:
        if not self.is_secret:
            return points_of(field, self.chosen_points or self.shares)
        if field.p < self.point_count:
            cause = f"each worker needs a point other than 0, and there are not {self.shares} of them mod {field.p}"
            raise ValueError(f"with a secret, {cause}; use a prime above {self.shares}")
        points = points_of(field, self.chosen_points or self.shares, first=1)
        if not points.x.all():
            harm = "where every mask vanishes and its share would give the secret away; choose another point"
            raise ValueError(f"worker {points.x.argmin()} has the point 0 mod {field.p}, {harm}")
        return points

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        (a_step, b_step), (a_start, b_start), _ = self._exponents
        (a_masks, b_masks), x = self.secrecy.mask_counts, self.points(field).x.tolist()

        def powers(step: int, count: int, start: int = 0) -> Array:
            """Return each point to the powers start, start + step and so on."""
            first, ratio = (np.array([pow(point, exponent, field.p) for point in x]) for exponent in (start, step))
            return field.multiply(field.powers(ratio, count), first[:, None])

        parts = powers(1, self.inner)
        left = pair_weights(field, powers(a_step, self.m), parts)
        right = pair_weights(field, parts[:, ::-1], powers(b_step, self.n))
        return np.hstack([left, powers(1, a_masks, a_start)]), np.hstack([right, powers(1, b_masks, b_start)])
