from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from distributed import Future

from ..arrays import Array, as_slice
from ..codes.scheduler import AttemptOutcome
from ..engine import surveying
from ..engine.regions import Region, Sizes
from ..engine.steps import Section
from ..engine.surveying import DigestLog, LinesOfBoth, SurveyedLines, SurveySum
from ..errors import DecodingError
from ..numbers.embedding import Kind
from ..report import Progress, Report
from .call import ClusterCall
from .claims import TileDigest, WindowSurvey
from .jobs import Replica
from .pool import StepAttempt
from .quorum import Quorum
from .step_sizes import StepSizing
from .tiles import ClusterTile
from .worker_steps import SurveyStep

# A worker that answered this many seconds before the last tile was finished is not asked whether it is frozen.
_RECENT_SECONDS = 0.01
_ALIVE = "pending", "finished"


class ClusterDriver:
    """A cluster driver runs one call on the client, which sees only surveys, digests and fingerprints."""

    def __init__(self, call: ClusterCall, progress: Callable[[Progress], object] | None) -> None:
        self._call, self._problem, self._pool, self._statistics = call, call.problem, call.pool, call.pool.statistics
        self._sizing, self._progress = StepSizing(call), progress
        self._heard: set[int] = set()
        self._replicas: dict[Region, list[Replica]] = {}
        #: Leading bits have left too much of these tiles undecided.
        self._undecided: set[Region] = set()
        self._pool.on_outcome = self._show_progress

    def run(self) -> tuple[dict[Region, Future[Any]], Report]:
        try:
            tiles = self._compute() if self._problem.whole.entries else {}
        except DecodingError as error:
            raise type(error)(str(error), self._report(verified=False)) from None
        return tiles, self._report(verified=self._pool.quorum_size > 1)

    # ---- Planning ----

    def _plans(self) -> tuple[Section, Section, Sizes]:
        """Return the plan to try first, the plan with all bits, and the sizes of jobs that fit with either."""
        problem, direct = self._problem, surveying.direct_embedding(self._problem)
        kind = None if direct else problem.kind
        lines = self._survey(kind, False, None)
        if surveying.wants_balance(problem, lines):
            lines = surveying.balanced(problem.kind, lines, partial(self._survey, kind))
        selector = surveying.prime_selector(problem, problem.whole)
        exact = direct or surveying.embed(problem, lines, selector)
        first = direct or surveying.embed(problem, lines, selector._replace(allows_leading_bits=True))
        # The tiles are the result's chunks, so both rounds have the same.
        sizes = self._sizing.job_sizes(exact)
        if not (first.uses_leading_bits and self._sizing.fits(first, sizes)):
            first = exact
        return Section(problem, first, lines), Section(problem, exact, lines), sizes

    def _survey(self, kind: Kind | None, by_term: bool, shifts: Array | None) -> LinesOfBoth:
        """Pass over both operands. Without a `kind`, only their digests are made."""
        call, whole = self._call, self._problem.whole
        spans, sums = (whole.rows, whole.columns), (SurveySum(by_term), SurveySum(by_term))

        def activities() -> Iterator[Callable[[], bool]]:
            for spec, lines, total in zip(self._problem.specs, spans, sums, strict=True):
                shape = self._sizing.survey_window(spec.side)
                for window in surveying.survey_windows(spec, call.stacks(shape[0]), lines, shape):
                    own_shifts = None if shifts is None else shifts[as_slice(window.stack), as_slice(window.terms)]
                    step = SurveyStep([call.graph_window(spec.side, window)], kind, by_term, own_shifts)
                    quorum = Quorum(self._pool, f"surveying {spec.name}", call.options.retries)
                    yield partial(_survey, quorum, step, total)

        self._pool.run_all(activities(), lambda: len(self._pool.members) + 1)
        found = []
        for spec, lines, total in zip(self._problem.specs, spans, sums, strict=True):
            found.append(SurveyedLines(spec, whole.stack, lines, total.survey, digests := total.digests, shifts))
            if digests is not None and spec.matrices.is_repeated:
                DigestLog(spec).record(whole.stack, lines, digests)
        return found[0], found[1]

    # ---- Tiles ----

    def _compute(self) -> dict[Region, Future[Any]]:
        call, whole, statistics = self._call, self._problem.whole, self._statistics
        first_plan, exact_plan, sizes = self._plans()
        tiles = [tile for stack in call.stacks(sizes.stack) for tile in whole._replace(stack=stack).split(sizes)]
        statistics.expect_tiles(len(tiles))
        jobs_of_a_tile = -(-max(call.whole.terms, 1) // sizes.terms)

        def start(tile: Region) -> Callable[[], bool]:
            plan = exact_plan if tile in self._undecided else first_plan
            statistics.moduli |= dict.fromkeys(plan.embedding.moduli)
            return ClusterTile(call, plan, tile, sizes.terms, self._deliver).advance

        def tiles_at_once() -> int:  # These are enough for every worker, and one more is being finished.
            return 1 + int(-(-len(self._pool.members) // (jobs_of_a_tile * self._problem.scheme.min_results)))

        chosen: dict[Region, Replica] = {}
        while missing := [tile for tile in tiles if tile not in chosen]:
            statistics.tiles_done = len(tiles) - len(missing)
            statistics.work_left = sum(tile.entries for tile in missing)
            self._pool.run_all(map(start, missing), tiles_at_once)
            chosen = self._responsive_replicas()
        self._replicas.clear()  # Otherwise the result would stay on the cluster until the garbage is next collected.
        return {tile: self._pool.connection.hand_over(chosen[tile].data) for tile in tiles}

    def _deliver(self, tile: Region, replicas: list[Replica], claim: TileDigest | None) -> None:
        if claim is None:
            self._undecided.add(tile)
            return
        self._replicas[tile] = replicas + self._replicas.get(tile, [])
        self._statistics.record_work(tile.entries)
        self._statistics.record_tile(claim.error_bound)
        self._show_progress(replicas[-1].worker, AttemptOutcome("right"))

    def _responsive_replicas(self) -> dict[Region, Replica]:
        """Return for each tile a replica whose worker answers now. A tile that has none is left out."""
        pool, since = self._pool, time.monotonic() - _RECENT_SECONDS
        while True:
            chosen, awaited = {}, set[int]()
            for tile, replicas in self._replicas.items():
                alive = [x for x in replicas if pool.is_responsive(x.worker) and x.data.status in _ALIVE]
                if ready := [x for x in alive if x.data.status == "finished" and pool.heard_at[x.worker] >= since]:
                    chosen[tile] = min(ready, key=lambda replica: replica.worker in pool.reputation.liars)
                else:
                    awaited.update(replica.worker for replica in alive)
            if not awaited:
                return chosen
            for worker in awaited:
                if pool.heard_at[worker] < since:
                    pool.connection.ping(pool.addresses[worker])
            pool.wait()

    # ---- Reporting ----

    def _show_progress(self, worker: int, outcome: AttemptOutcome) -> None:
        if self._progress is not None:
            self._heard.add(worker)
            seconds, workers = time.monotonic() - self._statistics.began, len(self._pool.addresses)
            self._progress(self._statistics.progress(worker, outcome, seconds, len(self._heard), workers))

    def _report(self, verified: bool) -> Report:
        """Return the call's report, in which a worker counts as used if it gave a right result for a share."""
        pool, statistics = self._pool, self._statistics
        at_work = {attempt.worker for attempt in pool.running}
        for worker in pool.members:
            if not pool.is_responsive(worker):
                statistics.reasons.setdefault((worker, "late"), "sends no heartbeats")
            elif worker not in at_work:
                statistics.reasons.setdefault((worker, "late"), "not needed for a share")
        statistics.workers.update(range(len(pool.addresses)))
        report = statistics.report(self._problem.scheme, verified, dict(enumerate(pool.addresses)))
        return replace(report, times=statistics.times | {"total": report.times["total"]})


def _survey(quorum: Quorum, step: SurveyStep, total: SurveySum) -> bool:
    if not quorum.advance(lambda worker: StepAttempt(step, worker, quorum.on_report)):
        return False
    assert isinstance(quorum.agreed, WindowSurvey)
    total.add(step.windows[0].window, quorum.agreed.survey, quorum.agreed.digests)
    return True
