from dataclasses import dataclass

from ..codes.schemes import SHARES_IN_HAND
from ..engine.options import Options
from ..engine.problem import Problem
from ..engine.resources import Budget, Resources, Workers
from ..engine.statistics import Statistics
from ..field.kernels import dispatch
from ..runtime import threads
from ..runtime.memory import plannable_memory
from ..transports.interface import Session, Transport
from .destination import Destination
from .sources import ShareSource

# Asking the system what is free takes as long as a product that reads and writes far fewer entries than this.
_FEW_ENTRIES = 1 << 16
# A stored operand's plan has left room for a b and a result of so many entries together.
_SMALL_QUERY_ENTRIES = 1 << 20


@dataclass
class Call:
    problem: Problem
    options: Options
    transport: Transport
    session: Session
    statistics: Statistics
    deadline: float
    sources: tuple[ShareSource, ShareSource]
    #: A call that only stores a has none.
    destination: Destination | None
    adversaries: dict[int, tuple[object, ...]]

    def resources(self) -> Resources:
        options, transport, (a, b) = self.options, self.transport, self.sources
        entries = self.problem.result.entries + a.entries_to_read + b.entries_to_read
        free = (a.free_memory if entries <= _SMALL_QUERY_ENTRIES else None) or plannable_memory(entries <= _FEW_ENTRIES)
        is_doubtful = self.adversaries or options.audit or options.faults or not options.verify
        scheme = self.problem.scheme
        workers = Workers(
            transport.is_remote,
            transport.can_cache,
            transport.buffer_bytes,
            transport.held_bytes(),
            transport.tasks_in_memory(scheme.workers * (SHARES_IN_HAND if scheme.dealt_to else 1)),
            compute_spares=bool(transport.is_remote or is_doubtful),
        )
        return Resources(
            Budget(options.memory, free),
            threads.budget(),
            dispatch.current().name,
            workers,
            (a.access, b.access),
            self.destination.access if self.destination else None,
            has_checkpoint=options.checkpoint is not None,
            only_stores=self.destination is None,
        )
