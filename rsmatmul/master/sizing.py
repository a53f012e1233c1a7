"""This module fits a call's sections and jobs into a master's memory budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from ..codes.encoding import BATCH_BYTES
from ..engine import memory_model
from ..engine.memory_model import SURVEYED_LINE_BYTES
from ..engine.regions import Region, Sizes
from ..engine.shapes import FoldedMatrices
from ..engine.tiling import best_tiling
from ..field.elementwise import narrowest
from ..numbers.embedding import Embedding
from ..runtime import threads
from . import checkpoint
from .budget import Budget
from .call import Call
from .peak_memory import MasterMemory, reading_bytes
from .reading import SURVEY_BYTES

T = TypeVar("T")

# Each operand's lines may take this fraction of the budget; likewise a window that is surveyed, and a batch of shares.
_LINES_FRACTION = 1 / 16
_SURVEY_FRACTION = 1 / 4
_BATCH_FRACTION = 1 / 64
# Each thread should have this much of the budget, so that its scratch leaves room for the data.
_THREAD_BYTES = 24 << 20
# The allocator can reuse the residues of this many entries of a, in some twenty lanes, from one job to the next.
_REUSED_ENTRIES = 1 << 20
# The jobs of an operand that is stored in strips may take this fraction of the budget, and the strips take the rest.
_STORED_WINDOW_FRACTION = 3 / 4
# The tables of the most primes that floats can take need this much, on the kernel whose tables are largest.
_WIDEST_TABLES_BYTES = 12 << 20
# A product with a stored operand is small if b and the result have at most this many entries together.
_SMALL_QUERY_ENTRIES = 1 << 20
# A stored operand remembers at most this many decisions.
_MOST_DECISIONS = 1 << 10


class Tiling(NamedTuple):
    """A tiling has the sizes of a section's jobs, how many run at once, and the bytes of shares encoded ahead."""

    sizes: Sizes
    jobs_at_once: int
    batch_bytes: int
    #: This says that a stored operand's windows are to be converted in strips of so many rows from now on.
    strip_rows: int | None = None


