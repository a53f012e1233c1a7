"""What a master does differently as one of a group: each role of a lone master, with the exchanges around it."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Shape
from ...codes.encoding import Sketch
from ...codes.job import Job
from ...codes.scheduler import Attempt
from ...engine.options import Options
from ...engine.plan import Outline, Plan
from ...engine.problem import Arrangement, Problem
from ...engine.regions import Region, Sizes
from ...engine.steps import WindowsOfBoth
from ...engine.surveying import LinesOfBoth, SurveyedLines
from ...numbers.embedding import Embedding, Restored
from ...numbers.prime_selection import PrimeSelector
from ...numbers.survey import Survey
from ...operands.operand import Form, Operand
from ...operands.part import Part
from ...report import Progress
from ...runtime.memory import trim_heap
from ...transports.interface import Session, Transport
from ..call import Call
from ..checkpoint import Checkpoint, FinishedTile, checkpoint_path, product_identity
from ..dispatcher import IDLE_SECONDS, OVERTIME_SECONDS, Dispatcher
from ..driver import Driver
from ..handing import Handing, RunningJob
from ..setup import Described, Master
from ..sources import Pass
from ..stored import Stored
from ..surveyor import PlannedSection, Surveyor
from . import parts, sketches
from .messages import MasterGroup


class GroupMaster(Master):
    def __init__(self, transport: Transport, session: Session) -> None:
        super().__init__(transport, session)
        self.group = MasterGroup(transport, session)
        self.rank, self.call_number = self.group.rank, self.group.call_number

    def begin(self, options: Options) -> None:
        super().begin(options)
        self.group.deadline = self.deadline + OVERTIME_SECONDS

    def fail(self, error: BaseException) -> None:
        self.group.tell_of_failure(error)

    def surveyor(self, call: Call) -> Surveyor:
        return _GroupSurveyor(call, self.group)

    def dispatcher(self, call: Call, progress: Callable[[Progress], object] | None) -> Dispatcher:
        return _GroupDispatcher(call, progress, self.group)

    def driver(self, call: Call, progress: Callable[[Progress], object] | None) -> Driver:
        return _GroupDriver(call, self.surveyor(call), self.dispatcher(call, progress), self.group)

    def _describe(self, problem_type: type[Problem], a: Any, b: Any, options: Options) -> Described:
        if not problem_type.can_be_cut:
            raise ValueError("convolve needs a cluster with one master; leave out masters=")
        origin = f"that of call {a.call_number}" if isinstance(a, Stored) else "none"
        cuts = (a.operand, a.axis) if isinstance(a, Stored) else _validated("a", a), _validated("b", b)
        left, right = (parts.Summary(operand.form, axis, operand.labels is not None) for operand, axis in cuts)
        arrangement = parts.agree_on_arrangement(self.group, left, right, options, origin)
        parts.refuse_other_orders(self.group, *cuts, options.out)
        return (cuts[0][0], cuts[1][0]), arrangement

    def _anywhere(self, is_so_here: bool) -> bool:
        return any(self.group.allgather(is_so_here))

    def own_part(self, a: Any) -> tuple[Operand, int]:
        return _validated("a", a)

    def _arrange_stored(self, stored: Stored, b: Form, options: Options) -> Arrangement:
        if stored.axis == 0:
            b = b._replace(shape=(parts.even_sizes(b.shape[0], self.group.size)[self.rank],))
        a = parts.Summary(stored.operand.form, stored.axis, stored.operand.labels is not None)
        return parts.agree_on_arrangement(self.group, a, parts.Summary(b, 0, False), options, "a new one")

    def barrier(self) -> None:
        self.group.allgather(None)


def _validated(name: str, data: Any) -> tuple[Operand, int]:
    if not isinstance(data, Part):
        raise TypeError(f"with several masters, {name} must be this master's part: pass cluster.part(its rows)")
    return data.validated(name)


class _GroupSurveyor(Surveyor):
    """Each master surveys its own part. All take the primes of master 0, and the plan that fits on every one."""

    def __init__(self, call: Call, group: MasterGroup) -> None:
        self._group = group
        super().__init__(call)

    def make_outline(self) -> Outline:
        own = super().make_outline()
        by_master = self._group.allgather((own.section_sizes, own.may_hold, own.may_balance, own.is_tight))
        sizes, may_hold, may_balance, is_tight = zip(*by_master, strict=True)
        # Held lines are in the order of this master's blocks, in which their surveys cannot be joined.
        holds = all(may_hold) and self._direct is not None
        own = replace(own, section_sizes=_least(sizes), may_hold=holds)
        return replace(own, may_balance=all(may_balance), is_tight=any(is_tight))

    def _survey(self, side: int, stack: range, lines: range, how: Pass) -> SurveyedLines:
        if (own := super()._survey(side, stack, lines, how)).survey is None:
            return own
        surveys, axis = self._group.allgather(own.survey), own.spec.layout.lines
        are_side_by_side = how.by_term == (len(axis.selected) == len(axis.sizes))
        survey = Survey.joined(surveys, 1) if are_side_by_side else functools.reduce(Survey.merged, surveys)
        return replace(own, survey=survey)

    def _embed(self, lines: LinesOfBoth, selector: PrimeSelector) -> Embedding:
        return self._group.broadcast(super()._embed(lines, selector))

    def _agreed(self, decision: object) -> object:
        return self._group.broadcast(decision)

    def _make_plan(self, region: Region, embedding: Embedding, stored_lanes: Shape, is_held: bool) -> Plan | None:
        own = super()._make_plan(region, embedding, stored_lanes, is_held)
        by_master = self._group.allgather(own and (own.sizes, own.jobs_at_once))
        if own is None or None in by_master:
            return None
        sizes, jobs_at_once = zip(*filter(None, by_master), strict=True)
        keeps_buffers = own.may_keep_buffers and _least(sizes) == own.sizes
        return replace(own, sizes=_least(sizes), jobs_at_once=max(jobs_at_once), may_keep_buffers=keeps_buffers)


def _least(by_master: Sequence[Sizes]) -> Sizes:
    return Sizes(*map(min, zip(*by_master, strict=True)))


class _GroupHanding(Handing):
    def __init__(self, call: Call, group: MasterGroup) -> None:
        super().__init__(call)
        self._group = group

    def _order_of_shares(self, count: int) -> Sequence[int]:
        """Each master begins with another worker, so that no worker's link has all their fragments at once."""
        first = self._group.rank * count // self._group.size
        return [*range(first, count), *range(first)]

    def retry(self, running: RunningJob, attempts: list[Attempt]) -> None:
        """Route retries through master 0, so that all masters send a worker their fragments in the same order."""
        group, scheduler, tag = self._group, running.scheduler, ("retries", running.number)
        group.receive()
        granted = [attempt for _, received in group.pop_messages(tag) for attempt in received]
        if group.rank == 0:
            granted = [attempt for attempt in dict.fromkeys(attempts + granted) if attempt not in running.assignments]
        if requests := granted if group.rank == 0 else attempts:
            group.send(group.others if group.rank == 0 else [0], tag, requests)
        scheduler.begin(granted, time.monotonic())
        super().retry(running, granted)


