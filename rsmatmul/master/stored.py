"""A stored operand: what the master keeps of it between calls, and the source of shares that it is within one.

The workers cache a share of each window on its grid, in groups of lanes. A wider b takes further groups, and a job for
each, so no lane is sent twice. What a call adds counts only once all its jobs have succeeded.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape, as_slice, split_range
from ..caching import cached
from ..codes.encoding import Encoder, new_cache_key
from ..codes.holdings import Holdings
from ..codes.schemes.base import Scheme
from ..engine import steps
from ..engine.plan import Plan
from ..engine.problem import Problem
from ..engine.regions import Window
from ..engine.resources import Access, Grid
from ..engine.steps import Section
from ..engine.surveying import SurveyedLines
from ..field.kernels import memory
from ..field.kernels.conversion.converter import no_facts
from ..numbers.embedding import Embedding
from ..numbers.floats import USUAL_BITS
from ..numbers.prime_selection import PrimeSelector
from ..numbers.survey import Survey
from ..operands.operand import Operand
from ..operands.overlap import Provenance
from ..transports.interface import Transport
from .seats import Seats
from .sources import EncodedWindow, Pass, ShareSource, StreamedSource
from .spill import SpillCache


class _Shares(NamedTuple):
    """The workers' shares of one window in one group of lanes, and what it takes to make the very same ones again."""

    strip_count: int
    cache_keys: range
    mask_key: bytes | None
    #: An encoder holds its window's residues, for which the budget has room only if there is no other window.
    encoder: Encoder | None


class Expected(NamedTuple):
    """What a stored operand's split and primes are chosen for: b's shape past its terms, its floats' span, `faults`."""

    columns: tuple[int, ...] = ()
    bits: int = USUAL_BITS
    faults: int | None = None


@dataclass(eq=False)
class Stored:
    #: This is the master's private copy. With several masters, it is a part that was cut along `axis`.
    operand: Operand
    axis: int
    #: The call that stored the operand has this number, on every master.
    call_number: int
    #: If the operand is a secret and its queries are not, this says where the caller has it.
    secret_provenance: Provenance | None
    #: Workers may have cached a share under any of these keys.
    cache_keys: set[int]
    #: The process could allocate this much before it held the operand's residues, which every plan counts.
    free_memory: int
    #: The plan, which is fixed while the first section is stored: the scheme, the grid, and the first group's primes.
    scheme: Scheme | None = None
    grid: Grid | None = None
    primes: tuple[int, ...] = ()
    #: This has the first prime of each family of which the workers have lanes.
    families: tuple[int, ...] = ()
    shares: dict[Hashable, _Shares] = field(default_factory=dict)
    #: This has the survey of each section, and the sketch of each window.
    summaries: SpillCache = field(default_factory=SpillCache)
    seats: Seats = field(default_factory=Seats)
    holdings: Holdings = field(default_factory=Holdings)

    def held_bytes(self) -> int:
        """Return the bytes of the master's copy, and of the residues and sketches that it keeps."""
        encoders = [shares.encoder for shares in list(self.shares.values()) if shares.encoder]
        return math.prod(self.operand.shape) * self.operand.dtype.itemsize + sum(x.held_bytes for x in encoders)


