"""Cutting a product into jobs that fit a memory budget.

The bound is worked out before the first job starts. Of the tilings that keep it, the one that
repeats the least work is taken: each cut of the rows handles b once more, each cut of the columns
a, and each cut of the terms decodes the result once more.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..codes.schemes import Scheme

# Rough costs in nanoseconds; only their ratios matter. For an entry that is read and surveyed,
_READING = 2.0
# for a byte of residues that is made, that is encoded and packed, and that is checked and decoded,
_CONVERTING = 0.3
_HANDLING = 0.5
_DECODING = 0.8
# and for a job.
_JOB = 1.5e6

# Python's own objects: for a job, and for each of its shares.
_JOB_BYTES = 16_000
_SHARE_BYTES = 2_000


class Sizes(NamedTuple):
    """The extent of a product, or of one job of it. While a tiling is sought, they are arrays of candidates."""

    stack: Any
    rows: Any
    terms: Any
    columns: Any


class Region(NamedTuple):
    """A box of the result."""

    stack: range
    rows: range
    columns: range

    @property
    def entries(self) -> int:
        return len(self.stack) * len(self.rows) * len(self.columns)

    def cut(self, sizes: Sizes) -> Iterator[Region]:
        """Yield the tiles of this region, row after row."""
        for stack in cut(self.stack, sizes.stack):
            for rows in cut(self.rows, sizes.rows):
                for columns in cut(self.columns, sizes.columns):
                    yield Region(stack, rows, columns)

    def count(self, sizes: Sizes) -> int:
        """How many tiles that gives."""
        steps = sizes.stack, sizes.rows, sizes.columns
        return math.prod(-(-len(span) // step) for span, step in zip(self, steps, strict=True))

    def meet(self, other: Region) -> Region:
        """What both cover. It may be empty."""
        return Region(*(range(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(self, other, strict=True)))

    def without(self, other: Region) -> list[Region]:
        """Boxes that cover the rest of this one."""
        common = self.meet(other)
        if not common.entries:
            return [self]
        boxes = []
        for axis, (span, middle) in enumerate(zip(self, common, strict=True)):
            for outside in (range(span.start, middle.start), range(middle.stop, span.stop)):
                boxes.append(Region._make((*common[:axis], outside, *self[axis + 1 :])))
        return [box for box in boxes if box.entries]

    def without_any(self, others: list[Region]) -> list[Region]:
        """Boxes that cover what none of the others covers of this one."""
        boxes = [self]
        for other in others:
            boxes = [rest for box in boxes for rest in box.without(other)]
        return boxes


def cut(span: range, size: int) -> Iterator[range]:
    """Consecutive pieces of that size. An empty span gives one empty piece, since an empty sum is still a job."""
    for start in range(0, max(len(span), 1), size):
        yield span[start : start + size]


def merged(regions: list[Region]) -> list[Region]:
    """Return fewer boxes that cover the regions' entries, by joining neighbours that form a box together."""
    for axis in (2, 1, 0):
        joined: list[Region] = []
        for region in sorted(regions, key=lambda region: _order_for_joining(region, axis)):
            last = joined[-1] if joined else None
            if last and last[axis].stop == region[axis].start and _others(last, axis) == _others(region, axis):
                span = range(last[axis].start, region[axis].stop)
                joined[-1] = Region._make((*last[:axis], span, *last[axis + 1 :]))
            else:
                joined.append(region)
        regions = joined
    return regions


def _others(region: Region, axis: int) -> list[tuple[int, int]]:
    return [(span.start, span.stop) for other, span in enumerate(region) if other != axis]


def _order_for_joining(region: Region, axis: int) -> tuple[list[tuple[int, int]], int]:
    return _others(region, axis), region[axis].start


class Reach(NamedTuple):
    """What one master handles of a tile, as multiples of the tile's sizes. With one master, all are 1."""

    a_rows: float = 1
    a_terms: float = 1
    b_terms: float = 1
    b_columns: float = 1
    band: float = 1
    all_terms: float = 1
    all_columns: float = 1


