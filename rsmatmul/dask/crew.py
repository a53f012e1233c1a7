"""The workers of one call: who is there, who does what, who is behind, and who has lied."""

from __future__ import annotations

import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dask.typing import Key
from distributed import Future

from ..codes.attempts import Finding, Standing, far_behind_after
from ..display.words import counted, printable
from ..engine.statistics import Ledger
from ..errors import CorruptionDetected, NotEnoughResults
from ..transports.dask_workers import CENSUS_SECONDS, GRACE_SECONDS, LEFT, Member, longest_silence
from .link import Heard, Link, Sent
from .steps import Note, Step

# The longest wait before the clock is looked at again.
_TICK = 0.02
# What Dask adds to any step, in seconds.
_OVERHEAD = 0.02
# A pace is a step's time over its estimate. This one is assumed until any is known,
_FIRST_PACE = 10.0
# and this many times those of other steps until one of the same name has been timed.
_UNLIKE = 3.0


class Stuck(Exception):
    """The call cannot go on. It becomes an error of this type, with the report."""

    def __init__(self, message: str, is_corrupt: bool = False) -> None:
        super().__init__(message)
        self.type = CorruptionDetected if is_corrupt else NotEnoughResults


@dataclass(eq=False)
class Try:
    """A step that one worker is asked for."""

    step: Step
    worker: int
    needs: Sequence[Key]
    #: Gets the note, or None if none will come.
    listener: Callable[[Try, Note | None], None]
    #: The workers that hold results that it needs.
    sources: Collection[int] = ()
    #: An injected delay is served here, so that it takes no thread and does not outlive the call.
    delay: float = 0.0
    began: float = 0.0
    sent: Sent | None = None

    @property
    def data(self) -> Future[Any] | None:
        return self.sent.data if self.sent else None


class Work(Protocol):
    def advance(self) -> bool:
        """Start the tries that are needed by now, or raise. True once it is done."""


