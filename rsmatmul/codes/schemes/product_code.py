"""In the product code the workers form a square grid, with an MDS code down each column and along each row.

Worker (r, c) gets share r of a and share c of b. The codes are systematic, so the corner of the
grid is the product itself. The decoder peels: any column with m results or row with n is
completed, which may let others be.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from ...arguments import shown
from ...arrays import Array
from ...field.field import Field
from ..secrecy import Secrecy
from .base import Scheme


class ProductScheme(Scheme):
    name = "product"

    def __post_init__(self) -> None:
        if self.side**2 != self.shares or self.side < max(self.m, self.n):
            demand = f"the product scheme needs a square grid of at least {shown(max(self.m, self.n) ** 2)} workers"
            raise ValueError(f"{demand} for the split {shown(self.m)} x {shown(self.n)}, but has {shown(self.shares)}")
        super().__post_init__()

    @classmethod
    def usual_shares(cls, m: int, n: int, inner: int, is_convolution: bool, secrecy: Secrecy) -> int:
        return (max(m, n) + 1) ** 2

    @classmethod
    def usable_shares(cls, m: int, n: int, available: int) -> int:
        return math.isqrt(available) ** 2 if available >= max(m, n) ** 2 else available

    @property
    def side(self) -> int:
        return math.isqrt(self.shares)

    @property
    def threshold(self) -> int:
        # Peeling stops only at a hole of at least side - m + 1 rows by side - n + 1 columns.
        return self.shares - (self.side - self.m + 1) * (self.side - self.n + 1) + 1

    @property
    def point_count(self) -> int:
        return self.side

    def make_weights(self, field: Field) -> tuple[Array, Array]:
        def systematic(k: int) -> Array:
            parity = self.points(field).extrapolation(range(k), range(k, self.side))
            return np.vstack([np.eye(k, dtype=np.int64), parity])

        row, column = np.divmod(np.arange(self.shares), self.side)
        return systematic(self.m)[row], systematic(self.n)[column]

    def _peel(self, shares: Collection[int]) -> Iterator[tuple[Array, Array, Array]]:
        """Complete lines of the grid until none can be, and yield (workers on the line, sources, targets) for each."""
        grid, known = np.arange(self.shares).reshape(self.side, -1), np.isin(np.arange(self.shares), list(shares))
        lines = [(line, self.n) for line in grid] + [(line, self.m) for line in grid.T]
        advancing = True
        while advancing:
            advancing = False
            for line, k in lines:
                present = known[line]
                if k <= np.count_nonzero(present) < self.side:
                    yield line, np.flatnonzero(present)[:k], np.flatnonzero(~present)
                    known[line] = advancing = True

    def decodable(self, field: Field, shares: Collection[int]) -> bool:
        return len(set(shares)) + sum(len(targets) for *_, targets in self._peel(shares)) == self.shares

    def _decoding_matrix(self, field: Field, shares: list[int]) -> Array:
        """Peeling the results' weights, and not the results, lets the data be read only once."""
        decoding = np.zeros((self.shares, len(shares)), np.int64)
        decoding[shares, range(len(shares))] = 1
        for line, sources, targets in self._peel(shares):
            step = self.points(field).extrapolation(sources.tolist(), targets.tolist())
            decoding[line[targets]] = field.small_matmul(step, decoding[line[sources]])
        return decoding[[j * self.side + k for j, k in self.outputs]]
