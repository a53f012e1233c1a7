"""This transport's workers are threads of this process.

They share the thread budget, so only as many compute at once as it has room for, and no more are
started than the job still needs. They are daemons: one that hangs holds up nothing.
"""

from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from functools import partial

from ..adversary import NO_FAULT
from ..arrays import Array
from ..field.kernels import costs, dispatch
from ..field.kernels.devices import CPU, Device
from ..runtime import floating, scratch, threads
from .interface import Arrival, Assignment, Session, Transport
from .queued import QueuedSession, ShareTables

# A task of at most this many multiply-adds, in all lanes, is over before a thread has started and reported back.
_SMALL_TASK = 1 << 27
# With one core, a thread only keeps the caller alert. A task as long as this many float64 multiply-adds, about 30 ms,
# is over soon enough without.
_SHORT_TASK = 1 << 30


def _is_small(assignment: Assignment) -> bool:
    operation, lanes = assignment.job.operation, assignment.job.lanes
    height, terms = operation.left.block
    if (work := len(lanes) * height * terms * operation.right.block[1]) <= _SMALL_TASK:
        return True
    return threads.budget() == 1 and work * costs.product_cost(dispatch.current().name, lanes.primes[-1]) <= _SHORT_TASK


class _ThreadSession(QueuedSession):
    def __init__(self, cached: ShareTables, device: Device) -> None:
        super().__init__()
        self._cached, self._device = cached, device
        self._computing: dict[Assignment, int] = {}  # Each running assignment has a number of threads.

    @property
    def busy(self) -> bool:
        return bool(self._computing)

    def kernels(self, workers: int, needed: int, deadline: float) -> tuple[str, ...]:
        return () if self._device == CPU else (self._device.kernel_name,)

    def launch(self, wanted: int) -> bool:
        free = threads.budget() - sum(self._computing.values())
        count = min(free, wanted - sum(not other.withdrawn for other in self._computing), len(self.due))
        for _ in range(count):
            assignment = self.due.popleft()
            self._computing[assignment] = free // count
            # An exception on the caller's thread is the caller's own: it may come from a signal handler.
            runs_here = _is_small(assignment) and assignment.fault == NO_FAULT and not self._device.is_gpu
            serve = partial(self._serve, assignment, self._cached.tables_for(assignment))
            if not runs_here:
                with suppress(threads.NoThreadError):
                    threads.start(self._on_thread, assignment, free // count, serve, name="rsmatmul-worker")
                    continue
            serve()
        return False

    def _on_thread(self, assignment: Assignment, budget: int, serve: Callable[[], None]) -> None:
        try:
            environment = floating.default_environment(subnormals=False)
            with threads.limited(budget), scratch.limited(assignment.job.scratch_budget), environment:
                serve()
        except BaseException as error:
            self.events.put(Arrival.raised(assignment, error))

    def finished(self, assignment: Assignment) -> None:
        self._computing.pop(assignment, None)

    def _serve(self, assignment: Assignment, tables: dict[int, dict[Hashable, Array]]) -> None:
        worker = assignment.worker
        cached = {key: table[worker] for key, table in tables.items() if worker in table}
        task = assignment.task(cached).with_cached_shares(cached)
        for key, share in cached.items():
            tables[key][worker] = share
        task.show_to(assignment.fault)
        result = task.compute(lambda: not self.is_wanted(assignment), self._device.of_worker(worker))
        if assignment.fault.may_block:
            self.events.put(assignment)
        self.events.put(Arrival(assignment, "answered", assignment.fault.tamper(result)))


class ThreadTransport(Transport):
    is_remote = False

    def __init__(self, size: int | None = None, device: Device = CPU) -> None:
        super().__init__()
        self._size, self.device, self._cached = size, device, ShareTables()
        # A GPU that cannot be used is an error now, and not in every task.
        self._gpus = {device.of_worker(worker).kernel() for worker in range(size or 1)} if device.is_gpu else ()

    @property
    def size(self) -> int | None:
        return self._size

    def addresses(self) -> dict[int, str]:
        return dict.fromkeys(range(self._size or 0), "a thread of this process")

    def held_bytes(self) -> int:
        return sum(kernel.held_bytes() for kernel in self._gpus)

    def check_secrecy(self, workers: int | None, colluders: int) -> None:
        """Allow a secret, for trying it out. Threads hide nothing from their own machine."""

    def open(self) -> Session:
        return _ThreadSession(self._cached, self.device)

    def evict(self, cache_keys: Collection[int]) -> None:
        self._cached.evict(cache_keys)

    def close(self) -> None:
        self._cached.evict()
