"""What happened in a call, as plain data."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

FORMAT_VERSION = 1

Status = Literal["used", "faulty", "missing"]


def printable(text: str) -> str:
    """Escape control characters, so that a worker's text cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@dataclass(frozen=True)
class Progress:
    """One worker has been heard from. The `progress=` callback gets one of these for each."""

    worker: int
    status: Literal["answered", "faulty", "missing"]
    reason: str
    seconds: float
    heard: int
    workers: int
    tiles_done: int = 0
    tiles: int = 1
    seconds_left: float | None = None

    def __str__(self) -> str:
        reason = f": {printable(self.reason)}" if self.reason else ""
        line = f"[{self.heard}/{self.workers}] {self.seconds:.3f} s  worker {self.worker} {self.status}{reason}"
        if self.tiles > 1:
            line += f"; {self.tiles_done} of {self.tiles} tiles done"
        return line if self.seconds_left is None else f"{line}, {self.seconds_left:.0f} s left"


@dataclass(frozen=True)
class Report:
    """Who did what in one call. Each worker is in exactly one of `used`, `faulty` and `missing`."""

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

    @property
    def workers(self) -> int:
        """The number of workers, N."""
        return len(self.used) + len(self.faulty) + len(self.missing)

    def status(self, worker: int) -> Status:
        """Which of the three groups a worker is in."""
        if worker in self.used:
            return "used"
        return "faulty" if worker in self.faulty else "missing"

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's own types, with the format's version number."""
        plain: dict[str, Any] = {"version": FORMAT_VERSION, "workers": self.workers}
        for name, value in asdict(self).items():
            if isinstance(value, dict):
                plain[name] = {str(key): item for key, item in value.items()}
            else:
                plain[name] = list(value) if isinstance(value, tuple) else value
        return plain

    def __str__(self) -> str:
        inner = f", inner {self.inner}" if self.inner > 1 else ""
        lines = [
            f"{self.scheme} scheme, split {self.split[0]} x {self.split[1]}{inner}, "
            f"{self.threshold} of {self.workers} workers needed: " + ("verified" if self.verified else "not verified"),
            f"  used     {_runs(self.used)}",
        ]
        for label, group in (("faulty", self.faulty), ("missing", self.missing)):
            by_reason: dict[str, list[int]] = {}
            for worker in group:
                by_reason.setdefault(self.reasons.get(worker, ""), []).append(worker)
            rows = [f"{_runs(tuple(who))}: {printable(why)}" for why, who in by_reason.items()]
            lines += [f"  {label:<8} {row}" for row in rows or ["none"]]
        if self.second_tries:
            lines.append(f"  retried  {self.second_tries} shares")
        if self.tiles > 1 or self.tiles_resumed:
            resumed = f", {self.tiles_resumed} of them from the checkpoint" if self.tiles_resumed else ""
            lines.append(f"  tiles    {self.tiles}{resumed}")
        if self.error_bound:
            lines.append(f"  error    at most {self.error_bound:.3g} in any entry")
        if self.times:
            stages = ", ".join(f"{stage} {1e3 * seconds:.1f}" for stage, seconds in self.times.items())
            lines.append(f"  time, ms {stages}")
            lines.append(f"  bytes    {self.bytes_sent:,} sent, {self.bytes_received:,} received")
        return "\n".join(lines)


def _runs(workers: tuple[int, ...]) -> str:
    """Write (0, 1, 2, 5) as "0-2, 5"."""
    members = set(workers)
    firsts = [w for w in workers if w - 1 not in members]
    lasts = [w for w in workers if w + 1 not in members]
    runs = (str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
    return ", ".join(runs) or "none"
