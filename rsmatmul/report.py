from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from .display import timeline
from .display.table import Table, Tabular
from .display.words import counted, duration, hidden_from, printable, runs, size

FORMAT_VERSION = 1
_MOST_NAMED = 8

Status = Literal["used", "faulty", "missing"]


@dataclass(frozen=True)
class Progress:
    """A progress event says that one worker has been heard from. The `progress=` function gets one for each.

    Examples:
        >>> events = []
        >>> _ = rs.matmul([[2]], [[3]], split=(1, 1), workers=1, progress=events.append)
        >>> events[0].worker, events[0].status
        (0, 'answered')
    """

    worker: int
    status: Literal["answered", "faulty", "missing"]
    reason: str
    seconds: float
    heard: int
    workers: int
    tiles_done: int = 0
    tiles: int = 1
    seconds_left: float | None = None
    results: int = 0
    results_needed: int = 0

    def __str__(self) -> str:
        reason = f": {printable(self.reason)}" if self.reason else ""
        count = f"{self.results}/{self.results_needed}" if self.results_needed else f"{self.heard}/{self.workers}"
        line = f"[{count}] {self.seconds:.3f} s  worker {self.worker} {self.status}{reason}"
        if self.tiles > 1:
            line += f"; {self.tiles_done} of {self.tiles} tiles done"
        return line if not self.seconds_left else f"{line}, {duration(self.seconds_left)} left"


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """A report says who did what in one call. Each worker is in exactly one of `used`, `faulty` and `missing`.

    It comes from a call with `return_report=True`, or as the `report` of a `DecodingError`.

    Examples:
        >>> _, report = rs.matmul([[2]], [[3]], inject={1: rs.adversary.Garbage()}, audit=True, return_report=True)
        >>> report.faulty, report.status(1), report.to_dict()["verified"]
        ((1,), 'faulty', True)
    """

    used: tuple[int, ...]
    faulty: tuple[int, ...]
    missing: tuple[int, ...]
    verified: bool
    threshold: int
    reasons: dict[int, str] = field(default_factory=dict)
    scheme: str = "polynomial"
    split: tuple[int, int] = (1, 1)
    inner: int = 1
    moduli: tuple[int, ...] = ()
    error_bound: float = 0.0
    times: dict[str, float] = field(default_factory=dict)
    dispatches: dict[int, float] = field(default_factory=dict)
    arrivals: dict[int, float] = field(default_factory=dict)
    addresses: dict[int, str] = field(default_factory=dict)
    bytes_sent: int = 0
    bytes_received: int = 0
    tiles: int = 1
    tiles_resumed: int = 0
    second_tries: int = 0
    secret: str | None = None
    colluders: int = 0
    shares: dict[int, int] = field(default_factory=dict)
    accepted_at: dict[int, list[float]] = field(default_factory=dict)

    @property
    def workers(self) -> int:
        return len(self.used) + len(self.faulty) + len(self.missing)

    def status(self, worker: int) -> Status:
        """Return whether the worker with this index was "used", "faulty" or "missing"."""
        return "used" if worker in self.used else "faulty" if worker in self.faulty else "missing"

    def to_dict(self) -> dict[str, Any]:
        """Return the report in JSON's own types, with the format's version number."""
        plain: dict[str, Any] = {"version": FORMAT_VERSION, "workers": self.workers}
        for name, value in asdict(self).items():
            listed = list(value) if isinstance(value, tuple) else value
            plain[name] = {str(key): item for key, item in value.items()} if isinstance(value, dict) else listed
        return plain

    def plot(self, ax: Any = None) -> Any:
        """Draw when each worker got its task and was heard, on new Matplotlib axes or on `ax`, and return them."""
        axes = timeline.new_axes(self.workers) if ax is None else ax
        statuses = dict.fromkeys(self.used, "used") | dict.fromkeys(self.faulty, "faulty")
        spans = []
        for x in sorted(self.used + self.faulty + self.missing):
            times, results = (self.dispatches.get(x), self.arrivals.get(x)), self.shares.get(x, 0)
            spans.append(timeline.Span(x, statuses.get(x, "missing"), *times, results, self.accepted_at.get(x, ())))
        total = self.times.get("total", max(self.arrivals.values(), default=0.0))
        timeline.draw(axes, spans, total, self._configuration())
        return axes

    def _configuration(self) -> str:
        inner = f", inner {self.inner}" if self.inner > 1 else ""
        split = f"split {self.split[0]} x {self.split[1]}{inner}"
        needed = f"{self.threshold} of {self.workers} workers needed"
        if self.threshold > self.workers:
            needed = f"{self.threshold} results from {counted(self.workers, 'worker')}"
        return f"{self.scheme} scheme, {split}, {needed}"

    def _table(self) -> Table:
        rows = [("used", runs(self.used))]
        rows += [("faulty", who) for who in self._by_reason(self.faulty)]
        rows += [("missing", who) for who in self._by_reason(self.missing)]
        if max(self.shares.values(), default=0) > 1:
            busiest = [f"{count} from {worker}" for worker, count in Counter(self.shares).most_common() if count]
            rows.append(("results", ", ".join(busiest[:_MOST_NAMED] + ["..."] * (len(busiest) > _MOST_NAMED))))
        if self.secret:
            rows.append(("hidden", hidden_from(self.secret, self.colluders)))
        if self.second_tries:
            rows.append(("retried", counted(self.second_tries, "share")))
        if self.tiles > 1 or self.tiles_resumed:
            resumed = f", {self.tiles_resumed} of them from the checkpoint" if self.tiles_resumed else ""
            rows.append(("tiles", f"{self.tiles}{resumed}"))
        if self.error_bound:
            rows.append(("error", f"at most {self.error_bound:.3g} in any entry"))
        if self.times:
            rows.append(("time", ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in self.times.items())))
            rows.append(("traffic", f"{size(self.bytes_sent)} sent, {size(self.bytes_received)} received"))
        verified = "verified" if self.verified else "not verified"
        return Table(f"{self._configuration()}: {verified}", rows)

    def _by_reason(self, group: tuple[int, ...]) -> list[str]:
        workers: dict[str, list[int]] = {}
        for worker in group:
            workers.setdefault(self.reasons.get(worker, ""), []).append(worker)
        return [f"{runs(who)}: {why}" for why, who in workers.items()] or ["none"]
