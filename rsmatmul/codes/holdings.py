from collections import defaultdict
from collections.abc import Sequence

# A worker keeps a share of another's for so many queries after it was last dealt that.
_QUERIES_KEPT = 8


class Holdings:
    """Each worker has shares of its own for good. It *borrows* others, and keeps those only while it needs them.

    These are only hints. A worker that is dealt a share which it lacks is sent it, so concurrent calls may race.
    """

    def __init__(self) -> None:
        self._own: defaultdict[int, list[int]] = defaultdict(list)
        # Each worker and share has the number of further queries for which it is kept.
        self._borrowed: dict[tuple[int, int], int] = {}
        self._borrowers: set[int] = set()
        self._last_borrowers: set[int] = set()

    def first_holders(self, workers: Sequence[int | None], shares: int) -> list[int | None]:
        """Return the worker that is to store each share. They take turns, since their speeds are not known yet."""
        holders = [workers[share % len(workers)] if workers else None for share in range(shares)]
        for share, worker in enumerate(holders):
            if worker is not None and share not in self._own[worker]:
                self._own[worker].append(share)
        return holders

    def of(self, worker: int) -> list[int]:
        """Return a worker's shares, in the order in which it should multiply them."""
        return self._own[worker] + [share for holder, share in list(self._borrowed) if holder == worker]

    def is_own(self, worker: int, share: int) -> bool:
        return share in self._own[worker]

    def use(self, worker: int, share: int, fair_count: int) -> None:
        """Record that a worker is dealt a share. That becomes its own if it has fewer than its fair count."""
        if self.is_own(worker, share):
            return
        if len(self._own[worker]) < fair_count and (worker, share) not in self._borrowed:
            self._own[worker].append(share)
        else:  # What another's pause in one query has made it borrow is not worth its memory.
            is_habit = worker in self._last_borrowers or self._borrowed.get((worker, share))
            self._borrowed[worker, share] = _QUERIES_KEPT if is_habit else 0
            self._borrowers.add(worker)

    def end_query(self) -> set[int]:
        """Return the shares that nobody borrows any more."""
        before, self._last_borrowers, self._borrowers = self._borrowed.copy(), self._borrowers, set()
        kept = {share for (_, share), queries in before.items() if queries}
        self._borrowed = {key: max(queries - 1, 0) for key, queries in before.items() if key[1] in kept}
        return {share for _, share in before} - kept
