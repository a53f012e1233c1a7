"""The driver takes a call from its operands to its result, on any transport and with any number of masters.

A call is split into *sections*, each of which is surveyed and gets its own primes; nearly always there is one. A
section is split into tiles, and a tile's terms into jobs. If the budget allows, there is one of each.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from ..codes.operation import Operation
from ..display.progress import progress_callback
from ..engine.options import ADVICE_BESIDE_OUT, Options
from ..engine.regions import Region, Sizes, merged
from ..engine.statistics import Statistics
from ..errors import DecodingError, reworded_advice
from ..numbers.embedding import Restored
from ..report import Progress, Report
from ..runtime import floating, scratch, threads
from ..runtime.installation import warn_of_build_failure
from ..transports.interface import Transport
from .cache import ShareCache
from .call import Call, Context, make_call
from .checkpoint import Checkpoint, FinishedTile, RetainedPath, checkpoint_path, product_identity
from .dispatcher import OVERTIME_SECONDS, Dispatcher
from .group import MasterGroup
from .pipeline import Pipeline
from .sections import SectionPlanner
from .sizing import Sizing

T = TypeVar("T")


def in_session(transport: Transport, work: Callable[[Context], T]) -> T:
    """Do a call's work in a session of its own. If the work raises on one master, it raises on all."""
    warn_of_build_failure()
    session = transport.open()
    try:
        with session.lease:
            group = MasterGroup(transport, session)
            try:
                return work(Context(transport, session, group))
            except BaseException as error:
                group.tell_of_failure(error)
                raise
    finally:
        session.close()


def begin(context: Context, options: Options, statistics: Statistics) -> None:
    """Refuse a secret that the transport cannot keep. Then set the deadline, and wait for on-demand workers."""
    if options.secret:
        context.transport.check_secrecy(options.workers, options.secrecy.colluders)
    deadline = statistics.began + (options.timeout or math.inf)
    context.group.deadline = deadline + OVERTIME_SECONDS
    context.session.await_workers(options.workers_to_start, deadline)


def compute(
    operation: type[Operation],
    a: Any,
    b: Any,
    get_options: Callable[[], Options],
    transport: Transport,
    return_report: bool,
    cache: ShareCache | None = None,
) -> Any:
    """Compute a product, and return it alone or with its report.

    `get_options` is called where its errors reach every master.
    """
    statistics = Statistics()

    def work(context: Context) -> Any:
        options = get_options().checked()
        begin(context, options, statistics)
        advice = {} if options.out is None else ADVICE_BESIDE_OUT
        with progress_callback(options.progress) as progress, reworded_advice(advice):
            callback = progress and floating.in_current_environment(progress)
            with floating.default_environment(subnormals=False):  # Validation may widen floats.
                call = make_call(operation, a, b, options, context, cache)
            with floating.default_environment(subnormals=call.problem.kind.dtype.kind in "fc"):
                driver = Driver(call, statistics, callback)
                product = driver.run()
        return (product, driver.report()) if return_report else product

    return in_session(transport, work)


