from collections import Counter, UserDict
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import astuple, dataclass, fields
from operator import attrgetter
from typing import Literal, TypeAlias, get_args

from .display.table import MOST_ROWS, Table, Tabular
from .display.words import counted, runs

#: An outcome is what became of a task. A worker that raised counts as dead, and one that had not answered when its job
#: ended counts as late.
Outcome: TypeAlias = Literal["right", "wrong", "late", "dead"]


#: A worker that has lied in n calls, less its honest ones since, sits out the next 2^n - 1. The most n is this.
MOST_STRIKES = 6


@dataclass(frozen=True)
class WorkerHealth:
    address: str
    right: int
    wrong: int
    late: int
    dead: int


class Health(Tabular, UserDict[int, WorkerHealth]):
    def _table(self) -> Table:
        rows = [(worker, *astuple(record)) for worker, record in self.items()]
        if len(rows) > MOST_ROWS:  # The table's few rows should be those that an operator looks for.
            rows.sort(key=lambda row: attrgetter("wrong", "dead", "late")(self[row[0]]), reverse=True)
        header = ["worker", *(column.name for column in fields(WorkerHealth))]
        return Table(f"The tasks of {counted(len(self), 'worker')}", rows, header)

    def summary(self) -> list[tuple[str, str]]:
        wrong = [worker for worker, record in self.items() if record.wrong]
        dead = [worker for worker, record in self.items() if record.dead]
        totals = [f"{sum(getattr(record, name) for record in self.values()):,} {name}" for name in get_args(Outcome)]
        return [("tasks", ", ".join(totals)), ("ever wrong", _named(wrong)), ("ever dead", _named(dead))]


def _named(workers: list[int]) -> str:
    noun = {0: "", 1: "worker "}.get(len(workers), "workers ")
    return noun + runs(workers)


class HealthLog:
    """A health log holds a cluster's running counts. Calls on several threads may add to it."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, Outcome]] = Counter()
        self._addresses: dict[int, str] = {}
        # Each worker that has lied of late has its strikes, and the number of calls that it has yet to sit out.
        self._penalties: dict[int, tuple[int, int]] = {}

    def benched(self) -> dict[int, int]:
        """Return the strikes of the workers that the next call should do without."""
        return {worker: strikes for worker, (strikes, calls) in self._penalties.copy().items() if calls}

    def judge(self, outcomes: Collection[tuple[int, Outcome]], excused: Container[int]) -> None:
        """Count a call whose results were checked against the inputs."""
        liars = {worker for worker, outcome in outcomes if outcome == "wrong"}
        for worker in liars.union(self._penalties):
            strikes, calls = self._penalties.get(worker, (0, 0))
            if worker in liars and worker not in excused:
                strikes = min(strikes + 1, MOST_STRIKES)
                self._penalties[worker] = strikes, 2**strikes - 1
            elif (worker, "right") in outcomes:
                self._penalties[worker] = max(strikes - 1, 0), 0
            elif calls:
                self._penalties[worker] = strikes, calls - 1

    def add(self, counts: Mapping[tuple[int, Outcome], int], addresses: Mapping[int, str]) -> None:
        # Updating from a list is atomic, so it needs no lock.
        self._counts.update([key for key, count in counts.items() for _ in range(count)])
        self._addresses.update(addresses)

    def snapshot(self, members: Iterable[int]) -> Health:
        counts = self._counts.copy()
        workers = sorted({*members, *(worker for worker, _ in counts)})
        tallies = {x: [counts[x, outcome] for outcome in get_args(Outcome)] for x in workers}
        return Health({x: WorkerHealth(self._addresses.get(x, ""), *tally) for x, tally in tallies.items()})