@dataclass(frozen=True)
class Footprint:
    """What a master allocates for the jobs of one tiling, in bytes."""

    scheme: Scheme
    entry_bytes: int  # the residues of one entry, in all its lanes
    rounds: int  # secret vectors on each side of the check
    jobs_at_once: int
    tasks_at_once: int
    batch_bytes: int  # of shares that each encoder makes ahead
    window_bytes: tuple[float, float]  # for an entry of a, and of b, while its window is converted
    value_bytes: float  # for an entry of a tile, while it is restored and written
    reach: Reach
    #: What the kernels, the readers and the writer take for a job of given sizes. It is slow to ask.
    scratch: Callable[[Sizes], int]
    #: Whether a share that is a plain block takes memory again on its way.
    tasks_are_copied: bool = True
    #: The arrays are counted this many times.
    margin: float = 1
    #: The results of one job that may be held at one time, if they are fewer than its shares.
    results_at_once: int | None = None
    #: Whether a job whose terms are not cut holds on to its windows as they were read, to settle roundings from.
    keeps_windows: bool = False

    def arrays(self, job: Sizes, terms_are_cut: Any) -> Any:
        """All but the scratch."""
        scheme, reach = self.scheme, self.reach
        m, n, inner = scheme.m, scheme.n, scheme.inner
        a_height, a_depth = _block(job.rows * reach.a_rows, m), _block(job.terms * reach.a_terms, inner)
        b_depth, b_width = _block(job.terms * reach.b_terms, inner), _block(job.columns * reach.b_columns, n)
        height, width = _block(job.rows * reach.band, m), _block(job.columns * reach.all_columns, n)
        entry_bytes = job.stack * self.entry_bytes

        a_share, b_share = entry_bytes * a_height * a_depth, entry_bytes * b_depth * b_width
        result = entry_bytes * height * width
        residues = inner * (m * a_share + n * b_share)
        # A side that is not split has its one block for every share.
        a_made, b_made = a_share * (m * inner > 1), b_share * (n * inner > 1)
        batches = _least(scheme.fewest * a_made, self.batch_bytes) + _least(scheme.fewest * b_made, self.batch_bytes)
        # U A and B V, each twice while it is put together; U, V and a block times V; and the pairs' fingerprints.
        sketched = m * _least(a_height, self.rounds) + n * _least(width, self.rounds)
        sketches = 2 * entry_bytes * sketched * job.terms * reach.all_terms
        secrets = 4 * entry_bytes * self.rounds * (a_height + width)
        pairs = 3 * entry_bytes * m * n * inner**2 * _least(height, self.rounds) * _least(width, self.rounds)
        objects = _JOB_BYTES + _SHARE_BYTES * scheme.workers
        results = (self.results_at_once or scheme.workers) * result
        one_job = residues + batches + sketches + secrets + pairs + results + objects
        travelling = self.tasks_at_once * (a_share + b_share if self.tasks_are_copied else a_made + b_made)

        # The master does one of these two at a time.
        a_window = self.window_bytes[0] * job.stack * m * a_height * inner * a_depth
        b_window = self.window_bytes[1] * job.stack * inner * b_depth * n * b_width
        canvas = m * n * result
        finishing = canvas + self.value_bytes * job.stack * m * height * n * width
        running_sum = terms_are_cut * canvas
        windows_kept = self.keeps_windows * (1 - terms_are_cut)
        one_job = one_job + windows_kept * (a_window + b_window)
        passing = _most((1 - windows_kept) * _most(a_window, b_window), finishing)
        return self.margin * (self.jobs_at_once * one_job + travelling + running_sum + passing)

    def bytes(self, job: Sizes, whole: Sizes) -> int:
        """The bound for jobs of one size."""
        return int(self.arrays(job, job.terms < whole.terms)) + self.scratch(job)


