"""One call: survey, choose the primes and the tiles, see the tiles through, and hand out one copy of each."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from distributed import Future

from ..codes.attempts import Finding
from ..codes.matrix_product import MatrixProduct
from ..engine.tiling import Region, cut
from ..master.dispatcher import STATUS
from ..numbers.moduli import Demands
from ..report import Progress, Report
from .crew import Stuck
from .setting import Setting
from .shares import Holding
from .sizing import Sizing
from .surveying import Surveyor, surveys_of
from .tiles import Plan, Tile

# A worker that answered this many seconds before the last tile was finished is not asked whether it is frozen.
_JUST_NOW = 0.01


class Call:
    def __init__(self, setting: Setting, progress: Callable[[Progress], object] | None) -> None:
        self._setting, self._crew, self._ledger = setting, setting.crew, setting.crew.ledger
        self._progress = progress
        self._heard: set[int] = set()
        self._copies: dict[Region, list[Holding]] = {}
        self._crew.on_finding = self._show

    def run(self) -> tuple[dict[Region, Future[Any]], Report]:
        """The future of each tile, and the report."""
        try:
            tiles = self._compute() if all(self._setting.shapes.result.shape) else {}
        except Stuck as stuck:
            raise stuck.type(str(stuck), self._report(verified=False)) from None
        return tiles, self._report(verified=self._crew.quorum > 1)

    def _plan(self) -> Plan:
        setting, whole = self._setting, self._setting.whole
        sizing = Sizing(setting)
        surveyor = Surveyor(setting, sizing)
        operation = MatrixProduct((whole.rows, whole.terms), (whole.terms, whole.columns), setting.scheme)
        demands = Demands(setting.scheme, operation)
        if (embedding := setting.kind.direct(demands)) is not None:
            lines, shifts = surveyor.digests(), None
        else:
            lines, shifts = surveyor.balanced()
            # Settling a rounding would take a row of a and a column of b in one place.
            embedding = setting.kind.embed(*surveys_of(lines), demands, exact=True)
        self._ledger.moduli |= dict.fromkeys(embedding.moduli)
        return Plan(lines, shifts, embedding, sizing.job_sizes(embedding))

    def _compute(self) -> dict[Region, Future[Any]]:
        setting, ledger, plan = self._setting, self._ledger, self._plan()
        row_spans = cut(range(setting.whole.rows), plan.sizes.rows)
        column_spans = cut(range(setting.whole.columns), plan.sizes.columns)
        regions = [Region(*box) for box in itertools.product(setting.stacks(plan.sizes.stack), row_spans, column_spans)]
        ledger.tiles = len(regions)
        ledger.begin_jobs()
        chosen: dict[Region, Holding] = {}
        missing = regions
        while missing:
            ledger.tiles_done = len(regions) - len(missing)
            ledger.work_left = sum(region.entries for region in missing)
            self._crew.see_through(self._tiles(plan, missing), lambda: self._tiles_at_once(plan))
            chosen = self._call_the_roll()
            missing = [region for region in regions if region not in chosen]
        return {region: self._crew.link.copy(chosen[region].data) for region in regions}

    def _tiles(self, plan: Plan, regions: list[Region]) -> Iterator[Tile]:
        in_flight: list[Tile] = []
        return (Tile(self._setting, plan, region, in_flight, self._deliver) for region in regions)

    def _tiles_at_once(self, plan: Plan) -> int:
        """Enough for every worker, and one that is being finished."""
        jobs: int = -(-max(self._setting.whole.terms, 1) // plan.sizes.terms)
        return 1 + -(-len(self._crew.members) // (jobs * self._setting.scheme.fewest))

    def _deliver(self, region: Region, copies: list[Holding], error_bound: float) -> None:
        ledger = self._ledger
        self._copies[region] = copies + self._copies.get(region, [])
        ledger.error_bound = max(ledger.error_bound, error_bound)
        ledger.tiles_done += 1
        ledger.work_done += region.entries
        ledger.work_left -= region.entries
        self._show(copies[-1].worker, Finding("right"))

    def _call_the_roll(self) -> dict[Region, Holding]:
        """For each tile, a copy whose worker answers now. A tile that has none is left out."""
        crew, since = self._crew, time.monotonic() - _JUST_NOW
        while True:
            chosen, awaited = {}, set[int]()
            for region, copies in self._copies.items():
                held = [copy for copy in copies if crew.is_awake(copy.worker) and copy.data.status == "finished"]
                if present := [copy for copy in held if crew.heard_at[copy.worker] >= since]:
                    chosen[region] = min(present, key=lambda copy: copy.worker in crew.standing.liars)
                else:
                    awaited.update(copy.worker for copy in held)
            if not awaited:
                return chosen
            for worker in awaited:
                crew.link.ping(crew.addresses[worker])
            crew.wait()

    def _show(self, worker: int, finding: Finding) -> None:
        if self._progress is None:
            return
        ledger = self._ledger
        self._heard.add(worker)
        seconds = time.monotonic() - ledger.began
        heard, workers = len(self._heard), len(self._crew.addresses)
        event = Progress(worker, STATUS[finding.outcome], finding.reason, seconds, heard, workers)
        tiles = max(ledger.tiles, 1)
        self._progress(replace(event, tiles_done=ledger.tiles_done, tiles=tiles, seconds_left=ledger.seconds_left))

    def _report(self, verified: bool) -> Report:
        """A worker counts as used if it gave a right result for a share."""
        crew, ledger = self._crew, self._ledger
        at_work = {attempt.worker for attempt in crew.open}
        for worker in crew.members:
            if not crew.is_awake(worker):
                ledger.reasons.setdefault((worker, "late"), "sends no heartbeats")
            elif worker not in at_work:
                ledger.reasons.setdefault((worker, "late"), "not needed for a share")
        report = ledger.report(self._setting.scheme, verified, dict(enumerate(crew.addresses)), len(crew.addresses))
        return replace(report, times=ledger.times | {"total": report.times["total"]})