class Driver:
    """A driver runs one call, from its first reading to its report."""

    def __init__(self, call: Call, statistics: Statistics, progress: Callable[[Progress], object] | None) -> None:
        self._call, self._problem, self._group, self._statistics = call, call.problem, call.context.group, statistics
        self._sizing = Sizing(call)
        self._planner = SectionPlanner(call, self._sizing, statistics)
        self._dispatcher = Dispatcher(call, statistics, progress)
        self._overflow: str | None = None  # This is the message of a deferred OverflowError.
        self._checkpoint: Checkpoint | None = None

    @property
    def _faults(self) -> int:
        """Return how many results past the threshold must agree, which a checkpoint records."""
        return self._call.options.rule.faults_allowed(self._problem.scheme)

    def run(self) -> Any:
        """Compute the result, and return it."""
        (transport, session, _), statistics = self._call.context, self._statistics
        try:
            with threads.limited(self._sizing.threads), scratch.limited(self._sizing.scratch_budget):
                return self._result()
        except DecodingError as error:
            raise type(error)(str(error), statistics.report(self._problem.scheme, False, session.addresses())) from None
        finally:
            if self._checkpoint is not None:
                self._checkpoint.close()
            transport.health.add(statistics.outcomes, session.addresses())

    def report(self) -> Report:
        """Return the report of a call that has succeeded."""
        scheme, addresses = self._problem.scheme, self._call.context.session.addresses()
        return self._statistics.report(scheme, self._call.options.rule.verifies(scheme), addresses)

    def _result(self) -> Any:
        call, group, path = self._call, self._group, self._call.options.checkpoint
        if path is not None:
            own_path = checkpoint_path(path, group.rank, group.size)
            self._checkpoint = Checkpoint(own_path, call.destination, self._sizing.survey_bytes)
        if self._problem.whole.entries:
            self._compute_sections()
            if self._overflow is not None:
                raise OverflowError(self._overflow)
        elif self._checkpoint is not None:  # Even an empty product must refuse another product's checkpoint.
            self._checkpoint.resume(product_identity(call), [(0, 0)], 0, self._problem.whole)
        if call.options.out is not None:
            call.destination.finish(self._sizing.survey_bytes)
        result = call.destination.result() if call.options.out is None else call.options.out
        # Once they are past this exchange, all masters return.
        for summary in group.allgather(self._statistics.summary()) if group.others else ():
            self._statistics.merge(*summary)
        if self._checkpoint is not None and not isinstance(path, RetainedPath):
            self._checkpoint.remove()
        return result

    def _compute_sections(self) -> None:
        whole, sizes = self._problem.whole, self._sizing.section_sizes()
        if rows := self._sizing.rows_of_thin_product():
            self._call.readers[1].make_private()
            sizes = sizes._replace(rows=min(rows, sizes.rows))
        done = self._resume(sizes)
        is_secret = self._problem.scheme.is_secret
        if whole.count(sizes) > 1 and (is_secret or any(self._group.allgather(self._sizing.is_tight))):
            self._planner.check_all_sections(sizes)
        self._statistics.work_left = self._work([whole]) - self._work(done)
        for section in whole.split(sizes):
            self._compute(section, section.without_any(done))

    def _resume(self, section_sizes: Sizes) -> list[Region]:
        """Return the regions that every master has from earlier calls, under a rule as strong as this call's."""
        if self._checkpoint is None:
            return []
        product, digests = product_identity(self._call), self._group.allgather([*self._planner.digests(section_sizes)])
        own = self._checkpoint.resume(product, digests, self._group.rank, self._problem.whole, self._faults)
        by_master = self._group.allgather({finished.tile for finished in own})
        common = [finished for finished in own if all(finished.tile in tiles for tiles in by_master)]
        # Every master must go through the tiles in the same order.
        common.sort(key=lambda finished: [(span.start, span.stop) for span in finished.tile])
        statistics = self._statistics
        statistics.tiles = statistics.tiles_done = statistics.tiles_resumed = len(common)
        statistics.error_bound = max((finished.error_bound for finished in common), default=0.0)
        # Calls with different tilings may have left tiles that overlap.
        done: list[Region] = []
        for region in merged([finished.tile for finished in common]):
            done += region.without_any(done)
        if any(finished.overflows for finished in common):
            self._overflow = (
                f"an entry of the result does not fit {self._problem.kind.dtype.name}, as the checkpoint records; "
                "remove it, and give the result a wider type"
            )
            return done
        for region in done:
            self._call.destination.keep(region, self._sizing.survey_bytes)
        return done

    def _compute(self, section: Region, regions: list[Region]) -> None:
        """Compute regions of a section. Tiles that leading bits leave undecided get a second round with all bits."""
        call, statistics = self._call, self._statistics
        # A stored operand's shares already have all bits, and an audit may use up the time for a second round.
        exact = call.cache is not None or call.options.audit
        while regions:
            plan, tiling = self._planner.plan(section, exact)
            if call.cache is not None and tiling.strip_rows is not None:
                call.cache.limit_strips(tiling.strip_rows)
            if plan.embedding.uses_leading_bits and self._sizing.is_tight:
                self._planner.refuse_if_too_wide(section, plan.lines)
            # Later sections are taken to have as many tiles for their work as this one.
            tile_count = sum(region.count(tiling.sizes) for region in regions)
            statistics.expect_tiles(-(-tile_count * statistics.work_left // self._work(regions)))
            tiles = (tile for region in regions for tile in region.split(tiling.sizes))
            pipeline = Pipeline(call, plan, tiling, self._dispatcher, statistics, self._raise_or_defer)
            undecided = pipeline.run(tiles, self._deliver)
            regions, exact = merged(undecided), True
            statistics.work_left += self._work(regions)

    def _work(self, regions: list[Region]) -> int:
        """Count the multiply-adds of the regions. An empty sum counts as one, so that every tile is some work."""
        return sum(region.entries for region in regions) * max(len(self._problem.terms), 1)

    def _deliver(self, tile: Region, restored: Restored) -> None:
        self._call.destination.write(tile, restored.values)
        if self._checkpoint is not None:
            self._checkpoint.add(FinishedTile(tile, restored.error_bound, self._faults), restored.values)
        self._statistics.record_tile(restored.error_bound)

    def _raise_or_defer(self, tile: Region, error: OverflowError) -> None:
        """Raise a tile's overflow at once, or with a secret defer it until after the call's last job.

        The workers would learn which tile overflows if the call ended there, or if a second call sent it again.
        """
        if not self._problem.scheme.is_secret:
            raise error
        self._overflow = self._overflow or str(error)
        if self._checkpoint is not None:
            self._checkpoint.add_overflow(tile, self._faults)
