"""How large a call's sections and jobs may be, by what its parts say that they allocate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..codes.encoding import BATCH_BYTES
from ..codes.matrix_product import rounds
from ..engine.shapes import Folded
from ..engine.tiling import Footprint, Reach, Region, Sizes, best_tiling
from ..field.elementwise import narrowest
from ..field.lanes import Lanes
from ..numbers.embedding import Embedding
from ..operands import digest
from . import checkpoint
from .budget import Budget
from .call import Setting
from .reading import SURVEY_BYTES, Source

# A line's survey and digest, and the copies that are made while they are joined and selected.
_LINE_BYTES = 160
# The part of the budget that each operand's lines may take; likewise a window that is surveyed, and a batch of shares.
_LINES_PART = 1 / 16
_SURVEY_PART = 1 / 4
_BATCH_PART = 1 / 64
# The budget that each thread should have, so that its scratch leaves room for the data.
_THREAD_BYTES = 24 << 20
# Entries of a whose residues, in some twenty lanes, the allocator can reuse from one job to the next.
_CACHED_ENTRIES = 1 << 20
# The products that follow a `store` need room for b and the result too.
_STORING_MARGIN = 1.5
# The tables of the most primes that floats can take, on the kernel whose tables are largest.
_WIDEST_TABLES_BYTES = 12 << 20
# A convolution's transforms are of up to twice its length, in two arrays of float64, and BLAS's kernel copies them.
_TRANSFORM_BYTES = 128


class Tiling(NamedTuple):
    """The sizes of a region's jobs, and how they are run."""

    sizes: Sizes
    jobs_at_once: int
    batch_bytes: int


