"""Track the workers of one call: who is there, who does what, who straggles, and who has lied."""

from __future__ import annotations

import itertools
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.typing import Key
from distributed import Future

from ..codes.scheduler import AttemptOutcome, Reputation, straggler_timeout
from ..display.words import counted, printable, workers_at
from ..engine.options import Options
from ..engine.statistics import Statistics
from ..errors import NotEnoughResults
from ..runtime.silence import Silence
from ..transports.dask_cluster import GRACE_SECONDS, LEFT, LISTING_SECONDS, WorkerInfo, heartbeat_timeout, list_workers
from .claims import StepReport
from .connection import Connection, StepEnded, StepFutures
from .worker_steps import Step

# The client looks at the clock at least this often.
_POLL_SECONDS = 0.02
# A step's slowdown is its time over its estimate. This slowdown is assumed until any is known.
_FIRST_SLOWDOWN = 10.0
# Until a step of some name has been timed, it is allowed this many times the slowdown of other steps.
_UNTIMED_MARGIN = 3.0


@dataclass(eq=False)
class StepAttempt:
    step: Step
    worker: int
    #: The listener gets the step's report, or None if none will come.
    listener: Callable[[StepAttempt, StepReport | None], None]
    #: These workers hold results that the step fetches.
    sources: Collection[int] = ()
    #: An injected delay is served on the client, so that it takes no thread and does not outlive the call.
    delay: float = 0.0
    began: float = 0.0
    futures: StepFutures | None = None

    @property
    def data(self) -> Future[Any] | None:
        return self.futures.data if self.futures else None