class Crew:
    """Each worker does one step at a time. Workers are numbered by address, and newcomers get the next numbers."""

    def __init__(self, link: Link, ledger: Ledger, most: int | None, timeout: float | None) -> None:
        self.link, self.ledger = link, ledger
        self._most, self._timeout = most or math.inf, timeout
        self.addresses: list[str] = []
        self.members: dict[int, Member] = {}  # those that have not left
        self.standing = Standing()
        self.open: list[Try] = []
        #: When each worker last answered.
        self.heard_at: dict[int, float] = defaultdict(float)
        self.on_finding: Callable[[int, Finding], None] = lambda worker, finding: None
        self._paces: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=32))
        self._steps_done: Counter[int] = Counter()
        self._input_holders: dict[Key, Sequence[str]] = {}
        self._left_at = -math.inf
        self._take_census()
        if not self.members:
            raise ValueError("the Dask cluster lost its last worker as the call began; call again")
        #: How many workers the call starts with.
        self.size = int(min(len(self.members), self._most))
        #: How many workers must make a claim. A worker that is alone from the start can only be trusted.
        self.quorum = min(self.size, 2)

    # ---- Who is there ----

    def _take_census(self) -> None:
        self._found = found = self.link.census()
        self._census_at = time.monotonic()
        self._longest_silence = longest_silence(len(found))
        for worker in list(self.members):
            if self.addresses[worker] in found:
                self.members[worker] = found[self.addresses[worker]]
            else:
                del self.members[worker]
                self._left_at = self._census_at
                self.record(worker, Finding("dead", LEFT))
        self._enlist()

    def _enlist(self) -> None:
        """Take on more of the cluster's workers, in place of those that have left, frozen, failed or lied."""
        known = set(self.addresses)
        useful = sum(self._takes_work(worker) and worker not in self.standing.doubted for worker in self.members)
        for address, member in self._found.items():
            if address not in known and useful < self._most:
                worker = len(self.addresses)
                self.members[worker] = member
                self.addresses.append(address)
                useful += self._takes_work(worker)

    def is_awake(self, worker: int) -> bool:
        """Whether what it holds can be fetched, as far as is known."""
        if worker not in self.members:
            return False
        has_just_answered = time.monotonic() - self.heard_at[worker] < self._longest_silence
        return has_just_answered or self.members[worker].silence < self._longest_silence

    def _takes_work(self, worker: int) -> bool:
        return self.is_awake(worker) and self.members[worker].is_running

    def _candidates(self, excluded: Collection[int]) -> list[int]:
        return [worker for worker in self.members if worker not in excluded and worker not in self.standing.liars]

    def may_find(self, excluded: Collection[int]) -> bool:
        """Whether `idle` may yet give a worker."""
        return bool(self._candidates(excluded)) or time.monotonic() - self._left_at < GRACE_SECONDS

    def idle(self, excluded: Collection[int], rank: Callable[[int], int] = lambda worker: 0) -> int | None:
        """A worker for a step now, if there is one: of the lowest rank, and then one that has done little."""
        busy = {attempt.worker for attempt in self.open if attempt.sent}
        if sum(map(self._takes_work, busy)) >= self._most:
            return None
        free = [worker for worker in self._candidates(excluded) if worker not in busy and self._takes_work(worker)]
        doubted = self.standing.doubted
        return min(free, key=lambda worker: (rank(worker), worker in doubted, self._steps_done[worker]), default=None)

    # ---- Tries ----

    def start(self, attempt: Try) -> Try:
        attempt.began = time.monotonic()
        self.open.append(attempt)
        if not attempt.delay:
            self._send(attempt)
        return attempt

    def _send(self, attempt: Try) -> None:
        address, member = self.addresses[attempt.worker], self.members[attempt.worker]
        attempt.sent = self.link.send(attempt.step, attempt.needs, address, member.threads)
        self.ledger.bytes_sent += attempt.sent.size

    def is_behind(self, attempt: Try, patience: float = 1.0) -> bool:
        """Return whether a try is too late to count on. `patience` scales the time after which a try is far behind."""
        if not self._takes_work(attempt.worker):
            return True
        estimate = attempt.step.seconds + _OVERHEAD
        paces: Iterable[float] = self._paces[attempt.step.name]
        if not paces:
            paces = [_UNLIKE * pace for others in self._paces.values() for pace in others] or [_FIRST_PACE]
        limit = far_behind_after([pace * estimate for pace in paces])
        return time.monotonic() - attempt.began > patience * limit

    def record(self, worker: int, finding: Finding) -> None:
        """Enter what a worker has done, for the report and for `idle`."""
        self.standing.note(worker, finding.outcome)
        self.ledger.reasons.setdefault((worker, finding.outcome), finding.reason)
        if finding.outcome != "right":
            self._enlist()
        self.on_finding(worker, finding)

    def _end(self, attempt: Try, note: Note | None) -> None:
        self.open.remove(attempt)
        if attempt.sent:
            self.link.release(attempt.sent.note, attempt.data if note is None else None)
        attempt.listener(attempt, note)

    def _hear(self, heard: Heard) -> None:
        attempt = next((attempt for attempt in self.open if attempt.sent is heard.sent), None)
        if attempt is None:
            return
        if heard.note is None:
            self._refuse_if_input_is_lost(attempt.needs)
        else:
            self.heard_at[attempt.worker] = now = time.monotonic()
            self._steps_done[attempt.worker] += 1
            self._paces[attempt.step.name].append((now - attempt.began) / (attempt.step.seconds + _OVERHEAD))
            self.ledger.bytes_received += heard.size
            for stage, seconds in heard.note.times.items():
                self.ledger.times[stage] += seconds
        self._end(attempt, heard.note)

    # ---- The operands' own futures ----

    def note_holders(self, keys: Sequence[Key]) -> None:
        """Remember who holds these chunks of an operand, to be named if they are lost."""
        if new := [key for key in keys if not self._input_holders.get(key)]:
            self._input_holders |= self.link.holders(new)
        self._refuse_if_input_is_lost(keys)

    def _refuse_if_input_is_lost(self, keys: Sequence[Key]) -> None:
        for key in keys:
            if key in self._input_holders and self.link.is_gone(key):
                holders = " and ".join(self._input_holders[key]) or "a worker that has left"
                raise Stuck(
                    f"the chunk {printable(str(key))} of an operand was cancelled, or lost with {holders}, "
                    "and no code brings that back; read the operand from storage, or replicate it"
                )

    def _timed_out(self) -> Stuck:
        reason = f"no answer within {self._timeout:g} s"
        for attempt in self.open:
            self.ledger.reasons[attempt.worker, "late"] = reason
        late = sorted({attempt.worker for attempt in self.open})
        message = f"{counted(len(late), 'worker')} {late} gave {reason}; add workers or allow more time"
        awake = {self.addresses[worker] for worker in self.members if self.is_awake(worker)}
        asleep = set(self.addresses) - awake
        needed = [key for attempt in self.open for key in attempt.needs if key in self._input_holders]
        for key, holders in self.link.holders(needed).items() if needed else ():
            if holders and asleep.issuperset(holders):
                who = " and ".join(holders)
                return Stuck(
                    f"{message}. Only {who} holds the chunk {printable(str(key))} of an operand, and is silent"
                )
        return Stuck(message)

    # ---- The loop ----

    def see_through(self, works: Iterable[Work], at_once: Callable[[], int]) -> None:
        """Advance these until all are done. The earlier ones get the idle workers first."""
        waiting, active = iter(works), list[Work]()
        while True:
            active = [work for work in active if not work.advance()]
            while len(active) < at_once() and (work := next(waiting, None)) is not None:
                if not work.advance():
                    active.append(work)
            if not active:
                return
            self.wait()

    def wait(self) -> None:
        """Take in some news, or let a moment pass."""
        now = time.monotonic()
        if self._timeout is not None and now - self.ledger.began > self._timeout:
            raise self._timed_out()
        if now - self._census_at > CENSUS_SECONDS:
            self._take_census()
        ended = [
            attempt
            for attempt in self.open
            if attempt.worker not in self.members or not all(map(self.is_awake, attempt.sources))
        ]
        for attempt in ended:
            self._end(attempt, None)
        for attempt in self.open:
            if not attempt.sent and now - attempt.began >= attempt.delay:
                self._send(attempt)
        news = self.link.poll(0 if ended else _TICK)
        if isinstance(news, Heard):
            self._hear(news)
        elif news is not None:
            self.heard_at[self.addresses.index(news)] = time.monotonic()