def _block(length: Any, parts: int) -> Any:
    return _most(-(-length // parts), 1)


# These two serve plain numbers too, many times faster than NumPy's own.
def _least(x: Any, y: Any) -> Any:
    return (x + y - abs(x - y)) / 2


def _most(x: Any, y: Any) -> Any:
    return (x + y + abs(x - y)) / 2


def _candidates(length: int, blocks: int, chunk: int) -> list[int]:
    """Sizes that cut a length into nearly equal pieces: whole chunks of its storage if it can, and whole blocks."""
    sizes, count = {max(length, 1)}, 1
    while count < length:
        count = max(count + 1, round(count * 1.25))
        size = -(-length // count)
        step = chunk if size >= chunk > 1 else blocks
        sizes.add(min(-(-size // step) * step, length))
    return sorted(sizes)


def _nanoseconds(footprint: Footprint, job: Sizes, whole: Sizes) -> Any:
    stacks, row_cuts, term_cuts, column_cuts = (np.ceil(max(x, 1) / y) for x, y in zip(whole, job, strict=True))
    a, b = whole.rows * whole.terms, whole.terms * whole.columns
    # A window is read only once for jobs that follow each other.
    a_readings = np.where(term_cuts > 1, column_cuts, 1)
    b_readings = np.where(term_cuts * column_cuts > 1, row_cuts, 1)
    entry_bytes = footprint.entry_bytes
    converting = (a * a_readings + b * b_readings) * (_READING + _CONVERTING * entry_bytes)
    handling = (a * column_cuts + b * row_cuts) * _HANDLING * entry_bytes
    decoding = whole.rows * whole.columns * term_cuts * _DECODING * entry_bytes
    return whole.stack * (converting + handling + decoding) + _JOB * stacks * row_cuts * term_cuts * column_cuts


def best_tiling(
    footprint: Footprint,
    whole: Sizes,
    budget: int,
    chunks: Sizes,
    most_entries: float = math.inf,
    fixed: Sizes | None = None,
) -> Sizes | None:
    """The sizes of the fastest jobs that fit the budget, or None if none do.

    `chunks` has the storage's own sizes. A tile has at most `most_entries`. Those sizes of `fixed`
    that are not None are kept.
    """
    scheme = footprint.scheme
    blocks = 1, scheme.m, scheme.inner, scheme.n
    choices = [
        _candidates(length, parts, chunk) if size is None else [size]
        for length, parts, chunk, size in zip(whole, blocks, chunks, fixed or (None,) * 4, strict=True)
    ]
    best, least_time = None, math.inf
    for group in _groups_of_candidates(*choices):
        jobs = Sizes(*group)
        times = _nanoseconds(footprint, jobs, whole)
        if times.min() >= least_time:
            continue
        array_bytes = footprint.arrays(jobs, jobs.terms < whole.terms)
        may_fit = (array_bytes <= budget) & (jobs.stack * jobs.rows * jobs.columns <= most_entries)
        times = np.where(may_fit, times, math.inf)
        for index in np.argsort(times, kind="stable"):
            if times[index] >= least_time:
                break
            job = Sizes(*map(int, group[:, index]))
            if array_bytes[index] + footprint.scratch(job) <= budget:
                best, least_time = job, times[index]
    return best


def _groups_of_candidates(stacks: list[int], rows: list[int], terms: list[int], columns: list[int]) -> Iterator[Any]:
    """Arrays with a column for each job: a few at a time, to keep the search itself small.

    Large jobs come first. They are the likeliest to be fast, and once one fits, most others need no closer look.
    """
    # Matrices of a stack go together only if they are whole.
    yield np.array([(count, rows[-1], terms[-1], columns[-1]) for count in stacks], float).T
    for height in reversed(rows):
        yield np.array(np.meshgrid([1], [height], terms, columns, indexing="ij"), float).reshape(4, -1)