class StoredSource(StreamedSource):
    """This source reads the master's copy only if a survey, a sketch or a worker's share is lacking."""

    is_fixed = True

    def __init__(self, problem: Problem, stored: Stored, transport: Transport) -> None:
        super().__init__(problem, 0, stored.operand, transport, Access(is_private=True, grid=stored.grid))
        self._stored, self._families, self.free_memory = stored, stored.families, stored.free_memory
        self.seats, self.holdings = stored.seats, stored.holdings
        self._whole_groups: Sequence[Embedding] = ()
        self._added: dict[Hashable, _Shares] = {}
        self._sketch_keys: dict[int | None, Hashable] = {}

    def held(self) -> ShareSource:
        return self

    def adopt(self, section: Section, plan: Plan) -> None:
        """Make the plan of the first section that is stored the operand's own."""
        whole, sizes = self._problem.sizes(plan.section), plan.sizes
        self._stored.primes = section.embedding.primes
        section_rows = whole.rows if plan.section != self._problem.whole else None
        rows, terms = (own if own < length else None for own, length in zip(sizes[1:3], whole[1:3], strict=True))
        self._stored.grid = grid = Grid(section_rows, rows, terms, plan.strip_rows)
        self.access = Access(is_private=True, grid=grid)

    def survey(self, stack: range, lines: range, how: Pass) -> SurveyedLines:
        key, summaries = (type(self._problem.kind), stack, lines), self._stored.summaries
        survey = summaries.get(key) if how.surveys else None
        if not how.digests and (survey or not how.surveys):
            return SurveyedLines(self.spec, stack, lines, survey)
        found = super().survey(stack, lines, how)
        if found.survey is not None:
            summaries.add(key, found.survey, found.survey.facts.nbytes * 4 // 3)  # It keeps its exponents too.
        return found

    def selector(self, usual: PrimeSelector) -> PrimeSelector:
        return usual._replace(preferred=self._families, allows_leading_bits=False)

    def lane_groups(self, embedding: Embedding, selector: PrimeSelector) -> tuple[Sequence[Embedding], Shape]:
        if embedding.primes[0] not in self._families:
            self._families += embedding.primes[:1]
        first_group, plain = self._stored.primes or embedding.primes, PrimeSelector(*selector[:2])
        needed, self._whole_groups, lanes = _lane_groups(embedding, plain, first_group)
        return needed, lanes

    def encode(self, groups: Sequence[Section], plan: Plan, window: Window, is_reused: bool) -> EncodedWindow:
        strip_count = -(-len(window.lines) // plan.strip_rows) if plan.strip_rows else 1
        # An encoder may outlive the call, so its section must not hold the lines of b.
        lines, name = (groups[0].lines[0],) * 2, self._name(groups[0].lines[0].lines, plan, window)
        if name is not None:
            sections = [Section(self._problem, embedding, lines) for embedding in self._whole_groups]
            return EncodedWindow([self._stored_encoder(name, x, plan, window, strip_count) for x in sections])
        if strip_count == 1:
            return super().encode(groups, plan, window, is_reused)
        encoders = [self._encoder(group, plan, window, strip_count, new_cache_key()) for group in groups]
        return EncodedWindow(encoders, None, [key for encoder in encoders for key in encoder.cache_keys])

    def _name(self, section_rows: range, plan: Plan, window: Window) -> Hashable | None:
        """Return a name for a window, if it is one of those whose shares the workers cache."""
        grid, problem = self._stored.grid, self._problem
        if grid is None or len(window.stack) > 1 or not (grid.is_one_window or self._transport.is_remote):
            return None
        rows, terms = grid.window(len(section_rows), len(problem.terms))
        is_on_the_grid = window.lines == section_rows or window.lines in split_range(section_rows, rows)
        if (plan.sizes.rows, plan.sizes.terms) != (rows, terms) or not is_on_the_grid:
            return None
        return type(problem.kind), window.lines, problem.order_of_terms(window.terms)

    def _stored_encoder(self, name: Hashable, group: Section, plan: Plan, window: Window, strip_count: int) -> Encoder:
        stored, key = self._stored, (name, group.embedding.key(0), group.embedding.moduli)
        shares = self._added.get(key) or stored.shares.get(key)
        if shares is None or shares.strip_count < strip_count:  # Smaller strips than the plan's fit too.
            encoder = self._encoder(group, plan, window, strip_count, new_cache_key())
            stored.cache_keys.update(encoder.cache_keys)
            is_kept = stored.grid is not None and stored.grid.is_one_window
            self._added[key] = _Shares(strip_count, encoder.cache_keys, encoder.mask_key, encoder if is_kept else None)
            if is_kept:
                return encoder
        elif shares.encoder is not None:
            return shares.encoder
        else:
            encoder = self._encoder(group, plan, window, shares.strip_count, shares.cache_keys.start)
            encoder.mask_key = shares.mask_key
        # A sketch depends on the masks, but not on the strips.
        self._sketch_keys[encoder.cache_key] = key, encoder.mask_key
        encoder.sketch = stored.summaries.get((key, encoder.mask_key))
        return encoder

    def _encoder(self, group: Section, plan: Plan, window: Window, strip_count: int, cache_key: int) -> Encoder:
        # An encoder that is kept must not lead back to its operand, or only the garbage collector would free them.
        copy = StreamedSource(self._problem, 0, self.operand, self._transport, self.access)
        if strip_count > 1:
            return steps.encode_in_strips(group, window, partial(_read_rows, copy, window), strip_count, cache_key)
        return steps.encode(group, 0, window, lambda: copy.read_factor(group, window)[0], cache_key, plan.batch_bytes)

    def keep_sketches(self, window: EncodedWindow) -> None:
        for encoder in window.encoders:
            if encoder.cache_key in self._sketch_keys and encoder.sketch is not None:
                key = self._sketch_keys.pop(encoder.cache_key)
                self._stored.summaries.add(key, encoder.sketch, encoder.sketch.nbytes)

    def end(self, succeeded: bool) -> None:
        stored = self._stored
        if succeeded:
            stored.families = self._families
        for key, shares in self._added.items():
            needless: _Shares | None = shares
            if succeeded:  # Shares in smaller strips serve all that the earlier ones did.
                needless, stored.shares[key] = stored.shares.get(key), shares
            if needless is not None:
                self._transport.evict(needless.cache_keys)
        for share in stored.holdings.end_query():
            for strip_count, keys, *_ in list(stored.shares.values()):
                first = (self._problem.scheme.shares + share) * strip_count
                self._transport.evict(keys[first : first + strip_count])


class TypicalQuery(ShareSource):
    """The b of a call that only stores a. Its survey is blank, since the primes are then chosen for most b."""

    def __init__(self, problem: Problem, bits: int) -> None:
        self._bits, self._spec = bits, problem.specs[1]
        self._length = self._spec.layout.terms.count(self._spec.all_terms) * problem.kind.components.counts[1]

    def survey(self, stack: range, lines: range, how: Pass) -> SurveyedLines:
        return SurveyedLines(self._spec, stack, lines, Survey(no_facts(1, 1), self._length) if how.surveys else None)

    def selector(self, usual: PrimeSelector) -> PrimeSelector:
        return usual._replace(usual_bits=self._bits)


def _read_rows(source: StreamedSource, window: Window, places: Array) -> Array:
    """Copy some rows of this master's part of a window. They are given by their places in it."""
    matrix, (lines, terms) = source.operand.read_all(), source.spec.layout
    rows = np.concatenate([np.arange(run.start, run.stop) for run in lines.runs(window.lines)])[places]
    return memory.joined([matrix[rows, as_slice(run)] for run in terms.runs(window.terms)], 1)[None]


@cached
def _lane_groups(
    embedding: Embedding, selector: PrimeSelector, first_group: tuple[int, ...]
) -> tuple[list[Embedding], list[Embedding], Shape]:
    """Return the lanes that a product needs of each group, the whole groups, and how many lanes each has.

    The first group has as many bits as the operand was stored with, and each later one half as many as all before it.
    So few groups serve any width, and they depend on nothing that several masters could disagree on.
    """
    primes, needed, whole = embedding.primes, list[tuple[int, ...]](), list[tuple[int, ...]]()
    family = iter(primes) if embedding.is_direct else selector.family(primes[0], embedding.kind.components.points)
    taken, count = 0, math.ceil(len(first_group) * (math.log2(first_group[0]) / math.log2(primes[0])))
    while taken < len(primes):
        whole.append(tuple(itertools.islice(family, count)))
        needed.append(primes[taken : taken + count])
        taken += count
        count = -(-taken // 2)
    whole_groups = embedding.cut(whole)
    return embedding.cut(needed), whole_groups, tuple(len(group.moduli) for group in whole_groups)
