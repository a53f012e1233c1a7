"""Running a plan's steps one after another: encode, dispatch, decode, and add up a tile.

Remote workers get the next step before this one's results are collected. So they work on it while the master decodes
this one and reads the one after.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, consecutive
from ..codes.encoding import SIDES
from ..codes.job import Job
from ..engine.problem import Step
from ..engine.regions import Region
from ..engine.steps import RESULT_TYPE, TileSum, make_job
from ..field.kernels import memory
from .call import Call
from .dispatcher import Dispatcher
from .handing import RunningJob
from .sources import EncodedWindow
from .surveyor import PlannedSection


class _StartedStep(NamedTuple):
    step: Step
    #: Each group of lanes has a job.
    jobs: list[RunningJob]
    digests: list[int | None]
    #: No later step uses the shares that workers have cached under these keys.
    last_use_of: list[int]


class Pipeline:
    def __init__(self, call: Call, planned: PlannedSection, dispatcher: Dispatcher) -> None:
        self._call, self._planned, self._dispatcher = call, planned, dispatcher
        self._reusable: list[EncodedWindow | None] = [None, None]
        self._temporary_keys: set[int] = set()
        self._tile_sum: TileSum | None = None

    def run(self, regions: list[Region], deliver: Callable[[Region, TileSum], None]) -> None:
        plan, started = self._planned.plan, deque[_StartedStep]()
        try:
            for step, following in itertools.pairwise(itertools.chain(plan.steps(regions), [None])):
                assert step is not None
                started.append(self._start(step, following))
                while len(started) >= (plan.jobs_at_once if following else 1):
                    self._finish(started.popleft(), deliver)
        except BaseException:
            self._dispatcher.end_all()
            self._call.transport.evict(self._temporary_keys)
            raise

    def _start(self, step: Step, following: Step | None) -> _StartedStep:
        call, (_, plan, sources, groups), windows, last_use_of = self._call, self._planned, [], list[int]()
        call.statistics.enter("convert")
        for side in SIDES:
            is_reused = following is not None and following.windows[side] == step.windows[side]
            window = self._reusable[side] or sources[side].encode(groups, plan, step.windows[side], is_reused)
            self._reusable[side] = window if is_reused else None
            self._temporary_keys.update(window.temporary_keys)
            last_use_of += () if is_reused else window.temporary_keys
            windows.append(window)
        (a, b), jobs = windows, []
        for encoders in zip(a.encoders, b.encoders, strict=True):
            jobs.append(job := Job(step.operation, encoders[1].lanes, encoders, step.placement))
            if call.transport.buffers and plan.may_keep_buffers:
                job.allocate = call.transport.buffers.results.empty
        if len(jobs) > 1:  # They are decoded into one array.
            whole = make_job(self._planned.section, step.tile, step.terms)
            whole.allocate = jobs[0].allocate
            for job, lanes in zip(jobs, consecutive(len(job.lanes) for job in jobs), strict=True):
                job.part_of = whole, lanes
        running = self._dispatcher.start(jobs, step.tile, is_ahead=plan.jobs_at_once > 1)
        sources[0].keep_sketches(a)
        return _StartedStep(step, running, [a.digest, b.digest], last_use_of)

    def _finish(self, started: _StartedStep, deliver: Callable[[Region, TileSum], None]) -> None:
        step, call = started.step, self._call
        self._tile_sum = self._tile_sum or TileSum(self._planned.section, step.tile)
        self._tile_sum.add(self._products(started, self._tile_sum), started.digests)
        call.statistics.record_work(step.work)
        if step.terms.stop == len(call.problem.terms):
            tile_sum, self._tile_sum = self._tile_sum, None
            deliver(step.tile, tile_sum)
        self._dispatcher.show_progress()

    def _products(self, started: _StartedStep, tile_sum: TileSum) -> Array:
        step, call, statistics, section = started.step, self._call, self._call.statistics, self._planned.section
        # A direct product that is the whole result is decoded straight into the array that the caller gets.
        is_direct = section.embedding.is_direct and len(section.embedding.moduli) == 1 and call.options.out is None
        is_result = is_direct and (step.tile, step.terms) == (call.problem.whole, call.problem.terms)
        dtype = RESULT_TYPE if is_result and call.problem.kind.dtype == RESULT_TYPE else None
        # A job's chores end before it is decoded, since they write to its outputs.
        *others, last = (running.job for running in started.jobs)
        chores = [_faulting_in(job, dtype) for job in others]
        chores.append(_faulting_in(last, dtype, tile_sum if step.terms.stop == len(call.problem.terms) else None))
        for running in started.jobs:
            is_last = step.work >= statistics.work_left and running.job is last
            acceptance = self._dispatcher.collect(running, is_last, itertools.chain(*chores))
            del chores[0]
            statistics.enter("decode")
            buffer = acceptance.decode(dtype)
            statistics.enter("verify")
            products = acceptance.confirm(buffer)
        if started.last_use_of:
            call.transport.evict(started.last_use_of)
            self._temporary_keys.difference_update(started.last_use_of)
        statistics.enter("decode")
        return products


def _faulting_in(job: Job, dtype: np.dtype[Any] | None, tile_sum: TileSum | None = None) -> Iterator[bool]:
    """Fault in what decoding and restoring will write, since that can take longer than both. The plan has the room."""
    if dtype is not None or job.scheme.min_results > 1:  # Otherwise a result may become the output.
        yield from memory.faulting_in(outputs := job.output(dtype).outputs)
        if outputs[0].dtype == RESULT_TYPE:
            return
    if tile_sum is not None:
        yield from memory.faulting_in([tile_sum.values()])
