"""This module implements polynomial codes (Yu, Maddah-Ali and Avestimehr, 2017).

Worker i gets sum_j A_j x_i^(j alpha) and sum_k B_k x_i^(k beta). Its result is the value at x_i of
a polynomial with A_j B_k as the coefficient of x^(j alpha + k beta).

- (1, m) keeps all mn products apart with the least degree, mn - 1.
- (1, 1) lets those with equal j + k add up, which is what a convolution needs.
- With the inner dimension split too (the entangled code), every exponent above is stretched by
  `inner`, and part s of a and of b get s and inner - 1 - s on top. Matching parts meet at
  inner - 1, and there they sum to the block of the product.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arguments import shown
from ...arrays import Array
from ...field.field import Field
from ...lazy import lazy
from ...reedsolomon.points import Points
from .base import Group, GroupedScheme, pair_weights, points_of


@dataclass(frozen=True)
class PolynomialScheme(GroupedScheme):
    name = "polynomial"
    splits_inner = has_cheap_spares = True
    exponents: tuple[int, int] | None = None  # The exponents are (alpha, beta).
    chosen_points: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        seen: dict[int, tuple[int, int]] = {}
        for block in self.outputs if self.exponents else ():
            other = seen.setdefault(self._degree(*block), block)
            if other != block:
                raise ValueError(
                    f"with (alpha, beta) = {shown(self._alpha_beta)}, blocks {other} and {block} both get "
                    f"x^{shown(self._degree(*block))} and cannot be told apart; use (1, {self.m})"
                )

    @classmethod
    def usual_workers(cls, m: int, n: int, inner: int, is_convolution: bool) -> int:
        return (m + n - 1 if is_convolution else inner * m * n + inner - 1) + 2

    @property
    def _alpha_beta(self) -> tuple[int, int]:
        return self.exponents or (1, 1 if self.is_convolution else self.m)

    def _degree(self, j: int, k: int) -> int:
        alpha, beta = self._alpha_beta
        return (j * alpha + k * beta) * self.inner + self.inner - 1

    @lazy
    def min_results(self) -> int:
        return self._degree(self.m - 1, self.n - 1) + self.inner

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
        return [Group(range(self.workers), self.min_results, range(len(degrees)), degrees)]

    def points(self, field: Field) -> Points:
        return points_of(field, self.chosen_points or self.workers)

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        (alpha, beta), inner = self._alpha_beta, self.inner
        x = self.points(field).x.tolist()

        def powers(step: int, count: int) -> Array:
            return field.powers(np.array([pow(point, step, field.p) for point in x]), count)

        parts = powers(1, inner)
        return (
            pair_weights(field, powers(alpha * inner, self.m), parts),
            pair_weights(field, parts[:, ::-1], powers(beta * inner, self.n)),
        )
