"""A call's accounts, from which its report and its progress are made."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ..codes.attempts import NOT_WAITED_FOR, Finding, Try
from ..codes.schemes import Scheme
from ..health import Outcome
from ..report import Report
from ..transports.base import Assignment

#: Why a worker that was never started is missing.
NOT_NEEDED = "not needed"


class Ledger:
    """Times count from its making."""

    def __init__(self) -> None:
        self.began = time.monotonic()
        self.times = dict.fromkeys(("convert", "encode", "wait", "verify", "decode"), 0.0)
        self.outcomes: Counter[tuple[int, Outcome]] = Counter()
        self.reasons: dict[tuple[int, Outcome], str] = {}  # the first of each kind
        self.dispatches: dict[int, float] = {}
        self.arrivals: dict[int, float] = {}
        self.moduli: dict[int, None] = {}
        self.bytes_sent = self.bytes_received = self.second_tries = 0
        self.error_bound = 0.0
        #: Tiles that are written, those of them that an earlier call left, and all that are expected.
        self.tiles_done = self.tiles_resumed = self.tiles = 0
        #: Multiply-adds of the jobs that this call has finished, and of those that are left.
        self.work_done = self.work_left = 0
        self._first_job_at: float | None = None

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the block's time to a stage's."""
        start = time.monotonic()
        try:
            yield
        finally:
            self.times[name] += time.monotonic() - start

    def begin_jobs(self) -> None:
        """The time before this was spent once, and says nothing of the time that is left."""
        if self._first_job_at is None:
            self._first_job_at = time.monotonic()

    @property
    def seconds_left(self) -> float | None:
        """At the pace so far, once there is one."""
        if self._first_job_at is None or not self.work_done:
            return None
        return (time.monotonic() - self._first_job_at) * max(self.work_left, 0) / self.work_done

    def add_job(self, findings: Mapping[Try, Finding], assignments: Mapping[Try, Assignment]) -> None:
        """Take in a job that is over."""
        for attempt, assignment in assignments.items():
            finding = findings[attempt]
            if assignment.asked or finding.reason != NOT_WAITED_FOR:
                self.reasons.setdefault((attempt.worker, finding.outcome), finding.reason)
                self.outcomes[attempt.worker, finding.outcome] += 1
            self.second_tries += not attempt.is_first
            self.bytes_sent += assignment.bytes_sent
            self.times["encode"] += assignment.encode_seconds
            if assignment.sent_at is not None:
                self.dispatches.setdefault(assignment.worker, assignment.sent_at - self.began)

    def findings(self) -> tuple[Counter[tuple[int, Outcome]], dict[tuple[int, Outcome], str], float]:
        """What every master's report should have."""
        return self.outcomes, self.reasons, self.error_bound

    def add_findings(
        self, outcomes: Counter[tuple[int, Outcome]], reasons: dict[tuple[int, Outcome], str], error_bound: float
    ) -> None:
        """Take in another master's. Both saw the same tasks, so the higher count of each outcome stands."""
        self.outcomes = self.outcomes | outcomes
        self.reasons = self.reasons | reasons
        self.error_bound = max(self.error_bound, error_bound)

    def report(self, scheme: Scheme, verified: bool, addresses: Mapping[int, str], workers: int = 0) -> Report:
        """A worker is faulty if it ever was wrong, else used if it ever was right, and else missing.

        Without `workers`, there is one for each of the scheme's shares.
        """
        workers = workers or scheme.workers
        groups: dict[str, list[int]] = {"used": [], "faulty": [], "missing": []}
        reasons = {}
        for worker in range(workers):
            if (worker, "wrong") in self.reasons:
                groups["faulty"].append(worker)
                reasons[worker] = self.reasons[worker, "wrong"]
            elif (worker, "right") in self.reasons:
                groups["used"].append(worker)
            else:
                groups["missing"].append(worker)
                lateness = self.reasons.get((worker, "late"), NOT_NEEDED)
                reasons[worker] = self.reasons.get((worker, "dead"), lateness)
        # Shares are encoded while the master waits.
        waiting = max(self.times["wait"] - self.times["encode"], 0.0)
        return Report(
            used=tuple(groups["used"]),
            faulty=tuple(groups["faulty"]),
            missing=tuple(groups["missing"]),
            verified=verified,
            threshold=scheme.threshold,
            reasons=reasons,
            scheme=scheme.name,
            split=(scheme.m, scheme.n),
            inner=scheme.inner,
            moduli=tuple(self.moduli),
            error_bound=self.error_bound,
            times=self.times | {"wait": waiting, "total": time.monotonic() - self.began},
            dispatches=dict(sorted(self.dispatches.items())),
            arrivals=self.arrivals.copy(),
            addresses={worker: address for worker, address in addresses.items() if worker < workers},
            bytes_sent=self.bytes_sent,
            bytes_received=self.bytes_received,
            tiles=self.tiles,
            tiles_resumed=self.tiles_resumed,
            second_tries=self.second_tries,
        )
