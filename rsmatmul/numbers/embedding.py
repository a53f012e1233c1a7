"""The way from a product of numbers to lanes over prime fields, and back."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..codes.job import Lane
from ..codes.operation import Cut, Operand, Operation
from ..codes.schemes.base import points_of
from ..field.elementwise import Array
from ..field.field import Field
from ..lazy import lazy
from .remainders import Remainders
from .whole import Whole

T = TypeVar("T")


class Factor:
    """One operand as a matrix, and what has been worked out about it. A stored one serves many products."""

    def __init__(self, name: str, values: Array, axis: int, shape: tuple[int, ...], field_class: Any = None) -> None:
        self.name, self.values = name, values
        self.axis = axis  # the inner dimension
        self.shape = shape  # as the caller gave it
        self.field_class = field_class  # its galois.FieldArray subclass, if it had one
        self._lock = threading.RLock()  # several threads may multiply by a stored one
        self.is_stored = False  # then its blocks are kept too
        self.tokens: set[int] = set()  # of every operand made from it
        self._known: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """`work_out()`, computed once for each key."""
        with self._lock:
            if key not in self._known:
                self._known[key] = work_out()
            known: T = self._known[key]
        return known

    def operands(self, parts: Sequence[Whole], cut: Cut, field: Field, count: int) -> list[Operand]:
        """The blocks of the polynomial with coefficients `parts`, at the points 0 to count - 1."""

        def coefficients() -> list[Array]:
            return [cut.blocks(field, part.residues) for part in parts]

        with self._lock:
            at_points: list[Operand] = self.remember((*parts, field), list) if self.is_stored else []
            if len(parts) == 1:  # a constant is the same everywhere
                at_points += (at_points[:1] or [Operand(coefficients()[0])]) * (count - len(at_points))
            elif len(at_points) < count:
                blocks = coefficients()
                values = [np.empty_like(blocks[0]) for _ in range(len(at_points), count)]
                weights = field.powers(np.arange(len(at_points), count), len(parts))
                field.combine(weights, [x.reshape(1, -1) for x in blocks], [x.reshape(1, -1) for x in values])
                at_points += map(Operand, values)
            self.tokens.update(operand.token for operand in at_points)
            return at_points[:count]


class Embedding(ABC):
    """One product, as a product of polynomials with integer matrices for coefficients."""

    left: Sequence[Whole]
    right: Sequence[Whole]
    #: Output i is the sum over d of relation[i][d] times the product's coefficient of degree d.
    relation: Sequence[Sequence[int]] = ((1,),)
    #: The outputs are wanted mod this, or else exactly.
    modulus: int | None = None
    #: Most operands of this kind have entries below 2^usual_bits.
    usual_bits = 64
    #: Set by `finish`: the most by which an entry differs from the true one.
    error_bound = 0.0

    @property
    def point_count(self) -> int:
        """The lanes for each prime: one more than the degree of the product."""
        return len(self.left) + len(self.right) - 1

    @lazy
    def bound(self) -> int:
        """At least the size of every entry of every output."""
        return self._bound_with([part.norm for part in self.right])

    def bound_for_any_right(self, terms: int) -> int:
        """The same for every `b` that a stored operand should be ready for."""
        largest = self.modulus // 2 if self.modulus else 1 << self.usual_bits
        return self._bound_with([largest * (math.isqrt(terms) + 2)] * len(self.right))

    def _bound_with(self, right_norms: Sequence[int]) -> int:
        by_degree = [0] * self.point_count
        for i, part in enumerate(self.left):
            for j, norm in enumerate(right_norms):
                by_degree[i + j] += part.norm * norm
        return max(
            sum(abs(weight) * size for weight, size in zip(row, by_degree, strict=True)) for row in self.relation
        )

    def lanes(self, a: Factor, b: Factor, operation: Operation, moduli: Sequence[int]) -> list[Lane]:
        """The job's lanes: the points of the first prime, then those of the next."""
        lanes = []
        for field in map(Field, moduli):
            lefts = a.operands(self.left, operation.left, field, self.point_count)
            rights = b.operands(self.right, operation.right, field, self.point_count)
            lanes += [Lane(field, left, right) for left, right in zip(lefts, rights, strict=True)]
        return lanes

    def restore(self, moduli: Sequence[int], lanes: Sequence[Array]) -> Array:
        """The result, from the products in every lane."""
        count = self.point_count
        outputs: list[Sequence[Array]] = []
        for index, p in enumerate(moduli):
            values = lanes[index * count : (index + 1) * count]
            if count > 1:
                field = Field(p)
                interpolation = points_of(field, tuple(range(count))).interpolation(range(count))
                weights = field.matmul(field.elements(self.relation), interpolation)
                mixed = [np.empty_like(values[0]) for _ in self.relation]
                field.combine(weights, values, mixed)
                values = mixed
            outputs.append(values)
        return self.finish([Remainders(moduli, arrays) for arrays in zip(*outputs, strict=True)])

    @abstractmethod
    def finish(self, outputs: list[Remainders]) -> Array:
        """The outputs as numbers of this kind."""
