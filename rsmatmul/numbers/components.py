"""Multiply numbers of several components as polynomials, by their values at 0, 1, 2 and so on."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..caching import cached
from ..codes.schemes.base import points_of
from ..field.field import Field
from ..field.lanes import lanes_of
from ..lazy import lazy

Relation: TypeAlias = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Components:
    #: An entry of a, and one of b, has this many components.
    counts: tuple[int, int]
    #: Component i of the result is the sum over d of relation[i][d] times the product's coefficient of degree d.
    relation: Relation

    @lazy
    def points(self) -> int:
        return len(self.relation[0])

    def evaluate(self, primes: tuple[int, ...], count: int, lanes: Array) -> None:
        """Replace the first `count` coefficients in `lanes` (primes, points, ...) by the values at all points."""
        if count > 1:
            lanes[...] = _combine(primes, _evaluation(primes, self.points, count), lanes[:, :count])
        else:
            lanes[:, 1:] = lanes[:, :1]

    def outputs(self, primes: tuple[int, ...], lanes: Array) -> Array:
        """Turn the product's values (primes, points, ...) into the result's residues (components, primes, ...)."""
        if self.points > 1:
            lanes = _combine(primes, _interpolation(primes, self.relation), lanes)
        return lanes.swapaxes(0, 1)


REAL = Components((1, 1), ((1,),))


@cached
def _evaluation(primes: tuple[int, ...], points: int, count: int) -> Array:
    return np.array([Field(p).powers(np.arange(points), count) for p in primes])


@cached
def _interpolation(primes: tuple[int, ...], relation: Relation) -> Array:
    points, fields = tuple(range(len(relation[0]))), map(Field, primes)
    return np.array([x.small_matmul(x.elements(relation), points_of(x, points).interpolation(points)) for x in fields])


def _combine(primes: tuple[int, ...], weights: Array, values: Array) -> Array:
    lanes = lanes_of(primes)
    ins = np.ascontiguousarray(values, lanes.dtype).reshape(*values.shape[:2], 1, -1)
    outs = np.empty((len(primes), weights.shape[1], *ins.shape[2:]), lanes.dtype)
    lanes.combine(weights, ins.swapaxes(0, 1), outs.swapaxes(0, 1))
    return outs.reshape(*outs.shape[:2], *values.shape[2:])
