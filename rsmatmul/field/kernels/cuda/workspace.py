"""Cut a product into pieces that fit the card, and hold the memory in which two of them are worked on."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

from ....display.words import size
from .card import Card
from .integer_plan import IntegerPlan
from .packed_share import ALIGNMENT, packed_bytes, padded

# One piece takes at most this much. So a lane of it has under 2^32 threads of `loops.cu`.
_MOST_BYTES = 1 << 30
# A card that has no room for pieces of this size counts as full, since smaller ones would be slower than a CPU.
_LEAST_BYTES = 8 << 20
# A larger piece is cut between lanes or rows if it can be, so that there are transfers to overlap with its product.
_OVERLAPPING_BYTES = 256 << 20
# With fewer rows than this, a product leaves many of a large card's multiprocessors idle.
_FEWEST_ROWS = 2048
#: A piece's table has at most this size. So it has under 2^16 lanes, which is the limit of a grid's y index.
MOST_TABLE_BYTES = 128 << 10
# CUDA aligns its own allocations to this.
_REGION_ALIGNMENT = 256


class Regions(NamedTuple):
    table: int
    residues: int  # An operand arrives here, and is then packed.
    a: int
    b: int
    sums: int
    result: int


class Steps(NamedTuple):
    lanes: int
    rows: int
    columns: int
    terms: int

    def shape(self, side: int) -> tuple[int, int, int]:
        return (self.lanes, self.terms, self.columns) if side else (self.lanes, self.rows, self.terms)

    def halved(self, name: str) -> Steps:
        half = -(-getattr(self, name) // 2)
        return self._replace(**{name: half if name == "lanes" else padded(half)})


class Demand(NamedTuple):
    """A demand has the bytes of an entry of a, of b and of the result. They are 0 for what does not travel."""

    plan: IntegerPlan
    entry_bytes: tuple[int, int]
    result_bytes: int

    def regions(self, steps: Steps) -> Regions:
        plan, (lanes, rows, columns, _) = self.plan, steps
        residues = [nbytes * math.prod(steps.shape(side)) for side, nbytes in enumerate(self.entry_bytes)]
        packed = [packed_bytes(plan, side, steps.shape(side)) if residues[side] else 0 for side in (0, 1)]
        sums = 4 * len(plan.products) * lanes * padded(rows) * padded(columns)
        # Without a result, a share is only being packed, into memory of its own.
        product = (*packed, sums, self.result_bytes * lanes * rows * columns) if self.result_bytes else (0, 0, 0, 0)
        sizes = lanes * plan.table_bytes, max(residues), *product
        return Regions(*(-(-nbytes // _REGION_ALIGNMENT) * _REGION_ALIGNMENT for nbytes in sizes))

    def steps_within(self, whole: Steps, limit: int) -> Steps:
        """Return large pieces that take at most `limit` bytes, or else the smallest."""
        steps = whole._replace(lanes=min(whole.lanes, MOST_TABLE_BYTES // self.plan.table_bytes))
        if whole.terms > self.plan.depth:
            steps = steps._replace(terms=self.plan.depth // ALIGNMENT * ALIGNMENT)
        while steps.lanes > 1 and sum(self.regions(steps)) > min(limit, _OVERLAPPING_BYTES):
            steps = steps.halved("lanes")
        while steps.rows >= 2 * _FEWEST_ROWS and self.regions(steps).sums > _OVERLAPPING_BYTES // 2:
            steps = steps.halved("rows")
        while sum(self.regions(steps)) > limit and max(steps[1:]) > ALIGNMENT:
            steps = steps.halved(max(("rows", "columns", "terms"), key=steps._asdict().__getitem__))
        return steps


class Workspace:
    """A workspace keeps its memory from one product to the next, and never takes more than half of what is free."""

    def __init__(self, card: Card) -> None:
        self._card = card
        self._memory: Any = None

    def fit(self, demand: Demand, whole: Steps) -> tuple[Steps, list[Regions]]:
        """Return the size of the pieces, and the addresses for two of them. No work may be under way."""
        limit = _MOST_BYTES
        while True:
            steps = demand.steps_within(whole, limit)
            regions = demand.regions(steps)
            needed = 2 * sum(regions)
            if self._memory is None or self._memory.size < needed:
                self._memory = None  # The old memory is freed first.
                self._memory = self._card.allocate(needed, spare=needed)
            if self._memory is not None:
                starts = [*itertools.accumulate(regions * 2, initial=self._memory.ptr)]
                return steps, [Regions(*starts[: len(regions)]), Regions(*starts[len(regions) : -1])]
            limit = min(limit, sum(regions)) // 2
            if limit < _LEAST_BYTES:
                raise self._card.full(f"{size(self._card.free_bytes())} are free, and a task needs {size(2 * needed)}")