class Sizing:
    """A sizing makes the decisions of one call that depend on its budget."""

    def __init__(self, call: Call, only_stores: bool = False) -> None:
        self.call, self._problem, self.only_stores = call, call.problem, only_stores
        self._result_entries = 0 if only_stores else call.destination.own_entries
        cache, problem = call.cache, call.problem
        # Asking the system what is free would take longer than a small product with a stored operand.
        entries = problem.whole.entries + len(problem.terms) * len(problem.whole.columns)
        is_small_query = cache is not None and not only_stores and entries <= _SMALL_QUERY_ENTRIES
        free = cache.free_memory if cache and is_small_query else None
        self._budget = Budget(call.options.memory, problem.result.shape, free)
        self._budget.reserve_for_result(self._result_entries * call.problem.kind.dtype.itemsize)
        is_in_memory = call.readers[0].operand.array is not None and call.readers[1].operand.array is not None
        may_remember = is_in_memory and not only_stores and call.options.out is None
        self._remembering_cache = cache if may_remember else None
        is_simple = is_in_memory and not call.context.group.others and call.cache is None
        self._crude_bound = memory_model.crude_bound(call.problem) if is_simple else math.inf

    def _remembered(self, decide: Callable[[], T], *question: Hashable) -> T:
        """Return a decision. A stored operand's products ask the same questions again and again."""
        if (cache := self._remembering_cache) is None:
            return decide()
        key = self._problem, self._budget.working, threads.budget(), cache.lanes, cache.strip_rows, *question
        with suppress(KeyError):
            remembered: T = cache.decisions[key]
            return remembered
        if len(cache.decisions) >= _MOST_DECISIONS:
            cache.decisions.clear()
        decision = cache.decisions[key] = decide()
        return decision

    def _is_plainly_small(self, entry_bytes: int = 8) -> bool:
        """Tell whether the crude bound shows that the whole call fits. The model takes longer than a small product."""
        return self._budget.is_surely_enough(entry_bytes * self._crude_bound)

    @property
    def threads(self) -> int:
        """Return how many of the available threads the budget has room for."""
        if self.call.options.memory is None:
            return threads.budget()
        return max(min(self._budget.working // _THREAD_BYTES, threads.budget()), 1)

    @property
    def scratch_budget(self) -> int | None:
        """Return the budget that the kernels' pieces must be fitted to, if any."""
        return None if self._is_plainly_small() else self._budget.working

    @property
    def survey_bytes(self) -> int:
        """Return the bytes that a window may take while it is surveyed, or read back from `out`."""
        return self._budget.fraction(_SURVEY_FRACTION, SURVEY_BYTES)

    @property
    def batch_bytes(self) -> int:
        """Return the bytes of shares that each encoder may make ahead. A small call need not ask what is free."""
        entries = sum(math.prod(reader.operand.shape) for reader in self.call.readers)
        if entries < 1 << 16 and self.call.options.memory is None:
            return BATCH_BYTES
        return self._budget.fraction(_BATCH_FRACTION, BATCH_BYTES)

    @property
    def is_tight(self) -> bool:
        """Tell whether the budget is so small that wide numbers might leave no room for even the smallest tile."""
        if self._is_plainly_small():
            return False
        chunk_bytes = max(*reading_bytes(self.call, Sizes(1, 1, 1, 1)), self.call.destination.writing_bytes(1, 1, 1))
        return not self._budget.allows(chunk_bytes + _WIDEST_TABLES_BYTES)

    # ---- Sections ----

    def section_sizes(self) -> Sizes:
        """Return the sizes of a section. It is surveyed as a whole, so its lines must fit in a part of the budget."""
        problem, whole, cache = self._problem, self._problem.whole, self.call.cache
        if problem.operation.is_convolution:
            return problem.sizes(whole)
        stack, rows, columns = map(len, whole)
        needed = stack * max(sum(problem.layout.band.sizes), sum(problem.columns.sizes)) * SURVEYED_LINE_BYTES
        lines = stack * max(rows, columns)
        if not self._budget.is_surely_enough(needed / _LINES_FRACTION):
            allowed = min(self.call.context.group.allgather(self._budget.fraction(_LINES_FRACTION, needed)))
            lines = max(lines * allowed // needed, 16)
        is_stored = cache is not None and cache.scheme is not None
        rows = (cache and cache.section_rows) or rows if is_stored else min(rows, lines)
        return Sizes(min(max(lines // max(rows, columns), 1), stack), rows, None, min(columns, lines))

    def rows_of_thin_product(self) -> int | None:
        """Return how many rows of a large a should go together, if it is multiplied by a thin b.

        Such a product is bound by memory, and a third of its time would go into fresh pages for a's residues.
        """
        problem, options, whole = self._problem, self.call.options, self._problem.whole
        rows, terms, columns = len(whole.rows), len(problem.terms), len(whole.columns)
        is_large = rows * terms + terms * columns + rows * columns >= 4 * _REUSED_ENTRIES
        if not is_large or not terms or not self.call.is_default or problem.operation.is_convolution:
            return None
        if options.memory or options.checkpoint or options.progress or len(whole.stack) > 1:
            return None
        rows_at_once = _REUSED_ENTRIES // terms
        is_thin = columns <= min(rows_at_once // 8, 16)
        gives_views = all(spec.matrices.gives_views for spec in problem.specs)
        return rows_at_once if is_thin and gives_views and self.call.readers[0].operand.array is not None else None

    def has_room_for_lines(self, count: int) -> bool:
        """Tell whether the surveys of so many more lines fit for a while."""
        return self._budget.allows(count * SURVEYED_LINE_BYTES / _SURVEY_FRACTION)

    def may_hold(self, section: Region) -> bool:
        """Tell whether a section's windows are worth reading whole, in the hope that one job will do."""
        call, whole = self.call, self._problem.whole
        if self._problem.operation.is_convolution:
            return True
        # Held lines have no digests, so no other section may read them.
        is_read_once = section == whole or (call.readers[1].is_private and section.columns == whole.columns)
        if call.options.checkpoint is not None or not is_read_once:
            return False
        if self._is_plainly_small():
            return True
        if call.cache is not None and not call.cache.is_one_window:
            return False
        return self._remembered(partial(self._has_room_to_hold, section), "hold", section)

    def _has_room_to_hold(self, section: Region) -> bool:
        call, sizes = self.call, self._problem.sizes(section)
        # No entry's residues take less than a byte.
        a_entries, b_entries = map(math.prod, memory_model.window_shapes(self._problem, sizes))
        residues = b_entries if call.cache and call.cache.strip_rows else a_entries + b_entries
        return self._budget.allows(self._held_bytes(section) + sum(reading_bytes(call, sizes)) + residues)

    def _held_bytes(self, section: Region) -> int:
        shapes, total = memory_model.window_shapes(self._problem, self._problem.sizes(section)), 0
        for reader, shape in zip(self.call.readers, shapes, strict=True):
            factor_bytes = self._problem.kind.factor_bytes(reader.spec.side, reader.is_private)
            total += math.prod(shape) * (reader.copies_in_reading * reader.spec.dtype.itemsize + factor_bytes)
        return total

    # ---- Jobs ----

    def one_job(self, embedding: Embedding, section: Region, is_held: bool) -> Tiling | None:
        """Return the tiling of a section with one job, if that fits."""
        result_bytes = self._reserve_for_result(embedding)
        decide = partial(self._one_job, embedding, section, is_held, result_bytes)
        return self._remembered(decide, "one job", embedding.moduli, section, is_held)

    def _one_job(self, embedding: Embedding, section: Region, is_held: bool, result_bytes: int) -> Tiling | None:
        call, problem = self.call, self._problem
        sizes = Sizes(*(max(size, 1) for size in problem.sizes(section)))
        if problem.operation.is_convolution:
            tasks = call.context.transport.tasks_in_memory(problem.scheme.workers)
            needed = memory_model.convolution_bytes(problem, embedding, tasks) + self._held_bytes(section)
            if not self._budget.allows(needed):
                raise self._budget.refusal(needed, "a convolution is not cut into tiles, and this one")
            return Tiling(sizes, 1, BATCH_BYTES if call.options.memory is None else 0)
        if self._is_plainly_small(len(embedding.moduli) * narrowest(embedding.primes[0]).itemsize):
            return Tiling(sizes, 1, BATCH_BYTES)
        model = MasterMemory(call, embedding, 1, self.batch_bytes, is_held, self.only_stores)
        needed = model.peak_bytes(sizes, sizes) + memory_model.lines_bytes(problem, section)
        if is_held:
            needed += self._held_bytes(section)
        is_unfolded_by_a_copy = isinstance(problem.result, FoldedMatrices)
        if call.destination.takes_as_it_is(section) and not is_unfolded_by_a_copy:
            needed -= result_bytes  # The tile is the result, which has its room already.
        return Tiling(sizes, 1, model.batch_bytes) if self._budget.allows(needed) else None

    def tiling(self, embedding: Embedding, section: Region) -> Tiling:
        """Return the fastest tiling of a streamed section that fits, or raise with what the smallest would take."""
        self._reserve_for_result(embedding)
        return self._remembered(partial(self._tiling, embedding, section), "tiling", embedding.moduli, section)

    def _tiling(self, embedding: Embedding, section: Region) -> Tiling:
        cache = self.call.cache
        is_stored_in_windows = cache is not None and cache.window != (None, None)
        may_be_one_job = section.entries <= self._most_tile_entries and not is_stored_in_windows
        if may_be_one_job and (whole_job := self.one_job(embedding, section, is_held=False)):
            return whole_job
        model = self._streaming_model(embedding)
        # Jobs that have the sizes of a stored operand's windows can use the shares that the workers have cached.
        fixed = None if self.only_stores or cache is None else cache.sizes(self._problem.sizes(section))
        if fixed and (sizes := self._fastest_jobs(model, section, fixed)):
            return Tiling(sizes, model.jobs_at_once, model.batch_bytes)
        if in_strips := self._tiling_in_strips(embedding, section, fixed):
            return in_strips
        sizes = self._fastest_jobs(model, section) or self.smallest_job(embedding, section)
        return Tiling(sizes, model.jobs_at_once, model.batch_bytes)

    def _tiling_in_strips(self, embedding: Embedding, section: Region, fixed: Sizes | None) -> Tiling | None:
        """Return the largest jobs for an operand that is stored in strips, and then the largest strips.

        A product has a job for each window, so few windows matter more than few strips.
        """
        transport = self.call.context.transport
        if self.call.cache is None or not (transport.is_remote and transport.can_cache):
            return None
        model = self._streaming_model(embedding)
        model.strip_rows = fewest_rows = self._problem.scheme.m
        sizes = self._fastest_jobs(model, section, fixed, _STORED_WINDOW_FRACTION)
        if fixed and sizes is None:  # Even the smallest strips are better than sending a for every product.
            sizes = self._fastest_jobs(model, section, fixed._replace(columns=1))
        if sizes is None:
            return None
        whole, allowed = self._problem.sizes(section), self._room_for_jobs(section)
        model.strip_rows = rows = sizes.rows
        while rows > fewest_rows and model.peak_bytes(sizes, whole) > allowed:
            model.strip_rows = rows = max(3 * rows // 4, fewest_rows)
        return Tiling(sizes, model.jobs_at_once, model.batch_bytes, rows if rows < sizes.rows else None)

    def _fastest_jobs(
        self, model: MasterMemory, section: Region, fixed: Sizes | None = None, fraction: float = 1
    ) -> Sizes | None:
        whole, allowed = self._problem.sizes(section), int(fraction * self._room_for_jobs(section))
        return best_tiling(model, whole, allowed, self._chunks(), self._most_tile_entries, fixed)

    def _room_for_jobs(self, section: Region) -> int:
        return self._budget.working - memory_model.lines_bytes(self._problem, section)

    @property
    def _most_tile_entries(self) -> float:
        return math.inf if self.call.options.checkpoint is None else checkpoint.MOST_ENTRIES

    def smallest_job(self, embedding: Embedding, section: Region) -> Sizes:
        """Return the sizes of a job with one entry in each block, or raise an error that says what it would take."""
        scheme, whole = self._problem.scheme, self._problem.sizes(section)
        job = Sizes(*(max(min(pair), 1) for pair in zip((1, scheme.m, scheme.inner, scheme.n), whole, strict=True)))
        needed = self._streaming_model(embedding).peak_bytes(job, whole)
        needed += memory_model.lines_bytes(self._problem, section)
        if not self._budget.allows(needed):
            raise self._budget.refusal(needed, "the smallest tile of this product")
        return job

    def _reserve_for_result(self, embedding: Embedding) -> int:
        size = self._result_entries * embedding.value_bytes
        self._budget.reserve_for_result(size)
        return size

    def _streaming_model(self, embedding: Embedding) -> MasterMemory:
        """Return the model for many jobs, of which remote workers get the next before the last is decoded."""
        self._reserve_for_result(embedding)
        jobs_at_once = 2 if self.call.context.transport.is_remote else 1
        return MasterMemory(
            self.call, embedding, jobs_at_once, self.batch_bytes, is_held=False, only_stores=self.only_stores
        )

    def _chunks(self) -> Sizes:
        """Return the sizes that tiles follow: the chunks of `out`, so that none is written twice, or the operands'."""
        (a_rows, a_terms), (b_columns, b_terms) = (spec.chunks for spec in self._problem.specs)
        rows, columns = self.call.destination.chunks
        return Sizes(1, rows if rows > 1 else a_rows, max(a_terms, b_terms), columns if columns > 1 else b_columns)
