"""A product from its operands to its result.

The result is split into *sections*, each of which is surveyed and gets its own primes. A section is split into tiles,
and a tile's terms into steps. If the budget allows, there is one of each.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ..arrays import split_range
from ..engine import steps
from ..engine.regions import Region, merged
from ..engine.steps import TileSum, WindowsOfBoth
from ..errors import DecodingError
from ..numbers.embedding import Restored
from ..report import Report
from ..runtime import scratch, threads
from .call import Call
from .checkpoint import Checkpoint, FinishedTile, RetainedPath, product_identity
from .dispatcher import Dispatcher
from .pipeline import Pipeline
from .surveyor import PlannedSection, Surveyor


class Driver:
    def __init__(self, call: Call, surveyor: Surveyor, dispatcher: Dispatcher) -> None:
        assert call.destination is not None
        self._call, self._surveyor, self._dispatcher = call, surveyor, dispatcher
        self._problem, self._statistics, self._destination = call.problem, call.statistics, call.destination
        self._overflow: str | None = None  # This is the message of a deferred OverflowError.
        self._checkpoint: Checkpoint | None = None
        self._undecided: list[Region] = []
        self._has_run_all_jobs = False

    def run(self) -> Any:
        call, outline = self._call, self._surveyor.outline
        try:
            with threads.limited(outline.threads), scratch.limited(outline.scratch_bytes):
                return self._result()
        except DecodingError as error:
            raise type(error)(str(error), self.report(has_failed=True)) from None
        finally:
            call.sources[0].end(self._has_run_all_jobs)
            if self._checkpoint is not None:
                self._checkpoint.close()
            call.transport.health.add(call.statistics.outcomes, call.session.addresses())
            if call.options.verify:  # What was injected is this call's doing, and says nothing of the worker.
                call.transport.health.judge(call.statistics.outcomes, excused=call.adversaries)

    def report(self, has_failed: bool = False) -> Report:
        call, scheme = self._call, self._problem.scheme
        is_verified = not has_failed and call.options.rule.verifies(scheme)
        return call.statistics.report(scheme, is_verified, call.session.addresses())

    def _result(self) -> Any:
        problem, path, outline = self._problem, self._call.options.checkpoint, self._surveyor.outline
        if outline.copies_b:
            self._call.sources[1].make_private()
        done = [] if path is None else self._resume(path)
        self._surveyor.check_all_sections()
        self._statistics.work_left = problem.work(problem.whole) - sum(map(problem.work, done))
        for section in outline.sections():
            self._compute(section, section.without_any(done) if done else [section])
        # What fails from here on may follow from a secret's values, so the workers must see no difference.
        self._has_run_all_jobs = True
        if self._overflow is not None:
            raise OverflowError(self._overflow)
        self._statistics.enter(None)
        result = self._destination.finish(outline.survey_bytes)
        self._conclude()
        if self._checkpoint is not None and not isinstance(path, RetainedPath):
            self._checkpoint.remove()
        return result

    def _conclude(self) -> None:
        """The result is complete, and the call can no longer fail after this."""

    # ---- Checkpoints ----

    def _resume(self, path: str) -> list[Region]:
        """Return the regions that earlier calls have left, under a rule as strong as this call's."""
        read_bytes, faults = self._surveyor.outline.survey_bytes, self._call.options.rule.faults_allowed
        self._checkpoint = Checkpoint(path, self._destination, read_bytes, faults(self._problem.scheme))
        # Even an empty product must refuse another product's checkpoint.
        tiles = self._finished(self._checkpoint, self._surveyor.digests() if self._problem.whole.entries else [0, 0])
        tiles.sort(key=lambda finished: [(span.start, span.stop) for span in finished.tile])
        statistics = self._statistics
        statistics.enter(None)
        statistics.tiles = statistics.tiles_done = statistics.tiles_resumed = len(tiles)
        statistics.error_bound = max((finished.error_bound for finished in tiles), default=0.0)
        # Calls with different tilings may have left tiles that overlap.
        done: list[Region] = []
        for region in merged([finished.tile for finished in tiles]):
            done += region.without_any(done)
        if any(finished.overflows for finished in tiles):
            cause = f"an entry of the result does not fit {self._problem.kind.dtype.name}, as the checkpoint records"
            self._overflow = f"{cause}; remove it, and give the result a wider type"
            return done
        for region in done:
            self._destination.keep(region, read_bytes)
        return done

    def _finished(self, checkpoint: Checkpoint, digests: list[int]) -> list[FinishedTile]:
        return checkpoint.resume(product_identity(self._problem, self._call.options), [digests], 0, self._problem.whole)

    # ---- Tiles ----

    def _compute(self, section: Region, regions: list[Region]) -> None:
        """Compute regions of a section. Tiles that leading bits leave undecided get a second round with all bits."""
        statistics, work = self._statistics, self._problem.work
        exact = self._call.options.audit  # An audit may use up the time for a second round.
        while regions:
            planned = self._surveyor.plan(section, exact)
            # Later sections are taken to have as many tiles for their work as this one.
            tile_count = planned.plan.tile_count(regions)
            statistics.expect_tiles(-(-tile_count * statistics.work_left // sum(map(work, regions))))
            Pipeline(self._call, planned, self._dispatcher).run(regions, partial(self._deliver, planned))
            regions, self._undecided, exact = self._undecided and merged(self._undecided), [], True
            statistics.work_left += sum(map(work, regions))
            del planned  # The next plan may need the memory of held lines.

    def _deliver(self, planned: PlannedSection, tile: Region, tile_sum: TileSum) -> None:
        try:
            self._statistics.enter("convert")
            restored = tile_sum.restore()
            if planned.section.embedding.uses_leading_bits and not self._decide(planned, tile, restored):
                self._undecided.append(tile)
                return
            self._statistics.enter(None)
            self._destination.write(tile, restored.values)
        except OverflowError as error:
            self._raise_or_defer(tile, error)
            return
        if self._checkpoint is not None:
            self._checkpoint.add(tile, restored)
        self._statistics.record_tile(restored.error_bound)

    def _raise_or_defer(self, tile: Region, error: OverflowError) -> None:
        """Raise a tile's overflow at once, or with a secret defer it until after the call's last job.

        The workers would learn which tile overflows if the call ended there, or if a second call sent it again.
        """
        if not self._problem.scheme.is_secret:
            raise error
        self._overflow = self._overflow or str(error)
        if self._checkpoint is not None:
            self._checkpoint.add(tile, None)

    def _decide(self, planned: PlannedSection, tile: Region, restored: Restored) -> bool:
        """Compute a tile's undecided entries, or return False if it has too many of them."""
        while are_worth_computing := self._are_worth_computing(restored):
            if not all(are_worth_computing):
                return False
            windows = self._windows(planned, tile, planned.plan.sizes.terms)
            steps.compute_undecided(planned.section, tile, restored, windows)
        return True

    def _are_worth_computing(self, restored: Restored) -> list[bool]:
        return [] if restored.undecided is None else [restored.undecided.are_worth_computing]

    def _windows(self, planned: PlannedSection, tile: Region, count: int) -> Iterator[WindowsOfBoth]:
        (a, b), window = planned.sources, self._problem.window
        for terms in split_range(self._problem.terms, count):
            yield a.read(window(0, tile, terms)), b.read(window(1, tile, terms))
