"""This module runs the jobs of some tiles one after another: read and encode, dispatch, decode, and restore.

Remote workers get the next job before this one's results are collected. So they work on it while the master decodes
this one and reads the one after.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import split_range
from ..codes.encoding import SIDES
from ..codes.job import Job
from ..engine import steps
from ..engine.regions import Region
from ..engine.statistics import Statistics
from ..engine.steps import SectionPlan, TileSum, WindowValues
from ..numbers.embedding import Restored
from ..runtime.memory import trim_heap
from . import collectives
from .call import Call
from .dispatcher import Dispatcher, RunningJob
from .reading import HeldLines
from .sizing import Tiling
from .window_encoders import EncodedWindow, WindowEncoders

# Sketching so few entries takes about as long as two threads lose by taking turns at the GIL.
_SMALL_CHECK_ENTRIES = 1 << 17


class _JobSpan(NamedTuple):
    """A job computes some terms of one tile."""

    tile: Region
    terms: range


class _StartedJob(NamedTuple):
    span: _JobSpan
    running: RunningJob
    digests: list[int | None]
    #: No later job uses the shares that workers have cached under these keys.
    last_use_of: list[int]


class Pipeline:
    """A pipeline runs the jobs of one section's plan."""

    def __init__(
        self,
        call: Call,
        plan: SectionPlan,
        tiling: Tiling,
        dispatcher: Dispatcher,
        statistics: Statistics,
        on_overflow: Callable[[Region, OverflowError], None],
    ) -> None:
        self._call, self._problem, self._plan, self._tiling = call, call.problem, plan, tiling
        self._transport, _, self._group = call.context
        self._dispatcher, self._statistics, self._on_overflow = dispatcher, statistics, on_overflow
        self._reusable: list[EncodedWindow | None] = [None, None]
        self._encoders = WindowEncoders(call, plan, tiling)
        self._tile_sum: TileSum | None = None
        self._undecided: list[Region] = []

    def _spans(self, tiles: Iterable[Region]) -> Iterator[_JobSpan]:
        for tile in tiles:
            for terms in split_range(self._problem.terms, self._tiling.sizes.terms):
                yield _JobSpan(tile, terms)

    def run(self, tiles: Iterable[Region], deliver: Callable[[Region, Restored], None]) -> list[Region]:
        """Compute tiles and hand each to `deliver`. Return those of which leading bits left too much undecided."""
        started: deque[_StartedJob] = deque()
        try:
            for span, following in itertools.pairwise(itertools.chain(self._spans(tiles), [None])):
                assert span is not None
                started.append(self._start(span, following))
                if len(started) == self._tiling.jobs_at_once:
                    self._finish(started.popleft(), deliver)
            while started:
                self._finish(started.popleft(), deliver)
        except BaseException:
            self._dispatcher.end_all()
            self._transport.evict(self._encoders.temporary_keys)
            raise
        return self._undecided

    # ---- From windows to a job ----

    def _start(self, span: _JobSpan, following: _JobSpan | None) -> _StartedJob:
        problem, windows, last_use_of = self._problem, [], list[int]()
        with self._statistics.stage("convert"):
            for side in SIDES:
                is_reused = following is not None and problem.window(side, *following) == problem.window(side, *span)
                window = self._reusable[side] or self._encoders.encode(side, *span, is_reused)
                self._reusable[side] = window if is_reused else None
                if not is_reused and window.encoder.cache_key in self._encoders.temporary_keys:
                    last_use_of += window.encoder.cache_keys
                windows.append(window)
        job = steps.make_job(self._plan, *span, tuple(window.encoder for window in windows))
        if self._encoders.buffers:
            job.allocate = self._encoders.buffers.results.empty
        # The check passes over the inputs while the workers compute. A small one would only hold up their tasks then.
        is_checked_first = job.placement is None and job.entries_to_sketch <= _SMALL_CHECK_ENTRIES
        if is_checked_first:
            self._prepare_check(span.tile, job)
        running = self._dispatcher.start(job)
        if self._tiling.jobs_at_once > 1:
            self._call.context.session.push()
        if not is_checked_first:
            self._prepare_check(span.tile, job)
        return _StartedJob(span, running, [window.digest for window in windows], last_use_of)

    def _prepare_check(self, tile: Region, job: Job) -> None:
        if not self._call.options.verify:
            return
        with self._statistics.stage("verify"):
            if job.placement is None:
                _ = job.verifier
            else:
                job.verifier = collectives.shared_verifier(self._group, self._problem, tile, job)
        if self._call.cache is not None:
            self._call.cache.keep_sketch(job.encoders[0])

    # ---- From results to a tile ----

    def _finish(self, started: _StartedJob, deliver: Callable[[Region, Restored], None]) -> None:
        (tile, terms), statistics, embedding = started.span, self._statistics, self._plan.embedding
        work = tile.entries * max(len(terms), 1)
        is_last = work >= statistics.work_left
        acceptance = self._dispatcher.collect(started.running, is_last)
        if is_last and self._group.others:
            trim_heap()  # The links' thread made the fragments, and the result would come on top of their memory.
        if started.last_use_of:
            self._transport.evict(started.last_use_of)
            self._encoders.temporary_keys.difference_update(started.last_use_of)

        # A direct product that is the whole result is decoded straight into the array that the caller gets.
        is_whole = terms == self._problem.terms and self._call.destination.takes_as_it_is(tile)
        is_result = is_whole and embedding.is_direct and len(embedding.moduli) == 1
        with statistics.stage("decode"):
            buffer = acceptance.decode(np.dtype(np.int64) if is_result else None)
        with statistics.stage("verify"):
            products = acceptance.confirm(buffer)
        with statistics.stage("decode"):
            self._tile_sum = self._tile_sum or TileSum(self._plan, tile)
            self._tile_sum.add(products, started.digests)
        del buffer, products
        statistics.record_work(work)

        if terms.stop == len(self._problem.terms):
            tile_sum, self._tile_sum = self._tile_sum, None
            try:
                self._restore(tile, tile_sum, deliver)
            except OverflowError as error:
                self._on_overflow(tile, error)
        self._dispatcher.show_progress()

    def _restore(self, tile: Region, tile_sum: TileSum, deliver: Callable[[Region, Restored], None]) -> None:
        with self._statistics.stage("convert"):
            restored = tile_sum.restore()
            is_decided = not self._plan.embedding.uses_leading_bits or self._decide(tile, restored)
        if is_decided:
            deliver(tile, restored)
        else:
            self._undecided.append(tile)

    def _decide(self, tile: Region, restored: Restored) -> bool:
        """Compute a tile's undecided entries, or return False if some master has too many of them."""
        while True:
            own = restored.undecided
            by_master = self._group.allgather(None if own is None else own.are_worth_computing)
            are_worth_computing = [answer for answer in by_master if answer is not None]
            if not are_worth_computing:
                return True
            if not all(are_worth_computing):
                return False
            steps.compute_undecided(self._plan, tile, restored, self._windows_of(tile))

    def _windows_of(self, tile: Region) -> Iterator[tuple[WindowValues, WindowValues]]:
        """Read the rows of a and the columns of b for this master's band of a tile, some terms at a time."""
        # Several masters gather all columns of b. With this few terms, those take less than a job's own windows.
        term_count = self._tiling.sizes.terms // (4 * self._group.size if self._group.others else 1)
        for terms in split_range(self._problem.terms, max(term_count, 1)):
            yield collectives.gather_windows(
                self._group, self._problem, tile, self._read(0, tile, terms), self._read(1, tile, terms)
            )

    def _read(self, side: int, tile: Region, terms: range) -> WindowValues:
        lines = self._plan.lines[side]
        if isinstance(lines, HeldLines):
            return WindowValues(lines.factor.values)
        return self._call.readers[side].read(self._problem.window(side, tile, terms))
