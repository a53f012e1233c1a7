"""Arithmetic over all the primes of a job at once.

Every array here has the lane as its first axis, and lane i holds residues mod `moduli[i]`. Lanes may share a prime.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .elementwise import Array, narrowest
from .field import Field
from .kernels.contract import Blocks


class Lanes:
    """The prime of each lane. Outputs have the type `dtype` unless they are handed in."""

    def __init__(self, moduli: Sequence[int]) -> None:
        self.moduli = tuple(moduli)
        self.dtype = narrowest(max(self.moduli))

    def __len__(self) -> int:
        return len(self.moduli)

    @property
    def fields(self) -> list[Field]:
        """Each lane by itself."""
        return [Field(p) for p in self.moduli]

    def holds(self, x: Array) -> bool:
        """Whether every entry of an integer array is a residue of its lane."""
        return all(field.holds(lane) for field, lane in zip(self.fields, x, strict=True))

    def secret(self, *shape: int) -> Array:
        """Exactly uniform residues from the operating system's entropy, of this shape in each lane."""
        return np.array([field.secret(*shape) for field in self.fields], self.dtype)

    def matmul(self, a: Array, b: Array, out: Array | None = None) -> Array:
        """out[i] = a[i] @ b[i]."""
        result = np.empty((len(self), a.shape[1], b.shape[2]), self.dtype) if out is None else out
        for lane, field in enumerate(self.fields):
            field.matmul(a[lane], b[lane], result[lane])
        return result

    def combine(self, weights: Array, blocks: Blocks, outs: Blocks) -> None:
        """outs[j][lane] = the sum over i of weights[lane, j, i] * blocks[i][lane]."""
        for lane, field in enumerate(self.fields):
            field.combine(weights[lane], [block[lane] for block in blocks], [out[lane] for out in outs])

    def add_to(self, total: Array, x: Array) -> None:
        """total += x."""
        for lane, field in enumerate(self.fields):
            total[lane] = field.add(total[lane].astype(np.int64), x[lane].astype(np.int64))
