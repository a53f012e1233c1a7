"""The one driver: it takes a call from its operands to its result, on any back end and any number of masters.

A call is cut into sections, each of which is surveyed and gets its own primes; nearly always there
is one. A section is cut into tiles, and a tile's terms into jobs. If the budget allows, there is one
of each.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from ..codes.operation import Operation
from ..display.progress import progress_callback
from ..engine.options import ADVICE_BESIDE_OUT, Options
from ..engine.statistics import Ledger
from ..engine.tiling import Region, Sizes, merged
from ..errors import DecodingError, reworded_advice
from ..field.elementwise import Array
from ..numbers.embedding import Embedding
from ..report import Progress, Report
from ..runtime import floating, scratch, threads
from ..runtime.installation import tell_of_build_failure
from ..transports.base import Session, Transport
from .cache import Kept
from .call import Setting, settle
from .checkpoint import Checkpoint, Finished, Lasting, checkpoint_path
from .dispatcher import OVERTIME, Dispatcher
from .group import Peers
from .pipeline import Pipeline
from .planner import Surveyor
from .reading import Reading
from .resuming import product_identity
from .sizing import Sizing, Tiling

T = TypeVar("T")


def in_session(transport: Transport, work: Callable[[Session, Peers], T]) -> T:
    """Do a call's work. If it raises on one master, it raises on all."""
    tell_of_build_failure()
    session = transport.open()
    try:
        with session.lease:
            session.start()
            peers = Peers(transport, session)
            with peers.all_or_none():
                return work(session, peers)
    finally:
        session.close()


def compute(
    operation: type[Operation],
    a: Any,
    b: Any,
    keywords: Callable[[], Options],
    transport: Transport,
    kept: Kept | None = None,
) -> tuple[Any, Report]:
    """The result and its report. `keywords` is called where its errors reach every master."""
    ledger = Ledger()

    def work(session: Session, peers: Peers) -> tuple[Any, Report]:
        options = keywords().checked()
        deadline = ledger.began + (options.timeout or math.inf)
        peers.deadline = deadline + OVERTIME
        session.await_workers(options.workers_to_start, deadline)
        advice = {} if options.out is None else ADVICE_BESIDE_OUT
        with progress_callback(options.progress) as progress, reworded_advice(advice):
            callback = progress and floating.as_caller(progress)
            with floating.standard(subnormals=False):  # the door may widen floats
                setting = settle(operation, a, b, options, transport, peers, kept)
            with floating.standard(subnormals=setting.kind.dtype.kind in "fc"):
                return Call(setting, session, ledger, callback).run()

    return in_session(transport, work)