class _GroupDispatcher(Dispatcher):
    """A worker joins the fragments that all masters send it, and gives each master its band of the result."""

    _is_alert = True

    def __init__(self, call: Call, progress: Callable[[Progress], object] | None, group: MasterGroup) -> None:
        super().__init__(call, _GroupHanding(call, group), progress)
        # A job's number is equal on all masters, and is never repeated on one cluster.
        self._group, self._job_number = group, group.call_number << 40

    def _prepare_check(self, job: Job, tile: Region) -> None:
        self._statistics.enter("verify")
        job.verifier = sketches.shared_verifier(self._group, self._call.problem, tile, job)

    def sketch(self, job: Job, tile: Region) -> Sketch:
        return sketches.shared_left_sketch(self._group, self._call.problem, tile, job)

    def _step(self, running: RunningJob, may_wait: bool = True) -> None:
        super()._step(running, may_wait)
        self._group.receive()
        self._group.refuse_if_gone(self._group.others)

    def _release(self, running: RunningJob, is_last: bool) -> None:
        """Wait until the results are enough for every master, since another may still need this one's fragments."""
        group, tag = self._group, ("accepted", running.number)
        group.send(group.others, tag)
        self._statistics.enter("wait")
        while group.awaited(tag, group.others):
            group.receive(IDLE_SECONDS)
            self._handing.retry(running, [])
        group.pop_messages(tag)
        super()._release(running, is_last)
        if is_last:
            trim_heap()  # The links' thread made the fragments, and the result would come on top of their memory.


class _GroupDriver(Driver):
    def __init__(self, call: Call, surveyor: Surveyor, dispatcher: Dispatcher, group: MasterGroup) -> None:
        super().__init__(call, surveyor, dispatcher)
        self._group = group

    def _conclude(self) -> None:
        for summary in self._group.allgather(self._statistics.summary()):
            self._statistics.merge(*summary)

    def _resume(self, path: str) -> list[Region]:
        return super()._resume(checkpoint_path(path, self._group.rank, self._group.size))

    def _finished(self, checkpoint: Checkpoint, digests: list[int]) -> list[FinishedTile]:
        group, product = self._group, product_identity(self._problem, self._call.options)
        own = checkpoint.resume(product, group.allgather(digests), group.rank, self._problem.whole)
        by_master = group.allgather({finished.tile for finished in own})
        return [finished for finished in own if all(finished.tile in tiles for tiles in by_master)]

    def _are_worth_computing(self, restored: Restored) -> list[bool]:
        return [answer for own in self._group.allgather(super()._are_worth_computing(restored)) for answer in own]

    def _windows(self, planned: PlannedSection, tile: Region, count: int) -> Iterator[WindowsOfBoth]:
        """Yield the rows of a for this master's band, and all columns of b. The digests stay those of its own parts."""
        group, (a, b, _) = self._group, self._problem.layout
        # With this few terms, all columns of b take less than a job's own windows.
        for left, right in super()._windows(planned, tile, max(count // (4 * group.size), 1)):
            rows, columns = left.values, group.allgather(right.values)
            if not a.lines.is_one_segment:  # The operand is split by columns.
                bands = [a.lines.index_within(tile.rows, tile.rows, x.band.selected) for x in self._problem.layouts]
                rows = np.concatenate(group.alltoall([rows[:, band] for band in bands]), 2)
            axis = 1 if len(b.lines.sizes) == 1 else 2
            yield left._replace(values=rows), right._replace(values=np.concatenate(columns, axis))
