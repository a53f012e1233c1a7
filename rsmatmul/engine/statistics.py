import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, TypeAlias

from ..codes.scheduler import AttemptOutcome
from ..codes.schemes import Scheme
from ..display.words import counted
from ..health import Outcome
from ..report import Progress, Report

#: A worker that was never started is missing for this reason.
NOT_NEEDED = "not needed"

_PROGRESS_STATUS: dict[str, Literal["answered", "faulty", "missing"]] = {
    "right": "answered",
    "wrong": "faulty",
    "dead": "missing",
}
# A timeline has no room for more of one worker's results.
_MOST_TIMES = 1000

_WorkerOutcome: TypeAlias = tuple[int, Outcome]


class Statistics:
    def __init__(self) -> None:
        self.began = self._stage_began = time.monotonic()
        self._stage: str | None = None
        self.times = dict.fromkeys(("convert", "encode", "wait", "verify", "decode"), 0.0)
        self.outcomes: Counter[_WorkerOutcome] = Counter()
        self.reasons: dict[_WorkerOutcome, str] = {}  # Each worker has the first reason for each outcome.
        self.dispatches: dict[int, float] = {}
        self.arrivals: dict[int, float] = {}
        self._accepted_at: dict[int, list[float]] = {}
        #: These workers have been the call's at some time. If there are none, they are the scheme's, from 0 up.
        self.workers: set[int] = set()
        self.moduli: dict[int, None] = {}
        self.bytes_sent = self.bytes_received = self.second_tries = 0
        self.error_bound = 0.0
        #: These count the tiles that are written, those of them that an earlier call left, and all that are expected.
        self.tiles_done = self.tiles_resumed = self.tiles = 0
        #: These count the multiply-adds of the jobs that this call has finished, and of those that are left.
        self.work_done = self.work_left = 0
        self._first_job_at: float | None = None

    def enter(self, stage: str | None) -> None:
        """Count the time from now on for a stage, or for none."""
        now = time.monotonic()
        if self._stage is not None:
            self.times[self._stage] += now - self._stage_began
        self._stage, self._stage_began = stage, now

    def expect_tiles(self, count: int) -> None:
        """Record that so many tiles are to come. Time spent before the first says nothing of the time that is left."""
        self.tiles = self.tiles_done + count
        self._first_job_at = self._first_job_at or time.monotonic()

    def record_work(self, work: int) -> None:
        self.work_done += work
        self.work_left -= work

    def record_tile(self, error_bound: float) -> None:
        self.error_bound = max(self.error_bound, error_bound)
        self.tiles_done += 1

    def record_arrival(self, worker: int, at: float, outcome: AttemptOutcome) -> None:
        self.arrivals[worker] = at - self.began
        if outcome.status == "right" and len(times := self._accepted_at.setdefault(worker, [])) < _MOST_TIMES:
            times.append(at - self.began)

    def record_outcome(self, worker: int, outcome: AttemptOutcome) -> None:
        self.reasons.setdefault((worker, outcome.status), outcome.reason)
        self.outcomes[worker, outcome.status] += 1

    def progress(
        self, worker: int, outcome: AttemptOutcome, seconds: float, heard: int, workers: int, *results: int
    ) -> Progress:
        """Return the event for a worker that was heard, with the time that is left at the pace so far."""
        seconds_left = None
        if self._first_job_at is not None and self.work_done:
            seconds_left = (time.monotonic() - self._first_job_at) * max(self.work_left, 0) / self.work_done
        status, tiles = _PROGRESS_STATUS[outcome.status], max(self.tiles, 1)
        tiling = self.tiles_done, tiles, seconds_left
        return Progress(worker, status, outcome.reason, seconds, heard, workers, *tiling, *results)

    def deadline_passed(self, timeout: float) -> str:
        done = self.work_done / max(self.work_done + self.work_left, 1)
        tiles = f"{self.tiles_done:,} of {counted(max(self.tiles, 1), 'tile')}"
        return f"the deadline of timeout={timeout:g} passed after {tiles}, with {done:.0%} of the work done"

    def summary(self) -> tuple[Counter[_WorkerOutcome], dict[_WorkerOutcome, str], float]:
        """Return what every master's report should have, as the arguments of `merge`."""
        return self.outcomes, self.reasons, self.error_bound

    def merge(self, outcomes: Counter[_WorkerOutcome], reasons: dict[_WorkerOutcome, str], error_bound: float) -> None:
        """Add another master's summary. Both saw the same tasks, so the higher count of each outcome stands."""
        self.outcomes, self.reasons = self.outcomes | outcomes, self.reasons | reasons
        self.error_bound = max(self.error_bound, error_bound)

    def report(self, scheme: Scheme, verified: bool, addresses: Mapping[int, str]) -> Report:
        """A worker is faulty if it ever was wrong, else used if it ever was right, and else missing."""
        self.enter(None)
        workers = sorted(self.workers or range(scheme.workers))
        faulty = tuple(worker for worker in workers if (worker, "wrong") in self.reasons)
        used = tuple(x for x in workers if (x, "right") in self.reasons and (x, "wrong") not in self.reasons)
        missing, reasons = tuple(sorted({*workers} - {*used, *faulty})), {}
        for worker in sorted(faulty + missing):
            known = [why for x in ("wrong", "dead", "late") if (why := self.reasons.get((worker, x))) is not None]
            reasons[worker] = known[0] if known else NOT_NEEDED
        shares = {worker: self.outcomes[worker, "right"] for worker in workers}
        # Shares are encoded while the master waits.
        waiting = max(self.times["wait"] - self.times["encode"], 0.0)
        return replace(
            scheme.empty_report(),
            used=used,
            faulty=faulty,
            missing=missing,
            verified=verified,
            reasons=reasons,
            moduli=tuple(self.moduli),
            error_bound=self.error_bound,
            times=self.times | {"wait": waiting, "total": time.monotonic() - self.began},
            dispatches=dict(sorted(self.dispatches.items())),
            arrivals=self.arrivals.copy(),
            addresses={worker: addresses[worker] for worker in workers if worker in addresses},
            bytes_sent=self.bytes_sent,
            bytes_received=self.bytes_received,
            tiles=self.tiles,
            tiles_resumed=self.tiles_resumed,
            second_tries=self.second_tries,
            shares=shares,
            accepted_at={worker: times[: shares[worker]] for worker, times in sorted(self._accepted_at.items())},
        )