class Sizing:
    """The decisions of one call that depend on its budget."""

    def __init__(self, setting: Setting, only_stores: bool = False) -> None:
        self._setting = setting
        self.only_stores = only_stores
        self._result_entries = 0 if only_stores else setting.destination.own_entries
        self.budget = Budget(setting.options.memory, setting.destination.matrices.shape)
        self.budget.reserve_for_result(self._result_entries * setting.kind.dtype.itemsize)
        a, b = (source.matrices for source in setting.sources)
        self._entries = len(setting.whole.stack) * (a.rows * a.columns + b.rows * b.columns) + setting.whole.entries

    def _is_plainly_small(self, entry_bytes: int) -> bool:
        """Whether a crude bound shows that the whole call fits. The close one takes longer than a small product."""
        setting = self._setting
        if setting.peers.others or setting.kept or any(source.operand.array is None for source in setting.sources):
            return False
        # Each task that travels, each batch and each result is at most all of an operand, or of the product.
        copies = 5 * setting.scheme.workers + 16
        checks = 3 * setting.scheme.inner**2 * setting.whole.entries
        return self.budget.is_surely_enough(entry_bytes * (self._entries * copies + checks))

    def rows_for_the_cache(self) -> int | None:
        """For a large a times a thin b: the rows of a that go together.

        Such a product is bound by memory, and a third of its time would go into fresh pages for a's residues.
        """
        setting, (a, b) = self._setting, self._setting.sources
        if self._entries < 4 * _CACHED_ENTRIES or not setting.is_plain_call or setting.operation.overlapping:
            return None
        options, whole = setting.options, setting.whole
        if options.memory or options.checkpoint or options.progress or len(whole.stack) > 1:
            return None
        rows = _CACHED_ENTRIES // len(setting.terms) if setting.terms else 0
        is_thin = len(whole.columns) <= min(rows // 8, 16) and a.operand.array is not None and a.matrices.gives_views
        return rows if is_thin and b.matrices.gives_views else None

    def threads(self, available: int) -> int:
        """How many of so many threads the budget has room for."""
        if self._setting.options.memory is None:
            return available
        return max(min(self.budget.working // _THREAD_BYTES, available), 1)

    @property
    def scratch_budget(self) -> int | None:
        """The budget that the kernels' pieces must be fitted to, if any."""
        return None if self._is_plainly_small(8) else self.budget.working

    @property
    def survey_room(self) -> int:
        """The bytes of a window that is surveyed."""
        return self.budget.part(_SURVEY_PART, SURVEY_BYTES)

    def section_sizes(self) -> Sizes:
        """A section is surveyed as a whole, so the facts of its lines must fit in a small part of the budget."""
        setting, whole = self._setting, self._setting.whole
        if setting.operation.overlapping:
            return setting.sizes(whole)
        stack, rows, columns = map(len, whole)
        needed = stack * max(self._lines(whole)) * _LINE_BYTES
        lines = stack * max(rows, columns)
        if not self.budget.is_surely_enough(needed / _LINES_PART):
            room = min(setting.peers.exchange(self.budget.part(_LINES_PART, needed)))
            lines = max(lines * room // needed, 16)
        if setting.kept is not None and setting.kept.scheme is not None:
            rows = setting.kept.section_rows or rows
        else:
            rows = min(rows, lines)
        return Sizes(min(max(lines // max(rows, columns), 1), stack), rows, None, min(columns, lines))

    def has_room_for_lines(self, count: int) -> bool:
        """Whether the surveys of so many more lines fit for a while."""
        return self.budget.allows(count * _LINE_BYTES / _SURVEY_PART)

    def may_hold(self, section: Region) -> bool:
        """Return whether a section's windows are worth reading whole, in the hope that one job will do."""
        setting = self._setting
        if setting.operation.overlapping:
            return True
        # What is held has no digests, so it must be read in no other section.
        is_read_once = section == setting.whole or (
            setting.sources[1].is_private and section.columns == setting.whole.columns
        )
        if setting.options.checkpoint is not None or not is_read_once:
            return False
        if self._is_plainly_small(8):
            return True
        if setting.kept is not None and not setting.kept.is_one_window:
            return False
        entries = sum(math.prod(shape) for shape in self._window_shapes(setting.sizes(section)))
        reading = self._held_bytes(section) + sum(self._reading_bytes(setting.sizes(section)))
        return self.budget.allows(reading + entries)  # no residue takes less than a byte

    def _window_shapes(self, job: Sizes) -> Iterator[tuple[int, int, int]]:
        """The matrices, lines and terms of this master's window of each operand."""
        for source, lines in zip(self._setting.sources, (job.rows, job.columns), strict=True):
            if self._setting.operation.overlapping:
                yield 1, 1, len(source.all_terms)
            else:
                line_axis, term_axis = source.holding
                yield job.stack, math.ceil(lines * line_axis.reach), math.ceil(job.terms * term_axis.reach)

    def _reading_bytes(self, job: Sizes) -> Iterator[int]:
        for source, shape in zip(self._setting.sources, self._window_shapes(job), strict=True):
            yield source.reading_bytes(*shape)

    def _held_bytes(self, section: Region) -> int:
        setting, total = self._setting, 0
        for source, shape in zip(setting.sources, self._window_shapes(setting.sizes(section)), strict=True):
            own = (source.copies_in_reading + source.is_arranged) * source.operand.dtype.itemsize
            total += math.prod(shape) * (own + setting.kind.taking_bytes(source.side, source.is_private))
        return total

    def _streamed_entry_bytes(self, source: Source) -> int:
        """The window as it is read, its private copy, and another of that if it has to be arranged."""
        copies = source.copies_in_reading + (not source.is_private) + source.is_arranged
        return copies * source.operand.dtype.itemsize + self._setting.kind.taking_bytes(source.side, True)

    def _footprint(self, embedding: Embedding, jobs_at_once: int, is_held: bool) -> Footprint:
        setting, scheme, layout = self._setting, self._setting.scheme, self._setting.layout
        lanes = max(len(embedding.moduli), setting.kept.lanes if setting.kept else 0)
        a_bytes, b_bytes = (0 if is_held else self._streamed_entry_bytes(source) for source in setting.sources)
        tasks = scheme.workers if self.only_stores else setting.transport.tasks_in_memory(scheme.workers)
        reach = Reach(
            a_rows=layout.a.lines.reach,
            a_terms=layout.a.terms.reach,
            b_terms=layout.b.terms.reach,
            b_columns=layout.b.lines.reach,
            band=layout.band.reach,
            all_terms=layout.a.terms.whole().reach,
            all_columns=layout.b.lines.whole().reach,
        )
        entry_bytes = lanes * narrowest(max(embedding.primes)).itemsize
        reordering = 0 if layout.b.lines.whole().is_plain else entry_bytes
        value_bytes = embedding.value_bytes + embedding.restoring_bytes + reordering

        def scratch(job: Sizes) -> int:
            return self._scratch(embedding, job, tasks, is_held)

        return Footprint(
            scheme,
            entry_bytes,
            rounds(min(embedding.primes)),
            jobs_at_once,
            tasks,
            self.budget.part(_BATCH_PART, BATCH_BYTES) if setting.options.memory else self._default_batch(),
            (a_bytes, b_bytes),
            value_bytes * (1 if setting.options.checkpoint is None else 2),
            reach,
            scratch,
            tasks_are_copied=setting.transport.is_remote,
            margin=_STORING_MARGIN if self.only_stores else 1,
            # Threads that are told nothing of misbehaviour compute no more shares than the product needs.
            results_at_once=scheme.fewest if setting.is_plain_call else scheme.workers,
            keeps_windows=embedding.leaves_doubt and not is_held,
        )

    def _default_batch(self) -> int:
        """Shares of a small call are small, so it need not ask what memory is free."""
        entries = sum(math.prod(source.operand.shape) for source in self._setting.sources)
        return BATCH_BYTES if entries < 1 << 16 else self.budget.part(_BATCH_PART, BATCH_BYTES)

    def _scratch(self, embedding: Embedding, job: Sizes, tasks: int, is_held: bool) -> int:
        setting, scheme = self._setting, self._setting.scheme
        windows = list(self._window_shapes(job))
        rows = math.ceil(job.rows * setting.layout.band.reach)
        columns = math.ceil(job.columns * setting.layout.b.lines.whole().reach)
        lanes = Lanes(embedding.moduli * job.stack)
        # The check multiplies the sketches of all blocks at once, so they bound the sides too.
        sketched = scheme.inner * rounds(min(embedding.primes))
        height = max(-(-rows // scheme.m), min(rows, scheme.m * sketched))
        width = max(-(-columns // scheme.n), min(columns, scheme.n * sketched))
        longest = max(windows[0][2], windows[1][2], height, width)
        kernels = lanes.scratch_bytes(height, longest, width, scheme.workers + scheme.fewest)
        converting = embedding.scratch_bytes(max(job.stack * rows * columns, *map(math.prod, windows)))
        digests = 0 if is_held else max(digest.scratch_bytes(stack * lines, terms) for stack, lines, terms in windows)
        # In a plain call no thread is still multiplying while this one converts.
        arithmetic = max(kernels, converting) if setting.is_plain_call else kernels + converting
        computing = arithmetic + digests + max(self._reading_bytes(job))
        writing = digests + setting.destination.writing_bytes(job.stack, rows, columns)
        # Another thread encodes for remote workers while this one converts.
        return max(computing, writing) + kernels * setting.transport.is_remote

    def _reserve(self, embedding: Embedding) -> None:
        self.budget.reserve_for_result(self._result_entries * embedding.value_bytes)

    def one_job(self, embedding: Embedding, section: Region, is_held: bool) -> Tiling | None:
        """The tiling with one job, if that fits."""
        setting = self._setting
        self._reserve(embedding)
        sizes = Sizes(*(max(size, 1) for size in setting.sizes(section)))
        if setting.operation.overlapping:
            return self._convolution(embedding, section, sizes)
        entry_bytes = len(embedding.moduli) * narrowest(embedding.primes[0]).itemsize
        if self._is_plainly_small(entry_bytes):
            return Tiling(sizes, 1, BATCH_BYTES)
        footprint = self._footprint(embedding, 1, is_held)
        needed = footprint.bytes(sizes, sizes) + self._lines_bytes(section)
        if is_held:
            needed += self._held_bytes(section)
        is_unfolded_by_a_copy = isinstance(setting.destination.matrices, Folded)
        if setting.destination.takes_as_it_is(section) and not is_unfolded_by_a_copy:  # it has its room already
            needed -= self._result_entries * embedding.value_bytes
        return Tiling(sizes, 1, footprint.batch_bytes) if self.budget.allows(needed) else None

    def _convolution(self, embedding: Embedding, section: Region, sizes: Sizes) -> Tiling:
        setting, scheme = self._setting, self._setting.scheme
        operation = setting.operation_for(section, setting.terms)
        length = operation.left.block[1] + operation.right.block[1]
        tasks = setting.transport.tasks_in_memory(scheme.workers)
        blocks = scheme.m + scheme.n + 2 * scheme.workers + tasks + 2 * len(scheme.outputs)
        needed = length * (blocks * 8 * len(embedding.moduli) + tasks * _TRANSFORM_BYTES)
        needed += self._held_bytes(section) + embedding.scratch_bytes(section.entries)
        if not self.budget.allows(needed):
            raise self.budget.refusal(needed, "a convolution is not cut into tiles, and this one")
        return Tiling(sizes, 1, BATCH_BYTES if setting.options.memory is None else 0)

    def _lines(self, region: Region) -> tuple[int, int]:
        """Count the rows and the columns of a region, over all masters."""
        layout = self._setting.layout
        return layout.band.whole().count(region.rows), layout.b.lines.whole().count(region.columns)

    def _lines_bytes(self, section: Region) -> int:
        rows, columns = self._lines(section)
        return _LINE_BYTES * len(section.stack) * (rows + columns)

    def tiling(self, embedding: Embedding, section: Region) -> Tiling:
        """The fastest tiling of a section that fits, or the error that says what the smallest would take."""
        setting, only_stores = self._setting, self.only_stores
        most_entries = math.inf if setting.options.checkpoint is None else checkpoint.MOST_ENTRIES
        is_stored_in_windows = setting.kept is not None and setting.kept.window != (None, None)
        may_be_one_job = section.entries <= most_entries and not is_stored_in_windows
        if may_be_one_job and (whole_job := self.one_job(embedding, section, is_held=False)):
            return whole_job
        self._reserve(embedding)
        whole = setting.sizes(section)
        room = self.budget.working - self._lines_bytes(section)
        footprint = self._footprint(embedding, 2 if setting.transport.is_remote else 1, is_held=False)
        wishes = [None] if only_stores or setting.kept is None else [setting.kept.sizes(whole), None]
        for fixed in wishes:
            if sizes := best_tiling(footprint, whole, room, self._chunks(), most_entries, fixed):
                return Tiling(sizes, footprint.jobs_at_once, footprint.batch_bytes)
        return Tiling(self.smallest_job(embedding, section), footprint.jobs_at_once, footprint.batch_bytes)

    def smallest_job(self, embedding: Embedding, section: Region) -> Sizes:
        """The sizes of a job with one entry in each block, or the error that says what it would take."""
        setting, scheme, whole = self._setting, self._setting.scheme, self._setting.sizes(section)
        self._reserve(embedding)
        job = Sizes(*(max(min(pair), 1) for pair in zip((1, scheme.m, scheme.inner, scheme.n), whole, strict=True)))
        footprint = self._footprint(embedding, 2 if setting.transport.is_remote else 1, is_held=False)
        needed = footprint.bytes(job, whole) + self._lines_bytes(section)
        if not self.budget.allows(needed):
            raise self.budget.refusal(needed, "the smallest tile of this product")
        return job

    @property
    def is_tight(self) -> bool:
        """Return whether the budget is so small that wide numbers might leave no room for even the smallest tile."""
        if self._is_plainly_small(8):
            return False
        one_entry = Sizes(1, 1, 1, 1)
        chunk_bytes = max(*self._reading_bytes(one_entry), self._setting.destination.writing_bytes(1, 1, 1))
        return not self.budget.allows(chunk_bytes + _WIDEST_TABLES_BYTES)

    def _chunks(self) -> Sizes:
        """Tiles follow the chunks of `out`, so that none is written twice, and else those of the operands."""
        (a_rows, a_terms), (b_columns, b_terms) = (source.chunks for source in self._setting.sources)
        rows, columns = self._setting.destination.chunks
        return Sizes(1, rows if rows > 1 else a_rows, max(a_terms, b_terms), columns if columns > 1 else b_columns)
