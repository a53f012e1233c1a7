from collections.abc import Callable, Hashable, Sequence

from ..codes.schemes.base import Scheme


class Seats:
    """A share is a seat. A worker that joins takes one that is vacant, and nobody ever changes to another.

    Workers cache their shares by window alone, so another seat would find the wrong one. With a secret, the seat is
    its host's, since a host that left and came back may have kept its share. Calls on several threads may share these.
    """

    def __init__(self) -> None:
        self._seat_of: dict[Hashable, int] = {}

    def workers(self, scheme: Scheme, members: Sequence[int], host_of: Callable[[int], Hashable]) -> list[int | None]:
        """Return the worker of each share, or None where it has none."""
        holders = {worker: host_of(worker) if scheme.is_secret else worker for worker in members}
        seated: dict[int, int] = {}
        for worker, holder in holders.items():
            if holder in self._seat_of:
                seated.setdefault(self._seat_of[holder], worker)
        newcomers = [worker for worker, holder in holders.items() if holder not in self._seat_of]
        for worker, seat in zip(newcomers, [x for x in range(scheme.shares) if x not in seated], strict=False):
            seated.setdefault(self._seat_of.setdefault(holders[worker], seat), worker)
        return [seated.get(share) for share in range(scheme.shares)]
