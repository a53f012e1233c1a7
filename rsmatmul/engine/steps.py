"""The steps that take a tile from its windows to its numbers.

1. `as_factor` and `encode` convert a window to residues, and give the encoder of its shares.
2. A `Job` joins the encoders of two windows. It checks results with its `verifier`, and decodes with `recover`.
3. `TileSum` adds up the decoded products of a tile's jobs, and restores the numbers.
4. `compute_undecided` computes the entries whose rounding leading bits did not decide.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, even_spans
from ..codes.encoding import Encoder, Side, Strips
from ..codes.job import Job
from ..field.kernels import memory
from ..field.lanes import Lanes, lanes_of
from ..numbers.embedding import Embedding, Restored
from ..numbers.factor import Factor, operand_changed
from ..operands import digest
from ..runtime.buffers import Allocator
from .problem import OperandSpec, Problem
from .regions import Region, Window
from .surveying import LinesOfBoth, window_digest

#: Residues are unsigned, but a direct product may be decoded straight into a result of this type.
RESULT_TYPE = np.dtype(np.int64)


class WindowValues(NamedTuple):
    values: Array
    digest: int | None = None


WindowsOfBoth = tuple[WindowValues, WindowValues]


@dataclass
class Section:
    """A surveyed section of the result: all that its steps need beside the data."""

    problem: Problem
    embedding: Embedding
    lines: LinesOfBoth

    def lanes(self, stack: range) -> Lanes:
        moduli = self.embedding.moduli
        return lanes_of(moduli if len(stack) == 1 else tuple(np.repeat(moduli, len(stack)).tolist()))

    def for_tile(self, tile: Region) -> Section:
        """Return the section with only the lines of one tile, which is small enough to send with each step."""
        lines = self.lines[0].select(tile.stack, tile.rows), self.lines[1].select(tile.stack, tile.columns)
        return Section(self.problem, self.embedding, lines)


def as_factor(section: Section, side: int, window: Window, values: Array) -> Factor:
    """Return a private copy of a window as a factor, in the order of its blocks and with its terms shifted."""
    spec, kind = section.problem.specs[side], section.problem.kind
    shifts = section.lines[side].shifts_in_block_order(window.stack, window.terms)
    return kind.factor(side, in_block_order(spec, window, values), spec.axis, private=True, shifts=shifts)


def in_block_order(spec: OperandSpec, window: Window, values: Array) -> Array:
    values = spec.layout.lines.in_block_order(values, 3 - spec.axis, window.lines, spec.blocks[0])
    return spec.layout.terms.in_block_order(values, spec.axis, window.terms, spec.blocks[1])


def encode(
    section: Section,
    side: Side,
    window: Window,
    get_factor: Callable[[], Factor],
    cache_key: int | None = None,
    batch_bytes: int = 0,
    allocate: Allocator | None = None,
) -> Encoder:
    """Return the encoder of a window. It asks for the factor, and converts it, when its blocks are first needed."""
    problem, survey = section.problem, section.lines[side].survey_in_block_order(window.stack, window.lines)

    def convert(allocate_blocks: Allocator) -> Array:
        partition = problem.partition(side, (factor := get_factor()).values.shape[1:])
        return section.embedding.residues(factor, survey, partition, allocate_blocks)

    return Encoder(problem.scheme, side, section.lanes(window.stack), convert, cache_key, batch_bytes, allocate)


def encode_in_strips(
    section: Section, window: Window, read_rows: Callable[[Array], Array], strip_count: int, cache_key: int
) -> Encoder:
    """Return an encoder of a window of a, which converts it in up to `strip_count` strips whenever they are needed.

    `read_rows` gives a private copy of some of the window's rows, by their places in it.
    """
    problem, spec = section.problem, section.problem.specs[0]
    (lines, terms), grid = spec.layout, spec.blocks
    survey = section.lines[0].survey_of(window.stack, window.lines, lines)
    height = sum(lines.block_sizes(window.lines, grid[0]))

    def convert(strip: slice, allocate_blocks: Allocator) -> Array:
        places = np.full(grid[0] * height, -1, np.intp)
        places[lines.block_order(window.lines, grid[0])] = np.arange(lines.count(window.lines))
        places = places.reshape(grid[0], height)[:, strip].ravel()
        rows = read_rows(places)
        rows[:, places < 0] = 0  # The sketch may be of the whole window, whose padding is zeros.
        values = terms.in_block_order(rows, spec.axis, window.terms, grid[1])
        factor = problem.kind.factor(0, values, spec.axis, private=True)
        strip_survey = survey and survey.select(slice(None), places)
        return section.embedding.residues(factor, strip_survey, problem.partition(0, values.shape[1:]), allocate_blocks)

    strips = even_spans(height, strip_count)
    source = Strips(strips, convert) if len(strips) > 1 else partial(convert, strips[0])
    return Encoder(problem.scheme, 0, section.lanes(window.stack), source, cache_key, batch_bytes=0)


def make_job(section: Section, tile: Region, terms: range) -> Job:
    """Return a job without encoders. It knows only its shapes, and can still decode."""
    return Job(section.problem.operation_for(tile, terms), section.lanes(tile.stack), ())


class TileSum:
    def __init__(self, section: Section, tile: Region) -> None:
        self._section, self._tile = section, tile
        self._products: Array | None = None
        self._values: Array | None = None
        self._digests: list[Sequence[int | None]] = []

    def add(self, products: Array, digests: Sequence[int | None]) -> None:
        """Add a job's products, which may be written to later. `digests` are those of the job's two windows."""
        if any(found is not None for found in digests):
            self._digests = [_digest_sums([*self._digests, digests])]
        if self._products is None:
            self._products = products
        elif products.size:
            self._section.lanes(self._tile.stack).add_to(self._products, products)

    def values(self) -> Array:
        if self._values is None:
            problem, (stack, rows, columns) = self._section.problem, self._tile
            shape = len(stack), problem.layout.band.count(rows), problem.columns.count(columns)
            self._values = memory.empty(shape, problem.kind.dtype)
        return self._values

    def restore(self) -> Restored:
        """Turn the sum into numbers, or raise if the windows were not those that were surveyed."""
        section, problem, tile = self._section, self._section.problem, self._tile
        products, self._products = self._products, None
        assert products is not None
        if self._digests:
            _check_unchanged(section, tile, self._digests)
        if not problem.columns.is_one_segment:
            products = products.take(problem.columns.block_order(tile.columns, problem.scheme.n), axis=2)
        if products.dtype == RESULT_TYPE:
            return Restored(products)
        values, self._values = self.values(), None
        if not values.size:
            return Restored(values)
        rows = section.lines[0].survey_of(tile.stack, tile.rows, problem.layout.band)
        columns = section.lines[1].survey_of(tile.stack, problem.lines(tile)[1], problem.columns)
        return section.embedding.restore(products, rows, columns, values)


def compute_undecided(section: Section, tile: Region, restored: Restored, windows: Iterable[WindowsOfBoth]) -> None:
    """Compute undecided entries from windows that cover all terms. Some may be left for another pass."""
    digests = []
    for left, right in windows:
        digests.append((left.digest, right.digest))
        if restored.undecided is not None:
            restored.undecided.add(left.values, right.values)
        del left, right  # The next windows need their memory.
    _check_unchanged(section, tile, digests)
    if restored.undecided is not None:
        restored.undecided = restored.undecided.finish()


def _digest_sums(digests: Iterable[Sequence[int | None]]) -> list[int | None]:
    return [None if None in by_window else digest.sum_of_totals(by_window) for by_window in zip(*digests, strict=True)]


def _check_unchanged(section: Section, tile: Region, digests: Iterable[Sequence[int | None]]) -> None:
    """Raise unless the digests of a tile's windows add up to those of the lines that were surveyed."""
    for lines, span, found in zip(section.lines, (tile.rows, tile.columns), _digest_sums(digests), strict=True):
        surveyed = None if found is None else lines.digests_of(tile.stack, span)
        if surveyed is not None and found != window_digest(surveyed):
            raise operand_changed(lines.spec.side)
