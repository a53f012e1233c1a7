import secrets
from collections.abc import Callable
from functools import partial

from ..arrays import split_range
from ..codes.acceptance import FAULTY_DECODING
from ..codes.encoding import SIDES
from ..engine.regions import Region
from ..engine.steps import Section
from ..errors import CorruptionDetected
from .call import ClusterCall
from .claims import CheckFailed, StepReport, TileDigest, TooManyUndecided
from .jobs import ClusterJob, Replica
from .pool import StepAttempt
from .quorum import Quorum
from .step_sizes import RESULTS_HELD
from .worker_steps import FinishStep, SketchStep

_Deliver = Callable[[Region, list[Replica], TileDigest | None], None]


class ClusterTile:
    """A tile calls `deliver` with its replicas and their claim, or with none if it stays undecided."""

    def __init__(
        self, call: ClusterCall, section: Section, tile: Region, terms_in_a_job: int, deliver: _Deliver
    ) -> None:
        self._call, self._connection, self._unfinished = call, call.pool.connection, call.unfinished
        self._section, self._tile, self._seed = section.for_tile(tile), tile, secrets.randbits(128)
        self._jobs = [self._job(terms) for terms in split_range(call.problem.terms, terms_in_a_job)]
        self._quorum, self._deliver, self._is_undecided = self._new_quorum(), deliver, False
        self._replicas: list[tuple[Replica, TileDigest]] = []  # Each stands with its worker's claim.
        self._unfinished.append(self)

    def _job(self, terms: range) -> ClusterJob:
        left, right = (self._call.graph_window(x, self._call.problem.window(x, self._tile, terms)) for x in SIDES)
        return ClusterJob(self._call, SketchStep((left, right), self._section, self._tile, self._seed), self._is_full)

    def _new_quorum(self) -> Quorum:
        return Quorum(self._call.pool, "decoding and rounding", self._call.options.retries)

    def _is_full(self, worker: int) -> bool:
        """Tell whether a worker has no room for another result. The oldest tile never waits, since it makes room."""
        if self is self._unfinished[0]:
            return False
        held = sum(job.attempts_by_worker[worker] for tile in self._unfinished[1:] for job in tile._jobs)
        return held >= RESULTS_HELD * len(self._jobs)

    def advance(self) -> bool:
        if self._is_undecided:
            self._finish(None)
            return True
        if isinstance(self._quorum.agreed, CheckFailed):
            self._reject(self._quorum.agreed)
        if self._quorum.agreed is None:
            are_solved = [job.advance() for job in self._jobs]
            if not all(are_solved):
                return False
        if not self._quorum.advance(self._finish_attempt, self._rank):
            return False
        assert isinstance(self._quorum.agreed, TileDigest)
        self._finish(self._quorum.agreed)
        return True

    def _rank(self, worker: int) -> int:
        """Rank first the workers that hold the most results, since they need not fetch those."""
        return -sum(job.attempts_by_worker[worker] for job in self._jobs)

    def _finish_attempt(self, worker: int) -> StepAttempt:
        jobs = tuple(job.solved() for job in self._jobs)
        step = FinishStep([x for job in jobs for x in job.windows], self._section, self._tile, self._seed, jobs)
        sources = {result.worker for job in jobs for result in job.results}
        return StepAttempt(step, worker, partial(self._on_report, self._quorum), sources)

    def _on_report(self, quorum: Quorum, attempt: StepAttempt, report: StepReport | None) -> None:
        claim = report and report.claim
        is_wanted = quorum is self._quorum and self in self._unfinished
        if isinstance(claim, TooManyUndecided):
            self._is_undecided |= quorum.agreed is None
            report = None
        quorum.on_report(attempt, report)
        if is_wanted and isinstance(claim, TileDigest) and attempt.data is not None:
            # The worker is idle at this moment, so that no other step comes before the detaching.
            chunk = self._connection.detach(attempt.data, self._call.pool.addresses[attempt.worker])
            self._replicas.append((Replica(attempt.worker, chunk), claim))
        else:
            self._connection.release(attempt.data)

    def _reject(self, failure: CheckFailed) -> None:
        if not failure.results:
            raise CorruptionDetected(FAULTY_DECODING.format("the memory or arithmetic of the workers that decoded it"))
        for result in failure.results:
            self._jobs[failure.job].reject(result)
        self._connection.release(*(replica.data for replica, _ in self._replicas))
        self._quorum, self._replicas = self._new_quorum(), []

    def _finish(self, agreed: TileDigest | None) -> None:
        self._connection.release(*(replica.data for replica, claim in self._replicas if claim != agreed))
        for job in self._jobs:
            job.close()
        self._unfinished.remove(self)
        right, self._replicas = [replica for replica, claim in self._replicas if claim == agreed], []
        self._deliver(self._tile, right, agreed)