class WorkerPool:
    """A pool gives each worker one step at a time.

    Workers are numbered by address, and newcomers get the next numbers.
    """

    def __init__(self, connection: Connection, statistics: Statistics, options: Options) -> None:
        self.connection, self.statistics = connection, statistics
        self._most_workers, self._timeout = options.workers or math.inf, options.timeout
        self.addresses: list[str] = []
        #: The members are the workers that have not left.
        self.members: dict[int, WorkerInfo] = {}
        self.reputation = Reputation()
        self.running: list[StepAttempt] = []
        #: This has the time at which each worker last answered.
        self.heard_at: dict[int, float] = defaultdict(float)
        self.on_outcome: Callable[[int, AttemptOutcome], None] = lambda worker, outcome: None
        self._slowdowns: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=32))
        self._steps_done: Counter[int] = Counter()
        self._input_futures: dict[Key, Future[Any]] = {}
        self._input_holders: dict[Key, Sequence[str]] = {}
        self._left_at = -math.inf
        self._silence = Silence()
        self._update_members()
        if not self.members:
            raise ValueError("the Dask cluster lost its last worker as the call began; call again")
        #: The call starts with this many workers.
        self.size = int(min(len(self.members), self._most_workers))
        #: This many workers must make a claim. A worker that is alone from the start can only be trusted.
        self.quorum_size = min(self.size, 2)

    def close(self) -> None:
        """Let go of the caller's futures now, and not when the garbage is next collected."""
        self._input_futures.clear()

    # ---- Who is there ----

    def _update_members(self) -> None:
        self._listed = listed = list_workers(self.connection.client)
        self._listed_at = time.monotonic()
        self._heartbeat_timeout = heartbeat_timeout(len(listed))
        for worker in list(self.members):
            if self.addresses[worker] in listed:
                self.members[worker] = listed[self.addresses[worker]]
            else:
                del self.members[worker]
                self._left_at = self._listed_at
                self.record(worker, AttemptOutcome("dead", LEFT))
        self._add_members()

    def _add_members(self) -> None:
        """Take on more of the cluster's workers, in place of those that have left, frozen, failed or lied."""
        known = set(self.addresses)
        useful = sum(self._takes_work(worker) and worker not in self.reputation.suspected for worker in self.members)
        for address, info in self._listed.items():
            if address not in known and useful < self._most_workers:
                self.members[worker := len(self.addresses)] = info
                self.addresses.append(address)
                useful += self._takes_work(worker)

    def is_responsive(self, worker: int) -> bool:
        """Tell whether what a worker holds can be fetched, as far as is known."""
        info, silence = self.members.get(worker), time.monotonic() - self.heard_at[worker]
        return info is not None and min(silence, info.silence) < self._heartbeat_timeout

    def _takes_work(self, worker: int) -> bool:
        return self.is_responsive(worker) and self.members[worker].is_running

    def _candidates(self, excluded: Collection[int]) -> list[int]:
        return [worker for worker in self.members if worker not in excluded and worker not in self.reputation.liars]

    def may_find_worker(self, excluded: Collection[int]) -> bool:
        return bool(self._candidates(excluded)) or time.monotonic() - self._left_at < GRACE_SECONDS

    def idle_workers(self, excluded: Collection[int], rank: Callable[[int], int] = lambda worker: 0) -> list[int]:
        """Return the workers that may take a step now: those of the lowest rank first, and then the least used."""
        busy = {attempt.worker for attempt in self.running if attempt.futures}
        room = int(max(min(self._most_workers - sum(map(self._takes_work, busy)), len(self.members)), 0))
        idle = [worker for worker in self._candidates(excluded) if worker not in busy and self._takes_work(worker)]
        suspected = self.reputation.suspected
        return sorted(idle, key=lambda worker: (rank(worker), worker in suspected, self._steps_done[worker]))[:room]

    # ---- Attempts ----

    def start(self, attempt: StepAttempt) -> StepAttempt:
        attempt.began = time.monotonic()
        self.running.append(attempt)
        if not attempt.delay:
            self._submit(attempt)
        return attempt

    def _submit(self, attempt: StepAttempt) -> None:
        address, info = self.addresses[attempt.worker], self.members[attempt.worker]
        attempt.futures = self.connection.submit(attempt.step, address, info.threads)
        self.statistics.bytes_sent += attempt.futures.bytes_sent

    def is_straggling(self, attempt: StepAttempt, fraction: float = 1.0) -> bool:
        """Tell whether an attempt is too late to count on: it has taken this fraction of a straggler's time."""
        if not self._takes_work(attempt.worker):
            return True
        slowdowns: Iterable[float] = self._slowdowns[attempt.step.name]
        if not slowdowns:
            others = itertools.chain(*self._slowdowns.values())
            slowdowns = [_UNTIMED_MARGIN * slowdown for slowdown in others] or [_FIRST_SLOWDOWN]
        limit = straggler_timeout([slowdown * attempt.step.seconds for slowdown in slowdowns])
        return time.monotonic() - attempt.began > fraction * limit

    def record(self, worker: int, outcome: AttemptOutcome) -> None:
        self.reputation.record(worker, outcome.status)
        self.statistics.record_outcome(worker, outcome)
        if outcome.status != "right":
            self._add_members()
        self.on_outcome(worker, outcome)

    def _end(self, attempt: StepAttempt, report: StepReport | None) -> None:
        self.running.remove(attempt)
        if attempt.futures:
            self.connection.release(attempt.futures.report, attempt.data if report is None else None)
        attempt.listener(attempt, report)

    def _on_step_ended(self, event: StepEnded) -> None:
        if (attempt := next((attempt for attempt in self.running if attempt.futures is event.futures), None)) is None:
            return
        if event.report is None:
            self._refuse_if_input_is_lost(attempt.step.keys)
        else:
            self.heard_at[attempt.worker] = now = time.monotonic()
            self._steps_done[attempt.worker] += 1
            self._slowdowns[attempt.step.name].append((now - attempt.began) / attempt.step.seconds)
            self.statistics.bytes_received += event.bytes_received
            for stage, seconds in event.report.times.items():
                self.statistics.times[stage] += seconds
        self._end(attempt, event.report)

    # ---- The operands' own futures ----

    def watch_inputs(self, futures: Sequence[Future[Any]]) -> None:
        """Remember who holds these chunks of an operand, to be named if they are lost."""
        self._input_futures |= {future.key: future for future in futures}
        self._input_holders |= self.connection.holders(x for x in futures if not self._input_holders.get(x.key))
        self._refuse_if_input_is_lost([future.key for future in futures])

    def _refuse_if_input_is_lost(self, keys: Sequence[Key]) -> None:
        for key in keys:
            if self._input_futures[key].cancelled():
                holders = " and ".join(self._input_holders.get(key, ())) or "a worker that has left"
                raise NotEnoughResults(
                    f"the chunk {printable(str(key))} of an operand was cancelled, or lost with {holders}, "
                    "and no code brings that back; read the operand from storage, or replicate it"
                )

    def _timed_out(self) -> NotEnoughResults:
        reason = f"no answer within {self._timeout:g} s"
        for attempt in self.running:
            self.statistics.reasons[attempt.worker, "late"] = reason
        late = sorted({attempt.worker for attempt in self.running})
        progress = self.statistics.deadline_passed(self._timeout or 0)
        message = f"{progress}, and {counted(len(late), 'worker')} {late} gave {reason}; allow more time"
        silent = {address for worker, address in enumerate(self.addresses) if not self.is_responsive(worker)}
        needed = [self._input_futures[key] for attempt in self.running for key in attempt.step.keys]
        for key, holders in self.connection.holders(needed).items():
            if holders and silent.issuperset(holders):
                who, chunk = " and ".join(holders), printable(str(key))
                return NotEnoughResults(f"{message}. Only {who} holds the chunk {chunk} of an operand, and is silent")
        return NotEnoughResults(message)

    def _awaited(self) -> str:
        return workers_at(sorted({x.worker for x in self.running}), dict(enumerate(self.addresses))) or "a new worker"

    # ---- The loop ----

    def run_all(self, activities: Iterable[Callable[[], bool]], at_once: Callable[[], int]) -> None:
        """Call each activity again and again until it returns True. The earlier ones get the idle workers first."""
        waiting, active = iter(activities), list[Callable[[], bool]]()
        while True:
            active = [advance for advance in active if not advance()]
            while len(active) < at_once() and (advance := next(waiting, None)) is not None:
                if not advance():
                    active.append(advance)
            if not active:
                return
            self.wait()

    def wait(self) -> None:
        now = time.monotonic()
        if self._timeout is not None and now - self.statistics.began > self._timeout:
            raise self._timed_out()
        self._silence.log_if_long(self._awaited)
        if now - self._listed_at > LISTING_SECONDS:
            self._update_members()
        lost = [x for x in self.running if x.worker not in self.members or not all(map(self.is_responsive, x.sources))]
        for attempt in lost:
            self._end(attempt, None)
        for attempt in self.running:
            if not attempt.futures and now - attempt.began >= attempt.delay:
                self._submit(attempt)
        event = self.connection.poll(0 if lost else _POLL_SECONDS)
        if isinstance(event, StepEnded):
            self._silence.end()
            self._on_step_ended(event)
        elif event is not None:
            self.heard_at[self.addresses.index(event)] = time.monotonic()
