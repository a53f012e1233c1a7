"""The lanes of one prime: the values of a polynomial at the points 0, 1, 2 and so on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..codes.schemes.base import points_of
from ..field.elementwise import Array
from ..field.field import Field
from ..field.lanes import Lanes

Relation: TypeAlias = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Polynomials:
    """How a kind of number is multiplied."""

    #: The coefficients of an entry of a, and of b.
    parts: tuple[int, int]
    #: Output i is the sum over d of relation[i][d] times the product's coefficient of degree d.
    relation: Relation

    @property
    def points(self) -> int:
        """One more than the degree of the product."""
        return len(self.relation[0])

    def evaluate(self, primes: tuple[int, ...], parts: int, lanes: Array) -> None:
        """In (primes, points, ...), replace the first `parts` coefficients by the values at all points."""
        if parts > 1:
            lanes[...] = _combine(primes, _evaluation(primes, self.points, parts), lanes[:, :parts])
        elif self.points > 1:
            lanes[:, 1:] = lanes[:, :1]

    def outputs(self, primes: tuple[int, ...], lanes: Array) -> Array:
        """From the product's (primes, points, ...) values to its (outputs, primes, ...) residues."""
        if self.points > 1:
            lanes = _combine(primes, _interpolation(primes, self.relation), lanes)
        return lanes.swapaxes(0, 1)


REAL = Polynomials((1, 1), ((1,),))


@lru_cache(maxsize=16)
def _evaluation(primes: tuple[int, ...], points: int, parts: int) -> Array:
    return np.array([Field(p).powers(np.arange(points), parts) for p in primes])


@lru_cache(maxsize=16)
def _interpolation(primes: tuple[int, ...], relation: Relation) -> Array:
    points = range(len(relation[0]))
    weights = []
    for field in map(Field, primes):
        coefficients = points_of(field, tuple(points)).interpolation(points)
        weights.append(field.small_matmul(field.elements(relation), coefficients))
    return np.array(weights)


def _combine(primes: tuple[int, ...], weights: Array, values: Array) -> Array:
    """Each prime's weights times its values, which are (primes, count, ...)."""
    lanes = Lanes(primes)
    ins = np.ascontiguousarray(values, lanes.dtype).reshape(*values.shape[:2], 1, -1)
    outs = np.empty((len(primes), weights.shape[1], *ins.shape[2:]), lanes.dtype)
    lanes.combine(weights, ins.swapaxes(0, 1), outs.swapaxes(0, 1))
    return outs.reshape(*outs.shape[:2], *values.shape[2:])