class Call:
    """One call from its first reading to its report."""

    def __init__(
        self,
        setting: Setting,
        session: Session,
        ledger: Ledger,
        progress: Callable[[Progress], object] | None = None,
        only_stores: bool = False,
    ) -> None:
        options, scheme = setting.options, setting.scheme
        options.rule.check(scheme)
        adversaries = options.adversaries(scheme)
        setting.transport.check(
            scheme.workers, [(worker, one) for worker in adversaries for one in adversaries[worker]]
        )
        self._setting, self._session, self._ledger = setting, session, ledger
        self._sizing = Sizing(setting, only_stores)
        self._surveyor = Surveyor(setting, self._sizing, ledger)
        self._dispatcher = Dispatcher(session, setting.peers, options, adversaries, ledger, progress)
        self._checkpoint: Checkpoint | None = None
        self._threads = self._sizing.threads(threads.budget())
        self._faults = options.rule.faults_allowed(scheme)

    def run(self) -> tuple[Any, Report]:
        """The result and its report, or the error."""
        setting, ledger = self._setting, self._ledger
        try:
            with threads.limited(self._threads), scratch.limited(self._sizing.scratch_budget), ExitStack() as stack:
                if (path := setting.options.checkpoint) is not None:
                    own_path = checkpoint_path(path, setting.peers.rank, setting.peers.count)
                    self._checkpoint = Checkpoint(own_path, setting.destination, self._sizing.survey_room)
                    stack.callback(self._checkpoint.close)
                if setting.whole.entries:
                    self._compute_all()
                elif self._checkpoint is not None:  # it may be another product's
                    self._checkpoint.resume(product_identity(setting, (0, 0)), setting.whole)
                if setting.options.out is not None:
                    setting.destination.finish(self._sizing.survey_room)
                result = setting.destination.result() if setting.options.out is None else setting.options.out
                # After this, every master returns.
                for findings in setting.peers.exchange(ledger.findings()) if setting.peers.others else ():
                    ledger.add_findings(*findings)
                if self._checkpoint is not None and not isinstance(path, Lasting):
                    self._checkpoint.remove()
        except DecodingError as error:
            failure = type(error)(str(error), self._report(verified=False))
            raise failure from None
        finally:
            setting.transport.health.add(ledger.outcomes, self._session.addresses())
        return result, self._report(verified=setting.options.rule.verifies(setting.scheme))

    def _report(self, verified: bool) -> Report:
        return self._ledger.report(self._setting.scheme, verified, self._session.addresses())

    def _compute_all(self) -> None:
        setting, ledger = self._setting, self._ledger
        sizes = self._sizing.section_sizes()
        if rows := self._sizing.rows_for_the_cache():
            setting.sources[1].make_private()
            sizes = sizes._replace(rows=min(rows, sizes.rows))
        done = self._resume(sizes)
        if setting.whole.count(sizes) > 1 and any(setting.peers.exchange(self._sizing.is_tight)):
            for section in setting.whole.cut(sizes):
                self._refuse_if_too_wide(section, self._surveyor.streamed(section))
        ledger.work_left = self._work([setting.whole]) - self._work(done)
        for section in setting.whole.cut(sizes):
            self._compute(section, section.without_any(done))

    def _resume(self, section_sizes: Sizes) -> list[Region]:
        """The boxes that every master has from earlier calls, under a rule as strong as this call's."""
        setting, ledger = self._setting, self._ledger
        if self._checkpoint is None:
            return []
        product = product_identity(setting, self._surveyor.digests(section_sizes))
        own = self._checkpoint.resume(product, setting.whole, self._faults)
        everyones = setting.peers.exchange({finished.tile for finished in own})
        common = [finished for finished in own if all(finished.tile in tiles for tiles in everyones)]
        common.sort(key=lambda finished: [(span.start, span.stop) for span in finished.tile])  # as every master does
        ledger.tiles = ledger.tiles_done = ledger.tiles_resumed = len(common)
        ledger.error_bound = max((finished.error_bound for finished in common), default=0.0)
        # Calls with different tiles may have left some that overlap.
        done: list[Region] = []
        for box in merged([finished.tile for finished in common]):
            done += box.without_any(done)
        for box in done:
            setting.destination.keep(box, self._sizing.survey_room)
        return done

    def _compute(self, section: Region, regions: list[Region]) -> None:
        """Floats are tried on their leading bits first. Tiles that those leave undecided get a second round."""
        setting, ledger = self._setting, self._ledger
        # Settling a rounding takes a row of a and a column of b in one place, and stored shares cannot be narrowed.
        # An audit may use up the time that a second round would need.
        exact = setting.peers.count > 1 or setting.kept is not None or setting.options.audit
        while regions:
            readings, embedding, tiling = self._prepare(section, exact)
            if embedding.leaves_doubt and self._sizing.is_tight:
                self._refuse_if_too_wide(section, readings)
            self._expect(regions, tiling)
            pipeline = Pipeline(setting, readings, embedding, tiling, self._dispatcher, ledger, self._deliver)
            pipeline.run(tile for region in regions for tile in region.cut(tiling.sizes))
            regions, exact = merged(pipeline.undecided), True
            ledger.work_left += self._work(regions)

    def _refuse_if_too_wide(self, section: Region, readings: tuple[Reading, Reading]) -> None:
        """Raise before any work if the budget has no room for all bits of a section's numbers."""
        self._sizing.smallest_job(self._surveyor.embed(section, readings, exact=True, to_store=False), section)

    def _work(self, regions: list[Region]) -> int:
        """Count the multiply-adds of the regions. An empty sum counts as one, so that every tile is some work."""
        return sum(region.entries for region in regions) * max(len(self._setting.terms), 1)

    def _expect(self, regions: list[Region], tiling: Tiling) -> None:
        """Count the tiles to come. Later sections are taken to have as many for their work as this one."""
        ledger = self._ledger
        count = sum(region.count(tiling.sizes) for region in regions)
        work = self._work(regions)
        ledger.tiles = ledger.tiles_done + -(-count * ledger.work_left // work)
        ledger.begin_jobs()

    def _prepare(self, section: Region, exact: bool) -> tuple[tuple[Reading, Reading], Embedding, Tiling]:
        """Hold the windows if one job will do on every master, and else stream them."""
        setting, sizing, surveyor = self._setting, self._sizing, self._surveyor
        held, tiling = surveyor.held(section), None
        if held is not None:
            embedding = surveyor.embed(section, held, exact, sizing.only_stores)
            tiling = sizing.one_job(embedding, section, is_held=True)
        if tiling is None:
            held = None
            readings = surveyor.streamed(section)
            embedding = surveyor.embed(section, readings, exact, sizing.only_stores)
            tiling = sizing.tiling(embedding, section)
        own_sizes = tiling.sizes
        if setting.peers.others:
            embedding, tiling = self._agree(embedding, tiling)
        if held is None:
            return readings, embedding, tiling
        if tiling.sizes != own_sizes:
            return surveyor.streamed(section), embedding, tiling
        if setting.kept is None:
            embedding.refuse_early(held[0].factor, held[1].factor)
        return held, embedding, tiling

    def _agree(self, embedding: Embedding, tiling: Tiling) -> tuple[Embedding, Tiling]:
        """The choice of primes depends on the processor, so all masters take master 0's, and the smallest jobs."""
        embeddings, tilings = zip(*self._setting.peers.exchange((embedding, tiling)), strict=True)
        sizes = Sizes(*map(min, zip(*(theirs.sizes for theirs in tilings), strict=True)))
        jobs_at_once = max(theirs.jobs_at_once for theirs in tilings)
        return embeddings[0], Tiling(sizes, jobs_at_once, tiling.batch_bytes)

    def _deliver(self, tile: Region, values: Array, error_bound: float) -> None:
        self._setting.destination.write(tile, values)
        if self._checkpoint is not None:
            self._checkpoint.add(Finished(tile, error_bound, self._faults), values)
        self._ledger.error_bound = max(self._ledger.error_bound, error_bound)
        self._ledger.tiles_done += 1

    def store(self) -> None:
        """Leave the shares of a on the workers. The setting's b only stands in for those to come."""
        setting, kept = self._setting, self._setting.kept
        assert kept is not None
        sizes = self._sizing.section_sizes() if setting.whole.entries else None
        kept.scheme = setting.scheme
        if sizes is None:
            return
        if sizes.rows < len(setting.whole.rows):
            kept.section_rows, setting.sources[0].surveys = sizes.rows, None
        with threads.limited(self._threads), scratch.limited(self._sizing.scratch_budget):
            for section in setting.whole.cut(sizes):
                readings, embedding, tiling = self._prepare(section, exact=True)
                if not kept.primes:
                    kept.primes, whole = embedding.primes, setting.sizes(section)
                    rows = tiling.sizes.rows if tiling.sizes.rows < whole.rows else None
                    kept.window = rows, tiling.sizes.terms if tiling.sizes.terms < whole.terms else None
                kept.lanes = max(kept.lanes, len(embedding.moduli))
                if kept.is_one_window or setting.transport.is_remote:
                    tiling = tiling._replace(sizes=kept.sizes(setting.sizes(section))._replace(columns=1))
                    pipeline = Pipeline(
                        setting, readings, embedding, tiling, self._dispatcher, self._ledger, self._deliver
                    )
                    pipeline.store(section.cut(tiling.sizes))
        setting.peers.exchange(None)
