"""In the one-dimensional MDS code only a is coded, and each block of b has its own group of workers."""

import numpy as np

from ...arrays import Array
from ...field.field import Field
from ...lazy import lazy
from ..secrecy import Secrecy
from .base import Group, GroupedScheme


class MdsScheme(GroupedScheme):
    name = "mds"

    @classmethod
    def usual_shares(cls, m: int, n: int, inner: int, is_convolution: bool, secrecy: Secrecy) -> int:
        return (m + 2) * n

    @lazy
    def groups(self) -> list[Group]:
        m, n = self.m, self.n
        return [Group(range(k, self.shares, n), m, range(k, m * n, n), range(m)) for k in range(n)]

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        position, column = np.divmod(np.arange(self.shares), self.n)
        return field.powers(self.points(field).x, self.m)[position], np.eye(self.n, dtype=np.int64)[column]
