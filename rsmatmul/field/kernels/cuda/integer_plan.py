"""Restate a plan of `planes.py` in the integers that `loops.cu` takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....caching import cached
from .. import planes
from ..contract import Moduli

_WORDS_PER_ROW = 4


class IntegerPlan(NamedTuple):
    """One plan serves all lanes of a task, so that cuBLAS takes them in one batch.

    It is that of the largest modulus. With its `top`, a smaller modulus gives centred residues in the same range, so
    every bound holds. Only the weights differ.
    """

    top: int
    depth: int
    #: Each plane of a, and of b, has the (w0, w1, bias, m, low) of a `Packing`. The first three are times 256.
    planes: tuple[tuple[tuple[int, ...], ...], ...]
    #: Each product is (plane of a, plane of b, m or 0). Those of one plane of a follow each other, in b's order.
    products: tuple[tuple[int, ...], ...]

    @property
    def table_bytes(self) -> int:
        return 8 * _WORDS_PER_ROW * (1 + len(self.products))

    def table(self, moduli: Moduli) -> Array:
        """Return each lane's `Lane` and `Product`s, as `loops.cu` defines them."""
        by_modulus = np.array([_constants(self.products, p) for p in moduli.distinct])
        return by_modulus[np.searchsorted(moduli.distinct, moduli.each)]


@cached
def plan_for(largest_modulus: int, terms: int) -> IntegerPlan:
    plan = planes.cheapest(largest_modulus, terms, (planes.TENSOR_CORES,), outliers=False)
    scaled = ((side.planes * [256, 256, 256, 1, 1]).astype(np.int64).tolist() for side in (plan.a, plan.b))
    by_side = tuple(tuple(map(tuple, side)) for side in scaled)
    return IntegerPlan(plan.a.top, plan.depth, by_side, tuple(map(tuple, plan.products[:, :3].tolist())))


@cached
def _constants(products: tuple[tuple[int, ...], ...], p: int) -> Array:
    def with_quotient(weight: int) -> tuple[int, int]:
        return weight % p, (weight % p << 32) // p

    whole = math.prod(m for *_, m in products)  # This is 0 for digits.
    weights = [whole // m if m else 256 ** (i + j) for i, j, m in products]
    rows = [(p, 0 if whole else (-sum(weights) << 31) % p, *with_quotient(-whole))]
    for weight, (*_, m) in zip(weights, products, strict=True):
        rows.append((*with_quotient(weight), m, m and (1 << 32) // m))
    return np.array(rows, np.uint64)
