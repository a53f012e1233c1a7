"""What the driver needs of a transport."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from .work import Work


@dataclass(frozen=True)
class Arrival:
    """News of one worker: its result, or the reason that it is missing or faulty."""

    worker: int
    kind: Literal["answered", "missing", "faulty"]
    result: object = None
    reason: str = ""

    @classmethod
    def raised(cls, worker: int, error: BaseException) -> Arrival:
        """The worker's code raised."""
        return cls(worker, "missing", reason=f"raised {type(error).__name__}: {error}")


class Session(ABC):
    """One job in flight. Each worker yields at most one arrival, and no call waits on any one worker."""

    #: Whether more work is known to be under way on this machine, so that silence is no lull.
    busy = False

    @abstractmethod
    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        """Send out what can be sent, and give the next arrival. The job needs at least `wanted` more."""

    @abstractmethod
    def close(self) -> None:
        """Abandon the workers that have not answered."""

    def addresses(self) -> dict[int, str]:
        """Where each worker runs."""
        return {}


class Transport(ABC):
    """A set of workers that serves one job after another."""

    @property
    def size(self) -> int | None:
        """How many workers there are, if that is known."""
        return None

    @abstractmethod
    def start(self, work: Work) -> Session:
        """Begin a job."""

    def forget(self, tokens: Collection[int]) -> None:  # noqa: B027
        """Have the workers drop stored shares. It may be called at any moment, by the garbage collector too."""

    def close(self) -> None:  # noqa: B027
        """End the workers."""
