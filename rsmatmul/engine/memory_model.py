"""Say how many bytes each step allocates. A scheduler adds only which of them are held at one time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from ..arrays import Shape, largest_shape
from ..codes import freivalds
from ..field import keystream
from ..field.elementwise import narrowest
from ..field.lanes import Lanes
from ..numbers.embedding import Embedding
from ..operands import digest
from .problem import Problem
from .regions import Region, Sizes

#: A line takes this many bytes for its survey and digest, and for the copies made while those are joined and selected.
SURVEYED_LINE_BYTES = 160


def survey_window_shape(
    problem: Problem, side: int, shape: Shape, fits: Callable[[int, Shape], bool], terms_are_contiguous: bool = True
) -> Shape:
    """Return the (matrices, lines, terms) of the largest windows in which lines of this `shape` can be surveyed.

    `fits` gets the bytes that surveying a window takes, and its shape. A window is long where entries are contiguous.
    """
    spec = problem.specs[side]
    # The window is held as it was read, and as a private copy.
    entry_bytes = 2 * spec.dtype.itemsize + problem.kind.factor_bytes(side, True)

    def reordered(by_axis: Shape) -> Shape:
        return by_axis if terms_are_contiguous else (by_axis[0], by_axis[2], by_axis[1])

    def is_small_enough(candidate: Shape) -> bool:
        stack, lines, terms = window_shape = reordered(candidate)
        return fits(stack * lines * (terms * entry_bytes + SURVEYED_LINE_BYTES), window_shape)

    return reordered(largest_shape(reordered(shape), reordered((1, *spec.chunks)), is_small_enough) or (1, 1, 1))


def lines_bytes(problem: Problem, section: Region) -> int:
    lines = (spec.layout.lines.whole().count(problem.lines(section)[spec.side]) for spec in problem.specs)
    return SURVEYED_LINE_BYTES * len(section.stack) * sum(lines)


class JobBytes(NamedTuple):
    """These are the bytes of the arrays that the steps of one job make. Each pair is for a and for b."""

    #: The windows have this many entries, padding included. An entry's bytes depend on how it is read.
    window_entries: tuple[Any, Any]
    #: The residues are counted with their masks.
    residues: tuple[Any, Any]
    share: tuple[Any, Any]
    #: The check has U A and B V, each twice while it is put together; U, V and a block times V; and the fingerprints.
    check: Any
    result: Any
    #: The decoded product has all lanes.
    product: Any
    #: The numbers are counted with what restoring them takes.
    values: Any


class MemoryModel(ABC):
    """A memory model bounds what the matrix products of one embedding allocate in one process.

    A subclass says which of the steps' arrays and scratch its scheduler holds at one time.
    """

    def __init__(self, problem: Problem, embedding: Embedding, least_lanes: int = 0) -> None:
        self.problem, self.embedding = problem, embedding
        #: The residues of one entry take this many bytes, in all its lanes.
        self.entry_bytes = max(len(embedding.moduli), least_lanes) * narrowest(max(embedding.primes)).itemsize
        # A convolution's check has no sketches.
        self._rounds = freivalds.rounds(min(embedding.primes)) if problem.can_be_cut else 0

    @abstractmethod
    def peak_array_bytes(self, job: Sizes, terms_are_cut: Any) -> Any:
        """Return the most bytes of arrays that are held at one time. The sizes may be arrays of candidates."""

    @abstractmethod
    def peak_scratch_bytes(self, job: Sizes) -> int:
        """Return the most bytes of scratch that are held at one time. This is slow to compute."""

    def peak_bytes(self, job: Sizes, whole: Sizes) -> int:
        return int(self.peak_array_bytes(job, job.terms < whole.terms)) + self.peak_scratch_bytes(job)

    def job_bytes(self, job: Sizes) -> JobBytes:
        scheme, rounds, entry_bytes = self.problem.scheme, self._rounds, job.stack * self.entry_bytes
        m, n, inner = scheme.m, scheme.n, scheme.inner
        (a_height, a_depth), (b_depth, b_width), (height, width), product_entries = self.problem.blocks(job)
        a_entries, b_entries = job.stack * m * a_height * inner * a_depth, job.stack * inner * b_depth * n * b_width
        a_masks, b_masks = scheme.secrecy.mask_counts
        a_blocks, b_blocks = m * inner + a_masks, inner * n + b_masks
        share = entry_bytes * a_height * a_depth, entry_bytes * b_depth * b_width
        sketched_lines = (a_blocks * least(a_height, rounds) + b_blocks * least(width, rounds)) / inner
        sketches = 2 * entry_bytes * sketched_lines * job.terms * self.problem.layout.a.terms.whole().scale
        challenges = 4 * entry_bytes * rounds * (a_height + width)
        pairs = 3 * entry_bytes * a_blocks * b_blocks * least(height, rounds) * least(width, rounds)
        reordering = 0 if self.problem.columns.is_one_segment else self.entry_bytes
        value_bytes = self.embedding.value_bytes + self.embedding.restoring_bytes + reordering
        residues, check = (a_blocks * share[0], b_blocks * share[1]), sketches + challenges + pairs
        result, product = entry_bytes * height * width, entry_bytes * product_entries
        values = value_bytes * job.stack * product_entries
        return JobBytes((a_entries, b_entries), residues, share, check, result, product, values)

    def _product_shapes(self, job: Sizes, terms: int, multiplies_shares: bool) -> list[Shape]:
        """Return the (height, inner, width) of matrix products that bound all those of a job in this process."""
        scheme, (_, rows, columns) = self.problem.scheme, self.problem.tile_shape(job)
        # The check multiplies the sketches of all blocks at once, so they bound the sides too.
        sketched, (a_masks, b_masks) = scheme.inner * self._rounds, scheme.secrecy.mask_counts
        sketched_rows = min(rows, scheme.m * sketched) + a_masks * min(rows, self._rounds)
        sketched_columns = min(columns, scheme.n * sketched) + b_masks * min(columns, self._rounds)
        height, width = max(-(-rows // scheme.m), sketched_rows), max(-(-columns // scheme.n), sketched_columns)
        longest = max(terms, height, width)
        if multiplies_shares:
            return [(height, longest, width)]
        return [
            (sketched_rows, height, longest),  # The challenge U multiplies a block.
            (longest, width, sketched_columns),  # A block multiplies the challenge V.
            (sketched_rows, longest, sketched_columns),  # The sketches of a multiply those of b.
        ]

    def scratch_bytes(self, job: Sizes, multiplies_shares: bool = True) -> tuple[int, int, int]:
        """Return the scratch of the kernels, the conversion and the digests. A master may only check shares."""
        scheme, windows, tile = self.problem.scheme, self.problem.window_shapes(job), self.problem.tile_shape(job)
        products = self._product_shapes(job, max(windows[0][2], windows[1][2]), multiplies_shares)
        lanes, blocks = Lanes(self.embedding.moduli * job.stack), scheme.shares + scheme.min_results
        entries = max(map(math.prod, [tile, *windows]))
        masking = keystream.scratch_bytes(entries * len(self.embedding.moduli)) if scheme.is_secret else 0
        kernels = max(lanes.scratch_bytes(height, inner, width, blocks) for height, inner, width in products)
        digests = max(digest.scratch_bytes(stack * lines, terms) for stack, lines, terms in windows)
        return kernels, max(self.embedding.scratch_bytes(entries), masking), digests


def least(x: Any, y: Any) -> Any:
    """Return `numpy.minimum(x, y)`, many times faster where both are plain numbers."""
    return (x + y - abs(x - y)) / 2


def most(x: Any, y: Any) -> Any:
    """Return `numpy.maximum(x, y)`, many times faster where both are plain numbers."""
    return (x + y + abs(x - y)) / 2
