"""Replication uses no coding: worker i computes block i mod mn as it is.

Copies of a block are the values of a constant polynomial, so Reed-Solomon decoding is a vote.
"""

import numpy as np

from ...arrays import Array
from ...field.field import Field
from ...lazy import lazy
from ..secrecy import Secrecy
from .base import Group, GroupedScheme


class ReplicationScheme(GroupedScheme):
    name = "replication"

    @classmethod
    def usual_shares(cls, m: int, n: int, inner: int, is_convolution: bool, secrecy: Secrecy) -> int:
        return cls.usable_shares(m, n, 3 * m * n)

    @lazy
    def groups(self) -> list[Group]:
        return [Group(range(x, self.shares, self.min_results), 1, [x], [0]) for x in range(self.min_results)]

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        row, column = np.divmod(np.arange(self.shares) % self.min_results, self.n)
        return np.eye(self.m, dtype=np.int64)[row], np.eye(self.n, dtype=np.int64)[column]


class UncodedScheme(ReplicationScheme):
    name = "uncoded"

    @classmethod
    def usable_shares(cls, m: int, n: int, available: int) -> int:
        return min(available, m * n)
