"""No coding: worker i computes block i mod mn as it is.

Copies of a block are the values of a constant polynomial, so Reed-Solomon decoding is a vote.
"""

from __future__ import annotations

import numpy as np

from ...field.elementwise import Array
from ...field.field import Field
from ...lazy import lazy
from .base import Group, Grouped


class Replication(Grouped):
    name = "replication"

    @classmethod
    def usual_workers(cls, m: int, n: int, inner: int, overlapping: bool) -> int:
        return cls.usable_workers(m, n, 3 * m * n)

    @lazy
    def groups(self) -> list[Group]:
        return [Group(range(block, self.workers, self.fewest), 1, [block], [0]) for block in range(self.fewest)]

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        row, column = np.divmod(np.arange(self.workers) % self.fewest, self.n)
        return np.eye(self.m, dtype=np.int64)[row], np.eye(self.n, dtype=np.int64)[column]


class Uncoded(Replication):
    name = "uncoded"

    @classmethod
    def usable_workers(cls, m: int, n: int, available: int) -> int:
        return min(available, m * n)
